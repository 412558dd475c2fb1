"""Several tables of the same variables: a list, a dict, a stack, or a frame split by a column."""

import contextlib
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple, TypeVar

import numpy as np
from jax import Array

from jlingam.base.categories import Categories
from jlingam.base.labels import Names, Variable, align_rows, column_names, describe_columns
from jlingam.base.spec import Spec
from jlingam.base.tables import Data, Tables, is_pandas
from jlingam.data.arrays import as_numbers, as_vector, in_place_of, splittable
from jlingam.data.categories import encode_categories
from jlingam.data.dataset import Dataset
from jlingam.data.frames import label_of, labels_in, without_columns
from jlingam.runtime.staging import Numbers, namespace
from jlingam.stats.weights import normalise_weights

Part = TypeVar("Part")


class Several(NamedTuple):
    """Tables whose columns are in one order."""

    tables: list[Numbers]  # each (rows, m)
    names: Names
    labels: tuple[str, ...]  # of the tables
    places: list[np.ndarray]  # of each one's rows, among all the caller's laid end to end
    categories: Categories | None = None

    @property
    def rows(self) -> Numbers:
        """(n, m), all the tables' rows in the caller's order."""
        rows = namespace(self.tables).concatenate(self.tables)
        return rows[np.argsort(np.concatenate(self.places))]


def is_several(X: Tables) -> bool:
    """Tell a list, a dict or a stack of tables from one table."""
    is_list = isinstance(X, list | tuple) and all(len(np.shape(part)) == 2 for part in X)
    return is_list or isinstance(X, Mapping) or getattr(X, "ndim", 2) == 3


def read_several(X: Tables, spec: Spec, kind: str) -> Several:
    """Read several tables, or one that ``spec.group`` splits. Messages call each a ``kind``."""
    if spec.group is None:
        parts = parts_of(X)
        tables, categories = encode_categories(list(parts.values()), spec.categorical)
        given = match_columns(dict(zip(parts, tables, strict=True)), kind)
        order = {label: k for k, label in enumerate(parts)}
        order = in_fitted_order(order, spec) if isinstance(X, Mapping) else order
        return given._replace(
            tables=[given.tables[k] for k in order.values()],
            labels=tuple(order),
            places=[given.places[k] for k in order.values()],
            categories=categories,
        )
    X = splittable(X)
    cells, dropped = labels_in(X, spec.group)
    (table,), categories = encode_categories([X], spec.categorical, dropped)
    values, names = without_columns(table, () if categories else dropped)
    places = in_fitted_order(rows_by_label(cells, spec.group), spec)
    split = match_columns({label: values[rows] for label, rows in places.items()}, kind)
    return split._replace(names=names, places=list(places.values()), categories=categories)


def in_fitted_order(parts: dict[str, Part], spec: Spec) -> dict[str, Part]:
    """Match labelled ``parts`` to those of any fit that they are read for, unless it had none."""
    is_of_a_list = spec.group is None and spec.labels == tuple(map(str, range(len(spec.labels))))
    if set(parts) == set(spec.labels):
        return {label: parts[label] for label in spec.labels}
    if spec.labels and not is_of_a_list:
        raise ValueError(
            f"X has the {spec.design} {list(parts)}, but the fit has {list(spec.labels)}. Give "
            "them the same labels."
        )
    return parts


def check_several(
    X: Tables, group: Variable | None, kind: str, example: str, more: str = ""
) -> None:
    """Refuse one table that no column splits into the tables of a ``kind``."""
    if group is None and len(getattr(X, "shape", ())) == 2:
        raise ValueError(
            f"A fit of {kind}s takes a list of tables, or one table and the column that names each "
            f"row's {kind}, as in group={example!r}.{more}"
        )


def end_to_end(values: Any, X: Any, what: str) -> Numbers:
    """Return one value (n,) for each row of all the tables of ``X``, however they were given."""
    if not is_several(X):
        return _one_for_each_row(align_rows(values, X, what), np.shape(X)[0], what)
    parts = parts_of(X)
    if isinstance(values, Mapping):
        by_label = parts_of(values)
        if set(by_label) != set(parts):
            raise ValueError(f"{what} has the labels {list(by_label)}, but X has {list(parts)}.")
        values = [by_label[label] for label in parts]
    elif np.ndim(values[:1] if isinstance(values, list | tuple) else values) < 2:
        frames = [part[[]] for part in parts.values() if is_pandas(part)]
        if is_pandas(values) and len(frames) == len(parts):
            import pandas as pd

            values = align_rows(values, pd.concat(frames), what)
        return _one_for_each_row(values, sum(np.shape(part)[0] for part in parts.values()), what)
    if len(values) != len(parts):
        raise ValueError(f"{what} has {len(values)} entries for {len(parts)} tables.")
    vectors = []
    for (label, part), of_part in zip(parts.items(), values, strict=True):
        with naming_table("table", label, len(parts)):
            vectors.append(end_to_end(of_part, part, what))
    return namespace(vectors).concatenate(vectors)


