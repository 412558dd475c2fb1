"""The recommended estimator of a DAG."""

import dataclasses
from typing import Any

from jax import Array
from jax.typing import ArrayLike

from jlingam.adapt.best_graph import best_graph
from jlingam.adapt.categories import read_as, with_mechanisms, with_strengths
from jlingam.data.checks import Data
from jlingam.data.door import prepare
from jlingam.graphs.fit import Fit, finished
from jlingam.scores.interface import Noise


def discover(
    X: Data,
    *,
    key: Array | None = None,
    prior: Any = None,
    adapt: bool = True,
    missing: bool = False,
    weights: ArrayLike | None = None,
    score: Noise | None = None,
    categorical: Any = (),
) -> Fit:
    """Estimate a DAG from any number of rows and variables, with nothing to tune.

    Searches over causal orders for the sparse model of highest penalised likelihood, with each
    noise density estimated from the data. Where the data break that model, it allows for outliers,
    skewed scales, nonlinearity, heteroscedasticity, coarse values and yes/no columns, and says
    so in ``adapted``. The strengths are least-squares estimates, without the outlying rows. A
    category is one variable, and a count gets a model for counts where that is likelier.

    Args:
        X: (n, m).
        key: seeds the search's random moves. Without one they are fixed.
        prior: from `jlingam.prior`, or a matrix as the ``lingam`` package takes.
        adapt: with ``False``, keep to the plain linear model.
        missing: use the rows that hold NaN too, taking those cells as missing at random.
        weights: (n,), how much each row counts.
        score: from `jlingam.scores`, in place of the estimated densities. It is never replaced:
            ``adapt`` then only sets rows aside, curves scales and raises the penalty on an edge.
        categorical: the columns whose numbers are codes of levels; text and category columns need
            no naming. A dict gives each "unordered", "ordered", "count", or its levels from lowest
            to highest. A category may have 30 levels, or under a transform 8.

    Example:
        >>> import jax
        >>> cause, noise = jax.random.laplace(jax.random.key(0), (2, 1000))
        >>> fit = discover(jax.numpy.stack([2 * cause + noise, cause], axis=1))
        >>> [(edge.cause, edge.effect, round(edge.strength)) for edge in fit.edges()]
        [(1, 0, 2)]
    """
    table = prepare(
        X,
        "discover",
        tall=False,
        continuous=not adapt,
        missing=missing,
        weights=weights,
        **read_as(categorical, adapt, score),
    )
    table, fit = best_graph(table, "discover", key, prior, adapt, score)
    fit = with_mechanisms(with_strengths(fit, table), table, prior)
    if missing:
        fit = dataclasses.replace(fit, missing=table.missing_cells)
    return finished(fit, table.names, "discover")
