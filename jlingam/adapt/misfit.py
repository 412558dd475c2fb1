"""Judging the misfit that a graph's residuals show, and what the next search must allow for it."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jlingam.data.table import Table
from jlingam.graphs.adaptation import Adaptation
from jlingam.graphs.orders import oldest_first, pad_for_lags, precedence
from jlingam.scores.curved import curves_of
from jlingam.scores.disturbed import Disturbed
from jlingam.scores.grouped import Grouped
from jlingam.scores.incomplete import Incomplete
from jlingam.scores.interface import Score
from jlingam.scores.lagged import innovations
from jlingam.scores.linear import Linear
from jlingam.scores.penalties import plain_edge_penalty, selected_slope_penalty
from jlingam.search.order_search import State
from jlingam.stats import tuning
from jlingam.stats.dependence.measures import negentropy
from jlingam.stats.dependence.misfit import signs_and_sizes
from jlingam.stats.dependence.time_series import placebo_inflation
from jlingam.stats.regression.disturbed import standardize_by_table
from jlingam.stats.regression.grouped import overdispersion
from jlingam.stats.regression.slight import least_real_gain, regress_on_earlier
from jlingam.stats.regression.smooth import with_curves
from jlingam.stats.scaling import mean_products, unit_variance

# Subtracting k factors leaves squared correlations of about k / m^2. From 4 to 12 do equally well.
_FACTOR_PENALTY = 6


def judge_misfit(table: Table, score: Score, found: State, adapted: Adaptation) -> Adaptation:
    """Return the adaptation with the noise and penalty that the residuals of ``found`` call for.

    A residual that depends on an earlier column calls for a smooth mean and spread. Whatever misfit
    is left would buy false edges in proportion to the rows, so it raises their penalty. The drivers
    of a series have no equation to misfit, and categories and counts no noise. Values that were
    drawn are only about right, so they raise the penalty, but call for no curves.
    """
    (m, c), n = score.penalties.shape, score.n
    # A raised penalty would hide targets, whose tables would then seem to misfit.
    score = dataclasses.replace(score, misfit_penalty=jnp.zeros(()))
    has_noise = jnp.ones(m, bool) if table.lacks_noise is None else ~table.lacks_noise
    transforms, shape_gains = lax.map(
        lambda i: _residual_transforms(score, i, found.effects[i]), jnp.arange(m)
    )
    earlier, is_drawn = pad_for_lags(precedence(found.order), c, True), jnp.zeros(m, bool)
    if table.hidden is not None:
        transforms = _without_draws(transforms, table.hidden != 0, earlier, score.weights)
        is_drawn = table.hidden[:, :m].any(axis=0)
    curves = curves_of(score.columns, score.weights, jnp.ones(()))
    squares = _squared_products(table, score, transforms, curves.terms)

    is_judged = has_noise & ~adapted.binary & ~is_drawn
    if isinstance(score, Incomplete):
        is_judged &= score.is_missing_at_random(found.effects)
    of_sign_and_size, of_value_with_curves = squares[:, :2], squares[:, 2, 1:]
    tests = 6 * max(m * c - m * (m + 1) / 2, 1)
    is_dependent = n * of_sign_and_size.max(axis=(1, 2)) > jnp.log(n * tests**2)  # extended BIC
    is_dependent &= earlier & is_judged[:, None]
    flexible = is_dependent.any(axis=1)
    if isinstance(score, Disturbed):
        flexible |= score.has_target_for_a_curve(found.effects) & is_judged
    # Such an edge has a third or more of its effect's variance in one curve.
    nonlinear = is_dependent & (2 * of_value_with_curves.max(axis=1) > found.effects**2)

    is_flawed = has_noise & (flexible | is_drawn | (adapted.curvature != 0) | (adapted.steps > 0))
    # Among very many variables, a few that misfit buy few false edges.
    reach = jnp.minimum(is_flawed.sum() * tuning.MOST_CANDIDATES / m, 1)
    for_flaws = tuning.FLAW_PENALTY * jnp.where(adapted.cutoff > 0, 1, reach)
    penalty_per_row = jnp.maximum(_misfit_penalty(score, found, curves.gram) / n, for_flaws)
    if past := table.past:
        noises = jnp.where(has_noise[:, None], innovations(score), 0)
        inflation = placebo_inflation(noises, score.weights, n, past.lags)
        for_inflation = (inflation - 1) * selected_slope_penalty(n * c) / n
        for_factors = 0 if past.factors is None else _FACTOR_PENALTY * past.factors / m**2
        penalty_per_row = jnp.maximum(penalty_per_row, jnp.maximum(for_inflation, for_factors))
        flexible &= inflation == 1  # curves would only be more ways for such a misfit to buy edges
    return dataclasses.replace(
        adapted,
        flexible=flexible,
        nonlinear=nonlinear,
        flexibility=jnp.minimum(flexible.sum() / max(m - 1, 1), 1),
        price=jnp.where(
            n * penalty_per_row > 2, penalty_per_row, 0
        ),  # less is not worth another search
        gaussian=shape_gains.mean() < tuning.SHAPE_PENALTY / 2,
    )


def _residual_transforms(score: Score, variable: Array, effects: Array) -> tuple[Array, Array]:
    """Return one residual's `signs_and_sizes` and values (3, r), and 2n times its negentropy."""
    fits = score.equations(variable[None], effects[None])
    weights, n = fits.weights.ravel(), fits.n.reshape(())
    unit = unit_variance(fits.residuals, weights)
    transforms = jnp.vstack([signs_and_sizes(unit, weights)[0], fits.residuals])
    return jnp.where(weights[None] > 0, transforms, 0), 2 * n * negentropy(unit[0], weights)


