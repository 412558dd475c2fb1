"""Pictures of total effects: all those on one outcome, and the response to one cause."""

import itertools
from typing import TYPE_CHECKING, Any

import numpy as np

from jlingam.analysis import Analysis
from jlingam.base.checks import check_count
from jlingam.base.labels import Variable
from jlingam.inference.effects.effect import Effects
from jlingam.inference.effects.questions import Question, pair_of
from jlingam.inference.effects.response import response_curve
from jlingam.inference.effects.totals import may_be_reversed
from jlingam.plot.canvas import MARKERS, NEUTRAL, add_legend, as_label, new_axes
from jlingam.report.effect_table import NO_EFFECT, EffectRow, effect_rows
from jlingam.report.summary import format_interval

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_CAUSES = 20
_MARKERS = {str(k): v for k, v in MARKERS.items()} | {NO_EFFECT: ("x", NEUTRAL, NEUTRAL)}


def effects_on(
    result: Effects | Analysis,
    outcome: Variable | None = None,
    *,
    top: int = _MOST_CAUSES,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw the ``top`` causes' total effects on an outcome, in standard deviations, with intervals.

    Pass an analysis and the ``outcome``, or the result of its `effects_on`.
    """
    check_count("top", top)
    if isinstance(result, Analysis) and outcome is not None:
        return _forest(result.effects_on(outcome), top, ax)
    if isinstance(result, Effects) and outcome is None:
        return _forest(result, top, ax)
    raise ValueError(
        "plot.effects_on needs an analysis and an outcome, or else the result of effects_on alone."
    )


def _forest(ranking: Effects, top: int, ax: "Axes | None") -> "Axes":
    ranking._require_single()
    effects, first = ranking.effects[:top], ranking.effects[0]
    if first.standardizer is None:
        raise ValueError("These effects have no standard deviations, so run analyze again.")
    rows = [
        (row, np.asarray(effect.standardizer)) for effect in effects for row in effect_rows(effect)
    ]
    ax = ax or new_axes(7, 1.6 + 0.26 * len(rows))
    ax.axvline(0, color=NEUTRAL, linewidth=0.6)
    marks = {}
    for y, (row, factor) in enumerate(rows):
        standing = row.conclusion.replace(";", ":").partition(":")[0]
        marker, colour, fill = _MARKERS[standing]
        lower, upper = factor * row.lower, factor * row.upper
        if np.isfinite([lower, upper]).all():
            ax.hlines(y, lower, upper, color=colour, linewidth=1.2)
        elif row.lower or row.upper:
            _write_interval(ax, row, y)
        if row.standardized is not None and not row.is_arbitrary:
            (marks[standing],) = ax.plot(row.standardized, y, marker, color=colour, mfc=fill, ms=5)
    labels = [_row_label(row, len(first.levels) > 1) for row, _ in rows]
    ax.set_yticks(range(len(rows)), labels, fontsize=8)
    ax.set_ylim(len(rows) - 0.4, -0.6)
    ax.set_xlabel(f"in standard deviations, with a {100 * first.level:g}% interval")
    title = f"total effects on {_target(ranking.outcome, first.levels)}"
    if len(effects) < len(ranking.effects):
        title += f"; the {len(effects)} largest of {len(ranking.effects)}"
    ax.set_title(title, fontsize=10, pad=22)
    if shown := [standing for standing in _MARKERS if standing in marks]:
        place: dict[str, Any] = {
            "loc": "lower center",
            "bbox_to_anchor": (0.5, 1),
            "borderaxespad": 0,
        }
        ax.legend([marks[s] for s in shown], shown, ncols=5, frameon=False, fontsize=8, **place)
    return ax


def _write_interval(ax: "Axes", row: EffectRow, y: int) -> None:
    """Write an interval that cannot be drawn, at the right of its row."""
    _, lower, upper = format_interval(row.estimate, row.lower, row.upper)
    text = "no sum" if np.isnan(row.estimate) else f"{lower} to {upper}, in the data's units"
    beside = ax.get_yaxis_transform()
    ax.text(1.01, y, text, transform=beside, va="center", fontsize=7, color=NEUTRAL)


def _row_label(row: EffectRow, has_levels: bool) -> str:
    label = as_label(row.cause, 28)
    if row.change:
        label += f", {as_label(row.change, 28)}"
    if has_levels:
        label += f" → {as_label(str(row.level), 16)}"
    if row.group is not None:
        label += f" in group {as_label(row.group, 16)}"
    return f"{label} (direction?)" if row.undirected else label


def _target(effect: str, levels: tuple[str, ...]) -> str:
    """Name what changes, for an axis or a title."""
    name = as_label(effect, 28)
    if len(levels) == 1:
        return f"P({name} = {as_label(levels[0], 16)})"
    return f"P(each level of {name})" if levels else name


def response(
    analysis: Analysis,
    cause: Variable,
    effect: Variable,
    *,
    level: float = 0.95,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw how far setting the cause to each value moves the effect from its mean, along all paths.

    The curve spans the range of the data, and its band holds for each value on its own. A category
    gets points with bars. Each group, and each level of an effect that has several, gets a colour.
    """
    if not isinstance(analysis, Analysis):
        raise ValueError(f"plot.response needs an analysis, not a {type(analysis).__name__}.")
    analysis._require_single()
    fit, curve = analysis.fit, response_curve(analysis._basis, cause, effect, level)
    j, i = pair_of(fit, cause, effect)
    levels = curve.effect_levels if len(curve.effect_levels) > 1 else ("",)
    series = list(itertools.product(enumerate(fit.groups or ("",)), enumerate(levels)))
    ax = ax or new_axes(6, 4)
    ax.axhline(0, color=NEUTRAL, linewidth=0.6)
    lines, names = [], []
    for k, ((g, group), (v, of_effect)) in enumerate(series):
        estimate, lower, upper = (f[g, :, v] for f in (curve.estimate, curve.lower, curve.upper))
        if curve.cause_levels:
            x = np.arange(len(estimate)) + 0.5 * ((k + 0.5) / len(series) - 0.5)
            ax.vlines(x, lower, upper, color=f"C{k}")
            lines += ax.plot(x, estimate, "o", color=f"C{k}")
        else:
            ax.fill_between(curve.settings, lower, upper, color=f"C{k}", alpha=0.2, linewidth=0)
            lines += ax.plot(curve.settings, estimate, color=f"C{k}")
        names.append(" in ".join(filter(None, (of_effect, group))))
    add_legend(ax, lines, names)
    if count := len(curve.cause_levels):
        ticks = [as_label(name, 14, 2) for name in curve.cause_levels]
        ax.set_xticks(range(count), ticks, rotation=90 if count > 6 else 0)
        ax.set_xlim(-0.5, count - 0.5)
    ax.set_xlabel(f"{as_label(fit.labels[j], 48)} is set to")
    ax.set_ylabel(f"change in {_target(fit.labels[i], curve.effect_levels)}")
    title = f"the response, with {100 * level:g}% limits"
    if may_be_reversed(fit, Question(j, i, curve.settings, 0.0)):
        title += "\nIt depends on a direction that cannot be told; the limits allow for both."
    elif np.mean((curve.lower == 0) != (curve.upper == 0)) > 0.5:
        title += "\nThey reach 0, since the graph may have no such path."
    ax.set_title(title, fontsize=10)
    return ax
