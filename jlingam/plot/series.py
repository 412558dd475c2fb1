"""A time series' effects over time."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jlingam.base.extras import require
from jlingam.base.labels import Variable, index_of
from jlingam.plot.canvas import NEUTRAL, as_label, series_of

_MOST_PANELS = 6  # across, and down


def responses(
    result: Any,
    causes: Sequence[Variable] | None = None,
    effects: Sequence[Variable] | None = None,
    *,
    steps: int = 10,
    level: float = 0.95,
    cumulative: bool = False,
) -> Any:
    """Draw a series' impulse responses, a column for each cause, and return the figure.

    An analysis or a bootstrap adds bands at this ``level``, and groups get a line each. Without
    ``causes`` or ``effects``, the six that reach, or are reached by, the most others are shown.
    """
    fit = series_of(result, "plot.responses")
    m, paths = len(fit.order), np.asarray(fit.impulse_responses(steps, cumulative=cumulative))
    paths = paths.reshape(-1, steps + 1, m, m)
    bands = None
    if getattr(result, "samples", None) is not None:
        bands = np.reshape(
            result.response_interval(steps, level, cumulative=cumulative), (2, *paths.shape)
        )

    def shown(given: Sequence[Variable] | None, axis: int) -> list[int]:
        if given is None:
            reach = paths.any(axis=(0, 1)).sum(axis=axis)
            chosen = np.argsort(-reach, kind="stable")[:_MOST_PANELS]
            return [j for j in np.asarray(fit.order).tolist() if j in chosen]
        listed = [given] if isinstance(given, str | int) else list(given)
        if not listed:
            raise ValueError("causes and effects must each name at least one variable.")
        return [index_of(variable, fit.names, m) for variable in listed]

    across, down, time = shown(causes, 0), shown(effects, 1), np.arange(steps + 1)
    pyplot = require("matplotlib.pyplot", "Plotting")
    size = 1.2 + 1.9 * len(across), 1 + 1.5 * len(down)
    figure, panels = pyplot.subplots(
        len(down), len(across), figsize=size, sharex=True, squeeze=False, layout="constrained"
    )
    groups = fit.groups or ("",)
    for (row, column), ax in np.ndenumerate(panels):
        i, j = down[row], across[column]
        ax.axhline(0, color=NEUTRAL, linewidth=0.6)
        for k, label in enumerate(groups):
            ax.plot(time, paths[k, :, i, j], ".-", color=f"C{k}", label=as_label(label, 20, 1))
            if bands is not None:
                ax.fill_between(time, *bands[:, k, :, i, j], color=f"C{k}", alpha=0.2, linewidth=0)
        ax.tick_params(labelsize=7)
        ax.locator_params(axis="x", integer=True)
        ax.set_title("" if row else f"shock to {as_label(fit.labels[j], 16, 2)}", fontsize=9)
        ax.set_ylabel("" if column else as_label(fit.labels[i], 16, 2), fontsize=9)
    if 1 < len(groups) <= 10:
        panels[0, -1].legend(fontsize=7)
    kind = "cumulative response" if cumulative else "response"
    note = "" if bands is None else f", with a {level:.0%} band"
    figure.supxlabel(f"steps after a shock of one unit; {kind}{note}", fontsize=9)
    return figure
