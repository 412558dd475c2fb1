"""The structural VAR of Hyvarinen, Zhang, Shimizu and Hoyer (2010), by `discover`'s search."""

from typing import Any

import jax
import numpy as np
from jax import Array

from jlingam.adapt.best_graph import best_graph
from jlingam.base.labels import Variable
from jlingam.data.background import stated_periods
from jlingam.data.series import Layout, driver_mask, prepare_series
from jlingam.data.table import Table
from jlingam.graphs.background import Background
from jlingam.graphs.fit import finished
from jlingam.graphs.series import SeriesFit, by_lag
from jlingam.runtime.escalation import with_enough_precision
from jlingam.scores.interface import Noise


@with_enough_precision
def discover_series(
    X: Any,
    *,
    lags: int = 3,
    key: Array | None = None,
    prior: Any = None,
    group: Variable | None = None,
    adapt: bool = True,
    score: Noise | None = None,
    missing: bool = False,
    weights: Any = None,
    periods: Any = (),
    drivers: Any = (),
) -> SeriesFit:
    """Estimate the sparse effects in a time series, within a step and at each lag.

    The model is x(t) = B0 x(t) + B1 x(t - 1) + ... + e(t), where B0 has no cycle. Every earlier
    value is a candidate parent in the search of `discover`, which allows for the same flaws.
    Cycles, a trend and a few hidden factors are found and subtracted first; see ``background``.

    Args:
        X: (steps, m), evenly spaced; or a list of such recordings of one system. No lag reaches
            across their ends, and each may have a level of its own. A frame or a file is put in
            order by its dates, and cut at their gaps. Otherwise the earliest row comes first.
            A frame whose index has two levels is a panel of units and times.
        lags: the longest lag tried.
        key: seeds the search's random moves. Without one they are fixed.
        prior: from `jlingam.prior`. A plain name in it is about one step.
        group: the column that tells the recordings apart, if they are in one table.
        adapt: as in `discover`. With ``False`` only the stated ``periods`` are subtracted.
        score: as in `discover`.
        missing: as in `discover`.
        weights: (steps,), how much each step's equations count; or a list, for each recording.
        periods: of cycles that are known, in steps.
        drivers: the variables that nothing affects, such as the weather or a holiday's flag. They
            get no equation, so they may be deterministic.

    Example:
        >>> import jax, jlingam as jl
        >>> X = jl.simulate.series(jax.random.key(0), [[0, 0], [1, 0]], [[[0, -0.5], [0, 0]]], 500)
        >>> [(edge.cause, edge.effect) for edge in discover_series(X, lags=1).edges()]
        [(0, 1), ('x1[t-1]', 0)]
    """
    layout = Layout(lags, group, missing, weights, periods, drivers, adapt)
    table = prepare_series(X, "discover_series", layout)
    found = best_graph(table, "discover_series", key, prior, adapt, score)[1]
    within, lagged = by_lag(found.adjacency)
    fit = SeriesFit(
        within,
        found.order,
        found.status,
        lagged=lagged,
        unpruned=found.unpruned,
        adapted=found.adapted,
        group=group,
        background=background_of(table, layout),
        missing=table.missing_cells if missing else None,
    )
    return finished(fit, table.names, "discover_series")


def background_of(table: Table, layout: Layout) -> Background:
    """Record what the door subtracted, and what it needs to do so again."""
    drivers = np.flatnonzero(driver_mask(layout.drivers, table.names, table.variables)).tolist()
    assert table.removed
    periods, trend, loadings = jax.device_put(table.removed)
    return Background(periods, trend, loadings, stated_periods(layout.periods), tuple(drivers))
