"""The printouts of the ordinary and the multiscale bootstrap."""

import dataclasses

import numpy as np

from jlingam.graphs.queries import is_unpruned
from jlingam.inference.resampling.bootstrap import Bootstrap
from jlingam.inference.resampling.multiscale import MultiscaleBootstrap
from jlingam.report.edges import EdgeTable, edge_table
from jlingam.report.fits import level_tables
from jlingam.report.p_values import explain_warnings, format_p_values, p_value_summary
from jlingam.report.phrases import order_line
from jlingam.report.structure import loading_tables, structure_lines, structure_notes
from jlingam.report.summary import Summary

_MULTISCALE_HEADINGS = {  # by column of the edge table
    "strength": "strength",
    "bootstrap_probability": "bootstrap probability",
    "p_value": "multiscale p-value",
    "selective_p_value": "selective",
    "p_value_warning": "",
}


def bootstrap_summary(result: Bootstrap) -> Summary:
    """Return the fit's edges, each with its frequency and its percentile interval."""
    table = edge_table(result)
    notes = structure_lines(table) + structure_notes(table)
    failed = f"; {int(result.failures)} more failed" if result.failures else ""
    notes.append(f"A frequency is a share of {int(result.replicates)} resamples{failed}.")
    if is_unpruned(result.fit):
        notes.append(
            "The estimator is unpruned: it joins every pair, so a frequency is for the "
            "direction only, and is no evidence that the edge exists. For that, pass "
            "estimator=jlingam.discover, or call wald_test."
        )
    header = ("cause -> effect", "strength", "frequency", "95% from", "to")
    rows = table.rows("strength", "frequency", "lower_95", "upper_95")
    contrasts = level_tables(table) if "unsigned" in table.columns else []
    return Summary([order_line(result.fit)], header, rows, notes, contrasts, loading_tables(table))


def multiscale_summary(result: MultiscaleBootstrap) -> Summary:
    """Return the p-values of the fit's edges, or of the caller's own hypotheses."""
    replicates = int(result.replicates.sum())
    if result.of_edges:
        summary = _edge_p_values(edge_table(result), replicates)
    else:
        summary = p_value_summary(result.psi, replicates)
    if failed := int(result.failures.sum()):
        return summary.with_notes(f"{failed} replicates failed and are left out.")
    return summary


def _edge_p_values(table: EdgeTable, replicates: int) -> Summary:
    columns = [name for name in _MULTISCALE_HEADINGS if name in table.columns]
    header = ("cause -> effect", *(_MULTISCALE_HEADINGS[name] for name in columns))
    if not table.positions:
        return Summary([order_line(table.fit)], header, [], ["No edges."])
    warnings = np.array([table.columns["p_value_warning"][at] for at in table.positions])
    notes = [
        "The figures are for an edge's direction and sign, not for its existence: near 1 supports "
        "them and below 0.05 rejects them, the reverse of a Wald p-value. The selective one allows "
        "for the same data having chosen the edge.",
        *explain_warnings(warnings),
    ]
    if is_unpruned(table.fit):
        notes.append(
            "The estimator is unpruned: it joins every pair, and unrelated variables can score "
            "near 1. To learn which edges exist, pass estimator=jlingam.discover, or call "
            "wald_test."
        )
    notes += structure_lines(table) + structure_notes(table)
    p_values = table.columns.keys() & {"p_value", "selective_p_value"}
    written = {name: format_p_values(table.columns[name], replicates) for name in p_values}
    rows = dataclasses.replace(table, columns=table.columns | written).rows(*columns)
    return Summary([order_line(table.fit)], header, rows, notes)
