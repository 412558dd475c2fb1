"""How each edge of a result is drawn, and the legend and caption that explain it."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jlingam.graphs.fit import Fit, cause_labels
from jlingam.graphs.queries import is_unpruned
from jlingam.inference.resampling.verdicts import Standing, Verdict
from jlingam.plot.canvas import NEGATIVE, NEUTRAL, POSITIVE, as_label
from jlingam.plot.sketch import (
    DASH_DOT,
    DASH_DOT_DOT,
    DASHED,
    DOTTED,
    SOLID,
    Arrow,
    Dashes,
    Edges,
    Style,
)
from jlingam.report.edges import BY_LEVEL, CURVED, EdgeTable, Position
from jlingam.report.phrases import name_values

_RELIABLE = 0.95
_RELIABILITY = {  # by column of the edge table
    "p_value": "multiscale p-value",
    "frequency": "bootstrap frequency",
    "wald_p_value": "1 - Wald p-value",
}
_MARKS = {"differs": "*", "by_experiments": "†"}
_THINNEST, _WIDEST = 0.6, 3.2
_INK, _FAINT = "#222222", "#999999"
_VERDICTS = {
    "believe": SOLID,
    "believe with caution": SOLID,
    "a hidden cause could explain it": DASH_DOT,
    "disputed": DASH_DOT,
    "direction uncertain": DASHED,
    "existence uncertain": DOTTED,
    "not checked": DOTTED,
}
_UNSIGNED, _REVERSIBLE = "no single sign", "fits as well reversed"
_OPEN, _ABSENT = "open", "open, and absent here"
_OTHER_LINES = {
    _OPEN: Style(_INK, DASH_DOT_DOT, 1.5),
    _ABSENT: Style(_FAINT, DASH_DOT_DOT, 1.0),
}
_HEADS = {
    "positive": Style(POSITIVE, width=0),
    "negative": Style(NEGATIVE, width=0, has_hollow_head=True),
    _UNSIGNED: Style(NEUTRAL, width=0),
    CURVED: Style(NEUTRAL, width=0),
    _REVERSIBLE: Style(NEUTRAL, width=0, has_two_heads=True),
}


class _Lines(NamedTuple):
    """What the edges' lines say of their reliability."""

    entries: np.ndarray  # (m, c), each edge's entry in the legend; "" if nothing is known
    dashes: dict[str, Dashes]  # by entry, the most reliable first
    figures: np.ndarray  # (m, c), the text that follows each edge's label
    caption: list[str]


def style_edges(table: EdgeTable, labelled_by: str | None) -> Edges:
    """Return a table's arrows, labelled by its column "strength" or "standardized", or by none."""
    fit, columns = table.fit, table.columns
    if labelled_by and labelled_by not in columns:
        raise ValueError("Standardized strengths need an analysis, or the table as data=.")
    lines, causes, shape = _lines(table), cause_labels(fit), columns["strength"].shape
    signs_by_group = np.sign(np.reshape(fit.effects, (-1, *shape)))
    is_unsigned = (table.words == BY_LEVEL) | (np.ptp(signs_by_group, axis=0) > 0)
    signs = np.select(
        [table.words == CURVED, is_unsigned, columns["strength"] < 0],
        [CURVED, _UNSIGNED, "negative"],
        "positive",
    )
    legend = {entry: Style(_INK, dashes, 1.5) for entry, dashes in lines.dashes.items()}
    legend |= _OTHER_LINES | _HEADS
    arrows = []
    for i, j in table.positions:
        edge = {name: column[i, j] for name, column in columns.items()}
        line, sign = str(lines.entries[i, j]), str(signs[i, j])
        line = _OPEN if edge.get("open") else line
        has_size = "standardized" in edge and sign != CURVED
        size = min(float(abs(edge["standardized"])), 1) if has_size else 0.3
        style = _HEADS[sign]._replace(
            dashes=legend[line].dashes if line else SOLID,
            width=_THINNEST + (_WIDEST - _THINNEST) * size,
            has_two_heads=bool(edge.get("undirected")),
        )
        entries = (line, sign, _REVERSIBLE) if style.has_two_heads else (line, sign)
        label = ""
        if labelled_by:
            label = _edge_label(table, (i, j), labelled_by) + lines.figures[i, j]
            label += "".join(mark for name, mark in _MARKS.items() if edge.get(name))
        arrows.append(Arrow(causes[j], fit.labels[i], style, label, entries))
    for (i, j), values in table.open_values.items():
        if not values[0]:
            label = _edge_label(table, (i, j), labelled_by) if labelled_by else ""
            arrows.append(Arrow(causes[j], fit.labels[i], legend[_ABSENT], label, (_ABSENT,)))
    arrows += _hidden_arrows(table, labelled_by)
    return Edges(arrows, legend, _caption(table, labelled_by, lines.caption))


