"""What the shape of a residual's distribution adds to its variance."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jlingam.runtime.lapack import solve
from jlingam.runtime.workarounds import add_at
from jlingam.stats import tuning
from jlingam.stats.scaling import average, row_shares

_BINS = 64
_POINTS_IN_A_STEP = 4
_GAUSSIAN_ENTROPY = 0.5 * math.log(2 * math.pi * math.e)


def entropy(
    residuals: Array,
    weights: Array | None,
    n: Array | int,
    steps: Array | None = None,
    trust: Array | float = 1.0,
) -> Array:
    """Estimate the entropy (k,) of each centred row of ``residuals`` (k, r), by a binned kernel.

    Chance alone gives an estimated shape some gain. So the density is a Bayesian average of that
    shape, which pays a price, and a Gaussian.

    Args:
        residuals: (k, r).
        weights: (r,).
        n: the sample size that the r rows and their weights stand for.
        steps: (k,), what each row was rounded to. Its shape is then judged with each value spread
            over its step, since ties would otherwise pass for a very sharp density.
        trust: how much of the shape's gain counts.
    """
    deviation, mass = _histograms(residuals, row_shares(residuals.shape[1], weights), steps)
    centres = (np.arange(_BINS) + 0.5) * 2 / _BINS - 1
    width = jnp.maximum(tuning.BANDWIDTH * n**-0.2 / tuning.REACH, 1 / _BINS)
    kernel = jnp.exp(-0.5 * (np.subtract.outer(centres, centres) / width) ** 2)
    density = mass @ (kernel / kernel.sum(axis=0, keepdims=True))
    stretch = tuning.REACH * (2 / _BINS) * (1 - centres**2) ** -1.5  # a bin, in deviations
    shape = -jnp.sum(mass * jnp.log(density / stretch[None] + 1e-30), axis=1)
    gain = jnp.logaddexp(0, n * (_GAUSSIAN_ENTROPY - shape) - tuning.SHAPE_PRICE / 2) / n
    return jnp.log(deviation) + _GAUSSIAN_ENTROPY - trust * gain


def _histograms(residuals: Array, shares: Array, steps: Array | None = None) -> tuple[Array, Array]:
    """Return each row's deviation (k,), and its squeezed values' mass in each bin (k, bins)."""
    variance = average(residuals**2, shares) + 1e-30
    reach = tuning.REACH**2 * (variance if steps is None else variance + steps**2 / 12)

    def with_values(sums: Array, values: Array) -> Array:
        squeezed = values * lax.rsqrt(values**2 + reach[:, None])
        place = jnp.minimum((squeezed + 1) * (_BINS / 2) - 0.5, _BINS - 1.001)
        place = jnp.where(place > 0, place, 0.0)  # NaN too
        below = place.astype(jnp.int32)
        upper = (place - below) * shares[None]
        # A value is split between two bins. As one complex number, both parts take one scatter.
        return add_at(sums, below, lax.complex(shares[None] - upper, upper))

    sums = jnp.zeros((len(residuals), _BINS), jnp.result_type(complex))
    if steps is None:
        sums = with_values(sums, residuals)
    else:
        points = jnp.where(steps.any(), _POINTS_IN_A_STEP, 1)

        def add_point(point: Array, sums: Array) -> Array:
            return with_values(sums, residuals + ((point + 0.5) / points - 0.5) * steps[:, None])

        sums = lax.fori_loop(0, points, add_point, sums) / points
    return jnp.sqrt(variance), sums.real + jnp.roll(sums.imag, 1, axis=1)


def sharpened(residual: Array, weights: Array | None, n: Array | int) -> Array:
    """Replace a centred residual (r,) by score / information, for its own estimated density.

    Least squares on fitted values plus this is one scoring step of maximum likelihood. The score
    is fitted by score matching, and shrinks to the Gaussian's when rows are few.
    """
    shares = row_shares(len(residual), weights)
    deviation = jnp.sqrt(shares @ residual**2 + 1e-30)
    unit = residual / deviation
    knots, spacing = np.linspace(-2, 2, tuning.BENDS, retstep=True)
    bends = jnp.tanh((unit[None] - knots[:, None]) / float(spacing))
    basis = jnp.vstack([unit, bends])
    basis -= average(basis, shares)[:, None]
    slopes = jnp.append(1, (1 - average(bends**2, shares)) / float(spacing))
    is_bend = np.diag(np.arange(len(basis)) > 0)
    ridge = 1e-6 * np.eye(len(basis)) + is_bend / n
    coefficients = solve((basis * shares[None]) @ basis.T + ridge, slopes)
    return deviation * (coefficients @ basis) / (coefficients @ slopes)
