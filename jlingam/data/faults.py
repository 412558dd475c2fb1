"""The door for a fault: normal rows and faulty ones, as untidy as monitoring leaves them."""

import contextlib
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jlingam.base.labels import Names, column_names, labels_of, listed, row_names
from jlingam.base.status import is_traced
from jlingam.data.checks import as_floats, check_finite
from jlingam.data.frames import cells_of, has_columns, is_numeric
from jlingam.stats.distributions.normality import FEWEST_ROWS

# The least move that counts in a column that mostly stands still: of its level, or else absolute.
_OF_A_LEVEL, _FROM_ZERO = 1e-3, 1e-2
_SEEN_FOR_A_GRAPH = 0.6  # of the rows; then any two columns have a fifth of them in common
_MOST_NAMED = 50
_DETERMINED = 1e-3  # of a column's deviation, left by others


class Pair(NamedTuple):
    """Both tables with the columns of the first. NaN stands for whatever is not known."""

    normal: Any  # (n, m)
    faulty: Any  # (k, m)
    names: Names
    notes: list[str]


class Scales(NamedTuple):
    """Each array is (m,)."""

    mean: Any
    unit: Any  # a deviation; or for a column that mostly stands still, the least move that counts
    is_still: Any


def paired(normal: Any, faulty: Any) -> Pair:
    """Match the columns of the two tables, and note those that cannot be compared."""
    (before, names), (after, theirs) = _numbers(normal, "normal"), _numbers(faulty, "faulty")
    (n, m), notes = before.shape, []
    if n < 3 or not len(after):
        raise ValueError(
            f"root_causes needs 3 normal rows and a faulty one, not {n} and {len(after)}."
        )
    labels = labels_of(names, m)
    if names and theirs and names != theirs:
        if not set(names) & set(theirs):
            raise ValueError(
                f"The tables have no column in common: normal has {listed(names)}, and faulty has "
                f"{listed(theirs)}."
            )
        places = [theirs.index(name) if name in theirs else len(theirs) for name in names]
        after = np.pad(after, ((0, 0), (0, 1)), constant_values=np.nan)[:, places]
        if further := [name for name in theirs if name not in names]:
            notes.append(f"Left out, as absent from the normal rows: {listed(further)}.")
    elif after.shape[1] != m:
        raise ValueError(
            f"normal has {m} columns, and faulty {after.shape[1]}. Name the columns of both, so "
            "that they can be matched."
        )
    if not is_traced(before, after):
        lacking = [np.isnan(rows).all(axis=0) for rows in (before, after)]
        if (lacking[0] | lacking[1]).all():
            raise ValueError("No column has numbers in both the normal and the faulty rows.")
        for marked, which in ((lacking[0], "normal"), (lacking[1] & ~lacking[0], "faulty")):
            notes += noted(marked, labels, f"Not judged, as the {which} rows have no numbers")
        gaps = np.isnan(np.vstack([before, after])).any(axis=0) & ~lacking[0] & ~lacking[1]
        notes += noted(gaps, labels, "Judged by the cells that are not empty")
    return Pair(before, after, names, notes)


