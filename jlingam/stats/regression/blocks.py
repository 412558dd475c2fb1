"""Stepwise regression in which a variable is a block of columns, as a cause and as the outcome.

The criterion is Wilks': n times the log determinant of the outcome's residual covariance. It does
not depend on which columns span a block.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jlingam.runtime.workarounds import diagonal
from jlingam.stats import tuning
from jlingam.stats.regression.least_squares import sweep_operator, sweep_to
from jlingam.stats.regression.stepwise import STAYING, Candidates, add_and_drop

_DETERMINED = 1e-3  # of a column's variance; with a ridge, a repeated column keeps less


class Blocks(NamedTuple):
    """d columns, of which m variables have up to w each. Column j < m is variable j's first."""

    owners: Array  # (d,) each column's variable
    places: Array  # (m, w) each variable's columns, then padding
    used: Array  # (m, w) which of those are not padding

    @classmethod
    def of(cls, widths: Array, d: int, w: int) -> "Blocks":
        """Lay out variables of these ``widths`` (m,)."""
        m = len(widths)
        firsts, slots = jnp.arange(m), jnp.arange(w)[None]
        ends = m + jnp.cumsum(widths - 1)  # of each variable's further columns
        owners = jnp.append(firsts, (jnp.arange(m, d)[:, None] >= ends[None]).sum(axis=1))
        used = slots < widths[:, None]
        later = (ends - widths)[:, None] + slots
        return cls(owners, jnp.where(used & (slots > 0), later, firsts[:, None]), used)

    @property
    def slots(self) -> Array:
        """(d,), each column's place within its block."""
        return jnp.argmax(self.places[self.owners] == jnp.arange(len(self.owners))[:, None], axis=1)

    def expanded(self, edges: Array) -> Array:
        """Give each pair of columns (..., d, d) the entry of its variables (..., m, m)."""
        return edges[..., self.owners, :][..., self.owners]

    def gathered(self, figures: Array) -> Array:
        """Give each pair of variables its columns' ``figures`` (d, d), then zeros: (m, m, w^2)."""
        m = len(self.used)
        rows, columns = self.places[:, None, :, None], self.places[None, :, None]
        used = self.used[:, None, :, None] & self.used[None, :, None]
        return jnp.where(used, figures[rows, columns], 0).reshape(m, m, -1)


def stepwise_blocks(
    grams: Array, n: Array, blocks: Blocks, target: Array, candidates: Candidates, penalties: Array
) -> tuple[Array, Array]:
    """Minimise Wilks' criterion, summed over populations, plus the predictors' penalties.

    Args:
        grams: (g, d, d), of g populations with slopes of their own. None may be singular.
        n: (g,), their sizes.
        blocks: the variables' columns.
        target: the outcome.
        candidates: the variables that may be used, that start, and that must stay.
        penalties: (m,).

    Returns:
        The chosen variables (m,), and whether the search ended before its cap.
    """
    m, owners, widths = len(penalties), blocks.owners, blocks.used.sum(axis=1)
    variables, initial = jnp.arange(m), candidates.initial

    # The model is the swept matrices twice: the second g have the outcome among their predictors.
    # What that does to a variable's residual volume is what the variable does to the outcome's.
    def evidence(tableaux: Array, chosen: Array, is_lenient: Array) -> Array:
        volumes = jax.vmap(_log_determinants, (0, None))(tableaux, blocks)
        without_outcome, with_outcome = volumes.reshape(2, -1, m)
        size = jnp.sum(widths, where=chosen)
        others = jnp.where(chosen, size - widths, size)
        # Bartlett's factor, without which chance gains grow as the rows run out.
        freedom = jnp.maximum(n[:, None] - (others + (widths[target] + widths + 3) / 2)[None], 0)
        gains = jnp.sum(freedom * jnp.abs(without_outcome - with_outcome), axis=0)
        charged = jnp.where(is_lenient, tuning.LENIENCE, 1) - jnp.where(chosen, 1 - STAYING, 0)
        has_room = 2 * (size + widths) <= n.max()
        return jnp.where(chosen | has_room, gains - charged * penalties, -1)

    def sweep(tableaux: Array, k: Array, is_dropped: Array) -> Array:
        block = owners == k
        return jax.vmap(sweep_to, (0, None, None))(
            tableaux, block & is_dropped, block & ~is_dropped
        )

    both = jnp.stack([initial, initial | (variables == target)])[:, owners]
    tableaux = jax.vmap(sweep_to, (0, None, 0))(
        jnp.concatenate([grams, grams]),
        jnp.zeros(len(owners), bool),
        jnp.repeat(both, len(grams), axis=0),
    )
    _, chosen, converged = add_and_drop(evidence, sweep, tableaux, initial, candidates)
    return chosen, converged


def _log_determinants(tableau: Array, blocks: Blocks) -> Array:
    """Return log |det| (m,) of each variable's diagonal block of a ``tableau``, by elimination."""
    places, used = blocks.places.T, blocks.used.T
    both, eye = used[:, None] & used[None], jnp.eye(len(used))[..., None]
    left = jnp.where(both, tableau[places[:, None], places[None]], eye)
    total = jnp.zeros(used.shape[1])
    while len(left):
        pivot = jnp.where(left[0, 0] == 0, 1e-20, left[0, 0])
        total += jnp.log(jnp.abs(pivot))
        pivot_row = left[:1, 1:] / pivot[None, None]
        left = left[1:, 1:] - left[1:, :1] * pivot_row
    return total


def distinct_columns(gram: Array, chosen: Array, may_repeat: Array) -> Array:
    """Return the ``chosen`` columns (d,), less any that ``may_repeat`` and earlier ones determine.

    A level may have no rows, or the very rows of another category's level.
    """

    def take(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        tableau, kept = carry
        is_new = chosen[k] & (~may_repeat[k] | (diagonal(tableau)[k] > _DETERMINED))
        swept = lax.cond(
            is_new, lambda: sweep_operator(tableau, k, jnp.asarray(False)), lambda: tableau
        )
        return swept, kept.at[k].set(is_new)

    return lax.fori_loop(0, len(chosen), take, (gram, chosen))[1]
