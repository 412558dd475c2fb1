"""Wald tests of the edges (Shimizu et al. 2006, section 6.1)."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import gammaincc, ndtr, ndtri

from jlingam.adapt.choosing import score_of
from jlingam.base.checks import check_function, check_probability
from jlingam.base.result import Result
from jlingam.base.status import Status, blank_if_invalid, report_status, status_if, worst
from jlingam.base.tables import Tables
from jlingam.data.dataset import Readable
from jlingam.data.table import Table
from jlingam.discovery.reread import Takes, read_as_fitted
from jlingam.graphs.fit import Fit, as_graph
from jlingam.graphs.graph import Graph, with_contrast
from jlingam.graphs.groups import group_mean
from jlingam.graphs.orders import pad_for_lags, precedence
from jlingam.graphs.queries import also_for_a_pair
from jlingam.inference.lags import joined_by_lag, split_by_lag
from jlingam.runtime.compiling import compiled
from jlingam.runtime.escalation import with_enough_precision
from jlingam.runtime.implicit import solved
from jlingam.stats.contrasts import current_contrast, derivative
from jlingam.stats.ica.fastica import ICA
from jlingam.stats.regression.least_squares import added_variable_slopes
from jlingam.stats.scaling import safe_sqrt, second_moments

Correction = Callable[[Array, Array], Array]


class WaldStatistics(NamedTuple):
    """The arrays of a `WaldTest`, with any lags side by side."""

    estimate: Array
    standard_error: Array
    statistic: Array
    p_value: Array
    status: Array
    omitted_estimate: Array | None = None
    omitted_error: Array | None = None


_MATRICES = [name for name in WaldStatistics._fields if name != "status"]


class WaldTest(Result):
    """Tests that each edge's strength is zero; a small p-value supports the edge.

    Each matrix is (m, m), with j -> i at ``[i, j]``. Where the fit has no edge, nothing is tested:
    the p-value is 1 and the rest are 0. With groups it is (groups, m, m).

    Attributes:
        estimate: the strengths, in the data's units.
        standard_error: their asymptotic standard errors.
        statistic: (estimate / standard_error)^2, chi-square with one degree of freedom.
        p_value: after any correction.
        fit: the graph that was tested.
        status: 0 on success.
        lagged: for a time series, the same tests of the lagged effects, each (lags, m, m).
        omitted_estimate: for a time series, the strength that each absent edge would have if it
            alone were added. It is 0 for the fit's edges, and for those against its order.
        omitted_error: the standard error of that.
    """

    estimate: Array
    standard_error: Array
    statistic: Array
    p_value: Array
    fit: Fit
    status: Array
    lagged: "WaldTest | None" = None
    omitted_estimate: Array | None = None
    omitted_error: Array | None = None

    @also_for_a_pair
    def interval(self, level: float = 0.95) -> tuple[Array, Array]:
        """Return each strength's lower and upper confidence limits, with no correction.

        A short series misses weak edges, so an absent one's limits say how large it may be. For one
        pair, call ``interval(cause, effect, level=0.95)``.
        """
        check_probability("level", level)
        z = ndtri((1 + level) / 2)
        lower, upper = (self.estimate + side * z * self.standard_error for side in (-1, 1))
        if self.omitted_estimate is None or self.omitted_error is None:
            return lower, upper
        low, high = (self.omitted_estimate + side * z * self.omitted_error for side in (-1, 1))
        return lower + jnp.minimum(low, 0), upper + jnp.maximum(high, 0)

    def _is_single(self) -> bool:
        """Count ``lagged``, with its axis for the lags, as a stack."""
        return super()._is_single() and self.estimate.ndim == self.fit.adjacency.ndim

    def _by_edge(self) -> "WaldTest":
        """Return one test (m, c) for each edge, with lags side by side and groups pooled."""
        if self.lagged is not None:
            return joined_by_lag(self, _MATRICES)._by_edge()
        if self.fit.sizes is None:
            return self
        estimate = group_mean(self.estimate, self.fit.sizes)
        error = jnp.sqrt(group_mean(self.standard_error**2, self.fit.sizes, 2))
        # Opposite effects may cancel in the mean, so Bonferroni's rule adds a test of any effect.
        squares = self.statistic.sum(axis=0)
        of_mean = 2 * ndtr(-jnp.abs(estimate) / jnp.where(error > 0, error, 1))
        of_any = gammaincc(len(self.estimate) / 2, squares / 2)
        p_value = jnp.minimum(2 * jnp.minimum(of_mean, of_any), 1)
        return WaldTest(estimate, error, squares, p_value, self.fit, self.status)


@with_enough_precision
def wald_test(
    X: Readable, fit: Fit, *, correction: Correction | None = None, weights: Tables | None = None
) -> WaldTest:
    """Test each edge of ``fit``, which was estimated from ``X``.

    For strengths from ICA, the covariance is that of its estimating function, whitening included.
    For any other fit it is the robust (HC1) covariance of regressing each variable on its parents.
    Both take the order and the selected edges as given, so p-values after pruning are too small.
    An edge with many levels is tested by its main contrast, with Bonferroni's correction.

    Args:
        X: (n, m), or whatever the fit was given.
        fit: a DAG, or the fit of a time series, of groups or of experiments. It may have no hidden
            cause and no loop.
        correction: for many tests, such as `jlingam.inference.holm`.
        weights: those that the fit was given.

    Example:
        >>> import jlingam as jl
        >>> X = jl.simulate.sample(jax.random.key(0), jnp.array([[0.0, 0.0], [0.5, 0.0]]), 1000)
        >>> bool(wald_test(X, jl.ica_lingam(X)).p_value[1, 0] < 0.001)
        True
    """
    if correction is not None:
        check_function("correction", correction, "jlingam.inference.holm")
    takes = Takes.ANYTHING & ~Takes.HIDDEN_CAUSES
    data, as_read = read_as_fitted(X, fit, "wald_test", takes, weights=weights)
    graph = with_current_contrast(as_graph(as_read))
    figures = solved(wald_statistics, None, data.table, graph)
    if correction is not None:
        corrected = correction(figures.p_value, graph.effects != 0)
        is_lost = jnp.isnan(corrected).any() & (figures.status < Status.SINGULAR)
        status = worst(figures.status, status_if(is_lost, Status.NOT_FINITE))
        figures = figures._replace(p_value=blank_if_invalid(corrected, status), status=status)
    report_status(figures.status, "wald_test")
    test = WaldTest(fit=dataclasses.replace(fit, names=data.names), **figures._asdict())
    return split_by_lag(test, _MATRICES) if fit.lags else test


def with_current_contrast(graph: Graph) -> Graph:
    """Return the graph with a snapshot of any ICA's contrast, for a compiled step to call."""
    return with_contrast(graph, current_contrast(graph.ica.contrast)) if graph.ica else graph


