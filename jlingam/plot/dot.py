"""Asking Graphviz for places and routes.

It sees only numbers and sizes, so no name has to be quoted for it, and it needs no font.
"""

import itertools
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from jlingam.base.extras import require
from jlingam.base.status import warn
from jlingam.plot.sketch import Sketch

# By arrow, its route and any place that was kept for its label.
Routed = dict[int, tuple[np.ndarray, list[np.ndarray]]]

_INCH = 72
_MOST_ROUTED = 400  # edges; Graphviz takes minutes for a few thousand, and nobody could follow them
_STEPS = np.linspace(0, 1, 17)[1:, None]
_BEZIER = np.hstack([k * _STEPS**p * (1 - _STEPS) ** (3 - p) for p, k in enumerate((1, 3, 3, 1))])


def graphviz_for(edges: int) -> Any:
    """Return PyGraphviz, if it is installed and so many ``edges`` are worth routing."""
    try:
        return require("pygraphviz", "Routing edges") if edges <= _MOST_ROUTED else None
    except ImportError as error:
        warn(f"Drew straight edges. {error}")
        return None


def dot_graph(
    graphviz: Any,
    sketch: Sketch,
    sizes: tuple[np.ndarray, np.ndarray],
    tiers: Sequence[Sequence[int]],
    levels: np.ndarray,
    is_roomy: bool,
    rows: np.ndarray | None = None,
) -> Any:
    """An arrow that must rise is given upside down, so that Graphviz has no cycle to break."""
    place = np.argsort(sorted(sketch.order, key=lambda node: levels[node]))
    graph = graphviz.AGraph(directed=True, strict=False, splines="true", esep="+5", mclimit=4)
    graph.graph_attr.update(nodesep=0.3 if is_roomy else 0.11, ranksep=0.55)
    graph.node_attr.update(shape="box", fixedsize="true", label="")
    graph.edge_attr.update(dir="none")
    for node in sketch.order:
        graph.add_node(node, width=sizes[0][node, 0] / _INCH, height=sizes[0][node, 1] / _INCH)
    for tier in tiers:
        graph.add_subgraph(list(tier), rank="same")
    for upper, lower in itertools.pairwise(tiers):
        graph.add_edge(upper[0], lower[0], key="tier", style="invis", weight=0)
    for k, arrow in enumerate(sketch.arrows):
        ends = sorted(arrow[:2], key=lambda node: place[node])
        options = {"id": str(k), "comment": "" if ends[0] == arrow.cause else "rises"}
        if rows is not None:
            options["minlen"] = str(rows[ends[1]] - rows[ends[0]])
        if arrow.label:  # an empty table keeps room for it
            width, height = np.ceil(sizes[1][k] * [1 if is_roomy else 0.6, 1]).astype(int)
            cell = f'<TD FIXEDSIZE="TRUE" WIDTH="{width}" HEIGHT="{height}"></TD>'
            options["label"] = f'<<TABLE BORDER="0" CELLSPACING="0"><TR>{cell}</TR></TABLE>>'
        graph.add_edge(*ends, key=k, **options)
    return graph


def solved(graph: Any, centres: np.ndarray | None) -> tuple[np.ndarray, Routed]:
    """Route the edges, and unless the ``centres`` (nodes, 2) are given, place the nodes."""

    def points(text: str | None) -> np.ndarray:
        return np.array([pair.split(",") for pair in (text or "").split()], float).reshape(-1, 2)

    for k, (x, y) in enumerate([] if centres is None else centres.tolist()):
        graph.get_node(k).attr["pos"] = f"{x},{y}"
    if centres is None and not graph.subgraphs():
        graph.graph_attr["pack"] = 8  # separate parts lie like tiles, and not in one long row
    with warnings.catch_warnings(action="ignore"):  # an edge that it gives up on is drawn straight
        graph.layout("dot" if centres is None else "nop")
    routed = {}
    for edge in graph.edges():
        if edge.attr["id"] and len(knots := points(edge.attr["pos"])):
            curves = [_BEZIER @ knots[k : k + 4] for k in range(0, len(knots) - 1, 3)]
            route = np.vstack([knots[:1], *curves])
            kept = list(points(edge.attr["lp"])) if centres is None else []
            routed[int(edge.attr["id"])] = route[::-1] if edge.attr["comment"] else route, kept
    return np.vstack([points(graph.get_node(k).attr["pos"]) for k in range(len(graph))]), routed
