"""One regression in several groups, which share its predictors and perhaps their slopes.

A predictor's slopes are drawn around a common mean, with a variance that the data weigh. So it
costs one parameter where the groups agree, and one for each group where they do not.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jlingam.runtime.implicit import solved
from jlingam.runtime.lapack import solve
from jlingam.runtime.precision import rounding_ridge
from jlingam.stats import tuning
from jlingam.stats.regression.least_squares import sweep_operator, sweep_to
from jlingam.stats.regression.stepwise import Candidates, add_and_drop

_PRIOR_VARIANCE = 1.0  # of the common mean of standardised slopes: that of one row's information
_CLEAR_Z = 3  # standard errors, before overdispersion is believed


class Regressions(NamedTuple):
    """The fit in each of g groups."""

    slopes: Array  # (g, m)
    pivots: Array  # (g, m), what the other predictors leave of each one's variance
    variances: Array  # (g,) of the residuals
    penalty: Array  # of all the slopes, on the scale of twice the log likelihood
    has_room: Array  # (g,), the groups that have the rows to judge so many predictors


class _Estimates(NamedTuple):
    """Each of m predictors, as it is or would be beside the other chosen ones."""

    slopes: Array  # (g, m)
    slope_variances: Array  # (g, m)
    gains: Array  # (m,) twice the log likelihood ratio, summed over the groups
    residual_variances: Array  # (g,) of the chosen model


def regressions(grams: Array, n: Array, target: Array, chosen: Array) -> Regressions:
    """Regress column ``target`` on those ``chosen`` (m,), given ``grams`` (g, m, m) and n (g,)."""
    tableaux, size = _sweep_in(grams, chosen), chosen.sum()
    found = _estimates(tableaux, n, target, chosen)
    has_room = _has_room(n, size - 1)
    # What chance gains beyond one for each slope, as a group's rows run out.
    optimism = size * jnp.sum((n - 1) / jnp.maximum(n - 2 - size / 2, 1) - 1, where=has_room)
    return Regressions(
        slopes=jnp.where(chosen[None], found.slopes, 0),
        pivots=1 / jnp.abs(jnp.diagonal(tableaux, axis1=1, axis2=2)),
        variances=found.residual_variances,
        penalty=jnp.sum(_slope_penalties(found), where=chosen) + optimism,
        has_room=has_room,
    )


def stepwise_groups(
    grams: Array, n: Array, target: Array, candidates: Candidates, penalties: Array
) -> tuple[Array, Array]:
    """Choose the predictors (m,) whose gain in all groups pays for their slopes and ``penalties``.

    The lenient pass charges for the slopes alone. Also returns whether it ended before its cap.
    """

    def evidence(tableaux: Array, chosen: Array, is_lenient: Array) -> Array:
        found = _estimates(tableaux, n, target, chosen)
        gains = jnp.nan_to_num(found.gains - _slope_penalties(found), nan=-jnp.inf)
        has_room = 2 * chosen.sum() + 4 <= n.max() + 0.5
        return jnp.where(chosen | has_room, gains - jnp.where(is_lenient, 0, penalties), -1)

    sweep, initial = jax.vmap(sweep_operator, (0, None, None)), candidates.initial
    _, chosen, converged = add_and_drop(
        evidence, sweep, _sweep_in(grams, initial), initial, candidates, may_return=False
    )
    return chosen | candidates.required, converged


def overdispersion(grams: Array, n: Array, parents: Array, absent: Array) -> Array:
    """Return Cochran's Q of the groups' slopes over its degrees of freedom; 1 unless clearly more.

    It is judged on the edges (m, m) that are ``absent``, given the ``parents`` (m, m). Rows that
    are not independent, as in recordings, show in this way whatever their order.
    """

    def cochran_q(task: tuple[Array, Array]) -> Array:
        target, chosen = task
        slopes, variances, _, _ = _estimates(_sweep_in(grams, chosen), n, target, chosen)
        mean = jnp.average(slopes, axis=0, weights=1 / variances, keepdims=True)
        return jnp.sum((slopes - mean) ** 2 / variances, axis=0)

    statistics = lax.map(cochran_q, (jnp.arange(len(parents)), parents))
    freedom = absent.sum() * (len(grams) - 1) + 1e-9
    ratio = jnp.sum(statistics, where=absent) / freedom
    return jnp.where(ratio > 1 + _CLEAR_Z * jnp.sqrt(2 / freedom), ratio, 1)


def _sweep_in(grams: Array, chosen: Array) -> Array:
    """Return the ``grams`` (g, m, m) with the ``chosen`` (m,) columns swept in."""

    def sweep(gram: Array, chosen: Array) -> Array:
        return sweep_to(gram, jnp.zeros_like(chosen), chosen)

    def in_closed_form(_: Array, gram: Array, chosen: Array) -> Array:
        eye, either = jnp.eye(len(chosen)), chosen[:, None] | chosen[None]
        inverse = solve(jnp.where(chosen[:, None] & chosen[None], gram, eye), eye * chosen[None])
        edge = jnp.where(chosen[:, None], -eye, gram)
        return jnp.where(either, 0, gram) - edge @ inverse @ edge.T

    steadied = grams + rounding_ridge(1e-6) * jnp.eye(len(chosen))[None]
    return jax.vmap(lambda gram: solved(sweep, in_closed_form, gram, chosen))(steadied)


def _estimates(tableaux: Array, n: Array, target: Array, chosen: Array) -> _Estimates:
    """Read the swept ``tableaux`` (g, m, m)."""
    row, least = tableaux[:, target], rounding_ridge(1e-7)
    others = jnp.where(chosen, chosen.sum() - 1, chosen.sum())
    freedom = jnp.maximum(n[:, None] - 2.5 - others[None], 1)  # Bartlett's, for small groups
    pivots = jnp.maximum(jnp.abs(jnp.diagonal(tableaux, axis1=1, axis2=2)), least)
    variance = jnp.maximum(row[:, target], least)[:, None]
    explained = row**2 / pivots
    left = jnp.where(chosen[None], variance, jnp.maximum(variance - explained, least))
    slopes = jnp.where(chosen[None], row, row / pivots)
    gains = freedom * jnp.log1p(explained / left)
    # The variances for which the slopes' squared z-scores are those gains.
    squares = jnp.where(chosen[None], pivots, 1 / pivots) * (explained + 1e-20)
    slope_variances = squares / (gains + 1e-20 * freedom / left)
    # A group that is too small for these predictors leaves the choice to the others.
    has_room = _has_room(n[:, None], others[None])
    return _Estimates(
        slopes=slopes,
        slope_variances=jnp.where(has_room, slope_variances, 1e6 * (1 + slopes**2)),
        gains=gains.sum(axis=0, where=has_room),
        residual_variances=variance[:, 0],
    )


def _has_room(n: Array, others: Array) -> Array:
    """Mark the groups of ``n`` rows that can judge a predictor beside so many ``others``."""
    return n + 0.5 >= jnp.minimum(2 * others + 4, n.max())


def _slope_penalties(found: _Estimates) -> Array:
    """Return 2 log(greatest likelihood / marginal likelihood) of each predictor's slopes: (m,)."""
    slopes, variances = found.slopes[None], found.slope_variances[None]
    weights = 1 / (variances + np.array(tuning.VARIANCES_BETWEEN_GROUPS)[:, None, None])
    precision = weights.sum(axis=1) + 1 / _PRIOR_VARIANCE
    mean = jnp.sum(weights * slopes, axis=1) / precision
    misfits = weights * (slopes - mean[:, None]) ** 2 - jnp.log(weights * variances)
    costs = misfits.sum(axis=1) + mean**2 / _PRIOR_VARIANCE + jnp.log(_PRIOR_VARIANCE * precision)
    return -2 * jax.nn.logsumexp(-costs / 2, axis=0) + 2 * np.log(len(weights))
