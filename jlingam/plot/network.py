"""The picture of a graph."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jlingam.base.extras import require
from jlingam.base.labels import Variable
from jlingam.base.result import Result
from jlingam.base.status import muted
from jlingam.data.checks import Data
from jlingam.discovery.reread import Takes, read_as_fitted
from jlingam.graphs.fit import Fit, cause_labels, edge_positions, mean_effects
from jlingam.inference.effects.standardizing import deviations, standardized
from jlingam.plot.canvas import series_of
from jlingam.plot.layout import laid_out
from jlingam.plot.nodes import Nodes
from jlingam.plot.strokes import compared, links_of, merged_lags
from jlingam.report.edges import edge_table, graph_of
from jlingam.simulate.models import Model

_MOST_LABELS = 40


def graph(
    result: Any,
    *,
    ax: Any = None,
    merge_lags: bool = False,
    variables: Sequence[Variable] | None = None,
    labels: Mapping[Variable, str] | None = None,
    edge_labels: str | bool | None = None,
    tiers: Sequence[Sequence[Variable]] = (),
    positions: Mapping[Variable, Sequence[float]] | None = None,
    compare: Any = None,
    titles: Sequence[str] = ("the first", "the second"),
    data: Data | None = None,
    legend: bool = True,
) -> Any:
    """Draw a fit, an analysis, a bootstrap or a Wald test, with causes above their effects.

    An edge's line gives its verdict, its width the standardized strength, and its colour and head
    the sign. Hidden causes and earlier values are grey, and a category has a square box.

    Args:
        result: any that has a graph.
        ax: the axes to draw on.
        merge_lags: give a series one node for each variable, and label the edges with their lags.
        variables: draw only these, and the edges among them.
        labels: other texts for some nodes, which may hold line breaks and Matplotlib's mathematics.
        edge_labels: "strength", "standardized" or ``False``. By default, up to 40 strengths.
        tiers: lists of variables, each of which stands in a row, from the top down.
        positions: an (x, y) for every variable, in any unit, with y upwards.
        compare: a second result, model or matrix. The lines then say which graph has each edge.
        titles: the legend's names for those two.
        data: the table, for standardized strengths. An analysis has them already.
        legend: whether to draw the legend and the caption.
    """
    require("matplotlib", "Plotting")
    from jlingam.plot.drawing import painted

    if edge_labels not in (None, True, False, "strength", "standardized"):
        raise ValueError("edge_labels must be 'strength', 'standardized' or False.")
    fit = series_of(result, "merge_lags") if merge_lags else graph_of(result)
    other = None if compare is None else _comparable(compare, fit)
    tables = [edge_table(result)] if other is None else [edge_table(result), edge_table(other)]
    nodes = Nodes(tables, variables, labels)

    shown = edge_labels if isinstance(edge_labels, str) else "strength"
    if edge_labels is None:
        edges = sum(nodes.has(cause_labels(fit)[j], fit.labels[i]) for i, j in edge_positions(fit))
        edge_labels = merge_lags or edges <= _MOST_LABELS
    sizes = None if data is None else _standardized(data, fit)
    styled = links_of(tables[0], sizes, shown if edge_labels and not merge_lags else None)
    styled = merged_lags(styled, fit, bool(edge_labels)) if merge_lags else styled
    if other is not None:
        theirs = links_of(tables[1], None, None)
        theirs = merged_lags(theirs, graph_of(other), False) if merge_lags else theirs
        styled = compared(styled.links, theirs.links, titles)

    sketch, names = nodes.sketch(styled)
    if positions is not None and len(tiers):
        raise ValueError("Give positions or tiers, not both.")
    points = None if positions is None else nodes.points(positions, names)
    layout = laid_out(sketch, nodes.rows(tiers, names), points)
    return painted(sketch if legend else sketch._replace(legend={}, caption=[]), layout, ax)


def _standardized(data: Data, fit: Fit) -> np.ndarray:
    with muted():  # the fit has said how it read the table
        read, fit = read_as_fitted(data, fit, "plot.graph", Takes.ANYTHING, keep_outliers=True)
    return standardized(mean_effects(fit), deviations(read.table, fit))


def _comparable(other: Any, fit: Fit) -> Any:
    """Return a result with labels like the ``fit``'s. One without names is matched by position."""
    if isinstance(other, Model):
        other = other.graph()
    theirs = graph_of(other) if isinstance(other, Result) else Fit.from_adjacency(other)
    if set(theirs.labels) & set(fit.labels):
        return theirs
    if len(theirs.labels) != len(fit.labels) or (theirs.names and fit.names):
        raise ValueError("The two graphs have no variable in common.")
    return dataclasses.replace(theirs, names=fit.names)
