"""The evidence on a fit: its residuals, each row's influence, its intervals and its tests."""

import dataclasses
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from jax import Array

from jlingam.base.extras import require
from jlingam.base.labels import Variable, column_names, index_of, labels_of
from jlingam.base.result import Result
from jlingam.base.tables import Data, Tables
from jlingam.data.files import as_fitted
from jlingam.graphs.fit import Fit, cause_labels, mean_effects
from jlingam.graphs.queries import category_columns
from jlingam.inference.checks.assumptions import Assumptions, check_assumptions
from jlingam.inference.effects.influence import influence as row_influence
from jlingam.inference.effects.residual_rows import residual_rows
from jlingam.inference.effects.standardizing import standardized
from jlingam.plot.canvas import (
    MARKERS,
    NEGATIVE,
    NEUTRAL,
    POSITIVE,
    as_label,
    label_heat_map,
    new_axes,
)
from jlingam.report.checks import CAUSE_NAMES
from jlingam.report.edges import EdgeTable, graph_of
from jlingam.report.summary import format_count

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_PANELS = 20
_MOST_POINTS = 3000
_FEWEST_IN_A_BIN = 10  # rows, so that a figure which is passed on gives none away
_NUMBERED = 5  # rows of most influence
MOST_INTERVALS = 60
_LEAST_P = 1e-6  # that a colour tells apart


def residuals(X: Tables, fit: Result, variables: Sequence[Variable] | None = None) -> "Figure":
    """Draw each residual against its fitted value, and return the figure.

    The lines are its running mean and spread: flat and parallel if the model holds. Crosses are the
    outlying rows. A residual with no parents or with serial dependence is drawn against
    the row number. Without ``variables``, up to 20 are shown, those with a named flaw first.
    With groups, gaps or categories, the unit is a residual's deviation.
    """
    graph = graph_of(fit)
    return residual_panels(X, graph, check_assumptions(X, graph), variables)


def residual_panels(
    X: Tables,
    fit: Fit,
    checks: Assumptions,
    variables: Sequence[Variable] | None = None,
    *,
    binned: bool = False,
) -> "Figure":
    """Return the figure of `residuals`, given the fit's ``checks``; if ``binned``, with no row."""
    labels = labels_of(checks.names, len(fit.order))
    rows, has_parents = residual_rows(X, fit), np.any(np.asarray(mean_effects(fit)), axis=1)
    masks = {cause: getattr(checks, cause) for cause in CAUSE_NAMES}
    masks = {cause: np.asarray(mask) for cause, mask in masks.items() if mask is not None}
    flaws = [[cause for cause in masks if masks[cause][i]] for i in range(len(labels))]
    numbers = [i for i in np.asarray(fit.order).tolist() if i not in category_columns(fit)]
    shown = sorted(numbers, key=lambda i: not flaws[i])[:_MOST_PANELS]
    if variables is not None:
        shown = [index_of(variable, checks.names, len(labels)) for variable in variables]
    if not numbers or set(shown) - set(numbers):
        raise ValueError("A category has no residual to draw.")
    if not shown:
        raise ValueError("variables must name at least one variable.")

    across = min(4, len(shown))
    down = math.ceil(len(shown) / across)
    pyplot = require("matplotlib.pyplot", "Plotting")
    figure = pyplot.figure(figsize=(3.1 * across, 2.6 * down), layout="constrained")
    for place, i in enumerate(shown, 1):
        by_row = not has_parents[i] or not {"serial", "trend", "unit_root"}.isdisjoint(flaws[i])
        fitted, residual, ordinary, usable = (part[i] for part in rows)
        x = np.arange(len(fitted)) if by_row else fitted
        ax = figure.add_subplot(down, across, place)
        draw = _draw_bins if binned else _draw_rows
        draw(ax, x[usable], residual[usable], ordinary[usable])
        ax.tick_params(labelsize=7)
        ax.set_xlabel("row" if by_row else "fitted value", fontsize=8)
        words = [CAUSE_NAMES[cause] for cause in flaws[i]]
        title = "\n".join([as_label(labels[i], 28), ", ".join(words[:2]), ", ".join(words[2:])])
        ax.set_title(title.strip(), fontsize=9, color=POSITIVE if flaws[i] else "black")
    figure.supylabel("residual", fontsize=9)
    return figure


def influence(
    X: Data, fit: Result, cause: Variable, effect: Variable, *, ax: "Axes | None" = None
) -> "Axes":
    """Draw how far the strength of ``cause -> effect`` moves if each row is left out.

    The five largest moves carry their rows' numbers, counted from 0.
    """
    graph = graph_of(fit)
    changes = np.asarray(row_influence(X, graph, cause, effect))
    graph = dataclasses.replace(graph, names=graph.names or column_names(as_fitted(X, None, None)))
    j, i = graph.index(cause), graph.index(effect)
    largest = np.argsort(-np.abs(changes))[:_MOST_POINTS]
    ax = ax or new_axes(6.4, 3.2)
    colours = np.where(changes[largest] > 0, POSITIVE, NEGATIVE).tolist()
    ax.vlines(largest, 0, changes[largest], colours, lw=0.8)
    for row in largest[:_NUMBERED]:
        side = "bottom" if changes[row] > 0 else "top"
        ax.text(row, changes[row], str(row), ha="center", va=side, fontsize=8)
    ax.axhline(0, color=NEUTRAL, linewidth=0.6)
    ax.margins(y=0.12)
    edge = " -> ".join(as_label(cause_labels(graph)[k], 28) for k in (j, i))
    ax.set(xlabel="row", ylabel="change if it is left out")
    ax.set_title(f"{edge}, of strength {float(mean_effects(graph)[i, j]):.3g}", fontsize=10)
    return ax


