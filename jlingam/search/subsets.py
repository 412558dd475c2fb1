"""Sets of causal orders, as walks through the subsets of the variables.

A subset is a number whose bit j is set if it holds variable j. An order adds one at a time,
so ``steps`` (2^m, m), which marks the variables that may follow each subset,
stands for up to m! orders.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jlingam.runtime.watching import tick

State = TypeVar("State")

DIGIT_BITS, _DIGITS = 20, 3  # a count outgrows 32 bits at 13 variables


def members(subsets: Array, m: int) -> Array:
    """Mark the variables (k, m) of ``subsets`` (k,)."""
    return (subsets[:, None] >> jnp.arange(m)[None]) & 1 == 1


def reachable_subsets(steps: Array) -> Array:
    """Mark the subsets (2^m,) that are empty, or that one of the ``steps`` leads to."""
    toggled, held = _toggled(steps.shape[1])
    return (held & jnp.take_along_axis(steps, toggled, 0)).any(axis=1).at[0].set(True)


def count_orders(steps: Array) -> tuple[Array, Array]:
    """Return those of the reachable ``steps`` that lie on a whole order, and the count of orders.

    The count is three digits of `DIGIT_BITS` bits, the lowest first.
    """
    length, m = steps.shape
    toggled, _ = _toggled(m)
    whole = jnp.zeros((length, _DIGITS), jnp.int32).at[-1, 0].set(1)

    def extend(_: Array, ways: Array) -> Array:
        """Count the ways to complete each subset, with one more step allowed, and carry."""
        sums = whole + jnp.where(steps[:, :, None], ways[toggled], 0).sum(axis=1, dtype=jnp.int32)
        return sums % (1 << DIGIT_BITS) + jnp.roll(sums >> DIGIT_BITS, 1, axis=1)

    ways = lax.fori_loop(0, m, extend, whole)
    return steps & ways.any(axis=1)[toggled], ways[0]


def shared_precedence(steps: Array) -> Array:
    """Mark [i, j] (m, m) where j precedes i in every order that ``steps`` complete, if any."""
    _, held = _toggled(steps.shape[1])
    return (steps.T.astype(float) @ (~held).astype(float) == 0) & steps.any()


def fold(
    wanted: Array,
    lanes: int,
    measure: Callable[[Array], Array],
    merge: Callable[[State, Array, Array], State],
    start: State,
) -> State:
    """Return ``start`` with the ``measure`` of each ``wanted`` (2^m,) subset merged into it.

    ``measure`` takes one subset's members (m,). ``merge`` takes the state, and ``lanes`` subsets
    with their results; the last may repeat.
    """
    m, count = len(wanted).bit_length() - 1, wanted.sum()
    queue = jnp.nonzero(wanted, size=len(wanted))[0]

    def take(k: Array, state: State) -> State:
        tick("trying subsets, step {}", k)
        subsets = queue[jnp.minimum(k * lanes + jnp.arange(lanes), count - 1)]
        return merge(state, subsets, jax.vmap(measure)(members(subsets, m)))

    return lax.fori_loop(0, (count + lanes - 1) // lanes, take, start)


def _toggled(m: int) -> tuple[Array, Array]:
    """Return each subset with each variable added or removed (2^m, m), and its members."""
    subsets = jnp.arange(1 << m)
    return subsets[:, None] ^ (1 << jnp.arange(m))[None], members(subsets, m)
