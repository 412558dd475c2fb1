"""Centring, scaling and averaging rows that may have weights."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jlingam.base.status import is_traced
from jlingam.runtime.compiling import compiled
from jlingam.runtime.precision import as_float, full_precision, unmasked
from jlingam.runtime.workarounds import matvec

# A column counts as collinear when the others leave less than this of its standard deviation.
COLLINEAR = 1e-5


def square_root(values: Array) -> Array:
    """Take square roots, with a derivative of zero at zero: a zero weight or variance stays so."""
    is_zero = values == 0
    return jnp.sqrt(values + is_zero) * ~is_zero


def centred(values: ArrayLike, *, ndim: int, name: str = "X") -> Array:
    """Subtract the mean along axis 0, before narrowing to JAX's float type where possible."""
    if np.ndim(values) != ndim or np.shape(values)[0] < 2:
        raise ValueError(
            f"{name} must be {ndim}-dimensional with at least 2 rows; "
            f"its shape is {np.shape(values)}."
        )
    if is_traced(values):
        array = jnp.asarray(values, dtype=float)
        array = array - array[:1]  # exact for a constant column, and spares the sum an offset
        return array - array.mean(axis=0, keepdims=True)
    host = np.asarray(unmasked(values), dtype=np.float64)
    if not np.isfinite(host).all():
        place = tuple(np.argwhere(~np.isfinite(host))[0].tolist())
        raise ValueError(f"{name} holds NaN or infinity at index {place}; remove that row.")
    host = host - host[:1]
    return as_float(host - host.mean(axis=0))


def row_shares(n: int, weights: Array | None) -> Array:
    """Return each row's share (n,) of a sample: its ``weights``, or else equal shares."""
    # Weakly typed shares would trace a conversion at each use.
    return jnp.full(n, 1 / n, float) if weights is None else weights


def average(values: Array, weights: Array | None) -> Array:
    """Average along the last axis."""
    return matvec(values, row_shares(values.shape[-1], weights))


def moments(columns: Array, shares: Array) -> tuple[Array, Array]:
    """Return ``columns`` (m, r) centred, and their covariance (m, m)."""
    centred = columns - (columns @ shares)[:, None]
    return centred, second_moments(centred, shares)


@jax.custom_jvp
def second_moments(columns: Array, shares: Array) -> Array:
    """Return the mean products (m, m) of ``columns`` (m, r)."""
    return (columns * shares[None]) @ columns.T


@second_moments.defjvp
@full_precision
def _by_symmetry(inputs: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    """One product serves for both factors."""
    (columns, shares), (of_columns, of_shares) = inputs, tangents
    half = (of_columns * shares[None] + columns * of_shares[None] / 2) @ columns.T
    return second_moments(columns, shares), half + half.T


def root_mean_square(values: Array, weights: Array | None = None) -> Array:
    """Return the scale of each centred column, without overflow: (n, ...) -> (...)."""
    peak = jnp.abs(lax.stop_gradient(values)).max(axis=0, keepdims=True)
    unit = jnp.where(peak > 0, peak, 1)
    return peak[0] * square_root(_column_means((values / unit) ** 2, weights))


def standardized(values: Array, weights: Array | None = None) -> Array:
    """Give each column mean 0 and variance 1; a constant one becomes 0. (n, ...) -> (n, ...)."""
    values = recentred(values, weights)
    scale = root_mean_square(values, weights)
    return values / jnp.where(scale > 0, scale, 1)[None]


def recentred(values: Array, weights: Array | None) -> Array:
    """Subtract each column's weighted mean: (n, ...) -> (n, ...)."""
    return values - _column_means(values, weights)[None]


def _column_means(values: Array, weights: Array | None) -> Array:
    return values.mean(axis=0) if weights is None else jnp.tensordot(weights, values, 1)


def unit_variance(values: Array, weights: Array | None) -> Array:
    """Give each row (..., n) mean 0 and variance 1."""
    values = values - average(values, weights)[..., None]
    return values * lax.rsqrt(average(values**2, weights) + 1e-30)[..., None]


@compiled()
def canonical_columns(values: Array, weights: Array | None = None) -> Array:
    """Order standardised columns (n, m) by the shape of their distribution: (m,) indices.

    A search that runs in this order takes the same path however its caller arranged the columns.
    """
    return jnp.argsort(average(jnp.abs(values.T), weights))
