"""Encoding categories: each label becomes the number of its level, and back."""

import itertools
from collections.abc import Collection, Iterable, Mapping, Sized
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jlingam.base.categories import Categories
from jlingam.base.labels import Names, column_names, describe_columns, index_of
from jlingam.base.notices import notify
from jlingam.base.spec import Categorical
from jlingam.base.status import is_traced
from jlingam.base.tables import Data
from jlingam.data.checks import name_columns
from jlingam.data.frames import (
    DeclaredLevels,
    declared_levels,
    label_of,
    listed_cells,
    may_hold_labels,
    named_array,
    without_columns,
)
from jlingam.data.levels import MOST_LEVELS, Cells, codes_of, levels_of, number_codes, spelt_like
from jlingam.data.rewriting import with_cells

_KINDS = ("unordered", "ordered", "count")

# The option `categorical`: a column, several, or a kind or the ordered levels for each.
Numbers = TypeVar("Numbers", np.ndarray, Array)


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
        others = [j for j in range(width) if j not in dropped]
        headers = list(map(column_names, parts))
        if not (first := next(filter(None, headers), None)):
            return cls(parts, None, [others] * len(parts))
        if any(header and set(header) != set(first) for header in headers):
            return None
        names = tuple(first[j] for j in others)
        places = [list(map(header.index, names)) if header else others for header in headers]
        return cls(parts, names, places)

    def kept(self, left_out: Collection[str] = ()) -> list[int]:
        """List the variables that are not ``left_out``."""
        every = range(len(self.places[0]))
        return [j for j in every if not self.names or self.names[j] not in left_out]

    def cells(self, j: int) -> Cells:
        """Return the cells of variable j in all the tables, end to end."""
        columns = map(listed_cells, self.parts, (places[j] for places in self.places))
        return Cells.of(list(itertools.chain.from_iterable(columns)))

    def floats(self, wanted: list[int]) -> np.ndarray:
        """Return the ``wanted`` variables (n, k) of all the tables, which must be numbers."""

        def of_part(part: Data, places: list[int]) -> np.ndarray:
            taken = [places[j] for j in wanted]
            values, _ = without_columns(part, set(range(np.shape(part)[1])) - set(taken))
            return values[:, np.argsort(np.argsort(taken))]

        return np.concatenate(list(map(of_part, self.parts, self.places)))

    @property
    def ends(self) -> np.ndarray:
        """Where each table but the last ends."""
        return np.cumsum([np.shape(part)[0] for part in self.parts])[:-1]


def encode_categories(
    parts: list[Data], categorical: Categorical | Categories | None, dropped: Collection[int] = ()
) -> tuple[list[Data], Categories | None]:
    """Return tables of the same variables with their levels numbered, and their `Categories`.

    ``categorical`` is an estimator's option, or the `Categories` of a fit. The tables also lose the
    ``dropped`` columns. They come back unchanged, beside ``None``, if there is no category, if
    ``categorical`` is ``None``, or if their columns differ, which a later check reports.
    """
    if categorical is None:
        return parts, None
    labelled = [may_hold_labels(part) - set(dropped) for part in parts]
    is_empty = isinstance(categorical, Sized) and not len(categorical)
    if is_empty and not isinstance(categorical, str) and not any(labelled):
        return parts, None
    if not (variables := _Variables.of(parts, dropped)):
        return parts, None
    are_traced = is_traced(parts)
    if isinstance(categorical, Categories):
        return _encode_as_in_fit(variables, categorical, are_traced), categorical
    stated = stated_columns(categorical, variables.names, len(variables.kept()))
    if are_traced:
        return _encode_in_jax(variables, stated)
    cells = {
        j: variables.cells(j)
        for j in variables.kept()
        if (j in stated and stated[j].kind != "count")
        or any(places[j] in text for places, text in zip(variables.places, labelled, strict=True))
    }
    categories = _find_categories(variables, stated, cells)
    return _encode(variables, cells, categories) if categories else parts, categories


