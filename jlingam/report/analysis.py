"""The report of an analysis: its conclusion, the edges behind that, and what to do next."""

from collections.abc import Sequence

import jax
import numpy as np

from jlingam.analysis import Analysis
from jlingam.base.labels import listed
from jlingam.data.rows import ROWS_FOR_ANY_WIDTH
from jlingam.graphs.comparison import Choice
from jlingam.graphs.fit import Fit, cause_labels
from jlingam.graphs.queries import category_columns
from jlingam.inference.checks.assumptions import Assumptions
from jlingam.inference.resampling.support import BAR, Support, reversed_share, unsettled
from jlingam.inference.resampling.verdicts import Standing, Verdict
from jlingam.report.checks import Finding, findings
from jlingam.report.edges import EdgeTable, Position, edge_table
from jlingam.report.fits import level_tables
from jlingam.report.notes import fit_notes
from jlingam.report.phrases import hub_lines, is_large, name_edges, order_line
from jlingam.report.predictions import prediction_lines, predictions_summary
from jlingam.report.structure import (
    NO_HIDDEN_CAUSES,
    comparison_lines,
    loading_tables,
    rival_notes,
    structure_lines,
)
from jlingam.report.summary import (
    Figure,
    Heading,
    Summary,
    format_count,
    format_interval,
    format_number,
    format_percent,
)

Sections = dict[Standing, list[Position]]  # the edges, by the conclusion on each

_HEADINGS = {
    Standing.BELIEVE: "Edges to believe",
    Standing.CAUTION: "Edges to believe, with caution",
    Standing.HIDDEN_CAUSE: "Edges that {omission} could explain",
    Standing.UNCERTAIN: "Uncertain edges",
}
_NOT_FOR_MORE_ROWS = {Verdict.UNCHECKED, Verdict.OPEN}
_ENDS = {"lower_95": "95% from", "upper_95": "to"}  # the headings, by column
_UNCHECKED = Finding(
    "unchecked",
    "The assumptions were not checked, so no edge is believed: the table has too few rows, or an "
    "earlier release saved this analysis without the checks.",
)


def analysis_summary(analysis: Analysis) -> Summary:
    """Return the report. Its opening and its last line count the same edges, so they agree."""
    table = edge_table(analysis)
    support = jax.device_get(analysis.support)
    is_resampled = analysis.support is not None
    sections = _edges_by_standing(table)
    found = _findings(analysis.assumptions, table)
    problems = [finding for finding in found if finding.name]

    tables = [_section(table, standing, edges) for standing, edges in sections.items() if edges]
    tables += [levels._replace(below=()) for levels in level_tables(table)]
    notes = _legend(table, sections, support) + fit_notes(table) + fragile_notes(analysis)
    notes += hub_lines(analysis.fit)
    if notes:
        tables.append(Summary(["", *notes]))

    details = [order_line(analysis.fit), *rival_notes(table)]
    if support:
        details += _resampling_notes(analysis.fit, support._by_edge())
    details += [str(finding) for finding in found if not finding.name]

    unseen = _edges_without_a_check(table, analysis.assumptions)
    steps = [f"- {step}" for step in _next_steps(table, sections, problems, unseen)]
    on_edges = _edge_conclusion(sections, is_resampled, _omission(table))
    conclusion = f"{on_edges} {_check_conclusion(problems, unseen.sum())}"
    on_model = _model_lines(table)
    on_details = [Summary(["", Heading("Details"), *details]), *loading_tables(table)]
    if analysis.predictions:
        on_details.append(predictions_summary(analysis.predictions)._replace(above=[""]))
    opening = [conclusion, *prediction_lines(analysis.predictions)]
    return Summary(
        above=on_model + opening if table.choice == Choice.WHOLE_MODEL else opening + on_model,
        below=["", Heading("What to do next"), *steps, _what_to_report(sections)],
        further=tables,
        details=on_details,
    )


def _model_lines(table: EdgeTable) -> list[str]:
    """Say which model an analysis reports and why, and list its hidden causes and loops."""
    found = [f"- {line}" for line in structure_lines(table)]
    if table.choice is None and found:
        return ["The fit also has:", *found, *comparison_lines(table)]
    return comparison_lines(table) + found or [NO_HIDDEN_CAUSES]


def fragile_notes(analysis: Analysis) -> list[str]:
    """Name the edges that rest on a few rows: one sentence, or none."""
    if analysis.fragile is None or not (edges := name_edges(analysis.fit.labels, analysis.fragile)):
        return []
    return [f"Half of the strength rests on a few rows, which plot.influence shows: {edges}."]


