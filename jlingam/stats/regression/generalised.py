"""Regression of a count or a category on some of d standardised terms.

Its coefficients (w, d + 1) end with the constants. A weak Gaussian prior on the slopes keeps them
finite where a term predicts the outcome perfectly.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jlingam.base.categories import Kind
from jlingam.stats.regression.descent import minimised
from jlingam.stats.regression.families import (
    Outcome,
    by_count,
    dispersion_of,
    first_dispersion,
    losses,
    without_parents,
)
from jlingam.stats.regression.least_squares import swept_to

_PRIOR_DEVIATION = 5.0  # of a log ratio; it moves an estimate by its variance in 25 parts
_STEEPEST, _LARGEST_LOG = 4.0, 20.0  # guards of a count's first slopes, and of its first means


class Terms(NamedTuple):
    """What may predict."""

    rows: Array  # (d + 1, r), then ones
    gram: Array  # (d, d), never singular
    units: Array  # (d,), each term's deviation in the unit that its prior is stated for


class Sample(NamedTuple):
    """The rows that count."""

    shares: Array  # (r,)
    n: Array


def coefficients(
    outcome: Outcome, terms: Terms, chosen: Array, sample: Sample, w: int
) -> tuple[Array, Array]:
    """Regress on the terms ``chosen`` (d,). Also returns the mean loss, with the prior's share."""
    (shares, n), ridge = sample, _ridge(terms, sample.n)
    is_free, has_constant = _free(outcome, chosen, w), jnp.append(chosen, True)
    ways = _count_start, _category_start
    start, gram, information = lax.switch(
        1 * (outcome.kind > Kind.COUNT),
        [functools.partial(way, w) for way in ways],
        outcome,
        terms,
        chosen,
        shares,
    )
    among_terms = _inverse(gram, has_constant)
    sloped = outcome.sloped(w)
    others = outcome.used(w) & ~sloped
    among_predictors = _inverse(information * (sloped[:, None] == sloped[None]), sloped | others)

    def objective(found: Array) -> tuple[Array, Array]:
        loss, gradient = losses(outcome, found @ terms.rows)
        pull = (gradient * shares[None]) @ terms.rows.T + found * ridge
        return loss @ shares + jnp.sum(found**2 * ridge) / 2, pull * is_free

    def inverse(gradient: Array) -> Array:
        return among_predictors @ jnp.where(sloped[:, None], gradient @ among_terms, gradient)

    found, loss = minimised(objective, start, inverse, _tolerance(n))
    return found, loss + constant_losses(outcome) @ shares


def _category_start(
    w: int, outcome: Outcome, terms: Terms, chosen: Array, shares: Array
) -> tuple[Array, Array, Array]:
    """Return first coefficients, and the Hessian's factors for the terms and the predictors."""
    null = without_parents(outcome, shares, w)
    start, gram = jnp.zeros((w, len(chosen) + 1)), jnp.pad(terms.gram, (0, 1))
    return start.at[:, -1].set(null), gram.at[-1, -1].set(1), _information(outcome, null, shares)


def _count_start(
    w: int, outcome: Outcome, terms: Terms, chosen: Array, shares: Array
) -> tuple[Array, Array, Array]:
    """Likewise. Its rows differ too much in weight to start with no slopes, so regress its log."""
    y, rows = outcome.cells, terms.rows
    usual, logs = y @ shares + 1e-6, by_count(jnp.log1p, y)
    centred, level = logs - logs @ shares, jnp.exp(logs @ shares)
    slopes = _inverse(terms.gram, chosen) @ (rows[:-1] @ (centred * shares))
    slopes *= jnp.minimum(level / (level - 1 + 1e-6), _STEEPEST)  # adding one flattened them
    mean = jnp.exp(jnp.minimum(slopes @ rows[:-1], _LARGEST_LOG))
    factor = usual / (mean @ shares)
    mean *= factor
    dispersion = first_dispersion(y, mean, shares)
    spread = dispersion_of(dispersion)
    weights = mean / (1 + spread * mean)
    gram = (rows * (weights * shares)[None]) @ rows.T + 1e-3 * jnp.eye(len(rows))
    start = jnp.zeros((w, len(rows))).at[0].set(jnp.append(slopes, jnp.log(factor)))
    own = 2 * spread * (1 + spread) * (weights**2 @ shares)
    return start.at[1, -1].set(dispersion), gram, jnp.eye(w).at[1, 1].set(own + 1e-3)


def constant_losses(outcome: Outcome) -> Array:
    """Return the part (r,) of each row's loss that `losses` leaves out: a count's log factorial."""
    return lax.cond(
        outcome.kind <= Kind.COUNT,
        lambda: by_count(lambda y: lax.lgamma(y + 1), outcome.cells),
        lambda: jnp.zeros_like(outcome.cells),
    )


