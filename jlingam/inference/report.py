"""The report of an analysis: its conclusion, the edges behind that, and what to do next."""

from typing import NamedTuple

import jax
import numpy as np

from jlingam.base.labels import listed
from jlingam.base.summary import Figure, Heading, Summary, counted, percent, with_limits, written
from jlingam.graphs.fit import Graph, edge_positions, named_edges, order_line
from jlingam.graphs.groups import GroupsFit
from jlingam.inference.checks.assumptions import Assumptions
from jlingam.inference.findings import Finding, findings
from jlingam.inference.resampling.standing import Doubt, Standing
from jlingam.inference.resampling.support import BAR, Support, Verdict, reversed_share, unsettled

_REASONS = {
    Doubt.NO_EDGE: "",
    Doubt.NONE: "supported",
    Doubt.DEPENDENT: "supported, but the residuals are dependent",
    Doubt.DIRECTION: "direction uncertain: reversed in {reverse:.0%}",
    Doubt.EXISTENCE: "existence uncertain: absent in {absent:.0%}",
    Doubt.WEAK: "existence uncertain: its strength may be zero",
    Doubt.UNDIRECTED: "direction cannot be told: it fits as well reversed",
    Doubt.SUSPECT: "supported, but the residuals may be dependent",
    Doubt.WIDESPREAD: "supported, but many pairs of residuals are dependent",
    Doubt.MISFIT: "supported, but its effect's residual depends on the parents",
    Doubt.BOW: "supported, but its effect may share a hidden cause with a parent",
    Doubt.FRAGILE: "supported, but it rests on a few rows",
    Doubt.REPEATS: "supported, but rows are repeated",
    Doubt.FEW_RESAMPLES: "too few resamples to tell",
}
_HEADINGS = {
    Standing.BELIEVE: "Edges to believe",
    Standing.HIDDEN_CAUSE: "Edges that a hidden cause could explain",
    Standing.UNCERTAIN: "Uncertain edges",
}
_UNCHECKED = Finding(
    "unchecked", "The assumptions were not checked: the table has too few rows, or is too large."
)
_NOT_RESAMPLED = "Nothing was resampled, so no edge is marked as supported."


class Evidence(NamedTuple):
    """What a report is written from. The arrays are (m, c)."""

    fit: Graph
    checks: Assumptions | None
    support: Support | None
    doubts: np.ndarray | None
    standardized: np.ndarray | None
    fragile: jax.Array | None
    notes: list[str]  # about the fit


def verdicts(support: Support, codes: np.ndarray | None = None) -> np.ndarray:
    """Write the verdict on each pair (m, c), or with ``codes`` its `Doubt`."""
    frequency = np.asarray(support.frequency)
    words = np.vectorize(lambda code, **shares: _REASONS[code].format(**shares), otypes=[object])
    reverse = reversed_share(frequency)
    absent = np.maximum(1 - frequency - reverse, 0)
    codes = np.asarray(support.verdict) if codes is None else codes
    return words(codes, reverse=reverse, absent=absent).astype(str)


def report(evidence: Evidence) -> Summary:
    """Write it. One count of the edges gives both its first line and its last."""
    evidence = jax.device_get(evidence._replace(notes=[]))._replace(notes=evidence.notes)
    fit, places = evidence.fit, edge_positions(evidence.fit)
    sections: dict[Standing, list[tuple[int, int]]] = {standing: [] for standing in Standing}
    for place in places:
        doubt = Doubt.FEW_RESAMPLES if evidence.doubts is None else Doubt(evidence.doubts[place])
        sections[doubt.standing].append(place)
    counts = {standing: len(own) for standing, own in sections.items()}
    found = findings(evidence.checks) if evidence.checks else [_UNCHECKED]
    if evidence.checks and np.all(evidence.checks.untested):
        found = [own._replace(name=own.name or _UNCHECKED.name) for own in found]
    problems = [finding for finding in found if finding.name]

    tables = [_edge_table(evidence, kind, own) for kind, own in sections.items() if own]
    notes = [*_units(evidence, [place for own in sections.values() for place in own])]
    notes += [*evidence.notes, *fragile_notes(fit, evidence.fragile)]
    tables += [own._replace(below=()) for own in fit._further_tables()]
    tables += [Summary(["", *notes])] if notes else []
    details = [order_line(fit), *_resampling(fit, evidence.support)]
    details += [str(finding) for finding in found if not finding.name]

    steps = list(map(str, problems))
    if evidence.support is None:
        steps.append(f"{_NOT_RESAMPLED} Resampling needs 2 more rows than columns.")
    elif counts[Standing.UNCERTAIN]:
        steps.append("More rows, an experiment or prior knowledge can settle an uncertain edge.")
    if evidence.support and counts[Standing.BELIEVE]:
        steps.append("Get a total effect and its interval with effect(cause, effect) (--effect).")
    below = [
        "",
        Heading("What to do next"),
        *(f"- {step}" for step in steps),
        _advice(counts, problems),
    ]
    first = _conclusion(counts, problems, evidence.support is not None)
    more = [Summary(["", Heading("Details"), *details])]
    return Summary([first], below=below, further=tables, details=more)


