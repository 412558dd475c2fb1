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
from jlingam.runtime.precision import steadying

SLOTS = 24  # for the frequencies that are found
FEWEST_CYCLES = 3  # anything slower is a trend, which a polynomial of this degree follows
_DEGREE = 5
_ROWS_FOR_A_FREQUENCY = 10
_LEVEL = 0.05  # of all the tests together, by bounds that make the true level far lower
_NEIGHBOURS = 24  # frequencies on each side, which tell how much power to expect
_FINER = 4  # than the Fourier frequencies
_PARTS, _LASTING = 4, 0.6  # a single event has its power in two parts at most: half of a cycle's
_ROUNDS = 3 * SLOTS
_NO_NOISE = 1e-7  # of a variance; the rest is rounding


class Blocks(NamedTuple):
    """Rows of a series, each with its past."""

    values: Array  # (b, r, c)
    shares: Array  # (b, r), which sum to 1 in each
    steps: Array  # (b, r), whole numbers from 0
    n: Array  # (b,)


class Terms(NamedTuple):
    """What to subtract."""

    frequencies: Array  # (k,)
    degree: Array  # of the trend


class _Search(NamedTuple):
    terms: Terms
    is_settled: Array
    rounds: Array


def seasonal_part(blocks: Blocks, terms: Terms) -> Array:
    """Return what the ``terms`` explain of the values (b, r, c), beyond each block's mean.

    A column that they would explain wholly, such as a weekend's flag, keeps its share of them.
    """

    def of_block(block: Blocks) -> Array:
        columns, shares = _centred(block.values.T, block.shares), block.shares
        powers = _powers(block) * _within(terms.degree)[:, None]
        basis = _orthonormal(jnp.vstack([_waves(block, terms.frequencies), powers]), shares)
        left = columns - ((columns * shares[None]) @ basis.T) @ basis
        is_whole = left**2 @ shares < steadying(_NO_NOISE) * (columns**2 @ shares)
        own = _orthonormal(columns * is_whole[:, None], shares)
        return (columns - left - ((columns * shares[None]) @ own.T) @ own).T

    return lax.map(of_block, blocks)


