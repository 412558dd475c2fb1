"""Stepwise regression on a Gram matrix."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jlingam.runtime.workarounds import diagonal
from jlingam.stats.regression.least_squares import sweep_operator

_STEPS_PER_COLUMN = 6


class Criterion(NamedTuple):
    """n log(mean squared residual), plus a price for each predictor."""

    n: Array | int
    price: Array | float

    def penalty(self, size: Array) -> Array:
        """Price ``size`` predictors. Each costs more as the rows run out, as chance fits grow."""
        return self.price * size * self.n / jnp.maximum(self.n - 2 - size / 2, 1)


def stepwise(
    gram: Array,
    cross: Array,
    square: Array,
    masks: Sequence[Array],
    criterion: Criterion,
    lenience: float,
    markups: Array | None = None,
) -> tuple[Array, Array]:
    """Add and drop predictors until no single change improves the criterion.

    A first pass pays only ``lenience`` times the price, which lets in predictors that help
    together but not alone.

    Args:
        gram: (p, p), the mean products of the predictors.
        cross: (p,), their mean products with the target.
        square: the target's mean square.
        masks: each (p,): the predictors that may be used, that start, and that must stay.
        criterion: what to minimise.
        lenience: from 0 to 1.
        markups: (p,), how many times the price each predictor costs.

    Returns:
        The coefficients (p,), zero unless chosen, and whether the search ended by itself.
    """
    p, (allowed, start, required) = len(cross), masks
    gram = jnp.vstack([jnp.column_stack([gram, cross]), jnp.append(cross, square)])
    resolution = 4 * jnp.finfo(gram.dtype).eps * diagonal(gram)

    def step(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        tableau, active, waiting, passes, count = carry
        pivots, size = diagonal(tableau)[:p], active.sum()
        left = jnp.maximum(tableau[p, p], resolution[p])
        shares = tableau[p, :p] ** 2 / jnp.abs(pivots) / left
        to_add, to_drop = shares, shares
        if markups is not None:
            to_add = -jnp.expm1(jnp.log1p(-jnp.minimum(shares, 1)) / markups)
            to_drop = jnp.expm1(jnp.log1p(shares) / markups)
        addable = allowed & ~active & (pivots > resolution[:p]) & (2 * size + 2 <= criterion.n)
        gains = jnp.where(addable, jnp.where(waiting, jnp.inf, to_add), -1)
        losses = jnp.where(active & ~required, to_drop, jnp.inf)
        penalties = criterion.penalty(size + jnp.arange(-1, 2)) * jnp.where(passes, 1, lenience)
        prices = jnp.diff(penalties) / criterion.n
        starting = jnp.isinf(gains.max())
        drop = ~starting & (jnp.log1p(losses.min()) < 0.999 * prices[0])
        add = ~drop & (gains.max() > -jnp.expm1(-prices[1]))
        k = jnp.where(drop, jnp.argmin(losses), jnp.argmax(gains))
        changed = (jnp.arange(p) == k) & (add | drop)
        tableau = jnp.where(add | drop, sweep_operator(tableau, k, drop), tableau)
        return (
            tableau,
            active ^ changed,
            waiting & starting & ~changed,
            passes + ~(add | drop),
            count + 1,
        )

    first: tuple[Array, ...] = (
        gram,
        jnp.zeros(p, bool),
        (start | required) & allowed,
        jnp.asarray(0),
        jnp.asarray(0),
    )
    tableau, active, _, passes, _ = lax.while_loop(
        lambda carry: (carry[3] < 2) & (carry[4] < _STEPS_PER_COLUMN * p + 2),
        step,
        first,
    )
    return jnp.where(active, tableau[p, :p], 0), passes == 2
