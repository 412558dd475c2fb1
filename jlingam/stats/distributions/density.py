"""What the shape of a residual's distribution adds to its variance."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jlingam.runtime.lanes import one_by_one
from jlingam.runtime.lapack import solve
from jlingam.runtime.workarounds import add_at
from jlingam.stats.scaling import row_shares

_BINS = 64
_BANDWIDTH = 0.6  # times n^(-1/5), in deviations
# Residuals are squeezed into this many deviations, which widens the kernel in the tails.
_REACH = 3.0

# A score function is a line plus this many tanh steps, whose sizes have a ridge penalty.
_BENDS = 9
_STEEPNESS = 2.5
_SHRINKAGE = 2.0


def entropy(residuals: Array, weights: Array | None, n: Array | int) -> Array:
    """Estimate the entropy (k,) of each centred row of ``residuals`` (k, r), by a binned kernel.

    ``n`` is the sample size that the r rows and their ``weights`` stand for.
    """
    deviation, mass = _histograms(residuals, row_shares(residuals.shape[1], weights))
    centres = (np.arange(_BINS) + 0.5) * 2 / _BINS - 1
    width = jnp.maximum(_BANDWIDTH * n**-0.2 / _REACH, 1 / _BINS)
    kernel = jnp.exp(-0.5 * (np.subtract.outer(centres, centres) / width) ** 2)
    density = mass @ (kernel / kernel.sum(axis=0, keepdims=True))
    stretch = _REACH * (2 / _BINS) * (1 - centres**2) ** -1.5  # each bin's width in deviations
    return jnp.log(deviation) - jnp.sum(mass * jnp.log(density / stretch[None] + 1e-30), axis=1)


@one_by_one  # a batched scatter builds an index for the batch too, and leaves the cache
def _histograms(residuals: Array, shares: Array) -> tuple[Array, Array]:
    """Return each row's deviation (k,), and its squeezed values' mass in each bin (k, bins)."""
    k = len(residuals)
    deviation = jnp.sqrt(residuals**2 @ shares + 1e-30)
    squeezed = residuals * lax.rsqrt(residuals**2 + (_REACH * deviation[:, None]) ** 2)
    place = jnp.clip(jnp.nan_to_num(squeezed + 1) * (_BINS / 2) - 0.5, 0, _BINS - 1.001)
    below = place.astype(jnp.int32)
    upper = (place - below) * shares[None]
    # A value is split between two bins. As one complex number, both parts take one scatter.
    parts = lax.complex(shares[None] - upper, upper)
    sums = add_at(jnp.zeros((k, _BINS), parts.dtype), below, parts)
    return deviation, sums.real + jnp.roll(sums.imag, 1, axis=1)


def sharpened(residual: Array, weights: Array | None, n: Array | int) -> Array:
    """Replace a centred residual (r,) by score / information, for its own estimated density.

    Least squares on fitted values plus this is one scoring step of maximum likelihood. The score
    is fitted by score matching, and shrinks to the Gaussian's when rows are few.
    """
    shares = row_shares(len(residual), weights)
    deviation = jnp.sqrt(shares @ residual**2 + 1e-30)
    unit = residual / deviation
    bends = jnp.tanh(_STEEPNESS * (unit[None] - jnp.linspace(-2, 2, _BENDS)[:, None]))
    basis = jnp.vstack([unit, bends])
    basis -= (basis @ shares)[:, None]
    slopes = jnp.append(1, _STEEPNESS * (1 - bends**2 @ shares))
    ridge = jnp.diag(jnp.append(1e-6, jnp.full(len(bends), _SHRINKAGE / n)))
    coefficients = solve((basis * shares[None]) @ basis.T + ridge, slopes)
    return deviation * (coefficients @ basis) / (coefficients @ slopes)
