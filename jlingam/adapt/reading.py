"""A table as `discover` reads it: on curved scales, and without its stray rows."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jlingam.base.categories import Kind
from jlingam.data.kinds import in_terms
from jlingam.data.table import Table
from jlingam.graphs.adaptation import Adaptation
from jlingam.graphs.orders import positions
from jlingam.runtime.compiling import compiled
from jlingam.runtime.staging import unless_zero
from jlingam.stats import tuning
from jlingam.stats.distributions.scales import curved
from jlingam.stats.distributions.strays import Extremes, extremes, extremes_by_table
from jlingam.stats.regression.gaps import completed

_ROUGHLY = 0.003  # correlations that are this close tell an extreme row as well as exact ones


class Reading(NamedTuple):
    """What judging a table has decided about its cells, for every later step to take."""

    anchor: Array  # (m,)
    curvature: Array  # (m,)
    aside: Array  # (r,) the stray rows

    def curved(self, table: Table) -> Table:
        """Return the table that a search sees."""
        return self.trimmed(on_scales(table, self.anchor, self.curvature))

    def trimmed(self, table: Table) -> Table:
        """Return the table on its own scales, with no weight on the stray rows."""
        shares = table.shares
        lost = shares @ self.aside
        n = table.n - jnp.rint(table.n * lost).astype(int)
        return table.reweighted(shares * ~self.aside / (1 - lost), n)


@compiled()
def reading_of(table: Table, adapted: Adaptation) -> Reading:
    """Apply a fit's record to a table, which may be another than the one that was judged."""

    def far() -> Array:
        held = on_scales(lax.stop_gradient(table), adapted.anchor, adapted.curvature)
        return extremes_of(held, has_few_values(adapted)).distances >= adapted.cutoff

    aside = lax.cond(adapted.cutoff > 0, far, lambda: jnp.zeros(len(table.values), bool))
    return Reading(adapted.anchor, adapted.curvature, aside)


def needed_reading(table: Table, adapted: Adaptation | None) -> Reading | None:
    """As `reading_of`, but ``None`` if it is known to change nothing."""
    is_repaired = adapted and unless_zero((adapted.cutoff, adapted.curvature))
    return reading_of(table, adapted) if is_repaired else None


def trimmed(table: Table, adapted: Adaptation | None) -> Table:
    """Give no weight to the rows that a fit sets aside."""
    if adapted is None or unless_zero(adapted.cutoff) is None:
        return table
    kept = without_strays(table, reading_of(table, adapted))[0]
    return dataclasses.replace(
        kept, rows=table.rows, groups=table.groups, experiments=table.experiments
    )


@compiled()
def without_strays(table: Table, reading: Reading) -> tuple[Table, Array]:
    """Return `Reading.trimmed`, and how many rows that sets aside."""
    return reading.trimmed(table), jnp.sum(table.shares * reading.aside > 0)


def on_scales(table: Table, anchor: Array, curvature: Array) -> Table:
    """Curve the columns, which leaves them to be standardised again."""
    return dataclasses.replace(table, values=curved(table.values.T, anchor, curvature)[0].T)


def has_few_values(adapted: Adaptation) -> Array:
    """Mark the variables (m,) that are neither curved nor searched for stray cells."""
    return adapted.binary | (adapted.steps > tuning.FEW_VALUES)


def is_judgeable(n: Array | int, m: int) -> Array:
    """Tell whether there are enough rows to tell a flaw from chance."""
    return jnp.asarray(n >= tuning.ROWS_FOR_A_VERDICT * (m + 4))


def extremes_of(table: Table, exempt: Array) -> Extremes:
    """Measure each row against its own population. The ``exempt`` variables are never extreme."""
    (r, c), m, gaps = table.values.shape, table.variables, table.gaps
    if table.groups:
        own = table.each(lambda group: extremes_of(group, exempt))
        return jax.tree.map(lambda cells: cells.swapaxes(0, 1).reshape(c, r), own)

    exempt = exempt if table.exempt is None else exempt | table.exempt
    if table.levels:
        return _extremes_beside_levels(table, exempt)

    def by_em(columns: Array, shares: Array) -> tuple[Array, Array]:
        assert gaps
        filled, unseen, _ = completed(columns, gaps.seen.T, gaps.most, shares, table.n, _ROUGHLY)
        return filled, (filled * shares[None]) @ filled.T + unseen

    arguments = table.shares, jnp.tile(exempt, c // m), is_judgeable(table.rows - 2 * (c - m), m)
    if tried := table.experiments:
        return extremes_by_table(table.values.T, *arguments, tried.source, len(tried.sizes))
    return extremes(table.values.T, *arguments, *[by_em] * bool(gaps))


def _extremes_beside_levels(table: Table, exempt: Array) -> Extremes:
    """Predict each number from the levels' terms, which stand in their variables' order."""
    assert table.levels
    kinds, owners = table.levels.kinds, table.levels.blocks.owners
    places = jnp.argsort(owners, stable=True)
    found = extremes_of(in_terms(table).taking(places), exempt[owners[places]])
    cells, noises = (squares[positions(places)[: len(kinds)]] for squares in found)
    # A count grows exponentially with its parents, so a line predicts them badly from a large one.
    is_count = (kinds > Kind.NUMBER) & ~table.levels.is_category
    is_large = (is_count[None] & (table.values > tuning.FAR / 2)).any(axis=1)[None]
    return Extremes(
        cells * ~is_large, jnp.where((kinds > Kind.NUMBER)[:, None] | is_large, 1, noises)
    )
