"""The entry for a fault's data: normal and faulty rows, as untidy as monitoring leaves them."""

import contextlib
from typing import NamedTuple

import numpy as np

from jlingam.base.labels import Names, Variable, column_names, labels_of, listed, row_names
from jlingam.base.status import concrete_only, is_traced, muted
from jlingam.base.tables import Data, is_file, is_pandas
from jlingam.data.arrays import as_numbers
from jlingam.data.checks import as_floats, check_finite
from jlingam.data.frames import cells_of, has_columns, is_numeric
from jlingam.data.recordings import recordings
from jlingam.runtime.precision import as_float
from jlingam.runtime.staging import Numbers, is_staging, namespace
from jlingam.stats.regression.changes import Rows

# The least move that counts in a column that is mostly constant.
_LEAST_RELATIVE_MOVE = 1e-3
_LEAST_MOVE_FROM_ZERO = 1e-2
_LARGEST_VALUE = 1e8  # standard deviations; a fourth power of more would overflow
_MOST_NAMED = 50


class Fault(NamedTuple):
    """Both tables as (x - mean) / unit, with the columns of the first. NaN is a missing cell."""

    normal: Numbers  # (n, m)
    faulty: Numbers  # (k, m)
    mean: Numbers  # (m,) of the normal rows
    unit: Numbers  # (m,) their standard deviation, or the least move that counts
    is_still: Numbers  # (m,) the columns that have one value in most of them
    names: Names
    notes: list[str]
    can_tidy: bool  # whether the normal rows' values may decide which columns get a graph


def read_fault(normal: Data, faulty: Data, *options: object) -> Fault:
    """Match the columns of the two tables, and standardise both by the normal rows.

    The ``options`` are the estimator's other inputs. If one is traced, so will the graph be.
    """
    before, names = _read_table(normal, "normal")
    after, faulty_names = _read_table(_as_table(faulty), "faulty")
    (n, m), notes = before.shape, []
    if n < 3 or not len(after):
        raise ValueError(
            f"root_causes needs 3 normal rows and a faulty one, not {n} and {len(after)}."
        )
    if names and faulty_names and names != faulty_names:
        if not set(names) & set(faulty_names):
            raise ValueError(
                f"The tables have no column in common: normal has {listed(names)}, and faulty has "
                f"{listed(faulty_names)}."
            )
        after = np.pad(after, ((0, 0), (0, 1)), constant_values=np.nan)
        after = after[:, find_names(names, faulty_names)]
        if extra := [name for name in faulty_names if name not in names]:
            notes.append(f"Left out, as absent from the normal rows: {listed(extra)}.")
    elif after.shape[1] != m:
        raise ValueError(
            f"normal has {m} columns, and faulty {after.shape[1]}. Name the columns of both, so "
            "that they can be matched."
        )
    if not is_traced(before, after):
        notes += _note_missing_cells(np.isnan(before), np.isnan(after), names)
    mean, unit, is_still = _location_and_scale(before)
    before, after = ((rows - mean[None]) / unit[None] for rows in (before, after))
    can_tidy = not (is_traced(before, options) or is_staging())
    return Fault(before, after, mean, unit, is_still, names, notes, can_tidy)


def find_names(names: tuple[str, ...], among: tuple[str, ...]) -> np.ndarray:
    """Return each name's position ``among`` others; one past the last, if it is not there."""
    return np.array([among.index(name) if name in among else len(among) for name in names])


def note_columns(marked: np.ndarray, names: Names, what: str) -> list[str]:
    """Return a sentence on ``what`` was done with the ``marked`` (m,) columns, if there are any."""
    labels = [labels_of(names, len(marked))[j] for j in np.flatnonzero(marked)]
    return [f"{what}: {listed(labels, most=_MOST_NAMED)}."] if labels else []


def lagged_rows(
    values: Numbers, X: Data, group: Variable | None, lags: int
) -> tuple[Numbers, np.ndarray]:
    """Return the ``values`` (n, m) of ``X`` in time's order, with their past: (n, (1 + lags) m).

    The past is NaN before a recording's start. Also returns each row's position (n,) in ``X``.
    """
    stretches = [np.arange(len(values))]
    if len(values) > 2 and hasattr(X, "columns"):
        with muted():
            stretches = [recording.places for recording in recordings(X, group)[0]]
    padded = (np.pad(rows, (lags, 0), constant_values=-1) for rows in stretches)
    windows = [np.lib.stride_tricks.sliding_window_view(rows, lags + 1) for rows in padded]
    rows = np.concatenate(windows)[:, ::-1]
    values = namespace(values).pad(values, ((0, 1), (0, 0)), constant_values=np.nan)  # row -1
    return values[rows].reshape(len(rows), -1), rows[:, 0].astype(np.int32)


