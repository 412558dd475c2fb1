"""The words in which an analysis gives its verdicts."""

import jax
import numpy as np

from jlingam.base.result import Summary
from jlingam.graphs.fit import Graph, edge_rows, named_edges
from jlingam.graphs.groups import GroupsFit
from jlingam.inference.support import BAR, Support, Verdict, reversed_share, unsettled

_WORDS = {
    Verdict.NO_EDGE: "",
    Verdict.SUPPORTED: "supported",
    Verdict.SUPPORTED_BUT_DEPENDENT: "supported, but the residuals are dependent",
    Verdict.DIRECTION: "direction uncertain: reversed in {reverse:.0%}",
    Verdict.EXISTENCE: "existence uncertain: absent in {absent:.0%}",
    Verdict.WEAK: "existence uncertain: its strength may be zero",
    Verdict.UNDIRECTED: "direction cannot be told: it fits as well reversed",
}


def verdicts(support: Support) -> np.ndarray:
    """Write the verdict on each pair (m, m), with the reason for any doubt."""
    frequency = np.asarray(support.frequency)
    words = np.vectorize(lambda code, **shares: _WORDS[code].format(**shares), otypes=[object])
    reverse = reversed_share(frequency)
    absent = np.maximum(1 - frequency - reverse, 0)
    return words(np.asarray(support.verdict), reverse=reverse, absent=absent).astype(str)


def edge_report(fit: Graph, support: Support) -> Summary:
    """List the supported edges, then the rest."""
    support = jax.device_get(support)._by_edge()
    # Rounded down, so that no share seems to reach the bar without doing so.
    found = np.char.mod("%4d%%", 100 * np.nan_to_num(support.frequency) + 1e-3)
    rows = edge_rows(fit, fit._effects, support.lower, support.upper, found, verdicts(support))
    rows.sort(key=lambda row: not str(row[-1]).startswith("supported"))
    count, total = int(np.sum(support.supported)), int(support.resamples)
    how = "" if isinstance(fit, GroupsFit) else ", with its sign,"
    notes = [f"A supported edge is found{how} in at least {BAR:.0%} of {total:,} resamples."]
    if close := named_edges(fit, unsettled(support)):
        error = (BAR * (1 - BAR) / total) ** 0.5
        notes.append(f"Near that bar, given a Monte Carlo error of {error:.1%}: {close}.")
    unjoined = support.verdict + reversed_share(support.verdict) == Verdict.NO_EDGE
    if missed := named_edges(fit, unjoined & (support.frequency >= 0.5)):
        notes.append(f"Not in the graph, but found in half of the resamples or more: {missed}.")
    above = f"Supported: {count} of {len(rows)} edges." if rows else "No edges."
    header = ("cause -> effect", "strength", "95% from", "to", "found", "verdict")
    return Summary([above], header, rows, notes)


def fragile_notes(fit: Graph, fragile: jax.Array | None) -> list[str]:
    """Name the edges (m, m) that rest on a few rows: a sentence, or nothing."""
    if fragile is None or not (edges := named_edges(fit, np.asarray(fragile))):
        return []
    return [f"Half of the strength rests on a few rows, which plot.influence shows: {edges}."]
