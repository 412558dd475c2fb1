"""A table as `discover` searches it: on transformed scales, and without its outliers."""

import dataclasses
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jlingam.adapt.sparse_covariance import simplifier_for, sparse_covariance
from jlingam.base.categories import Kind
from jlingam.data.rows import is_judgeable
from jlingam.data.table import Table
from jlingam.data.terms import in_terms
from jlingam.graphs.adaptation import Adaptation
from jlingam.graphs.orders import positions
from jlingam.runtime.compiling import compiled
from jlingam.runtime.staging import unless_zero
from jlingam.stats import tuning
from jlingam.stats.distributions.outliers import (
    Outlyingness,
    measure_outlyingness,
    outlyingness_by_table,
    replace_outlier_cells,
)
from jlingam.stats.distributions.scales import inverse_shifted_log, rounding_steps, shifted_log
from jlingam.stats.regression.gaps import impute_by_em

_ROUGHLY = 0.003  # correlations that are this close tell an extreme row as well as exact ones


class Preprocessing(NamedTuple):
    """The scales log(1 + curvature (x - anchor)) of a table's columns, and its outlying rows."""

    anchor: Array  # (m,)
    curvature: Array  # (m,), 0 for a column that is left as it is
    is_outlier_row: Array  # (r,)

    def apply(self, table: Table) -> Table:
        """Return the table on these scales, without its outliers."""
        table, is_outlier_row = with_cells_replaced(table, self)
        return _zero_row_weights(
            transform_columns(table, self.anchor, self.curvature), is_outlier_row
        )


@compiled()
def preprocessing_of(table: Table, adapted: Adaptation) -> Preprocessing:
    """Return what a fit's adaptation does to a table, which need not be the one it was made on."""

    def is_far() -> Array:
        scaled = transform_columns(
            lax.stop_gradient(table.with_kinds(adapted.kinds)), adapted.anchor, adapted.curvature
        )
        scores = outlyingness_of(scaled, has_few_values(adapted))
        return scores.distances(table.variables) >= adapted.cutoff

    is_outlier_row = lax.cond(
        adapted.cutoff > 0, is_far, lambda: jnp.zeros(len(table.values), bool)
    )
    return Preprocessing(adapted.anchor, adapted.curvature, is_outlier_row)


def needed_preprocessing(table: Table, adapted: Adaptation | None) -> Preprocessing | None:
    """Return `preprocessing_of` the table, or ``None`` if it is known to change nothing."""
    if adapted is None or unless_zero((adapted.cutoff, adapted.curvature)) is None:
        return None
    return preprocessing_of(table, adapted)


def table_kept_by_fit(table: Table, adapted: Adaptation | None) -> Table:
    """Return the table on its own scales, with no weight on the rows that a fit sets aside."""
    if adapted is None or unless_zero(adapted.cutoff) is None:
        return table
    kept, _ = drop_and_count_outliers(table, preprocessing_of(table, adapted))
    # These have not changed, and stay known under a transform.
    return dataclasses.replace(
        kept, rows=table.rows, groups=table.groups, experiments=table.experiments
    )


@compiled()
def drop_and_count_outliers(table: Table, preprocessing: Preprocessing) -> tuple[Table, Array]:
    """Return the table on its own scales without its outliers, and how many rows it lost."""
    table, is_outlier_row = with_cells_replaced(table, preprocessing)
    return _zero_row_weights(table, is_outlier_row), jnp.sum(
        is_outlier_row & (table.row_weights > 0)
    )


