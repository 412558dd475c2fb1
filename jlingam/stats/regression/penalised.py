"""Penalised regression. ``X`` is (n, p) and ``y`` is (n,); both are centred, and not scaled.

Any ``weights`` (n,) say how much each row counts, and are rescaled to a mean of 1.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jlingam.base.checks import check_count, check_positive
from jlingam.base.result import Result
from jlingam.base.status import (
    Status,
    blank_if_invalid,
    concrete_only,
    report_status,
    status_if,
    worst,
)
from jlingam.runtime.compiling import compiled
from jlingam.runtime.implicit import solved
from jlingam.stats.regression.elastic import elastic_knots
from jlingam.stats.regression.lasso import Knots, PathCriterion, adaptive_knots, lasso_knots, screen
from jlingam.stats.regression.least_squares import compress, least_squares
from jlingam.stats.scaling import root_mean_square, standardized, subtract_means
from jlingam.stats.weights import Sample, centred_pair


class RegularisationPath(Result):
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


class _Regression(NamedTuple):
    """A caller's regression, checked and centred."""

    X: Array  # (n, p)
    y: Array  # (n,)
    sample: Sample

    @property
    def table(self) -> Array:
        """(n, p + 1), with y last."""
        return jnp.column_stack([self.X, self.y])

    def compressed(self) -> tuple[Array, Array, Array]:
        """Return the compressed predictors (r, p) and target (r,), and a mask (p,) of all."""
        rows = compress(self.table, self.sample.weights)
        return rows[:, :-1], rows[:, -1], jnp.ones(self.X.shape[1], bool)

    def criterion(self, extended: bool) -> PathCriterion:
        """Return the BIC that chooses among its solutions."""
        return PathCriterion(self.sample.n, self.X.shape[1], "extended" if extended else "plain")


def ridge(
    X: ArrayLike, y: ArrayLike, penalty: float | Array, *, weights: ArrayLike | None = None
) -> Array:
    """Return the coefficients b (p,) that minimise |y - X b|^2 + penalty |b|^2."""
    check_positive("penalty", penalty)
    return _ridge(_read(X, y, weights), penalty)


def lasso(
    X: ArrayLike, y: ArrayLike, *, extended: bool = True, weights: ArrayLike | None = None
) -> RegularisationPath:
    """Return the exact path of the minimum of |y - X b|^2 / 2n + penalty |b|_1, knot by knot.

    Example:
        >>> import jax
        >>> X = jax.random.normal(jax.random.key(0), (200, 4))
        >>> y = 2 * X[:, 1] + jax.random.normal(jax.random.key(1), (200,))
        >>> int(jnp.argmax(jnp.abs(lasso(X, y).coefficients)))
        1
    """
    solver = functools.partial(_lasso, extended=extended)
    return _solve_and_report("lasso", solver, _read(X, y, weights))


def adaptive_lasso(
    X: ArrayLike,
    y: ArrayLike,
    *,
    ridge: float | Array = 0.01,
    extended: bool = True,
    weights: ArrayLike | None = None,
) -> RegularisationPath:
    """As `lasso`, with each penalty divided by the size of a first estimate (Zou 2006).

    That estimate is ridge regression on standardised columns, with the penalty ``ridge``.
    """
    check_positive("ridge", ridge)
    solver = functools.partial(_adaptive_lasso, extended=extended)
    return _solve_and_report("adaptive_lasso", solver, _read(X, y, weights), ridge)


def elastic_net(
    X: ArrayLike,
    y: ArrayLike,
    *,
    l1_ratio: float = 0.5,
    steps: int = 30,
    extended: bool = True,
    weights: ArrayLike | None = None,
) -> RegularisationPath:
    """Return the path of |y - X b|^2 / 2n + penalty (l1_ratio |b|_1 + (1 - l1_ratio) |b|^2 / 2).

    The ``steps`` penalties fall a hundredfold from the least that gives b = 0, or a thousandfold
    when there are more rows than predictors.
    """
    check_count("steps", steps, 2, 10_000)
    _check_l1_ratio(l1_ratio)
    solver = functools.partial(_elastic_net, steps=steps, extended=extended)
    return _solve_and_report("elastic_net", solver, _read(X, y, weights), l1_ratio)


