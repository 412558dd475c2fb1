"""The printout of a search for root causes, and its rows for an export."""

import numpy as np

from jlingam.base.labels import Variable, listed
from jlingam.inference.faults.suspects import LEVEL, RootCauses
from jlingam.report.edges import Record, python_scalar
from jlingam.report.summary import Summary

_FEWEST_SHOWN, _MOST_SHOWN = 3, 10
_LEAST_SHARE_SHOWN = 0.02
_CHANGES = ("shift", "spread", "strength")  # by the code in `RootCauses.change`
_FIGURES = ("score", "p_value", "expected", "observed", "spread", "onset")


def suspect_records(result: RootCauses, *, join_lists: bool = False) -> list[Record]:
    """Return a row for each variable, the likeliest cause first, with ``None`` for a NaN.

    The variables that it "explains" are a list; with ``join_lists``, one string for a table's cell.
    """
    result._require_single()
    figures = {
        name: np.asarray(figure)
        for name in _FIGURES
        if (figure := getattr(result, name)) is not None
    }
    labels, changes = result.graph.labels, np.asarray(result.change)
    records = []
    for j in np.asarray(result.ranking).tolist():
        record: Record = {"variable": labels[j], "change": _CHANGES[changes[j]]}
        for name, values in figures.items():
            record[name] = None if np.isnan(values[j]) else python_scalar(values[j])
        explained = _explained_by(result, j)
        record["explains"] = ", ".join(explained) if join_lists else explained
        records.append(record)
    return records


def root_causes_summary(result: RootCauses) -> Summary:
    """Return the likeliest root cause, and the evidence on the first few suspects."""
    ranking = np.asarray(result.ranking)
    tested = ranking[~np.isnan(np.asarray(result.observed)[ranking])].tolist()
    changed = len(result.culprits())
    if changed:
        title = f"Likeliest root cause: {result.graph.labels[tested[0]]}."
        if changed > 1:
            title += f" {changed - 1} more changed too."
    else:
        title = f"No variable's own mechanism is seen to have changed, at the {LEVEL:.0%} level."
    shown = tested[: np.clip(changed, _FEWEST_SHOWN, _MOST_SHOWN)]
    rows = [_suspect_row(result, j) for j in shown]
    header = ("variable", "score", "p-value", "expected", "seen", "what changed", "explains")
    return Summary([title], header, rows, result.notes)


def contributions_summary(result: RootCauses, outcome: Variable) -> Summary:
    """Return how much of the change in the mean of ``outcome`` each variable accounts for."""
    shares = np.asarray(result.shares(outcome))
    labels, i = result.graph.labels, result.graph.index(outcome)
    parts = np.asarray(result.contributions)[i]
    rows = [
        (labels[j], f"{parts[j]:+.4g}", f"{shares[j]:.0%}")
        for j in np.argsort(-np.abs(shares))
        if abs(shares[j]) >= _LEAST_SHARE_SHOWN
    ]
    title = f"The mean of {labels[i]} changed by {parts.sum():+.4g}."
    return Summary([title], ("cause", "part", "share"), rows)


def _explained_by(result: RootCauses, j: int) -> list[str]:
    return [result.graph.labels[i] for i in np.flatnonzero(np.asarray(result.explains)[:, j])]


def _suspect_row(result: RootCauses, j: int) -> tuple[str, ...]:
    # Through str, a float32 gains no digits, so these are the figures that an export has.
    figures = (result.score, result.p_value, result.expected, result.observed, result.spread)
    score, p_value, expected, observed, spread = (float(str(np.asarray(x)[j])) for x in figures)
    change = explained = ""
    if p_value < LEVEL:
        words = ("its level", f"its spread, x {spread:.3g}", "an effect on it")
        change = words[np.asarray(result.change)[j]]
        if result.onset is not None:
            change += f", from row {np.asarray(result.onset)[j]}"
        explained = listed(_explained_by(result, j))
    evidence = f"{score:.1f}", f"{p_value:.2g}" if p_value > 1e-30 else "< 1e-30"
    return result.graph.labels[j], *evidence, *_format_apart(expected, observed), change, explained


def _format_apart(first: float, second: float) -> tuple[str, str]:
    """Write two numbers with 4 to 7 digits: one more than it takes to tell them apart."""
    digits = next((k + 1 for k in range(3, 7) if f"{first:.{k}g}" != f"{second:.{k}g}"), 4)
    return f"{first:.{digits}g}", f"{second:.{digits}g}"