def _edge_label(table: EdgeTable, at: Position, labelled_by: str) -> str:
    """Write an edge's strength, or all those that an open one could have."""
    if table.words[at]:
        return str(table.words[at])
    if at not in table.open_values:
        return _figures([table.columns[labelled_by][at]])
    values, scale = np.array(table.open_values[at]), table.scale
    if labelled_by == "standardized" and scale is not None:
        values *= scale[at[1]] / scale[at[0]]
    return _figures(values.tolist())


def _figures(values: Sequence[float]) -> str:
    return re.sub(r"(?<!e)-", "−", name_values(values, 2))


def _hidden_arrows(table: EdgeTable, labelled_by: str | None) -> list[Arrow]:
    """Return the arrows of the hidden causes. They are faint, since one may reach every node."""
    arrows = []
    for hidden in table.hidden_causes:
        loadings = hidden.loadings
        if labelled_by == "standardized" and loadings is not None:
            loadings = loadings / table.scale
        for i in hidden.effects:
            is_negative = loadings is not None and loadings[i] < 0
            style = Style(_FAINT, width=0.8, has_hollow_head=is_negative, label_colour=NEUTRAL)
            label = _figures([loadings[i]]) if labelled_by and loadings is not None else ""
            arrows.append(Arrow(hidden.label, table.fit.labels[i], style, label))
    return arrows


def _caption(table: EdgeTable, labelled_by: str | None, on_lines: list[str]) -> list[str]:
    """Return the sentences that explain the labels and the widths, around those ``on_lines``."""
    columns, units = table.columns, []
    if labelled_by == "strength":
        units.append("Labels: strength, in the data's units.")
    if "standardized" in columns:
        what = "Labels and width" if labelled_by == "standardized" else "Width"
        units.append(f"{what}: standardized strength.")
    caption = [" ".join(units), *on_lines] if units else [*on_lines]
    if labelled_by and any(cause.loadings is not None for cause in table.hidden_causes):
        caption.append("Grey: the loadings, for one standard deviation of a hidden cause.")
    if table.open_values:
        caption.append("An open edge differs among models that fit exactly as well.")
    if table.verdicts is not None and (table.verdicts == Verdict.DISPUTED).any():
        caption.append("Disputed: a model with hidden causes or loops disagrees.")
    if "differs" in columns:
        mark = " * It differs between them." if labelled_by else ""
        caption.append(f"Means over the groups.{mark}")
    if labelled_by and np.any(columns.get("by_experiments", False)):
        caption.append("† Its direction rests on the experiments.")
    if labelled_by and "unsigned" in columns:
        caption.append("By level: each level has its own effect, which the printout gives.")
    if CURVED in table.words:
        caption.append("Curved: it has no one strength. plot.response draws it.")
    return caption


def _lines(table: EdgeTable) -> _Lines:
    """Judge each edge by an analysis's verdict, or else by a p-value or a frequency."""
    columns = table.columns
    blank = np.full(columns["strength"].shape, "")
    if table.verdicts is not None:
        entries = np.array([_legend_entry(verdict) for verdict in Verdict])
        return _Lines(entries[table.verdicts], _VERDICTS, blank, [])
    if "supported" in columns:
        return _Lines(np.full(blank.shape, "not resampled"), {"not resampled": DOTTED}, blank, [])
    if (measure := next((name for name in _RELIABILITY if name in columns), None)) is None:
        return _Lines(blank, {}, blank, [])
    reliability = 1 - columns[measure] if measure == "wald_p_value" else columns[measure]
    caption = [f"The line, and any figure in brackets: {_RELIABILITY[measure]}."]
    has_warning = (columns.get("p_value_warning", blank) != "") & (columns["strength"] != 0)
    if has_warning.any():
        caption.append("? marks a p-value whose ψ model misfits, or that is too noisy to trust.")
    if measure != "wald_p_value" and is_unpruned(table.fit):
        caption.append("Unpruned: a solid edge has a stable direction, but need not exist.")
    high, low = f"{_RELIABLE} or more", f"under {_RELIABLE}"
    entries = np.where(reliability >= _RELIABLE, high, low)
    figures = np.char.mod(" (%.2f", reliability) + np.where(has_warning, "?)", ")")
    return _Lines(entries, {high: SOLID, low: DASHED}, figures, caption)