@compiled()
def wald_statistics(table: Table, graph: Graph) -> WaldStatistics:
    """`wald_test` for checked arguments, with no correction."""
    tested = graph.effects != 0
    if graph.ica is not None:
        estimate, variance = graph.effects, _ica_variance(table, graph.ica)
    else:
        slopes, variance = table.each(lambda group, edges: score_of(group).slopes(edges), tested)
        estimate = table.in_data_units(slopes)
    error = jnp.where(tested, table.in_data_units(safe_sqrt(variance)), 0)
    z = jnp.where(tested, estimate, 0) / jnp.where(tested, error, 1)
    p_value = 2 * ndtr(-jnp.abs(z))
    if table.has_dummies:  # Bonferroni's correction for having picked the main contrast
        contrasts = table.each(lambda group: score_of(group).contrasts)  # type: ignore[attr-defined]
        p_value = jnp.minimum(p_value * contrasts, 1)
    is_singular = ~jnp.isfinite(z * error).all()
    status = worst(table.status, graph.status, status_if(is_singular, Status.SINGULAR))
    blank = functools.partial(blank_if_invalid, status=status)
    test = WaldStatistics(blank(estimate), blank(error), blank(z**2), blank(p_value), status)
    if not table.past:
        return test
    possible = pad_for_lags(precedence(graph.order), tested.shape[-1], True)
    possible = possible if table.drivers is None else possible & ~table.drivers[:, None]
    slopes, errors = table.each(
        lambda group, edges: added_variable_slopes(group.compressed(), group.n, edges, possible),
        tested,
    )
    return test._replace(
        omitted_estimate=blank(table.in_data_units(slopes)),
        omitted_error=blank(table.in_data_units(errors)),
    )


def _ica_variance(table: Table, ica: ICA) -> Array:
    """Return the variance (m, m) of each standardised strength, by the sandwich of equation 5.

    Perturb the unmixing matrix to (I + E) W. For independent sources the Jacobian of the
    estimating function splits into a 2 x 2 block for each pair (E_ik, E_ki), so one row of E at a
    time is enough, and no m^2 x m^2 matrix is formed.

    The moments in the paper's Appendix D have errors and neglect whitening, so they are not used.
    """
    unmixing = ica.unmixing * table.scale[None, :]
    weights = table.row_weights
    y = unmixing @ table.values.T
    score, slope = jax.jvp(derivative(ica.contrast), (y,), (jnp.ones_like(y),))
    score, slope = ica.signs[:, None] * score, ica.signs[:, None] * slope
    score -= (score @ weights)[:, None]  # the effect of having centred the data
    # A pair has two equations: E[y_i y_k] = 0, and E[g(y_i) y_k - g(y_k) y_i] = 0 for the score g.
    # With E_ik, the first changes by the variance of y_k, and the second by this curvature.
    variance = (y**2 @ weights)[:, None]
    curvature = (slope * weights[None]) @ (y**2).T - ((score * y) @ weights)[None]
    others = ~jnp.eye(len(y), dtype=bool)
    determinant = jnp.where(others, variance.T * curvature.T + variance * curvature, 1)
    inverse = jnp.where(others, 1 / determinant, 0)
    on_first, on_second = curvature.T * inverse, variance * inverse

    @jax.checkpoint  # or a gradient would keep m^2 values for each row
    def variance_of_row(i: Array) -> Array:
        asymmetry = score[i][None] * y - score * y[i][None]
        influences = on_first[i][:, None] * y[i][None] * y + on_second[i][:, None] * asymmetry
        # The strengths are -W_ij / W_ii, and row i of W moves by sum_k E_ik W_k.
        pivot = unmixing[i, i]
        slopes = (unmixing - unmixing[:, i][:, None] * unmixing[i][None] / pivot) / pivot
        return jnp.sum(slopes * (second_moments(influences, weights) @ slopes), axis=0) / table.n

    return lax.map(variance_of_row, jnp.arange(len(y)))
