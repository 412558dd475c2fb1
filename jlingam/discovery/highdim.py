"""LiNGAM with more variables than observations (Shimizu 2012)."""

import functools
from typing import Any

from jax import Array

from jlingam.base.checks import check_positive
from jlingam.base.compiling import compiled
from jlingam.data import Data, Table, prepare
from jlingam.discovery.parents import fit_in_order, honouring, lasso_selector
from jlingam.discovery.peeling import peel_order, raw_tanh_correlation
from jlingam.discovery.resampler import RowWeighting, WeightedResampler
from jlingam.graphs.fit import Fit, finished
from jlingam.graphs.prior import Prior, as_prior
from jlingam.stats.independence import tanh_correlation
from jlingam.stats.least_squares import compress

RIDGE = 0.01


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
    n, m = table.values.shape
    fit = _FITS[standardize](table._anonymous, None, n, as_prior(prior, table.names, m), ridge)
    return finished(fit, table.names, "highdim_lingam")


def highdim_resampler(table: Table, fit: Fit, key: Array, **options: Any) -> WeightedResampler:
    """Return the tuned path for the bootstraps."""
    prior = as_prior(options["prior"], table.names, len(fit.order))
    return RowWeighting(table._anonymous, (prior, options["ridge"]), _FITS[options["standardize"]])


@compiled("standardize")
def _fit(
    table: Table,
    weights: Array | None,
    n: Array,
    prior: Prior | None,
    ridge: Array,
    standardize: bool,
) -> Fit:
    rows = compress(table.values, weights)
    columns = table.values.T if standardize else table.values.T * table.scale[:, None]
    measure = tanh_correlation if standardize else raw_tanh_correlation

    def estimate(prior: Prior | None) -> Fit:
        order = peel_order(columns, weights, n, measure, prior, ridge / n)
        return fit_in_order(table, rows, order, lasso_selector(rows, n, ridge), prior, ridge / n)

    return honouring(prior, estimate)


_FITS = {choice: functools.partial(_fit, standardize=choice) for choice in (True, False)}