def _legend_entry(verdict: Verdict) -> str:
    believe, caution, hidden, disputed, direction, existence, unchecked = _VERDICTS
    if verdict == Verdict.DISPUTED:
        return disputed
    if verdict == Verdict.UNCHECKED:
        return unchecked
    if verdict in (Verdict.DIRECTION, Verdict.UNDIRECTED):
        return direction
    entries = {Standing.BELIEVE: believe, Standing.CAUTION: caution, Standing.HIDDEN_CAUSE: hidden}
    return entries.get(verdict.standing, existence)


def compare_edges(first: Edges, second: Edges, titles: Sequence[str]) -> Edges:
    """Style each edge by the graphs that have it. One that they direct both ways is drawn once."""
    if isinstance(titles, str) or len(titles) != 2 or len(set(titles)) != 2:
        raise ValueError("titles must be two different names, such as ('estimate', 'truth').")
    one, other = (as_label(str(title), 24) for title in titles)
    legend = {
        "in both": Style(_INK, SOLID, 1.4),
        f"only in {one}": Style("#d95f02", DASHED, 1.6),
        f"only in {other}": Style("#5e3c99", DOTTED, 1.6),
        f"as in {one}; reversed in {other}": Style("#1b7837", DASH_DOT, 1.6),
    }
    both, only_first, only_second, opposite = legend
    ours, theirs = (
        [(a.cause, a.effect) for a in edges.arrows if _ABSENT not in a.legend_entries]
        for edges in (first, second)
    )
    entries = dict.fromkeys(ours, only_first) | dict.fromkeys(set(ours) & set(theirs), both)
    for edge in theirs:
        if edge not in entries and entries.get(edge[::-1]) == only_first:
            entries[edge[::-1]] = opposite
        else:
            entries.setdefault(edge, only_second)
    arrows = [Arrow(*edge, legend[entry], "", (entry,)) for edge, entry in entries.items()]
    return Edges(arrows, legend, [])


def merge_over_lags(edges: Edges, fit: Fit, is_labelled: bool) -> Edges:
    """Return one arrow for each pair of a series' variables, labelled with its lags.

    It has the line of the pair's most reliable edge, and the width of the strongest.
    """
    by_pair: dict[tuple[str, str], dict[int, Arrow]] = {}
    for arrow in edges.arrows:
        lag, j = divmod(fit.index(arrow.cause), len(fit.order))
        by_pair.setdefault((fit.labels[j], arrow.effect), {})[lag] = arrow
    merged, rank = [], {entry: k for k, entry in enumerate(edges.legend)}
    for (cause, effect), by_lag in by_pair.items():
        arrows = [by_lag[lag] for lag in sorted(by_lag)]
        best = min(arrows, key=lambda arrow: rank.get(arrow.legend_entries[0], 0))
        style = best.style._replace(width=max(arrow.style.width for arrow in arrows))
        entries = best.legend_entries
        if len({arrow.legend_entries[1] for arrow in arrows}) > 1:
            style = style._replace(colour=NEUTRAL, has_hollow_head=False)
            entries = (entries[0], _UNSIGNED)
        lags = (f"({lag})" if by_lag[lag].style.dashes else str(lag) for lag in sorted(by_lag))
        label = ", ".join(lags) if is_labelled or cause == effect else ""
        merged.append(Arrow(cause, effect, style, label, entries))
    caption = "Labels: lags in steps; ↺ those of a variable's own past."
    if any("(" in arrow.label for arrow in merged):
        caption += " Doubtful ones are in brackets."
    return Edges(merged, edges.legend, [caption, *edges.caption])
