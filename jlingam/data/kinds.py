"""Deciding each column's kind, once and from its values, with or without a transform."""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np

from jlingam.base.categories import Categories, Kind
from jlingam.base.labels import Names
from jlingam.base.status import Status, concrete_only
from jlingam.data.censoring import treat_point_masses
from jlingam.data.checks import name_columns
from jlingam.data.dataset import Dataset
from jlingam.data.fields import Levels
from jlingam.data.levels import TRACED_LEVELS
from jlingam.data.rows import has_rows_to_adapt
from jlingam.data.table import Table
from jlingam.runtime.precision import as_float
from jlingam.runtime.staging import (
    Numbers,
    branch,
    may_be_nonzero,
    namespace,
    staged,
    without_derivative,
)
from jlingam.runtime.steps import at_once
from jlingam.stats.distributions.ties import (
    Ends,
    Lattice,
    Side,
    ends_of,
    has_two_values,
    lattice_of,
    point_masses,
)


class _Columns(NamedTuple):
    """What the values say of c columns. All but the last are (c,)."""

    kinds: Numbers  # with a two-part column still a number
    origins: Numbers
    steps: Numbers
    is_continuous: Numbers  # apart from any point mass
    sides: Numbers  # (n, c), each cell's `Side`


def with_levels(data: Dataset, values: Numbers) -> Dataset:
    """Give a table its `Levels`, unless all its columns are known to be plain numbers.

    The ``values`` (n, c) are the rows that it was made of, in the caller's order; for a series, in
    its own. What a floor, a ceiling or a dropout hides is drawn here too.
    """
    categories, table = data.spec.categories, data.table
    is_stated = categories is not None and categories.are_stated
    if not (is_stated or data.spec.finds_kinds):
        return data
    rows = without_derivative(values if data.origin is None or table.past else values[data.origin])
    ends = ends_of(rows)
    if not is_stated and not may_be_nonzero(ends.has_ties).any():
        return data

    columns, places = _judge_columns(data, rows, ends), _places(table)
    sides = columns.sides[places]
    table, is_two_part = treat_point_masses(table, sides, columns.is_continuous)
    xp, c = namespace(rows, is_two_part), rows.shape[1]
    kinds = xp.where(is_two_part, Kind.TWO_PART, columns.kinds)
    kinds = xp.where(np.arange(c) < table.variables, kinds, Kind.NUMBER)
    if not may_be_nonzero(kinds).any():
        return data.with_table(table)

    cells = xp.where(xp.isnan(rows), 0, (rows - columns.origins[None]) / columns.steps[None])
    is_false_count = (kinds == Kind.COUNT) & (cells != abs(xp.rint(cells))).any(axis=0)
    _refuse_false_counts(is_false_count, data.names)
    status = xp.maximum(table.status, xp.where(is_false_count.any(), Status.NOT_FINITE, 0))
    cells = xp.where((kinds == Kind.NUMBER)[None], cells, xp.rint(cells))[places]
    widths = _widths(categories, c)
    levels = Levels(
        cells=as_float(xp.where(is_two_part[None], sides == Side.NONE, cells)),
        kinds=jax.device_put(kinds.astype(np.int32)),
        widths=jax.device_put(widths),
        ends=as_float(xp.stack([ends.low, ends.high], axis=1)),
        origins=as_float(columns.origins),
        steps=as_float(columns.steps),
        terms=int(widths.sum()),
        widest=max(int(widths.max()), 2),
    )
    status = jax.device_put(status.astype(np.int32))
    return data.with_table(dataclasses.replace(table, levels=levels, status=status))


def _judge_columns(data: Dataset, rows: Numbers, ends: Ends) -> _Columns:
    """Give each column of ``rows`` (n, c) its stated kind, or else the first that its values allow.

    Those are yes/no; a continuous number with a point mass; a possible count; and a number.
    """
    (n, c), categories = rows.shape, data.spec.categories
    stated = np.array([Kind[kind.upper()] for kind in categories.kinds] if categories else [0] * c)
    inputs = rows, _without_held_cells(data.table, rows), ends
    lattice, (sides, is_continuous) = staged(_read_ties, at_once(_read_ties), *inputs)
    xp = namespace(sides)

    is_yes_no = (stated == Kind.NUMBER) & has_two_values(rows, ends)
    is_open = (stated == Kind.NUMBER) & ends.has_ties & ~is_yes_no & data.spec.finds_kinds
    # Whether it is one depends on its parents, and is judged with the flaws.
    is_count = is_open & lattice.is_like_a_count & has_rows_to_adapt(n, c, data.table.variables)
    is_count &= ~(is_continuous & sides.any(axis=0))
    cases = [is_yes_no, is_count]
    return _Columns(
        kinds=xp.select(cases, [Kind.UNORDERED, Kind.MAYBE_COUNT], stated),
        origins=xp.select(cases, [ends.low, lattice.origin], 0),
        steps=xp.select(cases, [ends.high - ends.low, lattice.step], 1),
        is_continuous=is_continuous,
        sides=xp.where((is_open & ~is_count)[None], sides, np.int8(Side.NONE)),
    )


def _read_ties(
    rows: Numbers, unheld: Numbers, ends: Ends
) -> tuple[Lattice, tuple[Numbers, Numbers]]:
    """Return the lattice of ``rows`` (n, c) and the `point_masses` of the ``unheld`` cells."""

    def of_ties() -> tuple[Lattice, tuple[Numbers, Numbers]]:
        with np.errstate(all="ignore"):  # a column that is no lattice has steps of any size
            return lattice_of(rows, ends), point_masses(unheld, ends)

    none = np.zeros(rows.shape[1], bool)
    no_lattice = Lattice(ends.low, ends.high, is_like_a_count=none)
    nothing = no_lattice, (np.full(rows.shape, Side.NONE, np.int8), ~none)
    return branch(ends.has_ties.any(), of_ties, lambda: nothing)


def _without_held_cells(table: Table, rows: Numbers) -> Numbers:
    """Return the ``rows`` (n, c) with NaN where an experiment held a variable at one value."""
    if not (experiments := table.experiments):
        return rows
    xp = namespace(rows, experiments)
    is_held = xp.asarray(experiments.held)[xp.asarray(experiments.source)[: len(rows)]]
    return xp.where(is_held, np.nan, rows)


@concrete_only
def _refuse_false_counts(is_false_count: Numbers, names: Names) -> None:
    if is_false_count.any():
        columns = name_columns(np.flatnonzero(is_false_count), names)
        raise ValueError(f"A count must be a whole number from 0 up, unlike some in {columns}.")


def _widths(categories: Categories | None, m: int) -> np.ndarray:
    """Count each variable's terms (m,)."""
    widths = np.ones(m, np.int32)
    if categories:
        for j in categories.columns:
            widths[j] = max((len(categories.levels[j]) or TRACED_LEVELS) - 1, 1)
    return widths


def _places(table: Table) -> np.ndarray:
    """Return the row (r,) without padding that each of the table's is or repeats."""
    sizes = np.atleast_1d(table.groups.sizes if table.groups else table.rows)
    within_group = np.arange(len(table.values) // len(sizes))[None] % sizes[:, None]
    return ((np.cumsum(sizes) - sizes)[:, None] + within_group).ravel()
