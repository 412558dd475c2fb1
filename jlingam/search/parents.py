"""From a causal order to a graph: each variable's parents, within the prior knowledge.

A ``factor`` is `Table.compressed`: a matrix R, triangular if the table is tall, whose R'R is the
covariance. Regressions on its few rows are those on the whole table.
"""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jlingam.base.status import Status, blank_if_invalid, status_if, worst
from jlingam.data.table import Table
from jlingam.graphs.effects import ancestors
from jlingam.graphs.graph import Graph
from jlingam.graphs.orders import oldest_first, positions, precedence
from jlingam.graphs.prior import Prior
from jlingam.graphs.prior_matching import add_lagged_parents
from jlingam.runtime.compiling import compiled
from jlingam.runtime.lanes import select
from jlingam.runtime.staging import staged
from jlingam.runtime.watching import tick
from jlingam.runtime.workarounds import diagonal
from jlingam.stats.regression.lasso import select_predictors
from jlingam.stats.regression.least_squares import regress_in_order, regress_on_parents
from jlingam.stats.scaling import COLLINEAR

# Shimizu's (2012) tau, which is added to the diagonal of X'X when the rows are too few.
RIDGE = 0.01

# (variable, allowed (m,), required (m,)) -> (its parents (m,), whether the choice converged)
Selector = Callable[[Array, Array, Array], tuple[Array, Array]]


def lasso_selector(table: Table, factor: Array, ridge: Array | float) -> Selector:
    """Return a choice of parents by adaptive lasso, on the table's ``factor`` (r, m)."""
    return lambda i, allowed, required: select_predictors(
        factor, factor[:, i], allowed, required, table.n, ridge / table.n, table.rows
    )


def choose_parents(
    order: Array, selector: Selector, prior: Prior | None, strengths: Array
) -> tuple[Array, Array]:
    """Return the parents (m, c) that ``selector`` picks for each variable in turn, and a status.

    A variable's ancestors are settled before its parents are chosen, so a parent is offered only
    if it opens no forbidden path. A required path that is still missing gets the last edge that
    is largest in ``strengths`` (m, c).
    """
    m = len(order)
    earlier, itself = precedence(order), jnp.eye(m, dtype=bool)

    def choose(lineage: Array, i: Array) -> tuple[Array, tuple[Array, Array]]:
        """``lineage[j]`` marks j and its ancestors."""
        tick(f"choosing the parents of variable {{}} of {m}")
        if prior is None:
            return lineage, selector(i, earlier[i], jnp.zeros(m, bool))
        allowed = earlier[i] & ~prior.no_edge[i] & ~(lineage & prior.no_path[i][None]).any(axis=1)
        parents, converged = selector(i, allowed, prior.edge[i])

        def links(parents: Array) -> Array:
            """Mark the further parents (m,) that would complete a required path."""
            missing = prior.path[i] & ~(lineage & parents[:m, None]).any(axis=0)
            return allowed & (lineage & missing[None]).any(axis=1)

        def add_link(parents: Array) -> Array:
            sizes = jnp.where(links(parents), jnp.nan_to_num(jnp.abs(strengths[i, :m])), -1)
            return parents.at[sizes.argmax()].set(True)

        parents = lax.while_loop(lambda parents: links(parents).any(), add_link, parents)
        inherited = (lineage & parents[:m, None]).any(axis=0)
        return lineage.at[i].set(itself[i] | inherited), (parents, converged)

    parents, converged = lax.scan(choose, itself, order)[1]
    return parents[jnp.argsort(order)], status_if(~converged.all(), Status.NOT_CONVERGED)


def strongest_allowed(sizes: Array, order: Array, prior: Prior) -> Array:
    """Mark every edge (m, m) of an ``order`` that the prior allows.

    They are taken by their ``sizes`` (m, m), so a forbidden path is cut at its weakest edge.
    """
    m = len(order)
    offered = precedence(order) & ~prior.no_edge

    def offer(lineage: Array, pair: Array) -> tuple[Array, Array]:
        i, j = jnp.divmod(pair, m)
        new_paths = lineage[:, i, None] & lineage[None, j]
        taken = offered[i, j] & ~(new_paths & prior.no_path).any()
        return lineage | (new_paths & taken), taken

    ranked = jnp.argsort(-jnp.nan_to_num(sizes).ravel())
    taken = lax.scan(offer, ancestors(prior.path) | jnp.eye(m, dtype=bool), ranked)[1]
    return taken[positions(ranked)].reshape(m, m)


