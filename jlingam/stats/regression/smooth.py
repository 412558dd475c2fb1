"""A mean and a spread that are smooth functions of each parent, as far as the data pay for it."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jlingam.runtime.lanes import select
from jlingam.runtime.workarounds import diagonal
from jlingam.stats import tuning
from jlingam.stats.scaling import unit_variance

_NO_CURVE = 1e-4  # a curve of less variance is a line, as any curve of a yes/no column is
_WIDEST = 3.0  # in logs, between a row's scale and the typical one; a guard against overflow


class SmoothFit(NamedTuple):
    """A variable as its mean, plus its scale times its noise."""

    additive: Array  # (r,) the part of the mean that is a sum over the parents
    noise: Array  # (r,) centred
    log_scale: Array  # (r,)
    terms: Array  # how many were added to the linear model with constant spread


def with_curves(columns: Array, shares: Array) -> Array:
    """Stack standardised ``columns`` (k, r), a U-shaped curve of each, and an S-shaped: (3k, r).

    A curve is standardised and uncorrelated with its column, or zero. None outgrows a line.
    """
    lines = lax.concatenate([columns, columns], 0)
    curves = lax.concatenate([jnp.sqrt(1 + columns**2), jnp.tanh(1.5 * columns)], 0)
    curves -= (curves @ shares)[:, None] + ((curves * lines) @ shares)[:, None] * lines
    variance = curves**2 @ shares
    scale = (variance > _NO_CURVE) * lax.rsqrt(variance + 1e-30)
    return lax.concatenate([columns, curves * scale[:, None]], 0)


def smooth_fit(values: Array, fitted: Array, parents: Array, shares: Array, n: Array) -> SmoothFit:
    """Improve a linear fit of ``values`` (r,) by curves of ``parents`` (p, r) and ``fitted``.

    Forward selection by BIC chooses terms for the mean. It then does so in each step of Fisher's
    scoring for the log of a Laplace scale, which heavy tails do not upset.
    """
    k, columns = len(parents) + 1, lax.concatenate([parents, fitted[None]], 0)
    terms = with_curves(unit_variance(columns, shares), shares)
    gram, (kind, source) = (terms * shares[None]) @ terms.T, np.divmod(np.arange(3 * k), k)
    is_own, exists = source < k - 1, diagonal(gram) > 0.5
    exists &= is_own | (exists[: k - 1].sum() > 1)  # or the combined effect is the one parent
    lines, of_mean, of_scale = is_own & (kind == 0), is_own | (kind > 0), kind < 2

    def step(count: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        mean, spread, left, log_scale = carry
        is_mean, size = count == 0, jnp.abs(left) * jnp.exp(-log_scale)
        working = log_scale + lax.min(size / (size @ shares + 1e-30), 2 * _WIDEST)
        response = lax.select(is_mean, left, working - working @ shares)
        allowed, products = exists & lax.select(is_mean, of_mean, of_scale), response * shares
        found = _forward(gram, terms @ products, response @ products, allowed, lines & is_mean, n)
        curve = found @ terms
        return select(
            is_mean,
            (found, spread, left - curve, log_scale),
            (mean, found, left, lax.clamp(-_WIDEST, curve, _WIDEST)),
        )

    none = jnp.zeros(3 * k)
    start = none, none, values - fitted, 0 * values
    mean, spread, left, log_scale = lax.fori_loop(0, 1 + tuning.STEPS, step, start)
    noise, count = left * jnp.exp(-log_scale), jnp.sum(1 * (mean * ~lines != 0) + (spread != 0))
    return SmoothFit(fitted + (mean * is_own) @ terms, noise - noise @ shares, log_scale, count)


def _forward(
    gram: Array, cross: Array, square: Array, allowed: Array, first: Array, n: Array
) -> Array:
    """Take the terms (k,) that come ``first``, then the best while it pays. Returns coefficients.

    None is taken twice, so it ends. `stepwise` drops terms too, but is far more code to compile.
    """
    k, least = len(cross), jnp.log(n) / n
    # Each row is a term, and the last the response: its products with all, and its make-up.
    rows = lax.concatenate([gram, cross[None]], 0)
    rows = lax.concatenate([rows, jnp.eye(k + 1, k)], 1)

    def take(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        rows, left, _ = carry
        pivots = diagonal(rows[:k, :k])
        is_open = allowed & (pivots > _NO_CURVE)
        gains = rows[k, :k] ** 2 / lax.max(pivots, _NO_CURVE) * is_open
        merits = gains / left + (first & is_open)
        j, pays = merits.argmax(), merits.max() > least
        row, column = (
            lax.dynamic_index_in_dim(rows, j, axis, allow_negative_indices=False) for axis in (0, 1)
        )
        weight = pays / lax.max(pivots[j], _NO_CURVE)
        return rows - weight * column * row, lax.max(left - gains[j], 1e-6 * square), pays

    start: tuple[Array, ...] = rows, square + 1e-30, jnp.asarray(True)
    return -lax.while_loop(lambda carry: carry[2], take, start)[0][k, k:]