def encode_setting(
    given: object, categories: Categories, j: int, names: Names
) -> np.ndarray | Array:
    """Return the number of each level of variable j that is ``given``, in the same shape."""
    if is_traced(given):
        codes = jnp.asarray(given, float)
        levels = codes_of(categories.levels[j])
        return number_codes(codes.ravel(), levels, True, codes).reshape(codes.shape)
    cells, column = np.asarray(given, object), name_columns([j], names)
    numbers = Cells.of(cells.ravel().tolist()).encode(
        categories.levels[j], categories.pooled[j], column
    )
    return numbers.reshape(cells.shape)


def decode_categories(
    X: Data,
    rows: np.ndarray | Array,
    moved: np.ndarray | Array,
    categories: Categories | None,
    names: Names,
) -> Data:
    """Return ``X`` with new cells wherever ``moved`` (n, m) differs from its encoded ``rows``.

    Traced rows stay an array, with each level as its `codes_of`.
    """
    if is_traced(moved):
        return _with_codes(jnp.asarray(moved), categories) if categories else moved
    rows, moved = np.asarray(rows), np.asarray(moved)
    changed: dict[int, np.ndarray | list[object]] = {}
    for k, (before, after) in enumerate(zip(rows.T, moved.T, strict=True)):
        if np.array_equal(before, after, equal_nan=True):
            continue
        j = (column_names(X) or ()).index(names[k]) if names else k
        cells = listed_cells(X, j)
        if not categories or k not in categories.columns:
            # Whole numbers and truth values keep their type.
            kind = type(cells[0])
            may_fit = kind in (bool, int) and np.isfinite(after).all()
            fits = may_fit and (after.astype(kind) == after).all()
            changed[j] = after.astype(kind) if fits else after
            continue
        # A level is written as the column has it, and a pooled one as one of its members.
        levels = list(categories.levels[k])
        if categories.pooled[k]:
            levels[-1] = categories.pooled[k][0]
        cell_for = dict(enumerate(spelt_like(cells, levels)))
        cell_for.update(zip(before.tolist(), cells, strict=True))
        changed[j] = [
            cell if new == old else cell_for.get(new)
            for cell, old, new in zip(cells, before.tolist(), after.tolist(), strict=True)
        ]
    return with_cells(X, changed)


def _with_codes(rows: Array, categories: Categories) -> Array:
    for j in categories.columns:
        codes = np.array(codes_of(categories.levels[j]), float)
        if (codes != np.arange(len(codes))).any():
            rows = rows.at[:, j].set(jnp.interp(rows[:, j], np.arange(len(codes)), codes))
    return rows


def stated_columns(categorical: Categorical, names: Names, m: int) -> dict[int, Column]:
    """Return what the option ``categorical`` says of each column that it names, among m."""
    if not isinstance(categorical, Mapping):
        given = categorical.tolist() if hasattr(categorical, "tolist") else categorical
        variables = (
            [given] if isinstance(given, str) or not isinstance(given, Iterable) else [*given]
        )
        if any(isinstance(variable, bool) for variable in variables):
            raise ValueError("categorical takes the names or the positions of columns.")
        return {index_of(variable, names, m): Column("") for variable in variables}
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


def _find_categories(
    variables: _Variables, stated: dict[int, Column], cells: dict[int, Cells]
) -> Categories | None:
    """Decide which of the columns that have ``cells`` are categories, and list their levels."""
    columns, left_out = _decide_kinds(variables, stated, cells)
    if not (columns or left_out):
        return None
    kept = variables.kept(left_out)
    tiebreak = _distance_from_mean(variables.floats([j for j in kept if j not in columns]))
    kinds = tuple(columns.get(j, Column()).kind for j in kept)
    found = {
        j: levels_of(
            cells[j],
            columns[j].levels,
            kind == "ordered",
            tiebreak,
            name_columns([j], variables.names),
        )
        for j, kind in zip(kept, kinds, strict=True)
        if kind not in ("number", "count")
    }
    levels = tuple(found[j][0] if j in found else () for j in kept)
    pooled = tuple(found[j][1] if j in found else () for j in kept)
    return Categories(kinds, levels, pooled, left_out)


