"""The entry for the arrays and the weights that a caller passes to a statistic.

Concrete input is checked and centred in NumPy's float64, so a large offset costs no digits and
nothing is compiled. This is the only file of `stats` that asks whether a value is traced.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jlingam.base.labels import align_rows
from jlingam.base.status import is_traced
from jlingam.runtime.compiling import compiled
from jlingam.runtime.precision import as_float, unmasked
from jlingam.stats.scaling import centre_columns


class Sample(NamedTuple):
    """How much each row counts, and how much evidence the rows hold together."""

    weights: Array | None  # (r,) summing to 1, or None if they are equal
    n: Array | int  # Kish's effective sample size, 1 / sum(weights^2)


def as_array(values: ArrayLike, dtype: type = float) -> Array | np.ndarray:
    """Return ``values`` as a NumPy array with NaN in masked cells, or a JAX array if traced."""
    return jnp.asarray(values, dtype) if is_traced(values) else np.asarray(unmasked(values), dtype)


def normalise_weights(weights: ArrayLike | None, rows: int, fewest: int = 2) -> Sample:
    """Return a caller's ``weights`` (rows,) scaled to sum to 1, with the effective sample size.

    They must be finite and not negative, and at least ``fewest`` must be positive. Otherwise this
    raises, or under a transform makes every weight NaN.
    """
    if weights is None:
        return Sample(None, rows)
    if np.shape(weights) != (rows,):
        raise ValueError(
            f"weights must have one value for each of the {rows} rows, not the shape "
            f"{np.shape(weights)}."
        )
    given = as_array(weights)
    if isinstance(given, Array):  # traced
        return _normalise_or_nan(given, fewest)
    return _normalise_or_raise(given, fewest)


def _normalise_or_raise(weights: np.ndarray, fewest: int) -> Sample:
    if (is_bad := ~(np.isfinite(weights) & (weights >= 0))).any():
        row = is_bad.argmax()
        raise ValueError(
            f"weights must be finite and not negative, but row {row} has {weights[row]}."
        )
    if (n := np.count_nonzero(weights)) < fewest:
        raise ValueError(f"Too few rows: {fewest} must have a weight above zero, and {n} do.")
    weights = weights / weights.max()  # or their sum could overflow
    weights /= weights.sum()
    return Sample(as_float(weights), max(round(1 / (weights @ weights)), fewest))


@compiled()
def _normalise_or_nan(weights: Array, fewest: Array) -> Sample:
    positive = jnp.where(weights > 0, weights, 0)
    total = positive.sum()
    is_valid = (weights >= 0).all() & (jnp.sum(weights > 0) >= fewest) & jnp.isfinite(total)
    normalised = positive / total
    n = jnp.maximum(jnp.rint(1 / (normalised @ normalised)).astype(int), fewest)
    return Sample(normalised * jnp.where(is_valid, 1, jnp.nan), n)


def zero_weight_rows(weights: ArrayLike) -> Array | np.ndarray:
    """Mark the rows (n,) of weight zero, in NumPy if they are known, as they are under ``grad``."""
    return as_array(as_array(weights) == 0, bool)


def align_with_weights(
    weights: ArrayLike | None, table: ArrayLike
) -> tuple[ArrayLike | None, ArrayLike]:
    """Return ``weights`` in the order of any pandas index of ``table``, and the table.

    A row of weight zero becomes a copy of the first row that counts, so that whatever it held, even
    NaN, has no effect.
    """
    weights = align_rows(weights, table, "weights")
    return weights, _overwrite_zero_weight_rows(table, weights)


def _overwrite_zero_weight_rows(table: ArrayLike, weights: ArrayLike | None) -> ArrayLike:
    if weights is None or np.shape(table)[:1] != np.shape(weights):
        return table  # a wrong length is refused later, with its own message
    absent = zero_weight_rows(weights)
    if isinstance(absent, Array):  # traced
        return as_float(table)[jnp.where(absent, absent.argmin(), jnp.arange(len(absent)))]
    if not absent.any():
        return table
    return as_array(table)[np.where(absent, absent.argmin(), np.arange(len(absent)))]


def centred_sample(X: ArrayLike, weights: ArrayLike | None) -> tuple[Array, Sample]:
    """Return ``X`` (n, m) less its unweighted means, and its checked weights."""
    weights, X = align_with_weights(weights, X)
    values = centre_columns(as_array(X), ndim=2)
    return values, normalise_weights(weights, len(values))


def centred_pair(
    x: ArrayLike,
    y: ArrayLike,
    weights: ArrayLike | None,
    names: tuple[str, str] = ("x", "y"),
    dimensions: tuple[int, int] = (1, 1),
) -> tuple[tuple[Array, Array], Sample]:
    """Return ``x`` and ``y`` less their unweighted means, and checked weights.

    Each must be (n,) or (n, p), as its ``dimensions`` say. An error uses their ``names``.
    """
    y = align_rows(y, x, "the second argument")
    weights, x = align_with_weights(weights, x)
    y = _overwrite_zero_weight_rows(y, weights)
    first = centre_columns(as_array(x), ndim=dimensions[0], name=names[0])
    second = centre_columns(as_array(y), ndim=dimensions[1], name=names[1])
    if len(first) != len(second):
        unit = "rows" if dimensions[0] == 2 else "values"
        raise ValueError(f"{names[0]} has {len(first)} {unit}, but {names[1]} has {len(second)}.")
    return (first, second), normalise_weights(weights, len(first))
