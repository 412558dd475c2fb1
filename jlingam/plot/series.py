"""A time series' effects: as one graph of its variables, and over time."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jlingam.base.labels import Variable, index_of
from jlingam.graphs.series import SeriesFit
from jlingam.io.edges import edge_fields, graph_of
from jlingam.io.extras import require
from jlingam.plot.canvas import NEGATIVE, NEUTRAL, POSITIVE, as_label, axes, label_edge

_MOST_PANELS = 6  # across, and down
_MOST_LABELS = 40
_BOW = 0.15  # of an arrow, so that those in opposite directions lie apart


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
    fit = _series_of(result, "plot.responses")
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
    groups = getattr(fit, "groups", ("",))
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


def merged_graph(result: Any, solid: np.ndarray, ax: Any) -> Any:
    """Draw one node for each variable. A lag is in brackets unless its edge (m, c) is ``solid``."""
    fit = _series_of(result, "merge_lags")
    m = len(fit.order)
    strengths = edge_fields(result, to_draw=True)["strength"].reshape(m, -1, m)
    solid = solid.reshape(strengths.shape) & (strengths != 0)
    joined = np.count_nonzero(strengths, axis=1) > 0
    angles = 2 * np.pi * np.argsort(np.asarray(fit.order)) / m
    points, side = np.column_stack([np.sin(angles), np.cos(angles)]), min(4.5 + 0.25 * m, 13)
    ax = axes(ax, side, side)

    def lags(i: int, j: int) -> str:
        found = np.flatnonzero(strengths[i, :, j])
        return ", ".join(str(lag) if solid[i, lag, j] else f"({lag})" for lag in found)

    def node(i: int, zorder: int) -> Any:
        text = as_label(fit.labels[i], 16, 2) + f"\n↺ {lags(i, i)}" * bool(joined[i, i])
        box = {"boxstyle": "round,pad=0.3", "fc": "white", "ec": NEUTRAL}
        style = {"ha": "center", "va": "center", "fontsize": 10 if m <= 15 else 8}
        return ax.text(*points[i], text, bbox=box, zorder=zorder, **style).get_bbox_patch()

    # An arrow can end only at a box that is drawn before it, so names are drawn again on top.
    boxes = [node(i, zorder) for zorder in (3, 5) for i in range(m)]
    pairs = np.argwhere(joined & ~np.eye(m, dtype=bool))
    for i, j in pairs:
        own = strengths[i, :, j]
        colour = POSITIVE if own.min() >= 0 else NEGATIVE if own.max() <= 0 else NEUTRAL
        arrow = {"patchA": boxes[j], "patchB": boxes[i], "arrowstyle": "-|>", "mutation_scale": 13}
        arrow |= {"connectionstyle": f"arc3,rad={_BOW}", "color": colour}
        arrow |= {"linestyle": "-" if solid[i, :, j].any() else "--"}
        ax.annotate("", points[i], points[j], arrowprops=arrow, zorder=3.5)
        if len(pairs) <= _MOST_LABELS:
            along = points[i] - points[j]
            spot = points[j] + 0.4 * along + 0.48 * _BOW * np.array([along[1], -along[0]])
            label_edge(ax, spot, lags(i, j), colour)
    ax.set(xlim=(-1.3, 1.3), ylim=(-1.25, 1.25), xticks=[], yticks=[], frame_on=False, aspect=1)
    doubts = "; uncertain ones in brackets" * bool((solid != (strengths != 0)).any())
    ax.set_xlabel(f"lags in steps, and ↺ those of a variable's own past{doubts}", fontsize=9)
    return ax


def _series_of(result: Any, what: str) -> SeriesFit:
    if not isinstance(fit := graph_of(result), SeriesFit):
        raise ValueError(f"{what} needs the fit of a time series, or its analysis or bootstrap.")
    return fit
