"""What the pictures share."""

import textwrap
from typing import Any

from jlingam.base.extras import require
from jlingam.base.summary import escape_controls
from jlingam.graphs.fit import Fit
from jlingam.report.edges import graph_of

POSITIVE, NEGATIVE, NEUTRAL = "#b2182b", "#2166ac", "#666666"


def axes(ax: Any, width: float, height: float) -> Any:
    """Return ``ax``, or new axes on a figure of this size in inches."""
    if ax is not None:
        return ax
    pyplot = require("matplotlib.pyplot", "Plotting")
    return pyplot.subplots(figsize=(width, height), layout="constrained")[1]


def as_label(name: str, width: int, lines: int) -> str:
    """Wrap a column's name, and keep Matplotlib from reading it as mathematics."""
    rows = textwrap.wrap(name := escape_controls(" ".join(name.split())), width) or [""]
    if len(rows) > lines:  # long names tend to differ at their ends
        rows = [*rows[: lines - 1], "…" + name[1 - width :]]
    return "\n".join(rows).replace("$", r"\$")


def series_of(result: Any, what: str) -> Fit:
    """Return the fit that ``result`` is about, which must be that of a time series."""
    if not (fit := graph_of(result)).lags:
        raise ValueError(f"{what} needs the fit of a time series, or its analysis or bootstrap.")
    return fit
