"""A series without its background: the cycles, trend and hidden factors behind its variables."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jlingam.data.fields import Removed
from jlingam.data.recordings import Recording
from jlingam.data.table import Table
from jlingam.runtime.compiling import compiled
from jlingam.runtime.padding import padded_length
from jlingam.runtime.precision import as_float
from jlingam.runtime.staging import Numbers, branch, namespace
from jlingam.stats.regression.factors import common_part, find_factors, most_factors
from jlingam.stats.regression.seasons import (
    SLOTS,
    SeasonalTerms,
    SeriesBlocks,
    find_seasonal_terms,
    fundamental_periods,
    seasonal_part,
)

_HARMONICS = 12  # of a stated period, which follow any shape over the hours of a day
_ROWS_FOR_A_PHASE = 100  # that a unit needs, to have amplitudes and phases of its own
_SPARSEST = 8  # steps for each row, beyond which a clock's gaps are not counted


class _Clocks(NamedTuple):
    """The table's r rows in b blocks, each of which has its own amplitudes and phases."""

    rows: Numbers  # (b, length) each block's rows, with -1 for padding
    steps: Numbers  # (b, length) their times, from the block's first
    places: Numbers  # (r,) each row's place in the flattened blocks


def stated_frequencies(periods: Sequence[float], rows: int) -> np.ndarray:
    """List the frequencies of ``periods`` and of their harmonics, if the ``rows`` can fit them."""
    frequencies = []
    for period in periods:
        harmonics = min(_HARMONICS, int(period / 2))
        frequencies += [round(k / period, 12) for k in range(1, harmonics + 1)]
    distinct = list(dict.fromkeys(frequencies))
    if 4 * len(distinct) > rows:
        raise ValueError(f"These periods need {4 * len(distinct)} rows, and there are {rows}.")
    return np.array(distinct, float)


def without_background(
    table: Table,
    stretches: Sequence[Recording],
    stated: np.ndarray,
    is_driver: np.ndarray,
    find: bool,
) -> tuple[Table, Removed]:
    """Subtract cycles of the ``stated`` frequencies; if ``find``, others, a trend and factors too.

    Returns the table, standardised again, and what was subtracted.
    """
    assert table.past
    if table.weights is None:  # both ways of a branch must have the same fields
        table = dataclasses.replace(table, weights=table.row_weights)
    table, periods, trend = _without_cycles(table, stretches, stated, is_driver, find)

    m = table.variables
    loadings = as_float(np.zeros((m, most_factors(m))))
    if find and most_factors(m):
        factor_weights = _find_factors(table, is_driver)
        table, loadings = branch(
            _is_nonzero(factor_weights),
            lambda: _subtract_factors(table, factor_weights, is_driver),
            lambda: (table, loadings),
        )
    assert table.past
    factors = namespace(loadings).asarray(loadings).any(axis=0).sum(dtype=np.int32)
    table = dataclasses.replace(table, past=dataclasses.replace(table.past, factors=factors))
    return table, Removed(periods, trend, loadings)


def _without_cycles(
    table: Table,
    stretches: Sequence[Recording],
    stated: np.ndarray,
    is_driver: np.ndarray,
    find: bool,
) -> tuple[Table, Array, Array]:
    """Return the table less its cycles and trend, their periods, and the trend's degree."""
    clocks = _clocks(stretches, table.lags, *table.values.shape)
    terms = SeasonalTerms(as_float(stated), jax.device_put(np.int32(0)))
    if find:
        span = 1 << int(max(clocks.steps.max(), clocks.steps.shape[1] // 2)).bit_length()
        drivers = tuple(np.flatnonzero(np.tile(is_driver, table.lags + 1)).tolist())
        terms = _find_cycles(table, clocks, terms.frequencies, span, drivers)
    table, periods = branch(
        _is_nonzero(terms.frequencies) | _is_nonzero(terms.degree),
        lambda: _subtract_cycles(table, clocks, terms),
        lambda: (table, as_float(np.zeros(SLOTS))),
    )
    return table, periods, terms.degree


def _is_nonzero(values: Array) -> Numbers:
    return namespace(values).asarray(values).any()


def _clocks(stretches: Sequence[Recording], lags: int, r: int, c: int) -> _Clocks:
    """Give each long unit a block; the short ones join the first."""
    counts = np.array([len(stretch.places) - lags for stretch in stretches])
    unit_of_stretch = np.unique([stretch.unit for stretch in stretches], return_inverse=True)[1]
    unit_of_row = np.repeat(unit_of_stretch, counts)
    is_long = np.bincount(unit_of_row) >= _ROWS_FOR_A_PHASE
    block_of_row = np.where(is_long, is_long.cumsum() - 1, 0)[unit_of_row]
    within_stretch = np.concatenate(list(map(np.arange, counts)))
    time = within_stretch + np.repeat([stretch.start for stretch in stretches], counts)

    sizes = np.bincount(block_of_row)
    length = r if len(sizes) == 1 else padded_length(int(sizes.max()), c)
    rows = np.full((len(sizes), length), -1, np.int32)
    steps = np.zeros((len(sizes), length), np.int32)
    for k, size in enumerate(sizes):
        rows[k, :size] = members = np.flatnonzero(block_of_row == k)
        elapsed = time[members] - time[members].min()
        steps[k, :size] = elapsed if elapsed.max() < _SPARSEST * size else within_stretch[members]
    places = np.argsort(np.where(rows < 0, r, rows), axis=None, kind="stable")[: counts.sum()]
    return _Clocks(rows, steps, np.resize(places, r).astype(np.int32))


def _in_blocks(table: Table, clocks: _Clocks) -> SeriesBlocks:
    weights = jnp.where(clocks.rows < 0, 0, table.row_weights[clocks.rows] + 1e-20)
    totals = weights.sum(axis=1)
    steps = jnp.asarray(clocks.steps)
    return SeriesBlocks(
        table.values[clocks.rows], weights / totals[:, None], steps, 1 + totals * table.n
    )


@compiled("span", "drivers")
def _find_cycles(
    table: Table, clocks: _Clocks, stated: Array, span: int, drivers: tuple[int, ...]
) -> SeasonalTerms:
    blocks = lax.stop_gradient(_in_blocks(table, clocks))
    return find_seasonal_terms(blocks, stated, table.variables, span, drivers)


@compiled()
def _subtract_cycles(table: Table, clocks: _Clocks, terms: SeasonalTerms) -> tuple[Table, Array]:
    part = seasonal_part(_in_blocks(table, clocks), terms).reshape(-1, table.values.shape[1])
    periods = fundamental_periods(jnp.pad(terms.frequencies, (0, SLOTS)), jnp.max(clocks.steps))[
        :SLOTS
    ]
    return _subtract(table, part[clocks.places]), periods


@compiled()
def _find_factors(table: Table, is_driver: Array) -> Array:
    fixed = lax.stop_gradient(table)
    return find_factors(fixed.values, fixed.row_weights, jnp.asarray(fixed.n), is_driver)


@compiled()
def _subtract_factors(table: Table, factor_weights: Array, is_driver: Array) -> tuple[Table, Array]:
    part, loadings = common_part(table.values, table.row_weights, factor_weights, is_driver)
    return _subtract(table, part), loadings * table.scale[: table.variables, None]


def _subtract(table: Table, part: Array) -> Table:
    return dataclasses.replace(table, values=table.values - part).reweighted(
        table.row_weights, table.n
    )
