"""Placing a sketch's nodes and routing its edges, with Graphviz.

Graphviz sees only numbers and sizes, so no name has to be quoted for it, and it needs no font.
"""

import itertools
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from jlingam.base.status import warn
from jlingam.io.extras import require
from jlingam.plot.sketch import LABEL_FONT, NODE_FONT, Arrow, Layout, Sketch

_INCH = 72
_PADDING = np.array([12.0, 9.0])
_MOST_ROUTED = 400  # edges; Graphviz takes minutes for a few thousand, and nobody could follow them
_STEPS = np.linspace(0, 1, 17)[1:, None]
_BEZIER = np.hstack([k * _STEPS**p * (1 - _STEPS) ** (3 - p) for p, k in enumerate((1, 3, 3, 1))])
_ALONG = (0.5, 0.4, 0.6, 0.3, 0.7, 0.22, 0.78, 0.45, 0.55, 0.35, 0.65, 0.15, 0.85)


def laid_out(sketch: Sketch, tiers: Sequence[Sequence[int]], points: np.ndarray | None) -> Layout:
    """Put causes above effects, with each of the ``tiers`` in a row; or keep given ``points``."""
    sizes = np.reshape([_size(node.text, NODE_FONT) + _PADDING for node in sketch.nodes], (-1, 2))
    labels = np.reshape([_size(arrow.label, LABEL_FONT) for arrow in sketch.arrows], (-1, 2))
    centres = None if points is None else _spread(points, sizes)
    levels = _levels(sketch, tiers)
    place = np.argsort(sorted(sketch.order, key=lambda node: levels[node]))
    rises = [bool(place[arrow.cause] > place[arrow.effect]) for arrow in sketch.arrows]
    routed: dict[int, tuple[np.ndarray, list[np.ndarray]]] = {}
    if graphviz := _graphviz(len(sketch.arrows)):
        graph = _described(graphviz, sketch, (sizes, labels), tiers, rises)
        centres, routed = _solved(graph, centres)
    elif centres is None:
        centres = _in_rows(sketch, sizes, levels if tiers else None)
    routes = [
        routed[k][0][:: -1 if rises[k] else 1] if k in routed else _straight(arrow, centres, sizes)
        for k, arrow in enumerate(sketch.arrows)
    ]
    boxes, spots = list(zip(centres, sizes, strict=True)), np.zeros((len(routes), 2))
    for k in (k for k, arrow in enumerate(sketch.arrows) if arrow.label):
        spots[k] = _clearest(k, routes, labels[k], boxes, routed[k][1] if k in routed else [])
        boxes.append((spots[k], labels[k]))
    edges = np.vstack([*routes, *(centre + np.outer([-0.5, 0.5], size) for centre, size in boxes)])
    corners = np.array([edges.min(axis=0) - 4, edges.max(axis=0) + 4])
    return Layout(centres, sizes, routes, spots, corners)


def _size(text: str, font: float) -> np.ndarray:
    properties = require("matplotlib.font_manager", "Plotting").FontProperties(size=font)
    measure = require("matplotlib.textpath", "Plotting").text_to_path.get_text_width_height_descent
    lines = text.replace(r"\$", "$").splitlines()
    with warnings.catch_warnings(action="ignore"):  # drawing will name any glyph that is missing
        width = max((measure(line, properties, False)[0] for line in lines), default=0)
    return np.array([width + 2, 1.2 * font * max(len(lines), 1)])


def _graphviz(edges: int) -> Any:
    try:
        return require("pygraphviz", "Routing edges") if edges <= _MOST_ROUTED else None
    except ImportError as error:
        warn(f"Drew straight edges. {error}")
        return None


