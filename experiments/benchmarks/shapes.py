"""Time series, groups and missing cells, beside lingam: wrong edges, coverage and time."""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from pandas import DataFrame

import jlingam as jl
from experiments.benchmarks import peers
from experiments.benchmarks.command import Command
from experiments.benchmarks.contests import Cases, by_method, contest, means, measure, summary
from experiments.benchmarks.flawed import FLAWS, flawed_table, real_tables
from experiments.benchmarks.scoring import Row
from experiments.benchmarks.tables import MIXED_NOISE
from experiments.benchmarks.timing import timed
from experiments.harness import Run
from jlingam import simulate

LAGS = 3
_LARGEST_ROOT = 0.95


def random_model(key: Array, dag: Array, high: float = 1.2) -> simulate.Model:
    """Give ``dag`` weights of either sign from 0.3, and noises and means, of its own."""
    keys, m = jax.random.split(key, 3), len(dag)
    return simulate.model(
        simulate.uniform_weights(keys[0], dag, 0.3, high),
        noise=MIXED_NOISE,
        noise_scale=jax.random.uniform(keys[1], (m,), minval=0.5, maxval=2),
        offset=2 * jax.random.normal(keys[2], (m,)),
    )


def series(key: Array, n: int, m: int = 10, own_past: bool = True) -> tuple[Array, Array]:
    """Draw a series (n, m) with two lags, and its effects (1 + LAGS, m, m) at each."""
    keys = jax.random.split(key, 7)
    dag = simulate.random_dag(keys[0], m, degree=2.5)
    model = simulate.shuffle(keys[1], random_model(keys[2], dag, 0.9))
    edges = jax.random.bernoulli(keys[3], (0.8 if own_past else 1.25) / m, (2 * m, m))
    lagged = simulate.uniform_weights(keys[4], edges, 0.2, 0.5).reshape(2, m, m)
    if own_past:
        persistence = jax.random.uniform(keys[5], (m,), minval=0.3, maxval=0.6)
        lagged = lagged.at[0, np.arange(m), np.arange(m)].set(persistence)
    at_once = jnp.eye(m) + jl.graphs.path_sums(model.adjacency)
    companion = jnp.vstack([jnp.hstack(at_once[None] @ lagged), jnp.eye(m, 2 * m)])
    if np.abs(np.linalg.eigvals(companion)).max() > _LARGEST_ROOT:
        return series(jax.random.fold_in(key, 7), n, m, own_past)
    effects = jnp.concatenate([model.adjacency[None], lagged, jnp.zeros((LAGS - 2, m, m))])
    return simulate.series(keys[6], model, lagged, n), effects


def groups(key: Array, count: int = 4, n: int = 40, shared: bool = False) -> tuple[Array, Array]:
    """Draw tables (count, n, 10) on one graph, each with its own model unless ``shared``."""
    keys = jax.random.split(key, 4)
    dag, order = simulate.random_dag(keys[0], 10, edges=16), jax.random.permutation(keys[1], 10)
    dag = dag[order][:, order]
    models = [
        random_model(jax.random.fold_in(keys[2], 0 if shared else k), dag) for k in range(count)
    ]
    return jnp.stack(simulate.groups(keys[3], models, n)), dag


def with_gaps(key: Array, by: int | None = None, **flaw: Any) -> tuple[Array, Array]:
    """Draw a table of the flawed benchmark, and lose a fifth of its cells."""
    table_key, gap_key = jax.random.split(key)
    X, effects = flawed_table(table_key, **flaw)
    return simulate.missing_cells(gap_key, X, 0.2, by), effects


def series_with_gaps(key: Array) -> tuple[Array, Array]:
    """Draw a series of 1,000 steps, and lose a tenth of its cells."""
    X, effects = series(key, 1000)
    return simulate.missing_cells(jax.random.fold_in(key, 1), X, 0.1), effects


def effects_by_lag(X: Any) -> Array:
    fit = jl.discover_series(X, lags=LAGS, missing=True)
    assert fit.lagged is not None
    return jnp.concatenate([fit.adjacency[None], fit.lagged])


# kind -> our estimator, and the peer's name in `peer_worker`
METHODS: dict[str, tuple[Callable[[Any], Any], str]] = {
    "series": (effects_by_lag, "VARLiNGAM"),
    "groups": (lambda X: jl.discover_groups(X).adjacency.any(axis=0), "MultiGroupDirectLiNGAM"),
    "gaps": (lambda X: jl.discover(X, missing=True).adjacency, "complete rows"),
}
DESIGNS: dict[str, tuple[str, Callable[[Array], tuple[Array, Array]]]] = {
    "series of 200": ("series", functools.partial(series, n=200)),
    "series of 1,000": ("series", functools.partial(series, n=1000)),
    "series of 1,000, a tenth missing": ("series", series_with_gaps),
    "series of 200, with no own past": ("series", functools.partial(series, n=200, own_past=False)),
    "serial rows, within a step": (
        "series",
        functools.partial(flawed_table, **FLAWS["serial rows"]),
    ),
    "4 groups of 40": ("groups", groups),
    "the same, with one model": ("groups", functools.partial(groups, shared=True)),
    "a fifth missing": ("gaps", with_gaps),
    "the same, by one column's value": ("gaps", functools.partial(with_gaps, by=0)),
    "the same, with outliers": ("gaps", functools.partial(with_gaps, **FLAWS["outliers"])),
}


