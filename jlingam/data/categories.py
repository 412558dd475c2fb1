"""The door for categories: columns of labels become the numbers of their levels."""

from collections.abc import Collection, Iterable, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jlingam.base.categories import Categories
from jlingam.base.labels import Names, column_names, index_of
from jlingam.base.status import is_traced, warn
from jlingam.data.checks import Data, named
from jlingam.data.frames import (
    declared_levels,
    label_of,
    listed_cells,
    may_hold_labels,
    named_array,
    with_cells,
    without_columns,
)
from jlingam.data.levels import MOST_LEVELS, Cells, levels_of, spelt_like, traced_numbers

_KINDS = ("unordered", "ordered", "count")


class Column(NamedTuple):
    """What is stated about a column, or what its type says."""

    kind: str = "number"  # "" for a category that is ordered if its type is
    levels: tuple[str, ...] = ()


def coded(
    parts: list[Data], categorical: Any, dropped: Collection[int] = ()
) -> tuple[list[Data], Categories | None]:
    """Number the levels in tables of the same variables, which also lose the ``dropped`` columns.

    ``categorical`` is an estimator's option, or the `Categories` of a fit. If there are none, or
    it is ``None``, the tables come back as they are. So do those whose fault another check names.
    """
    if categorical is None:
        return parts, None
    is_stated = not _is_empty(categorical)
    labelled = [may_hold_labels(part) - set(dropped) for part in parts]
    if not (is_stated or any(labelled)) or not (found := _variables(parts, dropped)):
        return parts, None
    names, places = found
    if isinstance(categorical, Categories):
        kept = [
            j for j in range(len(places[0])) if not names or names[j] not in categorical.left_out
        ]
        if len(kept) != len(categorical.kinds):
            raise ValueError(
                f"X has {len(kept)} columns, but the fit has {len(categorical.kinds)}."
            )
        columns = dict(zip(kept, map(Column, categorical.kinds, categorical.levels), strict=True))
    else:
        columns = stated_columns(categorical if is_stated else (), names, len(places[0]))
    if is_traced(parts) or (isinstance(categorical, Categories) and _lacks_names(categorical)):
        return _traced(parts, places, columns)
    cells = {
        j: Cells.of(
            [c for part, own in zip(parts, places, strict=True) for c in listed_cells(part, own[j])]
        )
        for j in range(len(places[0]))
        if columns.get(j, Column()).kind not in ("number", "count")
        or any(own[j] in marked for own, marked in zip(places, labelled, strict=True))
    }
    if isinstance(categorical, Categories):
        return _numbered(parts, names, places, cells, categorical), categorical
    declared = {j: declared_levels(parts[0], places[0][j]) for j in cells}
    columns, left_out = _with_types(columns, cells, declared, names)
    if not (columns or left_out):
        return parts, None
    others = [j for j in range(len(places[0])) if j not in columns and j not in left_out]
    marks = _marks(np.concatenate(_floats(parts, places, others)), np)
    levels = {
        j: levels_of(cells[j], own.levels, own.kind == "ordered", marks, named([j], names))
        for j, own in columns.items()
        if own.kind != "count"
    }
    kept = [j for j in range(len(places[0])) if j not in left_out]
    categories = Categories(
        tuple(columns.get(j, Column()).kind for j in kept),
        tuple(levels.get(j, ((), ()))[0] for j in kept),
        tuple(levels.get(j, ((), ()))[1] for j in kept),
        tuple(names[j] for j in left_out) if names else (),
    )
    return _numbered(parts, names, places, cells, categories), categories


def decoded(
    X: Data, rows: np.ndarray, moved: np.ndarray, categories: Categories, names: Names
) -> Any:
    """Return ``X`` with the cells in which its `coded` ``rows`` (n, m) differ from ``moved``."""
    changed = {}
    for k, (before, after) in enumerate(zip(rows.T, moved.T, strict=True)):
        if np.array_equal(before, after, equal_nan=True):
            continue
        j = (column_names(X) or ()).index(names[k]) if names else k
        cells = listed_cells(X, j)
        if k not in categories.columns:  # whole numbers and truth values keep their type
            kind = type(cells[0])
            fits = (
                kind in (bool, int)
                and np.isfinite(after).all()
                and (after.astype(kind) == after).all()
            )
            changed[j] = after.astype(kind) if fits else after
            continue
        # A level is written as the column has it, and a pooled one as one of its members.
        spelt = [*categories.levels[k][:-1], (categories.pooled[k] or categories.levels[k][-1:])[0]]
        own = dict(enumerate(spelt_like(cells, spelt))) | dict(
            zip(before.tolist(), cells, strict=True)
        )
        pairs = zip(cells, before == after, after.tolist(), strict=True)
        changed[j] = [cell if same else own.get(number) for cell, same, number in pairs]
    return with_cells(X, changed)


def _is_empty(categorical: Any) -> bool:
    return (
        hasattr(categorical, "__len__")
        and not isinstance(categorical, str)
        and not len(categorical)
    )


def _lacks_names(categories: Categories) -> bool:
    return any(not categories.levels[j] for j in categories.columns)


