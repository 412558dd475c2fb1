"""How variables and edges are named within a sentence."""

from collections.abc import Sequence

import numpy as np
from jax.typing import ArrayLike

from jlingam.base.labels import listed
from jlingam.graphs.fit import Fit
from jlingam.graphs.hidden import Members


def name_variables(labels: Sequence[str], mask: ArrayLike) -> str:
    """Return "a, b" for the variables where ``mask`` (m,) is nonzero; "" if there are none."""
    return listed([labels[j] for j in np.flatnonzero(np.asarray(mask)).tolist()])


def name_edges(labels: Sequence[str], mask: ArrayLike) -> str:
    """Return "a -> b, a -> c" for the edges in ``mask`` (m, c), given the c causes' ``labels``."""
    return listed([f"{labels[j]} -> {labels[i]}" for j, i in np.argwhere(np.asarray(mask).T)])


def name_hidden_cause(fit: Fit, effects: Members) -> str:
    """Return "hidden cause -> a, b"."""
    return "hidden cause -> " + ", ".join(fit.labels[i] for i in effects)


def order_line(fit: Fit) -> str:
    """Return "Causal order: a, b, c"."""
    labels = fit.labels
    return "Causal order: " + ", ".join(labels[i] for i in np.asarray(fit.order))
