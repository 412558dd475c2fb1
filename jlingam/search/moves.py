"""Where a variable may move in a causal order, and whose possible parents that changes."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jlingam.graphs.orders import positions
from jlingam.graphs.prior import Prior
from jlingam.stats import tuning


class Moves(NamedTuple):
    """The w + 1 slots that a variable may take among its w nearest parents and children."""

    slots: Array  # (w + 1,) the position that it would have in each
    feasible: Array  # (w + 1,)
    stay: Array  # which of them it is in
    passed: Array  # (w + 1, w) the neighbours that each takes it past
    responses: Array  # (2w + 1,) the variable for each slot, then each neighbour once passed
    allowed: Array  # (2w + 1, m) their possible parents


def possible_moves(
    order: Array, effects: Array, v: Array, prior: Prior | None, one_sided: Array | None
) -> Moves:
    """Return the moves of variable v, in a graph with this ``order`` and ``effects`` (m, c).

    Take v out, and index the others from 0. Slot s puts v back just before the one of index s. In
    the order (a, v, b, c, d), where v's neighbours are a and c, its slots are 0, 2 and 4: before
    a, before c, and last. A slot's rank is how many neighbours precede it, here 0, 1 and 2. Only
    w + 1 ranks around v's present one are offered. An earlier variable on which v may have a
    ``one_sided`` (m, m) effect is a neighbour too, since no edge back would lead v past it.
    """
    position = positions(order)
    m, here = len(order), position[v]
    width = min(m - 1, tuning.NEIGHBOURS)
    index = jnp.where(position > here, position - 1, position)
    adjacent = (effects[v, :m] != 0) | (effects[:, v] != 0)
    if one_sided is not None:
        adjacent |= one_sided[:, v] & (position < here)
    all_slots = jnp.append(jnp.sort(jnp.where(adjacent, index, m - 1)), m - 1)
    present_rank, degree = (adjacent & (position < here)).sum(), adjacent.sum()
    lowest_rank = jnp.clip(present_rank - width // 2, 0, jnp.maximum(degree - width, 0))
    # Between two neighbours v goes as late as it can, to have the most parents to choose from.
    slots = lax.dynamic_slice(all_slots, (lowest_rank,), (width + 1,))
    rank = lowest_rank + jnp.arange(width + 1)
    neighbours = order[jnp.minimum(jnp.where(slots >= here, slots + 1, slots), m - 1)][:width]
    passed = (rank[None, :width] < rank[:, None]) != (rank[None, :width] < present_rank)
    feasible = rank <= degree
    if prior is not None:
        earliest = jnp.where(prior.before[v], index + 1, 0).max()
        latest = jnp.where(prior.before[:, v], index, m - 1).min()
        previous_slots = jnp.where(rank > 0, all_slots[rank - 1], -1)
        feasible &= (slots >= earliest) & (previous_slots < latest)
        slots = jnp.minimum(slots, latest)

    is_v = (jnp.arange(m) == v)[None, :]
    before_slots = (index[None, :] < slots[:, None]) & ~is_v & feasible[:, None]
    # A neighbour that is passed gains v as a possible parent, or loses it.
    before_neighbours = (position[None, :] < position[neighbours, None]) ^ is_v
    return Moves(
        slots=slots,
        feasible=feasible,
        stay=present_rank - lowest_rank,
        passed=passed,
        responses=jnp.concatenate([jnp.full(width + 1, v), neighbours]),
        allowed=jnp.vstack([before_slots, before_neighbours & (rank[:width, None] < degree)]),
    )
