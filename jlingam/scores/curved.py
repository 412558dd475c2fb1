"""What curves add to the linear score: parents whose effect has little or no linear part."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jlingam.runtime.compiling import compiled
from jlingam.runtime.workarounds import sparse_matmul
from jlingam.stats import tuning
from jlingam.stats.regression.smooth import with_curves
from jlingam.stats.regression.stepwise import Candidates
from jlingam.stats.scaling import second_moments


class Curves(NamedTuple):
    """A table's c columns, and two curves of each."""

    terms: Array  # (3c, r)
    gram: Array  # (3c, 3c)
    wanted: Array  # zero if they are to be ignored

    def append_best(
        self, columns: Array, candidates: Candidates, cross: Array, start: Array, allowed: Array
    ) -> tuple[Array, Candidates]:
        """Extend a regression's ``columns`` and ``candidates`` by the most promising curves.

        Those are the curves of ``allowed`` (c,) columns that correlate most with the residual. The
        response has the mean products ``cross`` (3c,), and the effects ``start`` (c,) so far.
        """
        c = len(start)
        with_residual = cross - sparse_matmul(start, self.gram)
        relevance = jnp.where(jnp.tile(allowed, 2), jnp.abs(with_residual[c:]), 0)
        relevance, best = lax.top_k(relevance * self.wanted, 2 * min(tuning.SMOOTH_PARENTS, c))
        none = jnp.zeros(len(best), bool)
        added = Candidates(allowed=relevance > 0, start=none, required=none)
        return jnp.append(columns, c + best), Candidates._make(map(jnp.append, candidates, added))


@compiled()
def curves_of(columns: Array, weights: Array, wanted: Array) -> Curves:
    """Return the curves of standardised ``columns`` (c, r), with their mean products."""
    c, r = columns.shape

    # One at a time, since all at once would hold several copies of a long table.
    def add_column(j: Array, terms: Array) -> Array:
        return lax.dynamic_update_index_in_dim(terms, with_curves(columns[j][None], weights), j, 1)

    terms = lax.fori_loop(0, c, add_column, jnp.zeros((3, c, r))).reshape(3 * c, r)
    return Curves(terms, second_moments(terms, weights), wanted)


@compiled()
def u_shaped_effects(curves: Curves, penalties: Array, n: Array) -> Array:
    """Mark the pairs (m, m) in which i follows a U of j, more than a line and than it costs."""
    m, c = penalties.shape
    of_line, of_u = curves.gram[:m, :m] ** 2, curves.gram[:m, c : c + m] ** 2
    pays = n * of_u > penalties[:, :m] + n * tuning.NONLINEARITY_PENALTY
    return pays & (of_u > of_line) & (curves.wanted > 0)


def linear_part(coefficients: Array) -> Array:
    """Return the slopes (c,) among ``coefficients`` (3c,), with a small one for a mere curve."""
    line, u_shaped, s_shaped = coefficients.reshape(3, -1)
    return jnp.where(line == 0, (jnp.abs(u_shaped) + jnp.abs(s_shaped)) / 100, line)
