"""The door for categories: columns of labels become the numbers of their levels."""

import itertools
from collections.abc import Collection, Iterable, Mapping, Sized
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jlingam.base.categories import Categories
from jlingam.base.labels import Names, column_names, describe_columns, index_of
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


class _Variables(NamedTuple):
    """Tables of the same m variables, which may stand in other places in each."""

    parts: list[Data]
    names: Names
    places: list[list[int]]  # (tables, m)

    @classmethod
    def of(cls, parts: list[Data], dropped: Collection[int]) -> "_Variables | None":
        """Match the columns that are not ``dropped``; ``None`` if the tables' columns differ."""
        try:
            (width,) = {columns for _, columns in map(np.shape, parts)}
        except ValueError:
            return None
        others, each = [j for j in range(width) if j not in dropped], list(map(column_names, parts))
        if not (first := next(filter(None, each), None)):
            return cls(parts, None, [others] * len(parts))
        if any(own and set(own) != set(first) for own in each):
            return None
        names = tuple(first[j] for j in others)
        return cls(parts, names, [list(map(own.index, names)) if own else others for own in each])

    def kept(self, left_out: Collection[str] = ()) -> list[int]:
        """List the variables."""
        every = range(len(self.places[0]))
        return [j for j in every if not self.names or self.names[j] not in left_out]

    def cells(self, j: int) -> Cells:
        """Return variable j's, in all the tables."""
        each = map(listed_cells, self.parts, (own[j] for own in self.places))
        return Cells.of(list(itertools.chain(*each)))

    def floats(self, wanted: list[int]) -> np.ndarray:
        """Return the ``wanted`` variables (n, k) of all the tables, which must be numbers."""

        def of_part(part: Data, own: list[int]) -> np.ndarray:
            taken, (n, width) = [own[j] for j in wanted], np.shape(part)
            if not taken:
                return np.zeros((n, 0))
            values = without_columns(part, set(range(width)) - set(taken))[0]
            return values[:, np.argsort(np.argsort(taken))]

        return np.concatenate(list(map(of_part, self.parts, self.places)))

    @property
    def ends(self) -> np.ndarray:
        """Where each table but the last ends."""
        return np.cumsum([np.shape(part)[0] for part in self.parts])[:-1]


def coded(
    parts: list[Data], categorical: Any, dropped: Collection[int] = ()
) -> tuple[list[Data], Categories | None]:
    """Number the levels in tables of the same variables, which also lose the ``dropped`` columns.

    ``categorical`` is an estimator's option, or the `Categories` of a fit. If there are none, or
    it is ``None``, the tables come back as they are. So do those whose fault another check names.
    """
    if categorical is None:
        return parts, None
    labelled = [may_hold_labels(part) - set(dropped) for part in parts]
    is_stated = (
        isinstance(categorical, str) or not isinstance(categorical, Sized) or len(categorical)
    )
    if not (is_stated or any(labelled)) or not (variables := _Variables.of(parts, dropped)):
        return parts, None
    if isinstance(categorical, Categories):
        return _as_in_fit(variables, categorical), categorical
    stated = stated_columns(categorical, variables.names, len(variables.kept()))
    if is_traced(parts):
        return _traced(variables, stated)
    cells = {
        j: variables.cells(j)
        for j in variables.kept()
        if (j in stated and stated[j].kind != "count")
        or any(own[j] in marked for own, marked in zip(variables.places, labelled, strict=True))
    }
    categories = _categories(variables, stated, cells)
    return _numbered(variables, cells, categories) if categories else parts, categories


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


def _as_in_fit(variables: _Variables, categories: Categories) -> list[Data]:
    kept, kinds = variables.kept(categories.left_out), categories.kinds
    if len(kept) != len(kinds):
        raise ValueError(f"X has {len(kept)} columns, but the fit has {len(kinds)}.")
    if is_traced(variables.parts) or not categories.are_named:
        return _traced(variables, dict(enumerate(map(Column, kinds, categories.levels))))[0]
    cells = {kept[k]: variables.cells(kept[k]) for k in categories.columns}
    return _numbered(variables, cells, categories)


