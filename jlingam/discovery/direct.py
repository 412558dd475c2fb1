"""DirectLiNGAM (Shimizu et al. 2011), pruned by adaptive lasso."""

import functools
from typing import Any

from jax import Array

from jlingam.base.checks import check_function
from jlingam.base.compiling import compiled
from jlingam.data import Data, Table, prepare
from jlingam.discovery.parents import fit_in_order, honouring, lasso_selector
from jlingam.discovery.peeling import Measure, accepts_weights, peel_order
from jlingam.discovery.resampler import RowWeighting, WeightedResampler
from jlingam.graphs.fit import Fit, finished
from jlingam.graphs.prior import Prior, as_prior
from jlingam.stats.independence import likelihood_ratio
from jlingam.stats.least_squares import compress


def direct_lingam(X: Data, *, measure: Measure = likelihood_ratio, prior: Any = None) -> Fit:
    """Order the variables by repeatedly taking the most exogenous, then prune by adaptive lasso.

    Args:
        X: (n, m) with n > m + 1.
        measure: `jlingam.stats.likelihood_ratio`, or any function of a variable and a regression
            residual, both (n,), that is 0 under independence and positive otherwise. It may return
            an object with a ``statistic``, as `jlingam.stats.hsic` does.
        prior: from `jlingam.prior`, or a matrix as the ``lingam`` package takes.

    Example:
        >>> import jax
        >>> cause, noise = jax.random.laplace(jax.random.key(0), (2, 1000))
        >>> fit = direct_lingam(jax.numpy.stack([2 * cause + noise, cause], axis=1))
        >>> [(edge.cause, edge.effect, round(edge.strength)) for edge in fit.edges()]
        [(1, 0, 2)]
    """
    check_function("measure", measure, "jlingam.stats.hsic")
    table = prepare(X, "direct_lingam")
    n, m = table.values.shape
    fit = _fit(table._anonymous, None, n, as_prior(prior, table.names, m), measure)
    return finished(fit, table.names, "direct_lingam")


def direct_resampler(
    table: Table, fit: Fit, key: Array, **options: Any
) -> WeightedResampler | None:
    """Return the tuned path for the bootstraps, if the measure has one."""
    if not accepts_weights(options["measure"]):
        return None
    prior = as_prior(options["prior"], table.names, len(fit.order))
    return RowWeighting(table._anonymous, (prior,), _with_measure(options["measure"]))


@compiled("measure")
def _fit(
    table: Table, weights: Array | None, n: Array, prior: Prior | None, measure: Measure
) -> Fit:
    rows = compress(table.values, weights)

    def estimate(prior: Prior | None) -> Fit:
        order = peel_order(table.values.T, weights, n, measure, prior)
        return fit_in_order(table, rows, order, lasso_selector(rows, n, 0.0), prior)

    return honouring(prior, estimate)


@functools.cache  # one function per measure, so that the bootstrap compiles once
def _with_measure(measure: Measure) -> Any:
    return functools.partial(_fit, measure=measure)
