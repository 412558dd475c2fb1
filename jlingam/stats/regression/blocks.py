"""Stepwise regression in which a variable is a block of columns, as a cause and as the outcome.

The criterion is Wilks': n times the log determinant of the outcome's residual covariance. It does
not depend on which columns span a block.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jlingam.runtime.workarounds import diagonal
from jlingam.stats.regression.least_squares import sweep_operator, swept_to

_CHANGES_PER_BLOCK = 6
_DETERMINED = 1e-3  # of a column's variance; a ridge leaves less


class Blocks(NamedTuple):
    """d columns, of which m variables have up to w each. Column j < m is the first of j's."""

    owners: Array  # (d,)
    places: Array  # (m, w) each variable's columns
    used: Array  # (m, w)

    @classmethod
    def of(cls, widths: Array, d: int, w: int) -> "Blocks":
        """Lay out variables of these ``widths`` (m,)."""
        m, further, slots = len(widths), widths - 1, jnp.arange(w)[None]
        ends, firsts = m + jnp.cumsum(further), jnp.arange(m)
        owners = jnp.append(firsts, (jnp.arange(m, d)[:, None] >= ends[None]).sum(axis=1))
        used, later = slots < widths[:, None], (ends - widths)[:, None] + slots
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
        m, (rows, columns) = (
            len(self.used),
            (self.places[:, None, :, None], self.places[None, :, None]),
        )
        used = self.used[:, None, :, None] & self.used[None, :, None]
        return jnp.where(used, figures[rows, columns], 0).reshape(m, m, -1)


def chosen_blocks(
    grams: Array,
    n: Array,
    blocks: Blocks,
    target: Array,
    masks: Sequence[Array],
    prices: Array,
    lenience: float,
) -> tuple[Array, Array]:
    """Add and drop variables until no single change pays, as `stepwise` does with columns.

    Args:
        grams: (g, d, d), of g populations with their own slopes. None may be singular.
        n: (g,), their rows.
        blocks: the variables' columns.
        target: the outcome.
        masks: each (m,): the variables that may be used, that start, and that must stay.
        prices: (m,).
        lenience: the share of them that a first pass pays.

    Returns:
        The variables (m,), and whether the search ended by itself.
    """
    (allowed, start, required), m, owners = masks, len(prices), blocks.owners
    widths, first = blocks.used.sum(axis=1), (start | required) & allowed

    def swept(tableaux: Array, active: Array, wanted: Array) -> Array:
        return jax.vmap(swept_to, (0, None, None))(tableaux, active[owners], wanted[owners])

    def step(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        tableaux, active, wanted, passes, count = carry
        tableaux, active = swept(tableaux, active, wanted), wanted
        alone, beside = jax.vmap(_log_volumes, (0, None))(tableaux, blocks).reshape(2, -1, m)
        # Bartlett's factor, without which chance gains grow as the rows run out.
        spent = widths @ (1 * active) - widths * active + (widths[target] + widths + 3) / 2
        freedom = n[:, None] - spent[None]
        evidence = jnp.sum(jnp.maximum(freedom, 0) * jnp.abs(alone - beside), axis=0)
        surplus = evidence - prices * jnp.where(passes, 1, lenience)
        has_room = 2 * (widths @ active + widths) <= n.max()
        gains = jnp.where(allowed & ~active & has_room, surplus, -1)
        losses = jnp.where(active & ~required, surplus + 1e-3 * prices, 1)
        drop = losses.min() < 0
        goes_on = drop | (gains.max() > 0)
        changed = (jnp.arange(m) == jnp.where(drop, losses.argmin(), gains.argmax())) & goes_on
        return tableaux, active, active ^ changed, passes + ~goes_on, count + 1

    # The second half have the outcome among their predictors. What that does to a variable's own
    # residual volume is what the variable does to the outcome's.
    none, zero = jnp.zeros(m, bool), jnp.asarray(0)
    both = jnp.concatenate([grams, swept(grams, none, jnp.arange(m) == target)])
    begin: tuple[Array, ...] = both, none, first, zero, zero
    _, _, active, passes, _ = lax.while_loop(
        lambda carry: (carry[3] < 2) & (carry[4] < _CHANGES_PER_BLOCK * m + 2), step, begin
    )
    return active, passes == 2


def _log_volumes(tableau: Array, blocks: Blocks) -> Array:
    """Return the log of the size of each block's determinant (m,), by elimination."""
    places, used = blocks.places.T, blocks.used.T
    both, eye = used[:, None] & used[None], jnp.eye(len(used))[..., None]
    left = jnp.where(both, tableau[places[:, None], places[None]], eye)
    total = jnp.zeros(used.shape[1])
    while len(left):
        pivot = jnp.where(left[0, 0] == 0, 1e-20, left[0, 0])
        total += jnp.log(jnp.abs(pivot))
        left = left[1:, 1:] - left[1:, :1] * (left[:1, 1:] / pivot[None, None])
    return total


def distinct_columns(gram: Array, chosen: Array, may_repeat: Array) -> Array:
    """Drop from the ``chosen`` (d,) those that ``may_repeat`` (d,) and that earlier ones determine.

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
