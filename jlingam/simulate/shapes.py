"""Data that are not one table of independent rows: time series, and groups."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jlingam.base.checks import as_key, check_count
from jlingam.base.status import is_traced
from jlingam.graphs.effects import path_sums
from jlingam.runtime.compiling import compiled
from jlingam.runtime.precision import as_float
from jlingam.simulate.models import Model, model, sample

_BURN_IN = 500


def series(key: Array, source: Model | ArrayLike, lagged: ArrayLike, n: int) -> Array:
    """Draw ``n`` steps (n, m) of a time series, after 500 that let it settle.

    Args:
        key: seeds the draw.
        source: the model of one step, as for `sample`.
        lagged: (lags, m, m); ``[k - 1, i, j]`` is the effect of j on i after k steps.
        n: the number of steps.
    """
    check_count("n", n)
    source, effects = source if isinstance(source, Model) else model(source), as_float(lagged)
    shocks = sample(key, source, _BURN_IN + n)
    if effects.ndim != 3 or effects.shape[1:] != source.adjacency.shape or not len(effects):
        m = len(source.adjacency)
        raise ValueError(f"lagged must have shape (lags, {m}, {m}), not {effects.shape}.")
    steps = _recurrence(source.adjacency, effects, shocks)
    if not is_traced(steps) and not np.abs(steps).max() < 1e6 * np.abs(shocks).max():
        raise ValueError("The series explodes. Make the lagged effects smaller.")
    return steps


def groups(
    key: Array, sources: Sequence[Model | ArrayLike], sizes: int | Sequence[int]
) -> list[Array]:
    """Draw a table from each group's own model, with one number of rows or a number for each."""
    counts = [sizes] * len(sources) if np.ndim(sizes) == 0 else list(sizes)  # type: ignore[arg-type]
    if len(counts) != len(sources):
        raise ValueError(f"There are {len(counts)} sizes for {len(sources)} groups.")
    keys = jax.random.split(as_key(key), len(sources))
    return [sample(*group) for group in zip(keys, sources, counts, strict=True)]  # type: ignore[arg-type]


@compiled()
def _recurrence(within: Array, lagged: Array, shocks: Array) -> Array:
    reduced = jnp.einsum("ij,kjl->kil", path_sums(within) + jnp.eye(len(within)), lagged)

    def advance(recent: Array, shock: Array) -> tuple[Array, Array]:
        now = shock + jnp.einsum("kij,kj->i", reduced, recent)
        return jnp.concatenate([now[None], recent[:-1]]), now

    return lax.scan(advance, jnp.zeros(lagged.shape[:2]), shocks)[1][_BURN_IN:]
