"""The means of a simulation study, with their error bars."""

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jlingam.base.extras import require
from jlingam.base.labels import listed
from jlingam.plot.canvas import COLOURS, NEUTRAL, as_label, legend_with_texts, new_axes
from jlingam.sweeps.grid import Label, cell_labels
from jlingam.sweeps.study import Study, as_study, means_of, numbers_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MARKERS = "osD^vPX*"
_LINES = ("-", "--", ":", "-.")
_MOST_TICKS = 8
_LEGEND_ROWS = 20
_LOG_RANGE = 10  # uneven values that span this factor get a logarithmic axis
_WIDTH_OF_A_GROUP = 0.6  # of the points at one named value, whose error bars would overlap


def study(
    results: Study | Mapping[str, object],
    y: str | None = None,
    *,
    x: str | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw the mean of the result ``y`` against the setting ``x``, ± one standard error.

    By default both are the first. The other settings get a line for each combination: its colour
    shows the last of them, and its marker the rest. Trials that gave NaN are left out.
    """
    results = as_study(results)
    numbers, settings = numbers_of(results), dict(results.settings)
    y = _chosen("y", y, list(numbers), "a number that each trial returns")
    x = _chosen("x", x, list(settings), "a setting of the grid")
    means, errors, _ = means_of(numbers[y])
    lines: dict[tuple[Label, ...], list[int]] = {}
    for k, labels in enumerate(cell_labels(results.settings)):
        lines.setdefault(tuple(v for name, v in labels.items() if name != x), []).append(k)

    ax = ax or new_axes(7, 4)
    places, is_numeric = _set_x_axis(ax, settings[x])
    order = np.argsort(places)
    others = [name for name in settings if name != x]
    colours = _colours(len(settings[others[-1]]) if others else 1)
    entries: dict[str, dict[str, Any]] = {}
    for k, (line, cells) in enumerate(lines.items()):
        rest, last = divmod(k, len(colours))
        style: dict[str, Any] = {
            "marker": _MARKERS[rest % len(_MARKERS)],
            "linestyle": _LINES[(rest + rest // len(_MARKERS)) % len(_LINES)] if is_numeric else "",
        }
        shift = 0 if is_numeric else _WIDTH_OF_A_GROUP * ((k + 0.5) / len(lines) - 0.5)
        points = places[order] + shift, means[cells][order], errors[cells][order]
        ax.errorbar(*points, color=colours[last], markersize=4, capsize=2, **style)
        texts = [as_label(f"{name}: {v}", 36) for name, v in zip(others, line, strict=True)]
        if texts and rest == 0:
            entries[texts[-1]] = {"color": colours[last], "linewidth": 4}
        if len(texts) > 1 and last == len(colours) - 1:
            entries["\n".join(texts[:-1])] = {"color": NEUTRAL, **style}
    ax.set(xlabel=as_label(x, 60), ylabel=as_label(y, 60))
    if entries:
        _add_legend(ax, entries)
    return ax


def _colours(count: int) -> list[Any]:
    """Return Matplotlib's usual colours, or if those are too few, shades of one scale."""
    if count <= COLOURS:
        return [f"C{k}" for k in range(count)]
    return list(require("matplotlib", "Plotting").colormaps["viridis"](np.linspace(0, 1, count)))


def _add_legend(ax: "Axes", entries: dict[str, dict[str, Any]]) -> None:
    """Show the line of each style beside its text."""
    line = require("matplotlib.lines", "Plotting").Line2D
    handles = [line([], [], **style) for style in entries.values()]
    columns = math.ceil(sum(text.count("\n") + 1 for text in entries) / _LEGEND_ROWS)
    outside = {"loc": "upper left", "bbox_to_anchor": (1, 1)}
    legend_with_texts(ax, handles, list(entries), ncols=columns, fontsize=8, **outside)


def _chosen(option: str, name: str | None, names: list[str], kind: str) -> str:
    """Return ``name`` if it is one of ``names``, or for ``None`` the first."""
    if name is None and names:
        return names[0]
    if name is None or name not in names:
        known = f"one of {listed(names)}" if names else "and there is none"
        raise ValueError(f"{option} must name {kind}, {known}.")
    return name


def _set_x_axis(ax: "Axes", labels: Sequence[Label]) -> tuple[np.ndarray, bool]:
    """Mark the values of a setting, and return their places and whether they are numbers."""
    is_numeric = all(type(label) in (int, float) for label in labels)
    is_numeric = is_numeric and bool(np.isfinite(np.array(labels, float)).all())
    places = np.array(labels if is_numeric else range(len(labels)), float)
    positive = np.sort(places[places > 0])
    gaps = np.diff(positive)
    spans_widely = len(gaps) > 0 and positive[-1] >= _LOG_RANGE * positive[0]
    if is_numeric and places.min() >= 0 and spans_widely and gaps.max() > 2 * gaps.min():
        ax.set_xscale("symlog", linthresh=positive[0], linscale=0.5)  # which has room for zero
        ax.set_xticks([], minor=True)
    if not is_numeric:
        ax.set_xticks(places, [as_label(str(label), 14, 3) for label in labels])
    elif len(labels) <= _MOST_TICKS:
        ax.set_xticks(places, [f"{place:g}" for place in places])
    return places, is_numeric
