"""The evidence for each arrow, from the graphs near one that may have loops."""

import jax.numpy as jnp
from jax import Array, lax

from jlingam.scores.screen import Screen
from jlingam.search.loops.model import OfExperiments, fit_options


def evidence_with_loops(score: OfExperiments, edges: Array) -> Array:
    """Return the least cost without each arrow less that with it (m, m), near the ``edges``.

    A nearby graph adds or drops a parent, or swaps one for another. The score has been `settle`d.
    A screen fits only its likeliest arrows, and gives the others their score statistics.
    """
    m = len(edges)

    def of_variable(i: Array) -> Array:
        parents, is_other = edges[i], jnp.arange(m) != i
        columns, merits = jnp.arange(m), jnp.zeros(m)
        if isinstance(score, Screen):
            columns, merits = score.shortlist(i, parents, is_other)
        changes = jnp.vstack([jnp.zeros(m, bool), jnp.eye(m, dtype=bool)[columns] & is_other[None]])
        dropped = jnp.append(m, jnp.nonzero(parents, size=m)[0])  # m stands for none

        def compare(k: Array, least: Array) -> Array:
            sets = (parents & (jnp.arange(m) != dropped[k]))[None] ^ changes
            options = fit_options(score, i, sets, edges[:, i])
            costs = jnp.nan_to_num(options.costs + options.shared_costs, nan=jnp.inf)[:, None]
            found = jnp.where(jnp.stack([~sets, sets]), costs[None], jnp.inf).min(axis=1)
            return jnp.minimum(least, found)

        lacking, having = lax.fori_loop(0, parents.sum() + 1, compare, jnp.full((2, m), jnp.inf))
        # With a strength of zero an arrow costs its penalty, so any greater loss is the estimate's.
        least = -(1 + edges[:, i]) * score.penalties[i]
        return jnp.fmax(merits.at[columns].set((lacking - having)[columns]), least)

    return lax.map(of_variable, jnp.arange(m))
