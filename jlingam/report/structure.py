"""What a model has beyond a DAG, in words and for exports: hidden causes, loops and open edges."""

from collections.abc import Sequence

import numpy as np

from jlingam.base.labels import listed
from jlingam.graphs.comparison import Choice, Comparison
from jlingam.graphs.fit import Fit
from jlingam.graphs.hidden import Members
from jlingam.report.edges import EdgeTable, python_scalar
from jlingam.report.hidden import HiddenCause
from jlingam.report.phrases import name_edges, name_values
from jlingam.report.summary import Figure, Summary, format_count, format_number, format_percent

_MOST_LOADINGS = 6  # of one hidden cause, in a sentence
_MOST_OPEN = 8
NO_HIDDEN_CAUSES = "The fit has no hidden causes."
_EITHER_KIND = "hidden causes or loops"
_OUTCOMES = {
    Choice.NO_SIGN: f"Screening tests found no sign of {_EITHER_KIND}.",
    Choice.DAG: f"Models with {_EITHER_KIND} were tried, and fit no better.",
    Choice.EITHER: f"A model with {_EITHER_KIND} fits about as well, so only the edges that both "
    "have can be believed.",
    Choice.WHOLE_MODEL: f"A model with {_EITHER_KIND} fits decisively better than one without.",
    Choice.NOT_TRIED: f"Models with {_EITHER_KIND} were not tried, so the edges assume none.",
}


def comparison_summary(comparison: Comparison) -> Summary:
    """Return what came of a comparison."""
    return Summary([_OUTCOMES[Choice(int(comparison.choice))]])


def comparison_lines(table: EdgeTable) -> list[str]:
    """Say whether hidden causes and loops were tried, and what came of it."""
    fit = table.fit
    if table.choice == Choice.WHOLE_MODEL:
        model = _OUTCOMES[table.choice].replace(_EITHER_KIND, _count_features(table))
        use = "reported" if table.verdicts is None else "reported and resampled"
        return [f"{model} It is the one {use}."]
    if table.choice is not None:
        return [_OUTCOMES[table.choice], *_dispute_lines(table)]
    if fit.hidden is not None:
        return []
    if fit.equivalents is not None or fit.loops:
        return ["Hidden causes were not tried, so the edges assume that there are none."]
    has_factors = fit.background is not None and np.any(fit.background.loadings)
    what = "Further hidden causes" if has_factors else "Hidden causes"
    what += " and loops within a step" if fit.lags else " and loops"
    return [f"{what} were not tried, so the edges assume that there are none."]


def _count_features(table: EdgeTable) -> str:
    counts = {"hidden cause": len(table.hidden_causes), "loop": len(table.fit.loops)}
    found = [format_count(count, noun) for noun, count in counts.items() if count]
    return " and ".join(found) or _EITHER_KIND


def _dispute_lines(table: EdgeTable) -> list[str]:
    """Say how a model that is about as good differs from the fit: one line, or none."""
    if table.choice != Choice.EITHER:
        return []
    masks = {
        "Disputed": table.columns["disputed"],
        "Only in the other model": _only_in_rival(table),
    }
    parts = [
        f"{heading}: {edges}."
        for heading, mask in masks.items()
        if (edges := name_edges(table.fit.labels, mask))
    ]
    return [" ".join(parts) or "They have the same edges."]


def rival_notes(table: EdgeTable) -> list[str]:
    """Say how the DAG that lost the comparison differs: one sentence, or none."""
    if table.choice != Choice.WHOLE_MODEL or table.rival is None:
        return []
    lacking = (table.columns["strength"] != 0) & (table.rival == 0)
    parts = [
        f"{verb} {edges}"
        for verb, mask in (("add", _only_in_rival(table)), ("lack", lacking))
        if (edges := name_edges(table.fit.labels, mask))
    ]
    outcome = "; and ".join(parts) or "have the same edges"
    return [f"Without hidden causes or loops, the graph would {outcome}."]


def _only_in_rival(table: EdgeTable) -> np.ndarray:
    return (table.columns["strength"] == 0) & (table.rival != 0)


def structure_lines(table: EdgeTable) -> list[str]:
    """Return a line for each hidden cause and each loop."""
    lines = [_describe_hidden_cause(table, cause) for cause in table.hidden_causes]
    return lines + [_describe_loop(table.fit, loop) for loop in table.fit.loops]


