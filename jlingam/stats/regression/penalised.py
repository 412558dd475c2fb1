"""Penalised regression. ``X`` is (n, p) and ``y`` is (n,); both are centred, and not scaled."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jlingam.base.checks import check_count, check_positive
from jlingam.base.result import Result
from jlingam.base.status import Status, blank_if_invalid, is_traced, report, status_if, worst
from jlingam.runtime.compiling import compiled
from jlingam.runtime.precision import as_float
from jlingam.stats.regression.lasso import Budget, Knots, adaptive_knots, lasso_knots, screen
from jlingam.stats.regression.least_squares import compress, least_squares
from jlingam.stats.scaling import centred, root_mean_square, standardized

_MAX_ITERATIONS = 20_000


class Path(Result):
    """Solutions along falling penalties, and the one that BIC picks.

    BIC is n log(RSS / n) + k log n for k nonzero coefficients. With n/2 predictors or more, plain
    BIC runs to a saturated model; then k is at most n/2, and the extended BIC of Chen and Chen
    (2008) adds 2 gamma log C(p, k), with gamma = 1 - log n / (2 log p). Pass ``extended=False`` for
    plain BIC at any size.

    Attributes:
        coefficients: (p,), at the least BIC.
        penalties: (steps,). A lasso path repeats its last knot to fill the array.
        path: (steps, p).
        bic: (steps,).
        status: 0 on success.
    """

    coefficients: Array
    penalties: Array
    path: Array
    bic: Array
    status: Array


def ridge(X: ArrayLike, y: ArrayLike, penalty: float | Array) -> Array:
    """Minimise |y - X b|^2 + penalty |b|^2: coefficients (p,)."""
    check_positive("penalty", penalty)
    return _ridge(_joined(X, y), penalty)


def lasso(X: ArrayLike, y: ArrayLike, *, extended: bool = True) -> Path:
    """Follow the exact path of |y - X b|^2 / 2n + penalty |b|_1, knot by knot.

    Example:
        >>> import jax
        >>> X = jax.random.normal(jax.random.key(0), (200, 4))
        >>> y = 2 * X[:, 1] + jax.random.normal(jax.random.key(1), (200,))
        >>> int(jnp.argmax(jnp.abs(lasso(X, y).coefficients)))
        1
    """
    return _reported(_lasso(_joined(X, y), None, extended), "lasso")


def adaptive_lasso(
    X: ArrayLike, y: ArrayLike, *, ridge: float | Array = 0.01, extended: bool = True
) -> Path:
    """As `lasso`, with each penalty divided by the size of a first estimate (Zou 2006).

    That estimate is ridge regression on standardised columns, with the penalty ``ridge``.
    """
    check_positive("ridge", ridge)
    return _reported(_lasso(_joined(X, y), ridge, extended), "adaptive_lasso")


def elastic_net(
    X: ArrayLike, y: ArrayLike, *, l1_ratio: float = 0.5, steps: int = 30, extended: bool = True
) -> Path:
    """Minimise |y - X b|^2 / 2n + penalty (l1_ratio |b|_1 + (1 - l1_ratio) |b|^2 / 2).

    The ``steps`` penalties fall a hundredfold from the least that gives b = 0, or a thousandfold
    when there are more rows than predictors.
    """
    check_count("steps", steps, 2)
    if not is_traced(l1_ratio) and not 0 < l1_ratio <= 1:
        raise ValueError(f"l1_ratio must be above 0 and at most 1, not {l1_ratio!r}.")
    return _reported(_elastic_net(_joined(X, y), l1_ratio, steps, extended), "elastic_net")


def isis(X: ArrayLike, y: ArrayLike, *, size: int | None = None) -> Array:
    """Mark at most ``size`` predictors (p,), by iterative sure independence screening.

    Each round runs the lasso on the predictors most correlated with the residual (Fan and Lv
    2008), until it keeps none or ``size`` are marked. The default ``size`` is n - 1.
    """
    table = _joined(X, y)
    size = len(table) - 1 if size is None else size
    check_count("size", size)
    return _isis(table, size)


def _joined(X: ArrayLike, y: ArrayLike) -> Array:
    predictors, target = centred(X, ndim=2), centred(y, ndim=1, name="y")
    if len(predictors) != len(target):
        raise ValueError(f"X has {len(predictors)} rows, but y has {len(target)}.")
    if is_traced(predictors, target):
        return jnp.column_stack([predictors, target])
    return as_float(np.column_stack([predictors, target]))  # on the host, which compiles nothing


def _problem(table: Array, extended: bool = True) -> tuple[Array, Array, Array, Budget]:
    """Split [X, y] into compressed predictors, target, a mask of all predictors, and a budget."""
    rows, p = compress(table), table.shape[1] - 1
    budget = Budget(len(table), p, "extended" if extended else "plain")
    return rows[:, :p], rows[:, p], jnp.ones(p, bool), budget


def _path(knots: Knots, table: Array) -> Path:
    status = worst(
        status_if(~knots.finished, Status.NOT_CONVERGED),
        status_if(~jnp.isfinite(table).all(), Status.NOT_FINITE),
    )
    best = blank_if_invalid(knots.best, status)
    return Path(best, knots.penalties, knots.coefficients, knots.bic, status)


def _reported(path: Path, method: str) -> Path:
    report(path.status, method)
    return path


@compiled()
def _ridge(table: Array, penalty: Array) -> Array:
    return least_squares(*_problem(table)[:3], penalty / len(table))


@compiled("extended")
def _lasso(table: Array, ridge: Array | None, extended: bool) -> Path:
    rows, target, everything, budget = _problem(table, extended)
    if ridge is None:
        return _path(lasso_knots(rows, target, everything, budget), table)
    scale = root_mean_square(table[:, :-1])
    scale = jnp.where(scale > 0, scale, 1)[None, :]
    knots = adaptive_knots(rows / scale, target, everything, budget, ridge / len(table))
    return _path(knots._replace(coefficients=knots.coefficients / scale), table)


@compiled("size")
def _isis(table: Array, size: int) -> Array:
    return screen(*_problem(standardized(table)), size, size)


@compiled("steps", "extended")
def _elastic_net(table: Array, l1_ratio: Array, steps: int, extended: bool) -> Path:
    """Accelerated proximal gradient with restarts, from each penalty's solution to the next."""
    rows, target, _, budget = _problem(table, extended)
    n, p = len(table), rows.shape[1]
    variances = jnp.sum(rows**2, axis=0) + 1e-30
    unit = rows * lax.rsqrt(variances)[None, :]
    gram = unit @ unit.T
    # The fourth root of the sum of squares of gram^2 bounds the largest eigenvalue closely.
    step = 1 / (variances * jnp.sum((gram @ gram) ** 2) ** 0.25)
    largest = jnp.abs(target @ rows).max()
    tolerance = largest * jnp.finfo(rows.dtype).eps ** 0.7
    penalties = largest / l1_ratio * jnp.logspace(0, -3 if n > p else -2, steps)

    def solve(start: Array, penalty: Array) -> tuple[Array, tuple[Array, Array]]:
        def descend(carry: tuple[Array, ...]) -> tuple[Array, ...]:
            current, ahead, run, _, count = carry
            moved = ahead + step * ((target - rows @ ahead) @ rows)
            shrunk = jnp.sign(moved) * jnp.maximum(jnp.abs(moved) - step * penalty * l1_ratio, 0)
            new = shrunk / (1 + step * penalty * (1 - l1_ratio))
            pull = (ahead - new) / step
            run = jnp.where(pull @ (new - current) > 0, 0, run + 1)
            return new, new + run / (run + 3) * (new - current), run, jnp.abs(pull).max(), count + 1

        # Past the size that BIC allows, a solution is of no use and is the slowest to find.
        needed = jnp.where((start != 0).sum() > budget.most, 0, jnp.inf)
        first: tuple[Array, ...] = (start, start, jnp.zeros(()), needed, jnp.asarray(0))
        solution, _, _, error, _ = lax.while_loop(
            lambda carry: (carry[3] > tolerance) & (carry[4] < _MAX_ITERATIONS),
            descend,
            first,
        )
        return solution, (solution, jnp.stack([error <= tolerance, needed > 0]))

    path, flags = lax.scan(solve, jnp.zeros(p), penalties)[1]
    penalties = jnp.maximum(penalties, jnp.where(flags[:, 1], penalties, jnp.inf).min())
    mean_squares = jnp.sum((target[None, :] - path @ rows.T) ** 2, axis=1)
    bic = budget.bic(mean_squares, (path != 0).sum(axis=1))
    return _path(Knots(penalties, path, bic, flags[:, 0].all()), table)
