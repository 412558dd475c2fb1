"""A table that was read under a transform, once its values are known, as they are in a sweep."""

import dataclasses

import jax
import numpy as np
from jax import Array

from jlingam.base.result import is_concrete
from jlingam.data.table import Table
from jlingam.runtime.padding import padded_length


def as_if_read_known(table: Table) -> Table:
    """Return a concrete ``table`` as `read` would have made it, so that it shares those programs.

    A traced one has the fields of every kind of column, and no padding.
    """
    if not is_concrete(table.values):
        return table
    if table.levels and not np.any(table.levels.kinds):
        table = table.as_numbers()
    if table.hidden is not None and not np.any(table.hidden):
        table = dataclasses.replace(table, hidden=None, masses=None)
    return _padded(table) if table.is_plain else table


def _padded(table: Table) -> Table:
    n, m = table.values.shape
    rows = np.arange(padded_length(n, m))

    def repeated(cells: Array) -> Array:
        return jax.device_put(np.asarray(cells)[rows % n])

    weights = np.full(n, 1 / n, table.values.dtype) if table.weights is None else table.weights
    levels = table.levels and dataclasses.replace(table.levels, cells=repeated(table.levels.cells))
    return dataclasses.replace(
        table,
        values=repeated(table.values),
        weights=jax.device_put(np.pad(weights, (0, len(rows) - n))),
        levels=levels,
        hidden=None if table.hidden is None else repeated(table.hidden),
    )
