"""Telling what moved in each of many small tables from what only fluctuated.

A column has one usual level and spread. In a few tables its mean lies far from there.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jlingam.runtime.workarounds import sum_by
from jlingam.stats import tuning
from jlingam.stats.scaling import standardized

_STEPS = 8  # of expectation and maximisation
_LEAST_SPREAD = 0.01  # of a column's deviation, so that one without noise has a scale
_CLIP = 3.0  # deviations; a move beyond this counts as no more in a moment of the fluctuations
_TIED = 1e-5  # deviations; by so much rounding may part two equal values
_TINY = 1e-9


class Moves(NamedTuple):
    """c columns in g tables, as distances from their usual levels in their usual spreads."""

    rows: Array  # (r, c)
    means: Array  # (g, c) of each table
    moves: Array  # (g, c) the part of those that is no chance
    probabilities: Array  # (g, c) that each moved
    spreads: Array  # (c,) in the units of the values


def find_moves(values: Array, counts: Array, source: Array, stated: Array) -> Moves:
    """Return the `Moves` of standardised ``values`` (r, c), by a mixture of two Gaussians.

    Each row counts ``counts`` (r,) times, and is of the table ``source`` (r,). The ``stated``
    (g, c) cells moved for certain. Each table has its own chance that another does.
    """
    g = len(stated)
    sizes = sum_by(counts, source, g)[:, None]
    averages = sum_by(values * counts[:, None], source, g) / (sizes + _TINY)
    least_spread = jnp.maximum(_step_above_ties(values, counts, stated[source]), _LEAST_SPREAD)

    def standardize(probabilities: Array) -> Moves:
        usual = (1 - probabilities[source]) * counts[:, None]
        total = usual.sum(axis=0, keepdims=True) + _TINY
        levels = jnp.sum(usual * values, axis=0, keepdims=True) / total
        variances = jnp.sum(usual * (values - levels) ** 2, axis=0) / jnp.maximum(total[0] - 1, 1)
        spreads = jnp.sqrt(jnp.maximum(variances, least_spread**2))
        means = jnp.where(sizes > 0, (averages - levels) / spreads[None], 0)
        rows = (values - levels) / spreads[None]
        return Moves(rows, means, probabilities * means, probabilities, spreads)

    def improve(_: Array, last: Moves) -> Moves:
        moved = jnp.sum(last.probabilities * ~stated, axis=1, keepdims=True)
        chance = (moved + tuning.PRIOR_MOVES) / (stated.shape[1] + 1)
        widening = sizes * tuning.TYPICAL_MOVE**2
        evidence = sizes * last.means**2 * widening / (1 + widening) - jnp.log1p(widening)
        odds = jax.scipy.special.logit(jnp.minimum(chance, 0.5)) + evidence / 2
        return standardize(jnp.where(stated, 1, jnp.where(sizes > 0, jax.nn.sigmoid(odds), 0)))

    # The first spreads are too wide by the moves, so the first guess at those is generous.
    first = jnp.where(stated | (jnp.abs(averages) > 2), 1.0, 0.0)
    return lax.fori_loop(0, _STEPS, improve, standardize(first))


def find_moves_on_best_scale(values: Array, counts: Array, source: Array, stated: Array) -> Moves:
    """As `find_moves`, but perhaps of the square roots of the values' heights above their least.

    Roots suit amounts whose noise grows with their level, as that of counts does. They are taken if
    the noise is skewed by three standard errors, and they make it less so.
    """
    least = jnp.min(values, axis=0, where=counts[:, None] > 0, initial=jnp.inf, keepdims=True)
    roots = standardized(jnp.sqrt(jnp.maximum(values - least, 0)), counts / counts.sum())

    def judge(scaled: Array) -> tuple[Moves, Array]:
        found = find_moves(scaled, counts, source, stated)
        usual = (1 - found.probabilities[source]) * counts[:, None]
        return found, jnp.abs(jnp.average(jnp.clip(found.rows, -_CLIP, _CLIP) ** 3, weights=usual))

    both, (skewness, of_roots) = lax.map(judge, jnp.stack([values, roots]))
    standard_error = jnp.sqrt(6 / (counts.sum() * values.shape[1]))
    takes_roots = (of_roots < skewness) & (skewness > 3 * standard_error)
    return jax.tree.map(lambda stack: stack[takes_roots.astype(int)], both)


def responses_to_targets(found: Moves, stated: Array) -> Array:
    """Return the chance (c, c) that column i moves when j is a ``stated`` (g, c) target."""
    tables = jnp.maximum(stated.sum(axis=0, keepdims=True), 1)
    return (found.probabilities * ~stated).T @ stated / tables


def transmission(
    found: Moves, counts: Array, source: Array, stated: Array, *, at_most: bool = False
) -> Array:
    """Return the fraction of a fluctuation that passes on as a stated target's move does.

    It is 1 if the noise is the system's own, and 0 if it is an error of measurement. In the first
    case a pair's correlation is about its total effect, so this regresses the one on the other.
    For what it is ``at_most``, every pair counts as if their signs agreed.
    """
    sizes = sum_by(counts, source, len(stated))[:, None]
    fluctuations = jnp.clip(found.rows, -_CLIP, _CLIP) * (1 - found.probabilities[source])
    products = (fluctuations.T * counts[None]) @ fluctuations
    deviations = jnp.sqrt(jnp.diag(products) + _TINY)
    correlations = products / deviations[:, None] / deviations[None]

    pushes = sizes * found.means * stated
    information = jnp.sum(pushes * found.means, axis=0, keepdims=True) + _TINY
    effects = (found.means * ~stated).T @ pushes / information
    is_measured = (information > _TINY) & ~jnp.eye(len(products), dtype=bool)
    terms = information * effects * correlations
    agreement = jnp.sum(jnp.abs(terms) if at_most else terms, where=is_measured)
    signal = jnp.sum(information * effects**2 - 1, where=is_measured)
    # With no signal it is 1, as in the linear model.
    slope = (tuning.TRANSMISSION_FACTOR * agreement + 1) / (jnp.maximum(signal, 0) + 1)
    return jnp.where(signal > 0, jnp.clip(slope, 0, 1), 1)


def _step_above_ties(values: Array, counts: Array, is_target: Array) -> Array:
    """Return the deviation (c,) of rounding, for a column that is mostly at its least value.

    Its other values would otherwise all be moves, of any size.
    """
    is_seen = (counts[:, None] > 0) & ~is_target
    heights = values - jnp.min(values, axis=0, where=is_seen, initial=jnp.inf, keepdims=True)
    step = jnp.min(heights, axis=0, where=is_seen & (heights > _TIED), initial=jnp.inf)
    is_tied = 2 * counts @ (is_seen & (heights <= _TIED)) > counts @ is_seen
    return jnp.where(is_tied & jnp.isfinite(step), step / jnp.sqrt(12), 0)
