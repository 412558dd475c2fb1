"""Which variables are categories or may be counts, and the design matrix that stands for them."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jlingam.base.categories import Categories, Kind
from jlingam.base.labels import Names
from jlingam.base.status import Status, concrete_only
from jlingam.data.arrays import has_whole_numbers
from jlingam.data.checks import name_columns
from jlingam.data.dataset import Dataset
from jlingam.data.fields import Levels
from jlingam.data.levels import TRACED_LEVELS
from jlingam.data.table import Table
from jlingam.runtime.precision import as_float
from jlingam.runtime.staging import Numbers, namespace
from jlingam.stats import tuning

_ABSENT = 1e-4  # the deviation of a level that no row has


def with_levels(data: Dataset, values: Numbers) -> Dataset:
    """Give a table its `Levels`, if it has categories, or counts are wanted and likely.

    The ``values`` (n, m) are the rows that it was made of, in the caller's order.
    """
    categories, m = data.spec.categories, values.shape[1]
    is_stated = categories is not None and categories.are_stated
    if not is_stated and not (data.spec.counts and has_whole_numbers(values)):
        return data.as_numbers()

    xp = namespace(values)
    cells = xp.asarray(values)[_source_rows(data)]
    seen = ~xp.isnan(cells)
    cells = xp.nan_to_num(cells, posinf=0, neginf=0)
    low = xp.where(seen, cells, np.inf).min(axis=0)
    high = xp.where(seen, cells, -np.inf).max(axis=0)
    has_two_values = ((cells == low[None]) | (cells == high[None]) | ~seen).all(axis=0)
    is_whole = (cells == abs(xp.rint(cells))).all(axis=0)
    is_count = data.spec.counts & is_whole & ~has_two_values & _look_like_counts(cells, seen, low)
    if not is_stated and not is_count.any():
        return data.as_numbers()

    stated = np.array([Kind[kind.upper()] for kind in categories.kinds] if categories else [0] * m)
    is_false_count = (stated == Kind.COUNT) & ~is_whole
    _refuse_false_counts(is_false_count, data.names)
    status = xp.maximum(data.table.status, xp.where(is_false_count.any(), Status.NOT_FINITE, 0))

    found = xp.select([has_two_values, is_count], [Kind.UNORDERED, Kind.MAYBE_COUNT], Kind.NUMBER)
    kinds = xp.where(stated > Kind.NUMBER, stated, found)
    # A column of two numbers may need all their digits to tell them apart.
    cells = xp.where((has_two_values & (stated == Kind.NUMBER))[None], cells == high[None], cells)
    widths = _widths(categories, m)
    levels = Levels(
        cells=as_float(cells),
        kinds=jax.device_put(kinds.astype(np.int32)),
        widths=jax.device_put(widths),
        ends=as_float(xp.stack([low, high], axis=1)),
        terms=int(widths.sum()),
        widest=max(int(widths.max()), 2),
    )
    status = jax.device_put(status.astype(np.int32))
    return data.with_table(dataclasses.replace(data.table, levels=levels, status=status))


def in_terms(table: Table) -> Table:
    """Return the table of d terms, in which each level but a baseline has a dummy column.

    A level that has no rows gets a column of zeros.
    """
    assert table.levels
    levels, owners = table.levels, table.levels.blocks.owners
    terms = table.as_numbers().take_columns(owners)
    is_dummy = (levels.widths > 1)[owners]
    if gaps := terms.gaps:
        most = min(gaps.most + levels.terms - len(levels.widths), gaps.most * levels.widest)
        terms = dataclasses.replace(terms, gaps=dataclasses.replace(gaps, most=most))
    values = jnp.where(is_dummy[None], raw_terms(levels), terms.values)
    scale = jnp.where(jnp.broadcast_to(is_dummy, terms.scale.shape), 1, terms.scale)
    terms = dataclasses.replace(terms, values=values, scale=scale).reweighted(
        table.row_weights, table.n
    )

    is_absent = jnp.broadcast_to(is_dummy, scale.shape) & (terms.scale < _ABSENT)
    by_group = jnp.atleast_2d(is_absent)
    by_row = jnp.repeat(by_group, len(values) // len(by_group), axis=0)
    return dataclasses.replace(
        terms, values=jnp.where(by_row, 0, terms.values), scale=jnp.where(is_absent, 1, terms.scale)
    )


def raw_terms(levels: Levels) -> Array:
    """Return the terms (r, d) before they are standardised."""
    blocks = levels.blocks
    cells = levels.cells[:, blocks.owners]
    is_dummy = (levels.widths > 1)[blocks.owners]
    return jnp.where(is_dummy[None], cells == 1 + blocks.slots[None], cells)


def _look_like_counts(cells: Numbers, seen: Numbers, low: Numbers) -> Numbers:
    """Mark the columns (m,) whose variance is half their mean or more, and likewise their skew.

    In a mixture of Poisson laws the first three cumulants rise; the half allows for chance.
    """
    mean = cells.sum(axis=0) / seen.sum(axis=0)
    is_small = mean < tuning.LARGEST_COUNT
    deviations = namespace(cells).where(seen & is_small[None], cells - mean[None], 0)
    squares = deviations**2 / seen.sum(axis=0, keepdims=True)
    variance = squares.sum(axis=0)
    third_cumulant = (squares * deviations).sum(axis=0)
    starts_low = low < tuning.LARGEST_COUNT / 10
    return (2 * variance > mean) & (2 * third_cumulant > variance) & starts_low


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


def _source_rows(data: Dataset) -> np.ndarray:
    """Return the caller's row (r,) that each of the table's is or repeats."""
    table = data.table
    sizes = np.atleast_1d(table.groups.sizes if table.groups else table.rows)
    within_group = np.arange(len(table.values) // len(sizes))[None] % sizes[:, None]
    places = ((np.cumsum(sizes) - sizes)[:, None] + within_group).ravel()
    return places if data.origin is None else data.origin[places]