@concrete_only
def _check_l1_ratio(l1_ratio: float) -> None:
    if not 0 < l1_ratio <= 1:
        raise ValueError(f"l1_ratio must be above 0 and at most 1, not {l1_ratio!r}.")


def isis(X: ArrayLike, y: ArrayLike, *, size: int | None = None) -> Array:
    """Mark at most ``size`` predictors (p,), by iterative sure independence screening.

    Each round runs the lasso on the predictors most correlated with the residual (Fan and Lv
    2008), until it keeps none or ``size`` are marked. The default ``size`` is n - 1.
    """
    regression = _read(X, y, None)
    n = len(regression.y)
    size = n - 1 if size is None else size
    check_count("size", size, most=max(n, 10**6))
    return _isis(regression.X, regression.y, size)


def _read(X: ArrayLike, y: ArrayLike, weights: ArrayLike | None) -> _Regression:
    (X, y), sample = centred_pair(X, y, weights, ("X", "y"), dimensions=(2, 1))
    return _Regression(X, y, sample)


def _solve_and_report(
    method: str, solver: Callable[..., RegularisationPath], *inputs: _Regression | float | Array
) -> RegularisationPath:
    path = solved(solver, None, *inputs)
    report_status(path.status, method)
    return path


def _as_result(knots: Knots, regression: _Regression) -> RegularisationPath:
    is_finite = jnp.isfinite(subtract_means(regression.table, regression.sample.weights)).all()
    status = worst(
        status_if(~knots.finished, Status.NOT_CONVERGED), status_if(~is_finite, Status.NOT_FINITE)
    )
    best = blank_if_invalid(knots.best, status)
    return RegularisationPath(best, knots.penalties, knots.coefficients, knots.bic, status)


@compiled()
def _ridge(regression: _Regression, penalty: Array) -> Array:
    weights, n = regression.sample
    counted_rows = n if weights is None else jnp.count_nonzero(weights)
    return least_squares(*regression.compressed(), penalty / counted_rows)


@compiled("extended")
def _lasso(regression: _Regression, extended: bool) -> RegularisationPath:
    knots = lasso_knots(*regression.compressed(), regression.criterion(extended))
    return _as_result(knots, regression)


@compiled("extended")
def _adaptive_lasso(regression: _Regression, ridge: Array, extended: bool) -> RegularisationPath:
    rows, target, allowed = regression.compressed()
    scale = root_mean_square(rows) * len(rows) ** 0.5
    scale = jnp.where(scale > 0, scale, 1)[None, :]
    criterion = regression.criterion(extended)
    knots = adaptive_knots(rows / scale, target, allowed, criterion, ridge / regression.sample.n)
    return _as_result(knots._replace(coefficients=knots.coefficients / scale), regression)


@compiled("steps", "extended")
def _elastic_net(
    regression: _Regression, l1_ratio: Array, steps: int, extended: bool
) -> RegularisationPath:
    rows, target, _ = regression.compressed()
    largest = jnp.abs(target @ rows).max() / l1_ratio
    decades = jnp.where(regression.sample.n > rows.shape[1], 3, 2)
    penalties = largest * 10 ** (-decades * jnp.linspace(0, 1, steps))
    knots = elastic_knots(rows, target, penalties, l1_ratio, regression.criterion(extended))
    return _as_result(knots, regression)


@compiled("size")
def _isis(X: Array, y: Array, size: int) -> Array:
    regression = _Regression(standardized(X), standardized(y), Sample(None, len(y)))
    return screen(*regression.compressed(), regression.criterion(extended=True), size, size)
