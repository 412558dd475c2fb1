"""Which columns of a fault's normal rows a graph can be learned from."""

from typing import NamedTuple

import numpy as np

from jlingam.data.faults import Fault, note_columns
from jlingam.stats.distributions.normality import FEWEST_ROWS

_LEAST_SEEN = 0.6  # of the rows; then any two columns have a fifth of them in common
_COLLINEAR = 1e-3  # a residual's standard deviation, as a fraction of its column's


class Learnable(NamedTuple):
    """The columns that are not constant, mostly missing, or determined by earlier ones."""

    columns: np.ndarray  # their positions
    exact_effects: np.ndarray  # (m, m) by which they determine any others
    notes: list[str]


def find_learnable(fault: Fault) -> Learnable:
    """Choose the columns, from normal rows that are concrete."""
    rows, names = np.asarray(fault.normal), fault.names
    n, m = rows.shape
    seen = ~np.isnan(rows)
    varies = np.fmax.reduce(rows) > np.fmin.reduce(rows)
    is_sparse = varies & (seen.sum(axis=0) < max(_LEAST_SEEN * n, FEWEST_ROWS))
    usable = np.flatnonzero(varies & ~is_sparse)
    complete = rows[seen[:, usable].all(axis=1)][:, usable]
    is_tall = len(complete) > len(usable) + 2
    effects = np.zeros((m, m))
    effects[np.ix_(usable, usable)] = _exact_fits(complete) if is_tall else _copies(rows[:, usable])
    is_constant = ~varies & seen.any(axis=0)
    is_determined = np.count_nonzero(effects, axis=1) > 0
    notes = note_columns(is_constant, names, "Constant before, so judged by the size of any move")
    notes += note_columns(is_sparse, names, "Too few normal values for a graph, so judged alone")
    notes += note_columns(
        is_determined, names, "Determined by earlier columns, so suspected only if that ends"
    )
    return Learnable(usable[~is_determined[usable]], effects, notes)


def _exact_fits(rows: np.ndarray) -> np.ndarray:
    """Return the slopes (m, m) of each column on the earlier ones, if it is collinear with them."""
    rows = rows - rows.mean(axis=0)
    partial_covariance = rows.T @ rows / len(rows)  # given the columns kept so far
    slopes = np.zeros_like(partial_covariance)
    kept = []
    for j, variance in enumerate(np.diag(partial_covariance).copy()):
        pivot = partial_covariance[j]
        if pivot[j] > _COLLINEAR**2 * variance:
            kept.append(j)
            partial_covariance -= np.outer(pivot, pivot) / pivot[j]
        elif variance > _COLLINEAR**2:
            slopes[j, kept] = np.linalg.lstsq(rows[:, kept], rows[:, j])[0]
    return np.where(np.abs(slopes) > 10 * _COLLINEAR, slopes, 0)


def _copies(rows: np.ndarray) -> np.ndarray:
    """As `_exact_fits`, on the first column with a correlation of ±1 in the rows that have both."""
    seen, values = (~np.isnan(rows)).astype(float), np.nan_to_num(rows)
    counts, sums = seen.T @ seen + 1e-12, values.T @ seen
    products = values.T @ values - sums * sums.T / counts
    squares = (values**2).T @ seen - sums**2 / counts
    is_copy = np.tril(products**2 > (1 - _COLLINEAR**2) * squares * squares.T + 1e-12, -1)
    is_copy &= is_copy.cumsum(axis=1) == 1
    return np.divide(products, squares.T, out=np.zeros_like(products), where=is_copy)
