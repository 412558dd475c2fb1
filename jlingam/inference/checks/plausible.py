"""A confidence set of causal orders, after Wang, Kolar and Drton (arXiv:2305.14506).

F- and z-tests take the place of the paper's resampling.
"""

import dataclasses
import functools

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtri

from jlingam.base.checks import check_probability
from jlingam.base.labels import Names, Variable, index_of, labels_of, listed
from jlingam.base.result import Result, is_concrete, static
from jlingam.base.spec import Spec
from jlingam.base.status import report_status, warn, worst
from jlingam.base.tables import Data
from jlingam.data.read import Method, read, shape_of
from jlingam.data.table import Table
from jlingam.discovery.search import prior_for
from jlingam.graphs.prior import Prior, PriorLike
from jlingam.runtime.compiling import compiled
from jlingam.runtime.lapack import invert_lower
from jlingam.runtime.watching import run_watched
from jlingam.search import subsets
from jlingam.search.parents import rank_status
from jlingam.stats.dependence.exogeneity import (
    Whitened,
    exogeneity_p_value,
    projector,
    whiten_table,
)
from jlingam.stats.dependence.misfit import serial_p_value

MOST_VARIABLES = 18
_VALUES_AT_ONCE = 1 << 18
_SERIAL_LEVEL = 0.001
NO_ORDER_FITS = (
    "No order fits: the effects may be nonlinear, or there may be hidden causes, cycles or "
    "outliers. See check_assumptions."
)


class PlausibleOrders(Result):
    """The causal orders that the data do not reject. Each matrix has j -> i at ``[i, j]``.

    Attributes:
        before: (m, m), where j precedes i in all of them; nowhere if there are none.
        lower: (m, m), the limits of `total_interval`; NaN if there are none.
        upper: (m, m).
        digits: (3,), the `count` in base 2^20, since it can exceed 32 bits.
        serial: (m,), the columns that correlate with the row before, which voids the level.
        level: the confidence level.
        status: 0 on success.
        names: the columns' names, if the data had any.
    """

    before: Array
    lower: Array
    upper: Array
    digits: Array
    serial: Array
    level: Array
    status: Array
    names: Names = static(default=None)

    @property
    def count(self) -> np.ndarray | Array:
        """How many orders are in the set: exactly, or under a transform as a float."""
        places = 1 << subsets.DIGIT_BITS * np.arange(3, dtype=np.int64)
        if is_concrete(self.digits):
            return np.asarray(self.digits) @ places
        return self.digits.astype(float) @ places.astype(float)  # JAX's integers may have 32 bits

    def total_interval(self, cause: Variable, effect: Variable) -> tuple[Array, Array]:
        """Return limits for a total effect, in the data's units, whichever order is true."""
        j, i = (index_of(v, self.names, self.before.shape[-1]) for v in (cause, effect))
        if self._is_single() and not self.count:
            raise ValueError(NO_ORDER_FITS)
        return self.lower[..., i, j], self.upper[..., i, j]

    def _cautions(self) -> list[str]:
        labels = labels_of(self.names, len(self.serial))
        if not (serial := [labels[j] for j in np.flatnonzero(self.serial)]):
            return []
        return [
            f"Found serial dependence in {listed(serial)}. Unless the table is merely sorted, its "
            "rows are not independent, and the set may lack the true order. Keep only distant rows."
        ]


def plausible_orders(
    X: Data, *, level: float = 0.95, prior: PriorLike | None = None
) -> PlausibleOrders:
    """Find every causal order in which no residual is seen to depend on an earlier one.

    If the plain linear model holds, with any noise, the set has a true order with probability
    ``level``. Gaussian noise only makes it large, and an empty set says that no order fits.

    Args:
        X: (n, m), with at most 18 variables and n > m + 1.
        level: the confidence level.
        prior: from `jlingam.prior`. Only orders that agree with it are tried.

    Example:
        >>> import jax
        >>> cause = jax.random.exponential(jax.random.key(0), (1000,))
        >>> noise = jax.random.laplace(jax.random.key(1), (1000,))
        >>> orders = plausible_orders(jnp.stack([cause + noise, cause], axis=1))
        >>> int(orders.count), bool(orders.before[0, 1])
        (1, True)
    """
    check_probability("level", level)
    if len(shape := shape_of(X)) == 2 and shape[1] > MOST_VARIABLES:
        raise ValueError(
            f"plausible_orders takes at most {MOST_VARIABLES} variables, since its work doubles "
            f"with each, and X has {shape[1]}. Choose batch columns, or use analyze."
        )
    data = read(X, Spec(), Method("plausible_orders"))
    n, m = data.table.values.shape
    prior = prior_for(data, prior)
    as_costly = (n << max(m - 7, 0), m)  # the shape of a table whose fit would take about as long
    result = run_watched("plausible_orders", as_costly, _plausible, data.table, prior, level)
    report_status(result.status, "plausible_orders")
    result = dataclasses.replace(result, names=data.names)
    if result._is_single():
        for caution in result._cautions():
            warn(caution)
    return result


