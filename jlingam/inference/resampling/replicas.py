"""The fits of resamples, which a bootstrap stacks without their labels and details."""

import dataclasses

from jlingam.graphs.fit import Fit


def without_labels(fit: Fit) -> Fit:
    """Return a fit as a resample's is. Labels are static, so each set would compile anew."""
    spec = dataclasses.replace(fit.spec, group=None)
    return dataclasses.replace(
        fit, names=None, groups=(), experiments=(), spec=spec, mechanisms=None
    )


def with_labels_of(fit: Fit, samples: Fit) -> Fit:
    """Give the resamples' fits the labels of the whole table's."""
    return dataclasses.replace(
        samples, names=fit.names, groups=fit.groups, experiments=fit.experiments, spec=fit.spec
    )


def graph_only(fit: Fit) -> Fit:
    """Keep of a resample's fit its graph, and any sizes of groups or targets of experiments."""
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
