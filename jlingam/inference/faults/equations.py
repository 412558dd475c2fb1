"""The equations that a fault is judged by, in standard units: learned, or those of a given fit."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jlingam.base.labels import listed
from jlingam.base.status import (
    Degenerate,
    Status,
    concrete_only,
    muted,
    report_status,
    status_if,
    worst,
)
from jlingam.data.fault_tables import find_names
from jlingam.data.faults import Fault
from jlingam.data.learnable import find_learnable, without_pinned_cells
from jlingam.data.levels import key_of, number_in
from jlingam.discovery.discover import discover
from jlingam.graphs.confounding import confounding_of
from jlingam.graphs.effects import reachable
from jlingam.graphs.fit import Fit, mean_effects
from jlingam.graphs.prior import Prior
from jlingam.graphs.prior_matching import restrict_prior
from jlingam.graphs.queries import category_columns
from jlingam.inference.effects.fitted import equations_of, is_linear
from jlingam.inference.faults.nonlinear import Fitted
from jlingam.runtime.precision import as_float
from jlingam.runtime.staging import Numbers, namespace


class Equations(NamedTuple):
    """Each variable as a linear function of c columns: the m variables, and any of their past."""

    parents: Numbers  # (m, c)
    slopes: Numbers  # (m, c), NaN in the rows that are to be estimated from the normal rows
    is_fixed: Numbers  # (m, m), where the direction j -> i was given, and not learned
    status: Array | np.int32
    notes: list[str]
    is_confounded: Numbers | None = None  # (m,), the residuals that depend on their parents
    fitted: Fitted | None = None  # the fit's own equations, unless all are lines


def learn_equations(fault: Fault, key: Array | None, prior: Prior | None) -> Equations:
    """Run `discover` on the columns of the normal rows that allow it."""
    is_kept, is_row_kept, effects, notes = find_learnable(fault)
    if not fault.is_concrete:
        # Which columns those are is not known yet, so noise stands in for the others.
        noise = np.random.default_rng(0).laplace(size=fault.normal.shape)
        is_noise = ~is_kept[None] & ~jnp.isnan(fault.normal)
        filled = jnp.where(is_noise, noise, fault.normal)
        fit = discover(filled, key=key, prior=prior, weights=is_row_kept.astype(float))
        learned = jnp.where(is_kept[:, None] & is_kept[None], fit.adjacency, 0)
        fitted = _fitted(fault, fit, np.arange(len(learned)), is_standardised=True)
        if prior is None:
            return _with_prior(learned + effects, False, None, fit.status, notes, fitted)
        lacking = prior.edge & (learned == 0)
        needs_estimate = lacking.any(axis=1, keepdims=True)
        return _with_prior(learned + lacking, needs_estimate, prior, fit.status, notes, fitted)

    kept, effects, fitted = np.flatnonzero(is_kept), np.array(effects), None
    if len(kept) > 1:
        rows = without_pinned_cells(fault.normal[is_row_kept][:, kept])
        known = prior and restrict_prior(prior, kept)
        try:
            with muted():
                fit = discover(rows, key=key, prior=known, missing=bool(np.isnan(rows).any()))
            effects[np.ix_(kept, kept)] = fit.adjacency
            positions = np.where(is_kept, np.cumsum(is_kept) - 1, len(kept))
            fitted = _fitted(fault, fit, positions, is_standardised=True)
        except Degenerate:
            notes.append("The normal rows gave no graph, so each variable was judged alone.")
    is_new = np.zeros((len(effects), 1), bool)
    if prior is not None:  # it may also be about the columns that were left out
        missed = np.asarray(prior.edge) & (effects == 0)
        effects[np.asarray(prior.no_edge).any(axis=1, where=effects != 0)] = 0
        for i, j in np.argwhere(missed):
            if reachable(effects != 0)[j, i]:  # j -> i would close a cycle
                effects[j] = 0
            effects[i, j] = 1
            is_new[i] = True
    return _with_prior(effects, is_new, prior, np.int32(0), notes, fitted)


def _with_prior(
    effects: Numbers,
    needs_estimate: Numbers | bool,
    prior: Prior | None,
    status: Array | np.int32,
    notes: list[str],
    fitted: Fitted | None,
) -> Equations:
    """Return learned equations, with each edge fixed whose reversal might break the ``prior``."""
    xp, parents = namespace(effects, prior), effects != 0
    is_fixed = xp.zeros_like(parents)
    if prior is not None:
        before, no_edge = xp.asarray(prior.before), xp.asarray(prior.no_edge)
        no_edge = no_edge & ~np.eye(len(parents), dtype=bool)
        inherits_a_ban = parents.astype(float) @ no_edge.T > 0  # each end gets the other's parents
        is_fixed = before | no_edge.T | inherits_a_ban | inherits_a_ban.T
    slopes = xp.where(needs_estimate, np.nan, effects)
    return Equations(parents, slopes, is_fixed, status, notes, fitted=fitted)


def _fitted(
    fault: Fault, fit: Fit, positions: np.ndarray, is_standardised: bool = False
) -> Fitted | None:
    """Return the equations of a fit that has the columns at ``positions`` (m,), unless linear."""
    if is_linear(fit):
        return None
    equations = equations_of(fit)
    xp, places = namespace(equations, fault.normal), np.minimum(positions, len(fit.order) - 1)
    origins, units = xp.asarray(equations.origins)[places], xp.asarray(equations.units)[places]
    mean, unit = (0, 1) if is_standardised else (fault.mean, fault.unit)
    offsets, scales = (mean - origins[:, 0] - origins[:, 1]) / units, unit / units
    if fit.categories:
        # A category's cell is 0 at its baseline, which need not be the lower value here.
        values, is_category = xp.nan_to_num(fault.normal), np.isin(places, category_columns(fit))
        low, high = values.min(axis=0), values.max(axis=0)
        is_reversed = np.array([_descend(fit.categories.levels[j]) for j in places])
        steps = xp.where(is_reversed, -1, 1) / xp.where(high > low, high - low, 1)
        offsets = xp.where(is_category, is_reversed - low * steps, offsets)
        scales = xp.where(is_category, steps, scales)
    return Fitted(equations, positions, as_float(offsets), as_float(scales))


def _descend(levels: tuple[str, ...]) -> bool:
    """Tell whether the first of two levels is the greater, as numbers or else as words."""
    numbers = [number for level in levels if (number := number_in(level)) is not None]
    if len(numbers) == len(levels):
        return numbers != sorted(numbers)
    return list(levels) != sorted(levels, key=key_of)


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
    is_estimate &= not category_columns(fit)  # its baseline may not be the level that is 0 here
    slopes = xp.where(has_all_parents[:, None] & is_estimate, effects, np.nan)
    is_fixed = np.full((len(unit),) * 2, not is_estimate or fit.required is not None)
    if fit.background is not None:
        is_fixed[:, np.isin(positions, fit.background.drivers)] = True
    fitted = _fitted(fault, fit, positions)
    if (confounding := confounding_of(fit)) is None:
        return Equations(effects != 0, slopes, is_fixed, fit.status, notes, fitted=fitted)
    is_confounded, in_loop = (
        jnp.pad(marks, (0, 1))[positions] for marks in (confounding.on_parents, confounding.in_loop)
    )
    lacks_slopes = (in_loop & jnp.isnan(slopes).any(axis=1)).any()
    _refuse_loop_without_slopes(lacks_slopes)
    status = worst(fit.status, status_if(lacks_slopes, Status.SINGULAR))
    # A reversal regresses each end on the other.
    is_fixed = is_fixed | is_confounded[:, None] | is_confounded[None]
    return Equations(effects != 0, slopes, is_fixed, status, notes, is_confounded, fitted)


@concrete_only
def _refuse_loop_without_slopes(lacks_slopes: Array) -> None:
    if lacks_slopes:
        raise ValueError(
            "root_causes cannot estimate the strengths in a loop by regression. Pass the fit of "
            "discover(normal, feedback=True), and keep every parent of the loop in the tables."
        )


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
        notes.append("A fault in one that was left out would be laid to its children.")
    return positions, notes
