"""A fit, row by row: the residuals, and each row's influence on an edge."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from jlingam.base.extras import require
from jlingam.base.labels import Variable, column_names, index_of, labels_of
from jlingam.data.checks import Data
from jlingam.graphs.fit import Fit, cause_labels, mean_effects
from jlingam.graphs.queries import category_columns
from jlingam.inference.checks.assumptions import Assumptions, check_assumptions
from jlingam.inference.effects.influence import influence as row_influence
from jlingam.inference.effects.residuals import residual_rows
from jlingam.plot.canvas import NEGATIVE, NEUTRAL, POSITIVE, as_label, axes
from jlingam.report.edges import graph_of
from jlingam.report.findings import CAUSE_NAMES

_MOST_PANELS = 20
_MOST_POINTS = 3000
_NUMBERED = 5


def residuals(X: Data, fit: Any, variables: Sequence[Variable] | None = None) -> Any:
    """Draw each residual against its fitted value, and return the figure.

    The lines are its running mean and spread: flat and parallel if the model holds. Crosses are the
    outlying rows. A residual with no parents or with serial dependence is drawn against
    the row number. Without ``variables``, up to 20 are shown, those with a named flaw first.
    With groups, gaps or categories, the unit is a residual's deviation.
    """
    graph = graph_of(fit)
    return panels(X, graph, check_assumptions(X, graph), variables)


def panels(
    X: Data, graph: Fit, checked: Assumptions, variables: Sequence[Variable] | None = None
) -> Any:
    """`residuals`, for a fit that has been ``checked``."""
    labels = labels_of(checked.names, len(graph.order))
    rows = residual_rows(X, graph)
    found = {cause: getattr(checked, cause) for cause in CAUSE_NAMES}
    found = {cause: np.asarray(marks) for cause, marks in found.items() if marks is not None}
    flaws = [[CAUSE_NAMES[cause] for cause in found if found[cause][i]] for i in range(len(labels))]
    numbers = [i for i in np.asarray(graph.order).tolist() if i not in category_columns(graph)]
    shown = sorted(numbers, key=lambda i: not flaws[i])[:_MOST_PANELS]
    if variables is not None:
        shown = [index_of(variable, checked.names, len(labels)) for variable in variables]
    if not numbers or set(shown) - set(numbers):
        raise ValueError("A category has no residual to draw.")
    if not shown:
        raise ValueError("variables must name at least one variable.")

    across = min(4, len(shown))
    down = -(-len(shown) // across)
    pyplot = require("matplotlib.pyplot", "Plotting")
    figure = pyplot.figure(figsize=(3.1 * across, 2.6 * down), layout="constrained")
    for place, i in enumerate(shown, 1):
        drifts = any(
            found[cause][i] for cause in ("serial", "trend", "unit_root") if cause in found
        )
        by_row = drifts or not np.any(mean_effects(graph)[i])
        fitted, residual, ordinary, usable = (part[i] for part in rows)
        x = np.arange(len(fitted)) if by_row else fitted
        ax = figure.add_subplot(down, across, place)
        _panel(ax, x[usable], residual[usable], ordinary[usable])
        ax.set_xlabel("row" if by_row else "fitted value", fontsize=8)
        title = "\n".join(
            [as_label(labels[i], 28, 1), ", ".join(flaws[i][:2]), ", ".join(flaws[i][2:])]
        )
        ax.set_title(title.strip(), fontsize=9, color=POSITIVE if flaws[i] else "black")
    figure.supylabel("residual", fontsize=9)
    return figure


def influence(X: Data, fit: Any, cause: Variable, effect: Variable, *, ax: Any = None) -> Any:
    """Draw how far the strength of ``cause -> effect`` moves if each row is left out.

    The five largest moves carry their rows' numbers, counted from 0.
    """
    graph: Any = graph_of(fit)
    moves = np.asarray(row_influence(X, graph, cause, effect))
    graph = dataclasses.replace(graph, names=graph.names or column_names(X))
    j, i = graph.index(cause), graph.index(effect)
    largest = np.argsort(-np.abs(moves))[:_MOST_POINTS]
    ax = axes(ax, 6.4, 3.2)
    ax.vlines(largest, 0, moves[largest], np.where(moves[largest] > 0, POSITIVE, NEGATIVE), lw=0.8)
    for row in largest[:_NUMBERED]:
        side = "bottom" if moves[row] > 0 else "top"
        ax.text(row, moves[row], str(row), ha="center", va=side, fontsize=8)
    ax.axhline(0, color=NEUTRAL, linewidth=0.6)
    ax.margins(y=0.12)
    edge = " -> ".join(as_label(cause_labels(graph)[k], 28, 1) for k in (j, i))
    ax.set(xlabel="row", ylabel="change if it is left out")
    ax.set_title(f"{edge}, of strength {float(mean_effects(graph)[i, j]):.3g}", fontsize=10)
    return ax


def _panel(ax: Any, x: np.ndarray, residual: np.ndarray, ordinary: np.ndarray) -> None:
    kept = np.flatnonzero(ordinary)
    if len(kept) < 2:  # with gaps, no row may have a variable and all its parents
        return
    drawn = kept[:: -(-len(kept) // _MOST_POINTS)]
    ax.plot(x[drawn], residual[drawn], ".", color=NEUTRAL, markersize=2, alpha=0.4, rasterized=True)
    bins = np.array_split(kept[np.argsort(x[kept])], int(np.clip(len(kept) // 40, 2, 15)))
    centre, mean, spread = np.array(
        [(np.median(x[rows]), residual[rows].mean(), residual[rows].std()) for rows in bins]
    ).T
    for side, style in ((0, "-"), (-1, "--"), (1, "--")):
        ax.plot(centre, mean + side * spread, style, color=NEGATIVE, linewidth=1.2)
    # Strays stand at the border, so that they do not flatten the rest.
    across, up = ax.get_xlim(), ax.get_ylim()
    strays = np.clip(x[~ordinary], *across), np.clip(residual[~ordinary], *up)
    ax.plot(*strays, "x", color=POSITIVE, markersize=4, clip_on=False, in_layout=False)
    ax.set(xlim=across, ylim=up)
    ax.tick_params(labelsize=7)