def _conclusion(counts: dict[Standing, int], problems: list[Finding], is_resampled: bool) -> str:
    believed, hidden, uncertain = counts.values()
    total = sum(counts.values())

    def subject(count: int) -> str:
        return "it" if total == 1 else "all" if count == total else str(count)

    if total == 1:
        verdict = f"{'Believe' if believed else 'Do not trust'} the one edge"
    elif believed:
        verdict = f"Believe {'all' if believed == total else f'{believed} of the'} {total} edges"
    else:
        verdict = f"Do not trust any of the {total} edges" if total else "Found no edges"
    verdict += ", with caution" * bool(believed and problems)
    rest = [f"a hidden cause could explain {subject(hidden)}"] * bool(hidden)
    if uncertain:
        is_so = f"{subject(uncertain)} {'is' if uncertain == 1 else 'are'} uncertain"
        rest.append(is_so if is_resampled else "nothing was resampled")
    verdict += f": {', and '.join(rest)}." if rest else "."
    if [finding.name for finding in problems] == [_UNCHECKED.name]:
        return f"{verdict} The assumptions were not checked."
    names = listed([finding.name for finding in problems])
    return f"{verdict} The checks {f'found {names}' if names else 'of the assumptions pass'}."


def _advice(counts: dict[Standing, int], problems: list[Finding]) -> str:
    believed, total = counts[Standing.BELIEVE], sum(counts.values())
    if not total:
        return "Report no edges. A weak effect may still exist, and need more rows to show."
    if not believed:
        return f"For now, do not trust {'the edge' if total == 1 else 'any edge'} as causal."
    edges = f"{'only ' * (believed < total)}the {counted(believed, 'edge')} to believe"
    if problems:
        return f"For now, report {edges}, with caution and with the findings above."
    return f"Report {edges}, under the model's assumptions."


def _edge_table(evidence: Evidence, standing: Standing, places: list[tuple[int, int]]) -> Summary:
    fit, support, sizes = evidence.fit, evidence.support, evidence.standardized
    labels, strengths = fit._causes, np.asarray(fit._effects)
    columns: dict[str, list[str]] = {
        "cause -> effect": [f"{labels[j]} -> {labels[i]}" for i, j in places],
        "strength": [written(strengths[place]) for place in places],
    }
    if support:
        support = support._by_edge()
        three = (with_limits(strengths[at], support.lower[at], support.upper[at]) for at in places)
        names = ("strength", "95% from", "to")
        columns |= zip(names, map(list, zip(*three, strict=True)), strict=True)
    if sizes is not None:
        columns["standardized"] = [Figure(f"{sizes[place]:.2f}") for place in places]
    if support:
        columns["found"] = [percent(support.frequency[place]) for place in places]
        reasons = verdicts(support, evidence.doubts)
        columns["verdict"] = [str(reasons[place]) for place in places]
    rows = list(zip(*columns.values(), strict=True))
    return Summary(["", Heading(_HEADINGS[standing])], list(columns), rows)


def _units(evidence: Evidence, places: list[tuple[int, int]]) -> list[str]:
    """Say how to read the table, with its first edge between two numbers as an example."""
    fit, example = evidence.fit, ""
    for i, j in places:
        if not {i, j} & set(fit._category_columns):
            change = written(fit._effects[i, j])
            example = f": one unit more of {fit._causes[j]} changes {fit.labels[i]} by {change}"
            break
    keys = ["Standardized ones are in standard deviations."] * (evidence.standardized is not None)
    if evidence.support:
        keys.append(f"Found: how often in {counted(int(evidence.support.resamples), 'resample')}.")
    lines = [f"Strengths are in the data's units{example}.", " ".join(keys)]
    return [line for line in lines if line and places]


def _resampling(fit: Graph, support: Support | None) -> list[str]:
    if support is None:
        return []
    support, total = support._by_edge(), int(support.resamples)
    how = "" if isinstance(fit, GroupsFit) else ", with its sign,"
    notes = [
        f"A supported edge is found{how} in at least {BAR:.0%} of {total:,} resamples. That rules "
        "out chance, but not a hidden cause."
    ]
    if close := named_edges(fit, unsettled(support)):
        error = (BAR * (1 - BAR) / total) ** 0.5
        notes.append(f"Near that bar, given a Monte Carlo error of {error:.1%}: {close}.")
    unjoined = support.verdict + reversed_share(support.verdict) == Verdict.NO_EDGE
    if missed := named_edges(fit, unjoined & (support.frequency >= 0.5)):
        notes.append(f"Not in the graph, but found in half of the resamples or more: {missed}.")
    return notes


def fragile_notes(fit: Graph, fragile: jax.Array | None) -> list[str]:
    """Name the edges (m, m) that rest on a few rows: a sentence, or nothing."""
    if fragile is None or not (edges := named_edges(fit, np.asarray(fragile))):
        return []
    return [f"Half of the strength rests on a few rows, which plot.influence shows: {edges}."]
