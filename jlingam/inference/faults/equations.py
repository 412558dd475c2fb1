"""The equations that a fault is judged by, in standard units: learned, or those of a given fit."""

from typing import NamedTuple

import numpy as np
from jax import Array

from jlingam.base.labels import listed
from jlingam.base.status import Degenerate, Status, concrete_only, muted, report_status
from jlingam.data.faults import Fault, find_names
from jlingam.data.learnable import find_learnable
from jlingam.discovery.discover import discover
from jlingam.graphs.effects import reachable
from jlingam.graphs.fit import Fit, mean_effects
from jlingam.graphs.prior import Prior
from jlingam.graphs.prior_matching import restrict_prior
from jlingam.runtime.staging import Numbers, namespace


class Equations(NamedTuple):
    """Each variable as a linear function of c columns: the m variables, and any of their past."""

    parents: Numbers  # (m, c)
    slopes: Numbers  # (m, c), NaN in the rows that are to be estimated from the normal rows
    status: Array | np.int32
    notes: list[str]


def learn_equations(fault: Fault, key: Array | None, prior: Prior | None) -> Equations:
    """Run `discover` on the normal rows; if they can be tidied, on the columns that allow it."""
    if not fault.can_tidy:
        fit = discover(fault.normal, key=key, prior=prior)
        return Equations(fit.adjacency != 0, fit.adjacency, fit.status, [])
    kept, effects, notes = find_learnable(fault)
    if len(kept) > 1:
        rows = fault.normal[:, kept]
        known = prior and restrict_prior(prior, kept)
        try:
            with muted():
                fit = discover(rows, key=key, prior=known, missing=bool(np.isnan(rows).any()))
            effects[np.ix_(kept, kept)] = fit.adjacency
        except Degenerate:
            notes.append("The normal rows gave no graph, so each variable was judged alone.")
    needs_estimate = np.zeros((len(effects), 1), bool)
    if prior is not None:  # it may also be about the columns that were left out
        lacking = np.asarray(prior.edge) & (effects == 0)
        effects[np.asarray(prior.no_edge).any(axis=1, where=effects != 0)] = 0
        for i, j in np.argwhere(lacking):
            if reachable(effects != 0)[j, i]:  # j -> i would close a cycle
                effects[j] = 0
            effects[i, j] = 1
            needs_estimate[i] = True
    return Equations(effects != 0, np.where(needs_estimate, np.nan, effects), np.int32(0), notes)


def equations_of_fit(fault: Fault, fit: Fit) -> Equations:
    """Take the equations of the fault's variables from a fit, which may have others too.

    An equation keeps its slopes if an estimator gave them, and all its parents are in the tables.
    """
    if fit.order.ndim > 1:
        fit._require_single()
    _refuse_failure(fit.status)
    positions, notes = _match_variables(fault, fit)
    xp, unit, count = namespace(fit, fault.unit), fault.unit, len(fit.order)
    by_lag = xp.asarray(mean_effects(fit)).reshape(count, -1, count)
    by_lag = xp.pad(by_lag, ((0, 1), (0, 0), (0, 1)))[positions]  # zeros for those not in the fit
    effects = by_lag[..., positions] * unit[None, None] / unit[:, None, None]
    effects = effects.reshape(len(unit), -1)
    has_all_parents = (effects != 0).sum(axis=1) == (by_lag != 0).sum(axis=(1, 2))
    is_estimate = fit.lags > 0 or any(x is not None for x in (fit.hidden, fit.unpruned, fit.ica))
    slopes = xp.where(has_all_parents[:, None] & is_estimate, effects, np.nan)
    return Equations(effects != 0, slopes, fit.status, notes)


@concrete_only
def _refuse_failure(status: Array) -> None:
    if int(status) >= Status.SINGULAR:
        report_status(status, "The fit that root_causes was given")


def _match_variables(fault: Fault, fit: Fit) -> tuple[np.ndarray, list[str]]:
    """Return each column's position (m,) in the fit, as `find_names` does, and notes."""
    m, count = len(fault.unit), len(fit.order)
    if not (fit.names and fault.names):
        if count != m:
            raise ValueError(f"normal has {m} columns, but the fit has {count} variables.")
        return np.arange(m), []
    positions, notes = find_names(fault.names, fit.names), []
    if (positions == count).all():
        raise ValueError(f"The fit has {listed(fit.names)}, and none is a column of normal.")
    is_alone = (positions == count) & ~np.isnan(fault.normal).all(axis=0)
    if alone := [fault.names[j] for j in np.flatnonzero(is_alone)]:
        notes.append(f"Not in the fit, so judged alone: {listed(alone)}.")
    if absent := [name for name in fit.names if name not in fault.names]:
        notes.append(f"In the fit but not in the tables, so left out: {listed(absent)}.")
    return positions, notes
