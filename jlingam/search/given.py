"""The arguments of a function that takes a table and a fit of it."""

import dataclasses

import numpy as np

from jlingam.base.status import is_traced
from jlingam.data.door import Data, prepare
from jlingam.data.table import Table
from jlingam.graphs.fit import AnyGraph, Fit, Graph
from jlingam.runtime.compiling import compiled
from jlingam.search.adapting import without_strays


def prepare_with_fit(
    X: Data,
    fit: AnyGraph,
    method: str,
    *,
    tall: bool = True,
    dag: bool = True,
    trimmed: bool = True,
) -> tuple[Table, AnyGraph]:
    """Check ``X`` and a fit of it. The table gets the names of either, and the fit loses them.

    If ``trimmed``, the rows that the fit set aside have no weight.
    """
    if not isinstance(fit, Fit if dag else Graph):
        raise ValueError(
            f"{method} needs a Fit, not a {type(fit).__name__}. Wrap a DAG's matrix with "
            "jlingam.Fit.from_adjacency."
        )
    adapted = getattr(fit, "adapted", None)
    table = prepare(X, method, tall=tall, continuous=adapted is None)
    m = table.values.shape[1]
    if fit.adjacency.shape != (m, m):
        raise ValueError(f"X has {m} columns, but the fit's matrix is {fit.adjacency.shape}.")
    own = table.names or tuple(map(str, range(m)))
    if fit.names and fit.names != own and (table.names or set(fit.names) == set(own)):
        raise ValueError(f"X has the columns {list(own)}, but the fit has {list(fit.names)}.")
    names = table.names or fit.names
    if trimmed and adapted and (is_traced(adapted) or np.asarray(adapted.cutoff) > 0):
        table = dataclasses.replace(
            _trimmed(table._anonymous, adapted), origin=table.origin, rows=table.rows
        )
    return dataclasses.replace(table, names=names), fit._anonymous


_trimmed = compiled()(without_strays)
