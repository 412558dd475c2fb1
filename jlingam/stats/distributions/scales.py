"""A column's scale of measurement: how it was rounded, and whether a logarithm suits it better."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jlingam.runtime.compiling import compiled
from jlingam.runtime.lapack import solve
from jlingam.runtime.staging import branch
from jlingam.stats import tuning
from jlingam.stats.distributions.outliers import Simplifier
from jlingam.stats.scaling import average, mean_products, second_moments, unit_variance

_LEAST_ARGUMENT = 0.1  # below this the logarithm goes on as a line; saved fits depend on it
_LARGEST_LOG = 30.0  # a guard against overflow
_CURVATURES = (0.0, *(2.0**k for k in range(-3, 8)))


def rounding_steps(values: Array, counted: Array) -> tuple[Array, Array]:
    """Return the step (m,) that each column was rounded to, or 0; and which have two values (m,).

    ``values`` (r, m) are standardised, and only their ``counted`` (r, m) cells are read. Sorting is
    slow, so it is skipped unless some column has a tie at the value nearest its mean.
    """
    has_tie, if_continuous = _has_central_tie(values, counted)
    return branch(has_tie, lambda: _steps_by_sorting(values, counted), lambda: if_continuous)


@compiled()
def _has_central_tie(values: Array, counted: Array) -> tuple[Array, tuple[Array, Array]]:
    """Return whether there is such a tie, and the answer if not, which so needs no program."""
    m = values.shape[1]
    sizes = jnp.where(counted, jnp.abs(values), jnp.inf)
    is_tied = jnp.ones(len(sizes)) @ (sizes == sizes.min(axis=0, keepdims=True)) > 1
    return is_tied.any(), (jnp.zeros(m), jnp.zeros(m, bool))


@compiled()
def _steps_by_sorting(values: Array, counted: Array) -> tuple[Array, Array]:
    """A step is the mean gap between distinct values, over the central 90% of the rows."""
    rank = jnp.arange(1, len(values))[None]
    rows = counted.sum(axis=0)[:, None]
    gaps = jnp.where(rank < rows, jnp.diff(_sort_counted(values.T, counted.T), axis=1), 0)
    distinct = 1 + (gaps > 0).sum(axis=1)
    central_gaps = jnp.where(20 * jnp.minimum(rank, rows - rank) > rows, gaps, 0)
    step = central_gaps.sum(axis=1) / jnp.maximum((central_gaps > 0).sum(axis=1), 1)
    is_coarse = (2 * distinct <= rows[:, 0]) & (step > tuning.FINEST_STEP)
    return jnp.where(is_coarse, step, 0), distinct == 2


def shifted_log(columns: Array, anchor: Array, curvature: Array) -> tuple[Array, Array]:
    """Return log(1 + c (x - anchor)) / c for each of ``columns`` (m, r), and its log Jacobian.

    A ``curvature`` c of 0 leaves a column as it is. The anchors and curvatures are repeated to
    length m, so that a variable's lags get the same map.
    """
    if (repeats := len(columns) // len(anchor)) > 1:
        anchor, curvature = jnp.tile(anchor, repeats), jnp.tile(curvature, repeats)
    c = curvature[:, None]
    u = c * (columns - anchor[:, None])
    clipped = jnp.maximum(u, _LEAST_ARGUMENT - 1)
    log = jnp.log1p(clipped)
    transformed = (log + (u - clipped) / _LEAST_ARGUMENT) / jnp.where(c == 0, 1, c)
    return jnp.where(c == 0, columns, transformed), -log


def inverse_shifted_log(scaled: Array, anchor: Array, curvature: Array) -> Array:
    """Return the values (r,) of one column that `shifted_log` maps to ``scaled``."""
    log = curvature * scaled
    clipped = jnp.clip(log, np.log(_LEAST_ARGUMENT), _LARGEST_LOG)
    u = jnp.expm1(clipped) + _LEAST_ARGUMENT * jnp.minimum(log - clipped, 0)
    return jnp.where(curvature == 0, scaled, anchor + u / jnp.where(curvature == 0, 1, curvature))


def fit_shifted_logs(
    columns: Array,
    weights: Array,
    n: Array,
    fixed: Array,
    curvature: Array,
    simplify: Simplifier = None,
) -> tuple[Array, Array]:
    """Return anchors (m,) and curvatures (m,) for the `shifted_log` of ``columns`` (m, r).

    Each maximises the Gaussian likelihood of its column given the others, which keep their present
    ``curvature`` (m,). Unlike Box and Cox's powers, the map does not depend on a column's offset or
    sign. A column that is ``fixed`` (m,), or whose BIC would not fall, gets a curvature of 0.
    """
    m, counted = len(columns), weights > 0
    rows = counted.sum()
    is_right_skewed = jnp.tanh(unit_variance(columns, weights) / 2) @ weights < 0
    # The anchor is the 1% quantile on the side of the short tail.
    anchor_rank = jnp.where(is_right_skewed, rows // 100, rows - 1 - rows // 100)
    anchor = _sort_counted(columns, counted[None])[jnp.arange(m), anchor_rank]
    sign = jnp.where(is_right_skewed, 1.0, -1.0)
    current = unit_variance(shifted_log(columns, anchor, curvature)[0], weights)
    explained_by_others = _regression_on_others(current, weights, simplify)

    def deviance(size: Array) -> Array:
        """Return -2 / n times each column's log likelihood (m,), at a curvature of this size."""
        values, log_jacobian = shifted_log(columns, anchor, sign * size)
        values -= (values @ weights)[:, None]
        variance = values**2 @ weights
        residual_variance = jnp.maximum(variance - explained_by_others(values), 1e-5 * variance)
        return jnp.log(residual_variance) - 2 * log_jacobian @ weights

    grid = jnp.asarray(_CURVATURES)
    costs = lax.map(deviance, grid)
    # Between the grid's points, take the vertex of a parabola through the best three.
    k = jnp.clip(jnp.argmin(costs[1:], axis=0) + 1, 2, len(grid) - 2)
    below, at, above = jnp.take_along_axis(costs, k[None] + np.arange(-1, 2)[:, None], axis=0)
    vertex = (below - above) / (2 * jnp.maximum(below - 2 * at + above, 1e-9))
    lowers_bic = n * (costs[0] - costs.min(axis=0)) > jnp.log(n)
    return anchor, jnp.where(lowers_bic & ~fixed, sign * grid[k] * 2 ** jnp.clip(vertex, -1, 1), 0)


def _regression_on_others(
    current: Array, weights: Array, simplify: Simplifier
) -> Callable[[Array], Array]:
    """Return how to find the variance (m,) of new centred values (m, r) that other columns explain.

    With a simplified covariance, the others count by what they predict of the ``current`` (m, r).
    """
    identity, covariance = jnp.eye(len(current)), second_moments(current, weights)
    covariance = simplify(covariance) if simplify else covariance
    precision = solve(covariance + 1e-5 * identity, identity)
    if simplify:
        predicted = unit_variance(precision * (1 - identity) @ current, weights)
        return lambda values: average(values * predicted, weights) ** 2

    def explained(values: Array) -> Array:
        cross = mean_products(values, current, weights)
        slopes = cross @ precision
        # The regression on all columns, less what a column's own present values add to it.
        return jnp.sum(slopes * cross, axis=1) - jnp.diag(slopes) ** 2 / jnp.diag(precision)

    return explained


def _sort_counted(columns: Array, counted: Array) -> Array:
    return jnp.sort(jnp.where(counted, columns, jnp.inf), axis=1)