class Case(NamedTuple):
    X: np.ndarray
    truth: Any  # (m, m), or with a leading axis for the lags
    kind: str


def estimates(run: Run, method: str, cases: Cases) -> Iterable[Any]:
    (ours, peer), data = METHODS[cases[0].kind], [case.X for case in cases]
    if method == "no edges":
        return [np.zeros_like(case.truth) for case in cases]
    return map(ours, data) if method == "ours" else peers.graphs(run, peer, data)


def score(graph: Any, case: Case) -> Row:
    """Count the wrong edges within a step, and at each lag if the truth has lags."""
    found, true = (np.reshape(g, (-1, *case.truth.shape[-2:])) != 0 for g in (graph, case.truth))
    lagged = np.sum(found[1 : len(true)] != true[1:])
    return {"wrong": jl.graphs.structural_hamming_distance(found[0], true[0]) + lagged}


def real_groups(folder: Path) -> Iterator[tuple[str, list[Case]]]:
    """Yield each data set as one case. The peer's file needs groups of one length."""
    sets = real_tables(folder)
    tunnels = [(X[:1000], truth) for name in sets if "tunnel" in name for X, truth in sets[name]]
    sets["three tunnel tables"] = tunnels
    for name in ("NetSim 2", "NetSim 6", "three tunnel tables"):
        tables, truths = zip(*sets[name], strict=True)
        yield name, [Case(np.stack(tables), truths[0], "groups")]


def wald_intervals(case: Case) -> Iterator[Row]:
    """Yield whether each true strength is in its 95% Wald interval, and whether it was found."""
    estimator: Any = jl.discover_series if case.kind == "series" else jl.discover
    fit = estimator(case.X, missing=True)
    test = jl.wald_test(case.X, fit)
    limits, found = np.array(test.interval()), np.asarray(fit.adjacency)
    if test.lagged is not None:
        limits = np.concatenate([limits[:, None], test.lagged.interval()], axis=1)
        found = np.concatenate([found[None], fit.lagged])
    is_covered = (limits[0] <= case.truth) & (case.truth <= limits[1])
    for edge in zip(*np.nonzero(case.truth), strict=True):
        yield {"covered": is_covered[edge], "found": found[edge] != 0}


def coverage(rows: DataFrame) -> Row:
    of_found = rows.covered[rows.found].mean()
    return {"% of all": 100 * rows.covered.mean(), "% of those found": 100 * of_found}


def bands(numbered: tuple[int, Case]) -> Iterator[Row]:
    """Yield whether the bands of `analyze` hold the nonzero responses to ten steps, and sums."""
    number, (X, truth, _) = numbered
    analysis = jl.analyze(jax.random.key(number), X, estimator=jl.discover_series)
    model = dataclasses.replace(analysis.fit, adjacency=truth[0], lagged=truth[1:])
    for name, cumulative in (("% of responses", False), ("% of their sums", True)):
        true = np.asarray(model.impulse_responses(cumulative=cumulative))
        lower, upper = analysis.response_interval(cumulative=cumulative)
        is_covered = np.asarray((lower <= true) & (true <= upper))[(true != 0) & (true != 1)]
        yield from ({name: 100 * covered} for covered in is_covered)


def times(run: Run) -> None:
    """Time each kind beside its peer, then at ten times the size."""
    key, rows = run.key(), []
    n, m = run.size(tiny=(200, 10), quick=(2000, 30), full=(2000, 30))
    jobs = [("series", series(key, n, m)[0], True)]
    if run.options.size != "tiny":
        jobs += [
            ("series", series(key, 10 * n, m)[0], False),
            ("groups", groups(key, 10, 200)[0], True),
            ("groups", groups(key, 100, 200)[0], False),
            ("groups", groups(key, 10, 2000)[0], False),
            ("gaps", with_gaps(key)[0], True),
        ]
    for kind, X, beside_peer in jobs:
        ours, peer = METHODS[kind]
        seconds = timed(functools.partial(ours, np.asarray(X)), 5)
        row: list[Any] = [f"{kind}, {' x '.join(map(str, X.shape))}", *seconds, "", ""]
        if beside_peer:
            theirs = float(peers.run_peer(run.options.peers, peer, [X])["seconds"])
            row[-2:] = theirs, theirs / row[1]
        rows.append(row)
    run.table("Seconds", ("job", "ours", "compiling", "lingam", "speed-up"), rows)


def errors(run: Run) -> None:
    count = run.size(tiny=1, quick=10, full=50)
    designs = {
        name: [Case._make([*jax.device_get(draw(key)), kind]) for key in run.keys(count)]
        for name, (kind, draw) in run.some(DESIGNS)
    }
    real = dict(real_groups(run.options.real)) if run.options.real else {}
    found = contest(run, designs | real, ("no edges", "ours", "lingam"), estimates, score)
    run.frame(f"Wrong edges, over {count} draws", by_method(found, "wrong"))
    names = (k for k, own in designs.items() if k.startswith("series") or own[0].kind == "gaps")
    found = measure({name: designs[name] for name in names}, wald_intervals)
    run.frame("Coverage of the 95% intervals", summary(found, coverage))
    if (name := "series of 1,000") in designs:
        found = measure({name: enumerate(designs[name][:20])}, bands)
        run.frame("Coverage of the bands", means(found))


main = Command("shapes", __doc__, [times, errors])

if __name__ == "__main__":
    main()