def fit_in_order(
    table: Table,
    factor: Array,
    order: Array,
    selector: Selector,
    prior: Prior | None,
    ridge: Array | float | None = None,
) -> Graph:
    """Return the graph of the ``selector``'s parents, by least squares on ``factor`` (r, c).

    With a ``ridge`` for the unpruned effects, the rows need not determine every regression. The
    matrices have the table's own shape: (m, c) for a time series, and (g, m, m) for groups.
    """
    m, c = len(order), factor.shape[-1]
    unpruned = unpruned_effects(factor, order, ridge)
    strengths = jnp.abs(unpruned).reshape(-1, m, c).sum(axis=0)
    parents, status = choose_parents(order, selector, prior, strengths)
    status = worst(table.status, status, rank_status(factor, full=ridge is None))
    if prior is not None:
        allowed = add_lagged_parents(prior, jnp.arange(m), ~prior.no_edge, prior.edge, c)[0]
        unpruned = jnp.where(jnp.broadcast_to(allowed, unpruned.shape), unpruned, 0)
    pruned, unpruned = (
        blank_if_invalid(table.in_data_units(effects), status)
        for effects in (pruned_effects(factor, parents), unpruned)
    )
    return Graph(pruned, order, status, unpruned)


def unpruned_effects(factor: Array, order: Array, ridge: Array | float | None) -> Array:
    """Regress each variable on all that precedes it, in ``factor`` (k, c) or each group's."""
    if factor.ndim > 2:
        return lax.map(lambda group: unpruned_effects(group, order, ridge), factor)
    return regress_in_order(factor, oldest_first(order, factor.shape[1]), ridge)[: len(order)]


def pruned_effects(factor: Array, parents: Array) -> Array:
    """Regress each variable on its ``parents`` (m, c), in ``factor`` (k, c) or each group's."""
    if factor.ndim > 2:
        return lax.map(lambda group: pruned_effects(group, parents), factor)
    return with_edges(regress_on_parents(factor, parents), parents)


def with_edges(effects: Array, parents: Array) -> Array:
    """Return the ``effects`` with a tiny one for any parent whose estimate is exactly zero."""
    return jnp.where(parents & (effects == 0), 1e-9, effects)


def rank_status(factor: Array, *, full: bool) -> Array:
    """Return `Status.SINGULAR` for a constant column or, if ``full``, for any lack of rank."""
    left = jnp.abs(diagonal(factor)) if full else jnp.linalg.norm(factor, axis=-2)
    return status_if(~(left > COLLINEAR / 2).all(), Status.SINGULAR)


def estimate_within_prior(prior: Prior | None, estimate: Callable[[Prior | None], Graph]) -> Graph:
    """Return ``estimate(prior)``, or the estimate by its fallback if a required path is missing."""
    if prior is None or prior.fallback is None:
        return estimate(prior)

    def in_turn(stated: Prior, fallback: Prior) -> Graph:
        graph = estimate(stated)
        return estimate(fallback) if _lacks_a_path(graph, stated) else graph

    def in_a_loop(stated: Prior, fallback: Prior) -> Graph:
        """Two calls would compile the estimate twice."""
        once = jax.jit(estimate)

        def attempt(carry: tuple[Array, Graph]) -> tuple[Array, Graph]:
            attempts, _ = carry
            return attempts + 1, once(select(attempts == 0, stated, fallback))

        def goes_on(carry: tuple[Array, Graph]) -> Array:
            attempts, graph = carry
            return (attempts == 0) | (attempts == 1) & _lacks_a_path(graph, stated)

        blank = jax.tree.map(jnp.zeros_like, once.eval_shape(stated))
        return lax.while_loop(goes_on, attempt, (jnp.asarray(0), blank))[1]

    stated = dataclasses.replace(prior, fallback=None, with_loops=None)  # as its fallback is
    return staged(in_turn, in_a_loop, stated, prior.fallback)


@compiled()
def _lacks_a_path(graph: Graph, prior: Prior) -> Array:
    """Paths are within a time step, and the same in every group."""
    return (prior.path & ~ancestors(graph.edges[:, : len(prior.path)])).any()
