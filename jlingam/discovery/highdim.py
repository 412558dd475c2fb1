"""LiNGAM with more variables than observations (Shimizu 2012)."""

from typing import Any

from jax import Array

from jlingam.base.checks import check_positive
from jlingam.data.checks import Data
from jlingam.data.door import prepare
from jlingam.data.table import Table
from jlingam.graphs.fit import Fit, finished
from jlingam.graphs.prior import Prior, as_prior
from jlingam.runtime.compiling import compiled
from jlingam.runtime.watching import watched
from jlingam.search.parents import RIDGE, fit_in_order, honouring, lasso_selector
from jlingam.search.peeling import peel_order, raw_tanh_correlation
from jlingam.stats.dependence.measures import tanh_correlation
from jlingam.stats.regression.least_squares import compress


def highdim_lingam(
    X: Data, *, ridge: float | Array = RIDGE, prior: Any = None, standardize: bool = True
) -> Fit:
    """Estimate a DAG from any number of rows: steps 1 to 4 of Shimizu (2012).

    Orders by ridge residuals and the tanh correlation, then chooses parents by ISIS, the lasso
    and adaptive lasso. Step 5 is `total_effects`.

    Args:
        X: (n, m).
        ridge: the paper's tau, added to the diagonal of X'X.
        prior: from `jlingam.prior`, or a matrix as the ``lingam`` package takes.
        standardize: with ``False`` the order is sought in the data's units, as in the paper, and
            so depends on them.
    """
    check_positive("ridge", ridge)
    table = prepare(X, "highdim_lingam", tall=False)
    rules = (as_prior(prior, table.names, len(table.scale)), ridge, standardize)
    fit = watched("highdim_lingam", table.values.shape, _fit, table._anonymous, *rules)
    return finished(fit, table.names, "highdim_lingam")


@compiled("standardize")
def _fit(table: Table, prior: Prior | None, ridge: Array, standardize: bool) -> Fit:
    rows, penalty = compress(table.values, table.weights), ridge / table.n
    columns = table.values.T if standardize else table.values.T * table.scale[:, None]
    measure = tanh_correlation if standardize else raw_tanh_correlation

    def estimate(prior: Prior | None) -> Fit:
        order = peel_order(columns, table.weights, table.n, measure, prior, penalty)
        return fit_in_order(table, rows, order, lasso_selector(table, rows, ridge), prior, penalty)

    return honouring(prior, estimate)
