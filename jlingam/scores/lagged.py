"""What a past adds to the linear score: a first guess, and odds for each lag."""

import jax.numpy as jnp
from jax import Array

from jlingam.graphs.orders import oldest_first, positions
from jlingam.scores.interface import odds
from jlingam.stats.regression.slight import on_all_earlier


def clear_effects(gram: Array, n: Array, order: Array) -> Array:
    """Regress each variable on all that precedes it, and keep the effects (m, c) that stand out.

    They do by Akaike's criterion. Past values resemble one another, so adding them one by one can
    settle on a proxy.
    """
    places = oldest_first(order, len(gram))
    (slopes, squares), back = on_all_earlier(gram[places][:, places]), positions(places)
    effects = jnp.where(n * squares > 2, slopes, 0)
    return effects[back[: len(order)]][:, back]


def odds_by_lag(edges: Array) -> Array:
    """Price the lagged edges (m, c - m) by the `odds` at their lag; a variable's own past apart."""
    m = len(edges)
    past, itself = edges[:, m:].reshape(m, -1, m), jnp.eye(m, dtype=bool)[:, None]
    own, others = ((past & kind).sum(axis=(0, 2), keepdims=True) for kind in (itself, ~itself))
    return jnp.where(itself, odds(m, own), odds(m * (m - 1), others)).reshape(m, -1)
