"""The elastic net on compressed rows; see `least_squares`."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jlingam.runtime.implicit import iteratively, root, solved
from jlingam.stats.regression.lasso import Budget, Knots

_MAX_ITERATIONS = 20_000


def elastic_knots(
    rows: Array, target: Array, penalties: Array, l1_ratio: Array, budget: Budget
) -> Knots:
    """Solve at falling ``penalties`` (steps,), for ``rows`` (r, p) and ``target`` (r,)."""
    problem = rows, target, penalties, l1_ratio, budget.most
    path, needed, converged = solved(_descend, _at_optima, *problem)
    last = needed.sum() - 1
    steps = jnp.minimum(jnp.arange(len(penalties)), last)
    penalties, path = penalties[steps], path[steps]
    mean_squares = jnp.sum((target[None, :] - path @ rows.T) ** 2, axis=1)
    return Knots(
        penalties, path, budget.bic(mean_squares, (path != 0).sum(axis=1)), converged.all()
    )


def _descend(
    rows: Array, target: Array, penalties: Array, l1_ratio: Array, most: Array
) -> tuple[Array, ...]:
    """Run accelerated proximal gradient with restarts, from each penalty's solution to the next.

    Returns the coefficients (steps, p), which steps were needed, and which converged.
    """
    variances = jnp.sum(rows**2, axis=0) + 1e-30
    unit = rows * lax.rsqrt(variances)[None, :]
    gram = unit @ unit.T
    # The fourth root of the sum of squares of gram^2 bounds the largest eigenvalue closely.
    step = 1 / (variances * jnp.sum((gram @ gram) ** 2) ** 0.25)
    tolerance = jnp.abs(target @ rows).max() * jnp.finfo(rows.dtype).eps ** 0.7

    def solve(start: Array, penalty: Array) -> tuple[Array, tuple[Array, ...]]:
        def descend(carry: tuple[Array, ...]) -> tuple[Array, ...]:
            current, ahead, run, _, count = carry
            moved = ahead + step * ((target - rows @ ahead) @ rows)
            shrunk = jnp.sign(moved) * jnp.maximum(jnp.abs(moved) - step * penalty * l1_ratio, 0)
            new = shrunk / (1 + step * penalty * (1 - l1_ratio))
            pull = (ahead - new) / step
            run = jnp.where(pull @ (new - current) > 0, 0, run + 1)
            return new, new + run / (run + 3) * (new - current), run, jnp.abs(pull).max(), count + 1

        # Past the size that BIC allows, a solution is of no use and is the slowest to find.
        needed = jnp.where((start != 0).sum() > most, 0, jnp.inf)
        first: tuple[Array, ...] = (start, start, jnp.zeros(()), needed, jnp.asarray(0))
        solution, _, _, error, _ = lax.while_loop(
            lambda carry: (carry[3] > tolerance) & (carry[4] < _MAX_ITERATIONS),
            descend,
            first,
        )
        return solution, (solution, needed > 0, error <= tolerance)

    return lax.scan(solve, jnp.zeros(rows.shape[1]), penalties)[1]


def _at_optima(
    solution: tuple[Array, ...],
    rows: Array,
    target: Array,
    penalties: Array,
    l1_ratio: Array,
    _: Array,
) -> tuple[Array, ...]:
    """Restate `_descend`: where a coefficient is not zero, the objective is flat in it."""
    path, needed, converged = solution
    variances = jnp.sum(lax.stop_gradient(rows) ** 2, axis=0)

    def at_optimum(found: Array, penalty: Array, is_needed: Array) -> Array:
        signs, ridge = jnp.sign(found) * is_needed, penalty * (1 - l1_ratio)
        unit = lax.rsqrt(jnp.where(signs != 0, variances + lax.stop_gradient(ridge), 1))

        def slope(scaled: Array) -> Array:
            own = scaled * unit * jnp.abs(signs)
            pull = (rows @ own - target) @ rows + ridge * own + penalty * l1_ratio * signs
            return jnp.where(signs != 0, unit * pull, scaled)

        return unit * root(slope, found / unit, iteratively)

    return jax.vmap(at_optimum)(path, penalties, needed), needed, converged
