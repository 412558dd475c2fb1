"""Cycles and trends in time series: finding them, and subtracting them.

Subtracting the same terms from every lag of every variable is the same as giving each equation
those terms (Frisch, Waugh and Lovell). Rows come in b blocks, each with amplitudes and phases of
its own. Frequencies are in cycles for each step, and zero marks an empty slot.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jlingam.runtime.lapack import cholesky, invert_lower, solve
from jlingam.runtime.precision import rounding_ridge

SLOTS = 24  # for the frequencies that are found
_FEWEST_CYCLES = 3  # anything slower is a trend
_DEGREE = 5  # of the polynomial that follows such a trend
_ROWS_FOR_A_FREQUENCY = 10
_LEVEL = 0.05  # of all the tests together, by bounds that make the true level far lower
_NEIGHBOURS = 24  # frequencies on each side, which tell how much power to expect
_OVERSAMPLING = 4  # points of the periodogram for each Fourier frequency
# A cycle lasts through all parts of a block. A single event has its power in two parts at most,
# which gives it half of a cycle's coherence.
_PARTS = 4
_LEAST_COHERENCE = 0.6
_MAX_ROUNDS = 3 * SLOTS
_NO_NOISE = 1e-7  # of a variance; the rest is rounding


class SeriesBlocks(NamedTuple):
    """Rows of a series, each with its past. One block has the same fields without the axis b."""

    values: Array  # (b, r, c)
    weights: Array  # (b, r), which sum to 1 in each block
    steps: Array  # (b, r), each row's time, as a whole number from 0
    n: Array  # (b,)


class SeasonalTerms(NamedTuple):
    """The cycles and the trend to subtract."""

    frequencies: Array  # (k,)
    degree: Array  # of the trend


class _BlockFit(NamedTuple):
    """One block's regressions on all terms, and then of each variable on its own past."""

    residuals: Array  # (r, c)
    polynomials: Array  # (degree, r) orthonormal
    trend: Array  # (degree, c), the coefficients of the polynomials
    amplitudes: Array  # (2k, c), of the cosines and then the sines
    filters: Array  # (degree + 1, m, lags + 1), which turn a variable's lags into unit noise
    log_variances: Array  # (degree + 1, m) of the noises, with a trend of each degree


def seasonal_part(blocks: SeriesBlocks, terms: SeasonalTerms) -> Array:
    """Return what the ``terms`` explain of the values (b, r, c), beyond each block's mean.

    A column that they would explain wholly, such as a weekend's flag, is itself such a term. What
    it explains is left in all the columns.
    """

    def of_block(block: SeriesBlocks) -> Array:
        weights = block.weights

        def projection(columns: Array, onto: Array) -> Array:
            basis = _orthonormal(onto, weights)
            return ((columns * weights[None]) @ basis.T) @ basis

        columns = _subtract_means(block.values.T, weights)
        polynomials = _polynomials(block) * (np.arange(_DEGREE) < terms.degree)[:, None]
        design = jnp.vstack([_waves(block, terms.frequencies), polynomials])
        residuals = columns - projection(columns, design)
        is_a_term = residuals**2 @ weights < rounding_ridge(_NO_NOISE) * (columns**2 @ weights)
        return (columns - residuals - projection(columns, columns * is_a_term[:, None])).T

    return lax.map(of_block, blocks)


