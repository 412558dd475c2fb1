"""What each edge adds to a variable's cost: one matrix (m, c) for the search, and one for the end.

    penalty = (for its slope + for the odds against an edge + for misfit) * for missing cells

A slope costs log n, as in the BIC. In the search the odds cost log c, as in the extended BIC. In
the last choice of parents they are estimated from the graph that the search has found.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jlingam.data.table import Table
from jlingam.runtime.compiling import compiled
from jlingam.stats import tuning
from jlingam.stats.regression.stepwise import small_sample_factor


def search_penalties(table: Table, misfit_penalty: Array, parameters: Array | int = 1) -> Array:
    """Return the penalties (m, c) of the search, for edges of so many ``parameters`` (m, c)."""
    further = tuning.PARAMETER_PENALTY * (parameters - 1)
    return (_extended_bic_penalty(table) + misfit_penalty + further) * _for_missing_cells(table)


def final_penalties(table: Table, penalties: Array, edges: Array) -> Array:
    """Return the search's ``penalties`` (m, c) with the odds of the ``edges`` (m, c) it found."""
    m, c = edges.shape
    if table.is_screen:  # whose score has its own
        return penalties
    if _slopes_pay_apart(table):
        final = _sparsity_penalty_within_a_step(edges)
    elif c == m:
        final = plain_edge_penalty(table.n, edges)
    else:
        odds = jnp.hstack(
            [
                jnp.full((m, m), _sparsity_penalty_within_a_step(edges)),
                _sparsity_penalty_by_lag(edges),
            ]
        )
        final = selected_slope_penalty(table.n) + odds
    return penalties + (final - _extended_bic_penalty(table)) * _for_missing_cells(table)


@compiled()
def penalties_for_repeated_rows(penalties: Array, weights: Array, n: Array) -> Array:
    """Raise a wide table's search ``penalties`` (m, c), if its ``weights`` (r,) are a resample's.

    A resample doubles what an absent edge gains by chance. Each variable would then have parents by
    chance in proportion to m, which hide the order; this keeps them as few as in a narrow table.
    """
    inflation = jnp.clip(n * (weights @ weights) - 1, 0, 1)
    return penalties + 4 * inflation * np.log(len(penalties) / tuning.MOST_CANDIDATES)


def screen_penalties(n: Array, responds: Array, is_target: Array) -> Array:
    """Return a screen's penalties (m, m), from the chance that i ``responds`` (m, m) to target j.

    Regulators are few and have many targets each. So an edge is likelier from a variable that moves
    many others, and to one that it moves. If j never ``is_target`` (m,), the odds are 1 / m.
    """
    m = len(responds)
    reach = (responds.sum(axis=0, keepdims=True) - responds + tuning.PRIOR_MOVES) / m
    odds = jnp.where(is_target[None], reach * (responds + tuning.UNSEEN_RESPONSE), 1 / m)
    return jnp.log(n) - 2 * jnp.log(jnp.minimum(odds, 1))


def plain_edge_penalty(n: Array | int, edges: Array) -> Array:
    """Return an edge's last penalty in a plain table of n rows, given its ``edges`` (m, c)."""
    return selected_slope_penalty(n) + _sparsity_penalty_within_a_step(edges)


def selected_slope_penalty(n: Array | int) -> Array:
    """Return log n, and a margin because the order was picked to favour edges."""
    return jnp.log(n) + tuning.SELECTION_PENALTY


def total_penalty(penalties: Array, parents: Array, n: Array) -> Array:
    """Sum the ``penalties`` (k, c) of each of k sets of ``parents`` (k, c), as `stepwise` does."""
    return jnp.sum(penalties, axis=1, where=parents) * small_sample_factor(n, parents.sum(axis=1))


def degree_odds(edges: Array) -> tuple[Array, Array]:
    """Return twice the log odds (m, c) of an arrow by the other ``edges`` of cause and effect.

    Each variable's rate of edges has a gamma prior, whose variance is what the degrees have beyond
    chance. So the odds are even in a graph without hubs. Each lag has rates of its own.
    """
    m, c = edges.shape
    by_lag = edges.reshape(m, -1, m) & ~jnp.eye(m, dtype=bool)[:, None]

    def odds_along(axis: int) -> Array:
        degrees = by_lag.sum(axis=axis, keepdims=True, dtype=float)
        mean, variance = (f(degrees, axis=(0, 2), keepdims=True) for f in (jnp.mean, jnp.var))
        by_chance = mean * (1 - mean / m) * (1 + (2 / m) ** 0.5)  # and a standard error more
        excess = jnp.maximum(variance - by_chance, 0) / (mean**2 + 1e-9)
        return 2 * (jnp.log1p(excess * (degrees - by_lag)) - jnp.log1p(excess * mean)).reshape(m, c)

    return odds_along(0), odds_along(2)


def _slopes_pay_apart(table: Table) -> bool:
    """What the slopes of groups cost depends on how far they agree, so their score charges it."""
    return bool(table.groups and not table.has_dummies)


def _extended_bic_penalty(table: Table) -> Array:
    """Return log n + log c, or log c alone if the score charges for the slopes itself."""
    n = jnp.asarray(1 if _slopes_pay_apart(table) else table.n, float)
    return jnp.log(n * table.values.shape[1])


def _for_missing_cells(table: Table) -> Array:
    """Return 1 / the fraction of the rows (m, c) that have both ends, which alone are evidence."""
    if not table.gaps or _slopes_pay_apart(table):
        return jnp.ones((table.variables, table.values.shape[1]))
    return 1 / jnp.maximum(table.gaps.together(table.row_weights)[: table.variables], 1 / table.n)


def _sparsity_penalty(pairs: float, edges: Array) -> Array:
    """Return twice the log odds against an edge, if so many ``pairs`` have ``edges``; or else 0."""
    return 2 * jnp.log(jnp.maximum((pairs - edges + 1) / (edges + 1), 1))


def _sparsity_penalty_within_a_step(edges: Array) -> Array:
    m = len(edges)
    return _sparsity_penalty(m * (m - 1) / 2, edges[:, :m].sum())


def _sparsity_penalty_by_lag(edges: Array) -> Array:
    """Return `_sparsity_penalty` (m, c - m) by lag, with effects on oneself counted apart."""
    m = len(edges)
    lagged, is_itself = edges[:, m:].reshape(m, -1, m), jnp.eye(m, dtype=bool)[:, None]
    on_itself = _sparsity_penalty(m, (lagged & is_itself).sum(axis=(0, 2), keepdims=True))
    on_others = _sparsity_penalty(
        m * (m - 1), (lagged & ~is_itself).sum(axis=(0, 2), keepdims=True)
    )
    return jnp.where(is_itself, on_itself, on_others).reshape(m, -1)
