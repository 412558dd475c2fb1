"""Which variables are categories or may be counts, and the terms that stand for them."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jlingam.base.categories import Categories, Kind
from jlingam.base.status import Status, is_traced, status_if, worst
from jlingam.data.checks import named
from jlingam.data.fields import Levels
from jlingam.data.levels import TRACED_LEVELS
from jlingam.data.table import Table
from jlingam.runtime.compiling import is_staging
from jlingam.runtime.precision import as_float
from jlingam.stats import tuning

_HEAD = 32  # rows, which settle nearly every column that is not whole numbers
_ABSENT = 1e-4  # the deviation of a level that no row has


def with_levels(table: Table, values: Any, categories: Categories | None, counts: bool) -> Table:
    """Give a table its `Levels`, if it has ``categories``, or ``counts`` are wanted and likely.

    The ``values`` (n, m) are the rows that it was made of, in the caller's order.
    """
    table = dataclasses.replace(table, categories=categories)
    is_stated = categories and categories.are_stated
    if not is_stated and not (counts and _may_have_counts(values)):
        return table
    xp: Any = jnp if is_traced(values) else np
    cells, m = xp.asarray(values)[_places(table)], values.shape[1]
    stated = np.array([Kind[k.upper()] for k in categories.kinds] if categories else [0] * m)
    seen, cells = ~xp.isnan(cells), xp.nan_to_num(cells, posinf=0, neginf=0)
    low, high = (
        xp.where(seen, cells, np.inf).min(axis=0),
        xp.where(seen, cells, -np.inf).max(axis=0),
    )
    has_two = ((cells == low[None]) | (cells == high[None]) | ~seen).all(axis=0)
    is_whole = (cells == abs(xp.rint(cells))).all(axis=0)
    is_count = counts & is_whole & ~has_two & _look_like_counts(cells, seen, low, xp)
    if not is_stated and not is_count.any():
        return table
    is_false = (stated == Kind.COUNT) & ~is_whole
    if xp is np and is_false.any():
        columns = named(np.flatnonzero(is_false), table.names)
        raise ValueError(f"A count must be a whole number from 0 up, unlike some in {columns}.")
    found = xp.where(has_two, Kind.UNORDERED, xp.where(is_count, Kind.MAYBE_COUNT, Kind.NUMBER))
    kinds, widths = xp.where(stated > 0, stated, found).astype(np.int32), np.ones(m, np.int32)
    if categories:
        sizes = [len(categories.levels[j]) or TRACED_LEVELS for j in categories.columns]
        widths[categories.columns] = np.maximum(np.array(sizes, int) - 1, 1)
    # A column of two numbers may need all their digits to tell them apart.
    cells = xp.where((has_two & (stated == 0))[None], cells == high[None], cells)
    fields: Any = (
        as_float(cells),
        *jax.device_put((kinds, widths)),
        as_float(xp.stack([low, high], 1)),
    )
    levels = Levels(*fields, terms=int(widths.sum()), widest=max(int(widths.max()), 2))  # type: ignore[misc]
    status = table.status
    if xp is jnp:
        status = worst(status, status_if(is_false.any(), Status.NOT_FINITE))
    return dataclasses.replace(table, levels=levels, status=status)


def _may_have_counts(values: Any) -> bool:
    """Nothing can be decided under a transform, where a plain table must not pay for looking."""
    if is_traced(values) or is_staging():
        return False
    head = np.asarray(values[:_HEAD])
    return bool(((head == abs(np.rint(head))) | np.isnan(head)).all(axis=0).any())


def _look_like_counts(cells: Any, seen: Any, low: Any, xp: Any) -> Any:
    """In a mixture of Poisson laws the first three cumulants rise; allow half for chance."""
    mean = cells.sum(axis=0) / seen.sum(axis=0)
    deviations = xp.where(seen & (mean < tuning.LARGEST_COUNT)[None], cells - mean[None], 0)
    squares = deviations**2 / seen.sum(axis=0, keepdims=True)
    variance, third = squares.sum(axis=0), xp.sum(squares * deviations, axis=0)
    return (2 * variance > mean) & (2 * third > variance) & (low < tuning.LARGEST_COUNT / 10)


def _places(table: Table) -> np.ndarray:
    """Return the caller's row (r,) that each of the table's repeats."""
    sizes = np.atleast_1d(table.groups.sizes if table.groups else table.rows)
    within = np.arange(len(table.values) // len(sizes))[None] % sizes[:, None]
    places = ((np.cumsum(sizes) - sizes)[:, None] + within).ravel()
    return places if table.origin is None else table.origin[places]


def in_terms(table: Table) -> Table:
    """Return the table of d columns in which each level but a baseline has a yes/no one.

    A level that has no rows gets a column of zeros.
    """
    assert table.levels
    levels, blocks, plain = (
        table.levels,
        table.levels.blocks,
        dataclasses.replace(table, levels=None),
    )
    wide, is_level = plain.taking(blocks.owners), (levels.widths > 1)[blocks.owners]
    if gaps := wide.gaps:
        most = min(gaps.most + levels.terms - len(levels.widths), gaps.most * levels.widest)
        wide = dataclasses.replace(wide, gaps=dataclasses.replace(gaps, most=most))
    values = jnp.where(is_level[None], raw_terms(levels), wide.values)
    scale = jnp.where(jnp.broadcast_to(is_level, wide.scale.shape), 1, wide.scale)
    wide = dataclasses.replace(wide, values=values, scale=scale).reweighted(table.shares, table.n)
    is_absent = jnp.broadcast_to(is_level, scale.shape) & (wide.scale < _ABSENT)
    rows = jnp.repeat(jnp.atleast_2d(is_absent), len(values) * levels.terms // scale.size, axis=0)
    values, scale = jnp.where(rows, 0, wide.values), jnp.where(is_absent, 1, wide.scale)
    return dataclasses.replace(wide, values=values, scale=scale)


def raw_terms(levels: Levels) -> Array:
    """Return the terms (r, d) of the ``cells``."""
    blocks = levels.blocks
    cells, is_level = levels.cells[:, blocks.owners], (levels.widths > 1)[blocks.owners]
    return jnp.where(is_level[None], cells == 1 + blocks.slots[None], cells)
