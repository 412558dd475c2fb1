"""LiNGAM with more variables than observations (Shimizu 2012)."""

import functools

from jax import Array

from jlingam.base.checks import check_positive
from jlingam.base.spec import Spec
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
from jlingam.runtime.lanes import one_by_one
from jlingam.runtime.watching import run_watched
from jlingam.search.measures import raw_tanh_correlation
from jlingam.search.parents import RIDGE, estimate_within_prior, fit_in_order, lasso_selector
from jlingam.search.peeling import peel_order
from jlingam.search.strengths import ridge_strengths
from jlingam.stats.dependence.measures import tanh_correlation
from jlingam.stats.regression.least_squares import compress


def highdim_lingam(
    X: Data,
    *,
    ridge: float | Array = RIDGE,
    prior: PriorLike | None = None,
    standardize: bool = True,
    weights: Data | None = None,
) -> Fit:
    """Estimate a DAG from any number of rows: steps 1 to 4 of Shimizu (2012).

    Orders by ridge residuals and the tanh correlation, then chooses parents by ISIS, the lasso
    and adaptive lasso. Step 5 is `total_effects`. Unlike the paper's, ISIS stops when a round keeps
    nothing, and the BIC is stricter, since the plain one runs to a saturated model.

    Args:
        X: (n, m).
        ridge: the paper's tau, added to the diagonal of X'X.
        prior: from `jlingam.prior`, or a matrix as the ``lingam`` package takes.
        standardize: with ``False`` the order is sought in the data's units, as in the paper, and
            so depends on them.
        weights: (n,), how much each row counts.
    """
    check_positive("ridge", ridge)
    method = Method("highdim_lingam", needs_tall=False)
    data = read(X, Spec(), method, weights=weights)
    known = prior_for(data, prior)
    inputs = data.table, ridge, known
    solver = functools.partial(_fit, standardize=standardize)
    graph = run_watched(
        method.name, data.table.values.shape, solved, solver, ridge_strengths, *inputs
    )
    return labelled_fit(graph._replace(required=required_masks(known)), data, method.name)


@compiled("standardize")
def _fit(table: Table, ridge: Array, prior: Prior | None, standardize: bool) -> Graph:
    # The lasso paths differ in length, and in a batch each would wait for the longest.
    return one_by_one(functools.partial(_of_one, standardize=standardize))(table, ridge, prior)


def _of_one(table: Table, ridge: Array, prior: Prior | None, standardize: bool) -> Graph:
    rows, penalty = compress(table.values, table.weights), ridge / table.n
    columns = table.values.T if standardize else table.values.T * table.scale[:, None]
    measure = tanh_correlation if standardize else raw_tanh_correlation

    def estimate(prior: Prior | None) -> Graph:
        order = peel_order(columns, table.weights, table.n, measure, prior, penalty)[0]
        return fit_in_order(table, rows, order, lasso_selector(table, rows, ridge), prior, penalty)

    return estimate_within_prior(prior, estimate)
