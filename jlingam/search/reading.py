"""A table as `discover` reads it: on curved scales, and without its stray rows."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array, lax

from jlingam.data.layouts import Gaps, Groups
from jlingam.data.table import Table
from jlingam.graphs.adaptation import Adaptation
from jlingam.runtime.lanes import select
from jlingam.stats.distributions.scales import curved
from jlingam.stats.distributions.strays import Extremes, extremes
from jlingam.stats.regression.gaps import completed
from jlingam.stats.scaling import row_shares

_FEW_VALUES = 0.5  # a column with a wider step has no tail, and no scale to speak of
_ROUGHLY = 0.003  # correlations that are this close tell an extreme row as well as exact ones


def reading(table: Table, adapted: Adaptation) -> Table:
    """Curve the table's columns, and set its stray rows aside."""
    table = on_scales(table, adapted.anchor, adapted.curvature)
    return table.reweighted(*_kept(table, adapted))


def without_strays(table: Table, adapted: Adaptation) -> Table:
    """Return the table on its own scales, with no weight on the rows that were set aside."""
    return table.reweighted(*_kept(on_scales(table, adapted.anchor, adapted.curvature), adapted))


def on_scales(table: Table, anchor: Array, curvature: Array) -> Table:
    """Curve the columns, which leaves them to be standardised again."""
    return dataclasses.replace(table, values=curved(table.values.T, anchor, curvature)[0].T)


def has_few_values(adapted: Adaptation) -> Array:
    """Mark the variables (m,) that are neither curved nor searched for stray cells."""
    return adapted.binary | (adapted.steps > _FEW_VALUES)


def is_judgeable(n: Array | int, m: int) -> Array:
    """Tell whether there are enough rows to tell a flaw from chance."""
    return jnp.asarray(n >= 5 * m + 20)


def extremes_of(table: Table, exempt: Array) -> Extremes:
    """Measure each row against its own population. The ``exempt`` variables are never extreme."""
    layout, (r, m) = table.layout, table.values.shape
    if isinstance(layout, Groups):
        own = table.each_group(lambda group: extremes_of(group, exempt))
        return jax.tree.map(lambda cells: cells.swapaxes(0, 1).reshape(m, r), own)

    def by_em(columns: Array, shares: Array) -> tuple[Array, Array]:
        assert isinstance(layout, Gaps)
        filled, unseen, _ = completed(
            columns, layout.seen.T, layout.most, shares, table.n, _ROUGHLY
        )
        return filled, (filled * shares[None]) @ filled.T + unseen

    arguments = table.values.T, row_shares(r, table.weights), jnp.resize(exempt, (m,))
    found = extremes(*arguments, by_em) if isinstance(layout, Gaps) else extremes(*arguments)
    enough = is_judgeable(table.rows - 2 * (m - table.variables), table.variables)
    return select(enough, found, jax.tree.map(jnp.zeros_like, found))


def _kept(table: Table, adapted: Adaptation) -> tuple[Array, Array]:
    """Return the weights (r,) without the stray rows, and how many rows are left."""
    shares = row_shares(len(table.values), table.weights)

    def ordinary() -> Array:
        held = lax.stop_gradient(table)
        return extremes_of(held, has_few_values(adapted)).distances < adapted.cutoff

    kept = lax.cond(adapted.cutoff > 0, ordinary, lambda: jnp.ones(len(shares), bool))
    lost = shares @ ~kept
    return shares * kept / (1 - lost), table.n - jnp.rint(table.n * lost).astype(int)