def _spread(points: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Magnify ``points`` (nodes, 2) until there is room for an arrow between any two boxes."""
    first, second = np.triu_indices(len(points), 1)
    needed = (sizes[first] + sizes[second]) / 2 + 42
    room = (np.abs(points[first] - points[second]) / needed).max(axis=1)
    return (points - points.min(axis=0)) / room.min(initial=np.inf)


def _levels(sketch: Sketch, tiers: Sequence[Sequence[int]]) -> np.ndarray:
    """Number each node's tier. One that has none lies half a tier below its lowest ancestor's."""
    levels = np.full(len(sketch.nodes), -0.5)
    stated = {node: k for k, tier in enumerate(tiers) for node in tier}
    for node in sketch.order if tiers else ():
        above = [levels[arrow.cause] for arrow in sketch.arrows if arrow.effect == node]
        levels[node] = stated.get(node, np.floor(max(above, default=-1)) + 0.5)
    return levels


def _described(
    graphviz: Any,
    sketch: Sketch,
    sizes: tuple[np.ndarray, np.ndarray],
    tiers: Sequence[Sequence[int]],
    rises: list[bool],
) -> Any:
    """An arrow that ``rises`` is given upside down, so that Graphviz has no cycle to break."""
    graph = graphviz.AGraph(directed=True, strict=False, splines="true", nodesep=0.25, esep="+5")
    graph.graph_attr["ranksep"] = 0.42 if any(arrow.label for arrow in sketch.arrows) else 0.5
    graph.node_attr.update(shape="box", fixedsize="true", label="")
    graph.edge_attr.update(dir="none")
    for node in sketch.order:
        graph.add_node(node, width=sizes[0][node, 0] / _INCH, height=sizes[0][node, 1] / _INCH)
    for tier in tiers:
        graph.add_subgraph(list(tier), rank="same")
    for upper, lower in itertools.pairwise(tiers):
        graph.add_edge(upper[0], lower[0], key="tier", style="invis", weight=0)
    for k, arrow in enumerate(sketch.arrows):
        ends, options = arrow[:2][:: -1 if rises[k] else 1], {"id": str(k)}
        if arrow.label:  # an empty table keeps room for it
            width, height = np.ceil(sizes[1][k]).astype(int)
            cell = f'<TD FIXEDSIZE="TRUE" WIDTH="{width}" HEIGHT="{height}"></TD>'
            options["label"] = f'<<TABLE BORDER="0" CELLSPACING="0"><TR>{cell}</TR></TABLE>>'
        graph.add_edge(*ends, key=k, **options)
    return graph


def _solved(graph: Any, centres: np.ndarray | None) -> tuple[np.ndarray, dict[int, Any]]:
    """Return the centres; and by arrow, its route and any place that was kept for its label."""

    def points(text: str | None) -> np.ndarray:
        return np.array([pair.split(",") for pair in (text or "").split()], float).reshape(-1, 2)

    for k, (x, y) in enumerate([] if centres is None else centres.tolist()):
        graph.get_node(k).attr["pos"] = f"{x},{y}"
    with warnings.catch_warnings(action="ignore"):  # an edge that it gives up on is drawn straight
        graph.layout("dot" if centres is None else "nop")
    routed = {}
    for edge in graph.edges():
        if edge.attr["id"] and len(knots := points(edge.attr["pos"])):
            curves = [_BEZIER @ knots[k : k + 4] for k in range(0, len(knots) - 1, 3)]
            kept = list(points(edge.attr["lp"])) if centres is None else []
            routed[int(edge.attr["id"])] = np.vstack([knots[:1], *curves]), kept
    return np.vstack([points(graph.get_node(k).attr["pos"]) for k in range(len(graph))]), routed


def _in_rows(sketch: Sketch, sizes: np.ndarray, levels: np.ndarray | None) -> np.ndarray:
    """Do without Graphviz: put each node a row below its lowest cause."""
    if levels is None:
        levels, place = np.zeros(len(sizes)), np.argsort(sketch.order)
        for arrow in sorted(sketch.arrows, key=lambda arrow: place[arrow.cause]):
            if place[arrow.cause] < place[arrow.effect]:
                levels[arrow.effect] = max(levels[arrow.effect], levels[arrow.cause] + 1)
    centres = np.zeros(sizes.shape)
    for row, level in enumerate(np.unique(levels)):
        members = np.flatnonzero(levels == level)
        # The golden ratio keeps lone nodes out of line, and so off one another's edges.
        centres[members, 0] = np.arange(len(members)) - len(members) / 2 + 2 * (0.618 * row % 1)
        centres[members, 1] = -row
    return centres * (sizes.max(axis=0) + np.array([20, 40]))


def _straight(arrow: Arrow, centres: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    ends = [arrow.cause, arrow.effect]
    along = centres[arrow.effect] - centres[arrow.cause]
    inside = (sizes[ends] / 2 / np.maximum(np.abs(along), 1e-9)).min(axis=1)
    return centres[arrow.cause] + np.outer(np.linspace(inside[0], 1 - inside[1], 33), along)


def point_along(route: np.ndarray, lengths: Any) -> np.ndarray:
    """Return the points (..., 2) at these ``lengths`` from the start of a ``route`` (k, 2)."""
    return np.stack([np.interp(lengths, lengths_of(route), own) for own in route.T], axis=-1)


def lengths_of(route: np.ndarray) -> np.ndarray:
    """Measure how far (k,) each point lies along a ``route``."""
    return np.append(0, np.hypot(*np.diff(route, axis=0).T).cumsum())


def _clearest(
    k: int, routes: list[np.ndarray], size: np.ndarray, boxes: list[Any], kept: list[np.ndarray]
) -> np.ndarray:
    """Choose the spot for label k, on its edge or beside it, that covers the least of the rest."""
    lines = [point_along(own, np.arange(0, lengths_of(own)[-1] + 2, 2)) for own in routes]
    own = lines.pop(k)
    others = np.vstack([*lines, own[-5:], own[:2]])  # its own ends must show too
    on_it = own[(len(own) * np.array(_ALONG)).astype(int)]
    beside = [on_it + side * np.array([size[0] / 2 + 3, 0]) for side in (1, -1)]
    spots = np.vstack([on_it, *kept, *beside])
    centres, sizes = map(np.array, zip(*boxes, strict=True))
    crossed = (np.abs(spots[:, None] - others[None]) < size / 2 + 2).all(axis=2).sum(axis=1)
    covered = (np.abs(spots[:, None] - centres[None]) < (size + sizes) / 2).all(axis=2).sum(axis=1)
    return spots[np.argmin(crossed + 100 * covered)]
