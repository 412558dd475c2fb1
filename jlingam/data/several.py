"""Several tables of the same variables: a list, a dict, a stack, or a frame split by a column."""

import contextlib
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jlingam.base.labels import Names, Variable, column_names, describe_columns, index_of
from jlingam.base.status import is_traced
from jlingam.data.checks import Data, as_floats


class Several(NamedTuple):
    """Tables whose columns are in one order."""

    tables: list[np.ndarray | Array]  # each (rows, m)
    names: Names
    labels: tuple[str, ...]  # of the tables


def is_several(X: Any) -> bool:
    """Tell a list, a dict or a stack of tables from one table."""
    is_list = isinstance(X, list | tuple) and all(len(np.shape(part)) == 2 for part in X)
    return is_list or isinstance(X, Mapping) or getattr(X, "ndim", 2) == 3


def several(X: Any, kind: str, by: Variable | None) -> Several:
    """Read several tables, or one to split ``by`` a column. Messages call each a ``kind``."""
    given: Names = None
    if by is not None:
        parts, given = _split(X, by)
    elif isinstance(X, Mapping):
        parts = {str(label): table for label, table in X.items()}
    else:
        parts = {str(k): table for k, table in enumerate(X if is_several(X) else [X])}
    if not parts:
        raise ValueError(f"There must be at least one {kind}.")
    first = next(iter(parts))
    names = next(filter(None, map(column_names, parts.values())), given)
    tables: list[np.ndarray | Array] = []
    for label, part in parts.items():
        own = column_names(part)
        with within(kind, label, len(parts)):
            values = jnp.asarray(part, float) if is_traced(part) else as_floats(part, own)
            if values.ndim != 2 or values.shape[1] < 2:
                raise ValueError(
                    "X must be a table of shape (samples, variables), with at least 2 columns, "
                    f"not {values.shape}."
                )
        differs = f"The {kind}s must have the same columns, but {kind} {label!r}"
        if names and own and (odd := sorted(set(own) ^ set(names))):
            raise ValueError(f"{differs} differs from {first!r} in {describe_columns(odd)}.")
        if tables and values.shape[1] != tables[0].shape[1]:
            raise ValueError(
                f"{differs} has {values.shape[1]}, and {first!r} {tables[0].shape[1]}."
            )
        tables.append(values[:, [own.index(name) for name in names]] if names and own else values)
    return Several(tables, names, tuple(parts))


@contextlib.contextmanager
def within(kind: str, label: str, count: int) -> Iterator[None]:
    """Say in an error which of ``count`` tables it is about."""
    try:
        yield
    except ValueError as error:
        if count == 1:
            raise
        raise ValueError(f"In {kind} {label!r}: {error}") from None


def _split(X: Data, by: Variable) -> tuple[dict[str, Any], Names]:
    if is_traced(X) or isinstance(X, list | tuple | Mapping) or len(np.shape(X)) != 2:
        raise ValueError("group names a column of one concrete table. Leave it out for a list.")
    names = column_names(X)
    # What `read_table` left out of a file, such as text, can group the rows too.
    if isinstance(by, str) and by in getattr(X, "__dict__", {}).get("left_out", ()):
        cells, values = X.left_out[by], as_floats(X, names)
    else:
        cells, values, names = _without_column(X, index_of(by, names, np.shape(X)[1]), names)
    return {label: values[rows] for label, rows in rows_by_label(cells, by).items()}, names


def rows_by_label(cells: np.ndarray, column: Variable) -> dict[str, np.ndarray]:
    """List the rows that have each value of a ``column``, in the order of first appearance."""
    labels = np.array([_label(cell) for cell in cells.tolist()])
    if (unlabelled := np.isin(labels, ("", "nan", "None", "<NA>", "NaT"))).any():
        raise ValueError(f"Row {unlabelled.argmax()} (counting from 0) has no value in {column!r}.")
    distinct, first, group = np.unique(labels, return_index=True, return_inverse=True)
    rows = np.split(np.argsort(group, kind="stable"), np.cumsum(np.bincount(group))[:-1])
    return {str(distinct[k]): rows[k] for k in np.argsort(first)}


def _without_column(X: Data, j: int, names: Names) -> tuple[np.ndarray, np.ndarray, Names]:
    others = [k for k in range(np.shape(X)[1]) if k != j]
    left = names and tuple(names[k] for k in others)
    if hasattr(type(X), "iloc"):
        return X.iloc[:, j].to_numpy(object), as_floats(X.iloc[:, others], left), left
    if names and hasattr(type(X), "select"):  # polars and Arrow
        return np.asarray(X[names[j]]), as_floats(X.select(list(left or ())), left), left
    cells = np.asanyarray(X)
    return cells[:, j], as_floats(cells[:, others], left), left


def _label(cell: object) -> str:
    return str(int(cell)) if isinstance(cell, float) and cell.is_integer() else str(cell)
