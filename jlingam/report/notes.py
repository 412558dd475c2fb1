"""The sentences below a fit's edges, on how it was made and how to read it."""

import numpy as np
from jax.typing import ArrayLike

from jlingam.base.categories import Kind
from jlingam.base.labels import listed
from jlingam.graphs.adaptation import Adaptation
from jlingam.graphs.background import Background
from jlingam.graphs.fit import Fit, cause_labels
from jlingam.graphs.queries import unsigned_pairs
from jlingam.report.edges import CURVED, EdgeTable
from jlingam.report.phrases import is_large, name_edges, name_variables
from jlingam.report.structure import structure_notes
from jlingam.report.summary import format_count

_MOST_TABLES_SHOWN = 12
_LEAST_EVIDENCE = 6  # twice a log likelihood ratio, which chance exceeds once in twenty times


def fit_notes(table: EdgeTable) -> list[str]:
    """Return the sentences that say how the table's fit was made, and how to read its edges."""
    fit = table.fit
    notes = structure_notes(table)
    if "differs" in table.columns:
        differing = listed([str(edge) for edge, differs in table.rows("differs") if differs])
        groups = format_count(len(fit.groups), "group", grouping="")
        notes += [
            f"One graph for {groups}; an edge's strength is its mean.",
            f"Differs between groups: {differing}." if differing else "No edge is seen to differ.",
        ]
    if fit.by_experiments is not None:
        notes += _experiment_notes(fit, fit.by_experiments)
    if fit.adapted:
        notes += _adaptation_notes(fit.adapted, fit)
    notes += _kind_notes(fit) + _edge_notes(table)
    if fit.missing is not None and (columns := name_variables(fit.labels, fit.missing)):
        cells = f"{np.asarray(fit.missing).sum():,} cells of {columns}"
        notes.append(f"Took {cells} as missing at random, and used their rows.")
    if fit.background:
        notes += _background_notes(fit.background, fit.labels)
    return notes


def _edge_notes(table: EdgeTable) -> list[str]:
    """Return the sentences on the edges whose strength or direction is not what it seems."""
    notes, columns, causes = [], table.columns, cause_labels(table.fit)
    if "unsigned" in columns:
        notes.append("By level: one end has three levels or more, so quote the edge's contrasts.")
    if "undirected" in columns:
        edges = name_edges(causes, columns["undirected"])
        notes.append(f"These would fit as well reversed: {edges}.")
    if CURVED in table.words:
        notes.append(
            "Curved: no one slope describes the edge. See its shape with "
            "plot.response(analysis, cause, effect) (--output FILE.html)."
        )
    elif "nonlinear" in columns:
        edges = name_edges(causes, columns["nonlinear"])
        notes.append(f"Far from linear, so a strength or its test says little: {edges}.")
    return notes


def _adaptation_notes(adapted: Adaptation, fit: Fit) -> list[str]:
    """Say how the fit departed from the plain linear model: one sentence, or none."""
    is_number, is_binary = _kinds_of(fit) == Kind.NUMBER, np.asarray(adapted.binary)
    is_coarse = (np.asarray(adapted.steps) > 0) & ~is_binary & is_number
    rows = int(adapted.rows_set_aside)
    set_aside = f"({format_count(rows, 'row', grouping='')} set aside)"
    keeps_all = is_large(fit) and adapted.cutoff > 0 and not rows
    if keeps_all:
        has_parts = fit.lags or fit.groups or fit.experiments
        is_plain = not (has_parts or unsigned_pairs(fit).any() or np.any(fit.missing))
        remedy = "so those cells were replaced" if is_plain else "so only stronger edges were kept"
        set_aside = f"(in too many rows to set aside, {remedy})"
    parts = []
    if outliers := name_variables(fit.labels, adapted.stray):
        parts.append(f"outliers in {outliers} {set_aside}")
    for phrase, mask in (
        ("the skewed scale of", adapted.curvature),
        ("coarse values in", is_coarse),
        ("yes/no values in", is_binary & is_number),
        ("nonlinearity or heteroscedasticity in", adapted.flexible),
    ):
        if columns := name_variables(fit.labels, mask):
            parts.append(f"{phrase} {columns}")
    if (rows or keeps_all) and not outliers:
        parts.append(f"extreme values {set_aside}")
    if adapted.gaussian:
        parts.append("nearly Gaussian noise")
    if float(adapted.price) > 0:
        parts.append("other misfit, by keeping only stronger edges")
    return [f"Allowed for {'; '.join(parts)}."] if parts else []


