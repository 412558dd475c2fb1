"""New values, in the kind of table that a caller gave."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jlingam.base.labels import column_names
from jlingam.data.checks import Data
from jlingam.runtime.precision import as_float


def like(X: Data, values: np.ndarray) -> Any:
    """Give ``values`` (n, m) the type and the labels of ``X``, without importing its library."""
    kind: Any = type(X)
    if isinstance(X, jax.Array):
        return as_float(values)
    if hasattr(kind, "iloc"):
        return kind(values, index=X.index, columns=X.columns)
    if dataclasses.is_dataclass(kind):  # what `read_table` returns
        return dataclasses.replace(X, values=values)
    if hasattr(kind, "from_pydict"):  # Arrow
        return kind.from_pydict(dict(zip(X.column_names, values.T, strict=True)))
    if hasattr(kind, "select") and column_names(X):  # polars
        return kind(dict(zip(X.columns, values.T, strict=True)))
    return values