@compiled()
def _plausible(table: Table, prior: Prior | None, level: Array) -> PlausibleOrders:
    white = whiten_table(table.values, table.row_weights)
    status = worst(table.status, rank_status(white.variables, full=True))
    steps, digits = subsets.count_orders(_passing_steps(white, prior, level, status == 0))
    limits = _total_limits(white, steps, level)
    limits = limits if prior is None else jnp.where(prior.no_path[None], 0, limits)
    lower, upper = (jnp.where(digits.any(), table.in_data_units(a), jnp.nan) for a in limits)
    # Each column's residual on all the others, where a weak dependence is not diluted.
    residuals = invert_lower(white.variables).T @ white.sources
    serial = (
        len(residuals) * serial_p_value(residuals, jnp.where(table.row_weights > 0, 1.0, 0))
        < _SERIAL_LEVEL
    )
    before = subsets.shared_precedence(steps)
    return PlausibleOrders(before, lower, upper, digits, serial, jnp.asarray(level, float), status)


def _passing_steps(table: Whitened, prior: Prior | None, level: Array, valid: Array) -> Array:
    """Mark the variables (2^m, m) whose residual on each subset looks independent of that subset.

    An order is a chain of such steps, so only the subsets that passing steps reach are tested.
    """
    m = len(table.variables)
    sizes = lax.population_count(jnp.arange(1 << m))
    lanes = min(max(1, _VALUES_AT_ONCE // table.sources.size), 2 * m)

    def may_follow(size: Array, given: Array) -> Array:
        # Each pair of variables in an order gets an equal part of the error rate.
        fraction = (m - 1 - size) / (m * (m - 1) / 2)
        passes = (exogeneity_p_value(table, given, size) >= (1 - level) * fraction) & ~given
        return passes if prior is None else passes & ~(prior.before & ~given[None]).any(axis=1)

    def record(steps: Array, batch: Array, passes: Array) -> Array:
        return steps.at[batch].set(passes)

    def test_size(size: Array, steps: Array) -> Array:
        wanted = subsets.reachable_subsets(steps) & (sizes == size) & valid
        test = functools.partial(may_follow, size)
        return subsets.fold(wanted, lanes, test, record, steps)

    return lax.fori_loop(0, m, test_size, jnp.zeros((1 << m, m), bool))


def _total_limits(table: Whitened, steps: Array, level: Array) -> Array:
    """Join the intervals (2, m, m) that adjusting for each plausible set of predecessors gives."""
    m = len(table.variables)
    z = ndtri(1 - (1 - level) / 4)  # half of the error, since the set of orders takes the rest

    def negated_lower_and_upper(given: Array) -> Array:
        residuals = table.variables @ projector(table.variables, given)
        covariance = residuals @ residuals.T
        freedom = table.freedom(given)
        variance = jnp.diag(covariance) + 1e-30
        slopes = covariance / variance[None]
        error = jnp.sqrt(jnp.maximum(variance[:, None] / variance[None] - slopes**2, 0) / freedom)
        margin = (z + (z**3 + z) / (4 * freedom)) * error  # Student's quantile, to first order
        is_zero = given[:, None] | jnp.eye(m, dtype=bool)
        return jnp.where(is_zero[None], 0, jnp.stack([margin - slopes, margin + slopes]))

    def widen(limits: Array, batch: Array, found: Array) -> Array:
        found = jnp.where(steps[batch][:, None, None], found, -jnp.inf)
        return jnp.maximum(limits, found.max(axis=0))

    start = jnp.full((2, m, m), -jnp.inf)
    negated, upper = subsets.fold(steps.any(axis=1), 32, negated_lower_and_upper, widen, start)
    return jnp.stack([0 - negated, upper])  # -negated would turn 0 into -0