def find_seasonal_terms(
    blocks: SeriesBlocks, stated: Array, m: int, span: int, drivers: tuple[int, ...]
) -> SeasonalTerms:
    """Return the trend's degree, and the ``stated`` frequencies (s,) with those of spectral lines.

    Each of the m variables is whitened by its own past and the columns of ``drivers``. A line is a
    peak far above its neighbours, so a broad one, which lags can explain, is not. Each round
    refines the frequencies found so far, and may add one. Every row's step is below ``span``.
    """
    slots = np.arange(len(stated) + SLOTS)
    is_free = slots >= len(stated)
    is_judged = ~np.isin(np.arange(m), drivers)
    length = blocks.steps.max() + 1.0
    threshold = jnp.log(m * length / _LEVEL)
    grid = np.arange(_OVERSAMPLING * span // 2 + 1) / (_OVERSAMPLING * span)

    def improve(carry: tuple[SeasonalTerms, Array, Array]) -> tuple[SeasonalTerms, Array, Array]:
        (frequencies, _), _, rounds = carry
        fits = lax.map(lambda block: _fit_block(block, frequencies, m, drivers), blocks)
        degree = _trend_degree(fits.log_variances, blocks.n, is_judged, threshold)
        noise, amplitudes = lax.map(lambda fit: _prewhiten(fit, degree, is_judged), fits)

        gradient, curvature = lax.map(
            lambda each: _gauss_newton_sums(each[0], each[1], each[2], frequencies),
            (blocks, noise, amplitudes),
        )
        gradient = jnp.where(is_free, gradient.sum(axis=0), 0)
        curvature = curvature.sum(axis=0) + 1e-20
        is_refined = ~(jnp.sum(gradient**2 / curvature) > 1)
        frequencies += jnp.clip(gradient / curvature, -0.25 / length, 0.25 / length)

        ratios = lax.map(lambda each: _power_ratios(each[0], each[1], span), (blocks, noise))
        ratios = ratios.mean(axis=0).max(axis=1)
        is_distinct = jnp.abs(grid[:, None] - frequencies[None]).min(axis=1) * length > 1
        ratios = jnp.where(is_distinct & (grid * length >= _FEWEST_CYCLES), ratios, 1)
        # Chernoff's bound for a mean of b exponential variables.
        is_line = len(blocks.n) * (ratios.max() - 1 - jnp.log(ratios.max())) > threshold
        is_empty = (frequencies == 0) & is_free
        has_room = is_empty.any() & (_ROWS_FOR_A_FREQUENCY * jnp.sum(~is_empty) < blocks.n.min())
        # The error of a strong line's frequency leaves peaks beside it, so refining comes first.
        is_added = is_line & has_room & (is_refined | (rounds % 3 == 2))
        peak = jnp.asarray(grid, float)[ratios.argmax()]
        frequencies = jnp.where(is_added & (slots == is_empty.argmax()), peak, frequencies)
        return SeasonalTerms(frequencies, degree), is_refined & ~is_added, rounds + 1

    def continues(carry: tuple[SeasonalTerms, Array, Array]) -> Array:
        _, converged, rounds = carry
        return ~converged & (rounds < _MAX_ROUNDS)

    start = SeasonalTerms(jnp.pad(stated, (0, SLOTS)), jnp.asarray(0))
    return lax.while_loop(continues, improve, (start, jnp.asarray(False), jnp.asarray(0)))[0]


def fundamental_periods(frequencies: Array, length: Array) -> Array:
    """Return the periods (k,) that are no harmonic of another, the longest first; then zeros."""
    base = jnp.where(frequencies > 0, frequencies, 1)
    multiple = jnp.rint(frequencies[:, None] / base[None])
    is_near = jnp.abs(frequencies[:, None] - multiple * base[None]) * length < 0.3
    is_harmonic = (is_near & (multiple > 1) & (multiple <= SLOTS)).any(axis=1)
    return jnp.sort(jnp.where((frequencies > 0) & ~is_harmonic, 1 / base, 0))[::-1]


def _fit_block(
    block: SeriesBlocks, frequencies: Array, m: int, drivers: tuple[int, ...]
) -> _BlockFit:
    weights = block.weights
    given = block.values.T[np.array(drivers, int)]
    design = jnp.vstack([given, _waves(block, frequencies), _polynomials(block)])
    design = _subtract_means(design, weights)
    whitener = _whitener(design, weights)
    basis = whitener @ design
    values = _subtract_means(block.values.T, weights).T
    coefficients = (basis * weights[None]) @ values
    residuals = values - basis.T @ coefficients
    trend = coefficients[-_DEGREE:]
    amplitudes = (whitener.T @ coefficients)[len(given) : -_DEGREE]

    # The covariance of each variable's lags, with the polynomials above each degree put back.
    by_lag = residuals.reshape(len(residuals), -1, m)
    trend_by_lag = trend.reshape(_DEGREE, -1, m)
    is_above = np.triu(np.ones((_DEGREE + 1, _DEGREE)))
    grams = jnp.einsum("rjm,rkm->mjk", by_lag * weights[:, None, None], by_lag)[None]
    grams += jnp.einsum("dp,pjm,pkm->dmjk", is_above, trend_by_lag, trend_by_lag)
    identity = jnp.eye(by_lag.shape[1])
    ridge = rounding_ridge(1e-6) * grams + rounding_ridge(1e-10)
    grams += identity[None, None] * ridge
    # The first row of its inverse is the autoregression's filter, over the noise's variance.
    first_rows = jax.vmap(solve, (0, None))(grams.reshape(-1, *identity.shape), identity[0])
    first_rows = first_rows.reshape(grams.shape[:3])
    return _BlockFit(
        residuals=residuals,
        polynomials=basis[-_DEGREE:],
        trend=trend,
        amplitudes=amplitudes,
        filters=first_rows * lax.rsqrt(first_rows[..., :1]),
        log_variances=-jnp.log(first_rows[..., 0]),
    )


def _trend_degree(log_variances: Array, n: Array, is_judged: np.ndarray, threshold: Array) -> Array:
    """Return the degree that lowers any variable's BIC most, or 0 unless it does so by much."""
    degrees = np.arange(_DEGREE + 1)
    bic = jnp.einsum("b,bdm->dm", n, log_variances)
    bic += (len(n) * jnp.log(n.mean()) * degrees)[:, None]
    gains = jnp.where(is_judged[None], bic[:1] - bic, 0).max(axis=1)
    # Twice the threshold, since a random walk mimics a trend as no stationary series does.
    return jnp.argmax(gains - jnp.where(degrees > 0, 2 * threshold, 0))


def _prewhiten(fit: _BlockFit, degree: Array, is_judged: np.ndarray) -> tuple[Array, Array]:
    """Return the noises (r, m) beside a trend of that ``degree``, and the amplitudes (2k, m).

    Both have passed each variable's filter, and are zero for those that are not judged (m,).
    """

    def apply_filters(columns: Array) -> Array:
        by_lag = columns.reshape(len(columns), -1, len(is_judged))
        return jnp.sum(by_lag * fit.filters[degree].T[None], axis=1) * is_judged[None]

    above_degree = fit.trend * (np.arange(_DEGREE) >= degree)[:, None]
    residuals = fit.residuals + fit.polynomials.T @ above_degree
    return apply_filters(residuals), apply_filters(fit.amplitudes)


def _gauss_newton_sums(
    block: SeriesBlocks, noise: Array, amplitudes: Array, frequencies: Array
) -> tuple[Array, Array]:
    """Return the log likelihood's gradient (k,) and curvature (k,) in each frequency."""
    cosines, sines = jnp.split(_waves(block, frequencies), 2)
    of_cosines, of_sines = jnp.split(amplitudes, 2)
    d_angle = 2 * np.pi * _centred_time(block)
    weighted = noise * (d_angle * block.weights)[:, None]
    gradient = jnp.sum(of_sines * (cosines @ weighted) - of_cosines * (sines @ weighted), axis=1)
    curvature = jnp.sum(of_cosines**2 + of_sines**2, axis=1) * (d_angle**2 @ block.weights) / 2
    return block.n * gradient, block.n * curvature


def _power_ratios(block: SeriesBlocks, noise: Array, span: int) -> Array:
    """Return the periodograms (frequencies, m) over the power that their neighbours suggest."""
    part = jnp.minimum((_PARTS * block.weights.cumsum()).astype(int), _PARTS - 1)
    padded = jnp.zeros((_PARTS, noise.shape[1], _OVERSAMPLING * span))
    padded = padded.at[part, :, block.steps].add(noise * (block.n * block.weights)[:, None])
    of_parts = jnp.fft.rfft(padded)
    power = jnp.abs(of_parts.sum(axis=0)).T ** 2 + 1e-6 * block.n
    is_coherent = power > _LEAST_COHERENCE * _PARTS * jnp.sum(jnp.abs(of_parts) ** 2, axis=0).T

    # A moving mean of the logs, which a line hardly moves. It is short by Euler's constant.
    logs = jnp.log(power[::_OVERSAMPLING] / block.n)
    sums = jnp.pad(logs, ((1, 0), (0, 0))).cumsum(axis=0)
    half_width = _NEIGHBOURS * span // (block.steps.max() + 1)
    low = jnp.clip(np.arange(len(logs)) - half_width, 0, len(logs))
    high = jnp.clip(np.arange(len(logs)) + half_width + 1, 0, len(logs))
    expected = jnp.exp((sums[high] - sums[low]) / (high - low)[:, None] + np.euler_gamma)
    expected = jnp.maximum(expected, 1)  # the noise's variance; a low estimate would make peaks
    ratios = power / block.n / jnp.repeat(expected, _OVERSAMPLING, axis=0)[: len(power)]
    return jnp.where(is_coherent, ratios, jnp.minimum(ratios, _PARTS))


def _centred_time(block: SeriesBlocks) -> Array:
    return block.steps - jnp.rint(block.weights @ block.steps)


def _waves(block: SeriesBlocks, frequencies: Array) -> Array:
    """Return the cosines and then the sines (2k, r); zeros for an empty slot."""
    turns = frequencies[:, None] * _centred_time(block)[None]
    angles = 2 * np.pi * (turns - jnp.rint(turns))
    is_used = (frequencies > 0)[:, None]
    return jnp.vstack([jnp.cos(angles) * is_used, jnp.sin(angles) * is_used])


def _polynomials(block: SeriesBlocks) -> Array:
    """Return Chebyshev's polynomials (degree, r) in time, without the constant."""
    angles = jnp.arccos(2 * block.steps / jnp.maximum(block.steps.max(), 1) - 1)
    return jnp.cos(np.arange(1, _DEGREE + 1)[:, None] * angles[None])


def _subtract_means(rows: Array, weights: Array) -> Array:
    return rows - (rows @ weights)[:, None]


def _whitener(design: Array, weights: Array) -> Array:
    """Return the lower triangle (p, p) that makes a centred ``design`` (p, r) orthonormal.

    Its ridge passes over terms that are zero, or that earlier ones determine.
    """
    gram = (design * weights[None]) @ design.T
    return invert_lower(cholesky(gram + rounding_ridge(1e-5) * jnp.eye(len(design))))


def _orthonormal(design: Array, weights: Array) -> Array:
    for _ in range(2):  # the second undoes what the ridge took
        design = _subtract_means(design, weights)
        design = _whitener(design, weights) @ design
    return design
