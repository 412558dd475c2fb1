"""Several tables of the same variables: a list, a dict, a stack, or a frame split by a column."""

import contextlib
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jlingam.base.categories import Categories
from jlingam.base.labels import Names, Variable, by_index, column_names, describe_columns
from jlingam.base.status import is_traced
from jlingam.data.categories import coded
from jlingam.data.checks import as_floats
from jlingam.data.frames import label_of, labels_in, like, with_variables, without_columns
from jlingam.runtime.precision import unmasked
from jlingam.stats.weights import sample_of


class Several(NamedTuple):
    """Tables whose columns are in one order."""

    tables: list[np.ndarray | Array]  # each (rows, m)
    names: Names
    labels: tuple[str, ...]  # of the tables
    places: list[np.ndarray]  # of each one's rows, among all the caller's laid end to end
    categories: Categories | None = None

    @property
    def rows(self) -> Any:
        """(n, m), all the tables' rows in the caller's order."""
        rows = (jnp if is_traced(self.tables) else np).concatenate(self.tables)
        return rows[np.argsort(np.concatenate(self.places))]


def is_several(X: Any) -> bool:
    """Tell a list, a dict or a stack of tables from one table."""
    is_list = isinstance(X, list | tuple) and all(len(np.shape(part)) == 2 for part in X)
    return is_list or isinstance(X, Mapping) or getattr(X, "ndim", 2) == 3


def several(X: Any, kind: str, by: Variable | None, categorical: Any) -> Several:
    """Read several tables, or one to split ``by`` a column. Messages call each a ``kind``."""
    if by is None:
        parts = parts_of(X)
        tables, categories = coded(list(parts.values()), categorical)
        return matched(dict(zip(parts, tables, strict=True)), kind)._replace(categories=categories)
    check_splittable(X)
    cells, dropped = labels_in(X, by)
    (table,), categories = coded([X], categorical, dropped)
    values, names = without_columns(table, () if categories else dropped)
    places = rows_by_label(cells, by)
    parts = {label: values[rows] for label, rows in places.items()}
    found = matched(parts, kind)
    return found._replace(names=names, places=list(places.values()), categories=categories)


def check_several(X: Any, by: Variable | None, method: str, column: str) -> None:
    """Refuse one table that nothing splits. The error describes the ``column`` that would."""
    if by is None and len(getattr(X, "shape", ())) == 2:
        raise ValueError(f"{method} takes a list of tables, or one table and the column {column}.")


def end_to_end(values: Any, X: Any, what: str) -> Any:
    """Return one value (n,) for each row of all the tables of ``X``, however they were given."""
    if not is_several(X):
        return _for_rows(by_index(values, X, what), np.shape(X)[0], what)
    parts = parts_of(X)
    sizes = [np.shape(part)[0] for part in parts.values()]
    if isinstance(values, Mapping):
        if set(own := parts_of(values)) != set(parts):
            raise ValueError(f"{what} has the labels {list(own)}, but X has {list(parts)}.")
        values = [own[label] for label in parts]
    elif np.ndim(values[:1] if isinstance(values, list | tuple) else values) < 2:
        return _for_rows(values, sum(sizes), what)
    if len(values) != len(parts):
        raise ValueError(f"{what} has {len(values)} entries for {len(parts)} tables.")
    each = []
    for (label, part), own in zip(parts.items(), values, strict=True):
        with within("table", label, len(parts)):
            each.append(end_to_end(own, part, what))
    return (jnp if is_traced(each) else np).concatenate(each)


def _for_rows(values: Any, n: int, what: str) -> Any:
    if np.shape(values) != (n,):
        raise ValueError(
            f"{what} must have one value for each of the {n} rows, not the shape "
            f"{np.shape(values)}."
        )
    return jnp.asarray(values, float) if is_traced(values) else np.asarray(unmasked(values), float)


def row_weights(weights: Any, X: Any) -> Any:
    """Check any ``weights`` of the rows of ``X``, and lay them `end_to_end`."""
    if weights is None:
        return None
    flat = end_to_end(weights, X, "weights")
    sample_of(flat, len(flat))
    return flat


def like_each(X: Any, values: Any, names: Names, by: Variable | None) -> Any:
    """Put the variables' ``values`` (n, m), laid end to end, in the place of those of ``X``."""

    def put(part: Any, own: Any) -> Any:
        return own if is_traced(own) else with_variables(part, own, names, by)

    if not is_several(X):
        return put(X, values)
    if hasattr(X, "ndim"):
        return values.reshape(X.shape) if is_traced(values) else like(X, values.reshape(X.shape))
    parts = list(parts_of(X).values())
    ends = np.cumsum([np.shape(part)[0] for part in parts])
    each = [
        put(part, values[end - np.shape(part)[0] : end])
        for part, end in zip(parts, ends, strict=True)
    ]
    return dict(zip(X, each, strict=True)) if isinstance(X, Mapping) else each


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
    ends = np.cumsum(list(map(len, tables)))
    return Several(tables, names, tuple(parts), np.split(np.arange(ends[-1]), ends[:-1]))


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
