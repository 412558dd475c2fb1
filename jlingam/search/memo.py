"""Remembering what a variable costs with a set of parents, since a search meets most sets again."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_FEWEST_SLOTS = 4096
_SLOTS_FOR_EACH_VARIABLE = 64
_VALUES_IN_A_TILE = 2100


class Memo(NamedTuple):
    """A hash table, in which a new entry displaces an old one."""

    tags: Array  # (slots,)
    costs: Array  # (slots,)


def empty_memo(m: int) -> Memo:
    """Return a memo for m variables, with no entries: its tags are even, and theirs are odd."""
    slots = max(_FEWEST_SLOTS, _SLOTS_FOR_EACH_VARIABLE * m)
    return Memo(jnp.zeros(slots, jnp.uint32), jnp.zeros(slots))


def look_up_costs(
    memo: Memo, responses: Array, parents: Array, cost: Callable[[Array], Array], work: int
) -> tuple[Memo, Array]:
    """Return the new memo, and the costs (k,) of ``responses`` (k,) with ``parents`` (k, c).

    Those that are not in the ``memo`` come from ``cost``, which takes some of the k positions, and
    reads ``work`` values for each. Two sets are confused if 43 bits of their hashes agree.
    """
    (k, c), size = parents.shape, len(memo.tags)
    tile = max(1, _VALUES_IN_A_TILE // work)
    if 2 * tile > k:  # so few rows cost less than the looking up
        return memo, cost(jnp.arange(k))
    # Zobrist's hashing: a random word for each column in each role, twice over.
    as_target, as_parent = np.random.default_rng(0).integers(2**32, size=(2, 2, c), dtype=np.uint32)
    sums = jnp.where(parents[None], as_parent[:, None], 0).sum(axis=2, dtype=jnp.uint32)
    hashes = sums + jnp.asarray(as_target)[:, responses]
    tags, slots = hashes[0] | 1, hashes[1] % size

    def compute_tile(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        costs, unknown = carry
        chosen = (
            jnp.argmax(unknown)[None] if tile == 1 else lax.top_k(unknown.astype(float), tile)[1]
        )
        same = (tags[:, None] == tags[chosen][None]) & unknown[:, None]
        costs = jnp.where(same.any(axis=1), cost(chosen)[same.argmax(axis=1)], costs)
        return costs, unknown & ~same.any(axis=1)

    start = memo.costs[slots], memo.tags[slots] != tags
    costs, _ = lax.while_loop(lambda carry: carry[1].any(), compute_tile, start)
    # Of two entries for one slot only the first is kept, so that its tag and cost stay together.
    slots = jnp.where(jnp.tril(slots[:, None] == slots[None], -1).any(axis=1), size, slots)
    memo = Memo(
        memo.tags.at[slots].set(tags, mode="drop"), memo.costs.at[slots].set(costs, mode="drop")
    )
    return memo, costs
