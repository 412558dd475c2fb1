"""Finding what a table needs of preprocessing: its rounded columns, outliers and skewed scales."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jlingam.adapt.choosing import effects_of, score_of
from jlingam.adapt.preprocessing import (
    Preprocessing,
    has_few_values,
    outlyingness_of,
    transform_columns,
    with_cells_replaced,
)
from jlingam.adapt.sparse_covariance import simplifier_for
from jlingam.base.categories import Kind
from jlingam.data.table import Table
from jlingam.graphs.adaptation import Adaptation, no_adaptation
from jlingam.graphs.orders import oldest_first, positions
from jlingam.runtime.compiling import compiled
from jlingam.scores.costs import costs_as_numbers
from jlingam.stats import tuning
from jlingam.stats.distributions.outliers import far_z, find_outlier_cells, ordinary_rows
from jlingam.stats.distributions.scales import fit_shifted_logs, rounding_steps, shifted_log


class OutlierScan(NamedTuple):
    """A scan of a table for outliers, on the scales log(1 + curvature (x - anchor))."""

    anchor: Array  # (m,)
    curvature: Array  # (m,)
    distances: Array  # (r,) of each row's worst cell from what the others predict
    cutoff: Array  # the distance beyond which to set rows aside, or 0
    has_outliers: Array  # (m,) the columns with outliers
    may_be_masked: Array  # whether gross rows are kept, which may have distorted the order


def find_rounding(table: Table) -> Adaptation:
    """Return an adaptation with what needs no graph to see: the columns' kinds and rounding."""
    steps, binary = rounding_steps(*_comparable_cells(table))
    plain = no_adaptation(table.variables, table.values.shape[1])
    kinds = _kinds_of(table) if table.levels else plain.kinds
    return dataclasses.replace(plain, steps=steps, binary=binary, kinds=kinds)


@compiled()
def _kinds_of(table: Table) -> Array:
    assert table.levels
    return table.levels.kinds[: table.variables]


@compiled()
def _comparable_cells(table: Table) -> tuple[Array, Array]:
    """Return the variables' values (r, m), and mark those that can show ties."""
    counted = jnp.broadcast_to(table.row_weights[:, None] > 0, table.values.shape)
    if table.groups:  # each is standardised on its own
        is_largest = jnp.arange(len(table.scale)) == jnp.argmax(table.groups.sizes)
        counted &= jnp.repeat(is_largest, len(counted) // len(is_largest))[:, None]
    if (informative := table.informative) is not None:
        counted &= informative
    if table.levels:  # the numbers of several levels mean nothing
        counted &= table.levels.widths[None] == 1
    return table.values[:, : table.variables], counted[:, : table.variables]


@compiled()
def scan_for_outliers(
    table: Table, adapted: Adaptation, order: Array, scales: tuple[Array, Array]
) -> OutlierScan:
    """Look for outliers on ``scales``, an anchor and a curvature, given a causal ``order``."""
    anchor, curvature = scales
    places = oldest_first(order, table.values.shape[1])
    in_order = transform_columns(table.with_kinds(adapted.kinds), anchor, curvature).take_columns(
        places
    )
    found = outlyingness_of(in_order, has_few_values(adapted)[order])
    cutoff, has_outliers, has_gross_rows = find_outlier_cells(
        found, table.row_weights, jnp.asarray(table.n), table.variables
    )
    has_outliers = has_outliers[-len(order) :][positions(order)]
    may_be_masked = has_gross_rows & (cutoff == 0)
    return OutlierScan(
        anchor, curvature, found.distances(table.variables), cutoff, has_outliers, may_be_masked
    )


@compiled()
def fit_log_transforms(
    table: Table, adapted: Adaptation, last: OutlierScan, is_first: Array
) -> tuple[Array, Array]:
    """Return likelier anchors and curvatures (m,) than the ``last`` scan had.

    They are fitted without its far rows, unless it ``is_first``, when those may be a skewed tail.
    """
    table = table.with_kinds(adapted.kinds)
    columns, exempt = table.values.T[: table.variables], has_few_values(adapted)
    exempt = exempt if table.lacks_noise is None else exempt | table.lacks_noise
    is_near = ordinary_rows(last.distances, table.row_weights, table.variables)
    simplify = None if table.gaps else simplifier_for(table)
    weights = jnp.where(is_first | is_near, table.row_weights, 0)

    def fit(columns: Array, weights: Array, exempt: Array, curvature: Array) -> tuple[Array, Array]:
        n = jnp.asarray(table.n)
        return fit_shifted_logs(columns, weights / weights.sum(), n, exempt, curvature, simplify)

    if not table.gaps:
        return fit(columns, weights, exempt, last.curvature)
    # Each column is fitted alone, on the cells that it has.
    seen = jnp.where(table.gaps.seen.T[: table.variables], weights[None], 0)
    anchor, curvature = jax.vmap(fit)(
        columns[:, None], seen, exempt[:, None], last.curvature[:, None]
    )
    return anchor[:, 0], curvature[:, 0]


@compiled()
def log_transforms_pay(
    table: Table,
    adapted: Adaptation,
    effects: Array,
    as_given: OutlierScan,
    transformed: OutlierScan,
) -> Array:
    """Tell whether the graph of ``effects`` (m, c) is likelier on the ``transformed`` scales.

    Both are fitted to the rows that neither scan finds far, and each new scale has a penalty.
    """
    m, informative = table.variables, table.informative
    is_number = (adapted.kinds == Kind.NUMBER) & ~adapted.binary
    distances = jnp.maximum(as_given.distances, transformed.distances)
    is_near = ordinary_rows(distances, table.row_weights, table.variables)
    is_far = transformed.distances >= far_z(table.variables)
    table, _ = with_cells_replaced(table, Preprocessing(*transformed[:2], is_far))
    weights = jnp.where(is_near, table.row_weights, 0)
    weights /= weights.sum()
    counted = weights[None] if informative is None else jnp.where(informative.T, weights[None], 0)

    def loss(curvature: Array) -> Array:
        """Return the mean negative log density of a row, in the table's own units."""
        columns, log_slopes = shifted_log(table.values.T, transformed.anchor, curvature)
        mapped = dataclasses.replace(table, values=columns.T).reweighted(weights, table.n)
        score = score_of(mapped)
        costs = costs_as_numbers(score, jnp.arange(m), effects_of(mapped, effects != 0))
        log_scale = jnp.log(mapped.scale / table.scale)[..., :m]
        if table.groups:
            log_scale = mapped.by_group().n @ log_scale / table.n
        log_jacobian = (log_slopes * counted).sum(axis=1) / counted.sum(axis=1)
        return jnp.sum(costs / (2 * score.n) + log_scale - log_jacobian[:m], where=is_number)

    before, after = lax.map(loss, jnp.stack([as_given.curvature, transformed.curvature]))
    count = jnp.sum(transformed.curvature != 0)
    return (count > 0) & (2 * (before - after) > tuning.FLAW_PENALTY * count)
