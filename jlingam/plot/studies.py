"""The means of a simulation study, with their error bars."""

import itertools
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from jlingam.base.labels import listed
from jlingam.plot.canvas import as_label, new_axes
from jlingam.sweeps.grid import Label, cell_labels
from jlingam.sweeps.study import Study, as_study, means_of, numbers_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MARKERS = "osD^vPX*"
_LINES = ("-", "--", ":", "-.")
_MOST_TICKS = 8
_LOG_RANGE = 10  # values that span this factor get a logarithmic axis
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

    ax = ax or new_axes(6.5, 4)
    places, is_numeric = _set_x_axis(ax, settings[x])
    order = np.argsort(places)
    others = [name for name in settings if name != x]
    colours = len(settings[others[-1]]) if others else 1
    drawn = []
    for k, cells in enumerate(lines.values()):
        style, colour = divmod(k, colours)
        shift = 0 if is_numeric else _WIDTH_OF_A_GROUP * ((k + 0.5) / len(lines) - 0.5)
        bars = ax.errorbar(
            places[order] + shift,
            means[cells][order],
            errors[cells][order],
            color=f"C{colour}",
            marker=_MARKERS[style % len(_MARKERS)],
            linestyle=_LINES[style % len(_LINES)] if is_numeric else "none",
            markersize=4,
            capsize=2,
        )
        drawn.append(bars)
    ax.set(xlabel=as_label(x, 60), ylabel=as_label(y, 60))
    if others:
        # The texts are set afterwards, since Matplotlib skips a label that starts with "_".
        legend = ax.legend(
            drawn, ["."] * len(drawn), loc="upper left", bbox_to_anchor=(1, 1), fontsize=8
        )
        legend.set_title(as_label(", ".join(others), 40))
        for text, line in zip(legend.get_texts(), lines, strict=True):
            text.set_text(as_label(", ".join(map(str, line)), 40))
    return ax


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
    if is_numeric and 0 < _LOG_RANGE * places.min() <= places.max():
        gaps = [b - a for a, b in itertools.pairwise(sorted(places))]
        if max(gaps) > 2 * min(gaps):  # unless they are about evenly spaced
            ax.set_xscale("log")
            ax.set_xticks([], minor=True)
    if not is_numeric:
        ax.set_xticks(places, [as_label(str(label), 14, 3) for label in labels])
    elif len(labels) <= _MOST_TICKS:
        ax.set_xticks(places, [f"{place:g}" for place in places])
    return places, is_numeric
