"""What a printout says of categories and counts."""

from collections.abc import Mapping, Sequence

import numpy as np

from jlingam.base.categories import Kind
from jlingam.base.labels import Variable
from jlingam.base.summary import Summary
from jlingam.graphs.fit import Fit, variable_at
from jlingam.graphs.mechanisms import LevelEffect, Mechanisms
from jlingam.report.phrases import name_variables


def level_tables(fit: Fit) -> list[Summary]:
    """Return the table of the fit's `level_effects`, or no table if it has none."""
    labels = {variable_at(fit, j): label for j, label in enumerate(fit.labels)}
    rows = [_level_row(contrast, labels) for contrast in fit.level_effects()]
    if not rows:
        return []
    header = ("cause -> effect", "change", "measure", "estimate", "95% from", "to")
    return [Summary(["", "Effects of and on categories and counts:"], header, rows, [""])]


def _level_row(contrast: LevelEffect, labels: Mapping[Variable, str]) -> tuple[object, ...]:
    edge = f"{labels[contrast.cause]} -> {labels[contrast.effect]}"
    if contrast.group:
        edge += f" in {contrast.group}"
    change = "+1"
    if contrast.cause_level:
        change = f"{contrast.cause_level} vs {contrast.cause_baseline}"
    measure = contrast.measure
    if contrast.effect_level:
        measure += f", {contrast.effect_level} vs {contrast.effect_baseline}"
    elif measure == "odds ratio":
        measure += ", higher vs lower"
    return edge, change, measure, contrast.estimate, contrast.lower, contrast.upper


def kind_notes(mechanisms: Mechanisms, labels: Sequence[str]) -> list[str]:
    """Return the sentences that say how the categories and counts were modelled."""
    kinds = np.asarray(mechanisms.kinds)
    has_many_levels = np.bincount(np.asarray(mechanisms.owners)) > 1
    masks = {
        "unordered categories": (kinds == Kind.UNORDERED) & has_many_levels,
        "ordered categories": (kinds == Kind.ORDERED) & has_many_levels,
        "yes/no variables": (kinds >= Kind.UNORDERED) & ~has_many_levels,
        "counts": kinds == Kind.COUNT,
    }
    parts = [
        f"as {kind}, {name_variables(labels, mask)}" for kind, mask in masks.items() if mask.any()
    ]
    notes = [f"Modelled {'; '.join(parts)}."] if parts else []
    if has_many_levels.any():
        notes.append(
            "With three levels or more, an edge's strength is the size of its main contrast: a "
            "difference in the effect's mean, or in a level's probability."
        )
    return notes
