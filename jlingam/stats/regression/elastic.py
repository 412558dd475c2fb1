"""The elastic net on compressed rows; see `least_squares`."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jlingam.runtime.implicit import iteratively, root, solved
from jlingam.stats.regression.lasso import Knots, PathCriterion, knots_with_bic

_MAX_ITERATIONS = 20_000


class _Iterate(NamedTuple):
    coefficients: Array  # (p,)
    extrapolated: Array  # (p,) where the next gradient is taken
    since_restart: Array  # steps
    error: Array  # the largest entry of the last proximal gradient
    iterations: Array


def elastic_knots(
    rows: Array, target: Array, penalties: Array, l1_ratio: Array, criterion: PathCriterion
) -> Knots:
    """Return the path along falling ``penalties`` (steps,), for ``rows`` (r, p).

    It minimises |target - rows b|^2 / 2 + penalty (l1_ratio |b|_1 + (1 - l1_ratio) |b|^2 / 2).
    """
    path, needed, converged = solved(
        _proximal_gradient, _at_optima, rows, target, penalties, l1_ratio, criterion.max_size
    )
    steps = jnp.minimum(jnp.arange(len(penalties)), needed.sum() - 1)
    return knots_with_bic(rows, target, penalties[steps], path[steps], converged.all(), criterion)


def _proximal_gradient(
    rows: Array, target: Array, penalties: Array, l1_ratio: Array, max_size: Array
) -> tuple[Array, ...]:
    """Return the coefficients (steps, p), which steps were needed, and which converged.

    This is FISTA (Beck and Teboulle 2009) with restarts, from each penalty's solution to the next.
    """
    variances = jnp.sum(rows**2, axis=0) + 1e-30
    unit = rows * lax.rsqrt(variances)[None, :]
    gram = unit @ unit.T
    # The fourth root of the sum of squares of gram^2 bounds the largest eigenvalue closely.
    step = 1 / (variances * jnp.sum((gram @ gram) ** 2) ** 0.25)
    tolerance = jnp.abs(target @ rows).max() * jnp.finfo(rows.dtype).eps ** 0.7

    def continues(state: _Iterate) -> Array:
        return (state.error > tolerance) & (state.iterations < _MAX_ITERATIONS)

    def solve(start: Array, penalty: Array) -> tuple[Array, tuple[Array, ...]]:
        def iterate(state: _Iterate) -> _Iterate:
            moved = state.extrapolated + step * ((target - rows @ state.extrapolated) @ rows)
            shrunk = jnp.sign(moved) * jnp.maximum(jnp.abs(moved) - step * penalty * l1_ratio, 0)
            new = shrunk / (1 + step * penalty * (1 - l1_ratio))
            gradient = (state.extrapolated - new) / step
            change = new - state.coefficients
            run = jnp.where(gradient @ change > 0, 0, state.since_restart + 1)
            extrapolated = new + run / (run + 3) * change
            return _Iterate(new, extrapolated, run, jnp.abs(gradient).max(), state.iterations + 1)

        # Past the size that BIC allows, a solution is of no use and is the slowest to find.
        is_needed = (start != 0).sum() <= max_size
        error = jnp.where(is_needed, jnp.inf, 0)
        first = _Iterate(start, start, jnp.zeros(()), error, jnp.asarray(0))
        last = lax.while_loop(continues, iterate, first)
        return last.coefficients, (last.coefficients, is_needed, last.error <= tolerance)

    return lax.scan(solve, jnp.zeros(rows.shape[1]), penalties)[1]


def _at_optima(
    solution: tuple[Array, ...],
    rows: Array,
    target: Array,
    penalties: Array,
    l1_ratio: Array,
    _: Array,
) -> tuple[Array, ...]:
    """Restate `_proximal_gradient`: where a coefficient is not zero, its gradient is."""
    path, needed, converged = solution
    variances = jnp.sum(lax.stop_gradient(rows) ** 2, axis=0)

    def at_optimum(found: Array, penalty: Array, is_needed: Array) -> Array:
        signs = jnp.where(is_needed, jnp.sign(found), 0)
        ridge = penalty * (1 - l1_ratio)
        unit = lax.rsqrt(jnp.where(signs != 0, variances + lax.stop_gradient(ridge), 1))

        def conditions(scaled: Array) -> Array:
            b = scaled * unit * jnp.abs(signs)
            gradient = (rows @ b - target) @ rows + ridge * b + penalty * l1_ratio * signs
            return jnp.where(signs != 0, unit * gradient, scaled)

        return unit * root(conditions, found / unit, iteratively)

    return jax.vmap(at_optimum)(path, penalties, needed), needed, converged
