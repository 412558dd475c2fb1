"""Data that are not one plain table: time series, groups, experiments and faults."""

import dataclasses
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jlingam.base.checks import as_key, check_count
from jlingam.base.labels import Variable, index_of
from jlingam.base.status import concrete_only
from jlingam.data.experiments import target_masks
from jlingam.graphs.effects import path_sums
from jlingam.runtime.compiling import compiled
from jlingam.runtime.precision import as_float, full_precision
from jlingam.simulate.flaws import Flaw
from jlingam.simulate.models import (
    Model,
    as_model,
    current_flaws,
    refuse_loops,
    sample,
    solve_with_flaws,
)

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
    source = as_model(source)
    effects = as_float(lagged)
    shocks = sample(key, source, _BURN_IN + n)
    if effects.ndim != 3 or effects.shape[1:] != source.adjacency.shape or not len(effects):
        m = len(source.adjacency)
        raise ValueError(f"lagged must have shape (lags, {m}, {m}), not {effects.shape}.")
    steps = _recurrence(source.adjacency, effects, shocks)
    _check_stable(steps, shocks)
    return steps


@concrete_only
def _check_stable(steps: Array, shocks: Array) -> None:
    if not np.abs(steps).max() < 1e6 * np.abs(shocks).max():
        raise ValueError("The series explodes. Make the lagged effects smaller.")


def groups(
    key: Array, sources: Sequence[Model | ArrayLike], sizes: int | Sequence[int]
) -> list[Array]:
    """Draw a table from each group's own model, with one number of rows or a number for each."""
    counts = (np.full(len(sources), sizes) if np.ndim(sizes) == 0 else np.ravel(sizes)).tolist()
    if len(counts) != len(sources):
        raise ValueError(f"There are {len(counts)} sizes for {len(sources)} groups.")
    keys = jax.random.split(as_key(key), len(sources))
    return list(map(sample, keys, sources, counts))


@full_precision
def experiments(
    key: Array,
    source: Model | ArrayLike,
    sizes: int | Sequence[int],
    targets: Sequence[Variable | Sequence[Variable]] | np.ndarray | Array,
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
    source = as_model(source)
    g, m = len(targets), len(source.adjacency)
    is_target = target_masks(targets, list(map(str, range(g))), None, m)[0]

    def at_targets(name: str, value: ArrayLike, usual: float) -> Array:
        values = as_float(value)
        if values.shape not in ((), (g,), (g, m)):
            raise ValueError(f"{name} must be one value, {g} or {(g, m)}, not {values.shape}.")
        return jnp.where(is_target, values[:, None] if values.ndim == 1 else values, usual)

    shifts = at_targets("shift", shift, 0)
    spreads = at_targets("spread", spread, 1)
    cuts = at_targets("cut", cut, 0)
    sources = [_intervene(source, shifts[k], spreads[k], cuts[k]) for k in range(g)]
    tables = groups(key, sources, sizes)
    if isinstance(flaws, Sequence) and not flaws:
        return tables
    refuse_loops(source.adjacency, "flaws")
    # A flaw standardises its rows, so table by table it would change every mechanism.
    counts = np.array([len(X) for X in tables])
    residuals = [X - X @ each.adjacency.T for X, each in zip(tables, sources, strict=True)]
    errors = jnp.concatenate(residuals).T - source.offset[:, None]
    is_cut = jnp.repeat(cuts.T != 0, counts, axis=1)
    flaw_key = jax.random.fold_in(as_key(key), g)
    recorded = current_flaws(flaws, flaw_key, errors.shape[1])
    rows = solve_with_flaws(flaw_key, source, errors, recorded, is_cut)
    return jnp.split(rows, np.cumsum(counts)[:-1])


def fault(
    key: Array,
    source: Model | ArrayLike,
    n: int,
    causes: Variable | Sequence[Variable] | Array,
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
    source = as_model(source)
    m = len(source.adjacency)
    is_cause = (_positions(causes, m)[:, None] == jnp.arange(m)[None]).any(axis=0)

    def at_causes(name: str, value: ArrayLike, usual: float) -> Array:
        if np.shape(value) not in ((), (m,)):
            raise ValueError(f"{name} must be one value or {m}, not {np.shape(value)}.")
        return jnp.where(is_cause, as_float(value), usual)

    faulty = _intervene(
        source,
        shift=at_causes("shift", shift, 0),
        spread=at_causes("spread", spread, 1),
        cut=1 - at_causes("strength", strength, 1),
    )
    return sample(key, faulty, n)


def _positions(variables: Variable | Sequence[Variable] | Array, m: int) -> Array:
    """Return the positions (k,) of one or more ``variables``, which may be labels like "x0"."""
    if any(isinstance(leaf, Array) for leaf in jax.tree.leaves(variables)):
        _check_positions(variables, m)
        return jnp.ravel(jnp.asarray(variables))
    return jnp.array([index_of(each, None, m) for each in np.ravel(variables).tolist()], int)


@concrete_only
def _check_positions(positions: object, m: int) -> None:
    for position in np.asarray(positions).ravel().tolist():
        index_of(position, None, m)


def _intervene(source: Model, shift: Array, spread: Array, cut: Array) -> Model:
    """Return ``source`` with its noises moved and scaled, and a fraction ``cut`` of effects gone.

    Each argument is (m,), by the variable whose equation changes.
    """
    return dataclasses.replace(
        source,
        adjacency=source.adjacency * (1 - cut[:, None]),
        loadings=source.loadings * (1 - cut[:, None]),
        offset=source.offset + shift * source.noise_scale,
        noise_scale=source.noise_scale * spread,
    )


@compiled()
def _recurrence(within: Array, lagged: Array, shocks: Array) -> Array:
    """Return x_t = shock_t + (I - within)^-1 sum_k lagged[k - 1] x_(t-k), after the burn-in."""
    reduced = jnp.einsum("ij,kjl->kil", path_sums(within) + jnp.eye(len(within)), lagged)

    def advance(recent: Array, shock: Array) -> tuple[Array, Array]:
        now = shock + jnp.einsum("kij,kj->i", reduced, recent)
        return jnp.concatenate([now[None], recent[:-1]]), now

    return lax.scan(advance, jnp.zeros(lagged.shape[:2]), shocks)[1][_BURN_IN:]