def _without_draws(transforms: Array, is_drawn: Array, earlier: Array, weights: Array) -> Array:
    """Return each variable's ``transforms`` (m, 3, r), centred, in the rows with no earlier draw.

    To choose rows by the ``earlier`` (m, c) columns does not make a noise depend on them.
    """
    is_kept = (earlier.astype(float) @ is_drawn.T == 0)[:, None]
    kept = jnp.where(is_kept, weights[None, None], 0)
    means = jnp.sum(transforms * kept, axis=2, keepdims=True) / (
        kept.sum(axis=2, keepdims=True) + 1e-9
    )
    return jnp.where(is_drawn.any(), jnp.where(is_kept, transforms - means, 0), transforms)


def _squared_products(table: Table, score: Score, transforms: Array, terms: Array) -> Array:
    """Return the squared mean products (m, 3, 3, c) of ``transforms`` and ``terms`` (3c, r).

    The axes are: the variable; its residual's sign, size or value; a column's line, U-shaped curve
    or S-shaped curve; and that column.
    """
    m, c = score.penalties.shape

    def squares_with(terms: Array) -> Array:
        products = mean_products(transforms.reshape(3 * m, -1), terms, score.weights)
        return products.reshape(m, 3, 3, c) ** 2

    if not table.experiments:
        return squares_with(terms)
    # One table with a large variance can hide the others' misfit.
    source, g = table.experiments.source, len(table.experiments.sizes)
    within = standardize_by_table(score.columns, score.weights, score.n, source, g)
    return jnp.maximum(squares_with(terms), squares_with(with_curves(within, score.weights)))


def _misfit_penalty(score: Score, found: State, gram: Array) -> Array:
    """Return how much more an edge must cost, by what the absent edges of ``found`` would gain.

    The ``gram`` (3c, 3c) is that of the score's columns and their curves.
    """
    if isinstance(score, Grouped):
        return _for_overdispersion(score, found)
    if isinstance(score, Disturbed):
        return _for_slight_effects_in_one_table(score, found)
    if isinstance(score, Linear) and not isinstance(score, Incomplete):
        return _for_slight_effects(found, gram, score.n, len(score.weights))
    return jnp.zeros(())  # the curves of a level or of a filled cell would be made up


def _for_slight_effects(found: State, gram: Array, n: Array, rows: int) -> Array:
    """Return the extra penalty on an edge that excludes small spurious partial correlations.

    It raises the usual penalty to the `least_real_gain`. Each effect is judged beside all other
    earlier terms, so no choice of parents biases it. Lagged effects are left out: their likeness
    makes real ones look slight. The table has so many ``rows``, with its padding.
    """
    m, c = found.effects.shape
    lagged, fewest = c - m, min(m, tuning.MOST_CANDIDATES)
    # A wide table has the rows for its first variables only, whose ancestors are all among them.
    judged = jnp.clip(n // tuning.ROWS_TO_JUDGE_FLAWS - lagged, fewest, m)
    k = int(np.clip(rows // tuning.ROWS_TO_JUDGE_FLAWS, fewest, m))  # as many or more
    columns = oldest_first(found.order, c)[: lagged + k]
    places = (columns[:, None] + c * np.arange(3)[None]).ravel()
    is_used = jnp.arange(len(places)) < 3 * (lagged + judged)
    _, squares = regress_on_earlier(gram[places][:, places] * jnp.outer(is_used, is_used))
    lines = slice(3 * lagged, None, 3)  # of the variables, among all the terms
    gains, counted = jnp.log1p(squares[lines, lines]), is_used[lines, None] * np.tri(k, k=-1)
    freedom = n - 3 * (lagged + judged / 2)
    if m > fewest:  # the first and the last then differ much in their degrees of freedom
        gains *= counted * (n - 3 * (lagged + np.arange(k)[:, None])) / freedom
    least = least_real_gain(gains.ravel(), counted.ravel(), freedom, n)
    return jnp.maximum(least - plain_edge_penalty(n, found.effects != 0), 0)


def _for_slight_effects_in_one_table(score: Disturbed, found: State) -> Array:
    """Return `_for_slight_effects` in the largest table, an undisturbed one if there is any.

    Pooling the tables would make slight effects itself.
    """
    sizes, experiments = score.moments.n, score.experiments
    largest = jnp.argmax(sizes * jnp.where(experiments.stated.any(axis=1), 1, 1 + score.n))
    n, weights = sizes[largest], jnp.where(experiments.source == largest, score.weights, 0)
    weights /= weights.sum()
    gram = curves_of(unit_variance(score.columns, weights), weights, jnp.ones(())).gram
    return jnp.where(
        n > 2 * len(gram), _for_slight_effects(found, gram, n, len(weights)) * score.n / n, 0
    )


def _for_overdispersion(score: Grouped, found: State) -> Array:
    """Return what an absent edge gains if the groups' slopes vary more than their rows explain."""
    (m, c), parents, sizes = score.penalties.shape, found.effects != 0, score.members.n
    absent = pad_for_lags(precedence(found.order), c, True) & ~parents
    ratio = overdispersion(score.members.gram, sizes, parents, absent)
    by_scatter = len(sizes) * (ratio - 1 - jnp.log(ratio))
    return (ratio - 1) * selected_slope_penalty(score.n * m) + by_scatter
