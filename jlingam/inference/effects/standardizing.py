"""Strengths in standard deviations."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jlingam.adapt.reading import trimmed
from jlingam.base.status import is_traced
from jlingam.data.table import Table
from jlingam.graphs.fit import Fit


def deviations(table: Table, fit: Fit) -> Array:
    """Return the variables' standard deviations (m,), in the rows that ``fit`` kept.

    Groups pool their variances. The strength of a category with many levels is a contrast of two,
    so it gets the deviation of an even yes/no variable.
    """
    scale = trimmed(table, fit.adapted).scale
    xp: Any = jnp if is_traced(scale) else np  # NumPy compiles nothing
    scale = xp.asarray(scale)[..., : table.variables]
    if table.groups:
        sizes, largest = xp.asarray(table.groups.sizes, scale.dtype), scale.max(axis=0)
        scale = largest * xp.sqrt(sizes / sizes.sum() @ (scale / largest[None]) ** 2)
    if table.levels:
        scale = xp.where(xp.asarray(table.levels.widths) > 1, 0.5, scale)
    return jax.device_put(scale)


def standardized(effects: Any, scale: Array) -> Any:
    """Convert ``effects`` (..., m, c), of any groups and lags, by a ``scale`` (..., m)."""
    xp: Any = jnp if is_traced(effects, scale) else np
    (m, c), batch = effects.shape[-2:], scale.shape[:-1]
    own = xp.asarray(scale).reshape(*batch, *[1] * (effects.ndim - len(batch) - 2), m)
    return xp.asarray(effects) * own[..., None, np.arange(c) % m] / own[..., :, None]
