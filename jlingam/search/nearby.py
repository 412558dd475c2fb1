"""The evidence for each arrow, from the graphs near a DAG that add, drop, swap or reverse it."""

import jax.numpy as jnp
from jax import Array, lax

from jlingam.graphs.effects import ancestors
from jlingam.graphs.orders import pad_for_lags
from jlingam.scores.costs import costs_of
from jlingam.scores.interface import Score
from jlingam.scores.penalties import degree_odds, plain_edge_penalty
from jlingam.search.parents import with_edges
from jlingam.stats import tuning


def weight_of_rows(score: Score) -> Array:
    """Return how far the rows suffice to judge each variable, from 0 to 1."""
    return score.n / (score.n + tuning.ROWS_FOR_HALF_WEIGHT * len(score.penalties))


def nearby_evidence(score: Score, edges: Array, allowed: Array) -> Array:
    """Return the least cost without each ``allowed`` arrow less that with it, near ``edges``.

    All three are (m, c). Each arrow also has the prior odds of its ends' degrees.
    """
    m, c = edges.shape
    parents_of = jnp.pad(edges, ((0, c - m), (0, 0)))
    descendants_of = jnp.pad(ancestors(edges[:, :m]).T, (0, c - m)) | jnp.eye(c, dtype=bool)
    gains, penalties, losses = lax.map(
        lambda i: _changes_of_parents(score, parents_of, descendants_of, allowed[i], i),
        jnp.arange(m),
    )

    def transposed(matrix: Array) -> Array:
        return pad_for_lags(matrix[:, :m].T, c, False)

    # A hub's other effects are like those that were found. With rows enough to show such an effect,
    # its odds count only as far as the pair shows one.
    shown = jnp.where(edges | transposed(edges), 1, 1 + gains / penalties)
    of_cause, of_effect = degree_odds(edges)
    odds = of_effect + of_cause * jnp.minimum(shown + 1 - weight_of_rows(score), 1)
    # Misfit inflates the gains as it does the penalty.
    odds *= 1 + score.misfit_penalty / plain_edge_penalty(score.n, edges)

    # To close a cycle, an arrow pays what its cause loses, and the odds of any reverse edge.
    evidence = gains + odds - transposed(losses + jnp.where(edges, odds, 0))
    may_reverse = edges & transposed(allowed & ~edges)
    return jnp.where(may_reverse, jnp.minimum(evidence, -transposed(evidence)), evidence)


def _changes_of_parents(
    score: Score, parents_of: Array, descendants_of: Array, allowed: Array, i: Array
) -> tuple[Array, Array, Array]:
    """Return what variable i gains by each parent j, j's penalty, and its loss if it precedes j.

    Each is (c,). A parent is tried beside the present ones, and beside ones chosen again: one that
    comes may displace others, and one that goes may be replaced. To precede an ancestor, i gives
    up the parents that descend from it. The two ends of such an arrow may take each other's.
    The graph's masks are (c, c), and a column counts among its own descendants.
    """
    c = len(allowed)
    parents, single = parents_of[i], jnp.eye(c, dtype=bool)
    is_free, is_ancestor = allowed & ~descendants_of[i], descendants_of[:, i] & ~single[i]

    # Each matrix (c, c) has a set of parents for each j.
    toggled, cut = parents[None] ^ single, parents[None] & ~descendants_of
    shared = parents[None] | parents_of & is_free[None]
    if_added = jnp.where(descendants_of[i, :, None], shared, parents[None]) | single
    if_dropped = (is_free | parents)[None] & ~single
    chosen, cut_and_chosen = _choose_again(
        score,
        i,
        parents,
        offered=jnp.vstack(
            [jnp.where(parents[:, None], if_dropped, if_added), shared & ~descendants_of]
        ),
        kept=jnp.vstack([jnp.where(parents[:, None], toggled, single), jnp.zeros_like(single)]),
        is_wanted=jnp.hstack([allowed, is_ancestor]),
    ).reshape(2, c, c)

    is_swap = allowed & (chosen != toggled).any(axis=1)
    is_new_cut = is_ancestor & (cut_and_chosen != cut).any(axis=1)
    figures = _costs_and_penalties(
        score,
        i,
        sets=jnp.vstack([parents, toggled, chosen, chosen ^ single, cut, cut_and_chosen]),
        is_wanted=jnp.hstack([True, allowed, is_swap, is_swap, is_ancestor, is_new_cut]),
    )
    costs, penalties = (figures[1:] - figures[:1]).T.reshape(2, 5, c)
    if_toggled, if_swapped, if_swapped_and_undone, if_cut, if_cut_and_chosen = costs
    changed, unchanged = jnp.fmin(if_toggled, if_swapped), jnp.fmin(0, if_swapped_and_undone)
    penalty = jnp.maximum(jnp.abs(penalties[0]), 1)
    gains = jnp.where(parents, changed - unchanged, unchanged - changed)
    # With a strength of zero an arrow costs its penalty, so any greater loss is the estimate's.
    gains = jnp.where(allowed, jnp.fmax(gains, -penalty), 0)
    return gains, penalty, jnp.where(is_ancestor, jnp.fmin(if_cut, if_cut_and_chosen), 0)


def _choose_again(
    score: Score, i: Array, parents: Array, offered: Array, kept: Array, is_wanted: Array
) -> Array:
    """Return k sets of parents (k, c) among those ``offered``, which include those ``kept``."""

    def choose(task: tuple[Array, Array, Array]) -> Array:
        offered, kept, is_wanted = task
        start = (parents & offered).astype(float)
        return lax.cond(
            is_wanted,
            lambda: (score.propose(i, offered, kept, start, kept)[0] != 0) | kept,
            lambda: kept,
        )

    return lax.map(choose, (offered, kept, is_wanted))


def _costs_and_penalties(score: Score, i: Array, sets: Array, is_wanted: Array) -> Array:
    """Return both (k, 2) for variable i with these ``sets`` of parents (k, c), or infinity."""

    def figures(parents: Array) -> Array:
        effects, _ = score.propose(i, parents, parents, parents.astype(float), parents)
        # A parent that the rows cannot determine still pays its penalty.
        task = i[None], with_edges(effects, parents)[None]
        return jnp.hstack([costs_of(score, *task), score.penalty(*task)])

    def if_wanted(task: tuple[Array, Array]) -> Array:
        return lax.cond(task[0], figures, lambda _: jnp.full(2, jnp.inf, float), task[1])

    return lax.map(if_wanted, (is_wanted, sets))
