"""Strengths in standard deviations."""

import jax.numpy as jnp
from jax import Array

from jlingam.adapt.preprocessing import table_kept_by_fit
from jlingam.data.table import Table
from jlingam.graphs.fit import Fit
from jlingam.runtime.compiling import compiled


def deviations(table: Table, fit: Fit) -> Array:
    """Return the variables' standard deviations (m,), in the rows that ``fit`` kept.

    Groups pool their variances. The strength of a category with many levels is a contrast of two,
    so it gets the deviation of an even yes/no variable.
    """
    kept = table_kept_by_fit(table, fit.adapted)
    return _deviations(kept) if table.past or table.groups or table.levels else kept.scale


@compiled()
def _deviations(table: Table) -> Array:
    scale = table.scale[..., : table.variables]
    if table.groups:
        sizes = table.groups.sizes
        largest = scale.max(axis=0)  # keeps the squares from overflowing
        scale = largest * jnp.sqrt(sizes / sizes.sum() @ (scale / largest[None]) ** 2)
    return jnp.where(table.levels.widths > 1, 0.5, scale) if table.levels else scale


@compiled()
def standardized(effects: Array, scale: Array) -> Array:
    """Return B_ij s_j / s_i, for ``effects`` B (..., m, c) and the deviations s (..., m)."""
    # XLA would divide by a broadcast s through its reciprocal, which changes the last digit.
    i, j = jnp.indices(effects.shape[-2:])
    scale = jnp.expand_dims(scale, range(scale.ndim - 1, effects.ndim - 2))  # for any groups
    return effects * scale[..., j % len(i)] / scale[..., i]
