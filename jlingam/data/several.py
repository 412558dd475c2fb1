"""Several tables of the same variables: a list, a dict, a stack, or a frame split by a column."""

import contextlib
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jlingam.base.labels import Names, Variable, column_names, describe_columns
from jlingam.base.status import is_traced
from jlingam.data.checks import as_floats
from jlingam.data.frames import labels_in, without_columns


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
    if by is None:
        return matched(parts_of(X), kind)
    check_splittable(X)
    cells, dropped = labels_in(X, by)
    values, names = without_columns(X, dropped)
    parts = {label: values[rows] for label, rows in rows_by_label(cells, by).items()}
    return matched(parts, kind)._replace(names=names)


def parts_of(X: Any) -> dict[str, Any]:
    """Label the tables that ``X`` holds, or is."""
    parts = X if isinstance(X, Mapping) else dict(enumerate(X if is_several(X) else [X]))
    if len(labelled := {str(label): table for label, table in parts.items()}) < len(parts):
        raise ValueError(f"Two of the labels {list(parts)} are the same as text. Rename one.")
    return labelled


def matched(parts: dict[str, Any], kind: str) -> Several:
    """Put the columns of labelled tables in one order."""
    if not parts:
        raise ValueError(f"There must be at least one {kind}.")
    first = next(iter(parts))
    names = next(filter(None, map(column_names, parts.values())), None)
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


def check_splittable(X: Any) -> None:
    """Require one concrete table, whose column can group its rows."""
    if is_traced(X) or isinstance(X, list | tuple | Mapping) or len(np.shape(X)) != 2:
        raise ValueError("group names a column of one concrete table. Leave it out for a list.")


def rows_by_label(cells: np.ndarray, column: Variable) -> dict[str, np.ndarray]:
    """List the rows that have each value of a ``column``, in the order of first appearance."""
    labels = np.array(list(map(label_of, cells.tolist())))
    if (unlabelled := labels == "").any():
        raise ValueError(
            f"Row {unlabelled.argmax()} (counting from 0) has no value in {column!r}. Fill it in, "
            "or drop such rows (--drop-missing)."
        )
    distinct, first, group = np.unique(labels, return_index=True, return_inverse=True)
    rows = np.split(np.argsort(group, kind="stable"), np.cumsum(np.bincount(group))[:-1])
    return {str(distinct[k]): rows[k] for k in np.argsort(first)}


def label_of(cell: object) -> str:
    """Write a cell as a label. Text stays as it is, even "NA"; a missing cell is ""."""
    if isinstance(cell, str):
        return cell if cell.strip() else ""
    text = str(int(cell)) if isinstance(cell, float) and cell.is_integer() else str(cell)
    return "" if text in ("nan", "None", "<NA>", "NaT") else text
