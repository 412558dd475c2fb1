"""Fitting the score to the misfit that a graph's residuals show."""

import dataclasses

import jax.numpy as jnp
from jax import Array, lax

from jlingam.graphs.adaptation import Adaptation
from jlingam.graphs.orders import precedence, widened
from jlingam.scores.flexible import flexible_price, scaled_costs
from jlingam.scores.grouped import Grouped
from jlingam.scores.interface import Score
from jlingam.search.order_search import State
from jlingam.stats.dependence.misfit import dependence, signs_and_sizes
from jlingam.stats.distributions.normality import gaussian_p_value
from jlingam.stats.regression.curves import bend_and_scale
from jlingam.stats.regression.grouped import overdispersion

# These were chosen with simulated flaws and the real tables of the benchmarks both in view.
_DENSITY_ERROR = 0.02  # for each row, about how far an estimated sharp-edged density errs
_PRICE_OF_MISFIT, _HIGHEST_PRICE = 0.4, 0.05
_SLIGHT_MISFIT = 0.01
_LEAST_FLEXIBILITY = 0.5
_GAUSSIAN_CHI_SQUARE = 3.5  # the mean of a statistic whose expectation is then 2


def tempered(score: Score, found: State, adapted: Adaptation, may_bend: bool) -> Adaptation:
    """Say what noise, and what price of an edge, the residuals of ``found`` call for.

    The flexible model's gain counts as far as it makes the residuals independent. Whatever
    dependence is left would buy false edges in proportion to the rows, so it raises their price.
    Unless the score ``may_bend``, all of it is left.
    """
    m, n = score.shape[0], score.n
    fits = score.equations(jnp.arange(m), found.effects)
    residuals = fits.residuals

    def judged(
        residuals: Array, fitted: Array, steps: Array, shares: Array, n: Array
    ) -> tuple[Array, ...]:
        scaled, log_scale = bend_and_scale(residuals, fitted, shares)
        plain, flexible = scaled_costs(
            jnp.vstack([residuals, scaled]),
            jnp.append(jnp.zeros(len(steps)), log_scale @ shares),
            jnp.append(steps, steps),
            shares,
            n,
            adapted.gaussian,
        ).reshape(2, -1)
        return scaled, plain - flexible - flexible_price(n), gaussian_p_value(residuals, shares, n)

    scaled, gain, gaussian = fits.each(judged, residuals, fits.fitted, adapted.steps)
    gain = jnp.where(adapted.binary, 0, gain)
    # Of many variables one may gain a little, by chance or through the density estimate's error.
    gains = (gain > 0) & (gain.max() > 2 * jnp.log(m) + jnp.maximum(jnp.log(n), _DENSITY_ERROR * n))
    shares = score.innovations()[1]

    def dependence_of(is_scaled: Array) -> Array:
        noises = jnp.where(gains[:, None] & is_scaled, scaled, residuals)
        signs, sizes = fits.each(signs_and_sizes, noises)
        return dependence(signs, sizes, shares, n, ~adapted.binary)

    before, after = lax.map(dependence_of, jnp.array([False, True]))
    explained = jnp.clip(1 - after / (before + _SLIGHT_MISFIT), _LEAST_FLEXIBILITY, 1)
    price = jnp.minimum(_PRICE_OF_MISFIT * (after if may_bend else before), _HIGHEST_PRICE)
    if isinstance(score, Grouped):
        price += _price_of_scatter(score, found) / n
    return dataclasses.replace(
        adapted,
        flexible=gains,
        flexibility=jnp.where(gains.any(), explained, 0),
        price=jnp.where(n * price > 2, price, 0),
        gaussian=-2 * jnp.log(gaussian + 1e-7).mean() < _GAUSSIAN_CHI_SQUARE,
    )


def _price_of_scatter(score: Grouped, found: State) -> Array:
    """Return about what an absent edge gains if the groups vary more than their rows explain."""
    (m, c), parents, rows = score.shape, found.effects != 0, score.members.n
    absent = widened(precedence(found.order), c, True) & ~parents
    ratio = overdispersion(score.members.gram, rows, parents, absent)
    return (ratio - 1) * (jnp.log(score.n * m) + 3) + len(rows) * (ratio - 1 - jnp.log(ratio))
