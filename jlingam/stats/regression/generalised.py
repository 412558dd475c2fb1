"""Generalised linear models: regression of a count or a category on some of d standardised terms.

The coefficients (w, d + 1) have a row for each linear predictor of `families`, and end with the
intercepts. A weak Gaussian prior on the slopes keeps them finite under perfect separation.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jlingam.base.categories import Kind
from jlingam.runtime.workarounds import sum_by
from jlingam.stats.regression.descent import minimise
from jlingam.stats.regression.families import (
    Response,
    category_losses,
    dispersion_of,
    initial_dispersion,
    losses,
    null_log_odds,
    null_predictors,
)
from jlingam.stats.regression.least_squares import on_subset, sweep_to

FEW_TERMS = (32,)  # for `on_subset`; each further width would compile the whole fit again

_PRIOR_DEVIATION = 5.0  # of a log ratio; it shrinks an estimate by the fraction variance / 25
_MOST_STEEPENING = 4.0  # of a count's starting slopes
_LARGEST_LOG_MEAN = 20.0  # of a count, at the start


class DesignMatrix(NamedTuple):
    """The design matrix."""

    rows: Array  # (d + 1, r), the terms and then a row of ones
    gram: Array  # (d, d), never singular
    units: Array  # (d,), each term's standard deviation in the unit that its prior is stated for

    def take(self, terms: Array) -> "DesignMatrix":
        """Return the matrix of these ``terms`` (k,); if they are all, in their own order."""
        d = len(self.gram)
        if len(terms) == d:
            return self
        rows = self.rows[jnp.append(terms, d)]
        return DesignMatrix(rows, self.gram[terms[:, None], terms[None]], self.units[terms])


class RowWeights(NamedTuple):
    """How much each row counts."""

    weights: Array  # (r,), summing to 1
    n: Array  # the sample size

    def among(self, kept: Array) -> "RowWeights":
        """Return the sample of the ``kept`` rows (r,); if there is none, of all as one row."""
        weights = self.weights * jnp.where(kept, 1, 1e-12)
        return RowWeights(weights / weights.sum(), jnp.maximum(self.n * weights.sum(), 1))


class _Start(NamedTuple):
    """Starting coefficients, and a guess at the Hessian as a Kronecker product."""

    estimate: Array  # (w, d + 1)
    of_terms: Array  # (d + 1, d + 1)
    of_predictors: Array  # (w, w)


def fit_glm(
    response: Response, design: DesignMatrix, chosen: Array, sample: RowWeights, w: int
) -> tuple[Array, Array]:
    """Return the estimate (w, d + 1) on the terms ``chosen`` (d,), and the loss that it minimises.

    That is the mean negative log likelihood, plus the prior's penalty over n.
    """

    def on_terms(terms: Array, used: Array) -> tuple[Array, Array]:
        estimate, loss = _fit(response, design.take(terms), used, sample, w)
        return in_all_terms(estimate, terms, used, len(chosen)), loss

    return on_subset(on_terms, chosen, len(chosen), FEW_TERMS)


def in_all_terms(figures: Array, terms: Array, used: Array, d: int) -> Array:
    """Return ``figures`` (w, k + 1) of some ``terms`` (k,) and the intercept as (w, d + 1)."""
    if len(terms) == d:
        return figures
    places = jnp.append(jnp.where(used, terms, d + 1), d)
    return jnp.zeros((len(figures), d + 1)).at[:, places].set(figures, mode="drop")


def _fit(
    response: Response, design: DesignMatrix, chosen: Array, sample: RowWeights, w: int
) -> tuple[Array, Array]:
    weights, n = sample
    ridge = _prior_ridge(design, n)
    is_free = _free_parameters(response, chosen, w)
    start = lax.cond(
        response.kind > Kind.COUNT,
        functools.partial(_category_start, w),
        functools.partial(_count_start, w),
        response,
        design,
        chosen,
        weights,
    )
    has_slopes = response.has_slopes(w)
    alike = has_slopes[:, None] == has_slopes[None]
    on_terms = masked_inverse(start.of_terms, jnp.append(chosen, True))
    on_predictors = masked_inverse(
        jnp.where(alike, start.of_predictors, 0), has_slopes | response.used(w)
    )

    def objective(estimate: Array) -> tuple[Array, Array]:
        loss, d_predictors = losses(response, estimate @ design.rows)
        gradient = (d_predictors * weights[None]) @ design.rows.T + estimate * ridge
        return loss @ weights + jnp.sum(estimate**2 * ridge) / 2, gradient * is_free

    def precondition(gradient: Array) -> Array:
        return on_predictors @ jnp.where(has_slopes[:, None], gradient @ on_terms, gradient)

    estimate, loss = minimise(objective, start.estimate, precondition, _tolerance(n))
    return estimate, loss + constant_losses(response) @ weights


def _category_start(
    w: int, response: Response, design: DesignMatrix, chosen: Array, weights: Array
) -> _Start:
    """Start from the model with no slopes."""
    intercepts = null_log_odds(response, weights, w)
    gradient = category_losses(response, _in_every_row(intercepts, weights))[1]
    return _Start(
        estimate=jnp.zeros((w, len(chosen) + 1)).at[:, -1].set(intercepts),
        of_terms=jnp.pad(design.gram, (0, 1)).at[-1, -1].set(1),
        of_predictors=_information(gradient, weights),
    )


def _count_start(
    w: int, response: Response, design: DesignMatrix, chosen: Array, weights: Array
) -> _Start:
    """Start from least squares on log(1 + y); with no slopes, the Hessian would be far off."""
    y, rows = response.cells, design.rows
    logs = jnp.log1p(y)
    mean_log = logs @ weights
    slopes = masked_inverse(design.gram, chosen) @ (rows[:-1] @ ((logs - mean_log) * weights))
    typical = jnp.exp(mean_log)
    slopes *= jnp.minimum(typical / (typical - 1 + 1e-6), _MOST_STEEPENING)  # the 1 flattened them
    means = jnp.exp(jnp.minimum(slopes @ rows[:-1], _LARGEST_LOG_MEAN))
    factor = (y @ weights + 1e-6) / (means @ weights)
    means *= factor
    dispersion = initial_dispersion(y, means, weights)
    estimate = jnp.zeros((w, len(rows))).at[0].set(jnp.append(slopes, jnp.log(factor)))

    # Fisher's information of each row about its log mean, and of all about the dispersion.
    a = dispersion_of(dispersion)
    about_mean = means / (1 + a * means)
    about_dispersion = 2 * a * (1 + a) * (about_mean**2 @ weights)
    return _Start(
        estimate=estimate.at[1, -1].set(dispersion),
        of_terms=(rows * (about_mean * weights)[None]) @ rows.T + 1e-3 * jnp.eye(len(rows)),
        of_predictors=jnp.eye(w).at[1, 1].set(about_dispersion + 1e-3),
    )


def constant_losses(response: Response) -> Array:
    """Return the part (r,) of each row's loss that `losses` leaves out: a count's log factorial."""
    return lax.cond(
        response.kind <= Kind.COUNT,
        lambda: lax.lgamma(response.cells + 1),
        lambda: jnp.zeros_like(response.cells),
    )


def shifted_losses(
    response: Response, predictors: Array, sample: RowWeights, source: Array, count: int
) -> Array:
    """Return the `losses` (r,) once each of ``count`` tables has fitted intercepts of its own.

    These are added to the ``predictors`` (w, r). A row's table is its ``source`` (r,).
    """
    weights, n = sample
    w = len(predictors)
    has_slopes = response.has_slopes(w)
    null = _in_every_row(null_predictors(response, weights, w), weights)
    information = _information(losses(response, null)[1], weights)
    inverse = masked_inverse(information, has_slopes)
    table_weights = sum_by(weights, source, count) + 1 / n
    ridge = 1 / (n * _PRIOR_DEVIATION**2)

    def objective(shifts: Array) -> tuple[Array, Array]:
        loss, d_predictors = losses(response, predictors + shifts[source].T)
        gradient = sum_by(d_predictors.T * weights[:, None], source, count)
        gradient += ridge * shifts
        return loss @ weights + ridge * jnp.sum(shifts**2) / 2, gradient * has_slopes[None]

    def precondition(gradient: Array) -> Array:
        return gradient @ inverse / table_weights[:, None]

    shifts, _ = minimise(objective, jnp.zeros((count, w)), precondition, _tolerance(n))
    return losses(response, predictors + shifts[source].T)[0]


def fit_glm_with_errors(
    response: Response, design: DesignMatrix, chosen: Array, sample: RowWeights, w: int
) -> tuple[Array, Array]:
    """Return the estimate of `fit_glm` (w, d + 1) after one Newton step, and its standard errors.

    An error is the larger of the model's, from H^-1 / n, and the sandwich's, from H^-1 V H^-1 / n.
    The sandwich allows for a wrong model, but shrinks to nothing where prediction is perfect.
    Derivatives pass through the Newton step alone.
    """

    def on_terms(terms: Array, used: Array) -> tuple[Array, Array]:
        found = _fit_with_errors(response, design.take(terms), used, sample, w)
        estimate, errors = (in_all_terms(each, terms, used, len(chosen)) for each in found)
        return estimate, errors

    return on_subset(on_terms, chosen, len(chosen), FEW_TERMS)


def _fit_with_errors(
    response: Response, design: DesignMatrix, chosen: Array, sample: RowWeights, w: int
) -> tuple[Array, Array]:
    weights, n = sample
    rows = design.rows
    problem = lax.stop_gradient((response, design, chosen, sample))
    estimate = lax.stop_gradient(_fit(*problem, w)[0])
    ridge = jnp.tile(_prior_ridge(design, n)[0], w)
    d_predictors, times_hessian = jax.linearize(lambda at: losses(response, at)[1], estimate @ rows)

    def weighted_gram(row_weights: Array) -> Array:
        zeros = jnp.zeros((len(rows), len(rows)))
        return lax.cond(
            row_weights.any(), lambda: (rows * row_weights[None]) @ rows.T, lambda: zeros
        )

    def rows_of_predictor(k: Array) -> tuple[Array, Array]:
        """Return the rows of predictor k in the Hessian H, and in the gradients' covariance V."""
        direction = jnp.broadcast_to(jax.nn.one_hot(k, w)[:, None], d_predictors.shape)
        factors = jnp.stack([times_hessian(direction), d_predictors * d_predictors[k][None]])
        blocks = lax.map(weighted_gram, (factors * weights[None, None]).reshape(2 * w, -1))
        of_hessian, of_meat = blocks.reshape(2, w, len(rows), -1).swapaxes(1, 2)
        return of_hessian, of_meat

    hessian, meat = (a.reshape(len(ridge), -1) for a in lax.map(rows_of_predictor, jnp.arange(w)))
    # An intercept has no prior, but its level may have no rows.
    hessian += jnp.diag(jnp.maximum(ridge, 1e-3 / n))
    bread = masked_inverse(hessian, _free_parameters(response, chosen, w).ravel())
    gradient = ((d_predictors * weights[None]) @ rows.T).ravel() + ridge * estimate.ravel()
    variance = jnp.maximum(jnp.diag(bread), jnp.sum(bread @ meat * bread, axis=1)) / n
    step = jnp.where(response.has_slopes(w)[:, None], (bread @ gradient).reshape(w, -1), 0)
    return estimate - step, jnp.sqrt(variance).reshape(w, -1)