def _describe_hidden_cause(table: EdgeTable, cause: HiddenCause) -> str:
    """Return "hidden 1 -> a (0.8), b (-0.5)", with the strongest loadings if there are many."""
    labels, loadings = table.fit.labels, cause.loadings
    found = "" if cause.frequency is None else f"found in {format_percent(cause.frequency)}"
    if loadings is None:
        line = "hidden cause -> " + ", ".join(labels[i] for i in cause.effects)
        return f"{line} ({found})" if found else line
    sizes = np.abs(loadings if table.scale is None else loadings / table.scale)
    ranked = sorted(cause.effects, key=lambda i: -sizes[i])
    effects = [f"{labels[i]} ({format_number(loadings[i], 2)})" for i in ranked]
    line = f"{cause.label} -> {listed(effects, most=_MOST_LOADINGS)}"
    return f"{line}; {found}" if found else line


def _describe_loop(fit: Fit, members: Members) -> str:
    """Return "loop: a -> b -> a"; or the ``members`` alone, if they lie on several cycles."""
    edges = np.asarray(fit.adjacency)[np.ix_(members, members)] != 0
    labels = [fit.labels[j] for j in members]
    if edges.sum() > len(members):
        return f"loops among {', '.join(labels)}"
    path = [0]
    for _ in members:
        path.append(int(edges[:, path[-1]].argmax()))
    return "loop: " + " -> ".join(labels[k] for k in path)


def structure_notes(table: EdgeTable) -> list[str]:
    """Say how to read any loadings and loops, and give the values of any open edges."""
    notes, labels = [], table.fit.labels
    if any(cause.loadings is not None for cause in table.hidden_causes):
        notes.append(
            "A loading, in brackets, is the effect of one standard deviation of the hidden cause. "
            "Which way that cause points is arbitrary."
        )
    if table.fit.loops:
        notes.append("In a loop, a strength is the direct effect, before anything feeds back.")
    if table.open_values:
        notes.append("Other models fit exactly as well, so the data leave these edges open:")
    for (i, j), values in list(table.open_values.items())[:_MOST_OPEN]:
        here = "" if values[0] else " (absent here)"
        notes.append(f"  {labels[j]} -> {labels[i]} could be {name_values(values)}{here}")
    if (more := len(table.open_values) - _MOST_OPEN) > 0:
        notes.append(f"  and {more} more, which io.to_dataframe gives (--output FILE.csv)")
    return notes


def loading_tables(table: EdgeTable) -> list[Summary]:
    """Return the table of all loadings, or no table if `structure_lines` gives them all."""
    causes = table.hidden_causes
    if table.fit.loadings is None or all(len(c.effects) <= _MOST_LOADINGS for c in causes):
        return []
    loadings = np.array([cause.loadings for cause in causes]).T
    rows = [
        (label, *(format_number(value) if value else Figure() for value in row))
        for label, row in zip(table.fit.labels, loadings, strict=True)
        if row.any()
    ]
    return [Summary([""], ("loading on", *(cause.label for cause in causes)), rows)]


def structure_keys(table: EdgeTable) -> dict[str, object]:
    """Return the hidden causes, loops, open edges and comparison, as far as the table has any."""
    fit, labels = table.fit, table.fit.labels
    keys: dict[str, object] = {}
    if fit.hidden is not None:
        keys["hidden_causes"] = [_hidden_keys(cause, labels) for cause in table.hidden_causes]
    if fit.loops:
        keys["loops"] = [[labels[j] for j in loop] for loop in fit.loops]
    if table.open_values:
        number = fit.adjacency.dtype.type
        keys["open_edges"] = [
            {
                "cause": labels[j],
                "effect": labels[i],
                "values": [python_scalar(number(v)) for v in values],
            }
            for (i, j), values in table.open_values.items()
        ]
    if table.choice is not None:
        keys["comparison"] = table.choice.name.lower()
    return keys


def _hidden_keys(cause: HiddenCause, labels: Sequence[str]) -> dict[str, object]:
    keys = {"effects": [labels[i] for i in cause.effects], "frequency": cause.frequency}
    if cause.loadings is None:
        return dict(keys)
    return {**keys, "loadings": [python_scalar(cause.loadings[i]) for i in cause.effects]}
