"""Permutations of a matrix: the assignment step, and ways to find a causal order.

An order lists the variables causes first. ``adjacency[i, j]`` is the effect of j on i.
"""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jlingam.graphs.effects import ancestors, as_matrix
from jlingam.runtime.compiling import compiled

Order = TypeVar("Order", np.ndarray, Array)

_MOST_FOR_EXACT_SEARCH = 12  # variables; it takes 2^m m steps, and as many numbers of memory
_MAX_SWEEPS = 100


def best_order(adjacency: ArrayLike) -> Array:
    """Find the order (m,) that leaves the least sum of squares above the diagonal.

    This is step 5 of Algorithm A (Shimizu et al. 2006). The minimum is exact for up to 12
    variables. Beyond that, no single variable can be moved to a better place.
    """
    return _best_order(as_matrix(adjacency))


def threshold_order(adjacency: ArrayLike) -> Array:
    """Algorithm C: zero the smallest entries until the rest form a DAG, and order that (m,).

    Taking the row whose largest remaining entry is smallest reaches the same threshold with no
    loop of tests. It is fragile: one large spurious entry frees the order of all smaller ones.
    """
    return _threshold_order(as_matrix(adjacency))


def topological_order(adjacency: ArrayLike) -> tuple[Array, Array]:
    """Algorithm B: return an order (m,), and whether the nonzero entries form a DAG."""
    return _topological_order(as_matrix(adjacency))


@compiled()
def _topological_order(adjacency: Array) -> tuple[Array, Array]:
    edges = jnp.where(adjacency != 0, 1.0, 0.0)
    order, parents_left = _peel(edges, lambda rows: rows.max(axis=1))
    return order, parents_left.max() == 0


@compiled()
def order_with_loops(adjacency: Array) -> Array:
    """Return an order (m,) with causes first, which keeps each loop's variables together.

    For a DAG it is the `topological_order`.
    """
    reach = ancestors(adjacency)
    place = positions(_topological_order(reach & ~reach.T)[0])
    first_of_loop = jnp.where(reach & reach.T, place[None, :], place[:, None]).min(axis=1)
    return jnp.argsort(first_of_loop)


@compiled()
def same_loop(adjacency: Array) -> Array:
    """Mark the pairs (..., m, m) that each lead to the other; the diagonal, those in any loop."""
    reach = ancestors(adjacency)
    return reach & reach.mT


def purest_first(mixing: Array, before: Array | None = None) -> tuple[Array, Array]:
    """Return an order (m,) and each variable's source (m,), from the ``mixing`` (m, m) of sources.

    A root is one source alone, whatever its units. So take the row that is nearest to a single
    source, regress it out of the other rows, and repeat. Where ``before[i, j]``, j precedes i.
    Standardised effects would not do: they shrink on early variables when later ones grow large.
    """
    m = len(mixing)
    Carry = tuple[Array, Array, Array]

    def take(carry: Carry, _: None) -> tuple[Carry, tuple[Array, Array]]:
        rows, left, unused = carry
        rows = rows * lax.rsqrt(jnp.sum(rows**2, axis=1, keepdims=True) + 1e-30)
        ready = left if before is None else _ready(left, before)
        cosines = jnp.where(ready[:, None] & unused[None, :], jnp.nan_to_num(jnp.abs(rows)), -1)
        root, source = jnp.divmod(jnp.argmax(cosines), m)
        rows -= jnp.sum(rows * rows[root][None, :], axis=1, keepdims=True) * rows[root][None, :]
        index = jnp.arange(m)
        return (rows, left & (index != root), unused & (index != source)), (root, source)

    order, sources = lax.scan(take, (mixing, jnp.ones(m, bool), jnp.ones(m, bool)), length=m)[1]
    return order, sources[positions(order)]


@compiled()
def enforce_precedence(order: Array, before: Array) -> Array:
    """Return ``order`` (m,) with each i delayed until after every j with ``before[i, j]``."""

    def take(left: Array, _: None) -> tuple[Array, Array]:
        first = order[jnp.argmax(_ready(left, before)[order])]
        return left.at[first].set(False), first

    return lax.scan(take, jnp.ones(len(order), bool), length=len(order))[1]


def _ready(left: Array, before: Array) -> Array:
    """Mark the variables (m,) that are ``left`` to place, and wait for no other that is."""
    return left & ~(before & left[None, :]).any(axis=1)


def precedence(order: Array) -> Array:
    """Return the mask (m, m) of the edges that ``order`` allows: [i, j] where j precedes i."""
    position = positions(order)
    return position[None, :] < position[:, None]


def pad_for_lags(mask: Array, columns: int, value: bool) -> Array:
    """Pad a mask (..., m) of the variables with ``value``, to ``columns`` that add their past."""
    added = [(0, 0)] * (mask.ndim - 1) + [(0, columns - mask.shape[-1])]
    return mask if columns == mask.shape[-1] else jnp.pad(mask, added, constant_values=value)


def repeat_for_lags(order: Order, columns: int) -> Order:
    """Extend a permutation (m,) to ``columns`` that repeat the variables at each lag."""
    m = len(order)
    return order if columns == m else (order[None] + np.arange(0, columns, m)[:, None]).ravel()


def oldest_first(order: Array, columns: int) -> Array:
    """Extend a causal ``order`` (m,) to ``columns`` with lags, of which the longest comes first."""
    return repeat_for_lags(order, columns).reshape(-1, len(order))[::-1].ravel()


