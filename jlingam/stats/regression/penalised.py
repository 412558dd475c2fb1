"""Penalised regression. ``X`` is (n, p) and ``y`` is (n,); both are centred, and not scaled.

Any ``weights`` (n,) say how much each row counts, and are rescaled to a mean of 1.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jlingam.base.checks import check_count, check_positive
from jlingam.base.result import Result
from jlingam.base.status import Status, blank_if_invalid, is_traced, report, status_if, worst
from jlingam.runtime.compiling import compiled
from jlingam.runtime.implicit import solved
from jlingam.runtime.precision import as_float
from jlingam.stats.regression.elastic import elastic_knots
from jlingam.stats.regression.lasso import Budget, Knots, adaptive_knots, lasso_knots, screen
from jlingam.stats.regression.least_squares import compress, least_squares
from jlingam.stats.scaling import recentred, root_mean_square, standardized
from jlingam.stats.weights import Sample, centred_pair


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


def ridge(
    X: ArrayLike, y: ArrayLike, penalty: float | Array, *, weights: ArrayLike | None = None
) -> Array:
    """Minimise |y - X b|^2 + penalty |b|^2: coefficients (p,)."""
    check_positive("penalty", penalty)
    return _ridge(*_joined(X, y, weights), penalty)


def lasso(
    X: ArrayLike, y: ArrayLike, *, extended: bool = True, weights: ArrayLike | None = None
) -> Path:
    """Follow the exact path of |y - X b|^2 / 2n + penalty |b|_1, knot by knot.

    Example:
        >>> import jax
        >>> X = jax.random.normal(jax.random.key(0), (200, 4))
        >>> y = 2 * X[:, 1] + jax.random.normal(jax.random.key(1), (200,))
        >>> int(jnp.argmax(jnp.abs(lasso(X, y).coefficients)))
        1
    """
    return _reported("lasso", _lasso, *_joined(X, y, weights), None, extended=extended)


def adaptive_lasso(
    X: ArrayLike,
    y: ArrayLike,
    *,
    ridge: float | Array = 0.01,
    extended: bool = True,
    weights: ArrayLike | None = None,
) -> Path:
    """As `lasso`, with each penalty divided by the size of a first estimate (Zou 2006).

    That estimate is ridge regression on standardised columns, with the penalty ``ridge``.
    """
    check_positive("ridge", ridge)
    return _reported("adaptive_lasso", _lasso, *_joined(X, y, weights), ridge, extended=extended)


def elastic_net(
    X: ArrayLike,
    y: ArrayLike,
    *,
    l1_ratio: float = 0.5,
    steps: int = 30,
    extended: bool = True,
    weights: ArrayLike | None = None,
) -> Path:
    """Minimise |y - X b|^2 / 2n + penalty (l1_ratio |b|_1 + (1 - l1_ratio) |b|^2 / 2).

    The ``steps`` penalties fall a hundredfold from the least that gives b = 0, or a thousandfold
    when there are more rows than predictors.
    """
    check_count("steps", steps, 2, 10_000)
    if not is_traced(l1_ratio) and not 0 < l1_ratio <= 1:
        raise ValueError(f"l1_ratio must be above 0 and at most 1, not {l1_ratio!r}.")
    inputs = *_joined(X, y, weights), l1_ratio
    return _reported("elastic_net", _elastic_net, *inputs, steps=steps, extended=extended)


def isis(X: ArrayLike, y: ArrayLike, *, size: int | None = None) -> Array:
    """Mark at most ``size`` predictors (p,), by iterative sure independence screening.

    Each round runs the lasso on the predictors most correlated with the residual (Fan and Lv
    2008), until it keeps none or ``size`` are marked. The default ``size`` is n - 1.
    """
    table, _ = _joined(X, y, None)
    size = len(table) - 1 if size is None else size
    check_count("size", size, most=max(len(table), 10**6))
    return _isis(table, size)


def _joined(X: ArrayLike, y: ArrayLike, weights: ArrayLike | None) -> tuple[Array, Sample]:
    pair, sample = centred_pair(X, y, weights, "Xy")
    xp = jnp if is_traced(pair) else np  # the host compiles nothing
    return as_float(xp.column_stack(pair)), sample


def _problem(
    table: Array, sample: Sample, extended: bool = True
) -> tuple[Array, Array, Array, Budget]:
    """Split [X, y] into compressed predictors, target, a mask of all predictors, and a budget."""
    rows, p = compress(table, sample.weights), table.shape[1] - 1
    budget = Budget(sample.n, p, "extended" if extended else "plain")
    return rows[:, :p], rows[:, p], jnp.ones(p, bool), budget


def _path(knots: Knots, table: Array, sample: Sample) -> Path:
    status = worst(
        status_if(~knots.finished, Status.NOT_CONVERGED),
        status_if(~jnp.isfinite(recentred(table, sample.weights)).all(), Status.NOT_FINITE),
    )
    best = blank_if_invalid(knots.best, status)
    return Path(best, knots.penalties, knots.coefficients, knots.bic, status)


def _reported(method: str, follow: Callable[..., Path], *inputs: Any, **options: Any) -> Path:
    path = solved(functools.partial(follow, **options), None, *inputs)
    report(path.status, method)
    return path


@compiled()
def _ridge(table: Array, sample: Sample, penalty: Array) -> Array:
    rows = sample.n if sample.weights is None else jnp.count_nonzero(sample.weights)
    return least_squares(*_problem(table, sample)[:3], penalty / rows)


@compiled("extended")
def _lasso(table: Array, sample: Sample, ridge: Array | None, extended: bool) -> Path:
    rows, target, everything, budget = _problem(table, sample, extended)
    if ridge is None:
        return _path(lasso_knots(rows, target, everything, budget), table, sample)
    scale = root_mean_square(rows) * len(rows) ** 0.5
    scale = jnp.where(scale > 0, scale, 1)[None, :]
    knots = adaptive_knots(rows / scale, target, everything, budget, ridge / sample.n)
    return _path(knots._replace(coefficients=knots.coefficients / scale), table, sample)


@compiled("size")
def _isis(table: Array, size: int) -> Array:
    return screen(*_problem(standardized(table), Sample(None, len(table))), size, size)


@compiled("steps", "extended")
def _elastic_net(table: Array, sample: Sample, l1_ratio: Array, steps: int, extended: bool) -> Path:
    rows, target, _, budget = _problem(table, sample, extended)
    decades = jnp.where(sample.n > rows.shape[1], 3, 2)
    penalties = (
        jnp.abs(target @ rows).max() / l1_ratio * 10 ** (-decades * jnp.linspace(0, 1, steps))
    )
    return _path(elastic_knots(rows, target, penalties, l1_ratio, budget), table, sample)