def _one_for_each_row(values: Data, n: int, what: str) -> Numbers:
    if np.shape(values) != (n,):
        raise ValueError(
            f"{what} must have one value for each of the {n} rows, not the shape "
            f"{np.shape(values)}."
        )
    return as_vector(values)


def joined_weights(weights: Tables | None, X: Tables) -> Numbers | None:
    """Check any ``weights`` of the rows of ``X``, and lay them `end_to_end`."""
    if weights is None:
        return None
    joined = end_to_end(weights, X, "weights")
    normalise_weights(joined, len(joined))
    return joined


def by_caller_row(values: Array, data: Dataset, X: Tables, fill: float) -> Numbers:
    """Lay ``values`` (r, ...) of a table's rows out as the rows of ``X``, and ``fill`` the rest."""
    table, xp = data.table, namespace(values)
    sizes = np.atleast_1d(table.groups.sizes if table.groups else table.rows)
    is_real = np.arange(len(values) // len(sizes))[None] < sizes[:, None]
    origin = np.arange(int(table.rows)) if data.origin is None else data.origin
    sources = np.full(sum(np.shape(part)[0] for part in parts_of(X).values()), len(values))
    sources[origin] = np.flatnonzero(is_real)
    return xp.concatenate([values, xp.full((1, *values.shape[1:]), fill, values.dtype)])[sources]


def like_each(X: Any, values: Numbers, names: Names, group: Variable | None) -> Any:
    """Put the variables' ``values`` (n, m), laid end to end, in the place of those of ``X``."""
    if not is_several(X):
        return in_place_of(X, values, names, group)
    if hasattr(X, "ndim"):
        return in_place_of(X, values.reshape(np.shape(X)), names)
    parts = list(parts_of(X).values())
    ends = np.cumsum([np.shape(part)[0] for part in parts])
    tables = [
        in_place_of(part, values[end - np.shape(part)[0] : end], names, group)
        for part, end in zip(parts, ends, strict=True)
    ]
    return dict(zip(X, tables, strict=True)) if isinstance(X, Mapping) else tables


def parts_of(X: Any) -> dict[str, Data]:
    """Return the tables that ``X`` holds, or is, by their labels."""
    parts = X if isinstance(X, Mapping) else dict(enumerate(X if is_several(X) else [X]))
    labelled = {str(label): table for label, table in parts.items()}
    if len(labelled) < len(parts):
        raise ValueError(f"Two of the labels {list(parts)} are the same as text. Rename one.")
    return labelled


def match_columns(parts: dict[str, Data], kind: str) -> Several:
    """Put the columns of labelled tables in one order."""
    if not parts:
        raise ValueError(f"There must be at least one {kind}.")
    first = next(iter(parts))
    names = next(filter(None, map(column_names, parts.values())), None)
    tables: list[Numbers] = []
    for label, part in parts.items():
        with naming_table(kind, label, len(parts)):
            values = as_numbers(part)
            if values.ndim != 2 or values.shape[1] < 2:
                raise ValueError(
                    "X must be a table of shape (samples, variables), with at least 2 columns, "
                    f"not {values.shape}."
                )
        differs = f"The {kind}s must have the same columns, but {kind} {label!r}"
        if names and (columns := column_names(part)):
            if odd := sorted(set(columns) ^ set(names)):
                raise ValueError(f"{differs} differs from {first!r} in {describe_columns(odd)}.")
            values = values[:, [columns.index(name) for name in names]]
        if tables and values.shape[1] != tables[0].shape[1]:
            raise ValueError(
                f"{differs} has {values.shape[1]}, and {first!r} {tables[0].shape[1]}."
            )
        tables.append(values)
    ends = np.cumsum(list(map(len, tables)))
    return Several(tables, names, tuple(parts), np.split(np.arange(ends[-1]), ends[:-1]))


@contextlib.contextmanager
def naming_table(kind: str, label: str, count: int) -> Iterator[None]:
    """Say in an error which of ``count`` tables it is about."""
    try:
        yield
    except ValueError as error:
        if count == 1:
            raise
        raise ValueError(f"In {kind} {label!r}: {error}") from None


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