def _free_parameters(response: Response, chosen: Array, w: int) -> Array:
    """Mark the entries (w, d + 1) of an estimate that are not fixed at zero."""
    return jnp.column_stack([response.has_slopes(w)[:, None] & chosen[None], response.used(w)])


def _prior_ridge(design: DesignMatrix, n: Array) -> Array:
    """Return the prior's precision over n (1, d + 1), which is zero for the intercepts."""
    return jnp.append(1 / (n * (_PRIOR_DEVIATION * design.units) ** 2), 0)[None]


def _tolerance(n: Array) -> Array:
    """Return a tenth of the gain in the mean loss that a search ignores."""
    return 5e-4 / n + 5e-7


def _in_every_row(constants: Array, weights: Array) -> Array:
    """Return the predictors (w, r) that have these ``constants`` (w,)."""
    return jnp.broadcast_to(constants[:, None], (len(constants), len(weights)))


def _information(gradient: Array, weights: Array) -> Array:
    """Return a row's information (w, w) about constant predictors, from its ``gradient`` (w, r)."""
    return (gradient * weights[None]) @ gradient.T + 1e-3 * jnp.eye(len(gradient))


def masked_inverse(matrix: Array, used: Array) -> Array:
    """Return the inverse of the ``used`` (p,) part of a ``matrix`` (p, p), with zeros elsewhere."""
    swept = sweep_to(matrix, jnp.zeros_like(used), used)  # few are used, and only those cost time
    return jnp.where(used[:, None] & used[None], -swept, 0)
