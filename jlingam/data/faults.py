"""The entry for a fault's data: normal and faulty rows, as untidy as monitoring leaves them."""

from typing import NamedTuple

import numpy as np

from jlingam.base.labels import Names
from jlingam.base.tables import Data
from jlingam.data.fault_series import seasonal_values
from jlingam.data.fault_tables import match_tables
from jlingam.runtime.precision import as_float
from jlingam.runtime.staging import Numbers, namespace
from jlingam.stats.regression.changes import Rows

# The least move that counts in a column that is mostly constant.
_LEAST_RELATIVE_MOVE = 1e-3
_LEAST_MOVE_FROM_ZERO = 1e-2
# A cell is an outlier beyond one of these multiples of a quantile of the distances from the median.
# For Gaussian noise they are 6.6 and 10 standard deviations; the second is for frequent outliers.
_OUTLIER = {0.9: 4, 0.5: 15}
_MASS = 0.4  # of the rows, at a floor or a ceiling
_RARE = 0.01  # of the rows; outliers that are more frequent belong to a column's usual swings
_LARGEST_VALUE = 1e8  # standard deviations; a fourth power of more would overflow


class Fault(NamedTuple):
    """Both tables as (x - mean) / unit, with the columns of the first. NaN is a missing cell."""

    normal: Numbers  # (n, m)
    faulty: Numbers  # (k, m)
    seasonal: Numbers  # (k, m) the cycles that were subtracted from it, in units
    mean: Numbers  # (m,) of the normal rows, without outliers
    unit: Numbers  # (m,) their standard deviation, or the least move that counts
    is_still: Numbers  # (m,) the columns that have one value in most of them
    limit: Numbers  # (m,) the standardised size beyond which a normal cell is an outlier
    swing: Numbers  # (m,) the standardised deviation with all but rare outliers; at least 1
    is_sorted: Numbers  # whether the normal rows are in the order of a column, and not of time
    names: Names
    notes: list[str]
    is_concrete: bool  # as in `Matched`


def read_fault(
    normal: Data, faulty: Data, *options: object, waves: np.ndarray | None = None
) -> Fault:
    """Match the columns of the two tables, and standardise both by the normal rows.

    The ``options`` are as in `match_tables`. Any ``waves`` (n + k, w) are fitted to the normal
    rows, and subtracted from all.
    """
    before, after, names, notes, is_concrete = match_tables(normal, faulty, *options)
    mean, unit, is_still, limit = _location_and_scale(before)
    seasonal = np.zeros(after.shape)
    if waves is not None:
        deviations = before - mean
        ordinary = np.where((np.abs(deviations) <= limit * unit) & ~is_still, deviations, np.nan)
        earlier, seasonal = np.split(seasonal_values(ordinary, waves), [len(before)])
        before, after = before - earlier, after - seasonal
        mean, unit, is_still, limit = _location_and_scale(before)
    before, after = ((rows - mean[None]) / unit[None] for rows in (before, after))
    return Fault(
        normal=before,
        faulty=after,
        seasonal=seasonal / unit[None],
        mean=mean,
        unit=unit,
        is_still=is_still,
        limit=limit,
        swing=_swing(before, limit),
        is_sorted=_is_sorted(before, after),
        names=names,
        notes=notes,
        is_concrete=is_concrete,
    )


def as_rows(values: Numbers, length: int) -> Rows:
    """Return ``values`` (n, c) for the core, with infinity as NaN, which then sets the status.

    They are padded to ``length`` rows, so that many tables share one compiled program.
    """
    xp = namespace(values)
    columns = xp.pad(values.T, ((0, 0), (0, length - len(values))), constant_values=np.nan)
    seen = ~xp.isnan(columns)
    bounded = xp.where(xp.isinf(columns), np.nan, xp.clip(columns, -_LARGEST_VALUE, _LARGEST_VALUE))
    return Rows(as_float(xp.where(seen, bounded, 0)), seen)


def _location_and_scale(normal: Numbers) -> tuple[Numbers, Numbers, Numbers, Numbers]:
    """Return the ``mean``, ``unit``, ``is_still`` and ``limit`` of a `Fault`."""
    xp = namespace(normal)
    seen = ~xp.isnan(normal)
    count = xp.maximum(seen.sum(axis=0), 1)
    ranked = xp.sort(normal, axis=0)
    median = xp.take_along_axis(ranked, count[None] // 2, 0)[0]
    median = xp.where(xp.isnan(median), 0, median)
    is_still = 2 * xp.sum(seen & (normal != median[None]), axis=0) < count
    # Just beside a floor or a ceiling, the median would make outliers of most other values.
    ends = xp.take_along_axis(ranked, xp.stack([0 * count, count - 1]), 0)
    for end in ends:
        is_mass = xp.sum(normal == end[None], axis=0) > _MASS * count + 1
        median = xp.where(is_mass & ~is_still, end, median)
    shifted = xp.where(seen, normal - median[None], 0)
    differing = xp.sum(shifted != 0, axis=0)  # ties do not count, or a rare event would be far
    distances = xp.sort(xp.abs(shifted), axis=0)
    beyond = [(xp.maximum(differing - 1, 0) * (1 - q) + 0.85).astype(int) for q in _OUTLIER]
    multiples = np.array(list(_OUTLIER.values()))[:, None]
    reach = (multiples * xp.take_along_axis(distances, len(normal) - 1 - xp.stack(beyond), 0)).min(
        axis=0
    )
    kept = seen & (xp.abs(shifted) <= reach[None])
    count = xp.maximum(kept.sum(axis=0), 1)
    offset = xp.where(kept, shifted, 0).sum(axis=0) / count
    sd = xp.sqrt(xp.sum(xp.where(kept, shifted - offset[None], 0) ** 2, axis=0) / count)
    is_zero = (median == 0) & (sd == 0)
    least = xp.where(is_zero, _LEAST_MOVE_FROM_ZERO, _LEAST_RELATIVE_MOVE * xp.abs(median))
    unit = xp.where(is_still, xp.maximum(sd, least), sd)
    return median + offset, unit, is_still, (reach + xp.abs(offset)) / unit


def _swing(normal: Numbers, limit: Numbers) -> Numbers:
    """Return the ``swing`` of a `Fault`."""
    xp = namespace(normal)
    sizes, count = xp.abs(xp.nan_to_num(normal)), xp.sum(~xp.isnan(normal), axis=0)
    most = xp.maximum(xp.sort(sizes, axis=0)[-2 - int(_RARE * len(normal))], limit)
    squares = xp.sum(xp.minimum(sizes, most[None]) ** 2, axis=0)
    return xp.sqrt(xp.maximum(squares / xp.maximum(count, 1), 1))


def _is_sorted(normal: Numbers, faulty: Numbers) -> Numbers:
    """Tell whether a column only rises, or only falls, as a sorted sample does.

    A counter or a leak does so in time. But its steps are even or mostly zero, or the faulty rows
    carry on from where it stood.
    """
    xp = namespace(normal, faulty)
    way = xp.sign(normal[-1:] - normal[:1])
    steps, later = (
        xp.diff(rows * way, axis=0) for rows in (normal, xp.vstack([normal[-1:], faulty]))
    )
    is_monotone = (steps >= 0).all(axis=0) & (2 * (steps > 0).sum(axis=0) > len(steps))
    is_uneven = 2 * steps.std(axis=0) > steps.mean(axis=0)
    return (is_monotone & is_uneven & (later < 0).any(axis=0)).any()
