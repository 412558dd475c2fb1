"""How the changes in the variables' noises add up to the changes in the variables."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jlingam.graphs.effects import path_sums
from jlingam.stats.regression.changes import Changes, Rows, mean_of

_CHANGED = 3  # standard errors, for a variable to count as changed
_SLIGHT = 0.5  # standard deviations; a smaller move tells little of a secant
_UNSETTLED = 2  # a multiple of the normal standard deviation


class Attribution(NamedTuple):
    """The fields of `RootCauses` that have these names, in standard units, and one more."""

    contributions: Array
    explains: Array
    has_moved: Array
    relevance: Array  # (m, m), from 0 to 1: how much j has to do with what happened to i


def attribute_changes(
    found: Changes, faulty: Rows, n: Array, is_shifted: Array, is_nonlinear: Array | None
) -> Attribution:
    """Split each variable's change by cause. It had n (m,) normal rows; some noises are shifted.

    With A = (I - B_0)^-1, noise j adds A_ij mean(e_j) to the mean of i, and A_ij^2 times the growth
    of e_j^2 to its mean square. In a series, its part of the rows follows
    P_t = A (diag(e_t) + sum_k B_k P_(t-k)), and is averaged over them. A variable that
    ``is_nonlinear`` (m,) has a line's slopes, which only guide the split.
    """
    m, c = found.slopes.shape
    mixing = path_sums(found.slopes[:, :m]) + jnp.eye(m)
    values, seen = faulty.values[:m], faulty.seen[:m]
    k = jnp.maximum(seen.sum(axis=1), 1)

    def advance(carry: tuple[Array, Array], t: Array) -> tuple[tuple[Array, Array], None]:
        past, total = carry
        now = mixing @ (found.slopes[:, m:] @ past + jnp.diag(found.residuals[:, t]))
        total += jnp.where(seen[:, t, None], now, 0)
        return (jnp.vstack([now, past[:-m]]), total), None

    noise_mean, mean = mean_of(found.residuals, seen), mean_of(values, seen)
    noise_square = mean_of(found.residuals**2, seen)
    noise_variance = jnp.maximum(noise_square - noise_mean**2, 0)
    if is_nonlinear is not None:
        moves = noise_mean**2 + (jnp.sqrt(noise_variance) - jnp.sqrt(found.variance)) ** 2
        is_bent = is_nonlinear & seen.any(axis=1)
        parts = _along_curves(found.slopes, mean, noise_mean, moves, is_bent)
    elif c == m:
        parts = mixing * noise_mean[None]
    else:
        start = jnp.zeros((c - m, m)), jnp.zeros((m, m))
        (_, total), _ = lax.scan(advance, start, jnp.arange(seen.shape[1]))
        parts = total / k[:, None]

    deviations = (values - mean[:, None]) * seen
    variance = jnp.sum(deviations**2, axis=1) / jnp.maximum(k - 1, 1)
    error = jnp.sqrt(jnp.maximum(variance, 1) / k + 1 / jnp.maximum(n, 1))
    is_clear = jnp.abs(mean) > _CHANGED * error
    # A shift that is certain at its source need not stand out further on.
    has_moved = is_clear | ((jnp.abs(mean) > error) & (parts @ is_shifted / mean >= 0.5))
    by_mean = is_clear[:, None] & (parts / mean[:, None] >= 0.5)

    growth = mean_of(values**2, seen) - 1
    has_grown = growth * jnp.sqrt(k / 2) > _CHANGED
    passed_on = mixing**2 * (noise_square - found.variance)[None]
    by_spread = has_grown[:, None] & (passed_on >= growth[:, None] / 2)
    explains = (by_mean | by_spread) & ~jnp.eye(m, dtype=bool)

    sizes = jnp.sqrt(parts**2 + mixing**2 * noise_variance[None])
    shares = sizes / (sizes.sum(axis=1, keepdims=True) + 1e-30)
    # An effect can be too slight to find in the normal rows, and then show in the faulty ones.
    in_step = _squared_correlations(deviations, k) * (variance > _UNSETTLED**2)[None]
    # A variable to which nothing happened tells nothing.
    relevance = jnp.where((has_moved | has_grown)[:, None], jnp.maximum(shares, in_step), 0)
    return Attribution(parts, explains, has_moved, relevance)


def _along_curves(
    slopes: Array, mean: Array, noise_mean: Array, moves: Array, is_nonlinear: Array
) -> Array:
    """Return the parts (m, m) of each ``mean`` (m,), where some equations are not lines.

    Their ``slopes`` (m, m) are scaled to the secant. A curve also turns a parent's spread into a
    mean, so the rest goes to the noises upstream, by their squared ``moves`` (m,) as they reach it.
    """
    by_parents, by_line = mean - noise_mean, slopes @ mean
    secant = (by_parents * by_line + _SLIGHT**2) / (by_line**2 + _SLIGHT**2)
    paths = path_sums(slopes)
    may_scale = is_nonlinear & (jnp.diag(paths) == 0)  # a loop might become unstable
    scaled = slopes * jnp.where(may_scale, secant, 1)[:, None]
    rest = jnp.where(is_nonlinear, by_parents - scaled @ mean, 0)
    weights = paths**2 * (moves[None] + 1e-6)
    weights /= weights.sum(axis=1, keepdims=True) + 1e-30
    inputs = jnp.diag(noise_mean) + rest[:, None] * weights
    return inputs + path_sums(scaled) @ inputs


def _squared_correlations(deviations: Array, k: Array) -> Array:
    """Return the adjusted R^2 (m, m) of each pair of different variables, from k (m,) rows."""
    scaled = deviations * lax.rsqrt(jnp.sum(deviations**2, axis=1, keepdims=True) + 1e-30)
    rows = jnp.minimum(k[:, None], k[None])
    adjusted = 1 - (1 - (scaled @ scaled.T) ** 2) * (rows - 1) / jnp.maximum(rows - 2, 1)
    return jnp.where((rows > 2) & ~jnp.eye(len(k), dtype=bool), adjusted, 0)
