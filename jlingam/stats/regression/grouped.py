"""One regression in several groups, which share its predictors and perhaps their slopes.

A predictor's slopes are drawn around a common mean, with a spread that the data weigh. So it costs
one parameter where the groups agree, and one for each group where they do not.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jlingam.runtime.implicit import solved
from jlingam.runtime.lapack import solve
from jlingam.runtime.precision import steadying
from jlingam.stats import tuning
from jlingam.stats.regression.least_squares import sweep_operator, swept_to

_OF_THE_MEAN = 1.0  # the prior variance of a standardised slope: that of one row's information
_SURE = 3  # standard errors


class Regressions(NamedTuple):
    """The fit in each of g groups."""

    slopes: Array  # (g, m)
    pivots: Array  # (g, m), what the other predictors leave of each one's variance
    variances: Array  # (g,) of the residuals
    price: Array  # of all the slopes, on the scale of twice the log likelihood
    has_room: Array  # (g,), the groups that have the rows to judge so many predictors


def regressions(grams: Array, n: Array, target: Array, chosen: Array) -> Regressions:
    """Regress column ``target`` on those ``chosen`` (m,), given ``grams`` (g, m, m) and n (g,)."""
    tableaux = _swept(grams, chosen)
    slopes, errors, variances, _ = _read(tableaux, n, target, chosen)
    # What chance gains beyond one for each slope, as a group's rows run out.
    size = chosen.sum()
    has_room = _has_room(n, size - 1)
    optimism = size * jnp.sum((n - 1) / jnp.maximum(n - 2 - size / 2, 1) - 1, where=has_room)
    price = jnp.sum(_price(slopes, errors), where=chosen) + optimism
    pivots = 1 / jnp.abs(jnp.diagonal(tableaux, axis1=1, axis2=2))
    return Regressions(jnp.where(chosen[None], slopes, 0), pivots, variances, price, has_room)


def shared_predictors(
    grams: Array, n: Array, target: Array, masks: tuple[Array, Array, Array], price: Array
) -> Array:
    """Choose the predictors (m,) whose evidence over all groups exceeds a further ``price``.

    ``masks`` (m,) are the allowed, starting and required ones. A first pass asks for no further
    price, which lets in those that help together. In a pass none comes back, so both end.
    """
    allowed, start, required = masks

    def step(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        tableaux, active, dropped, passes = carry
        slopes, errors, _, gains = _read(tableaux, n, target, active)
        evidence = jnp.nan_to_num(gains - _price(slopes, errors), nan=-jnp.inf) - passes * price
        has_room = 2 * active.sum() + 4 <= n.max() + 0.5
        weak = jnp.where(active & ~required, evidence, jnp.inf)
        strong = jnp.where(allowed & ~active & ~dropped & has_room, evidence, -jnp.inf)
        drop = weak.min() < 0
        goes_on = drop | (strong.max() > 0)
        k = jnp.where(drop, jnp.argmin(weak), jnp.argmax(strong))
        changed = (jnp.arange(len(active)) == k) & goes_on
        tableaux = jnp.where(goes_on, _sweep(tableaux, k, drop), tableaux)
        return tableaux, active ^ changed, (dropped | changed & drop) & goes_on, passes + ~goes_on

    active = (start | required) & allowed
    first: tuple[Array, ...] = (_swept(grams, active), active, active & False, jnp.asarray(0))
    return lax.while_loop(lambda carry: carry[3] < 2, step, first)[1] | required


def overdispersion(grams: Array, n: Array, parents: Array, absent: Array) -> Array:
    """Estimate how many times more than their errors allow the groups' slopes vary: at least 1.

    It is judged on the edges (m, m) that are ``absent``, given the ``parents`` (m, m). Rows that
    are not independent, as in recordings, show in this way whatever their order.
    """
    groups = len(grams)

    def spread(task: tuple[Array, Array]) -> Array:
        slopes, errors, _, _ = _read(_swept(grams, task[1]), n, *task)
        mean = jnp.average(slopes, axis=0, weights=1 / errors, keepdims=True)
        return jnp.sum((slopes - mean) ** 2 / errors, axis=0)

    spreads = lax.map(spread, (jnp.arange(len(parents)), parents))
    freedom = absent.sum() * (groups - 1) + 1e-9
    ratio = jnp.sum(spreads, where=absent) / freedom
    return jnp.where(ratio > 1 + _SURE * jnp.sqrt(2 / freedom), ratio, 1)


_sweep = jax.vmap(sweep_operator, (0, None, None))


def _swept(grams: Array, chosen: Array) -> Array:
    def sweep(gram: Array, chosen: Array) -> Array:
        return swept_to(gram, jnp.zeros_like(chosen), chosen)

    def in_closed_form(_: Array, gram: Array, chosen: Array) -> Array:
        eye, either = jnp.eye(len(chosen)), chosen[:, None] | chosen[None]
        inverse = solve(jnp.where(chosen[:, None] & chosen[None], gram, eye), eye * chosen[None])
        edge = jnp.where(chosen[:, None], -eye, gram)
        return jnp.where(either, 0, gram) - edge @ inverse @ edge.T

    steadied = grams + steadying(1e-6) * jnp.eye(len(chosen))[None]
    return jax.vmap(lambda gram: solved(sweep, in_closed_form, gram, chosen))(steadied)


def _read(tableaux: Array, n: Array, target: Array, active: Array) -> tuple[Array, ...]:
    """Return each predictor's slopes and their variances (g, m), the residuals' (g,), and gains."""
    row, others = tableaux[:, target], active.sum() - active
    least = steadying(1e-7)
    freedom = jnp.maximum(n[:, None] - 2.5 - others[None], 1)  # Bartlett's, for small groups
    pivots = jnp.maximum(jnp.abs(jnp.diagonal(tableaux, axis1=1, axis2=2)), least)
    left = jnp.maximum(row[:, target], least)[:, None]
    explained = row**2 / pivots
    with_it = jnp.where(active[None], left, jnp.maximum(left - explained, least))
    slopes = jnp.where(active[None], row, row / pivots)
    gains = freedom * jnp.log1p(explained / with_it)
    # The variances for which the squared z-scores are those gains.
    errors = (
        jnp.where(active[None], pivots, 1 / pivots)
        * (explained + 1e-20)
        / (gains + 1e-20 * freedom / with_it)
    )
    # A group that is too small for these predictors leaves the choice to the others.
    counts = _has_room(n[:, None], others[None])
    return (
        slopes,
        jnp.where(counts, errors, 1e6 * (1 + slopes**2)),
        left[:, 0],
        gains.sum(axis=0, where=counts),
    )


def _has_room(n: Array, others: Array) -> Array:
    """Mark the groups of ``n`` rows that can judge a predictor beside so many ``others``."""
    return n + 0.5 >= jnp.minimum(2 * others + 4, n.max())


def _price(slopes: Array, errors: Array) -> Array:
    """Compare the greatest likelihood of ``slopes`` (g, m) with its mean over their prior: (m,)."""
    weights = 1 / (errors[None] + np.array(tuning.SPREADS)[:, None, None])
    precision = weights.sum(axis=1) + 1 / _OF_THE_MEAN
    mean = jnp.sum(weights * slopes[None], axis=1) / precision
    misfits = weights * (slopes[None] - mean[:, None]) ** 2 - jnp.log(weights * errors[None])
    costs = misfits.sum(axis=1) + mean**2 / _OF_THE_MEAN + jnp.log(_OF_THE_MEAN * precision)
    return -2 * jax.nn.logsumexp(-costs / 2, axis=0) + 2 * np.log(len(tuning.SPREADS))
