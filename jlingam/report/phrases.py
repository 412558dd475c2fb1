"""How variables and edges are named within a sentence."""

from collections.abc import Sequence

import numpy as np
from jax.typing import ArrayLike

from jlingam.base.labels import listed
from jlingam.graphs.fit import Fit, mean_effects
from jlingam.report.summary import format_number
from jlingam.stats import tuning

_HUBS = 5


def name_variables(labels: Sequence[str], mask: ArrayLike) -> str:
    """Return "a, b" for the variables where ``mask`` (m,) is nonzero; "" if there are none."""
    return listed([labels[j] for j in np.flatnonzero(np.asarray(mask)).tolist()])


def name_edges(labels: Sequence[str], mask: ArrayLike) -> str:
    """Return "a -> b, a -> c" for the edges in ``mask`` (m, c), given the c causes' ``labels``."""
    return listed([f"{labels[j]} -> {labels[i]}" for j, i in np.argwhere(np.asarray(mask).T)])


def name_values(values: Sequence[float], digits: int = 3) -> str:
    """Return "0.5 or 0", for the values that something open could take."""
    return " or ".join(dict.fromkeys(format_number(value, digits) for value in values))


def hub_lines(fit: Fit) -> list[str]:
    """Name the variables with the most effects, if the graph is too large to read as a whole."""
    if not is_large(fit):
        return []
    counts = (np.asarray(mean_effects(fit))[:, : len(fit.labels)] != 0).sum(axis=0)
    hubs = [
        f"{fit.labels[j]} ({counts[j]})"
        for j in np.argsort(-counts, kind="stable")[:_HUBS]
        if counts[j]
    ]
    return [f"Most direct effects: {', '.join(hubs)}."] if hubs else []


def is_large(fit: Fit) -> bool:
    """Tell whether a graph is of a wide table, and so is not shown in full by default."""
    return len(fit.labels) > tuning.MOST_CANDIDATES


def order_line(fit: Fit) -> str:
    """Return "Causal order: a, b, c". The variables of a loop stand in braces, and have none."""
    loop_of = {j: loop for loop in fit.loops for j in loop}
    steps = dict.fromkeys(loop_of.get(j, (j,)) for j in np.asarray(fit.order).tolist())
    names = [", ".join(fit.labels[j] for j in step) for step in steps]
    parts = [n if len(step) == 1 else f"{{{n}}}" for n, step in zip(names, steps, strict=True)]
    heading = "Causal order, with none inside a {loop}" if loop_of else "Causal order"
    return f"{heading}: {', '.join(parts)}"
