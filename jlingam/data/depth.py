"""Depth: a hidden factor behind all the counts of a row, such as how much of a cell was read.

It makes every pair of columns dependent, though no experiment on one moves the other.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jlingam.data.table import Table
from jlingam.runtime.compiling import compiled
from jlingam.runtime.lanes import select
from jlingam.runtime.precision import as_float
from jlingam.runtime.staging import (
    Numbers,
    branch,
    may_be_nonzero,
    namespace,
    unless_zero,
    without_derivative,
)
from jlingam.stats.regression.disturbed import moments_by_table
from jlingam.stats.regression.factors import common_part, find_factors, most_factors

_ROWS_FOR_A_VALUE = 4  # on average, in a column of counts or of their logs
_LEAST_LOADING = 0.1  # in standard deviations,
_LEAST_REACH = 0.75  # on this fraction of the columns; a hub's targets are fewer


def find_depth(table: Table) -> Array | None:
    """Return the coefficients (m,) that estimate the depth of a row of experiments, or zeros.

    It is ``None`` if the table is known to have none.
    """
    is_ruled_out = table.is_screen or table.has_dummies or not most_factors(table.variables)
    if is_ruled_out or not table.experiments:
        return None
    table, none = jax.tree.map(without_derivative, table), as_float(np.zeros(table.variables))
    return unless_zero(branch(_has_only_counts(table), lambda: _depth_of(table), lambda: none))


def without_depth(table: Table, depth: Array | None) -> Table:
    """Return a table of experiments less any ``depth`` (m,), which leaves plain numbers."""
    if not table.experiments or unless_zero(depth) is None:
        return table
    subtracted = _subtract(table, depth)
    # These have not changed, and stay known under a transform.
    subtracted = dataclasses.replace(subtracted, n=table.n, rows=table.rows)
    has_levels = subtracted.levels and may_be_nonzero(subtracted.levels.kinds).any()
    return subtracted if has_levels else subtracted.as_numbers()


def _has_only_counts(table: Table) -> Numbers:
    """Tell whether every column has few values, on any scale, and most have more than two."""
    xp = namespace(table.values)
    distinct = 1 + (xp.diff(xp.sort(xp.asarray(table.values), axis=0), axis=0) > 0).sum(axis=0)
    return (distinct.max() * _ROWS_FOR_A_VALUE < table.rows) & (xp.median(distinct) > 2)


@compiled()
def _depth_of(table: Table) -> Array:
    assert table.experiments
    within, no_drivers = _split(table)[1], jnp.zeros(table.variables, bool)
    n = jnp.asarray(table.n - len(table.experiments.sizes))
    scoring = find_factors(within, table.row_weights, n, no_drivers)[:, :1]
    _, loadings = common_part(within, table.row_weights, scoring, no_drivers)
    reach = jnp.mean(jnp.abs(loadings) > _LEAST_LOADING)
    return jnp.where(reach >= _LEAST_REACH, scoring[:, 0], 0)


@compiled()
def _subtract(table: Table, depth: Array) -> Table:
    assert table.experiments
    (means, within), weights = _split(table), table.row_weights
    common, loadings = common_part(within, weights, depth[:, None], jnp.zeros(len(depth), bool))
    # A whole table may have been read more deeply. A median ignores the columns that it moved.
    of_tables = jnp.median(means / jnp.where(loadings == 0, 1, loadings).T, axis=1, keepdims=True)
    values = table.values - common - (of_tables * loadings.T)[table.experiments.source]
    levels = table.levels and dataclasses.replace(table.levels, kinds=0 * table.levels.kinds)
    # The noise of counting flattens every slope, so a knock-out moves its targets further than
    # their edges predict. A search that may take that for a side effect loses their directions.
    experiments = table.experiments.without_side_effects()
    subtracted = dataclasses.replace(table, values=values, levels=levels, experiments=experiments)
    subtracted = dataclasses.replace(subtracted.reweighted(weights, table.n), weights=table.weights)
    return select(depth.any(), subtracted, table)


def _split(table: Table) -> tuple[Array, Array]:
    """Return each table's means (g, m), and the values (r, m) less those."""
    assert table.experiments
    source, sizes = table.experiments.source, table.experiments.sizes
    means = moments_by_table(table.values.T, table.row_weights, sizes.sum(), source, sizes).means
    return means, table.values - means[source]
