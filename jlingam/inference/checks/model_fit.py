"""Tests of a graph's covariance structure, and pruning by them (Shimizu et al. 2006, 6.2, 6.3)."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jlingam.base.checks import check_probability
from jlingam.base.result import Result
from jlingam.base.status import (
    Status,
    blank_if_invalid,
    concrete_only,
    report_status,
    status_if,
    worst,
)
from jlingam.base.tables import Data
from jlingam.data.dataset import Dataset, Readable
from jlingam.data.read import shape_of
from jlingam.data.table import Table
from jlingam.discovery.pruning import keep_edges, pruned_fit, restate_pruning
from jlingam.discovery.reread import read_as_fitted
from jlingam.graphs.effects import ancestors, path_sums
from jlingam.graphs.fit import Fit, as_graph
from jlingam.graphs.graph import Graph, with_contrast
from jlingam.inference.checks.wald import wald_statistics, with_current_contrast
from jlingam.runtime.compiling import compiled
from jlingam.runtime.implicit import solved
from jlingam.runtime.lanes import select
from jlingam.runtime.lapack import cholesky, invert_lower, qr_factor, solve
from jlingam.stats.distributions.tails import chi_square_tail
from jlingam.stats.regression.least_squares import compress, regress_on_parents
from jlingam.stats.scaling import safe_sqrt

# The weight matrix has m(m+1)/2 rows, so a test takes time of the order of m^6.
MOST_VARIABLES = 40


class FitTest(Result):
    """A chi-square test of a model; a small p-value rejects the model.

    Attributes:
        statistic: T2, with the small-sample correction of Yuan and Bentler.
        t1: the statistic without that correction.
        df: the degrees of freedom. With none, nothing is testable, and the p-value is 1.
        p_value: of T2.
        status: 0 on success.
    """

    statistic: Array
    t1: Array
    df: Array
    p_value: Array
    status: Array


def model_fit_test(X: Readable, fit: Fit, *, weights: Data | None = None) -> FitTest:
    """Test whether the edges of ``fit`` can account for the covariances of ``X``.

    Needs at most 40 variables, and more rows than the m(m+1)/2 distinct covariances. The model's
    parameters are the least-squares ones, so the result depends on the fit's edges alone. Any
    ``weights`` are those that the fit was given.

    Example:
        >>> import jlingam as jl
        >>> X = jl.simulate.sample(jax.random.key(0), jnp.array([[0.0, 0.0], [0.5, 0.0]]), 1000)
        >>> bool(model_fit_test(X, jl.Fit.from_adjacency(jnp.zeros((2, 2)))).p_value < 0.001)
        True
    """
    data, fit = _read_within_limits(X, fit, "model_fit_test", weights)
    test = solved(_test, None, data.table, as_graph(fit))
    report_status(test.status, "model_fit_test")
    return test


def difference_test(
    X: Readable, larger: Fit, smaller: Fit, *, weights: Data | None = None
) -> FitTest:
    """Test whether ``smaller``, which lacks some edges of ``larger``, fits worse than it does."""
    data, larger = _read_within_limits(X, larger, "difference_test", weights)
    smaller = _read_within_limits(data, smaller, "difference_test")[1]
    nested = ((smaller.adjacency == 0) | (larger.adjacency != 0)).all()
    _check_nested(nested)
    tests = [solved(_test, None, data.table, as_graph(fit)) for fit in (larger, smaller)]
    test = _difference(tests[0], tests[1], nested)
    report_status(test.status, "difference_test")
    return test


def prune_by_tests(
    X: Readable, fit: Fit, *, alpha: float = 0.05, weights: Data | None = None
) -> Fit:
    """Prune by Algorithm D of Shimizu et al. (2006), within the limits of `model_fit_test`.

    The edges that the Wald test finds insignificant are tried, least significant first. One goes
    if both the difference test and the fit test accept the model without it. Strengths from ICA
    stay as they are; those from regression are refitted.
    """
    check_probability("alpha", alpha)
    data, fit = _read_within_limits(X, fit, "prune_by_tests", weights)
    pruned = solved(
        _prune, restate_pruning, data.table, with_current_contrast(as_graph(fit)), alpha
    )
    if fit.ica:
        pruned = with_contrast(pruned, fit.ica.contrast)
    return pruned_fit(fit, pruned, "prune_by_tests")


@concrete_only
def _check_nested(nested: Array) -> None:
    if not nested:
        raise ValueError("The models are not nested: smaller has an edge that larger lacks.")


def _read_within_limits(
    X: Readable, fit: Fit, method: str, weights: Data | None = None
) -> tuple[Dataset, Fit]:
    if len(shape := shape_of(X)) == 2:
        n, m = shape
        if m > MOST_VARIABLES:
            raise ValueError(
                f"{method} handles at most {MOST_VARIABLES} variables, and X has {m}. "
                "Use wald_test or prune_by_lasso."
            )
        if n <= m * (m + 1) // 2:
            raise ValueError(
                f"Too few rows: with {m} variables the weight matrix of {method} needs more than "
                f"{m * (m + 1) // 2} rows, and X has {n}. Use wald_test or prune_by_lasso."
            )
    return read_as_fitted(X, fit, method, weights=weights, needs_tall=True)


def _test_of_edges(table: Table, order: Array) -> Callable[[Array], FitTest]:
    """Return the fit test as a function of the edges (m, m), for graphs that ``order`` allows.

    With s the distinct covariances, sigma the model's, J the Jacobian of sigma and V the covariance
    of the products that s averages,

        F = (s - sigma)' M (s - sigma),   M = V^-1 - V^-1 J (J' V^-1 J)^-1 J' V^-1.

    Then T1 = n F, and T2 = n F / (1 + F).
    """
    values = table.values[:, order]
    n, m = table.n, len(order)
    rows = compress(values, table.weights)
    # The statistic is the same in any linear coordinates, and white ones are well conditioned.
    whitener = invert_lower(rows.T)
    white = values @ whitener.T
    lower = np.tril_indices(m)
    products = white[:, lower[0]] * white[:, lower[1]]
    moments = table.row_weights @ products
    root = qr_factor(
        (products - moments[None, :]) * safe_sqrt(table.row_weights)[:, None]
    ).T  # of V

    def test(edges: Array) -> FitTest:
        parents = edges[order][:, order]
        effects = regress_on_parents(rows, parents)
        mixing = path_sums(effects) + jnp.eye(m)
        noise = jnp.linalg.norm(rows - rows @ effects.T, axis=0)

        def model_moments(change: Array) -> tuple[Array, Array]:
            """Return sigma twice, to first order in a change of the effects and log deviations."""
            step = jnp.zeros((m, m)).at[lower].set(change)
            moved = mixing + mixing @ jnp.tril(step, k=-1) @ mixing
            factor = whitener @ moved * (noise * jnp.exp(jnp.diag(step)))[None, :]
            implied = (factor @ factor.T)[lower]
            return implied, implied

        jacobian, implied = jax.jacfwd(model_moments, has_aux=True)(jnp.zeros(len(moments)))
        # With every edge free the Jacobian is square. Solving by it leaves the residual in the
        # absent edges' coordinates, where M is the inverse of their covariance.
        absent = ~(parents | jnp.eye(m, dtype=bool))[lower]
        errors = solve(jacobian, jnp.column_stack([moments - implied, root]))
        errors /= jnp.linalg.norm(errors[:, 1:], axis=1, keepdims=True)
        errors = jnp.where(absent[:, None], errors, 0)
        covariance = errors[:, 1:] @ errors[:, 1:].T + jnp.diag(jnp.where(absent, 0.0, 1.0))
        distance = jnp.sum((invert_lower(cholesky(covariance)) @ errors[:, 0]) ** 2)
        singular = ~jnp.isfinite(distance) | (n <= len(moments))
        status = worst(table.status, status_if(singular, Status.SINGULAR))
        return _with_p_value(n * distance / (1 + distance), n * distance, absent.sum(), status)

    return test


def _with_p_value(statistic: Array, t1: Array, df: Array, status: Array) -> FitTest:
    p_value = chi_square_tail(statistic, df)
    statistic, t1, p_value = (blank_if_invalid(a, status) for a in (statistic, t1, p_value))
    return FitTest(statistic, t1, df, p_value, status)


@compiled()
def _difference(larger: FitTest, smaller: FitTest, nested: Array | bool = True) -> FitTest:
    status = worst(larger.status, smaller.status, status_if(~jnp.asarray(nested), Status.SINGULAR))
    statistic = jnp.maximum(smaller.statistic - larger.statistic, 0)
    t1 = jnp.maximum(smaller.t1 - larger.t1, 0)
    return _with_p_value(statistic, t1, smaller.df - larger.df, status)


@compiled()
def _test(table: Table, graph: Graph) -> FitTest:
    test = _test_of_edges(table, graph.order)(graph.effects != 0)
    return _with_p_value(test.statistic, test.t1, test.df, worst(test.status, graph.status))


@compiled()
def _prune(table: Table, graph: Graph, alpha: Array) -> Graph:
    test = _test_of_edges(table, graph.order)
    wald = wald_statistics(table, graph)
    edges = graph.effects != 0
    doubtful = edges & (wald.p_value > alpha)
    # Place -1 stands for no edge, so that the first pass tests the model as it came.
    queue = jnp.append(-1, jnp.argsort(jnp.where(doubtful, wald.statistic, jnp.inf).ravel()))

    def try_without(k: Array, carry: tuple[Array, FitTest]) -> tuple[Array, FitTest]:
        edges, last = carry
        fewer = edges & (jnp.arange(edges.size) != queue[k]).reshape(edges.shape)
        current = test(fewer)
        accepted = (_difference(last, current).p_value > alpha) & (current.p_value > alpha)
        if graph.required is not None:
            edge, path = graph.required
            lost = (edge & edges & ~fewer) | (path & ancestors(edges) & ~ancestors(fewer))
            accepted &= ~lost.any()
        return select(accepted | (k == 0), (fewer, current), carry)

    untested = FitTest(jnp.zeros(()), jnp.zeros(()), jnp.asarray(0), jnp.ones(()), jnp.int32(0))
    edges, last = lax.fori_loop(0, doubtful.sum() + 1, try_without, (edges, untested))
    return keep_edges(table, graph, edges, worst(wald.status, last.status), graph.ica is None)
