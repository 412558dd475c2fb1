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


class _Progress(NamedTuple):
    mean: Array  # (3k,) the terms' coefficients in the mean
    scale: Array  # (3k,) and in the log of the scale
    residuals: Array  # (r,)
    log_scale: Array  # (r,)


def with_curves(columns: Array, weights: Array) -> Array:
    """Stack standardised ``columns`` (k, r), a U-shaped curve of each, and an S-shaped: (3k, r).

    The curves are sqrt(1 + x^2) and tanh(1.5 x), so none outgrows a line. Each is standardised and
    uncorrelated with its column, or zero.
    """
    lines = jnp.concatenate([columns, columns])
    curves = jnp.concatenate([jnp.sqrt(1 + columns**2), jnp.tanh(1.5 * columns)])
    curves -= (curves @ weights)[:, None] + ((curves * lines) @ weights)[:, None] * lines
    variance = curves**2 @ weights
    scale = jnp.where(variance > _NO_CURVE, lax.rsqrt(variance + 1e-30), 0)
    return jnp.concatenate([columns, curves * scale[:, None]])


def smooth_fit(values: Array, fitted: Array, parents: Array, weights: Array, n: Array) -> SmoothFit:
    """Improve a linear fit of ``values`` (r,) by curves of ``parents`` (p, r) and of ``fitted``.

    Forward selection by BIC chooses terms for the mean. It then does so in each step of Fisher's
    scoring for the log of a Laplace scale, which heavy tails do not upset.
    """
    k = len(parents) + 1
    terms = with_curves(unit_variance(jnp.concatenate([parents, fitted[None]]), weights), weights)
    gram = (terms * weights[None]) @ terms.T
    is_line, is_u_shaped, _ = np.eye(3, dtype=bool).repeat(k, axis=1)
    of_a_parent = np.arange(3 * k) % k < k - 1
    exists = diagonal(gram) > 0.5
    exists &= of_a_parent | (exists[: k - 1].sum() > 1)  # or the combined effect is the one parent
    linear_model = of_a_parent & is_line
    in_mean, in_scale = of_a_parent | ~is_line, is_line | is_u_shaped

    # The mean is step 0 of the same loop, so that the selection is compiled once.
    def step(count: Array, last: _Progress) -> _Progress:
        is_mean = count == 0
        sizes = jnp.abs(last.residuals) * jnp.exp(-last.log_scale)
        working = last.log_scale + jnp.minimum(sizes / (sizes @ weights + 1e-30), 2 * _WIDEST)
        response = jnp.where(is_mean, last.residuals, working - working @ weights)
        allowed, weighted = exists & jnp.where(is_mean, in_mean, in_scale), response * weights
        found = _forward_selection(
            gram, terms @ weighted, response @ weighted, allowed, linear_model & is_mean, n
        )
        curve = found @ terms
        return select(
            is_mean,
            last._replace(mean=found, residuals=last.residuals - curve),
            last._replace(scale=found, log_scale=jnp.clip(curve, -_WIDEST, _WIDEST)),
        )

    start = _Progress(jnp.zeros(3 * k), jnp.zeros(3 * k), values - fitted, jnp.zeros_like(values))
    last = lax.fori_loop(0, 1 + tuning.STEPS, step, start)
    noise = last.residuals * jnp.exp(-last.log_scale)
    return SmoothFit(
        additive=fitted + jnp.where(of_a_parent, last.mean, 0) @ terms,
        noise=noise - noise @ weights,
        log_scale=last.log_scale,
        terms=jnp.sum((last.mean != 0) & ~linear_model) + jnp.sum(last.scale != 0),
    )


def _forward_selection(
    gram: Array, cross: Array, square: Array, allowed: Array, first: Array, n: Array
) -> Array:
    """Return the coefficients (k,) of the terms that come ``first``, and of the best that pay.

    The other arguments are those of `stepwise`, which drops terms too, but is far more code to
    compile. No term is taken twice, so it ends.
    """
    k, least = len(cross), jnp.log(n) / n
    # A row for each term, and the last for the response: the products of its residual with all the
    # terms, and then that residual as a combination of them.
    rows = jnp.hstack([jnp.vstack([gram, cross]), jnp.eye(k + 1, k)])

    def take_best(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        rows, variance, _ = carry
        pivots = diagonal(rows[:k, :k])
        is_open = allowed & (pivots > _NO_CURVE)
        pivots = jnp.maximum(pivots, _NO_CURVE)
        gains = jnp.where(is_open, rows[k, :k] ** 2 / pivots, 0)
        merits = gains / variance + jnp.where(first & is_open, 1, 0)
        j, pays = merits.argmax(), merits.max() > least
        rows -= jnp.where(pays, 1 / pivots[j], 0) * rows[:, j, None] * rows[None, j]
        return rows, jnp.maximum(variance - gains[j], 1e-6 * square), pays

    start = rows, square + 1e-30, jnp.asarray(True)
    rows, _, _ = lax.while_loop(lambda carry: carry[2], take_best, start)
    return -rows[k, k:]
