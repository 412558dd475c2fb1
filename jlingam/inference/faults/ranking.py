"""Ranking the variables by the evidence that their equations changed."""

import jax.numpy as jnp
from jax import Array

from jlingam.base.spec import Spec
from jlingam.base.status import Status, blank_if_invalid, status_if, worst
from jlingam.graphs.fit import as_fit
from jlingam.graphs.graph import Graph
from jlingam.graphs.orders import topological_order
from jlingam.inference.faults.attribution import attribute_changes
from jlingam.inference.faults.suspects import RootCauses
from jlingam.runtime.compiling import compiled
from jlingam.stats.regression.changes import Rows, System, find_changes

_SHIFT, _SPREAD = 0, 1  # kinds of change


@compiled("width")
def rank_variables(
    normal: Rows, faulty: Rows, system: System, mean: Array, unit: Array, status: Array, width: int
) -> RootCauses:
    """Test the equations, and give the figures in the data's units, mean + unit x.

    No variable has more than ``width`` neighbours. The p-values have Bonferroni's correction.
    """
    m, c = system.parents.shape
    lags = c // m - 1
    is_broken = jnp.isnan(normal.values).any() | jnp.isnan(faulty.values).any()
    status = worst(status, status_if(is_broken, Status.NOT_FINITE))
    has_reference = normal.seen.any(axis=1)[:, None]
    faulty = Rows(jnp.where(has_reference, faulty.values, 0), faulty.seen & has_reference)
    found = find_changes(normal, faulty, system, width, lags > 0)
    is_judged = faulty.seen[:m].any(axis=1)
    p_value = jnp.minimum(is_judged.sum() * jnp.exp(-found.evidence), 1)
    contributions, explains = attribute_changes(found, faulty)

    since_onset = faulty.seen[:m] & (jnp.arange(faulty.seen.shape[1])[None] >= found.onset[:, None])
    k = since_onset.sum(axis=1)
    observed = jnp.mean(faulty.values[:m], axis=1, where=since_onset)
    shift = jnp.mean(found.residuals, axis=1, where=since_onset)
    squares = jnp.sum((found.residuals - shift[:, None]) ** 2, axis=1, where=since_onset)
    spread = jnp.where(k > 1, jnp.sqrt(squares / (k - 1) / found.variance), 1)
    # A shift beyond the normal values also shows as a large mean square.
    is_mostly_shift = (shift**2 > (spread**2 - 1) * found.variance) & (spread > 0.9)

    effects = found.slopes * unit[:, None] / jnp.tile(unit, lags + 1)[None]
    order = topological_order(system.parents[:, :m])[0]
    return RootCauses(
        ranking=jnp.argsort(jnp.where(is_judged, -found.evidence, 1)),
        score=blank_if_invalid(found.evidence, status),
        p_value=blank_if_invalid(p_value, status),
        change=jnp.where((found.kind == _SPREAD) & is_mostly_shift, _SHIFT, found.kind),
        observed=blank_if_invalid(mean + unit * observed, status),
        expected=blank_if_invalid(mean + unit * (observed - shift), status),
        spread=blank_if_invalid(spread, status),
        contributions=blank_if_invalid(contributions * unit[:, None], status),
        explains=explains,
        graph=as_fit(Graph(effects, order, status), Spec(lags=lags), None),
        status=status,
        onset=found.onset if lags else None,
    )
