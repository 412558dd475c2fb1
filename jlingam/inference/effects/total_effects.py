"""Total effects by back-door adjustment, after step 5 of Shimizu (2012)."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jlingam.adapt.choosing import score_of
from jlingam.base.checks import check_count
from jlingam.base.status import blank_if_invalid, worst
from jlingam.base.tables import Tables
from jlingam.data.table import Table
from jlingam.discovery.reread import Takes, read_as_fitted
from jlingam.graphs.confounding import confounding_of
from jlingam.graphs.effects import ancestors, equilibrium_effects, path_sums
from jlingam.graphs.fit import Edge, Fit, as_graph
from jlingam.graphs.graph import Graph
from jlingam.runtime.compiling import compiled
from jlingam.runtime.implicit import looped, solved
from jlingam.runtime.lanes import run_queue
from jlingam.search.parents import RIDGE
from jlingam.stats.regression.lasso import select_predictors
from jlingam.stats.regression.least_squares import least_squares, scatter_subset, subset_indices

_TAKES = Takes.EXPERIMENTS | Takes.MISSING_CELLS | Takes.WHOLE_MODELS
_NARROW = 10  # predictors. Most causes have fewer parents, and so a far cheaper regression.
_LANES = 16  # lassos that run at once


def total_effects(
    X: Tables, fit: Fit, *, select: bool | None = None, weights: Tables | None = None
) -> Array:
    """Estimate how far a unit change in j moves i, along all paths: (m, m), with j -> i at [i, j].

    Each descendant of j in ``fit`` is regressed on j and j's parents, which block every back-door
    path. Works with any number of rows. For experiments, the strengths are multiplied along the
    paths instead. So they are for a j that has a hidden cause or lies in a loop, which no
    adjustment can serve: its effects are the fit's own `Fit.total_effect`.

    Args:
        X: (n, m).
        fit: a DAG, or a fit of `discover` with hidden causes or loops.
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
    return _effects_of_fit(data.table, fit, select)


def strongest_effects(
    X: Tables, fit: Fit, *, top: int | None = 10, select: bool | None = None
) -> list[Edge]:
    """List the ``top`` total effects, strongest first, in the data's units.

    They are ranked in standard deviations, so that the ranking does not depend on the units.
    For ``select``, see `total_effects`.
    """
    if top is not None:
        check_count("top", top)
    data, fit = read_as_fitted(X, fit, "strongest_effects", _TAKES)
    fit._require_single()
    effects = _effects_of_fit(data.table, fit, select)
    sizes = np.abs(np.asarray(data.table.in_standard_units(effects)))
    ranked = np.argsort(-sizes, axis=None, kind="stable")[: np.count_nonzero(sizes)][:top]
    variables = data.names or range(len(sizes))
    values = np.asarray(effects)
    return [
        Edge(variables[j], variables[i], values[i, j].item())
        for i, j in zip(*np.unravel_index(ranked, sizes.shape), strict=True)
    ]


def _effects_of_fit(table: Table, fit: Fit, select: bool | None) -> Array:
    adjusted = _total_effects(table, as_graph(fit), select)
    if fit.equivalents is None or (confounding := confounding_of(fit)) is None:
        return adjusted
    # The totals of experiments are sums over paths, any of which may pass through a loop.
    is_confounded = (confounding.variables[None, :] | bool(table.experiments)) & ~jnp.isnan(
        adjusted
    )
    return jnp.where(is_confounded, equilibrium_effects(fit.adjacency), adjusted)


@compiled("select")
def _total_effects(table: Table, graph: Graph, select: bool | None) -> Array:
    select = not table.is_tall if select is None else select

    def graph_of_totals(table: Table, graph: Graph) -> Graph:
        if table.experiments:  # no one regression would do: each edge is undisturbed elsewhere
            effects = path_sums(score_of(table).slopes(graph.edges)[0])
        else:  # a batch would take every branch, so it runs as a loop
            effects = looped(functools.partial(_by_adjustment, select=select), table, graph.edges)
        status = worst(table.status, graph.status)
        return Graph(blank_if_invalid(table.in_data_units(effects), status), graph.order, status)

    return solved(graph_of_totals, None, table, graph).effects


