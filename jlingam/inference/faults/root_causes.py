"""Which variable started a fault."""

import dataclasses

import jax
import numpy as np
from jax import Array

from jlingam.base.labels import Variable, index_of
from jlingam.base.result import is_concrete
from jlingam.base.status import report_status
from jlingam.base.tables import Data
from jlingam.data.fault_series import lagged_rows, waves_of
from jlingam.data.faults import as_rows, read_fault
from jlingam.discovery.reread import Takes, check_takes
from jlingam.graphs.fit import Fit
from jlingam.graphs.prior import PriorLike
from jlingam.graphs.prior_matching import as_prior
from jlingam.graphs.queries import refuse_categories
from jlingam.inference.faults.equations import equations_of_fit, learn_equations
from jlingam.inference.faults.nonlinear import find_nonlinear_changes
from jlingam.inference.faults.ranking import Units, rank_variables
from jlingam.inference.faults.suspects import RootCauses
from jlingam.runtime.padding import padded_length
from jlingam.runtime.precision import as_float
from jlingam.runtime.staging import as_array, may_be_nonzero, namespace
from jlingam.stats.regression.changes import System
from jlingam.stats.regression.reversals import MOST_PARENTS


def root_causes(
    normal: Data,
    faulty: Data,
    *,
    outcome: Variable | None = None,
    fit: Fit | None = None,
    key: Array | None = None,
    prior: PriorLike | None = None,
) -> RootCauses:
    """Rank the variables by how likely each is to have started a fault.

    A variable that only followed its parents is no suspect. Each is tested for a shift, another
    spread and another strength, against the distribution of its own normal residuals. Those that
    changed come first, by the size of the change. A residual is that of the equation that
    `discover` chose, be it a line, a curve, a log scale, a count's or a yes/no variable's.

    Args:
        normal: (n, m). Cells may be missing, and columns constant or collinear.
        faulty: (k, m), or one row. Named columns are matched by name.
        outcome: the metric that raised the alarm. A change then counts as far as it bears on that.
        fit: the graph, in place of learning it by `discover`. That of a series brings its lags.
            One made by hand gives only the edges, and their strengths are estimated; so it may
            have no loop. One from `discover` may have loops and hidden causes.
        key: as in `discover`.
        prior: likewise.

    Example:
        >>> import jlingam as jl
        >>> chain, (first, second) = np.eye(4, k=-1), jax.random.split(jax.random.key(0))
        >>> normal = jl.simulate.sample(first, chain, 1000)
        >>> root_causes(normal, jl.simulate.fault(second, chain, 10, 1)).culprits()
        [1]
    """
    if fit is not None:
        check_takes(fit, "root_causes", Takes.LAGS | Takes.HIDDEN_CAUSES | Takes.CATEGORIES)
        if fit.categories and any(len(levels) > 2 for levels in fit.categories.levels):
            refuse_categories(fit, "root_causes")
    if fit is not None and prior is not None:
        raise ValueError("A prior is for learning the graph, so give fit or prior, but not both.")
    fault = read_fault(normal, faulty, key, prior, waves=_waves(normal, faulty, fit))
    m = len(fault.unit)
    alarm = None if outcome is None else index_of(outcome, fault.names, m)
    if fit is None:
        equations = learn_equations(fault, key, as_prior(prior, fault.names, m))
    else:
        equations = equations_of_fit(fault, fit)

    before, after, faulty_rows = fault.normal, fault.faulty, np.arange(len(fault.faulty))
    if fit is not None and fit.lags:
        before, _ = lagged_rows(before, normal, fit.group, fit.lags)
        after, faulty_rows = lagged_rows(after, faulty, fit.group, fit.lags)
    system = System(
        parents=as_array(equations.parents, bool),
        slopes=as_float(equations.slopes),
        is_fixed=as_array(equations.is_fixed, bool),
        is_still=as_array(fault.is_still, bool),
        limit=as_float(fault.limit[np.arange(before.shape[1]) % m]),
        is_sorted=as_array(fault.is_sorted & (before.shape[1] == m), bool),
    )
    in_fault = as_rows(after, _next_power_of_two(max(len(after), 32)))
    padding = (0, 0), (0, in_fault.seen.shape[1] - len(after))
    seasonal = namespace(fault.seasonal).pad(fault.seasonal[faulty_rows].T, padding)
    in_normal = as_rows(before, padded_length(*before.shape))
    width = _bound_parents(may_be_nonzero(equations.parents))
    nonlinear = equations.fitted and find_nonlinear_changes(
        in_normal, in_fault, system, equations.fitted, equations.is_confounded, width
    )
    result = rank_variables(
        in_normal,
        in_fault,
        system,
        nonlinear,
        Units(*map(as_float, (fault.mean, fault.unit, seasonal, fault.swing))),
        as_float(np.arange(m) == alarm),
        equations.status,
        equations.is_confounded,
        width=width,
    )
    report_status(result.status, "root_causes")
    return dataclasses.replace(
        result,
        graph=dataclasses.replace(result.graph, names=fault.names),
        onset=None if result.onset is None else jax.device_put(faulty_rows)[result.onset],
        notes=(*fault.notes, *equations.notes),
        outcome=alarm,
    )


def _waves(normal: Data, faulty: Data, fit: Fit | None) -> np.ndarray | None:
    """Return the cycles of a series' fit in the rows of both tables, where they can be told.

    Each of several recordings has its own phases, and a driver may be a cycle itself.
    """
    if fit is None or fit.background is None or fit.group is not None or fit.background.drivers:
        return None
    stated, periods = fit.background.stated, fit.background.periods
    found = np.asarray(periods).ravel().tolist() if is_concrete(periods) else []
    found = [p for p in found if p > 0 and not np.isclose(p, stated, rtol=1e-3).any()]
    return waves_of(normal, faulty, stated, found) if stated or found else None


def _bound_parents(parents: np.ndarray) -> int:
    """Bound each variable's count of parents, coarsely so that few widths compile."""
    most = max(int(parents.sum(axis=1).max()), MOST_PARENTS)
    return min(parents.shape[1], _next_power_of_two(most))


def _next_power_of_two(n: int) -> int:
    return 1 << (n - 1).bit_length()