def _categories(
    variables: _Variables, stated: dict[int, Column], cells: dict[int, Cells]
) -> Categories | None:
    """Decide which of the columns that have ``cells`` are categories, and list their levels."""
    names = variables.names
    columns, left_out = _with_types(variables, stated, cells)
    if not (columns or left_out):
        return None
    kept = variables.kept(left_out)
    marks = _marks(variables.floats([j for j in kept if j not in columns]), np)

    def described(j: int) -> tuple[Any, ...]:
        kind, declared = columns.get(j, Column())
        if kind in ("number", "count"):
            return kind, (), ()
        return kind, *levels_of(cells[j], declared, kind == "ordered", marks, named([j], names))

    kinds, levels, pooled = list(zip(*map(described, kept), strict=True)) or [()] * 3
    return Categories(kinds, levels, pooled, left_out)


def _with_types(
    variables: _Variables, stated: dict[int, Column], cells: dict[int, Cells]
) -> tuple[dict[int, Column], tuple[str, ...]]:
    """Add the columns that are categories by their type or their text, and name identifiers."""
    columns, left_out = dict(stated), []
    for j, own in cells.items():
        declared = declared_levels(variables.parts[0], variables.places[0][j])
        if j not in stated:
            # Numbers with a category's type are numbers still, if they are too many to be one.
            if own.is_mostly_numbers and (not declared or len(own.by_level()) > MOST_LEVELS):
                continue
            if own.is_identifier and variables.names:
                left_out.append(variables.names[j])
                continue
        (kind, listed), (levels, is_ordered) = stated.get(j, Column("")), declared or ((), False)
        columns[j] = Column(kind or ("ordered" if is_ordered else "unordered"), listed or levels)
    if left_out:
        warn(f"Left out {describe_columns(left_out)}: nearly every row has a level of its own.")
    return columns, tuple(left_out)


def _marks(numbers: Any, xp: Any) -> Any:
    """Give each row (n,) a figure that no column's name, place, unit or sign affects."""
    seen = xp.isfinite(numbers)
    counts, known = xp.maximum(seen.sum(axis=0, keepdims=True), 1), xp.where(seen, numbers, 0)
    sizes = abs(known - known.sum(axis=0, keepdims=True) / counts) * seen
    return xp.sum(sizes / (sizes.sum(axis=0, keepdims=True) / counts + 1e-30), axis=1)


def _numbered(variables: _Variables, cells: dict[int, Cells], categories: Categories) -> list[Data]:
    names, kept = variables.names, variables.kept(categories.left_out)
    others = [k for k in range(len(kept)) if k not in categories.columns]
    numbers = variables.floats([kept[k] for k in others])
    values = np.empty((len(numbers), len(kept)))
    values[:, others] = numbers
    for k in categories.columns:
        own = categories.levels[k], categories.pooled[k], named([kept[k]], names)
        values[:, k] = cells[kept[k]].numbered(*own)
    tables = np.split(values, variables.ends)
    return [named_array(own, tuple(names[j] for j in kept)) if names else own for own in tables]


def _traced(variables: _Variables, columns: dict[int, Column]) -> tuple[list[Data], Categories]:
    """Number codes whose levels cannot be looked at, or have no names to look for."""
    every = [columns.get(j, Column()) for j in variables.kept()]
    kinds = tuple(own.kind or "unordered" for own in every)
    categories = Categories(kinds, tuple(own.levels for own in every), ((),) * len(every))
    each = zip(variables.parts, variables.places, strict=True)
    values = jnp.concatenate([jnp.asarray(part, float)[:, np.array(own)] for part, own in each])
    marks = _marks(values[:, np.array([kind == "number" for kind in kinds])], jnp)
    for j in categories.columns:
        numbers = traced_numbers(values[:, j], every[j].levels, kinds[j] == "ordered", marks)
        values = values.at[:, j].set(numbers)
    return jnp.split(values, variables.ends), categories
