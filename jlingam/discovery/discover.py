"""The recommended estimator of a DAG."""

import dataclasses
from typing import Any

from jax import Array
from jax.typing import ArrayLike

from jlingam.adapt.best_graph import best_graph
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
) -> Fit:
    """Estimate a DAG from any number of rows and variables, with nothing to tune.

    Searches over causal orders for the sparse model of highest penalised likelihood, with each
    noise density estimated from the data. Where the data break that model, it allows for stray
    cells, skewed scales, bent effects, changing spread, coarse values and yes/no columns, and says
    so in ``adapted``. The strengths are least-squares estimates, without the stray rows.

    Args:
        X: (n, m).
        key: seeds the search's random moves. Without one they are fixed.
        prior: from `jlingam.prior`, or a matrix as the ``lingam`` package takes.
        adapt: with ``False``, keep to the plain linear model.
        missing: use the rows that hold NaN too, taking those cells as missing at random.
        weights: (n,), how much each row counts.
        score: from `jlingam.scores`, in place of the estimated densities. It is never replaced:
            ``adapt`` then only sets rows aside, curves scales and raises the price of an edge.

    Example:
        >>> import jax
        >>> cause, noise = jax.random.laplace(jax.random.key(0), (2, 1000))
        >>> fit = discover(jax.numpy.stack([2 * cause + noise, cause], axis=1))
        >>> [(edge.cause, edge.effect, round(edge.strength)) for edge in fit.edges()]
        [(1, 0, 2)]
    """
    table = prepare(
        X, "discover", tall=False, continuous=not adapt, missing=missing, weights=weights
    )
    fit = best_graph(table, "discover", key, prior, adapt, score)
    if missing:
        fit = dataclasses.replace(fit, missing=table.missing_cells)
    return finished(fit, table.names, "discover")
