"""The entropy and the score function of a residual, from an estimate of its density.

Least squares sees only a residual's variance, which is the same in both directions of an edge.
The direction shows in how far the residual's distribution is from a Gaussian.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jlingam.runtime.lapack import solve
from jlingam.runtime.workarounds import add_at
from jlingam.stats import tuning
from jlingam.stats.scaling import average, second_moments, weights_or_equal

BINS = 64  # of equal width, from -1 to 1
_CENTRES = (np.arange(BINS) + 0.5) * 2 / BINS - 1
_POINTS_IN_A_STEP = 4  # over which a rounded value is spread
_GAUSSIAN_ENTROPY = 0.5 * math.log(2 * math.pi * math.e)  # at variance 1


def entropy(
    residuals: Array,
    weights: Array | None,
    n: Array | int,
    rounding: Array | None = None,
    negentropy_weight: Array | float = 1.0,
) -> Array:
    """Return the differential entropy (k,), in nats, of each of k centred residuals.

    For a residual of standard deviation s, it is that of a Gaussian less the negentropy J:

        H = log s + H_gaussian - negentropy_weight * J,
        J = log(1 + exp(n (H_gaussian - H_kernel) - penalty / 2)) / n.

    H_kernel = -E log p(u) is the entropy of a binned kernel estimate p of the standardised
    residual's density (Silverman 1986). Even Gaussian noise fits such an estimate better than its
    true density, by chance. So J adds up the likelihoods of two models, the Gaussian and the
    penalised estimate: it is near 0 for Gaussian noise, and tends to H_gaussian - H_kernel.

    Args:
        residuals: (k, r).
        weights: (r,), which sum to 1; ``None`` if they are equal.
        n: the sample size that the r values and their weights stand for.
        rounding: (k,), the width that each residual was rounded to, or 0. Each value is then spread
            over that width, since ties would otherwise pass for a very sharp density.
        negentropy_weight: how much of the negentropy counts, from 0 to 1.
    """
    deviation, mass = _histograms(
        residuals, weights_or_equal(residuals.shape[1], weights), rounding
    )
    evidence = n * (_GAUSSIAN_ENTROPY - _kernel_entropy(mass, n)) - tuning.SHAPE_PENALTY / 2
    negentropy = jnp.logaddexp(0, evidence) / n
    return jnp.log(deviation) + _GAUSSIAN_ENTROPY - negentropy_weight * negentropy


def _kernel_entropy(mass: Array, n: Array | int) -> Array:
    """Return -E log p(u) (k,), where p smooths the `_histograms` (k, bins) by a Gaussian kernel."""
    # A bin's width in standard deviations: its width in z, times du/dz.
    widths = tuning.TAIL_START * (2 / BINS) * (1 - _CENTRES**2) ** -1.5
    return -jnp.sum(mass * jnp.log(smoothed_bins(mass, n) / widths[None] + 1e-30), axis=1)


def smoothed_bins(mass: Array, n: Array | int) -> Array:
    """Smooth histograms (k, bins) of samples of size n by a Gaussian kernel."""
    bandwidth = jnp.maximum(tuning.BANDWIDTH * n**-0.2 / tuning.TAIL_START, 1 / BINS)
    kernel = jnp.exp(-0.5 * (np.subtract.outer(_CENTRES, _CENTRES) / bandwidth) ** 2)
    return mass @ (kernel / kernel.sum(axis=0, keepdims=True))


def log_bin_widths(unit: Array) -> Array:
    """Return the log of a bin's width, in standard deviations, at each standardised value."""
    return 1.5 * jnp.log1p((unit / tuning.TAIL_START) ** 2) + math.log(2 * tuning.TAIL_START / BINS)


def gaussian_bins() -> Array:
    """Return about the share of a standard Gaussian in each bin (bins,)."""
    unit = jnp.asarray(tuning.TAIL_START * _CENTRES / np.sqrt(1 - _CENTRES**2))
    return jnp.exp(log_bin_widths(unit) - unit**2 / 2) / math.sqrt(2 * math.pi)