def scales_of(normal: Any) -> Scales:
    """Summarise the ``normal`` rows (n, m)."""
    xp = jnp if is_traced(normal) else np
    seen = ~xp.isnan(normal)
    count = xp.maximum(seen.sum(axis=0), 1)
    middle = xp.take_along_axis(xp.sort(normal, axis=0), count[None] // 2, 0)[0]
    middle = xp.where(xp.isnan(middle), 0, middle)
    shifted = xp.where(seen, normal - middle[None], 0)
    offset = shifted.sum(axis=0) / count
    deviation = xp.sqrt(xp.sum(((shifted - offset[None]) * seen) ** 2, axis=0) / count)
    is_still = 2 * xp.sum(shifted != 0, axis=0) < count
    least = xp.where((middle == 0) & (deviation == 0), _FROM_ZERO, _OF_A_LEVEL * xp.abs(middle))
    return Scales(middle + offset, xp.maximum(deviation, least * is_still), is_still)


def learnable(
    unit: np.ndarray, labels: tuple[str, ...]
) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """Choose the columns of the standardised normal rows (n, m) that a graph can be learned from.

    Returns their positions, the effects (m, m) by which they determine any others, and notes.
    """
    (n, m), seen = unit.shape, ~np.isnan(unit)
    varies = np.fmax.reduce(unit) > np.fmin.reduce(unit)
    is_sparse = varies & (seen.sum(axis=0) < max(_SEEN_FOR_A_GRAPH * n, FEWEST_ROWS))
    offered, effects = np.flatnonzero(varies & ~is_sparse), np.zeros((m, m))
    whole = unit[seen[:, offered].all(axis=1)][:, offered]
    found = _determined(whole) if len(whole) > len(offered) + 2 else _copies(unit[:, offered])
    effects[np.ix_(offered, offered)] = found
    notes = noted(
        ~varies & seen.any(axis=0), labels, "Constant before, so judged by the size of any move"
    )
    notes += noted(is_sparse, labels, "Too few normal values for a graph, so judged alone")
    notes += noted(
        effects.any(axis=1), labels, "Determined by earlier columns, so suspected only if that ends"
    )
    return offered[~found.any(axis=1)], effects, notes


def noted(marked: Any, labels: tuple[str, ...], what: str) -> list[str]:
    """Say ``what`` was done with the ``marked`` (m,) columns: a sentence, or nothing."""
    named = listed([labels[j] for j in np.flatnonzero(marked)], most=_MOST_NAMED)
    return [f"{what}: {named}."] * bool(named)


def _determined(rows: np.ndarray) -> np.ndarray:
    """Regress each column that the earlier ones determine on them: effects (m, m)."""
    rows, m = rows - rows.mean(axis=0), rows.shape[1]
    left, effects, kept = rows.T @ rows / len(rows), np.zeros((m, m)), list[int]()
    for j, variance in enumerate(np.diag(left).copy()):
        if left[j, j] > _DETERMINED**2 * variance:
            kept.append(j)
            left -= np.outer(left[j], left[j]) / left[j, j]
        elif variance > _DETERMINED**2:
            effects[j, kept] = np.linalg.lstsq(rows[:, kept], rows[:, j])[0]
    return effects * (np.abs(effects) > 10 * _DETERMINED)


def _copies(rows: np.ndarray) -> np.ndarray:
    """As `_determined`, by one other column, in the rows that have both."""
    seen, values = 1.0 * ~np.isnan(rows), np.nan_to_num(rows)
    counts, sums = seen.T @ seen + 1e-12, values.T @ seen
    products, squares = (
        values.T @ values - sums * sums.T / counts,
        (values**2).T @ seen - sums**2 / counts,
    )
    is_copy = np.tril(products**2 > (1 - _DETERMINED**2) * squares * squares.T + 1e-12, -1)
    is_copy &= is_copy.cumsum(axis=1) == 1
    return np.divide(products, squares.T, out=np.zeros_like(products), where=is_copy)


def _numbers(X: Any, which: str) -> tuple[Any, Names]:
    """Read a table, or one row. A frame's columns of text or dates become NaN."""
    values: Any
    if is_traced(X):
        values, names = jnp.asarray(X, float), None
    elif has_columns(X) and not hasattr(X, "left_out"):
        values, names = np.full(np.shape(X), np.nan), column_names(X)
        for j in range(values.shape[1]):
            cells = cells_of(X, j)
            if is_numeric(X, j) or cells.dtype == object:
                with contextlib.suppress(ValueError):
                    values[:, j] = as_floats(cells[:, None], None)[:, 0]
    elif which == "faulty" and np.ndim(X) == 1:
        return _numbers(
            X.to_frame().T.infer_objects() if row_names(X) else np.asanyarray(X)[None], which
        )
    else:
        values, names = as_floats(X, column_names(X)), column_names(X)
    values = values[None] if which == "faulty" and values.ndim == 1 else values
    if values.ndim != 2 or not values.shape[1]:
        raise ValueError(f"{which} must be a table of shape (rows, variables), not {values.shape}.")
    if not is_traced(values) and np.isinf(values).any():
        try:
            check_finite(np.where(np.isnan(values), 0, values), names)
        except ValueError as error:
            raise ValueError(f"In the {which} rows: {error}") from None
    return values, names
