"""The figures of groups that share one graph."""

from collections.abc import Sequence

import numpy as np
from jax import Array

from jlingam.base.labels import Variable, index_of
from jlingam.runtime.staging import Numbers, namespace

DIFFERENCE_LEVEL = 0.05


def group_mean(figures: Numbers, sizes: Numbers, power: int = 1) -> Array:
    """Return sum_g (n_g / n)^power figures_g, for ``figures`` (g, m, c) and ``sizes`` (g,).

    With a ``power`` of 2, that turns the variances of the groups' figures into that of their mean.
    """
    xp = namespace(figures, sizes)
    figures, sizes = xp.asarray(figures), xp.asarray(sizes)
    weights = (sizes / sizes.sum(axis=-1, keepdims=True)).astype(figures.dtype)
    return xp.sum(figures * weights[..., None, None] ** power, axis=-3)


def mean_over_groups(effects: Numbers, sizes: Numbers) -> Array:
    """Return the `group_mean` of ``effects``, kept above zero where they cancel."""
    xp, mean = namespace(effects, sizes), group_mean(effects, sizes)
    return xp.where((mean == 0) & (xp.asarray(effects) != 0).any(axis=-3), 1e-9, mean)


def significant_differences(p_value: Array, edges: Array) -> Array:
    """Mark the ``p_value`` (m, c) that reject after Bonferroni's correction for all ``edges``."""
    count = edges.sum(axis=(-2, -1), keepdims=True)
    return (p_value * count < DIFFERENCE_LEVEL) & (count > 0)


def group_index(group: Variable, labels: Sequence[str], count: int) -> int:
    """Return a group's position. A label like "1.0" or "007" also answers to its number."""
    try:
        return index_of(group, labels, count)
    except ValueError:
        same = [k for k, label in enumerate(labels) if _number(label) == _number(group)]
        if len(same) != 1 or str(group) in labels:
            raise
        return same[0]


def _number(label: Variable) -> float:
    try:
        return float(label)
    except ValueError:
        return np.nan
