"""Centring, scaling and small linear algebra, shared by the statistics."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jlingam.base.status import is_traced

# A column counts as collinear when the others leave less than this of its standard deviation.
COLLINEAR = 1e-5

_FUSED_WIDTH = 12
_FUSED_ROWS = 8
_LONG_ROWS = 256


def is_64_bit() -> bool:
    """Tell whether JAX is in 64-bit mode, in which all the library's work is in float64."""
    return jnp.result_type(float) == np.float64


def as_float(values: ArrayLike) -> Array:
    """Convert to JAX's float type, on the host where possible, since that compiles nothing."""
    if is_traced(values):
        return jnp.asarray(values, dtype=float)
    return jax.device_put(np.asarray(values, dtype=jnp.result_type(float)))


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
    host = np.asarray(values, dtype=np.float64)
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
    n = values.shape[-1]
    # As a matrix-vector product, which XLA runs faster than a reduction.
    return (values.reshape(-1, n) @ row_shares(n, weights)).reshape(values.shape[:-1])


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


def small_matmul(a: Array, b: Array) -> Array:
    """Multiply (..., i, k) by (..., k, j). For a small k, a fused sum beats a library call."""
    if a.shape[-1] > _FUSED_WIDTH:
        return a @ b
    b = lax.broadcast_to_rank(b, a.ndim)
    terms = [a[..., :, k, None] * b[..., None, k, :] for k in range(a.shape[-1])]
    return sum(terms[1:], terms[0])


def row_products(a: Array, b: Array) -> Array:
    """Multiply (..., i, n) by the transpose of (..., j, n), fused when b is a stack of small j."""
    if b.ndim < a.ndim:
        return a @ b.mT
    if b.shape[-2] > _FUSED_ROWS:  # with a stack, b.mT would be copied
        return jnp.einsum("...in,...jn->...ij", a, b)
    if a.shape[-1] > _LONG_ROWS:  # a long reduction would wake the thread pool, at a loss
        return jnp.stack(
            [jnp.einsum("...in,...n->...i", a, row) for row in jnp.unstack(b, axis=-2)], -1
        )
    return jnp.sum(a[..., :, None, :] * b[..., None, :, :], axis=-1)


def matmul_per_lane(a: Array, b: Array) -> Array:
    """Multiply (i, k, lanes) by (k, j, lanes). With the lanes last, small products vectorise."""
    if a.shape[1] > _FUSED_WIDTH:
        return jnp.einsum("ikl,kjl->ijl", a, b)
    terms = [a[:, k, None] * b[None, k] for k in range(a.shape[1])]
    return sum(terms[1:], terms[0])


def nearest_rotation(matrices: Array) -> Array:
    """Return the orthogonal polar factor of each matrix (k, m, m), by Newton-Schulz steps.

    Each step is scaled for the smallest singular value that can be left, taken to start at 1e-4 of
    the largest (Chen and Chow 2014). Smaller ones need a second call.
    """
    scales, smallest = [], 1e-4
    while smallest < 1 - 1e-12:
        scales.append(min(1.7, (3 / (1 + smallest + smallest**2)) ** 0.5))
        smallest = scales[-1] * smallest * (3 - (scales[-1] * smallest) ** 2) / 2

    def step(x: Array, scale: Array) -> tuple[Array, None]:
        return 1.5 * scale * x - 0.5 * scale**3 * (x @ x.mT @ x), None

    unit = matrices / jnp.linalg.norm(matrices, axis=(1, 2), keepdims=True)
    return lax.scan(step, unit, jnp.array(scales))[0]


def canonical_columns(values: Array) -> Array:
    """Order standardised columns (n, m) by the shape of their distribution: (m,) indices.

    A search that runs in this order takes the same path however its caller arranged the columns.
    """
    return jnp.argsort(average(jnp.abs(values.T), None))