def found_terms(
    blocks: Blocks, stated: Array, m: int, span: int, drivers: tuple[int, ...]
) -> Terms:
    """Add to the ``stated`` frequencies (s,) the lines in the spectra of the m variables.

    Each variable is whitened by its own past and the columns of ``drivers``. A line is a peak far
    above its neighbours, so a broad one, which lags can explain, is not. No step reaches ``span``.
    """
    is_free = np.arange(len(stated) + SLOTS) >= len(stated)
    is_judged = ~np.isin(np.arange(m), drivers)
    b, length = len(blocks.n), blocks.steps.max() + 1.0
    bar = jnp.log(m * length / _LEVEL)
    grid = np.arange(_FINER * span // 2 + 1) / (_FINER * span)

    def improve(search: _Search) -> _Search:
        frequencies = search.terms.frequencies
        fits = lax.map(lambda block: _fit(block, frequencies, m, drivers), blocks)
        # Twice the bar, since a random walk mimics a trend as no stationary series does.
        costs = jnp.einsum("b,bdm->dm", blocks.n, fits.log_variances)
        costs += (b * jnp.log(blocks.n.mean()) * np.arange(_DEGREE + 1))[:, None]
        gains = jnp.where(is_judged[None], costs[:1] - costs, 0).max(axis=1)
        degree = jnp.argmax(gains - 2 * bar * (np.arange(_DEGREE + 1) > 0))
        white = lax.map(lambda own: _whitened(own[0], own[1], degree, m), (blocks, fits))
        noise, waves = (part * is_judged[None, None] for part in white)

        pull, curvature = lax.map(
            lambda own: _slopes(own[0], own[1], own[2], frequencies), (blocks, noise, waves)
        )
        pull, curvature = pull.sum(axis=0) * is_free, curvature.sum(axis=0) + 1e-20
        is_sharp = ~(jnp.sum(pull**2 / curvature) > 1)
        frequencies += jnp.clip(pull / curvature, -0.25 / length, 0.25 / length)

        ratios = (
            lax.map(lambda own: _peaks(own[0], own[1], span), (blocks, noise))
            .mean(axis=0)
            .max(axis=1)
        )
        is_open = jnp.abs(grid[:, None] - frequencies[None]).min(axis=1) * length > 1
        ratios = jnp.where(is_open & (grid * length >= FEWEST_CYCLES), ratios, 1)
        is_line = b * (ratios.max() - 1 - jnp.log(ratios.max())) > bar  # Chernoff's bound
        is_empty = (frequencies == 0) & is_free
        has_room = is_empty.any() & (_ROWS_FOR_A_FREQUENCY * jnp.sum(~is_empty) < blocks.n.min())
        # The error of a strong line's frequency leaves peaks beside it, so those come first.
        is_new = is_line & has_room & (is_sharp | (search.rounds % 3 == 2))
        slot = is_new & (np.arange(len(is_free)) == is_empty.argmax())
        frequencies = jnp.where(slot, jnp.asarray(grid, float)[ratios.argmax()], frequencies)
        return _Search(Terms(frequencies, degree), is_sharp & ~is_new, search.rounds + 1)

    start = Terms(jnp.pad(stated, (0, SLOTS)), jnp.asarray(0))
    return lax.while_loop(
        lambda search: ~search.is_settled & (search.rounds < _ROUNDS),
        improve,
        _Search(start, jnp.asarray(False), jnp.asarray(0)),
    ).terms


def fundamentals(frequencies: Array, length: Array) -> Array:
    """Return the periods (k,) that are no harmonic of another, the longest first; then zeros."""
    own, base = frequencies[:, None], jnp.where(frequencies > 0, frequencies, 1)[None]
    multiple = jnp.rint(own / base)
    is_near = jnp.abs(own - multiple * base) * length < 0.3
    is_harmonic = (is_near & (multiple > 1) & (multiple <= SLOTS)).any(axis=1)
    return jnp.sort(jnp.where((frequencies > 0) & ~is_harmonic, 1 / base[0], 0))[::-1]


class _Fit(NamedTuple):
    """One block's regressions on all terms, and then of each variable on its own past."""

    rest: Array  # (r, c)
    powers: Array  # (degree, r) orthonormal
    of_powers: Array  # (degree, c)
    of_waves: Array  # (2k, c), the amplitudes
    contrasts: Array  # (degree + 1, m, lags + 1), which give noises of variance 1
    log_variances: Array  # (degree + 1, m), with a trend of each degree


def _fit(block: Blocks, frequencies: Array, m: int, drivers: tuple[int, ...]) -> _Fit:
    given, waves = block.values.T[np.array(drivers, int)], _waves(block, frequencies)
    design = _centred(jnp.vstack([given, waves, _powers(block)]), block.shares)
    whitener = _whitener(design, block.shares)
    basis, values = whitener @ design, _centred(block.values.T, block.shares).T
    products = (basis * block.shares[None]) @ values
    rest, of_powers = values - basis.T @ products, products[-_DEGREE:]
    own, trends = rest.reshape(len(rest), -1, m), of_powers.reshape(_DEGREE, -1, m)
    unused = ~_within(np.arange(_DEGREE + 1)[:, None])
    grams = jnp.einsum("rjm,rkm->mjk", own * block.shares[:, None, None], own)[None]
    grams += jnp.einsum("dp,pjm,pkm->dmjk", 1.0 * unused, trends, trends)
    eye = jnp.eye(own.shape[1])[None, None]
    rows = jax.vmap(solve, (0, None))(
        (grams + eye * (steadying(1e-6) * grams + steadying(1e-10))).reshape(-1, *eye.shape[2:]),
        eye[0, 0, 0],
    ).reshape(grams.shape[:3])
    of_waves = (whitener.T @ products)[len(given) : -_DEGREE]
    contrasts = rows * lax.rsqrt(rows[..., :1])
    return _Fit(rest, basis[-_DEGREE:], of_powers, of_waves, contrasts, -jnp.log(rows[..., 0]))


def _whitened(block: Blocks, fit: _Fit, degree: Array, m: int) -> tuple[Array, Array]:
    """Return the noises (r, m), and the waves' amplitudes (2k, m) on their scale."""
    rest = fit.rest + fit.powers.T @ (fit.of_powers * ~_within(degree)[:, None])
    noise, waves = (
        jnp.sum(part.reshape(len(part), -1, m) * fit.contrasts[degree].T[None], axis=1)
        for part in (rest, fit.of_waves)
    )
    return noise, waves


def _slopes(block: Blocks, noise: Array, waves: Array, frequencies: Array) -> tuple[Array, Array]:
    """Return the two sums (k,) of a Gauss-Newton step in each frequency."""
    (cosines, sines), (of_cosines, of_sines) = (
        jnp.split(part, 2) for part in (_waves(block, frequencies), waves)
    )
    turning = 2 * np.pi * _time(block)
    along = noise * (turning * block.shares)[:, None]
    pull = jnp.sum(of_sines * (cosines @ along) - of_cosines * (sines @ along), axis=1)
    curvature = jnp.sum(of_cosines**2 + of_sines**2, axis=1) * (turning**2 @ block.shares) / 2
    return block.n * pull, block.n * curvature


def _peaks(block: Blocks, noise: Array, span: int) -> Array:
    """Divide the periodograms (frequencies, m) by the power that their neighbours suggest."""
    part = jnp.minimum((_PARTS * block.shares.cumsum()).astype(int), _PARTS - 1)
    laid = jnp.zeros((_PARTS, noise.shape[1], _FINER * span))
    laid = laid.at[part, :, block.steps].add(noise * (block.n * block.shares)[:, None])
    parts = jnp.fft.rfft(laid)
    power = jnp.abs(parts.sum(axis=0)).T ** 2 + 1e-6 * block.n
    lasts = power > _LASTING * _PARTS * jnp.sum(jnp.abs(parts) ** 2, axis=0).T
    # The mean of the logs, which a line hardly moves, lacks Euler's constant.
    logs = jnp.log(power[::_FINER] / block.n)
    sums = jnp.pad(logs, ((1, 0), (0, 0))).cumsum(axis=0)
    reach, places = _NEIGHBOURS * span // (block.steps.max() + 1), np.arange(len(logs))
    low, high = (jnp.clip(places + side, 0, len(logs)) for side in (-reach, reach + 1))
    usual = jnp.exp((sums[high] - sums[low]) / (high - low)[:, None] + np.euler_gamma)
    usual = jnp.maximum(usual, 1)  # the noise's variance; an estimate that errs low makes peaks
    ratios = power / block.n / jnp.repeat(usual, _FINER, axis=0)[: len(power)]
    return jnp.where(lasts, ratios, jnp.minimum(ratios, _PARTS))


def _time(block: Blocks) -> Array:
    return block.steps - jnp.rint(block.shares @ block.steps)


def _waves(block: Blocks, frequencies: Array) -> Array:
    """(2k, r): the cosines, then the sines."""
    turns = frequencies[:, None] * _time(block)[None]
    angles, is_used = 2 * np.pi * (turns - jnp.rint(turns)), (frequencies > 0)[:, None]
    return jnp.vstack([jnp.cos(angles) * is_used, jnp.sin(angles) * is_used])


def _powers(block: Blocks) -> Array:
    """(degree, r): Chebyshev's polynomials."""
    angles = jnp.arccos(2 * block.steps / jnp.maximum(block.steps.max(), 1) - 1)
    return jnp.cos(np.arange(1, _DEGREE + 1)[:, None] * angles[None])


def _within(degree: Array | np.ndarray) -> Array:
    return jnp.arange(_DEGREE).reshape((1,) * (np.ndim(degree) - 1) + (-1,)) < degree


def _centred(rows: Array, shares: Array) -> Array:
    return rows - (rows @ shares)[:, None]


def _whitener(design: Array, shares: Array) -> Array:
    """The ridge passes over terms that are zero, or that earlier ones determine."""
    gram = (design * shares[None]) @ design.T
    return invert_lower(cholesky(gram + steadying(1e-5) * jnp.eye(len(design))))


def _orthonormal(design: Array, shares: Array) -> Array:
    for _ in range(2):  # the second undoes what the ridge took
        design = _centred(design, shares)
        design = _whitener(design, shares) @ design
    return design
