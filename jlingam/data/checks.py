"""The checks of concrete data, whose errors name the column and the remedy."""

import itertools
from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np
import scipy.linalg

from jlingam.base.labels import Names, column_names, describe_columns
from jlingam.base.status import warn
from jlingam.base.tables import Data, as_frame, is_file
from jlingam.runtime.escalation import ask_for_64_bits
from jlingam.runtime.precision import is_64_bit, unmasked
from jlingam.runtime.threads import on_one_thread
from jlingam.stats.scaling import COLLINEAR

if TYPE_CHECKING:
    from narwhals.dtypes import DType

USE_DISCOVER = "Use discover, which does, or pass numeric columns only."

_FEW_VALUES = 10
# Limits for a residual's standard deviation, as a fraction of its column's.
_FLOAT32_COLLINEAR = 3e-4
_FLOAT32_UNSTABLE = 0.03  # at half of this, a search in float32 often fails to converge


class Collinear(ValueError):
    """Some columns determine another."""


def column_types(X: Data) -> list["DType"]:
    """Return the Narwhals type of each column of a frame, and none for any other table."""
    column_names(X)  # refuses a repeated name, before Narwhals does in other words
    frame = as_frame(X)
    return [] if frame is None else frame.schema.dtypes()


def as_floats(X: Data, names: Names) -> np.ndarray:
    """Return ``X`` as a NumPy array of float64, or name a column that is not numeric."""
    if dates := [j for j, dtype in enumerate(column_types(X)) if dtype.is_temporal()]:
        raise ValueError(
            f"Dates or times in {name_columns(dates, names)}. Pass numeric columns only."
        )
    if is_file(X) and X.levels:
        raise ValueError(
            f"This takes no category, such as {describe_columns(X.levels)}. {USE_DISCOVER}"
        )
    X = unmasked(X)
    try:
        array = np.asarray(X)
    except ValueError as error:
        raise ValueError("X must be a table whose rows all have the same length.") from error
    if array.ndim != 2:
        return array  # for the caller to refuse
    if array.dtype.kind in "biuf":
        return array.astype(np.float64, copy=False)
    if array.dtype.kind not in "OUS":
        raise ValueError(f"X must hold real numbers, not {array.dtype}.")
    floats = np.empty(array.shape)
    for (row, column), cell in np.ndenumerate(array):
        try:
            floats[row, column] = np.nan if str(cell) in ("None", "<NA>") else float(cell)
        except (TypeError, ValueError):
            raise ValueError(
                f"Row {row} of {name_columns([column], names)} holds {str(cell)!r}, which is "
                "not a number. Correct it; or if the column is a category, use discover and name "
                "it in categorical. The other methods take numeric columns only."
            ) from None
    return floats


def name_columns(columns: Iterable[int], names: Names) -> str:
    """Write "columns 'a', 'b'" for these positions, or "columns 0, 1" if there are no names."""
    return describe_columns(names[j] if names else int(j) for j in columns)


def check_shape(shape: tuple[int, ...], method: str, tall: bool) -> None:
    """Require a table that is large enough for ``method``, with m + 2 rows if ``tall``."""
    if len(shape) != 2:
        raise ValueError(f"X must be a table of shape (samples, variables), not {shape}.")
    n, m = shape
    if m < 2:
        raise ValueError(f"{method} needs at least 2 columns; X has {m}.")
    if n < 4:
        raise ValueError(f"Too few rows: {method} needs at least 4, and X has {n}.")
    if tall and n < m + 2:
        raise ValueError(
            f"Too few rows: {method} needs at least {m + 2} rows for {m} columns, and X has {n}. "
            "Use discover or highdim_lingam, which accept more variables than rows. If the "
            "variables are in the rows, transpose X."
        )


def check_finite(host: np.ndarray, names: Names, remedy: str = "") -> None:
    """Refuse infinity, and refuse NaN with any ``remedy`` of the caller's."""
    bad = ~np.isfinite(host)
    if bad.any():
        has_missing = np.isnan(host[bad]).any()
        kind = "Missing value (NaN) or infinity" if has_missing else "Infinity"
        raise ValueError(
            f"{kind} in {name_columns(np.flatnonzero(bad.any(axis=0)), names)}, first in row "
            f"{bad.any(axis=1).argmax()} (counting from 0). "
            + (remedy if has_missing and remedy else "Drop or fill those rows.")
        )


