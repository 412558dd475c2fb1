"""Total effects by back-door adjustment, after step 5 of Shimizu (2012)."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jlingam.base.checks import check_count
from jlingam.base.status import blank_if_invalid, worst
from jlingam.data.checks import Data
from jlingam.data.table import Table
from jlingam.graphs.effects import ancestors
from jlingam.graphs.fit import Edge, Fit
from jlingam.runtime.compiling import compiled
from jlingam.runtime.lanes import run_queue
from jlingam.search.given import prepare_with_fit
from jlingam.search.parents import RIDGE
from jlingam.stats.regression.lasso import select_predictors
from jlingam.stats.regression.least_squares import least_squares, subset

_NARROW = 10
_LANES = 16


def total_effects(X: Data, fit: Fit, *, select: bool | None = None) -> Array:
    """Estimate how far a unit change in j moves i, along all paths: (m, m), with j -> i at [i, j].

    Each descendant of j in ``fit`` is regressed on j and j's parents, which block every back-door
    path. Works with any number of rows.

    Args:
        X: (n, m).
        fit: a DAG.
        select: make an effect zero unless adaptive lasso keeps j, as Shimizu (2012) does. That
            loses weak effects, so by default it is done only if n < m + 2. It is always done for a
            regression with fewer than two rows for each predictor.

    Example:
        >>> import jlingam as jl
        >>> chain = jnp.array([[0.0, 0, 0], [2, 0, 0], [0, 3, 0]])
        >>> X = jl.simulate.sample(jax.random.key(0), chain, 2000)
        >>> round(float(total_effects(X, jl.Fit.from_adjacency(chain))[2, 0]))
        6
    """
    table, graph = prepare_with_fit(X, fit, "total_effects", tall=False, gaps=True)
    return _total_effects(table._anonymous, graph, select)


def strongest_effects(
    X: Data, fit: Fit, *, top: int | None = 10, select: bool | None = None
) -> list[Edge]:
    """List the ``top`` total effects, strongest first, in the data's units.

    They are ranked in standard deviations, so that the ranking does not depend on the units.
    For ``select``, see `total_effects`.
    """
    if top is not None:
        check_count("top", top)
    table, graph = prepare_with_fit(X, fit, "strongest_effects", tall=False, gaps=True)
    fit._require_single()
    effects = _total_effects(table._anonymous, graph, select)
    sizes = np.abs(np.asarray(table.in_standard_units(effects)))
    ranked = np.argsort(-sizes, axis=None, kind="stable")[: np.count_nonzero(sizes)][:top]
    variables, values = table.names or range(len(sizes)), np.asarray(effects)
    return [
        Edge(variables[j], variables[i], values[i, j].item())
        for i, j in zip(*np.unravel_index(ranked, sizes.shape), strict=True)
    ]


@compiled("select")
def _total_effects(table: Table, fit: Fit, select: bool | None) -> Array:
    (length, m), n = table.values.shape, table.n
    rows, parents = table.compressed(), fit.adjacency != 0
    ridge = 0.0 if table.is_tall else RIDGE / n
    select = not table.is_tall if select is None else select

    def adjusted_effect(pair: Array, width: int) -> Array:
        effect, cause = jnp.divmod(pair, m)
        offered = parents[cause].at[cause].set(True)
        columns, used = subset(offered, width)
        design, target, is_cause = rows[:, columns], rows[:, effect], (columns == cause) & used
        kept, enough_rows = used, 2 * used.sum() <= n
        if select or length <= 2 * m:
            nothing = jnp.zeros_like(used)
            chosen, _ = select_predictors(design, target, used, nothing, n, ridge, table.rows)
            kept = jnp.where(enough_rows & (not select), used, chosen)
        # Dropping a weak confounder would bias the effect, so all stay unless rows are too few.
        slopes = least_squares(design, target, jnp.where(enough_rows, used, kept))
        return jnp.sum(jnp.where(is_cause & kept, slopes, 0))

    def estimate(wanted: Array, width: int, lanes: int, effects: Array) -> Array:
        def step(pairs: Array, _: None) -> tuple[None, Array, Array]:
            found = jax.vmap(lambda pair: adjusted_effect(pair, width))(pairs)
            return None, found, jnp.ones(lanes, bool)

        return run_queue(wanted.ravel(), lambda _: None, step, effects, lanes)

    # Most causes have few parents, and their regressions are far cheaper at a narrow shape.
    width = min(_NARROW, m, length - 2)
    connected = ancestors(parents)
    narrow = (parents.sum(axis=1) < jnp.minimum(width, table.rows - 2))[None, :]
    effects = estimate(connected & narrow, width, min(_LANES, m), jnp.zeros(m * m))
    if width < m:
        effects = estimate(connected & ~narrow, m, 1, effects)
    status = worst(table.status, fit.status)
    return blank_if_invalid(table.in_data_units(effects.reshape(m, m)), status)