def with_cells_replaced(table: Table, preprocessing: Preprocessing) -> tuple[Table, Array]:
    """Return the table, and the rows (r,) to set aside.

    In a wide table even rare outlier cells reach too many rows. If so it keeps all its rows, and a
    plain one without dummies has those cells replaced. It stays on its own scales.
    """
    anchor, curvature, is_outlier_row = preprocessing
    if not table.is_wide:
        return table, is_outlier_row
    keeps_all = table.row_weights @ is_outlier_row > tuning.MOST_ROWS_SET_ASIDE
    if not table.is_plain or table.has_dummies:
        return table, is_outlier_row & ~keeps_all

    def replaced() -> Array:
        fixed = lax.stop_gradient(table)
        scaled = transform_columns(fixed, anchor, curvature).values.T
        counted = jnp.broadcast_to(fixed.row_weights[:, None] > 0, fixed.values.shape)
        exempt = _are_coarse(*rounding_steps(fixed.values, counted))
        # Without its rare values, a column that is mostly one value would be constant.
        exempt |= (scaled == jnp.median(scaled, axis=1, keepdims=True)) @ fixed.row_weights > 0.5
        exempt = exempt if fixed.lacks_noise is None else exempt | fixed.lacks_noise
        simplify = partial(sparse_covariance, n=jnp.asarray(fixed.n, float))
        cleaned = replace_outlier_cells(scaled, fixed.row_weights, exempt, simplify)
        restored = jax.vmap(inverse_shifted_log)(cleaned, anchor, curvature)
        return jnp.where((cleaned == scaled).T, table.values, restored.T)

    values = lax.cond(keeps_all, replaced, lambda: table.values)
    return dataclasses.replace(table, values=values), is_outlier_row & ~keeps_all


def _zero_row_weights(table: Table, is_outlier_row: Array) -> Table:
    """Return the table with no weight on the marked rows (r,), and its size n reduced to match."""
    lost = table.row_weights @ is_outlier_row
    n = table.n - jnp.rint(table.n * lost).astype(int)
    return table.reweighted(table.row_weights * ~is_outlier_row / (1 - lost), n)


def transform_columns(table: Table, anchor: Array, curvature: Array) -> Table:
    """Return the table on other scales. Its columns are no longer standardised."""
    return dataclasses.replace(table, values=shifted_log(table.values.T, anchor, curvature)[0].T)


def has_few_values(adapted: Adaptation) -> Array:
    """Mark the variables (m,) that are too coarse to be transformed or to have outliers."""
    return _are_coarse(adapted.steps, adapted.binary)


def _are_coarse(steps: Array, binary: Array) -> Array:
    return binary | (steps > tuning.COARSE_ROUNDING)


def outlyingness_of(table: Table, exempt: Array) -> Outlyingness:
    """Return how far out each cell lies in its own population, but for the ``exempt`` variables."""
    (r, c), m, gaps = table.values.shape, table.variables, table.gaps
    if table.groups:
        by_group = table.each(lambda group: outlyingness_of(group, exempt))
        return jax.tree.map(lambda cells: cells.swapaxes(0, 1).reshape(c, r), by_group)

    exempt = exempt if table.lacks_noise is None else exempt | table.lacks_noise
    if levels := table.levels:
        cells, noises = _outlyingness_of_numbers(table, exempt)
        # A count or an amount may grow exponentially, so a line from a large one misses its causes.
        is_discrete = levels.kinds > Kind.NUMBER
        is_unbounded = is_discrete & ~levels.is_category
        is_large = (is_unbounded[None] & (table.values > tuning.OUTLIER_Z / 2)).any(axis=1)[None]
        noises = jnp.where(is_discrete[:, None] | is_large, 1, noises)
        return Outlyingness(jnp.where(is_large, 0, cells), noises)

    def by_em(columns: Array, weights: Array) -> tuple[Array, Array]:
        assert gaps
        filled, unseen, _ = impute_by_em(
            columns, gaps.seen.T, gaps.most, weights, table.n, _ROUGHLY
        )
        return filled, (filled * weights[None]) @ filled.T + unseen

    has_rows = is_judgeable(table.rows - 2 * (c - m), min(m, tuning.MOST_CANDIDATES))
    exempt = jnp.tile(exempt, c // m)
    arguments = table.values.T, table.row_weights, exempt, has_rows, m, simplifier_for(table)
    if experiments := table.experiments:
        return outlyingness_by_table(*arguments, experiments.source, len(experiments.sizes))
    return measure_outlyingness(*arguments, by_em) if gaps else measure_outlyingness(*arguments)


def _outlyingness_of_numbers(table: Table, exempt: Array) -> Outlyingness:
    """Return `outlyingness_of` a table with levels, whose terms predict its numbers."""
    assert table.levels
    if not table.has_dummies:
        return outlyingness_of(table.as_numbers(), exempt)
    owners = table.levels.blocks.owners
    places = jnp.argsort(owners, stable=True)  # the terms in their variables' order
    of_terms = outlyingness_of(in_terms(table).take_columns(places), exempt[owners[places]])
    return Outlyingness._make(squares[positions(places)[: len(exempt)]] for squares in of_terms)