def _histograms(
    residuals: Array, weights: Array, rounding: Array | None = None
) -> tuple[Array, Array]:
    """Return each residual's standard deviation (k,), and its weight in each bin (k, bins).

    What is binned is z = u / sqrt(u^2 + TAIL_START^2), for the standardised residual u. That maps
    the whole line into (-1, 1), so a few bins and one bandwidth serve even very heavy tails.
    """
    variance = average(residuals**2, weights) + 1e-30
    # Spreading a value evenly adds width^2 / 12 to the variance of what is binned. The deviation
    # that is returned leaves it out, since the residuals already hold their rounding error.
    squared_tail_start = tuning.TAIL_START**2 * (
        variance if rounding is None else variance + rounding**2 / 12
    )

    def histogram(values: Array) -> Array:
        return bin_weights(bin_positions(values, squared_tail_start), weights[None])

    if rounding is None:
        return jnp.sqrt(variance), histogram(residuals)
    points = jnp.where(rounding.any(), _POINTS_IN_A_STEP, 1)

    def add_point(point: Array, mass: Array) -> Array:
        return mass + histogram(residuals + ((point + 0.5) / points - 0.5) * rounding[:, None])

    mass = lax.fori_loop(0, points, add_point, jnp.zeros((len(residuals), BINS)))
    return jnp.sqrt(variance), mass / points


def bin_positions(values: Array, squared_tail_start: Array) -> Array:
    """Place ``values`` (k, r) from 0 to bins - 1, given where each row's tails start (k,)."""
    z = values * lax.rsqrt(values**2 + squared_tail_start[:, None])
    position = jnp.minimum((z + 1) * (BINS / 2) - 0.5, BINS - 1.001)
    return jnp.where(position > 0, position, 0.0)  # NaN too, which is no valid index


def bin_weights(position: Array, weights: Array) -> Array:
    """Sum in each bin (k, bins) the ``weights`` (k or 1, r) of values at a ``position`` (k, r).

    This is linear binning: a value is split between its two nearest bins, more to the nearer.
    """
    return lax.platform_dependent(position, weights, cpu=_bin_by_scatter, default=_bin_by_sum)


def _bin_by_sum(position: Array, weights: Array) -> Array:
    """Return `bin_weights`, on an accelerator.

    On a GPU a sum is repeatable and a scatter is not, but on a CPU it takes ten times as long.
    """
    distance = jnp.abs(position[:, None] - np.arange(BINS)[None, :, None])
    return jnp.sum(jnp.maximum(1 - distance, 0) * jnp.atleast_2d(weights)[:, None], axis=2)


def _bin_by_scatter(position: Array, weights: Array) -> Array:
    """Return `bin_weights`, in the fastest way on a CPU.

    A value's two parts travel as a pair, since two scatters take 1.5 times as long.
    """
    lower_bin = position.astype(jnp.int32)
    upper_part = (position - lower_bin) * weights
    parts = jnp.stack([weights - upper_part, upper_part], axis=2)
    sums = add_at(jnp.zeros((len(position), BINS, 2), parts.dtype), lower_bin, parts)
    return sums[..., 0] + jnp.roll(sums[..., 1], 1, axis=1)


def working_residual(residual: Array, weights: Array | None, n: Array | int) -> Array:
    """Return the working residual psi(e) / I (r,) of a centred ``residual`` e (r,).

    psi = -p' / p is the score function of e's density p, and I = E psi' is Fisher's information.
    Regressing the fitted values plus this on the predictors is one step of Fisher's scoring towards
    maximum likelihood. For Gaussian noise it is e itself, and the step is least squares.

    psi is a line plus a few tanh curves b_j, fitted by score matching (Cox 1985; Hyvärinen 2005):
    minimising E[psi^2 - 2 psi'] gives the coefficients E[b b']^-1 E[db/de]. A ridge of 1 / n on the
    curves shrinks psi to the Gaussian's when rows are few.
    """
    weights = weights_or_equal(len(residual), weights)
    deviation = jnp.sqrt(weights @ residual**2 + 1e-30)
    unit = residual / deviation
    knots, spacing = np.linspace(-2, 2, tuning.KNOTS, retstep=True)
    curves = jnp.tanh((unit[None] - knots[:, None]) / float(spacing))
    basis = jnp.vstack([unit, curves])
    basis -= average(basis, weights)[:, None]
    mean_derivatives = jnp.append(1, (1 - average(curves**2, weights)) / float(spacing))
    on_curves = np.diag(np.arange(len(basis)) > 0)
    ridge = 1e-6 * np.eye(len(basis)) + on_curves / n
    coefficients = solve(second_moments(basis, weights) + ridge, mean_derivatives)
    score = coefficients @ basis
    information = coefficients @ mean_derivatives
    return deviation * score / information