def standardized_columns(host: np.ndarray, names: Names) -> tuple[np.ndarray, np.ndarray]:
    """Return (x - mean) / sd (n, m) and sd (m,). Refuses a constant, and an extreme scale."""
    unit = np.subtract(host, host[0], order="F")  # columns contiguous, for the reductions below
    spread = np.maximum(unit.max(axis=0), -unit.min(axis=0))
    constant = spread <= 4 * np.finfo(float).eps * np.abs(host[0])
    if constant.any():
        raise ValueError(f"Constant {name_columns(np.flatnonzero(constant), names)}: remove it.")
    extreme = np.abs(np.log10(spread)) > (150 if is_64_bit() else 18)
    if extreme.any():
        raise ValueError(
            f"The scale of {name_columns(np.flatnonzero(extreme), names)} is beyond this "
            "floating-point precision. Change its units, or set JAX_ENABLE_X64=1."
        )
    unit -= unit.mean(axis=0)
    scale = np.sqrt(np.einsum("ij,ij->j", unit, unit) / len(unit))
    unit /= scale
    return unit, scale


def check_collinearity(unit: np.ndarray, names: Names, among: np.ndarray | None = None) -> None:
    """Refuse a standardised column that others determine, and warn of one that they nearly do.

    Of a series, only those ``among`` (m,) count. It may be nearly collinear by being smooth, which
    no user can mend, so it gets more precision.
    """
    if among is not None and not among.all():
        unit = unit[:, among]
        names = names and tuple(itertools.compress(names, among))
    n, m = unit.shape
    with on_one_thread():  # in SciPy, since NumPy has threads of its own
        correlation = scipy.linalg.blas.dgemm(1 / n, unit, unit, trans_a=True)
        factor, failed_at = scipy.linalg.lapack.dpotrf(correlation, lower=True)
    if n < m + 2:  # some combination of columns always vanishes, so only copies are an error
        pairs = np.argwhere(np.triu(1 - correlation**2 < (COLLINEAR / n) ** 2 + 1e-14, k=1))
        if len(pairs):
            raise Collinear(_collinear_message(pairs[0], names))
        return
    residual_sd = np.diag(factor).copy()  # of each column, regressed on the earlier ones
    if failed_at:
        residual_sd[failed_at - 1 :] = 0
    if among is not None and COLLINEAR <= residual_sd.min() < _FLOAT32_UNSTABLE:
        ask_for_64_bits()
    limit = COLLINEAR if is_64_bit() else _FLOAT32_COLLINEAR
    if residual_sd.min() >= limit:
        return
    exact = residual_sd.min() < COLLINEAR
    last = int(np.argmax(residual_sd < (COLLINEAR if exact else limit)))
    slopes = np.abs(np.linalg.solve(correlation[:last, :last], correlation[:last, last]))
    negligible = min(1e-4 if exact else 1e-2, slopes.max() / 2)
    involved = [*np.flatnonzero(slopes > negligible).tolist(), last]
    if exact:
        raise Collinear(_collinear_message(involved, names))
    warn(
        f"Nearly collinear {name_columns(involved, names)}: float32 may not resolve their effects. "
        "Set JAX_ENABLE_X64=1, or remove one."
    )


def _collinear_message(columns: Iterable[int], names: Names) -> str:
    return (
        f"Collinear {name_columns(columns, names)}: one is a linear function of the rest, with no "
        "noise of its own. Remove one of them."
    )


def warn_if_discrete(host: np.ndarray, names: Names) -> None:
    """Warn of columns with a handful of values."""
    few = min(_FEW_VALUES, max(2, len(host) // 3))
    head = np.sort(
        host[: 5 * _FEW_VALUES], axis=0
    )  # enough to clear nearly every continuous column
    suspects = np.flatnonzero((head[1:] != head[:-1]).sum(axis=0) < few)
    discrete = [int(j) for j in suspects if len(np.unique(host[:, j])) <= few]
    if discrete:
        warn(
            f"Only a few distinct values in {name_columns(discrete, names)}. The model assumes "
            "continuous variables, so edges that touch them may be wrong. discover takes "
            "categories."
        )
