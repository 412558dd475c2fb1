"""The last choice of parents, for the order that a search has found."""

import jax.numpy as jnp
from jax import Array, lax

from jlingam.data.layouts import Gaps, Groups
from jlingam.graphs.orders import widened
from jlingam.search.equations import equation_costs
from jlingam.search.order_search import State
from jlingam.search.parents import Selector
from jlingam.search.problem import (
    Problem,
    clear_effects,
    own_products,
    prices,
    regress,
    regress_in_groups,
    shortlist,
)
from jlingam.stats.distributions.density import sharpened
from jlingam.stats.regression.curves import bend_and_scale
from jlingam.stats.regression.stepwise import Criterion
from jlingam.stats.scaling import average

_SCORING_STEPS = 2
_COARSE = 0.3
_EXTRA_PRICE = 3.0  # an estimated score overstates the evidence; set on development data


def likelihood_selector(problem: Problem, found: State) -> Selector:
    """Choose parents by the non-Gaussian likelihood, starting from those that a search ``found``.

    With groups or gaps no one residual has a density to itself, so it is the Gaussian likelihood.
    A time series keeps the best of three starts.
    """
    c, problem = found.effects.shape[1], _repriced(problem, found.effects != 0)
    clear = clear_effects(problem, found.order)

    def choose(i: Array, allowed: Array, required: Array) -> tuple[Array, Array]:
        masks = widened(allowed, c, True), widened(required, c, False)
        if isinstance(problem.layout, Groups):
            return regress_in_groups(
                problem, i, (allowed, found.effects[i] != 0, required)
            ), jnp.asarray(True)
        if clear is None:
            chosen, _, ended = _scored(problem, i, masks, found.effects[i])
            return chosen, ended
        starts = jnp.stack([found.effects[i], clear[i], jnp.zeros(c)])
        chosen, slopes, ended = lax.map(lambda start: _scored(problem, i, masks, start), starts)
        same = jnp.full(len(starts), i)
        best = jnp.argmin(equation_costs(problem, same, slopes) + prices(problem, same, slopes))
        return chosen[best], ended[best]

    return choose


def _scored(
    problem: Problem, i: Array, masks: tuple[Array, Array], slopes: Array
) -> tuple[Array, Array, Array]:
    """Run `regress` from ``slopes`` (c,), and again after each step of Fisher's scoring."""
    (allowed, required), adapted = masks, problem.adapted

    def scoring_step(step: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        chosen, slopes, _ = carry
        cross = own_products(problem, i)
        if not isinstance(problem.layout, Gaps):
            cross = jnp.where(step == 0, cross, _working_products(problem, i, slopes))
        listed = shortlist(problem, i, slopes, allowed, chosen | required)
        return regress(problem, i, cross, listed, (allowed, chosen, required))

    # A density with ties has no score function.
    coarse = adapted.binary[i] | (adapted.steps[i] > _COARSE) if adapted else False
    steps = jnp.where(coarse | isinstance(problem.layout, Gaps), 1, 1 + _SCORING_STEPS)
    slopes = jnp.where(allowed, slopes, 0)
    return lax.fori_loop(0, steps, scoring_step, (slopes != 0, slopes, jnp.asarray(True)))


def _repriced(problem: Problem, edges: Array) -> Problem:
    """Take the odds against an edge from the density of the graph (m, c) that the search found."""
    (m, c), n, adapted = edges.shape, problem.criterion.n, problem.adapted
    base = n * adapted.price if adapted else 0
    if not isinstance(problem.layout, Groups):
        base += jnp.log(n) + _EXTRA_PRICE

    def price(pairs: float, found: Array) -> Array:
        return base + 2 * jnp.log(jnp.maximum((pairs - found + 1) / (found + 1), 1))

    within, markups = price(m * (m - 1) / 2, edges[:, :m].sum()), problem.markups
    if c > m:  # each lag has odds of its own, and so has a variable's own past
        past, itself = edges[:, m:].reshape(m, -1, m), jnp.eye(m, dtype=bool)[:, None]
        own, others = ((past & kind).sum(axis=(0, 2), keepdims=True) for kind in (itself, ~itself))
        later = jnp.where(itself, price(m, own), price(m * (m - 1), others)).reshape(m, -1)
        markups = jnp.hstack([jnp.ones((m, m)), later / within])
    return problem._replace(criterion=Criterion(n, within), markups=markups)


def _working_products(problem: Problem, i: Array, slopes: Array) -> Array:
    """As `own_products`, for what a scoring step regresses; a row with less noise counts more."""
    adapted, shares, n = problem.adapted, problem.shares, problem.criterion.n
    fitted = slopes @ problem.columns
    residual = problem.columns[i] - fitted
    if adapted is None:
        pull = sharpened(residual, shares, n)
    else:
        plain = residual[None], jnp.zeros_like(residual)[None]
        (scaled,), (log_scale,) = lax.cond(
            adapted.flexible[i],
            lambda: bend_and_scale(plain[0], fitted[None], shares),
            lambda: plain,
        )
        pull = (
            sharpened(scaled, shares, n) * jnp.exp(-log_scale) / (jnp.exp(-2 * log_scale) @ shares)
        )
        pull -= pull @ shares
    working = fitted + pull
    return jnp.append(problem.columns @ (shares * working), average(working**2, shares))