def shifted_losses(
    outcome: Outcome, predictors: Array, sample: Sample, source: Array, count: int
) -> Array:
    """Let each of ``count`` tables add its own constants to the ``predictors`` (w, r).

    Returns each row's `losses` (r,). A row's table is its ``source`` (r,).
    """
    (shares, n), w = sample, len(predictors)
    sloped = outcome.sloped(w)
    on_shifts = _inverse(_information(outcome, without_parents(outcome, shares, w), shares), sloped)
    parts, ridge = jax.ops.segment_sum(shares, source, count) + 1 / n, 1 / (n * _PRIOR_DEVIATION**2)

    def objective(shifts: Array) -> tuple[Array, Array]:
        loss, gradient = losses(outcome, predictors + shifts[source].T)
        pull = jax.ops.segment_sum(gradient.T * shares[:, None], source, count) + ridge * shifts
        return loss @ shares + ridge * jnp.sum(shifts**2) / 2, pull * sloped[None]

    shifts, _ = minimised(
        objective, jnp.zeros((count, w)), lambda g: g @ on_shifts / parts[:, None], _tolerance(n)
    )
    return losses(outcome, predictors + shifts[source].T)[0]


def with_errors(
    outcome: Outcome, terms: Terms, chosen: Array, sample: Sample, w: int
) -> tuple[Array, Array]:
    """Return the `coefficients` after one step of Newton's, and their standard errors.

    An error is the larger of the model's and the sandwich's. The sandwich allows for a wrong model,
    but shrinks to nothing where prediction is perfect.
    """
    (shares, n), rows = sample, terms.rows
    found = lax.stop_gradient(coefficients(*lax.stop_gradient((outcome, terms, chosen, sample)), w))
    is_free, ridge = _free(outcome, chosen, w).ravel(), jnp.tile(_ridge(terms, n)[0], w)
    gradient, linear = jax.linearize(lambda own: losses(outcome, own)[1], found[0] @ rows)

    def weighted_gram(weights: Array) -> Array:
        zeros = jnp.zeros((len(rows), len(rows)))
        return lax.cond(weights.any(), lambda: (rows * weights[None]) @ rows.T, lambda: zeros)

    def products(k: Array) -> tuple[Array, Array]:
        """Return the rows of predictor k in the Hessian, and in the gradients' covariance."""
        along = linear(jnp.broadcast_to(jax.nn.one_hot(k, w)[:, None], gradient.shape))
        weights = jnp.stack([along, gradient * gradient[k][None]]) * shares[None, None]
        blocks = lax.map(weighted_gram, weights.reshape(2 * w, -1))
        return tuple(blocks.reshape(2, w, len(rows), -1).swapaxes(1, 2))

    hessian, meat = (a.reshape(len(ridge), -1) for a in lax.map(products, jnp.arange(w)))
    # A constant has no prior, but its level may have no rows.
    bread = _inverse(hessian + jnp.diag(jnp.maximum(ridge, 1e-3 / n)), is_free)
    pull = ((gradient * shares[None]) @ rows.T).ravel() + ridge * found[0].ravel()
    variance = jnp.maximum(jnp.diag(bread), jnp.sum(bread @ meat * bread, axis=1)) / n
    step = (bread @ pull).reshape(w, -1) * outcome.sloped(w)[:, None]
    return found[0] - step, jnp.sqrt(variance).reshape(w, -1)


def _free(outcome: Outcome, chosen: Array, w: int) -> Array:
    return jnp.column_stack([outcome.sloped(w)[:, None] & chosen[None], outcome.used(w)])


def _ridge(terms: Terms, n: Array) -> Array:
    return jnp.append(1 / (n * (_PRIOR_DEVIATION * terms.units) ** 2), 0)[None]


def _tolerance(n: Array) -> Array:
    """A tenth of the gain that a search ignores."""
    return 5e-4 / n + 5e-7


def _information(outcome: Outcome, constants: Array, shares: Array) -> Array:
    """Return the information (w, w) of one row about its predictors, where they are constant."""
    predictors = jnp.broadcast_to(constants[:, None], (len(constants), len(shares)))
    gradient = losses(outcome, predictors)[1]
    return (gradient * shares[None]) @ gradient.T + 1e-3 * jnp.eye(len(constants))


def _inverse(matrix: Array, used: Array) -> Array:
    """Invert the ``used`` (p,) part of a ``matrix`` (p, p), and leave zeros elsewhere."""
    swept = swept_to(matrix, jnp.zeros_like(used), used)  # few are used, and only those cost time
    return jnp.where(used[:, None] & used[None], -swept, 0)
