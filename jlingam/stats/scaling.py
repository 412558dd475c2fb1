"""Means, covariances and standardising, for rows that may have weights.

Throughout `stats`, ``weights`` (r,) sum to 1, and ``None`` stands for equal ones. An array has r
rows, which may include padding of weight zero; n is the sample size that they stand for.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jlingam.base.status import concrete_only
from jlingam.runtime.compiling import compiled
from jlingam.runtime.precision import as_float, full_precision
from jlingam.runtime.workarounds import matvec

# A column counts as collinear when the others leave less than this of its standard deviation.
COLLINEAR = 1e-5

_ROWS_IN_A_BLOCK = 4096
_FEWEST_BLOCKS = 8


def safe_sqrt(values: Array) -> Array:
    """Return square roots whose derivative at zero is zero, and not infinite."""
    is_zero = values == 0
    return jnp.where(is_zero, 0, jnp.sqrt(jnp.where(is_zero, 1, values)))


def centre_columns(values: Array | np.ndarray, *, ndim: int, name: str = "X") -> Array:
    """Return ``values`` (n, ...) less their column means, having checked them.

    The subtraction is in their own precision, and only its result is narrowed to JAX's float type.
    """
    if values.ndim != ndim or len(values) < 2:
        raise ValueError(
            f"{name} must be {ndim}-dimensional with at least 2 rows; its shape is {values.shape}."
        )
    values = values.astype(float, copy=False)
    _check_finite(values, name)
    shifted = values - values[:1]  # exact for a constant column, and spares the sum an offset
    return as_float(shifted - shifted.mean(axis=0, keepdims=True))


@concrete_only
def _check_finite(values: Array | np.ndarray, name: str) -> None:
    if not (is_finite := np.isfinite(values)).all():
        place = tuple(np.argwhere(~is_finite)[0].tolist())
        raise ValueError(f"{name} holds NaN or infinity at index {place}; remove that row.")


def weights_or_equal(n: int, weights: Array | None) -> Array:
    """Return the ``weights`` (n,), or 1 / n for each row if there are none."""
    # With an explicit type, since weakly typed weights would trace a conversion at each use.
    return jnp.full(n, 1 / n, float) if weights is None else weights


def average(values: Array, weights: Array | None) -> Array:
    """Return the weighted mean along the last axis: (..., r) -> (...)."""
    return matvec(values, weights_or_equal(values.shape[-1], weights))


def centred_and_covariance(columns: Array, weights: Array) -> tuple[Array, Array]:
    """Return ``columns`` (m, r) less their weighted means, and their covariance (m, m)."""
    deviations = columns - (columns @ weights)[:, None]
    return deviations, second_moments(deviations, weights)


def mean_products(a: Array, b: Array, weights: Array) -> Array:
    """Return E[a b'] (k, m), the weighted mean products of ``a`` (k, r) and ``b`` (m, r).

    Many rows are taken in blocks, which stay in the cache and spare a weighted copy of them all.
    """

    def of_block(start: Array | int, size: int) -> Array:
        x, y, w = (lax.dynamic_slice_in_dim(rows, start, size, -1) for rows in (a, b, weights))
        return (x * w[None]) @ y.T

    blocks, rest = divmod(len(weights), _ROWS_IN_A_BLOCK)
    if blocks < _FEWEST_BLOCKS:
        return (a * weights[None]) @ b.T
    return lax.fori_loop(
        0,
        blocks,
        lambda k, total: total + of_block(rest + k * _ROWS_IN_A_BLOCK, _ROWS_IN_A_BLOCK),
        of_block(0, rest),
    )


@jax.custom_jvp
def second_moments(columns: Array, weights: Array) -> Array:
    """Return E[x x'] (m, m), the weighted mean products of ``columns`` (m, r)."""
    return mean_products(columns, columns, weights)


@second_moments.defjvp
@full_precision
def _second_moments_jvp(
    inputs: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    """Differentiate with one matrix product and its transpose, where autodiff would take two."""
    columns, weights = inputs
    d_columns, d_weights = tangents
    half = (d_columns * weights[None] + columns * d_weights[None] / 2) @ columns.T
    return second_moments(columns, weights), half + half.T


def root_mean_square(values: Array, weights: Array | None = None) -> Array:
    """Return sqrt(E[x^2]) for each column, without overflow: (r, ...) -> (...)."""
    peak = jnp.abs(lax.stop_gradient(values)).max(axis=0, keepdims=True)
    unit = jnp.where(peak > 0, peak, 1)
    return peak[0] * safe_sqrt(_column_means((values / unit) ** 2, weights))


def standardized(values: Array, weights: Array | None = None) -> Array:
    """Return each column of ``values`` (r, ...) with mean 0 and variance 1; a constant one is 0."""
    values = subtract_means(values, weights)
    scale = root_mean_square(values, weights)
    return values / jnp.where(scale > 0, scale, 1)[None]


def subtract_means(values: Array, weights: Array | None) -> Array:
    """Return each column of ``values`` (r, ...) less its weighted mean."""
    return values - _column_means(values, weights)[None]


def _column_means(values: Array, weights: Array | None) -> Array:
    return values.mean(axis=0) if weights is None else jnp.tensordot(weights, values, 1)


def unit_variance(values: Array, weights: Array | None) -> Array:
    """Return ``values`` (..., r) with mean 0 and variance 1 along the last axis.

    Unlike `standardized` it has no guard against overflow, so it is for values of a moderate size.
    """
    values = values - average(values, weights)[..., None]
    return values * lax.rsqrt(average(values**2, weights) + 1e-30)[..., None]


@compiled()
def canonical_column_order(values: Array, weights: Array | None = None) -> Array:
    """Return the indices (m,) that sort standardised columns (r, m) by their mean absolute value.

    A search that runs in this order takes the same path however its caller arranged the columns.
    """
    return jnp.argsort(average(jnp.abs(values.T), weights))
