"""DirectLiNGAM (Shimizu et al. 2011), pruned by adaptive lasso."""

import dataclasses
import functools

from jlingam.base.checks import check_function
from jlingam.base.spec import Spec
from jlingam.base.status import Status, status_if, worst
from jlingam.base.tables import Data
from jlingam.data.read import Method, read
from jlingam.data.table import Table
from jlingam.discovery.assemble import labelled_fit
from jlingam.discovery.search import prior_for
from jlingam.graphs.fit import Fit
from jlingam.graphs.graph import Graph
from jlingam.graphs.prior import Prior, PriorLike
from jlingam.graphs.prior_matching import required_masks
from jlingam.runtime.compiling import compiled
from jlingam.runtime.implicit import solved
from jlingam.runtime.watching import run_watched
from jlingam.search.measures import (
    Measure,
    accepts_weights,
    checked_measure,
    recorded_measure,
)
from jlingam.search.parents import estimate_within_prior, fit_in_order, lasso_selector, rank_status
from jlingam.search.peeling import peel_order
from jlingam.search.strengths import regression_strengths
from jlingam.stats.dependence.measures import likelihood_ratio
from jlingam.stats.regression.least_squares import compress


def direct_lingam(
    X: Data,
    *,
    measure: Measure = likelihood_ratio,
    prior: PriorLike | None = None,
    weights: Data | None = None,
) -> Fit:
    """Order the variables by repeatedly taking the most exogenous, then prune by adaptive lasso.

    Args:
        X: (n, m) with n > m + 1.
        measure: a function of a variable and a regression residual, both (n,), that is larger the
            more they depend on each other. It may return an object with a ``statistic``, as
            `jlingam.stats.hsic` does, and NaN is a failure. `jlingam.stats.likelihood_ratio` stands
            for the same comparison of the two directions, which needs both variables.
        prior: from `jlingam.prior`, or a matrix as the ``lingam`` package takes.
        weights: (n,), how much each row counts; for the default measure and `tanh_correlation`.

    Example:
        >>> import jax
        >>> cause, noise = jax.random.laplace(jax.random.key(0), (2, 1000))
        >>> fit = direct_lingam(jax.numpy.stack([2 * cause + noise, cause], axis=1))
        >>> [(edge.cause, edge.effect, round(edge.strength)) for edge in fit.edges()]
        [(1, 0, 2)]
    """
    check_function("measure", measure, "jlingam.stats.hsic")
    measure = checked_measure(measure)
    if weights is not None and not accepts_weights(measure):
        raise ValueError("With weights, measure must be likelihood_ratio or tanh_correlation.")
    method = Method("direct_lingam", reads_weights=accepts_weights(measure))
    data = read(X, Spec(), method, weights=weights)
    length, m = data.table.values.shape
    known, recorded = prior_for(data, prior), recorded_measure(measure, length)
    solver = functools.partial(_fit, measure=None if recorded else measure)
    inputs = data.table, known, recorded
    graph = run_watched(method.name, (length, m), solved, solver, regression_strengths, *inputs)
    return labelled_fit(graph._replace(required=required_masks(known)), data, method.name)


@compiled("measure")
def _fit(table: Table, prior: Prior | None, recorded: Measure | None, measure: Measure) -> Graph:
    rows = compress(table.values, table.weights)

    def estimate(prior: Prior | None) -> Graph:
        columns, chosen = table.values.T, recorded or measure
        order, gave_nan = peel_order(columns, table.weights, table.n, chosen, prior)
        # A degenerate table explains a NaN better than the measure does.
        is_sound = (table.status == 0) & (rank_status(rows, full=True) == 0)
        status = worst(table.status, status_if(gave_nan & is_sound, Status.NOT_FINITE))
        judged = dataclasses.replace(table, status=status)
        return fit_in_order(judged, rows, order, lasso_selector(table, rows, 0.0), prior)

    return estimate_within_prior(prior, estimate)