def _background_notes(background: Background, labels: tuple[str, ...]) -> list[str]:
    """Say what was subtracted from a time series, in any group, and which variables drive it."""
    periods = [
        f"{period:.3g}" if period < 100 else f"{period:.0f}"
        for period in np.asarray(background.periods).ravel()
        if period > 0
    ]
    parts = []
    if periods:
        parts.append(f"cycles of {listed(list(dict.fromkeys(periods)))} steps")
    if np.asarray(background.trend).any():
        parts.append("a trend")
    has_loadings = (np.asarray(background.loadings) != 0).any(axis=-2)
    if factors := int(has_loadings.sum(axis=-1).max()):
        parts.append(format_count(factors, "hidden common factor"))
    notes = [f"Subtracted {'; '.join(parts)}."] if parts else []
    if drivers := listed([labels[j] for j in background.drivers]):
        notes.append(f"Taken as drivers, which nothing affects: {drivers}.")
    return notes


def _kinds_of(fit: Fit) -> np.ndarray:
    """Return each variable's `Kind` (m,). A fit that did not adapt may still have categories."""
    kinds = np.zeros(len(fit.labels), int)
    for record in (fit.mechanisms, fit.adapted):
        if record and record.kinds is not None:
            kinds = np.maximum(kinds, np.asarray(record.kinds))
    return kinds


def _kind_notes(fit: Fit) -> list[str]:
    """Return the sentences that say how the variables that are no plain numbers were modelled."""
    kinds, labels, adapted = _kinds_of(fit), fit.labels, fit.adapted
    has_many_levels = np.bincount(fit.mechanisms.owners if fit.mechanisms else [0]) > 1
    masks = {
        "unordered categories": (kinds == Kind.UNORDERED) & has_many_levels,
        "ordered categories": (kinds == Kind.ORDERED) & has_many_levels,
        "yes/no variables": np.isin(kinds, [Kind.UNORDERED, Kind.ORDERED]) & ~has_many_levels,
        "counts": kinds == Kind.COUNT,
        "a common value or else an amount": kinds == Kind.TWO_PART,
    }
    parts = [
        f"as {kind}, {name_variables(labels, mask)}" for kind, mask in masks.items() if mask.any()
    ]
    notes = [f"Modelled {'; '.join(parts)}."] if parts else []
    if adapted and adapted.censored is not None and adapted.dropouts is not None:
        if censored := name_variables(labels, adapted.censored):
            notes.append(
                f"A floor or a ceiling hides values of {censored}. The strengths are those of the "
                "values without it."
            )
        if dropouts := name_variables(labels, adapted.dropouts):
            notes.append(
                f"One common value of {dropouts} is unrelated to the other columns, so it was "
                "taken for cells that were lost."
            )
    return notes


def _experiment_notes(fit: Fit, by_experiments: ArrayLike) -> list[str]:
    """Return the lines that say what each experiment moved, and which directions rest on them."""
    with_targets = np.flatnonzero(np.asarray(fit.targets).any(axis=1)).tolist()
    opening = f"One graph for {format_count(len(fit.experiments), 'table', grouping='')}."
    if fit.control is not None and np.any(fit.control):
        opening += f" The control is {fit.experiments[np.argmax(fit.control)]!r}."
    if with_targets:
        notes = [f"{opening} What the experiments moved:"]
    else:
        notes = [f"{opening} No experiment is seen to move anything."]
    if len(with_targets) > _MOST_TABLES_SHOWN and np.any(fit.stated):  # only the rest is news
        evidence = np.asarray(fit.evidence)[np.asarray(fit.stated)]
        unseen = np.count_nonzero(evidence < _LEAST_EVIDENCE)
        notes.append(f"  {len(evidence)} stated targets, of which {unseen} show no change")
        with_targets = np.flatnonzero(np.asarray(fit.found).any(axis=1)).tolist()
    for k in with_targets[:_MOST_TABLES_SHOWN]:
        notes.append(f"  {fit.experiments[k]}: {_describe_targets(fit, k)}")
    if len(with_targets) > _MOST_TABLES_SHOWN:
        notes.append(f"  and {len(with_targets) - _MOST_TABLES_SHOWN} more; see targets.")
    if edges := name_edges(fit.labels, by_experiments):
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
    kind = _kinds_of(fit)[j]
    if spread == 0:
        return "held at one value"
    if np.asarray(fit.evidence)[k, j] < _LEAST_EVIDENCE:
        return "no change seen"
    if coupling == 0:
        return "cut from its parents"
    if kind not in (Kind.NUMBER, Kind.TWO_PART):
        return "another rate" if kind == Kind.COUNT else "other odds"
    if coupling != 1:
        return f"effects on it x {coupling:.2g}"
    return f"shifted by {np.asarray(fit.shift)[k, j]:+.3g}, spread x {spread:.2g}"
