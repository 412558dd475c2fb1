"""A fit's hidden causes, with the figures that a result gives each."""

from typing import NamedTuple

import numpy as np

from jlingam.analysis import Analysis
from jlingam.base.result import Result
from jlingam.graphs.fit import Fit
from jlingam.graphs.hidden import Members
from jlingam.inference.resampling.bootstrap import Bootstrap

# A resample seldom repeats every weak loading, so it is enough to share so much of the variables.
_LEAST_OVERLAP = 2 / 3


class HiddenCause(NamedTuple):
    """A hidden common cause of some variables."""

    label: str  # unlike any variable's
    effects: Members
    frequency: float | None  # the share of resamples that have it, if any were drawn
    loadings: np.ndarray | None  # (m,), for one standard deviation of it, if the fit has them


def hidden_causes(result: Result, fit: Fit) -> list[HiddenCause]:
    """List the hidden causes of a ``result``'s ``fit``."""
    if fit.hidden is None:
        return []
    prefix = "hidden "
    while any(label.startswith(prefix) for label in fit.labels):
        prefix = "_" + prefix
    resampled = _resampled_causes(result)
    causes: list[HiddenCause] = []
    for k, marks in enumerate(np.asarray(fit.hidden)):
        if marks.any():
            loadings = None if fit.loadings is None else np.asarray(fit.loadings)[:, k]
            frequency = _frequency(marks, resampled, 1 if loadings is None else _LEAST_OVERLAP)
            effects = tuple(np.flatnonzero(marks).tolist())
            causes.append(HiddenCause(f"{prefix}{len(causes) + 1}", effects, frequency, loadings))
    return causes


def _resampled_causes(result: Result) -> np.ndarray | None:
    """Return ``hidden`` (B, k, m) of the resamples that succeeded, if the result has any."""
    samples = result.samples if isinstance(result, Analysis | Bootstrap) else None
    if samples is None and isinstance(result, Analysis):
        samples = getattr(result._reliability, "samples", None)
    if samples is None or samples.hidden is None:
        return None
    return np.asarray(samples.hidden)[np.asarray(samples.status) == 0]


def _frequency(marks: np.ndarray, resampled: np.ndarray | None, least: float) -> float | None:
    """Return the share of resamples with a cause whose Jaccard index is at ``least`` so much."""
    if resampled is None or not len(resampled):
        return None
    overlap = (resampled & marks).sum(axis=-1) / (resampled | marks).sum(axis=-1)
    return float((overlap >= least).any(axis=-1).mean())
