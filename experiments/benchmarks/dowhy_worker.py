"""DoWhy's predictions, and what it makes of our graphs."""

import functools
import pickle
from collections.abc import Callable
from typing import Any

import networkx
import numpy as np
import pandas
from dowhy import CausalModel, gcm
from worker import serve

# Each row is drawn so many times, which makes the Monte Carlo error a seventh of the table's own.
REPEATS = 50


def fitted(graph: Any, frame: Any) -> Any:
    model = gcm.StructuralCausalModel(graph)
    gcm.auto.assign_causal_mechanisms(model, frame)
    gcm.fit(model, frame)
    return model


def samples(model: Any, frame: Any, cause: Any, value: Any) -> Any:
    """Draw the descendants of a set ``cause``. The other variables keep their observed rows."""
    rows = pandas.concat([frame] * REPEATS, ignore_index=True)
    return gcm.interventional_samples(model, {cause: lambda _: value}, observed_data=rows)


def predict(arrays: Any) -> dict[str, Any]:
    """Return the ``means`` (settings, entries), with an entry for each of three levels or more."""
    X, levels, means = arrays["X"], arrays["levels"], []
    frame = pandas.DataFrame(X)
    for j in np.flatnonzero(levels):
        frame[j] = frame[j].astype(int).astype(str).astype(object)
    model = fitted(networkx.DiGraph(arrays["edges"].T), frame)
    for j, value in zip(arrays["causes"].tolist(), arrays["values"], strict=True):
        drawn = samples(model, frame, j, str(int(value)) if levels[j] else value)
        columns = zip(drawn[frame.columns].to_numpy(float).T, levels, strict=True)
        entries = [(x[:, None] == np.arange(count) if count > 2 else x) for x, count in columns]
        means.append(np.column_stack(entries).mean(axis=0))
    return {"means": means}


def by_adjustment(graph: Any, frame: Any, cause: str, effect: str) -> tuple[float, str]:
    """Estimate by the back door if the graph has one, and else by an instrument."""
    model = CausalModel(frame, cause, effect, graph=graph)
    estimand = model.identify_effect()
    has_backdoor = estimand.estimands.get("backdoor") is not None
    method = "backdoor.linear_regression" if has_backdoor else "iv.instrumental_variable"
    return model.estimate_effect(estimand, method_name=method).value, method


def by_mechanisms(graph: Any, frame: Any, cause: str, effect: str) -> tuple[float, str]:
    model = fitted(graph, frame)
    before, after = (samples(model, frame, cause, value)[effect].mean() for value in (-0.5, 0.5))
    return after - before, "interventional_samples"


def accept(arrays: Any) -> dict[str, Any]:
    """Return what `CausalModel` and then `gcm` make of each pickled graph, as (graphs, 2).

    Those are the ``estimates`` of the second column's effect on the third, and the ``remarks``:
    the method, or the error.
    """
    outcomes = []
    for graph, names in pickle.loads(arrays["graphs"].tobytes()):
        frame = pandas.DataFrame(arrays["X"], columns=names)
        for estimate in (by_adjustment, by_mechanisms):
            try:
                outcomes.append(estimate(graph.copy(), frame, names[1], names[2]))
            except Exception as error:
                outcomes.append((np.nan, f"{type(error).__name__}: {error}"))
    estimates, remarks = zip(*outcomes, strict=True)
    return {"estimates": np.reshape(estimates, (-1, 2)), "remarks": np.reshape(remarks, (-1, 2))}


def task(method: str, **arrays: Any) -> Callable[[], Any]:
    gcm.config.disable_progress_bars()
    gcm.config.set_default_n_jobs(1)
    gcm.util.general.set_random_seed(0)
    return functools.partial({"predict": predict, "accept": accept}[method], arrays)


if __name__ == "__main__":
    serve(task)
