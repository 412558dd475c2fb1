"""A series without its background: the cycles, trend and hidden factors behind its variables."""

import dataclasses
import numbers
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jlingam.base.status import is_traced
from jlingam.data.fields import Removed
from jlingam.data.recordings import Recording
from jlingam.data.table import Table
from jlingam.runtime.compiling import compiled
from jlingam.runtime.padding import padded_length
from jlingam.runtime.precision import as_float
from jlingam.runtime.staging import branch
from jlingam.stats.regression.factors import common_part, found_factors, most_factors
from jlingam.stats.regression.seasons import (
    SLOTS,
    Blocks,
    Terms,
    found_terms,
    fundamentals,
    seasonal_part,
)

_HARMONICS = 12  # of a stated period, which follow any shape over the hours of a day
_OWN_PHASE = 100  # rows that a unit needs, to have amplitudes and phases of its own
_SPARSEST = 8  # steps for each row, beyond which a clock's gaps are not counted


def stated_frequencies(periods: Any, rows: int) -> np.ndarray:
    """Check a caller's ``periods``, and list their frequencies with the harmonics."""
    frequencies = []
    for period in stated_periods(periods):
        count = min(_HARMONICS, int(period / 2))
        frequencies += [round(k / period, 12) for k in range(1, count + 1)]
    if 4 * len(distinct := list(dict.fromkeys(frequencies))) > rows:
        raise ValueError(f"These periods need {4 * len(distinct)} rows, and there are {rows}.")
    return np.array(distinct, float)


def stated_periods(periods: Any) -> tuple[float, ...]:
    """Accept one period or several."""
    listed: list[Any] = (
        np.ravel(np.array(periods, object)).tolist() if not is_traced(periods) else [None]
    )
    if not all(
        isinstance(period, numbers.Real) and 2 <= float(period) < np.inf for period in listed
    ):
        raise ValueError(f"periods must be concrete numbers of steps, from 2, not {periods!r}.")
    return tuple(map(float, listed))


def without_background(
    table: Table, kept: Sequence[Recording], stated: np.ndarray, is_driver: np.ndarray, seek: bool
) -> Table:
    """Subtract the ``stated`` frequencies, and if ``seek`` whatever else is found."""
    assert table.past
    (r, c), m, lags = table.values.shape, table.variables, table.past.lags
    if table.weights is None:  # both ways of a branch must have the same fields
        table = dataclasses.replace(table, weights=table.shares)
    places, steps, back = _blocks(kept, lags, r, c)
    layout, terms = (places, steps), Terms(as_float(stated), jax.device_put(np.int32(0)))
    if seek:
        span = 1 << int(max(steps.max(), steps.shape[1] // 2)).bit_length()
        drivers = tuple(np.flatnonzero(np.tile(is_driver, lags + 1)).tolist())
        terms = _found_terms(table, layout, terms.frequencies, span, drivers)
    xp = jnp if is_traced(terms) else np
    is_needed = xp.asarray(terms.frequencies).any() | (xp.asarray(terms.degree) > 0)
    periods = as_float(np.zeros(SLOTS))
    table, periods = branch(
        is_needed, lambda: _deseasoned(table, layout, back, terms), lambda: (table, periods)
    )
    loadings = as_float(np.zeros((m, most_factors(m))))
    if seek and most_factors(m):
        weights = _found_factors(table, is_driver)
        table, loadings = branch(
            (weights if is_traced(weights) else np.asarray(weights)).any(),
            lambda: _without_factors(table, weights, is_driver),
            lambda: (table, loadings),
        )
    count = (jnp if is_traced(loadings) else np).asarray(loadings).any(axis=0).sum(dtype=np.int32)
    past = dataclasses.replace(table.past, factors=count)  # type: ignore[type-var]
    return dataclasses.replace(table, past=past, removed=Removed(periods, terms.degree, loadings))


def _blocks(kept: Sequence[Recording], lags: int, r: int, c: int) -> tuple[np.ndarray, ...]:
    """Give each long unit a block; the short ones join the first.

    Returns each block's rows (b, length), with -1 for padding; their steps; and the place of each
    of the table's r rows in the flattened blocks.
    """
    counts = np.array([len(own.places) - lags for own in kept])
    units = np.repeat(np.unique([own.unit for own in kept], return_inverse=True)[1], counts)
    is_long = np.bincount(units) >= _OWN_PHASE
    block = (np.maximum(is_long.cumsum() - 1, 0) * is_long)[units]
    within = np.concatenate(list(map(np.arange, counts)))
    clock, sizes = within + np.repeat([own.start for own in kept], counts), np.bincount(block)
    length = r if len(sizes) == 1 else padded_length(int(sizes.max()), c)
    places, steps = (
        np.full((len(sizes), length), -1, np.int32),
        np.zeros((len(sizes), length), np.int32),
    )
    for k, size in enumerate(sizes):
        places[k, :size] = rows = np.flatnonzero(block == k)
        own = clock[rows] - clock[rows].min()
        steps[k, :size] = own if own.max() < _SPARSEST * size else within[rows]
    back = np.argsort(np.where(places < 0, r, places), axis=None, kind="stable")[: len(block)]
    return places, steps, np.resize(back, r).astype(np.int32)


def _in_blocks(table: Table, layout: tuple[Array, Array]) -> Blocks:
    places, steps = layout
    shares = jnp.where(places < 0, 0, table.shares[places] + 1e-20)
    totals = shares.sum(axis=1)
    return Blocks(table.values[places], shares / totals[:, None], steps, 1 + totals * table.n)


@compiled("span", "drivers")
def _found_terms(
    table: Table, layout: tuple[Array, Array], stated: Array, span: int, drivers: tuple[int, ...]
) -> Terms:
    blocks = lax.stop_gradient(_in_blocks(table, layout))
    return found_terms(blocks, stated, table.variables, span, drivers)


@compiled()
def _deseasoned(
    table: Table, layout: tuple[Array, Array], back: Array, terms: Terms
) -> tuple[Table, Array]:
    part = seasonal_part(_in_blocks(table, layout), terms).reshape(-1, table.values.shape[1])
    periods = fundamentals(jnp.pad(terms.frequencies, (0, SLOTS)), layout[1].max())[:SLOTS]
    return _less(table, part[back]), periods


@compiled()
def _found_factors(table: Table, is_driver: Array) -> Array:
    return found_factors(*lax.stop_gradient((table.values, table.shares, table.n)), is_driver)


@compiled()
def _without_factors(table: Table, weights: Array, is_driver: Array) -> tuple[Table, Array]:
    part, loadings = common_part(table.values, table.shares, weights, is_driver)
    return _less(table, part), loadings * table.scale[: len(weights), None]


def _less(table: Table, part: Array) -> Table:
    return dataclasses.replace(table, values=table.values - part).reweighted(table.shares, table.n)