def _decide_kinds(
    variables: _Variables, stated: dict[int, Column], cells: dict[int, Cells]
) -> tuple[dict[int, Column], tuple[str, ...]]:
    """Return the ``stated`` columns plus the categories by type or text, and the identifiers."""
    columns = dict(stated)
    left_out = []
    for j, column in cells.items():
        declared = declared_levels(variables.parts[0], variables.places[0][j])
        if j not in stated:
            # Numbers with a category's type are numbers still, if they are too many to be one.
            if column.is_mostly_numbers and (not declared or len(column.by_level()) > MOST_LEVELS):
                continue
            if column.is_identifier and variables.names:
                left_out.append(variables.names[j])
                continue
        kind, levels = stated.get(j, Column(""))
        declared = declared or DeclaredLevels()
        kind = kind or ("ordered" if declared.is_ordered else "unordered")
        columns[j] = Column(kind, levels or declared.levels)
    if left_out:
        notify(f"Left out {describe_columns(left_out)}: nearly every row has a level of its own.")
    return columns, tuple(left_out)


def _distance_from_mean(numbers: Numbers) -> Numbers:
    """Return sum_j |x_ij - mean_j| / MAD_j for each row (n,), with MAD the mean absolute deviation.

    It breaks ties between equally common levels, whatever the columns' order, units and signs.
    """
    xp = numbers.__array_namespace__()
    seen = xp.isfinite(numbers)
    counts = xp.maximum(seen.sum(axis=0, keepdims=True), 1)
    means = xp.where(seen, numbers, 0).sum(axis=0, keepdims=True) / counts
    deviations = xp.where(seen, abs(numbers - means), 0)
    return xp.sum(deviations / (deviations.sum(axis=0, keepdims=True) / counts + 1e-30), axis=1)


def _encode_as_in_fit(
    variables: _Variables, categories: Categories, are_traced: bool
) -> list[Data]:
    kept = variables.kept(categories.left_out)
    if len(kept) != len(categories.kinds):
        raise ValueError(f"X has {len(kept)} columns, but the fit has {len(categories.kinds)}.")
    if are_traced or not categories.are_named:
        codes = map(tuple, map(codes_of, categories.levels))
        columns = dict(enumerate(map(Column, categories.kinds, codes)))
        return _encode_in_jax(variables, columns)[0]
    cells = {kept[k]: variables.cells(kept[k]) for k in categories.columns}
    return _encode(variables, cells, categories)


def _encode(variables: _Variables, cells: dict[int, Cells], categories: Categories) -> list[Data]:
    """Return each table as floats, with the categories' ``cells`` numbered by their spelling."""
    names = variables.names
    kept = variables.kept(categories.left_out)
    numeric = [k for k in range(len(kept)) if k not in categories.columns]
    numbers = variables.floats([kept[k] for k in numeric])
    values = np.empty((len(numbers), len(kept)))
    values[:, numeric] = numbers
    for k in categories.columns:
        column = name_columns([kept[k]], names)
        values[:, k] = cells[kept[k]].encode(categories.levels[k], categories.pooled[k], column)
    tables = np.split(values, variables.ends)
    return [named_array(part, tuple(names[j] for j in kept)) if names else part for part in tables]


def _encode_in_jax(
    variables: _Variables, stated: dict[int, Column]
) -> tuple[list[Data], Categories]:
    """As `_encode`, for numeric codes that are traced or whose levels have no known names."""
    columns = [stated.get(j, Column()) for j in variables.kept()]
    kinds = tuple(column.kind or "unordered" for column in columns)
    levels = tuple(column.levels for column in columns)
    categories = Categories(kinds, levels, pooled=((),) * len(columns))
    tables = zip(variables.parts, variables.places, strict=True)
    values = jnp.concatenate([jnp.asarray(X, float)[:, np.array(places)] for X, places in tables])
    tiebreak = _distance_from_mean(values[:, np.array([kind == "number" for kind in kinds])])
    for j in categories.columns:
        numbers = number_codes(values[:, j], levels[j], kinds[j] == "ordered", tiebreak)
        values = values.at[:, j].set(numbers)
    return list(jnp.split(values, variables.ends)), categories
