"""The variables' spreads and ranges, and strengths in standard deviations."""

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
def ranges_of(table: Table) -> Array:
    """Return each variable's least, mean and greatest value (m, 3), over any groups."""

    def of_population(table: Table) -> Array:
        assert table.centre is not None
        is_shown = (table.row_weights > 0)[:, None] & (table.gaps.seen if table.gaps else True)
        if table.hidden is not None:
            is_shown &= table.hidden == 0
        ends = jnp.stack(
            [
                end(jnp.where(is_shown, table.values, jnp.nan), axis=0)
                for end in (jnp.nanmin, jnp.nanmax)
            ]
        )
        least, greatest = table.centre[1:] + ends * table.scale[None]
        if table.masses is not None:
            least = jnp.fmin(least, jnp.nanmin(table.masses, axis=0))
            greatest = jnp.fmax(greatest, jnp.nanmax(table.masses, axis=0))
        return (table.centre[:1] + jnp.stack([least, table.centre[1], greatest])).T

    found = table.each(of_population)[..., : table.variables, :]
    if not table.groups:
        return found
    mean = table.groups.sizes / table.groups.sizes.sum() @ found[..., 1]
    return jnp.stack([found[..., 0].min(axis=0), mean, found[..., 2].max(axis=0)], axis=1)


@compiled()
def standardized(effects: Array, scale: Array) -> Array:
    """Return B_ij s_j / s_i, for ``effects`` B (..., m, c) and the deviations s (..., m)."""
    # XLA would divide by a broadcast s through its reciprocal, which changes the last digit.
    i, j = jnp.indices(effects.shape[-2:])
    scale = jnp.expand_dims(scale, range(scale.ndim - 1, effects.ndim - 2))  # for any groups
    return effects * scale[..., j % len(i)] / scale[..., i]
