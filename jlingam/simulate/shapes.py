"""Data that are not one plain table: time series, groups, experiments and faults."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jlingam.base.checks import as_key, check_count
from jlingam.base.labels import index_of
from jlingam.base.status import is_traced
from jlingam.data.experiments import target_masks
from jlingam.graphs.effects import path_sums
from jlingam.runtime.compiling import compiled
from jlingam.runtime.precision import as_float, full_precision
from jlingam.simulate.flaws import Flaw
from jlingam.simulate.models import Model, current_flaws, model, sample, with_flaws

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
    counts = np.ravel(sizes).tolist() * (len(sources) if np.ndim(sizes) == 0 else 1)
    if len(counts) != len(sources):
        raise ValueError(f"There are {len(counts)} sizes for {len(sources)} groups.")
    keys = jax.random.split(as_key(key), len(sources))
    return [sample(*own) for own in zip(keys, sources, counts, strict=True)]


@full_precision
def experiments(
    key: Array,
    source: Model | ArrayLike,
    sizes: int | Sequence[int],
    targets: Any,
    *,
    shift: ArrayLike = 2.0,
    spread: ArrayLike = 1.0,
    cut: ArrayLike = False,
    flaws: Sequence[Flaw] = (),
) -> list[Array]:
    """Draw a table from each of several experiments on one model.

    Each of ``shift``, ``spread`` and ``cut`` is one value, one for each table, or (tables, m).

    Args:
        key: seeds the draws.
        source: the undisturbed model, as for `sample`.
        sizes: one number of rows, or one for each table.
        targets: for each table the positions of its targets, or a mask (tables, m).
        shift: of a target's noise, in its deviations.
        spread: multiplies that noise. A cut target with none is held at one value.
        cut: whether a target loses its parents and its hidden causes.
        flaws: as for `sample`. Each is one function in all the tables.
    """
    source = source if isinstance(source, Model) else model(source)
    g, m = len(targets), len(source.adjacency)
    moved = target_masks(targets, list(map(str, range(g))), None, m)[0]

    def for_each(name: str, value: ArrayLike, usual: float) -> Array:
        values = as_float(value)
        if values.shape not in ((), (g,), (g, m)):
            raise ValueError(f"{name} must be one value, {g} or {(g, m)}, not {values.shape}.")
        return jnp.where(moved, values[:, None] if values.ndim == 1 else values, usual)

    changes = for_each("shift", shift, 0), for_each("spread", spread, 1), for_each("cut", cut, 0)
    sources = [_disturbed(source, *own) for own in zip(*changes, strict=True)]
    tables = groups(key, sources, sizes)
    if isinstance(flaws, Sequence) and not flaws:
        return tables
    # A flaw standardises its rows, so table by table it would change every mechanism.
    counts, flaw_key = np.array(list(map(len, tables))), jax.random.fold_in(as_key(key), g)
    noises = [X - X @ own.adjacency.T for X, own in zip(tables, sources, strict=True)]
    own = jnp.concatenate(noises).T - source.offset[:, None]
    is_cut = jnp.repeat(changes[2].T != 0, counts, axis=1)
    rows = with_flaws(flaw_key, source, own, current_flaws(flaws, flaw_key, len(own.T)), is_cut)
    return jnp.split(rows, np.cumsum(counts)[:-1])


def fault(
    key: Array,
    source: Model | ArrayLike,
    n: int,
    causes: Any,
    *,
    shift: ArrayLike = 4.0,
    spread: ArrayLike = 1.0,
    strength: ArrayLike = 1.0,
) -> Array:
    """Draw ``n`` rows (n, m) in which the mechanisms of some variables have changed.

    Each of ``shift``, ``spread`` and ``strength`` is one value, or one for each variable.

    Args:
        key: seeds the draw.
        source: the normal model, as for `sample`.
        n: the number of rows.
        causes: one position or several, which may be traced.
        shift: of a cause's noise, in its deviations.
        spread: multiplies that noise.
        strength: multiplies the effects on it.
    """
    source = source if isinstance(source, Model) else model(source)
    m = len(source.adjacency)
    if not is_traced(causes):
        causes = np.array([index_of(cause, None, m) for cause in np.ravel(causes).tolist()], int)
    is_cause = (jnp.ravel(jnp.asarray(causes))[:, None] == jnp.arange(m)[None]).any(axis=0)

    def for_each(name: str, value: ArrayLike, usual: float) -> Array:
        if np.shape(value) not in ((), (m,)):
            raise ValueError(f"{name} must be one value or {m}, not {np.shape(value)}.")
        return jnp.where(is_cause, as_float(value), usual)

    changes = for_each("shift", shift, 0), for_each("spread", spread, 1)
    return sample(key, _disturbed(source, *changes, 1 - for_each("strength", strength, 1)), n)


def _disturbed(source: Model, shift: Array, spread: Array, cut: Array) -> Model:
    return dataclasses.replace(
        source,
        adjacency=source.adjacency * (1 - cut[:, None]),
        loadings=source.loadings * (1 - cut[:, None]),
        offset=source.offset + shift * source.noise_scale,
        noise_scale=source.noise_scale * spread,
    )


@compiled()
def _recurrence(within: Array, lagged: Array, shocks: Array) -> Array:
    reduced = jnp.einsum("ij,kjl->kil", path_sums(within) + jnp.eye(len(within)), lagged)

    def advance(recent: Array, shock: Array) -> tuple[Array, Array]:
        now = shock + jnp.einsum("kij,kj->i", reduced, recent)
        return jnp.concatenate([now[None], recent[:-1]]), now

    return lax.scan(advance, jnp.zeros(lagged.shape[:2]), shocks)[1][_BURN_IN:]
