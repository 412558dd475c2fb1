"""Centring, scaling and averaging rows that may have weights."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jlingam.base.status import is_traced
from jlingam.runtime.compiling import compiled
from jlingam.runtime.precision import as_float, unmasked
from jlingam.runtime.workarounds import weighted_sum

# A column counts as collinear when the others leave less than this of its standard deviation.
COLLINEAR = 1e-5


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


def centred_pair(x: ArrayLike, y: ArrayLike) -> tuple[Array, Array]:
    """Centre two vectors of one length."""
    first, second = centred(x, ndim=1, name="x"), centred(y, ndim=1, name="y")
    if len(first) != len(second):
        raise ValueError(f"x has {len(first)} values, but y has {len(second)}.")
    return first, second


def row_shares(n: int, weights: Array | None) -> Array:
    """Return each row's share (n,) of a sample: its ``weights``, or else equal shares."""
    return jnp.full(n, 1 / n) if weights is None else weights


def average(values: Array, weights: Array | None) -> Array:
    """Average along the last axis."""
    return weighted_sum(values, row_shares(values.shape[-1], weights))


def moments(columns: Array, shares: Array) -> tuple[Array, Array]:
    """Return ``columns`` (m, r) centred, and their covariance (m, m)."""
    centred = columns - (columns @ shares)[:, None]
    return centred, (centred * shares[None]) @ centred.T


def root_mean_square(values: Array) -> Array:
    """Return the scale of each centred column, without overflow: (n, ...) -> (...)."""
    peak = jnp.abs(values).max(axis=0, keepdims=True)
    unit = jnp.where(peak > 0, peak, 1)
    return peak[0] * jnp.sqrt(jnp.mean((values / unit) ** 2, axis=0))


def standardized(values: Array) -> Array:
    """Give each column mean 0 and variance 1; a constant one becomes 0. (n, ...) -> (n, ...)."""
    values = values - values.mean(axis=0, keepdims=True)
    scale = root_mean_square(values)
    return values / jnp.where(scale > 0, scale, 1)[None]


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
