"""Placing a sketch's nodes and routing its edges, with Graphviz.

Graphviz sees only numbers and sizes, so no name has to be quoted for it, and it needs no font.
"""

import functools
import itertools
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from jlingam.base.extras import require
from jlingam.base.status import warn
from jlingam.plot.sketch import LABEL_FONT, NODE_FONT, Arrow, Layout, Sketch

# By arrow, its route and any place that was kept for its label.
Routed = dict[int, tuple[np.ndarray, list[np.ndarray]]]

_INCH = 72
_PADDING = np.array([12.0, 9.0])
_MOST_ROUTED = 400  # edges; Graphviz takes minutes for a few thousand, and nobody could follow them
_PAGE, _FLATTEST = 7 * _INCH, 1.6  # a layout that is wider, and flatter, gets more rows
_FEW = 10  # nodes
_STEPS = np.linspace(0, 1, 17)[1:, None]
_BEZIER = np.hstack([k * _STEPS**p * (1 - _STEPS) ** (3 - p) for p, k in enumerate((1, 3, 3, 1))])
_ALONG = np.array(sorted(np.linspace(0.08, 0.92, 43), key=lambda share: abs(share - 0.5)))


def laid_out(sketch: Sketch, tiers: Sequence[Sequence[int]], points: np.ndarray | None) -> Layout:
    """Put causes above effects, with each of the ``tiers`` in a row; or keep given ``points``."""
    sizes = np.reshape([_size(node.text, NODE_FONT) + _PADDING for node in sketch.nodes], (-1, 2))
    labels = np.reshape([_size(arrow.label, LABEL_FONT) for arrow in sketch.arrows], (-1, 2))
    given = None if points is None else _spread(points, sizes)
    levels = _levels(sketch, tiers)
    if not (graphviz := _graphviz(len(sketch.arrows))):
        rows = _in_rows(sketch, sizes, levels if tiers else None) if given is None else given
        return _labelled(sketch, (sizes, labels), rows, {})[1]
    described = functools.partial(_described, graphviz, sketch, (sizes, labels), tiers, levels)
    attempts = []
    # A tight layout suits a page, unless it leaves some label no room. Tiers always need room.
    for is_roomy in (False, True)[bool(tiers) or given is not None or len(sizes) <= _FEW :]:
        centres, routed = _solved(described(is_roomy), given)
        width, height = np.ptp(centres, axis=0)
        if given is None and not tiers and width > max(_PAGE, _FLATTEST * height):
            rows = _staggered(centres, 2 + int(width > 2 * _FLATTEST * height))
            centres, routed = _solved(described(is_roomy, rows), None)
        attempts.append(_labelled(sketch, (sizes, labels), centres, routed))
        if not attempts[-1][0]:
            break
    return min(attempts, key=lambda attempt: attempt[0])[1]


def _labelled(
    sketch: Sketch, sizes: tuple[np.ndarray, np.ndarray], centres: np.ndarray, routed: Routed
) -> tuple[int, Layout]:
    """Place the labels, and say how much they cover. An arrow that is not routed is straight."""
    routes, kept = [], []
    for k, arrow in enumerate(sketch.arrows):
        route, room = routed.get(k) or (_straight(arrow, centres, sizes[0]), [])
        routes.append(route)
        kept.append(room)
    boxes, spots, clutter = list(zip(centres, sizes[0], strict=True)), np.zeros(sizes[1].shape), 0
    lines = [point_along(own, np.arange(0, lengths_of(own)[-1] + 2, 2)) for own in routes]
    for k in (k for k, arrow in enumerate(sketch.arrows) if arrow.label):
        spots[k], covered = _clearest(k, lines, sizes[1][k], boxes, kept[k])
        boxes.append((spots[k], sizes[1][k]))
        clutter += covered
    edges = np.vstack([*routes, *(centre + np.outer([-0.5, 0.5], size) for centre, size in boxes)])
    corners = np.array([edges.min(axis=0) - 4, edges.max(axis=0) + 4])
    return clutter, Layout(centres, sizes[0], routes, spots, corners)


def _size(text: str, font: float) -> np.ndarray:
    properties = require("matplotlib.font_manager", "Plotting").FontProperties(size=font)
    measure = require("matplotlib.textpath", "Plotting").text_to_path.get_text_width_height_descent
    lines = [(line, line.count("$") - line.count(r"\$") > 1) for line in text.splitlines()]
    lines = [(line if is_math else line.replace(r"\$", "$"), is_math) for line, is_math in lines]
    with warnings.catch_warnings(action="ignore"):  # drawing will name any glyph that is missing
        width = max((measure(own, properties, is_math)[0] for own, is_math in lines), default=0)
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


def _solved(graph: Any, centres: np.ndarray | None) -> tuple[np.ndarray, Routed]:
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


def _staggered(centres: np.ndarray, parts: int) -> np.ndarray:
    """Number rows (nodes,) that deal each crowded row's nodes out to so many ``parts``."""
    rows, top = np.zeros(len(centres), int), 0
    for height in np.unique(centres[:, 1])[::-1]:
        members = [k for k in np.argsort(centres[:, 0]) if centres[k, 1] == height]
        own = min(parts, -(-len(members) // 3))
        rows[members], top = top + np.arange(len(members)) % own, top + own
    return rows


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
    k: int, lines: list[np.ndarray], size: np.ndarray, boxes: list[Any], kept: list[np.ndarray]
) -> tuple[np.ndarray, int]:
    """Choose the spot for label k, on its edge or beside it, and count the points it covers."""
    own = lines[k]
    others = np.vstack([*lines[:k], *lines[k + 1 :], own[-5:], own[:2]])  # its ends must show too
    on_it = own[(len(own) * _ALONG).astype(int)]
    beside = [on_it + side * size * [1, 0] for side in (0.3, -0.3, 0.6, -0.6)]
    spots = np.vstack([on_it, *kept, *beside])
    others = others[((spots.min(0) - size < others) & (others < spots.max(0) + size)).all(axis=1)]
    centres, sizes = map(np.array, zip(*boxes, strict=True))
    crossed = (np.abs(spots[:, None] - others[None]) < size / 2 + 1).all(axis=2).sum(axis=1)
    covered = (np.abs(spots[:, None] - centres[None]) < (size + sizes) / 2).all(axis=2).sum(axis=1)
    clutter = crossed + 100 * covered
    return spots[clutter.argmin()], int(clutter.min())
