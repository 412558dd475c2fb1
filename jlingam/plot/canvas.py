"""What the pictures share: colours, axes and labels."""

import math
import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from jlingam.base.extras import require
from jlingam.inference.resampling.verdicts import Standing
from jlingam.report.summary import escape_controls

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes

_MOST_NAMES = 60  # along a heat map

POSITIVE, NEGATIVE, NEUTRAL = "#b2182b", "#2166ac", "#666666"
MARKERS = {  # by conclusion: the shape, its colour and its filling
    Standing.BELIEVE: ("o", "black", "black"),
    Standing.CAUTION: ("s", "black", "black"),
    Standing.HIDDEN_CAUSE: ("D", "#d95f02", "#d95f02"),
    Standing.UNCERTAIN: ("o", NEUTRAL, "white"),
}
COLOURS = 10  # in Matplotlib's cycle


def new_axes(width: float, height: float) -> "Axes":
    """Return the axes of a new figure of this size in inches."""
    pyplot = require("matplotlib.pyplot", "Plotting")
    return pyplot.subplots(figsize=(width, height), layout="constrained")[1]


def as_label(name: str, width: int, lines: int = 1) -> str:
    """Return a name wrapped to ``lines`` of ``width``, which Matplotlib will not read as TeX."""
    name = escape_controls(" ".join(name.split()))
    rows = textwrap.wrap(name, width) or [""]
    if len(rows) > lines:  # long names tend to differ at their ends
        rows = [*rows[: lines - 1], "…" + name[1 - width :]]
    return "\n".join(rows).replace("$", r"\$")


def add_legend(ax: "Axes", lines: Sequence["Artist"], names: Sequence[str]) -> None:
    """Name the ``lines``, if there are several and each has a colour of its own."""
    if 1 < len(names) <= COLOURS:
        legend_with_texts(ax, lines, [as_label(name, 28) for name in names], fontsize=7)


def legend_with_texts(
    ax: "Axes", lines: Sequence["Artist"], texts: Sequence[str], **options: Any
) -> None:
    """Draw a legend with these very ``texts``. Matplotlib would skip one that starts with "_"."""
    legend = ax.legend(lines, ["."] * len(texts), **options)
    for shown, text in zip(legend.get_texts(), texts, strict=True):
        shown.set_text(text)


def label_heat_map(ax: "Axes", rows: Sequence[str], columns: Sequence[str]) -> None:
    """Name a heat map's rows and columns, in a font that fits; of very many, only some."""
    step = math.ceil(max(len(rows), len(columns)) / _MOST_NAMES)
    across, down = (range(0, len(names), step) for names in (columns, rows))
    size = min(9, 300 / len(across))
    ax.set_xticks(
        across, columns[::step], rotation=45, ha="right", rotation_mode="anchor", fontsize=size
    )
    ax.set_yticks(down, rows[::step], fontsize=size)