def positions(order: Array) -> Array:
    """Invert a permutation (m,): where each variable stands."""
    places = jnp.arange(len(order), dtype=order.dtype)
    return places.at[order].set(places, wrap_negative_indices=False)


def assign_rows(cost: Array) -> Array:
    """Return the row (m,) for each column of finite ``cost`` (m, m), at the least total cost."""
    m = len(cost)
    if m <= 8:  # compiles faster than the Hungarian algorithm, and vectorises better
        placed = _subsets(m)[0].sum(axis=1)
        return _cheapest_sequence(cost.T[np.minimum(placed, m - 1)])
    import optax  # slow to import, and only wide ICA needs it

    rows, columns = optax.assignment.hungarian_algorithm(cost)
    return jnp.zeros(m, int).at[columns].set(rows.astype(int))


def move_entry(order: Array, source: Array, target: Array) -> Array:
    """Move the entry of ``order`` (m,) at position ``source`` to position ``target``."""
    place = jnp.arange(len(order))
    shift = jnp.where((source <= place) & (place < target), 1, 0)
    shift -= jnp.where((target < place) & (place <= source), 1, 0)
    return order[jnp.where(place == target, source, place + shift)]


@compiled()
def _best_order(adjacency: Array) -> Array:
    squares = _off_diagonal(adjacency) ** 2
    m = len(squares)
    if m <= _MOST_FOR_EXACT_SEARCH:
        unplaced = jnp.asarray(~_subsets(m)[0], squares.dtype)
        return _cheapest_sequence(unplaced @ squares.T)
    greedy = _peel(squares, lambda rows: rows.sum(axis=1))[0]
    return _move_variables(squares, greedy)


@compiled()
def _threshold_order(adjacency: Array) -> Array:
    return _peel(jnp.abs(_off_diagonal(adjacency)), lambda rows: rows.max(axis=1))[0]


def _off_diagonal(matrix: Array) -> Array:
    return jnp.where(jnp.eye(len(matrix), dtype=bool), 0, matrix)


@functools.cache
def _subsets(m: int) -> tuple[np.ndarray, np.ndarray]:
    """Return each subset's members (2^m, m), and the subsets of each size (m, widest), padded."""
    members = (np.arange(1 << m)[:, None] >> np.arange(m)) & 1 == 1
    layers = [np.flatnonzero(members.sum(axis=1) == size) for size in range(1, m + 1)]
    width = max(map(len, layers))
    return members, np.stack([np.resize(layer, width) for layer in layers]).astype(np.int32)


def _cheapest_sequence(cost: Array) -> Array:
    """Order m items by dynamic programming; ``cost[S, j]`` (2^m, m) places j right after set S."""
    m = cost.shape[1]
    items = jnp.arange(m, dtype=jnp.int32)[None, :]

    def cost_by_last_item(best: Array, subsets: Array) -> Array:
        before = subsets[:, None] ^ (1 << items)
        return jnp.where(before < subsets[:, None], best[before] + cost[before, items], jnp.inf)

    def fill(best: Array, subsets: Array) -> tuple[Array, None]:
        return best.at[subsets].set(cost_by_last_item(best, subsets).min(axis=1)), None

    def take_last(subset: Array, _: None) -> tuple[Array, Array]:
        last = jnp.argmin(cost_by_last_item(best, subset[None])[0]).astype(jnp.int32)
        return subset ^ (1 << last), last

    cost = jnp.nan_to_num(cost, posinf=1e30)  # bad input must still give a permutation
    best, _ = lax.scan(fill, jnp.zeros(1 << m), jnp.asarray(_subsets(m)[1]))
    _, sequence = lax.scan(take_last, jnp.int32((1 << m) - 1), length=m, reverse=True)
    return sequence.astype(int)


def _peel(matrix: Array, size_of_rows: Callable[[Array], Array]) -> tuple[Array, Array]:
    """Repeatedly take the smallest row and strike its column. Returns the rows and their sizes."""

    def take(left: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        sizes = jnp.nan_to_num(size_of_rows(jnp.where(left[None, :], matrix, 0)))
        row = jnp.argmin(jnp.where(left, sizes, jnp.inf))
        return left.at[row].set(False), (row, sizes[row])

    return lax.scan(take, jnp.ones(len(matrix), bool), length=len(matrix))[1]


def _move_variables(squares: Array, order: Array) -> Array:
    """Move each variable to its best place, in sweeps, until none moves."""
    m = len(order)
    passing_cost = squares.T - squares  # [v, k]: the change when v goes from before k to after it

    def place(variable: Array, order: Array) -> Array:
        source = jnp.argmax(order == variable)
        change = passing_cost[variable][order]
        cost = jnp.cumsum(change) - jnp.where(jnp.arange(m) < source, change, 0)
        target = jnp.argmin(cost)
        is_better = cost[target] < cost[source] - 1e-6 * jnp.abs(change).sum()
        return move_entry(order, source, jnp.where(is_better, target, source))

    def sweep(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        order, _, sweeps = carry
        improved = lax.fori_loop(0, m, place, order)
        return improved, (improved != order).any(), sweeps + 1

    start = (order, jnp.asarray(True), jnp.asarray(0))
    return lax.while_loop(lambda carry: carry[1] & (carry[2] < _MAX_SWEEPS), sweep, start)[0]