def _variables(parts: list[Data], dropped: Collection[int]) -> tuple[Names, list[list[int]]] | None:
    """Return the variables' names, and their places in each table; ``None`` if those differ."""
    try:
        (width,) = {columns for _, columns in map(np.shape, parts)}
    except ValueError:
        return None
    others = [j for j in range(width) if j not in dropped]
    each = list(map(column_names, parts))
    if not (first := next(filter(None, each), None)):
        return None, [others] * len(parts)
    if any(own and set(own) != set(first) for own in each):
        return None
    names = tuple(first[j] for j in others)
    return names, [list(map(own.index, names)) if own else others for own in each]


def stated_columns(categorical: Any, names: Names, m: int) -> dict[int, Column]:
    """Read the option ``categorical``, for m variables."""
    if not isinstance(categorical, Mapping):
        is_list = isinstance(categorical, Iterable) and not isinstance(categorical, str)
        listed = categorical.tolist() if hasattr(categorical, "tolist") else categorical
        if any(isinstance(own, bool) for own in (listed if is_list else [listed])):
            raise ValueError("categorical takes the names or the positions of columns.")
        return {index_of(own, names, m): Column("") for own in (listed if is_list else [listed])}
    columns = {}
    for variable, kind in categorical.items():
        if isinstance(kind, str) and kind in _KINDS:
            column = Column(kind)
        elif isinstance(kind, Iterable) and not isinstance(kind, str):
            column = Column("ordered", tuple(map(label_of, kind)))
        else:
            raise ValueError(
                f"categorical must give {variable!r} one of {', '.join(map(repr, _KINDS))}, or its "
                f"levels from lowest to highest; not {kind!r}."
            )
        columns[index_of(variable, names, m)] = column
    return columns


def _with_types(
    stated: dict[int, Column],
    cells: dict[int, Cells],
    declared: dict[int, tuple[tuple[str, ...], bool] | None],
    names: Names,
) -> tuple[dict[int, Column], list[int]]:
    """Add the columns that are categories by their type or their text, and list identifiers."""
    columns, left_out = dict(stated), []
    for j, own in cells.items():
        levels, is_ordered = declared[j] or ((), False)
        if j not in stated:
            # Numbers with a category's type are numbers still, if they are too many to be one.
            if own.is_mostly_numbers and (not declared[j] or len(own.by_level()) > MOST_LEVELS):
                continue
            if own.is_identifier and names:
                left_out.append(j)
                continue
        kind, listed = stated.get(j, Column(""))
        columns[j] = Column(kind or ("ordered" if is_ordered else "unordered"), listed or levels)
    if left_out:
        warn(f"Left out {named(left_out, names)}: nearly every row has a level of its own.")
    return columns, left_out


def _floats(parts: list[Data], places: list[list[int]], wanted: list[int]) -> list[np.ndarray]:
    """Return the ``wanted`` variables of each table, which must be numbers."""

    def of_part(part: Data, own: list[int]) -> np.ndarray:
        taken, (n, width) = [own[j] for j in wanted], np.shape(part)
        if not taken:
            return np.zeros((n, 0))
        return without_columns(part, set(range(width)) - set(taken))[0][
            :, np.argsort(np.argsort(taken))
        ]

    return list(map(of_part, parts, places))


def _marks(numbers: Any, xp: Any) -> Any:
    """Give each row (n,) a figure that no column's name, place, unit or sign affects."""
    seen = xp.isfinite(numbers)
    counts, known = xp.maximum(seen.sum(axis=0, keepdims=True), 1), xp.where(seen, numbers, 0)
    sizes = abs(known - known.sum(axis=0, keepdims=True) / counts) * seen
    return xp.sum(sizes / (sizes.sum(axis=0, keepdims=True) / counts + 1e-30), axis=1)


def _numbered(
    parts: list[Data],
    names: Names,
    places: list[list[int]],
    cells: dict[int, Cells],
    categories: Categories,
) -> list[Data]:
    kept = [j for j in range(len(places[0])) if not names or names[j] not in categories.left_out]
    others = [k for k in range(len(kept)) if k not in categories.columns]
    numbers = _floats(parts, places, [kept[k] for k in others])
    values = np.empty((sum(map(len, numbers)), len(kept)))
    values[:, others] = np.concatenate(numbers)
    for k in categories.columns:
        own = categories.levels[k], categories.pooled[k], named([kept[k]], names)
        values[:, k] = cells[kept[k]].numbered(*own)
    tables = np.split(values, np.cumsum(list(map(len, numbers)))[:-1])
    return [named_array(own, tuple(names[j] for j in kept)) if names else own for own in tables]


def _traced(
    parts: list[Data], places: list[list[int]], columns: dict[int, Column]
) -> tuple[list[Data], Categories]:
    """Number codes whose levels cannot be looked at, or have no names to look for."""
    every = [columns.get(j, Column()) for j in range(len(places[0]))]
    kinds = tuple(own.kind or "unordered" for own in every)
    categories = Categories(kinds, tuple(own.levels for own in every), ((),) * len(every))
    tables = [jnp.asarray(part, float) for part in parts]
    values = jnp.concatenate([own[:, np.array(k)] for own, k in zip(tables, places, strict=True)])
    marks = _marks(values[:, np.array([kind == "number" for kind in kinds])], jnp)
    for j in categories.columns:
        numbers = traced_numbers(values[:, j], every[j].levels, kinds[j] == "ordered", marks)
        values = values.at[:, j].set(numbers)
    return jnp.split(values, np.cumsum(list(map(len, tables)))[:-1]), categories
