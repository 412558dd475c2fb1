"""The fits of resamples, which a bootstrap stacks without their labels and details."""

import dataclasses

from jlingam.graphs.equations import blank_equations
from jlingam.graphs.fit import Fit


def without_labels(fit: Fit) -> Fit:
    """Return a fit as a resample's is. Labels are static, so each set would compile anew."""
    spec = dataclasses.replace(fit.spec, group=None)
    return dataclasses.replace(
        fit, names=None, groups=(), experiments=(), spec=spec, mechanisms=None, equations=None
    )


def with_labels_of(fit: Fit, samples: Fit) -> Fit:
    """Give the resamples' fits the labels of the whole table's."""
    return dataclasses.replace(
        samples, names=fit.names, groups=fit.groups, experiments=fit.experiments, spec=fit.spec
    )


def graph_only(fit: Fit) -> Fit:
    """Keep of a resample's fit its graph, and any equations, groups' sizes or targets."""
    return dataclasses.replace(
        fit,
        unpruned=None,
        ica=None,
        adapted=None,
        missing=None,
        required=None,
        mechanisms=None,
        background=None,
        evidence=None,
        coupling=None,
        shift=None,
        spread=None,
        by_experiments=None,
    )


def with_equations_like(fit: Fit, samples: Fit) -> Fit:
    """Give resamples that needed no equations blank ones, if their table's ``fit`` has any."""
    if fit.equations is None or samples.equations is not None or fit.lags or fit.status.ndim:
        return samples
    *groups, m, w, d = fit.equations.slopes.shape
    blank = blank_equations(m, d, w, (*samples.status.shape, *groups))
    return dataclasses.replace(samples, equations=blank)
