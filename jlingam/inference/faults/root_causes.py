"""Which variable started a fault."""

import dataclasses

import jax
import numpy as np
from jax import Array

from jlingam.base.status import report_status
from jlingam.base.tables import Data
from jlingam.data.faults import as_rows, lagged_rows, read_fault
from jlingam.discovery.reread import Takes, check_takes
from jlingam.graphs.fit import Fit
from jlingam.graphs.prior import PriorLike
from jlingam.graphs.prior_matching import as_prior
from jlingam.inference.faults.equations import equations_of_fit, learn_equations
from jlingam.inference.faults.ranking import rank_variables
from jlingam.inference.faults.suspects import RootCauses
from jlingam.runtime.padding import padded_length
from jlingam.runtime.precision import as_float
from jlingam.runtime.staging import as_array, may_be_nonzero
from jlingam.stats.regression.changes import System


def root_causes(
    normal: Data,
    faulty: Data,
    *,
    fit: Fit | None = None,
    key: Array | None = None,
    prior: PriorLike | None = None,
) -> RootCauses:
    """Rank the variables by the evidence that their own mechanism changed.

    A variable that only followed its parents is no suspect. Each is tested for a shift, another
    spread and another strength, against the distribution of its own normal residuals.

    Args:
        normal: (n, m). Cells may be missing, and columns constant or collinear.
        faulty: (k, m), or one row. Named columns are matched by name.
        fit: the graph, in place of learning it by `discover`. That of a series brings its lags.
            One made by hand gives only the edges, and their strengths are estimated.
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
        check_takes(fit, "root_causes", Takes.LAGS | Takes.HIDDEN_CAUSES)
    if fit is not None and prior is not None:
        raise ValueError("A prior is for learning the graph, so give fit or prior, but not both.")
    fault = read_fault(normal, faulty, key, prior)
    if fit is None:
        equations = learn_equations(fault, key, as_prior(prior, fault.names, len(fault.unit)))
    else:
        equations = equations_of_fit(fault, fit)

    before, after = fault.normal, fault.faulty
    if fit is not None and fit.lags:
        before, _ = lagged_rows(before, normal, fit.group, fit.lags)
        after, faulty_rows = lagged_rows(after, faulty, fit.group, fit.lags)
    parents, is_still = as_array(equations.parents, bool), as_array(fault.is_still, bool)
    result = rank_variables(
        as_rows(before, padded_length(*before.shape)),
        as_rows(after, _next_power_of_two(max(len(after), 32))),
        System(parents, as_float(equations.slopes), is_still),
        as_float(fault.mean),
        as_float(fault.unit),
        equations.status,
        width=_bound_neighbours(may_be_nonzero(equations.parents)),
    )
    report_status(result.status, "root_causes")
    return dataclasses.replace(
        result,
        graph=dataclasses.replace(result.graph, names=fault.names),
        onset=None if result.onset is None else jax.device_put(faulty_rows)[result.onset],
        notes=(*fault.notes, *equations.notes),
    )


def _bound_neighbours(parents: np.ndarray) -> int:
    """Bound each variable's count of parents and children, coarsely so that few widths compile."""
    m, c = parents.shape
    neighbours = parents.sum(axis=1) + parents[:, :m].sum(axis=0)
    return min(c, _next_power_of_two(max(int(neighbours.max()), 8)))


def _next_power_of_two(n: int) -> int:
    return 1 << (n - 1).bit_length()