def _edges_by_standing(table: EdgeTable) -> Sections:
    """Sort the edges by their conclusion. Without resamples, all are uncertain."""
    sections: Sections = {standing: [] for standing in Standing}
    conclusions = table.columns.get("conclusion")
    for at in table.positions:
        sections[Standing.UNCERTAIN if conclusions is None else conclusions[at]].append(at)
    return sections


def _count_believed(sections: Sections) -> int:
    return len(sections[Standing.BELIEVE]) + len(sections[Standing.CAUTION])


def _edges_without_a_check(table: EdgeTable, checks: Assumptions | None) -> np.ndarray:
    """Mark the edges (m, c) whose effect had no residual for the ``checks``, if any were run."""
    is_edge = table.columns["strength"] != 0
    return is_edge & (np.asarray(checks._lacks_residual())[:, None] if checks else False)


def _omission(table: EdgeTable) -> str:
    """Name what the model may have left out, and so made a false edge."""
    return "a hidden cause or a loop" if table.choice == Choice.EITHER else "a hidden cause"


def _findings(checks: Assumptions | None, table: EdgeTable) -> list[Finding]:
    """List the findings. Having had nothing to check counts as a problem."""
    if checks is None:
        return [_UNCHECKED]
    found = findings(checks, table)
    if checks.untested is not None and np.asarray(checks.untested).all():
        return [finding._replace(name=finding.name or _UNCHECKED.name) for finding in found]
    return found


def _edge_conclusion(sections: Sections, is_resampled: bool, omission: str) -> str:
    """Return the report's conclusion: how many edges to believe, and why not the others."""
    believed = _count_believed(sections)
    total = sum(map(len, sections.values()))

    def subject(count: int) -> str:
        if count < total:
            return str(count)
        return "it" if total == 1 else "all"

    if total == 0:
        sentence = "Found no edges"
    elif total == 1:
        sentence = "Believe the one edge" if believed else "Do not trust the one edge"
    elif believed == total:
        sentence = f"Believe all {total} edges"
    elif believed:
        sentence = f"Believe {believed} of the {total} edges"
    else:
        sentence = f"Do not trust any of the {total} edges"
    if sections[Standing.CAUTION]:
        sentence += ", with caution"
    reasons = []
    if confounded := len(sections[Standing.HIDDEN_CAUSE]):
        reasons.append(f"{omission} could explain {subject(confounded)}")
    uncertain = len(sections[Standing.UNCERTAIN])
    if uncertain and is_resampled:
        reasons.append(f"{subject(uncertain)} {'is' if uncertain == 1 else 'are'} uncertain")
    elif uncertain:
        reasons.append("nothing was resampled")
    return f"{sentence}: {', and '.join(reasons)}." if reasons else f"{sentence}."


def _check_conclusion(problems: list[Finding], unseen: int) -> str:
    names = [problem.name for problem in problems]
    if names == [_UNCHECKED.name]:
        return "The assumptions were not checked."
    if unseen:
        edges = format_count(unseen, "edge")
        return f"The checks found {listed(names) or 'nothing'}, but cannot test {edges}."
    return f"The checks found {listed(names)}." if names else "The checks of the assumptions pass."


def _section(table: EdgeTable, standing: Standing, edges: list[Position]) -> Summary:
    """Return the printed table of the ``edges`` that share a conclusion."""
    labels, figures = cause_labels(table.fit), table.columns
    heading = _HEADINGS[standing].format(omission=_omission(table))
    if is_large(table.fit) and "standardized" in figures:  # since a printout may show only a few
        edges = sorted(edges, key=lambda at: -abs(figures["standardized"][at]))
        heading += ", the strongest first"
    columns: dict[str, Sequence[object]]
    columns = {"cause -> effect": [f"{labels[j]} -> {labels[i]}" for i, j in edges]}
    if table.verdicts is None:
        sizes = {"strength": [format_number(figures["strength"][at]) for at in edges]}
    else:
        names = ("strength", *_ENDS)
        intervals = [format_interval(*(figures[name][at] for name in names)) for at in edges]
        sizes = {name: [interval[k] for interval in intervals] for k, name in enumerate(names)}
    if "standardized" in figures:
        sizes["standardized"] = [Figure(f"{figures['standardized'][at]:.2f}") for at in edges]
    for name, cells in sizes.items():
        shown = [table.shown(name, at, cell) for at, cell in zip(edges, cells, strict=True)]
        columns[_ENDS.get(name, name)] = shown
    if table.verdicts is not None:
        columns["found"] = [format_percent(figures["frequency"][at]) for at in edges]
        columns["verdict"] = [str(figures["verdict"][at]) for at in edges]
    rows = list(zip(*columns.values(), strict=True))
    return Summary(["", Heading(heading)], list(columns), rows)