def _by_adjustment(table: Table, parents: Array, select: bool) -> Array:
    """Return standardised total effects (m, m), each cause's by the cheapest method it allows."""
    length, m = table.values.shape
    n = table.n
    rows = table.compressed()
    fixed_rows = lax.stop_gradient(rows)  # a selection has no derivative
    connected = ancestors(parents)
    ridge = 0.0 if table.is_tall else RIDGE / n
    width = min(_NARROW, m, length - 2)
    narrow = parents.sum(axis=1) < jnp.minimum(width, table.rows - 2)
    # Dropping a weak confounder would bias the effect, so all stay unless rows are too few.
    crowded = (2 * parents.sum(axis=1) + 2 > n) & (length <= 2 * m)

    def selected_predictors(effect: Array, cause: Array, width: int) -> Array:
        """Mark which of the cause and its parents (m,) adaptive lasso keeps."""
        columns, used = subset_indices(parents[cause].at[cause].set(True), width)
        design, target = fixed_rows[:, columns], fixed_rows[:, effect]
        chosen, _ = select_predictors(
            design, target, used, jnp.zeros_like(used), n, ridge, table.rows
        )
        return scatter_subset(chosen, columns, used, m)

    def adjusted_slopes(cause: Array, covariates: Array, width: int) -> Array:
        """Regress every variable (m,) on what the ``covariates`` (m,) leave of the cause."""
        columns, used = subset_indices(covariates, width)
        design = rows[:, columns]
        residual = rows[:, cause] - design @ least_squares(design, rows[:, cause], used)
        return residual @ rows / (residual @ residual)

    def pair_by_pair(cause: Array) -> Array:
        """Return its effects (m,), each after a selection at the full width."""

        def of_effect(effect: Array) -> Array:
            kept = selected_predictors(effect, cause, m)
            covariates = jnp.where(crowded[cause], kept.at[cause].set(False), parents[cause])
            found = adjusted_slopes(cause, covariates & kept[cause], len(rows))[effect]
            return jnp.where(kept[cause], found, 0)

        def if_connected(effect: Array) -> Array:
            return lax.cond(connected[effect, cause], of_effect, lambda _: jnp.zeros(()), effect)

        return lax.map(jax.checkpoint(if_connected), jnp.arange(m))

    def keeps_its_cause(pairs: Array, _: None) -> tuple[None, Array, Array]:
        found = jax.vmap(lambda i, j: selected_predictors(i, j, width)[j])(*jnp.divmod(pairs, m))
        return None, found, jnp.ones(len(pairs), bool)

    methods = [lambda j: jnp.zeros(m), lambda j: adjusted_slopes(j, parents[j], width)]
    choice = jnp.ones(m, int)
    if width < m:
        choice = jnp.where(narrow, choice, len(methods))
        methods.append(jax.checkpoint(lambda j: adjusted_slopes(j, parents[j], len(rows))))
    selects_widely = select and width < m
    if length <= 2 * m or selects_widely:
        choice = jnp.where(crowded | (~narrow & selects_widely), len(methods), choice)
        methods.append(jax.checkpoint(pair_by_pair))
    choice = jnp.where(connected.any(axis=0), choice, 0)
    effects = lax.map(lambda j: lax.switch(choice[j], methods, j), jnp.arange(m)).T
    kept = connected.ravel()
    if select:  # for the causes that did not go pair by pair
        wanted = (connected & (narrow & ~crowded)[None]).ravel()
        kept = run_queue(wanted, lambda _: None, keeps_its_cause, kept, min(_LANES, m))
    return jnp.where(kept.reshape(m, m), effects, 0)
