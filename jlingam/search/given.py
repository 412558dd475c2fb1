"""The arguments of a function that takes a table and a fit of it."""

import dataclasses

from jlingam.data.door import Data, prepare
from jlingam.data.table import Table
from jlingam.graphs.fit import AnyGraph, Fit, Graph


def prepare_with_fit(
    X: Data, fit: AnyGraph, method: str, *, tall: bool = True, dag: bool = True
) -> tuple[Table, AnyGraph]:
    """Check ``X`` and a fit of it. The table gets the names of either, and the fit loses them."""
    if not isinstance(fit, Fit if dag else Graph):
        raise ValueError(
            f"{method} needs a Fit, not a {type(fit).__name__}. Wrap a DAG's matrix with "
            "jlingam.Fit.from_adjacency."
        )
    table = prepare(X, method, tall=tall)
    m = table.values.shape[1]
    if fit.adjacency.shape != (m, m):
        raise ValueError(f"X has {m} columns, but the fit's matrix is {fit.adjacency.shape}.")
    names = table.names or tuple(map(str, range(m)))
    if fit.names and fit.names != names and (table.names or set(fit.names) == set(names)):
        raise ValueError(f"X has the columns {list(names)}, but the fit has {list(fit.names)}.")
    return dataclasses.replace(table, names=table.names or fit.names), fit._anonymous
