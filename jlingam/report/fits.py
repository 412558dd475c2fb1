"""The printouts of a fit, and of prior knowledge about one."""

import dataclasses
from collections.abc import Sequence

import numpy as np
from jax.typing import ArrayLike

from jlingam.base.labels import labels_of, lagged_labels
from jlingam.graphs.fit import Fit, variable_at
from jlingam.graphs.prior import Prior
from jlingam.report.edges import EdgeTable, edge_table
from jlingam.report.notes import fit_notes
from jlingam.report.phrases import order_line
from jlingam.report.structure import NO_HIDDEN_CAUSES, loading_tables, structure_lines
from jlingam.report.summary import Summary

_MOST_GROUPS_SHOWN = 6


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
    return Summary(
        [order_line(fit)], header, rows, notes, level_tables(table), loading_tables(table)
    )


def level_tables(edges: EdgeTable) -> list[Summary]:
    """Return the table of the edges' `level_effects`, or no table if there are none."""
    fit = edges.fit
    labels = {variable_at(fit, j): label for j, label in enumerate(fit.labels)}
    rows = []
    for contrast in edges.level_effects():
        edge = f"{labels[contrast.cause]} -> {labels[contrast.effect]}"
        if contrast.group:
            edge += f" in {contrast.group}"
        change, measure = "+1", contrast.measure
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
