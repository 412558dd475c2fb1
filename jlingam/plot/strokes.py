"""How each edge of a result is drawn, and the key that explains it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jlingam.base.summary import format_number
from jlingam.graphs.fit import Fit, cause_labels, mean_effects
from jlingam.graphs.queries import is_unpruned, unsigned_pairs
from jlingam.inference.resampling.verdicts import Standing, Verdict
from jlingam.plot.canvas import NEGATIVE, NEUTRAL, POSITIVE, as_label
from jlingam.plot.sketch import DASH_DOT, DASHED, DOTTED, SOLID, Stroke
from jlingam.report.edges import EdgeTable

RELIABLE = 0.95
_RELIABILITY = {
    "p_value": "multiscale p-value",
    "frequency": "bootstrap frequency",
    "wald_p_value": "1 - Wald p-value",
}
_THINNEST, _WIDEST = 0.6, 3.2
_INK = "#222222"
_VERDICTS = {
    "believe": SOLID,
    "a hidden cause could explain it": DASH_DOT,
    "direction uncertain": DASHED,
    "existence uncertain": DOTTED,
}


class Link(NamedTuple):
    """An edge between two labels."""

    cause: str
    effect: str
    stroke: Stroke
    label: str
    keys: tuple[str, ...]  # the entries of the legend that explain it


class Links(NamedTuple):
    """A result's edges, and what their legend and caption say."""

    links: list[Link]
    legend: dict[str, Stroke]
    caption: list[str]


def links_of(table: EdgeTable, standardized: np.ndarray | None, shown: str | None) -> Links:
    """Style the edges. Their labels are the ``shown`` field: "strength" or "standardized"."""
    fit, fields = table.fit, dict(table.columns)
    fields |= {} if standardized is None else {"standardized": standardized}
    if shown == "standardized" and shown not in fields:
        raise ValueError("Standardized strengths need an analysis, or the table as data=.")
    verdicts, lines, figures, caption = _verdicts(table)
    heads = {
        "positive": Stroke(POSITIVE, width=0),
        "negative": Stroke(NEGATIVE, width=0, is_hollow=True),
        "no single sign": Stroke(NEUTRAL, width=0),
    }
    legend = {name: Stroke(_INK, dashes, 1.5) for name, dashes in lines.items()} | heads
    legend["fits as well reversed"] = Stroke(NEUTRAL, width=0, has_two_heads=True)
    signs = np.sign(np.reshape(fit.effects, (-1, *mean_effects(fit).shape)))
    marks = {
        mark: fields.get(name, np.zeros(signs.shape[1:], bool))
        for mark, name in (("*", "differs"), ("†", "by_experiments"), ("", "undirected"))
    }
    links, is_signless = [], unsigned_pairs(fit) | (np.ptp(signs, axis=0) > 0)
    for i, j in table.positions:
        sign = list(heads)[2 if is_signless[i, j] else int(fields["strength"][i, j] < 0)]
        size = abs(fields["standardized"][i, j]) if "standardized" in fields else 0.3
        width = _THINNEST + (_WIDEST - _THINNEST) * min(float(size), 1)
        stroke = heads[sign]._replace(dashes=lines.get(verdicts[i, j], SOLID), width=width)
        stroke = stroke._replace(has_two_heads=bool(marks[""][i, j]))
        label = f"{format_number(fields[shown][i, j], 2)}{figures[i, j]}" if shown else ""
        label += "".join(mark for mark, own in marks.items() if own[i, j] and shown)
        keys = (str(verdicts[i, j]), sign, *["fits as well reversed"] * stroke.has_two_heads)
        links.append(
            Link(cause_labels(fit)[j], fit.labels[i], stroke, label.replace("-", "−", 1), keys)
        )
    for name, members, _ in table.hidden_causes:
        links += [Link(name, fit.labels[i], Stroke(NEUTRAL, width=0.8), "", ()) for i in members]
    first = "Labels: strength, in the data's units." * (shown == "strength")
    if "standardized" in fields:
        first += f" {'Labels and width' if shown == 'standardized' else 'Width'}: "
        first += "standardized strength."
    notes = {
        "Means over the groups." + " * It differs between them." * bool(shown): (
            fit.sizes is not None
        ),
        "† Its direction rests on the experiments.": shown and marks["†"].any(),
        "With many levels, a strength is the size of the main contrast.": (
            shown and (unsigned_pairs(fit) & (fields["strength"] != 0)).any()
        ),
    }
    caption = [first.strip(), *caption, *(note for note, holds in notes.items() if holds)]
    return Links(links, legend, list(filter(None, caption)))


