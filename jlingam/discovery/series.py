"""The structural VAR of Hyvarinen, Zhang, Shimizu and Hoyer (2010), by `discover`'s search."""

from typing import Any

from jax import Array

from jlingam.adapt.best_graph import best_graph
from jlingam.base.labels import Variable
from jlingam.data.series import prepare_series
from jlingam.graphs.fit import finished
from jlingam.graphs.series import SeriesFit, by_lag
from jlingam.scores.interface import Noise


def discover_series(
    X: Any,
    *,
    lags: int = 3,
    key: Array | None = None,
    prior: Any = None,
    group: Variable | None = None,
    adapt: bool = True,
    score: Noise | None = None,
) -> SeriesFit:
    """Estimate the sparse effects in a time series, within a step and at each lag.

    The model is x(t) = B0 x(t) + B1 x(t - 1) + ... + e(t), where B0 has no cycle. Every earlier
    value is a candidate parent in the search of `discover`, which allows for the same flaws.

    Args:
        X: (steps, m), evenly spaced; or a list of such recordings of one system. No lag reaches
            across their ends, and each may have a level of its own. A frame or a file is put in
            order by its dates, and cut at their gaps. Otherwise the earliest row comes first.
        lags: the longest lag tried.
        key: seeds the search's random moves. Without one they are fixed.
        prior: from `jlingam.prior`. It is about the effects within a step only.
        group: the column that tells the recordings apart, if they are in one table.
        adapt: as in `discover`.
        score: as in `discover`.

    Example:
        >>> import jax, jlingam as jl
        >>> X = jl.simulate.series(jax.random.key(0), [[0, 0], [1, 0]], [[[0, -0.5], [0, 0]]], 500)
        >>> [(edge.cause, edge.effect) for edge in discover_series(X, lags=1).edges()]
        [(0, 1), ('x1[t-1]', 0)]
    """
    table = prepare_series(X, "discover_series", lags, group)
    found = best_graph(table, "discover_series", key, prior, adapt, score)
    within, lagged = by_lag(found.adjacency)
    fit = SeriesFit(
        within,
        found.order,
        found.status,
        lagged=lagged,
        unpruned=found.unpruned,
        adapted=found.adapted,
        group=group,
    )
    return finished(fit, table.names, "discover_series")
