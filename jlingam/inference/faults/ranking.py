"""Ranking the variables: those whose equations changed come first, the largest change leading."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jlingam.base.spec import Spec
from jlingam.base.status import Status, blank_if_invalid, status_if, worst
from jlingam.graphs.fit import as_fit
from jlingam.graphs.graph import Graph
from jlingam.graphs.orders import order_with_loops
from jlingam.inference.faults.attribution import attribute_changes
from jlingam.inference.faults.nonlinear import NonlinearChanges, with_nonlinear
from jlingam.inference.faults.suspects import LEVEL, RootCauses
from jlingam.runtime.compiling import compiled
from jlingam.stats.regression.changes import Rows, System, find_changes, mean_of
from jlingam.stats.regression.reversals import orient_by_fault

_SHIFT, _SPREAD = 0, 1  # kinds of change
# Drift moves a metric's level, while a fault also unsettles it. Caps from 3 to 10 rank alike,
# except that a higher one is better under strong drift, and worse where latencies have no drift.
_MOST_SPREAD = 5
_LEAST_RELEVANCE = 0.01  # so that those with no bearing on the outcome keep their order


class Units(NamedTuple):
    """A standardised faulty cell x stands for mean + unit (x + seasonal) in the data."""

    mean: Array  # (m,)
    unit: Array  # (m,)
    seasonal: Array  # (m, k)
    swing: Array  # (m,), how far it usually moves, in units


@compiled("width")
def rank_variables(
    normal: Rows,
    faulty: Rows,
    system: System,
    nonlinear: NonlinearChanges | None,
    units: Units,
    is_outcome: Array,
    status: Array,
    is_confounded: Array | None,
    width: int,
) -> RootCauses:
    """Test the equations, and give the figures in the data's units.

    ``is_outcome`` (m,) marks one variable or none. No variable has more than ``width`` parents.
    A residual that ``is_confounded`` (m,) depends on its parents in normal rows too, so that is no
    sign of a changed slope. The p-values have Bonferroni's correction.
    """
    m, c = system.parents.shape
    lags = c // m - 1
    is_broken = jnp.isnan(normal.values).any() | jnp.isnan(faulty.values).any()
    status = worst(status, status_if(is_broken, Status.NOT_FINITE))
    has_reference = normal.seen.any(axis=1)[:, None]
    faulty = Rows(jnp.where(has_reference, faulty.values, 0), faulty.seen & has_reference)
    applies = nonlinear.applies if nonlinear else None
    if applies is not None:  # a reversal would make lines of both ends
        system = system._replace(is_fixed=system.is_fixed | applies[:, None] | applies[None])
    system, undirected, tied = orient_by_fault(normal, faulty, system)
    tested = system.parents
    if is_confounded is not None:
        tested &= ~is_confounded[:, None] | jnp.isnan(system.slopes)
    found = find_changes(normal, faulty, system._replace(parents=tested), width, lags > 0)
    if nonlinear:
        found = with_nonlinear(found, nonlinear)
    is_judged = faulty.seen[:m].any(axis=1)
    p_value = jnp.minimum(is_judged.sum() * jnp.exp(-found.evidence), 1)
    is_culprit = p_value < LEVEL

    since_onset = faulty.seen[:m] & (jnp.arange(faulty.seen.shape[1])[None] >= found.onset[:, None])
    k = since_onset.sum(axis=1)
    observed = jnp.mean(faulty.values[:m] + units.seasonal, axis=1, where=since_onset)
    shift = jnp.mean(found.residuals, axis=1, where=since_onset)
    squares = jnp.sum((found.residuals - shift[:, None]) ** 2, axis=1, where=since_onset)
    spread = jnp.where(k > 1, jnp.sqrt(squares / (k - 1) / found.variance), 1)
    # A shift beyond the normal values also shows as a large mean square.
    is_mostly_shift = (shift**2 > (spread**2 - 1) * found.variance) & (spread > 0.9)
    change = jnp.where((found.kind == _SPREAD) & is_mostly_shift, _SHIFT, found.kind)
    is_shifted = is_culprit & (change == _SHIFT)
    attribution = attribute_changes(found, faulty, normal.seen[:m].sum(axis=1), is_shifted, applies)

    # Between real normal and faulty rows many equations change a little, so among the culprits a
    # p-value says more of the noise's tails than of which came first.
    move = mean_of(jnp.abs(faulty.values[:m]), since_onset) / units.swing
    own_move = mean_of(jnp.abs(found.residuals), since_onset) / jnp.sqrt(found.variance)
    if nonlinear:
        own_move /= nonlinear.widening
    size = jnp.minimum(move, own_move) * jnp.clip(spread, 1, _MOST_SPREAD)
    # The root, since the graph may miss most of a path to the outcome.
    relevance = jnp.sqrt(is_outcome @ attribution.relevance) + _LEAST_RELEVANCE
    merit = jnp.where(is_culprit, size * relevance, jnp.where(is_judged, found.evidence, -1))

    # A parent that was not seen may have moved, and columns that were constant have no order.
    by_unseen = system.parents[:, :m] & is_culprit[:, None] & ~is_judged[None]
    was_constant = is_culprit & (system.limit[:m] == 0)
    undirected |= jnp.outer(was_constant, was_constant) & ~system.is_fixed & ~jnp.eye(m, dtype=bool)
    tied = (tied & (is_culprit[:, None] ^ is_culprit[None])) | by_unseen | by_unseen.T

    mean, unit = units.mean, units.unit
    effects = found.slopes * unit[:, None] / jnp.tile(unit, lags + 1)[None]
    order = order_with_loops(system.parents[:, :m])
    return RootCauses(
        ranking=jnp.lexsort((-merit, ~is_culprit)),
        score=blank_if_invalid(found.evidence, status),
        p_value=blank_if_invalid(p_value, status),
        change=change,
        observed=blank_if_invalid(mean + unit * observed, status),
        expected=blank_if_invalid(mean + unit * (observed - shift), status),
        spread=blank_if_invalid(spread, status),
        contributions=blank_if_invalid(attribution.contributions * unit[:, None], status),
        explains=attribution.explains,
        graph=as_fit(Graph(effects, order, status), Spec(lags=lags), None),
        status=status,
        onset=found.onset if lags else None,
        size=blank_if_invalid(size, status),
        has_moved=attribution.has_moved,
        undirected=undirected,
        tied=tied,
    )
