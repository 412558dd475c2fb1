"""What a table's point masses are taken for: hidden values, or a part of their own."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jlingam.data.rows import is_judgeable
from jlingam.data.table import Table
from jlingam.runtime.compiling import compiled
from jlingam.runtime.staging import Numbers, branch, may_be_nonzero, staged, unless_zero
from jlingam.runtime.steps import at_once
from jlingam.stats import tuning
from jlingam.stats.distributions.censoring import explain_point_masses
from jlingam.stats.distributions.ties import Side


def treat_point_masses(
    table: Table, sides: Numbers, is_continuous: Numbers
) -> tuple[Table, Numbers]:
    """Return the table with draws for what point masses hide, and mark its two-part columns (c,).

    The cells have these ``sides`` (r, c). Only a column that ``is_continuous`` (c,) elsewhere can
    hide anything. In a wide table the other columns cannot tell, so all masses stay as they are.
    """
    r, c = sides.shape
    if r <= 2 * c or not may_be_nonzero(sides).any():
        return table, np.zeros(c, bool)
    inputs = lax.stop_gradient(table), sides, is_continuous
    hidden, is_two_part = staged(_explain_if_any, at_once(_explain_if_any), *inputs)
    if unless_zero(hidden) is None:
        return table, is_two_part
    marked = dataclasses.replace(table, hidden=jax.device_put(hidden))
    drawn = dataclasses.replace(marked, masses=_masses(marked)).redrawn(np.zeros(2, np.uint32))
    return dataclasses.replace(drawn, n=table.n, rows=table.rows, groups=table.groups), is_two_part


@compiled()
def _masses(table: Table) -> Array:
    """Return the ``masses`` of a table whose ``hidden`` cells have not been drawn yet."""

    def of_population(table: Table) -> Array:
        assert table.hidden is not None and table.centre is not None
        sides = np.array([Side.FLOOR, Side.CEILING, Side.ANYWHERE], np.int8)
        is_at = table.hidden[None] == sides[:, None, None]
        cells = jnp.where(is_at, table.values[None], -jnp.inf).max(axis=1)
        return jnp.where(is_at.any(axis=1), table.centre[1:] + cells * table.scale[None], jnp.nan)

    return lax.stop_gradient(table).each(of_population)


def _explain_if_any(table: Table, sides: Array, is_continuous: Array) -> tuple[Numbers, Numbers]:
    """Return `_explain`, which in a batch only the tables with a point mass pay for."""
    nothing: tuple[Numbers, Numbers] = sides, np.zeros(sides.shape[1], bool)
    return branch(sides.any(), lambda: _explain(table, sides, is_continuous), lambda: nothing)


@compiled()
def _explain(table: Table, sides: Array, is_continuous: Array) -> tuple[Array, Array]:
    """Return the `Side` (r, c) of each hidden cell, and mark the two-part columns (c,)."""
    weights, n = table.row_weights, jnp.asarray(table.n, float)
    sides = jnp.where(_is_intact(table, sides)[None], sides, 0)
    with_missing = table.with_missing(sides).T
    is_dropout, is_own_part = explain_point_masses(table.values.T, with_missing, weights, n)
    is_two_part = is_own_part | ~is_continuous | (weights @ (sides != 0) > tuning.MOST_HIDDEN)
    # With a floor and a ceiling, being at either is no one event.
    is_two_part &= (sides > 0).any(axis=0) != (sides < 0).any(axis=0)
    has_rows = is_judgeable(n, sides.shape[1])
    hidden = jnp.where(is_dropout[None] & (sides != 0), np.int8(Side.ANYWHERE), sides)
    return jnp.where((is_continuous & ~is_two_part & has_rows)[None], hidden, 0), is_two_part


def _is_intact(table: Table, sides: Array) -> Array:
    """Mark the columns (c,) whose point masses survived the subtraction of a series' background."""
    if not table.past:
        return jnp.ones(sides.shape[1], bool)

    def in_population(population: Table, sides: Array) -> Array:
        is_seen, values = sides == Side.NONE, population.values
        lowest = jnp.min(values, axis=0, where=is_seen, initial=jnp.inf)
        highest = jnp.max(values, axis=0, where=is_seen, initial=-jnp.inf)
        is_among_others = (values > lowest[None]) & (values < highest[None])
        return ~(is_among_others & (jnp.abs(sides) == 1)).any(axis=0)

    by_group = sides.reshape(*table.scale.shape[:-1], -1, sides.shape[1])
    return jnp.atleast_2d(table.each(in_population, by_group)).all(axis=0)
