"""What the pictures share."""

import textwrap
from typing import Any

from jlingam.io.extras import require

POSITIVE, NEGATIVE, NEUTRAL = "#b2182b", "#2166ac", "#666666"


def axes(ax: Any, width: float, height: float) -> Any:
    """Return ``ax``, or new axes on a figure of this size in inches."""
    if ax is not None:
        return ax
    pyplot = require("matplotlib.pyplot", "Plotting")
    return pyplot.subplots(figsize=(width, height), layout="constrained")[1]


def as_label(name: str, width: int, lines: int) -> str:
    """Wrap a column's name, and keep Matplotlib from reading it as mathematics."""
    rows = textwrap.wrap(name, width) or [""]
    if len(rows) > lines:  # long names tend to differ at their ends
        rows = [*rows[: lines - 1], "…" + name[1 - width :]]
    return "\n".join(rows).replace("$", r"\$")


def label_edge(ax: Any, spot: Any, text: str, colour: str) -> None:
    """Write ``text`` over an arrow, at ``spot`` (2,)."""
    backing = {"boxstyle": "round,pad=0.1", "fc": "white", "ec": "none", "alpha": 0.85}
    ax.text(*spot, text, color=colour, fontsize=8, ha="center", va="center", bbox=backing, zorder=4)
