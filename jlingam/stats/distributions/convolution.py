"""The likelihood of residuals e + L h, whose sources e and h have unknown densities."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtri

from jlingam.runtime.lapack import cholesky, invert_lower
from jlingam.stats import tuning
from jlingam.stats.distributions.density import (
    BINS,
    bin_positions,
    bin_weights,
    gaussian_bins,
    log_bin_widths,
    smoothed_bins,
)

_DRAWS = 32  # of the hidden causes, for each row
_WIDENING = 1.2  # of the proposal, whose tails are a Gaussian's
_EM_STEPS = 10
_OVERSHOOT = 0.7  # of each step, which halves the steps that a deconvolution needs
_BLOCK = 128  # rows at a time


def convolved_deviance(
    residuals: Array, weights: Array, n: Array, loadings: Array, variances: Array
) -> Array:
    """Return -2 log likelihood of those ``residuals`` (m, r) that have any ``loadings`` (m, k).

    Each density is a kernel estimate as in `entropy`. EM fits them from
    Gaussians of these ``variances`` (m,) and of variance 1. The integral over h is by importance
    sampling from its posterior in that Gaussian model, apart for causes that no variable links.
    The logarithm of such an estimate is too low on average, which favours fewer hidden causes.
    """
    m, k = loadings.shape
    groups = _linked_causes(loadings != 0)
    deviations = jnp.sqrt(jnp.append(variances, jnp.ones(k)))
    weighted = loadings / variances[:, None]
    root = invert_lower(cholesky(jnp.eye(k) + loadings.T @ weighted)).T
    points = ndtri(even_points(k, _BLOCK * _DRAWS)).reshape(k, _BLOCK, _DRAWS).mT
    offsets = jnp.tensordot(_WIDENING * root, points, 1)
    log_proposal = -(points**2) / 2 - jnp.log(
        math.sqrt(2 * math.pi) * _WIDENING * jnp.diag(root)[:, None, None]
    )
    log_proposal = jnp.tensordot(groups[m:].T, log_proposal, 1)

    ranked = rows_by_size(residuals, weights)
    residuals = jnp.pad(residuals[:, ranked], ((0, 0), (0, _BLOCK)))
    weights = jnp.pad(weights[ranked], (0, _BLOCK))

    def em_step(mass: Array, _: None) -> tuple[Array, Array]:
        log_mass = jnp.log(mass + 1e-7)

        def add_block(block: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
            rows = lax.dynamic_slice_in_dim(residuals, block * _BLOCK, _BLOCK, axis=1)
            row_weights = lax.dynamic_slice_in_dim(weights, block * _BLOCK, _BLOCK)
            causes = (root @ root.T @ weighted.T @ rows)[:, None] + offsets
            sources = jnp.vstack([rows[:, None] - jnp.tensordot(loadings, causes, 1), causes])
            unit = sources.reshape(m + k, -1) / deviations[:, None]
            positions = bin_positions(unit, jnp.full(m + k, tuning.TAIL_START**2))
            log_densities = _interpolate(log_mass, positions) - log_bin_widths(unit)
            log_densities -= jnp.log(deviations)[:, None]
            log_ratios = (groups.T @ log_densities).reshape(points.shape) - log_proposal
            log_sums = jax.nn.logsumexp(log_ratios, axis=1, keepdims=True)
            posterior = jnp.exp(log_ratios - log_sums) * row_weights[None, None]
            return (
                sums[0] + bin_weights(positions, groups @ posterior.reshape(k, -1)),
                sums[1] + jnp.sum((log_sums[:, 0] - math.log(_DRAWS)) @ row_weights),
            )

        blocks = -(-jnp.sum(weights > 0) // _BLOCK)
        counts, mean = lax.fori_loop(0, blocks, add_block, (jnp.zeros_like(mass), jnp.zeros(())))
        new = smoothed_bins(counts, n)
        new *= ((new + 1e-3) / (mass + 1e-3)) ** _OVERSHOOT
        return new / (new.sum(axis=1, keepdims=True) + 1e-30), mean

    start = jnp.tile(gaussian_bins(), (m + k, 1))
    _, log_likelihoods = lax.scan(em_step, start, length=_EM_STEPS)
    # A shape gains by chance only as far as the hidden causes leave it in view.
    shares = variances / (variances + jnp.sum(loadings**2, axis=1))
    return (
        -2 * n * log_likelihoods.max() + tuning.SHAPE_PENALTY * groups[:m].sum(axis=1) @ shares**2
    )


def _linked_causes(has_loading: Array) -> Array:
    """Put each variable and each cause (m + k, k) in the group of its first linked cause."""
    marks = has_loading.astype(float)
    linked = marks.T @ marks
    for _ in range(len(linked).bit_length()):
        linked = jnp.minimum(linked @ linked, 1)
    of_causes = jax.nn.one_hot(linked.argmax(axis=1), len(linked)) * linked.any(axis=1)[:, None]
    return jnp.vstack([jnp.minimum(marks @ of_causes, 1), of_causes])


def even_points(k: int, count: int) -> Array:
    """Return points (k, count) in the unit cube, of which any run is evenly spread.

    They are the multiples of the square roots of k primes, modulo 1, in whole-number arithmetic.
    """
    primes = [p for p in range(2, 10 * k + 2) if all(p % q for q in range(2, p))][:k]
    strides = (np.sqrt(primes) % 1 * 2**32).astype(np.uint32)
    multiples = strides[:, None] * jnp.arange(1, count + 1, dtype=jnp.uint32)[None]
    return ((multiples >> 10).astype(float) + 0.5) / 2**22


def rows_by_size(columns: Array, weights: Array) -> Array:
    """Return an order (r,) of the rows that is the same however they came, the weightless last."""
    return jnp.argsort(jnp.where(weights > 0, jnp.sum(columns**2, axis=0), jnp.inf))


def _interpolate(tables: Array, positions: Array) -> Array:
    """Read each of the ``tables`` (s, bins) at its ``positions`` (s, t)."""
    lower = positions.astype(jnp.int32)
    places = lower + BINS * jnp.arange(len(tables), dtype=jnp.int32)[:, None]
    below, above = (
        tables.ravel().at[places + step].get(mode="promise_in_bounds") for step in (0, 1)
    )
    return below + (positions - lower) * (above - below)