def _legend(table: EdgeTable, sections: Sections, support: Support | None) -> list[str]:
    """Say how to read the tables, with their first straight edge between numbers as an example."""
    if not table.positions:
        return []
    labels, categories = cause_labels(table.fit), set(category_columns(table.fit))
    units = "Strengths are in the data's units"
    quoted = [at for edges in sections.values() for at in edges if not table.words[at]]
    if numeric := [at for at in quoted if categories.isdisjoint(at)]:
        i, j = numeric[0]
        change = format_number(table.columns["strength"][i, j])
        units += f": one unit more of {labels[j]} changes {labels[i]} by {change}"
    keys = []
    if "standardized" in table.columns:
        keys.append("Standardized ones are in standard deviations.")
    if support:
        keys.append(f"Found: how often in {format_count(int(support.resamples), 'resample')}.")
    lines = [f"{units}.", " ".join(keys)] if keys else [f"{units}."]
    if support and any(0 in (table.columns[end][at] for end in _ENDS) for at in quoted):
        lines.append("An interval reaches 0 if the graph may lack its edge, or have it reversed.")
    return lines


def _resampling_notes(fit: Fit, support: Support) -> list[str]:
    """Say what support means, which verdicts are close, and which edges the fit may have missed."""
    resamples, causes = int(support.resamples), cause_labels(fit)
    found = "found" if fit.sizes is not None else "found, with its sign,"
    bias = "a hidden cause" if fit.hidden is None else "a hidden cause that the fit missed"
    notes = [
        f"A supported edge is {found} in at least {BAR:.0%} of {resamples:,} resamples. That rules "
        f"out chance, but not {bias}."
    ]
    if close := name_edges(causes, unsettled(support)):
        error = (BAR * (1 - BAR) / resamples) ** 0.5
        notes.append(f"Near that bar, given a Monte Carlo error of {error:.1%}: {close}.")
    has_edge = support.verdict != Verdict.NO_EDGE
    is_joined = has_edge | reversed_share(has_edge)
    if missed := name_edges(causes, ~is_joined & (support.frequency >= 0.5)):
        notes.append(f"Not in the graph, but found in half of the resamples or more: {missed}.")
    return notes


def _next_steps(
    table: EdgeTable, sections: Sections, problems: list[Finding], unseen: np.ndarray
) -> list[str]:
    steps = [str(problem) for problem in problems]
    if unseen.any():
        edges = name_edges(cause_labels(table.fit), unseen)
        steps.append(
            f"No check could see a hidden cause behind {edges}. Rule one out by what you know, or "
            "add it as a column."
        )
    if table.verdicts is None:
        steps.append(
            "Nothing was resampled, so no edge is marked as supported. Resampling needs "
            f"replicates above 0, and 2 more rows than columns or {ROWS_FOR_ANY_WIDTH} rows."
        )
        if table.fit.experiments:
            steps.append("Rank the edges to test next with edge_scores(X, fit) (--ranking).")
    elif {table.verdicts[at] for at in sections[Standing.UNCERTAIN]} - _NOT_FOR_MORE_ROWS:
        steps.append("More rows, an experiment or prior knowledge can settle an uncertain edge.")
    if table.open_values:
        steps.append("An experiment or prior knowledge can settle an open edge; more rows cannot.")
    if table.choice == Choice.EITHER:
        steps.append(
            "More rows or prior knowledge can tell which of the two models is right. The other's "
            "strengths are in comparison.rival (--output FILE.json)."
        )
    if _count_believed(sections):
        steps.append("Get a total effect and its interval with effect(cause, effect) (--effect).")
        steps.append("Rank all the effects on one variable with effects_on(outcome) (--outcome).")
    return steps


def _what_to_report(sections: Sections) -> str:
    """Return the report's last line."""
    believed = _count_believed(sections)
    total = sum(map(len, sections.values()))
    if not total:
        return "Report no edges. A weak effect may still exist, and need more rows to show."
    if not believed:
        return f"For now, do not trust {'the edge' if total == 1 else 'any edge'} as causal."
    edges = f"the {format_count(believed, 'edge')} to believe"
    if believed < total:
        edges = f"only {edges}"
    if sections[Standing.CAUTION]:
        return f"For now, report {edges}, with caution and with the findings above."
    return f"Report {edges}, under the model's assumptions."
