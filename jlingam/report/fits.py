"""The printouts of a fit, and of prior knowledge about one."""

import dataclasses
from collections.abc import Sequence

import numpy as np
from jax.typing import ArrayLike

from jlingam.base.categories import Kind
from jlingam.base.labels import labels_of, lagged_labels
from jlingam.graphs.fit import Fit, variable_at
from jlingam.graphs.prior import Prior
from jlingam.graphs.queries import category_columns
from jlingam.report.edges import EdgeTable, edge_table
from jlingam.report.notes import fit_notes
from jlingam.report.phrases import hub_lines, is_large, order_line
from jlingam.report.structure import NO_HIDDEN_CAUSES, loading_tables, structure_lines
from jlingam.report.summary import Summary, format_count

_MOST_GROUPS_SHOWN = 6
_LARGEST_RATIO = 1000


def fit_summary(fit: Fit) -> Summary:
    """Return the causal order, the edges with their strengths, and the notes on the fit."""
    table = edge_table(fit)
    headings = {"strength": "strength"}  # by column
    printed = table
    if "differs" in table.columns:
        if len(fit.groups) <= _MOST_GROUPS_SHOWN:
            headings |= {f"strength in {group}": f"in {group}" for group in fit.groups}
        headings["differs"] = ""
        words = np.where(table.columns["differs"], "differs", "")
        printed = dataclasses.replace(table, columns=table.columns | {"differs": words})
    rows = printed.rows(*headings)
    notes = [] if rows else ["No edges."]
    if fit.hidden is not None and not table.hidden_causes:
        notes.append(NO_HIDDEN_CAUSES)
    notes += structure_lines(table) + fit_notes(table)
    header = ("cause -> effect", *headings.values())
    opening, details = [order_line(fit)], loading_tables(table)
    if is_large(fit):
        details = [Summary(opening), *details]
        opening = [
            f"{format_count(len(rows), 'edge')} among {len(fit.labels):,} variables.",
            *hub_lines(fit),
        ]
    return Summary(opening, header, rows, notes, level_tables(table), details)


def level_tables(edges: EdgeTable) -> list[Summary]:
    """Return the table of the edges' `level_effects`, or no table if there are none."""
    fit = edges.fit
    labels = {variable_at(fit, j): label for j, label in enumerate(fit.labels)}
    rows, per = [], _units_of_ratios(fit)
    for contrast in edges.level_effects(per):
        edge = f"{labels[contrast.cause]} -> {labels[contrast.effect]}"
        if contrast.group:
            edge += f" in {contrast.group}"
        change, measure = f"per {per[fit.index(contrast.cause)]:,.7g}", contrast.measure
        if contrast.cause_level:
            change = f"{contrast.cause_level} vs {contrast.cause_baseline}"
        if contrast.effect_level:
            measure += f", {contrast.effect_level} vs {contrast.effect_baseline}"
        elif measure == "odds ratio":
            measure += ", higher vs lower"
        rows.append((edge, change, measure, contrast.estimate, contrast.lower, contrast.upper))
    header = ("cause -> effect", "change", "measure", "estimate", "95% from", "to")
    table = Summary(["", "Effects of and on categories and counts:"], header, rows, [""])
    return [table] if rows else []


def _units_of_ratios(fit: Fit) -> np.ndarray:
    """Return how many units (m,) of each cause a printed ratio is for, so that it has digits.

    It is the power of ten nearest to a tenth of the cause's range, but at least 1 for a few whole
    numbers. It is 1 for a category, whose contrasts are between levels.
    """
    per = np.ones(len(fit.labels))
    if (model := fit.mechanisms) is None:
        return per
    kinds, ranges = np.asarray(model.kinds), np.ptp(np.asarray(model.ends, float), axis=1)
    is_whole = (np.asarray(model.ends) % 1 == 0).all(axis=1)
    if fit.adapted:  # a share may also run from 0 to 1
        is_whole &= np.asarray(fit.adapted.steps) > 0
    log_ratios = np.abs(model.estimate)[..., kinds[np.asarray(model.owners)] != Kind.NUMBER, :]
    for j in set(range(len(per))) - set(category_columns(fit)):
        if not (steepest := float(log_ratios[..., j].max(initial=0))):
            continue
        if kinds[j] == Kind.UNORDERED:  # it has two values
            per[j] = ranges[j]
            continue
        # One outlier can stretch a range without limit.
        most = np.floor(np.log10(np.log(_LARGEST_RATIO) / steepest))
        power = min(np.round(np.log10(ranges[j] / 10)), most)
        per[j] = 10.0 ** (max(power, 0) if is_whole[j] else power)
    return per


def prior_summary(prior: Prior) -> Summary:
    """Return a row for each required or forbidden edge or path, including the implied ones."""
    m = len(prior.edge)
    labels = labels_of(prior.names, m)

    def rows_of(rule: str, mask: ArrayLike | None, causes: Sequence[str]) -> list[tuple[str, str]]:
        return [(f"{causes[j]} -> {labels[i]}", rule) for j, i in np.argwhere(np.asarray(mask).T)]

    within_a_step = {
        "required edge": prior.edge,
        "required path": prior.path & ~prior.edge,
        "forbidden edge": prior.no_edge & ~prior.no_path,
        "forbidden path": prior.no_path,
    }
    rows = []
    for rule, mask in within_a_step.items():
        rows += rows_of(rule, np.asarray(mask) & ~np.eye(m, dtype=bool), labels)
    if prior.lagged_edge is not None:
        earlier = lagged_labels(labels, prior.lagged_edge.shape[1] // m)[m:]
        rows += rows_of("required edge", prior.lagged_edge, earlier)
        rows += rows_of("forbidden edge", prior.lagged_no_edge, earlier)
        rows += rows_of("forbidden edge", prior.at_no_lag, [f"{label}[t-*]" for label in labels])
    return Summary(["Prior knowledge"], ("cause -> effect", "rule"), rows)
