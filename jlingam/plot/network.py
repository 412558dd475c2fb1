"""The picture of a graph, and the caller's choices of what it shows."""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, TypeVar

import numpy as np
from jax.typing import ArrayLike

from jlingam.base.extras import require
from jlingam.base.labels import Variable, listed
from jlingam.base.result import Result
from jlingam.base.status import muted
from jlingam.base.tables import Tables
from jlingam.discovery.reread import Takes, read_as_fitted
from jlingam.graphs.fit import Fit, cause_labels, label_at
from jlingam.graphs.queries import category_columns
from jlingam.inference.effects.standardizing import deviations
from jlingam.plot.arrows import compare_edges, merge_over_lags, style_edges
from jlingam.plot.canvas import as_label
from jlingam.plot.layout import lay_out
from jlingam.plot.sketch import Edges, Node, Sketch
from jlingam.report.edges import EdgeTable, edge_table, graph_of
from jlingam.report.phrases import is_large
from jlingam.runtime.escalation import with_enough_precision
from jlingam.simulate.models import Model

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_LABELS = 40
_VARIABLES_OF_A_LARGE_GRAPH = 30
Value = TypeVar("Value")


def graph(
    result: Result,
    *,
    ax: "Axes | None" = None,
    merge_lags: bool = False,
    variables: Sequence[Variable] | None = None,
    labels: Mapping[Variable, str] | None = None,
    edge_labels: str | bool | None = None,
    tiers: Sequence[Sequence[Variable]] = (),
    positions: Mapping[Variable, Sequence[float]] | None = None,
    compare: Result | ArrayLike | None = None,
    titles: Sequence[str] = ("the first", "the second"),
    data: Tables | None = None,
    legend: bool = True,
) -> "Axes":
    """Draw a fit, an analysis, a bootstrap or a Wald test, with causes above their effects.

    An edge's line gives its verdict, its width the standardized strength, and its colour and head
    the sign. Hidden causes and earlier values are grey, and a category has a square box. An open
    edge is labelled with all the values that it could take.

    Args:
        result: any that has a graph.
        ax: the axes to draw on.
        merge_lags: give a series one node for each variable, and label the edges with their lags.
        variables: draw only these, and the edges among them. By default all are drawn; or of more
            than 64, the 30 best connected, unless ``tiers`` or ``positions`` are given.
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
    from jlingam.plot.drawing import draw_sketch

    if edge_labels not in (None, True, False, "strength", "standardized"):
        raise ValueError("edge_labels must be 'strength', 'standardized' or False.")
    fit = graph_of(result)
    if merge_lags and not fit.lags:
        raise ValueError("merge_lags needs the fit of a time series, or its analysis or bootstrap.")
    result._require_single()
    tables = [edge_table(result)]
    if compare is not None:
        tables.append(edge_table(_comparable_fit(compare, fit)))
    caption = []
    if variables is None and positions is None and not len(tiers) and is_large(fit):
        variables = _best_connected(tables[0])
        shown = f"The {len(variables)} best connected of {len(fit.labels):,} variables"
        caption = [f"{shown}; choose others with variables=."]
    nodes = _Nodes(tables, variables, labels)
    if data is not None:
        tables[0] = tables[0].with_scale(_deviations(data, fit))

    column = edge_labels if isinstance(edge_labels, str) else "strength"
    if edge_labels is None:
        causes = cause_labels(fit)
        count = sum(nodes.are_chosen(causes[j], causes[i]) for i, j in tables[0].positions)
        edge_labels = merge_lags or count <= _MOST_LABELS

    def edges_of(table: EdgeTable, is_labelled: bool) -> Edges:
        if merge_lags:
            return merge_over_lags(style_edges(table, None), table.fit, is_labelled)
        return style_edges(table, column if is_labelled else None)

    edges = edges_of(tables[0], bool(edge_labels))
    if compare is not None:
        edges = compare_edges(edges, edges_of(tables[1], False), titles)
    sketch, names = nodes.sketch(edges)
    sketch.edges.caption.extend(caption)
    if not legend:
        sketch = sketch._replace(edges=Edges(sketch.edges.arrows, legend={}, caption=[]))
    if positions is not None and len(tiers):
        raise ValueError("Give positions or tiers, not both.")
    points = None if positions is None else nodes.points(positions, names)
    return draw_sketch(sketch, lay_out(sketch, nodes.rows(tiers, names), points), ax)


def _best_connected(table: EdgeTable) -> list[str]:
    """Return the hub of a graph, and then in turn the variable with most edges to those taken."""
    m = len(table.fit.labels)
    joined = (table.columns["strength"] != 0).reshape(m, -1, m).any(axis=1)
    joined |= joined.T
    taken: list[int] = []
    for _ in range(_VARIABLES_OF_A_LARGE_GRAPH):
        merits = joined[taken].sum(axis=0) + joined.mean(axis=0)  # a tie goes to more edges in all
        merits[taken] = -1
        taken.append(int(merits.argmax()))
    return [table.fit.labels[j] for j in taken]


@with_enough_precision
def _deviations(data: Tables, fit: Fit) -> np.ndarray:
    with muted():  # the fit has said how it read the table
        dataset, fit = read_as_fitted(data, fit, "plot.graph", Takes.ANYTHING, keep_outliers=True)
    return np.asarray(deviations(dataset.table, fit))


def _comparable_fit(other: Result | ArrayLike, fit: Fit) -> Fit:
    """Return ``other`` as a fit with like labels. One without names is matched by position."""
    if isinstance(other, Model):
        other = other.graph()
    theirs = (
        graph_of(other) if isinstance(other, Result) else Fit.from_adjacency(other, feedback=True)
    )
    if set(theirs.labels) & set(fit.labels):
        return theirs
    if len(theirs.labels) != len(fit.labels) or (theirs.names and fit.names):
        raise ValueError("The two graphs have no variable in common.")
    return dataclasses.replace(theirs, names=fit.names)


class _Nodes:
    """Every node that the edge ``tables`` have, by label, and the chosen ``variables``."""

    def __init__(
        self,
        tables: Sequence[EdgeTable],
        variables: Sequence[Variable] | None,
        texts: Mapping[Variable, str] | None,
    ) -> None:
        self._fit = tables[0].fit
        self._nodes: dict[str, Node] = {}
        self._variable_of: dict[str, str] = {}  # for all nodes but the hidden causes
        for table in tables:
            fit, m, categories = table.fit, len(table.fit.order), category_columns(table.fit)
            for j, name in enumerate(cause_labels(fit)):
                node = Node(as_label(name, 16, 2), is_square=j in categories, is_grey=j >= m)
                self._nodes.setdefault(name, node)
                self._variable_of.setdefault(name, fit.labels[j % m])
            for name, _, frequency, loadings in table.hidden_causes:
                text = "hidden" if loadings is None else name  # as the printout has it
                text += "" if frequency is None else f" ({frequency:.0%})"
                self._nodes[name] = Node(text, is_grey=True)
        self._chosen = None if variables is None else set(self._names_of(variables, "variables"))
        for name, text in self._by_name({} if texts is None else texts, "labels").items():
            self._nodes[name] = self._nodes[name]._replace(text=str(text))

    def are_chosen(self, *names: str) -> bool:
        """Tell whether all are. A variable brings its earlier values, and any hidden cause."""
        chosen = self._chosen
        observed = [name for name in names if name in self._variable_of]
        return chosen is None or all(chosen & {name, self._variable_of[name]} for name in observed)

    def sketch(self, edges: Edges) -> tuple[Sketch, list[str]]:
        """Return the chosen nodes with their edges, and their names. A grey one needs an edge."""
        chosen = [arrow for arrow in edges.arrows if self.are_chosen(arrow.cause, arrow.effect)]
        loops = {a.cause: f"\n↺ {a.label}" for a in chosen if a.cause == a.effect}
        arrows = [arrow for arrow in chosen if arrow.cause != arrow.effect]
        causes = {arrow.cause for arrow in arrows}
        shown = {
            name: node._replace(text=node.text + loops.get(name, ""))
            for name, node in self._nodes.items()
            if name in causes or (self.are_chosen(name) and not node.is_grey)
        }
        if not shown:
            raise ValueError("variables must name at least one variable at the present step.")
        names = list(shown)
        ranks = dict(zip(self._fit.labels, np.argsort(self._fit.order).tolist(), strict=True))
        order = sorted(range(len(names)), key=lambda k: ranks.get(names[k], -1))
        ends = [(names.index(arrow.cause), names.index(arrow.effect)) for arrow in arrows]
        used = {entry for arrow in arrows for entry in arrow.legend_entries}
        legend = {entry: style for entry, style in edges.legend.items() if entry in used}
        caption = [*edges.caption] if chosen else []
        if self._chosen is not None:
            caption.append("Paths through other variables are not shown.")
        for notice in self._fit.notices:
            caption += as_label(notice, 76, 3).splitlines()
        return Sketch(list(shown.values()), order, Edges(arrows, legend, caption), ends), names

    def rows(self, tiers: Iterable[Sequence[Variable]], names: list[str]) -> list[list[int]]:
        """Return the ``tiers`` as positions among the ``names`` that are drawn; none is empty."""
        rows = [self._names_of(tier, "Each tier") for tier in tiers]
        every = [name for row in rows for name in row]
        if repeated := [name for name in dict.fromkeys(every) if every.count(name) > 1]:
            raise ValueError(f"A variable has one tier, but {listed(repeated)} is listed twice.")
        return list(filter(None, ([names.index(n) for n in row if n in names] for row in rows)))

    def points(self, positions: Mapping[Variable, object], names: list[str]) -> np.ndarray:
        """Return the ``positions`` (nodes, 2) of the ``names`` that are drawn."""
        given = self._by_name(positions, "positions")
        if missing := [name for name in names if name not in given]:
            raise ValueError(f"positions must place every node, but lacks {listed(missing)}.")
        try:
            points = np.asarray_chkfinite([given[name] for name in names], float)
            points = points.reshape(len(names), 2)
        except (TypeError, ValueError):
            raise ValueError("Each of the positions must be two finite numbers, (x, y).") from None
        if len(np.unique(points, axis=0)) < len(points):
            raise ValueError("Two of the positions are the same.")
        return points

    def _names_of(self, variables: Iterable[Variable], option: str) -> list[str]:
        if isinstance(variables, str) or not isinstance(variables, Iterable):
            raise ValueError(f"{option} must be a list of variables, not {variables!r}.")
        fit = self._fit
        return [str(v) if v in self._nodes else label_at(fit, fit.index(v)) for v in variables]

    def _by_name(self, values: Mapping[Variable, Value], option: str) -> dict[str, Value]:
        if not isinstance(values, Mapping):
            raise ValueError(f"{option} must be a dict, with variables as its keys.")
        return dict(zip(self._names_of(values, option), values.values(), strict=True))
