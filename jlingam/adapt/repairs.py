"""Learning from a fitted graph how a table should be read: its ties, stray cells and scales."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jlingam.adapt.choosing import effects_of, score_of
from jlingam.adapt.reading import extremes_of, has_few_values, on_scales
from jlingam.data.table import Table
from jlingam.graphs.adaptation import Adaptation, no_adaptation
from jlingam.graphs.orders import oldest_first, positions
from jlingam.runtime.compiling import compiled
from jlingam.stats import tuning
from jlingam.stats.distributions.scales import coarseness, curved, likelier_curves
from jlingam.stats.distributions.strays import stray_cells


class Survey(NamedTuple):
    """How a table's rows lie on some scales."""

    anchor: Array  # (m,)
    curvature: Array  # (m,)
    distances: Array  # (r,)
    cutoff: Array  # the distance beyond which to set rows aside, or 0
    stray: Array  # (m,) the columns at fault
    doubt: Array  # whether gross rows are left, which may have made the order that excuses them


def first_impression(table: Table) -> Adaptation:
    """Allow for what needs no graph to see: coarse and yes/no columns."""
    steps, binary = coarseness(*_comparable_cells(table))
    plain = no_adaptation(table.variables, table.values.shape[1])
    return dataclasses.replace(plain, steps=steps, binary=binary)


@compiled()
def _comparable_cells(table: Table) -> tuple[Array, Array]:
    """Return the variables' values (r, m), and mark those that can show ties."""
    counted = jnp.broadcast_to(table.shares[:, None] > 0, table.values.shape)
    if table.groups:  # each is standardised on its own
        is_largest = jnp.arange(len(table.scale)) == jnp.argmax(table.groups.sizes)
        counted &= jnp.repeat(is_largest, len(counted) // len(is_largest))[:, None]
    if (informative := table.informative) is not None:
        counted &= informative
    if table.levels:  # a category has a model of its own
        counted &= ~table.levels.is_category[None]
    return table.values[:, : table.variables], counted[:, : table.variables]


@compiled()
def surveyed(
    table: Table, adapted: Adaptation, order: Array, scales: tuple[Array, Array]
) -> Survey:
    """Look for stray cells on ``scales``, an anchor and a curvature, given a causal ``order``."""
    places = oldest_first(order, table.values.shape[1])
    found = extremes_of(on_scales(table, *scales).taking(places), has_few_values(adapted)[order])
    cutoff, stray, doubt = stray_cells(found, table.shares, table.n)
    stray = stray[-len(order) :][positions(order)]
    return Survey(*scales, found.distances, cutoff, stray, doubt & (cutoff == 0))


@compiled()
def likelier_scales(
    table: Table, adapted: Adaptation, last: Survey, is_first: Array
) -> tuple[Array, Array]:
    """Improve the scales of the ``last`` survey: without its far rows, unless it ``is_first``."""
    columns, exempt = table.values.T[: table.variables], has_few_values(adapted)
    exempt = exempt if table.exempt is None else exempt | table.exempt
    weights = table.shares * (is_first | (last.distances < tuning.FAR))

    def likelier(columns: Array, weights: Array, *others: Array) -> tuple[Array, Array]:
        return likelier_curves(columns, weights / weights.sum(), jnp.asarray(table.n), *others)

    if not table.gaps:
        return likelier(columns, weights, exempt, last.curvature)
    own = weights[None] * table.gaps.seen.T[: table.variables]  # each column on its own cells alone
    found = jax.vmap(likelier)(columns[:, None], own, exempt[:, None], last.curvature[:, None])
    return found[0][:, 0], found[1][:, 0]


@compiled()
def curves_pay(
    table: Table, adapted: Adaptation, effects: Array, both: tuple[Survey, Survey]
) -> Array:
    """Tell whether the graph of ``effects`` is likelier on the second survey's scales."""
    (straight, bent), m = both, table.variables
    common = table.shares * (straight.distances < tuning.FAR) * (bent.distances < tuning.FAR)
    common /= common.sum()

    def loss(curvature: Array) -> Array:
        columns, log_slope = curved(table.values.T, bent.anchor, curvature)
        read = dataclasses.replace(table, values=columns.T).reweighted(common, table.n)
        score = score_of(read)
        costs = score.cost(jnp.arange(m), effects_of(read, effects != 0))
        stretch = jnp.log(read.scale / table.scale)[..., :m]
        if table.groups:
            stretch = read.by_group().n @ stretch / table.n
        informative = table.informative
        counted = common[None] if informative is None else common[None] * informative.T
        log_slope = (log_slope * counted).sum(axis=1) / counted.sum(axis=1)
        return (costs / (2 * score.n) + stretch - log_slope[:m]) @ ~adapted.binary

    before, after = lax.map(loss, jnp.stack([straight.curvature, bent.curvature]))
    curves = bent.curvature != 0
    return curves.any() & (2 * (before - after) > tuning.PRICE_OF_A_FLAW * curves.sum())
