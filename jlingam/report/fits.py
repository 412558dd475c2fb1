"""The printout of a fit: its edges, and what a reader of them should know."""

import dataclasses

import numpy as np

from jlingam.base.labels import listed
from jlingam.base.summary import Summary, format_count
from jlingam.graphs.adaptation import Adaptation
from jlingam.graphs.background import Background
from jlingam.graphs.fit import Fit, cause_labels
from jlingam.report.categories import kind_notes, level_tables
from jlingam.report.edges import EdgeTable, edge_table
from jlingam.report.experiments import experiment_notes
from jlingam.report.phrases import name_edges, name_hidden_cause, name_variables, order_line

_MOST_GROUPS_SHOWN = 6


def fit_summary(fit: Fit) -> Summary:
    """Return the causal order, the edges with their strengths, and the notes on the fit."""
    table = edge_table(fit)
    headings = {"strength": "strength"}  # by column
    if fit.sizes is not None:
        if len(fit.groups) <= _MOST_GROUPS_SHOWN:
            headings |= {f"strength in {group}": f"in {group}" for group in fit.groups}
        headings["differs"] = ""
        words = np.where(table.columns["differs"], "differs", "")
        printed = dataclasses.replace(table, columns=table.columns | {"differs": words})
    else:
        printed = table
    rows = printed.rows(*headings)
    notes = fit_notes(table) if rows else ["No edges.", *fit_notes(table)]
    header = ("cause -> effect", *headings.values())
    return Summary([order_line(fit)], header, rows, notes, level_tables(fit))


def fit_notes(table: EdgeTable) -> list[str]:
    """Return the sentences that say how the table's fit was made, and how to read its edges."""
    fit = table.fit
    if fit.hidden is not None:
        hidden = [name_hidden_cause(fit, cause.effects) for cause in table.hidden_causes]
        return hidden or ["No hidden causes."]
    notes = []
    if fit.sizes is not None:
        notes += _group_notes(table, len(fit.groups))
    if fit.targets is not None:
        notes += experiment_notes(fit)
    if adapted := fit.adapted:
        notes += _adaptation_notes(adapted, fit)
    if mechanisms := fit.mechanisms:
        notes += kind_notes(mechanisms, fit.labels)
    if (undirected := table.columns.get("undirected")) is not None:
        notes.append(
            f"These would fit as well reversed: {name_edges(cause_labels(fit), undirected)}."
        )
    if (nonlinear := table.columns.get("nonlinear")) is not None:
        edges = name_edges(cause_labels(fit), nonlinear)
        notes.append(f"Far from linear, so a strength or its test says little: {edges}.")
    missing = fit.missing
    if missing is not None and (columns := name_variables(fit.labels, missing)):
        cells = f"{np.asarray(missing).sum():,} cells of {columns}"
        notes.append(f"Took {cells} as missing at random, and used their rows.")
    if background := fit.background:
        notes += _background_notes(background, fit.labels)
    return notes


def _group_notes(table: EdgeTable, groups: int) -> list[str]:
    differing = listed([str(edge) for edge, differs in table.rows("differs") if differs])
    return [
        f"One graph for {format_count(groups, 'group', grouping='')}; "
        "an edge's strength is its mean.",
        f"Differs between groups: {differing}." if differing else "No edge is seen to differ.",
    ]


def _adaptation_notes(adapted: Adaptation, fit: Fit) -> list[str]:
    """Say how the fit departed from the plain linear model: one sentence, or none."""
    is_coarse = (np.asarray(adapted.steps) > 0) & ~np.asarray(adapted.binary)
    if mechanisms := fit.mechanisms:
        is_coarse &= np.asarray(mechanisms.kinds) == 0  # a count is not a rounded number
    rows = int(adapted.rows_set_aside)
    set_aside = f"({format_count(rows, 'row', grouping='')} set aside)"
    parts = []
    if outliers := name_variables(fit.labels, adapted.stray):
        parts.append(f"outliers in {outliers} {set_aside}")
    for phrase, mask in (
        ("the skewed scale of", adapted.curvature),
        ("coarse values in", is_coarse),
        ("yes/no values in", adapted.binary),
        ("nonlinearity or heteroscedasticity in", adapted.flexible),
    ):
        if columns := name_variables(fit.labels, mask):
            parts.append(f"{phrase} {columns}")
    if rows and not outliers:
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
