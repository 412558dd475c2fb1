"""Remembering what each variable's moves would change, so that a search follows the changes.

In a wide table, most variables are settled after one sweep. Until some parents change near one, its
moves cost what they did, and only the annealing's noise can make it take one.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jlingam.runtime.workarounds import first_marked


class Offers(NamedTuple):
    """What each variable was last offered."""

    changes: Array  # (m, slots) of the cost, by a move to each slot
    stay: Array  # (m,) the slot that it was in
    is_current: Array  # (m,) whether no parents have changed near it since

    @staticmethod
    def none(m: int, slots: int) -> "Offers":
        """Return the offers before any was made."""
        return Offers(jnp.zeros((m, slots)), jnp.zeros(m, int), jnp.zeros(m, bool))

    def are_open(self, jitter: Array) -> Array:
        """Mark the variables (m,) that may move, if the costs fall by ``jitter`` (m, slots)."""
        return ~self.is_current | (jnp.argmin(self.changes - jitter, axis=1) != self.stay)

    def record(self, variable: Array, changes: Array, stay: Array) -> "Offers":
        """Return these with one ``variable``'s new offer."""
        new = changes, stay, True
        return Offers._make(old.at[variable].set(one) for old, one in zip(self, new, strict=True))

    def outdated(self, variables: Array) -> "Offers":
        """Return these without the offers of some ``variables`` (m,), or of all or none ()."""
        return self._replace(is_current=self.is_current & ~variables)


def near_a_change(effects: Array, responses: Array, before: Array, is_taken: Array) -> Array:
    """Mark the variables (m,) that have other parents now, and their neighbours, old and new.

    Args:
        effects: (m, c), after a move.
        responses: (k,), the variables for which it proposed parents.
        before: (k, c), their effects until then.
        is_taken: (k,), whether each proposal was taken.
    """
    m, k = len(effects), len(responses)
    has_changed = is_taken & ((before != 0) != (effects[responses] != 0)).any(axis=1)

    def add_next(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        is_near, lane = carry
        i = responses[lane]
        is_parent = (before[lane, :m] != 0) | (effects[i, :m] != 0)
        is_near |= is_parent | (effects[:, i] != 0) | (jnp.arange(m) == i)
        return is_near, first_marked(has_changed, lane + 1)

    start = jnp.zeros(m, bool), first_marked(has_changed)
    return lax.while_loop(lambda carry: carry[1] < k, add_next, start)[0]