def _verdicts(
    table: EdgeTable,
) -> tuple[np.ndarray, dict[str, tuple[float, ...]], np.ndarray, list[str]]:
    """Name each edge's verdict (m, c); give their dashes, what follows each label, and captions."""
    fit, fields = table.fit, table.columns
    blank = np.full(fields["strength"].shape, "")
    if table.verdicts is not None:
        names = np.array([_legend_entry(verdict) for verdict in Verdict])
        return names[table.verdicts], _VERDICTS, blank, []
    if "supported" in fields:
        return np.full(blank.shape, "not resampled"), {"not resampled": DOTTED}, blank, []
    if (kind := next((name for name in _RELIABILITY if name in fields), None)) is None:
        return blank, {}, blank, []
    reliability = 1 - fields[kind] if kind == "wald_p_value" else fields[kind]
    caption = [f"The line, and any figure in brackets: {_RELIABILITY[kind]}."]
    marked = (fields.get("p_value_warning", "") != "") & (fields["strength"] != 0)
    if marked.any():
        caption.append("? marks a p-value whose ψ model misfits, or that is too noisy to trust.")
    if kind != "wald_p_value" and is_unpruned(fit):
        caption.append("Unpruned: a solid edge has a stable direction, but need not exist.")
    lines = {f"{RELIABLE} or more": SOLID, f"under {RELIABLE}": DASHED}
    figures = np.char.mod(" (%.2f", reliability) + np.where(marked, "?)", ")")
    return np.where(reliability >= RELIABLE, *lines), lines, figures, caption


def _legend_entry(verdict: Verdict) -> str:
    believe, hidden, direction, existence = _VERDICTS
    if verdict in (Verdict.DIRECTION, Verdict.UNDIRECTED):
        return direction
    entries = {Standing.BELIEVE: believe, Standing.HIDDEN_CAUSE: hidden}
    return entries.get(verdict.standing, existence)


def compared(first: list[Link], second: list[Link], titles: Sequence[str]) -> Links:
    """Mark each edge by the graphs that have it. One that they direct both ways is drawn once."""
    if isinstance(titles, str) or len(titles) != 2 or len(set(titles)) != 2:
        raise ValueError("titles must be two different names, such as ('estimate', 'truth').")
    one, other = (as_label(str(title), 24, 1) for title in titles)
    legend = {
        "in both": Stroke(_INK, SOLID, 1.4),
        f"only in {one}": Stroke("#d95f02", DASHED, 1.6),
        f"only in {other}": Stroke("#5e3c99", DOTTED, 1.6),
        f"as in {one}; reversed in {other}": Stroke("#1b7837", DASH_DOT, 1.6),
    }
    both, only_first, only_second, turned = legend
    ours, theirs = ([link[:2] for link in links] for links in (first, second))
    kinds = dict.fromkeys(ours, only_first) | dict.fromkeys(set(ours) & set(theirs), both)
    for edge in (edge for edge in theirs if edge not in kinds):
        is_turned = kinds.get(edge[::-1]) == only_first
        kinds[edge[::-1] if is_turned else edge] = turned if is_turned else only_second
    links = [Link(*edge, legend[kind], "", (kind,)) for edge, kind in kinds.items()]
    return Links(links, legend, [])


def merged_lags(styled: Links, fit: Fit, are_labelled: bool) -> Links:
    """Join the edges of each pair of a series' variables into one, labelled with their lags."""
    m, by_pair = len(fit.order), dict[tuple[str, str], list[tuple[int, Link]]]()
    for link in styled.links:
        lag, j = divmod(fit.index(link.cause), m)
        by_pair.setdefault((fit.labels[j], link.effect), []).append((lag, link))
    links, verdicts = [], list(styled.legend)
    for pair, own in by_pair.items():
        own.sort(key=lambda item: item[0])
        lags = ", ".join(f"({lag})" if link.stroke.dashes else str(lag) for lag, link in own)
        best = min((link for _, link in own), key=lambda link: _rank(link.keys[0], verdicts))
        stroke, keys = best.stroke._replace(width=max(k.stroke.width for _, k in own)), best.keys
        if len({link.keys[1] for _, link in own}) > 1:
            stroke = stroke._replace(colour=NEUTRAL, is_hollow=False)
            keys = (keys[0], "no single sign")
        links.append(Link(*pair, stroke, lags * (are_labelled or pair[0] == pair[1]), keys))
    doubts = " Doubtful ones are in brackets." * any("(" in link.label for link in links)
    caption = [f"Labels: lags in steps; ↺ those of a variable's own past.{doubts}"]
    return Links(links, styled.legend, caption + styled.caption)


def _rank(verdict: str, verdicts: list[str]) -> int:
    return verdicts.index(verdict) if verdict else 0
