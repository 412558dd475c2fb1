"""Fitting the score to the misfit that a graph's residuals show."""

import dataclasses

import jax.numpy as jnp
from jax import Array, lax

from jlingam.data.table import Table
from jlingam.graphs.adaptation import Adaptation
from jlingam.graphs.orders import precedence, widened
from jlingam.scores.curved import curves_of
from jlingam.scores.interface import Equations, Score
from jlingam.search.order_search import State
from jlingam.stats import tuning
from jlingam.stats.dependence.measures import negentropy
from jlingam.stats.dependence.misfit import signs_and_sizes
from jlingam.stats.dependence.time_series import placebo_inflation
from jlingam.stats.regression.smooth import with_curves
from jlingam.stats.scaling import unit_variance

# Subtracting k factors leaves squared correlations of about k / m^2. From 4 to 12 do equally well.
_LEAK = 6


def tempered(score: Score, found: State, adapted: Adaptation, table: Table) -> Adaptation:
    """Say what noise, and what price of an edge, the residuals of ``found`` call for.

    A residual that depends on an earlier column calls for curves. Whatever misfit is left would buy
    false edges in proportion to the rows, so it raises their price. The drivers of a series have no
    equation to misfit, and categories and counts no noise.
    """
    (m, c), n, past, excused = score.shape, score.n, table.past, table.exempt
    features, shapes = score.equations(jnp.arange(m), found.effects).each(_features)
    columns, shares = score.pooled()
    curves = curves_of(columns, shares, jnp.ones(()))

    def squares_with(terms: Array) -> Array:
        """(m, feature, term, c)."""
        return ((features * shares[None, None]) @ terms.T).reshape(m, 3, 3, c) ** 2

    squares = squares_with(curves.terms)
    if (within := score.within_tables()) is not None:  # one wide table can hide the others' misfit
        squares = jnp.maximum(squares, squares_with(with_curves(within, shares)))
    tests = 6 * max(m * c - m * (m + 1) / 2, 1)
    is_dependent = n * squares[:, :2].max(axis=(1, 2)) > jnp.log(n * tests**2)  # an extended BIC
    is_judged = ~adapted.binary & score.has_fair_rows(found.effects)
    is_judged = is_judged if excused is None else is_judged & ~excused
    is_dependent &= widened(precedence(found.order), c, True) & is_judged[:, None]
    flexible = is_dependent.any(axis=1)
    if (hidden := score.hides_curves(found.effects)) is not None:
        flexible |= hidden & is_judged
    nonlinear = is_dependent & (2 * squares[:, 2, 1:].max(axis=1) > found.effects**2)
    is_reshaped = flexible | (adapted.curvature != 0) | (adapted.steps > 0)
    is_reshaped = is_reshaped if excused is None else is_reshaped & ~excused
    is_flawed = is_reshaped.any() | (adapted.cutoff > 0)
    price = score.price_of_misfit(found.order, found.effects, curves.gram) / n
    price = jnp.maximum(price, tuning.PRICE_OF_A_FLAW * is_flawed)
    if past:
        innovations, own = score.innovations()
        innovations = innovations if excused is None else innovations * ~excused[:, None]
        inflation = placebo_inflation(innovations, own, n, past.lags)
        inflated = (inflation - 1) * (jnp.log(n * c) + tuning.EXTRA_PRICE) / n
        price = jnp.maximum(price, jnp.maximum(inflated, _LEAK * past.factors / m**2))
        flexible &= inflation == 1  # curves would only be more ways for such a misfit to buy edges
    return dataclasses.replace(
        adapted,
        flexible=flexible,
        nonlinear=nonlinear,
        flexibility=jnp.minimum(flexible.sum() / max(m - 1, 1), 1),
        price=price * (n * price > 2),  # less is not worth another search
        gaussian=shapes.mean() < tuning.SHAPE_PRICE / 2,
    )


def _features(fits: Equations) -> tuple[Array, Array]:
    """Return the residuals' `signs_and_sizes` and values (k, 3, r), and their shapes' gain."""
    unit = unit_variance(fits.residuals, fits.shares)
    features = lax.concatenate([signs_and_sizes(unit, fits.shares), fits.residuals[:, None]], 1)
    return features * (fits.shares > 0)[None, None], 2 * fits.n * negentropy(unit, fits.shares)