def as_rows(values: Numbers, length: int) -> Rows:
    """Return ``values`` (n, c) for the core, with infinity as NaN, which then sets the status.

    Concrete ones are padded to ``length`` rows, so that many tables share one compiled program.
    """
    xp = namespace(values)
    padding = 0 if is_traced(values) else length - len(values)
    columns = xp.pad(values.T, ((0, 0), (0, padding)), constant_values=np.nan)
    seen = ~xp.isnan(columns)
    bounded = xp.where(xp.isinf(columns), np.nan, xp.clip(columns, -_LARGEST_VALUE, _LARGEST_VALUE))
    return Rows(as_float(xp.where(seen, bounded, 0)), seen)


def _location_and_scale(normal: Numbers) -> tuple[Numbers, Numbers, Numbers]:
    """Return the ``mean``, ``unit`` and ``is_still`` of a `Fault`."""
    xp = namespace(normal)
    seen = ~xp.isnan(normal)
    count = xp.maximum(seen.sum(axis=0), 1)
    median = xp.take_along_axis(xp.sort(normal, axis=0), count[None] // 2, 0)[0]
    median = xp.where(xp.isnan(median), 0, median)
    shifted = xp.where(seen, normal - median[None], 0)
    offset = shifted.sum(axis=0) / count
    sd = xp.sqrt(xp.sum(xp.where(seen, shifted - offset[None], 0) ** 2, axis=0) / count)
    is_still = 2 * xp.sum(shifted != 0, axis=0) < count
    is_zero = (median == 0) & (sd == 0)
    least = xp.where(is_zero, _LEAST_MOVE_FROM_ZERO, _LEAST_RELATIVE_MOVE * xp.abs(median))
    return median + offset, xp.where(is_still, xp.maximum(sd, least), sd), is_still


def _note_missing_cells(in_normal: np.ndarray, in_faulty: np.ndarray, names: Names) -> list[str]:
    no_normal, no_faulty = np.stack([in_normal.all(axis=0), in_faulty.all(axis=0)])
    if (no_normal | no_faulty).all():
        raise ValueError("No column has numbers in both the normal and the faulty rows.")
    has_gaps = (in_normal.any(axis=0) | in_faulty.any(axis=0)) & ~no_normal & ~no_faulty
    not_judged = "Not judged, as the {} rows have no numbers"
    return [
        *note_columns(no_normal, names, not_judged.format("normal")),
        *note_columns(no_faulty & ~no_normal, names, not_judged.format("faulty")),
        *note_columns(has_gaps, names, "Judged by the cells that are not empty"),
    ]


def _as_table(X: Data) -> Data:
    """Return a table as it is, and one row (m,) as a table (1, m)."""
    if is_traced(X):
        return namespace(X).atleast_2d(as_numbers(X))
    if np.ndim(X) != 1:
        return X
    if is_pandas(X) and row_names(X):
        return X.to_frame().T.infer_objects()
    return np.asanyarray(X)[None]


def _read_table(X: Data, which: str) -> tuple[Numbers, Names]:
    """Return the values (n, m) and the names. A frame's columns of text or dates become NaN."""
    names = column_names(X)
    values = _numeric_columns(X) if has_columns(X) and not is_file(X) else as_numbers(X)
    if values.ndim != 2 or not values.shape[1]:
        raise ValueError(f"{which} must be a table of shape (rows, variables), not {values.shape}.")
    _refuse_infinity(values, names, which)
    return values, names


def _numeric_columns(frame: Data) -> np.ndarray:
    values = np.full(np.shape(frame), np.nan)
    for j in range(np.shape(frame)[1]):
        cells = cells_of(frame, j)
        if is_numeric(frame, j) or cells.dtype == object:
            with contextlib.suppress(ValueError):
                values[:, j] = as_floats(cells[:, None], None)[:, 0]
    return values


@concrete_only
def _refuse_infinity(values: Numbers, names: Names, which: str) -> None:
    try:
        if np.isinf(values).any():
            check_finite(np.where(np.isnan(values), 0, values), names)
    except ValueError as error:
        raise ValueError(f"In the {which} rows: {error}") from None
