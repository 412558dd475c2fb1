"""A table that was read under a transform, once its values are known, as they are in a sweep."""

import dataclasses

import jax
import numpy as np
from jax import Array

from jlingam.base.result import is_concrete
from jlingam.data.table import Table, padded
from jlingam.runtime.padding import padded_length


def as_if_read_known(table: Table, *, pad: bool) -> Table:
    """Return a concrete ``table`` as `read` would have made it, so that it shares those programs.

    A traced one has the fields of every kind of column, and no padding.
    """
    if not is_concrete(table.values):
        return table
    if table.levels and not np.any(table.levels.kinds):
        table = table.as_numbers()
    if table.hidden is not None and not np.any(table.hidden):
        table = dataclasses.replace(table, hidden=None, masses=None)
    is_unpadded = table.is_plain and table.rows == len(table.values)
    return _padded(table) if pad and is_unpadded else table


def _padded(table: Table) -> Table:
    """Return a plain table with its rows repeated, at weight zero, up to their `padded_length`."""
    n, m = table.values.shape
    length = padded_length(n, m)
    values, equal_weights = padded(np.asarray(table.values), length)

    def repeated(cells: Array) -> Array:
        return jax.device_put(np.resize(cells, (length, m)))

    weights = table.weights
    weights = equal_weights if weights is None else jax.device_put(np.pad(weights, (0, length - n)))
    levels = table.levels and dataclasses.replace(table.levels, cells=repeated(table.levels.cells))
    hidden = None if table.hidden is None else repeated(table.hidden)
    return dataclasses.replace(table, values=values, weights=weights, levels=levels, hidden=hidden)