def _moments_in_bins(x: np.ndarray, residual: np.ndarray) -> np.ndarray:
    """Return the mean x, the residuals' mean and deviation, and the rows (4, bins), along ``x``."""
    bins = np.array_split(np.argsort(x), int(np.clip(len(x) // 40, 2, 15)))
    return np.array([(x[k].mean(), residual[k].mean(), residual[k].std(), len(k)) for k in bins]).T


def _draw_bins(ax: "Axes", x: np.ndarray, residual: np.ndarray, ordinary: np.ndarray) -> None:
    """Draw the binned mean ± deviation of the ``ordinary`` rows, and count the others."""
    if ordinary.sum() < 2 * _FEWEST_IN_A_BIN:
        ax.text(0.5, 0.5, "too few rows", ha="center", fontsize=8, transform=ax.transAxes)
        return
    centre, mean, spread, rows = _moments_in_bins(x[ordinary], residual[ordinary])
    ax.axhline(0, color=NEUTRAL, linewidth=0.6)
    ax.fill_between(centre, mean - spread, mean + spread, color=NEGATIVE, alpha=0.2, linewidth=0)
    ax.errorbar(centre, mean, 2 * spread / np.sqrt(rows), fmt=".-", color=NEGATIVE, linewidth=1)
    ax.margins(y=0.25)
    if outliers := int(np.sum(~ordinary)):
        note = f"{format_count(outliers, 'outlier')} left out"
        ax.text(0.03, 0.92, note, color=POSITIVE, fontsize=8, transform=ax.transAxes)


def _draw_rows(ax: "Axes", x: np.ndarray, residual: np.ndarray, ordinary: np.ndarray) -> None:
    """Draw the ``ordinary`` rows as dots, with their binned mean ± deviation; cross the others."""
    kept = np.flatnonzero(ordinary)
    if len(kept) < 2:  # with gaps, no row may have a variable and all its parents
        return
    drawn = kept[:: math.ceil(len(kept) / _MOST_POINTS)]
    ax.plot(x[drawn], residual[drawn], ".", color=NEUTRAL, markersize=2, alpha=0.4, rasterized=True)
    centre, mean, spread, _ = _moments_in_bins(x[kept], residual[kept])
    for side, style in ((0, "-"), (-1, "--"), (1, "--")):
        ax.plot(centre, mean + side * spread, style, color=NEGATIVE, linewidth=1.2)
    # Outliers stand at the border, so that they do not flatten the rest.
    across, up = ax.get_xlim(), ax.get_ylim()
    outliers = np.clip(x[~ordinary], *across), np.clip(residual[~ordinary], *up)
    ax.plot(*outliers, "x", color=POSITIVE, markersize=4, clip_on=False, in_layout=False)
    ax.set(xlim=across, ylim=up)


def intervals(table: EdgeTable, scale: Array) -> "Axes":
    """Draw the strongest edges' standardized strengths with their limits, and return the axes."""
    columns, causes = table.columns, cause_labels(table.fit)
    sizes = columns["standardized"]
    limits = np.array([standardized(columns[end], scale) for end in ("lower_95", "upper_95")])
    edges = sorted(table.positions, key=lambda at: -abs(sizes[at]))[:MOST_INTERVALS]
    ax = new_axes(7, 1.2 + 0.22 * len(edges))
    for standing, (marker, colour, fill) in MARKERS.items():
        if rows := [k for k, at in enumerate(edges) if columns["conclusion"][at] == standing]:
            i, j = np.transpose(edges)[:, rows]
            ax.hlines(rows, limits[0, i, j], limits[1, i, j], color=colour, linewidth=1.2)
            ax.plot(sizes[i, j], rows, marker, color=colour, mfc=fill, markersize=4, label=standing)
    names = [f"{as_label(causes[j], 24)} → {as_label(causes[i], 24)}" for i, j in edges]
    ax.set_yticks(range(len(edges)), names, fontsize=8)
    ax.axvline(0, color=NEUTRAL, linewidth=0.6)
    ax.set(ylim=(len(edges) - 0.4, -0.6), xlabel="standardized strength, with its 95% interval")
    ax.figure.legend(loc="outside upper center", ncols=4, frameon=False, fontsize=8)
    return ax


def p_values(checks: Assumptions) -> "Axes":
    """Draw the tests of independence, with those of Gaussianity on the diagonal."""
    m = len(checks.gaussian)
    labels = [as_label(label, 24) for label in labels_of(checks.names, m)]
    values = np.where(np.eye(m), np.asarray(checks.gaussian_p_value), checks.independence_p_value)
    side = min(2.2 + 0.3 * m, 9) + 0.05 * max(map(len, labels))
    ax = new_axes(side + 1, side)
    evidence = -np.log10(np.maximum(values, _LEAST_P))
    shown = np.ma.masked_where(np.triu(np.ones((m, m), bool), 1), evidence)
    image = ax.imshow(shown, cmap="Blues", vmin=0, vmax=-1.6 * np.log10(_LEAST_P))
    bar = ax.figure.colorbar(image, ax=ax, shrink=0.7, label="p-value")
    bar.set_ticks([0, 2, 4, 6], labels=["1", "0.01", "0.0001", "0.000001 or less"])
    bar.ax.set_ylim(0, -np.log10(_LEAST_P))
    failures = np.tril(checks.dependent, -1) | np.diag(checks.gaussian)
    ax.plot(*np.nonzero(failures)[::-1], "x", color=POSITIVE, markersize=min(7, 200 / m))
    label_heat_map(ax, labels, labels)
    ax.spines[["top", "right"]].set_visible(False)
    return ax
