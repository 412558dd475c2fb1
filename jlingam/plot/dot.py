"""Placing nodes and routing edges with Graphviz.

It sees only numbers and sizes, so no name has to be quoted for it, and it needs no font.
"""

import itertools
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jlingam.base.extras import require
from jlingam.plot.sketch import POINTS_PER_INCH, Sketch

# The Bernstein polynomials (16, 4), which turn a cubic Bézier curve's control points into points.
_STEPS = np.linspace(0, 1, 17)[1:, None]
_BEZIER = np.hstack([k * _STEPS**p * (1 - _STEPS) ** (3 - p) for p, k in enumerate((1, 3, 3, 1))])


class Sizes(NamedTuple):
    """The width and height of each box."""

    nodes: np.ndarray  # (nodes, 2)
    labels: np.ndarray  # (arrows, 2)


class Route(NamedTuple):
    """The course of one arrow."""

    points: np.ndarray  # (k, 2)
    reserved: list[np.ndarray]  # the centre of any room that Graphviz kept for its label


def run_graphviz(
    sketch: Sketch,
    sizes: Sizes,
    tiers: Sequence[Sequence[int]],
    levels: np.ndarray,
    is_roomy: bool,
    *,
    rows: np.ndarray | None = None,
    centres: np.ndarray | None = None,
) -> tuple[np.ndarray, dict[int, Route]]:
    """Return the nodes' centres (nodes, 2), and by arrow the routes that Graphviz found.

    A node with a lower number among ``levels`` stands higher. Any ``rows`` (nodes,) say how many
    rows an arrow must span, and any ``centres`` are kept.
    """
    graphviz = require("pygraphviz", "Routing edges")
    graph = graphviz.AGraph(directed=True, strict=False, splines="true", esep="+5", mclimit=4)
    graph.graph_attr.update(nodesep=0.3 if is_roomy else 0.11, ranksep=0.55)
    graph.node_attr.update(shape="box", fixedsize="true", label="")
    graph.edge_attr.update(dir="none")
    for node in sketch.order:
        width, height = sizes.nodes[node] / POINTS_PER_INCH
        graph.add_node(node, width=width, height=height)
    for tier in tiers:
        graph.add_subgraph(list(tier), rank="same")
    for above, below in itertools.pairwise(tiers):
        graph.add_edge(above[0], below[0], key="tier", style="invis", weight=0)
    # An arrow that must rise is given upside down, so that Graphviz has no cycle to break.
    rank = np.argsort(sorted(sketch.order, key=lambda node: levels[node]))
    rises = [rank[cause] > rank[effect] for cause, effect in sketch.ends]
    for k, ends in enumerate(sketch.ends):
        upper, lower = ends[::-1] if rises[k] else ends
        options = {"id": str(k)}
        if rows is not None:
            options["minlen"] = str(rows[lower] - rows[upper])
        if sketch.edges.arrows[k].label:  # an empty table keeps room for it
            width, height = np.ceil(sizes.labels[k] * [1 if is_roomy else 0.6, 1]).astype(int)
            cell = f'<TD FIXEDSIZE="TRUE" WIDTH="{width}" HEIGHT="{height}"></TD>'
            options["label"] = f'<<TABLE BORDER="0" CELLSPACING="0"><TR>{cell}</TR></TABLE>>'
        graph.add_edge(upper, lower, key=k, **options)
    if centres is not None:
        for node, (x, y) in enumerate(centres.tolist()):
            graph.get_node(node).attr["pos"] = f"{x},{y}"
    elif not tiers:
        graph.graph_attr["pack"] = 8  # separate parts lie like tiles, and not in one long row

    with warnings.catch_warnings(action="ignore"):  # an edge that it gives up on is drawn straight
        graph.layout("dot" if centres is None else "nop")
    routes = {}
    for edge in graph.edges():
        if edge.attr["id"] and len(knots := _parse_points(edge.attr["pos"])):
            k = int(edge.attr["id"])
            curves = [_BEZIER @ knots[i : i + 4] for i in range(0, len(knots) - 1, 3)]
            points = np.vstack([knots[:1], *curves])
            reserved = list(_parse_points(edge.attr["lp"])) if centres is None else []
            routes[k] = Route(points[::-1] if rises[k] else points, reserved)
    places = [_parse_points(graph.get_node(node).attr["pos"]) for node in range(len(graph))]
    return np.vstack(places), routes


def _parse_points(text: str | None) -> np.ndarray:
    """Return the points (k, 2) in Graphviz's "x,y x,y"."""
    return np.array([pair.split(",") for pair in (text or "").split()], float).reshape(-1, 2)
