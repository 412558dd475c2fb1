"""Total effects by back-door adjustment, after step 5 of Shimizu (2012)."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jlingam.adapt.choosing import score_of
from jlingam.base.checks import check_count
from jlingam.base.status import blank_if_invalid, worst
from jlingam.data.checks import Data
from jlingam.data.table import Table
from jlingam.discovery.reread import Takes, read_as_fitted
from jlingam.graphs.effects import ancestors, path_sums
from jlingam.graphs.fit import Edge, Fit, as_graph
from jlingam.graphs.graph import Graph
from jlingam.runtime.compiling import compiled
from jlingam.runtime.implicit import looped, solved
from jlingam.runtime.lanes import run_queue
from jlingam.search.parents import RIDGE
from jlingam.stats.regression.lasso import select_predictors
from jlingam.stats.regression.least_squares import least_squares, spread, subset

_TAKES = Takes.EXPERIMENTS | Takes.MISSING_CELLS
_NARROW = 10
_LANES = 16


class _Effects(NamedTuple):
    effects: Array
    status: Array


def total_effects(
    X: Data, fit: Fit, *, select: bool | None = None, weights: ArrayLike | None = None
) -> Array:
    """Estimate how far a unit change in j moves i, along all paths: (m, m), with j -> i at [i, j].

    Each descendant of j in ``fit`` is regressed on j and j's parents, which block every back-door
    path. Works with any number of rows. For experiments, the strengths are multiplied along the
    paths instead.

    Args:
        X: (n, m).
        fit: a DAG.
        select: make an effect zero unless adaptive lasso keeps j, as Shimizu (2012) does. That
            loses weak effects, so by default it is done only if n < m + 2. It is always done for a
            regression with fewer than two rows for each predictor.
        weights: (n,), how much each row counts.

    Example:
        >>> import jlingam as jl
        >>> chain = jnp.array([[0.0, 0, 0], [2, 0, 0], [0, 3, 0]])
        >>> X = jl.simulate.sample(jax.random.key(0), chain, 2000)
        >>> round(float(total_effects(X, jl.Fit.from_adjacency(chain))[2, 0]))
        6
    """
    data, fit = read_as_fitted(X, fit, "total_effects", _TAKES, weights=weights)
    return _total_effects(data.table, as_graph(fit), select)


def strongest_effects(
    X: Data, fit: Fit, *, top: int | None = 10, select: bool | None = None
) -> list[Edge]:
    """List the ``top`` total effects, strongest first, in the data's units.

    They are ranked in standard deviations, so that the ranking does not depend on the units.
    For ``select``, see `total_effects`.
    """
    if top is not None:
        check_count("top", top)
    data, fit = read_as_fitted(X, fit, "strongest_effects", _TAKES)
    table, graph = data.table, as_graph(fit)
    fit._require_single()
    effects = _total_effects(table, graph, select)
    sizes = np.abs(np.asarray(table.in_standard_units(effects)))
    ranked = np.argsort(-sizes, axis=None, kind="stable")[: np.count_nonzero(sizes)][:top]
    variables, values = data.names or range(len(sizes)), np.asarray(effects)
    return [
        Edge(variables[j], variables[i], values[i, j].item())
        for i, j in zip(*np.unravel_index(ranked, sizes.shape), strict=True)
    ]


@compiled("select")
def _total_effects(table: Table, graph: Graph, select: bool | None) -> Array:
    select = not table.is_tall if select is None else select
    # The branches below would all be taken in a batch, so that runs as a loop.
    estimate = functools.partial(looped, functools.partial(_of_one, select=select))
    return solved(_along_paths if table.experiments else estimate, None, table, graph).effects


def _along_paths(table: Table, graph: Graph) -> _Effects:
    """No one regression would do, since each step of a path is intact in other tables."""
    slopes = score_of(table).slopes(graph.effects != 0)[0]
    status = worst(table.status, graph.status)
    return _Effects(blank_if_invalid(table.in_data_units(path_sums(slopes)), status), status)


def _of_one(table: Table, graph: Graph, select: bool) -> _Effects:
    (length, m), n = table.values.shape, table.n
    rows, parents = table.compressed(), graph.effects != 0
    held, connected = lax.stop_gradient(rows), ancestors(parents)
    ridge = 0.0 if table.is_tall else RIDGE / n
    # Most causes have few parents, and their regressions are far cheaper at a narrow shape.
    width = min(_NARROW, m, length - 2)
    narrow = parents.sum(axis=1) < jnp.minimum(width, table.rows - 2)
    # Dropping a weak confounder would bias the effect, so all stay unless rows are too few.
    crowded = (2 * parents.sum(axis=1) + 2 > n) & (length <= 2 * m)

    def selected(effect: Array, cause: Array, width: int) -> Array:
        """Mark which of the cause and its parents (m,) adaptive lasso keeps."""
        columns, used = subset(parents[cause].at[cause].set(True), width)
        chosen, _ = select_predictors(
            held[:, columns], held[:, effect], used, jnp.zeros_like(used), n, ridge, table.rows
        )
        return spread(chosen, columns, used, m)

    def adjusted(cause: Array, adjusters: Array, width: int) -> Array:
        """Regress every variable (m,) on what the ``adjusters`` (m,) leave of the cause."""
        columns, used = subset(adjusters, width)
        design = rows[:, columns]
        own = rows[:, cause] - design @ least_squares(design, rows[:, cause], used)
        return own @ rows / (own @ own)

    def pair_by_pair(cause: Array) -> Array:
        def of_effect(effect: Array) -> Array:
            kept = selected(effect, cause, m)
            adjusters = jnp.where(crowded[cause], kept.at[cause].set(False), parents[cause])
            found = adjusted(cause, adjusters & kept[cause], len(rows))[effect]
            return jnp.where(kept[cause], found, 0)

        def if_connected(effect: Array) -> Array:
            return lax.cond(connected[effect, cause], of_effect, lambda _: jnp.zeros(()), effect)

        return lax.map(jax.checkpoint(if_connected), jnp.arange(m))

    def keeps_its_cause(pairs: Array, _: None) -> tuple[None, Array, Array]:
        found = jax.vmap(lambda i, j: selected(i, j, width)[j])(*jnp.divmod(pairs, m))
        return None, found, jnp.ones(len(pairs), bool)

    ways = [lambda j: jnp.zeros(m), lambda j: adjusted(j, parents[j], width)]
    if width < m:
        ways.append(jax.checkpoint(lambda j: adjusted(j, parents[j], len(rows))))
    if length <= 2 * m or (select and width < m):
        ways.append(jax.checkpoint(pair_by_pair))
    in_pairs = crowded | (~narrow & (select and width < m))
    way = connected.any(axis=0) * jnp.where(in_pairs, 3, jnp.where(narrow | (width == m), 1, 2))
    effects = lax.map(lambda j: lax.switch(way[j], ways, j), jnp.arange(m)).T
    kept = connected.ravel()
    if select:
        wanted = (connected & (narrow & ~crowded)[None]).ravel()
        kept = run_queue(wanted, lambda _: None, keeps_its_cause, kept, min(_LANES, m))
    status = worst(table.status, graph.status)
    effects = table.in_data_units(jnp.where(kept.reshape(m, m), effects, 0))
    return _Effects(blank_if_invalid(effects, status), status)
