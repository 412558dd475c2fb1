"""What a printout says of the experiments that a graph was fitted to."""

import numpy as np

from jlingam.base.categories import Kind
from jlingam.base.labels import listed
from jlingam.base.summary import format_count
from jlingam.graphs.fit import Fit
from jlingam.report.phrases import name_edges

_MOST_TABLES_SHOWN = 12
_LEAST_EVIDENCE = 6  # twice a log likelihood ratio, which chance exceeds once in twenty times


def experiment_notes(fit: Fit) -> list[str]:
    """Return the lines that say what each experiment moved, and which directions rest on them."""
    if fit.by_experiments is None:  # a resample's fit, which keeps no details
        return []
    with_targets = np.flatnonzero(np.asarray(fit.targets).any(axis=1)).tolist()
    opening = f"One graph for {format_count(len(fit.experiments), 'table', grouping='')}."
    if with_targets:
        notes = [f"{opening} What the experiments moved:"]
    else:
        notes = [f"{opening} No experiment is seen to move anything."]
    for k in with_targets[:_MOST_TABLES_SHOWN]:
        notes.append(f"  {fit.experiments[k]}: {_describe_targets(fit, k)}")
    if len(with_targets) > _MOST_TABLES_SHOWN:
        notes.append(f"  and {len(with_targets) - _MOST_TABLES_SHOWN} more; see targets.")
    if edges := name_edges(fit.labels, fit.by_experiments):
        notes.append(f"These directions rest on the experiments: {edges}.")
    else:
        notes.append("No direction rests on the experiments.")
    return notes


def _describe_targets(fit: Fit, k: int) -> str:
    """List table k's stated targets, and then those that were found, the clearest first."""
    is_stated = np.asarray(fit.stated)[k]
    is_found = np.asarray(fit.targets)[k] & ~is_stated
    evidence = np.asarray(fit.evidence)[k]
    parts = []
    for how, mask in (("stated", is_stated), ("found", is_found)):
        if ranked := sorted(np.flatnonzero(mask).tolist(), key=lambda j: -evidence[j]):
            targets = [f"{fit.labels[j]} ({_describe_change(fit, k, j)})" for j in ranked]
            parts.append(f"{how} {listed(targets)}")
    return "; ".join(parts)


def _describe_change(fit: Fit, k: int, j: int) -> str:
    """Say what table k's experiment did to variable j."""
    spread = np.asarray(fit.spread)[k, j]
    coupling = np.asarray(fit.coupling)[k, j]
    kind = np.asarray(fit.mechanisms.kinds)[j] if fit.mechanisms else Kind.NUMBER
    if spread == 0:
        return "held at one value"
    if np.asarray(fit.evidence)[k, j] < _LEAST_EVIDENCE:
        return "no change seen"
    if coupling == 0:
        return "cut from its parents"
    if kind != Kind.NUMBER:
        return "another rate" if kind == Kind.COUNT else "other odds"
    if coupling != 1:
        return f"effects on it x {coupling:.2g}"
    return f"shifted by {np.asarray(fit.shift)[k, j]:+.3g}, spread x {spread:.2g}"
