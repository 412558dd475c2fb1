"""Placing a sketch's nodes, edges and labels."""

import functools
import warnings
from collections.abc import Sequence

import numpy as np

from jlingam.base.extras import require
from jlingam.plot.dot import Routed, dot_graph, graphviz_for, solved
from jlingam.plot.routes import clearest_spot, lengths_of, point_along
from jlingam.plot.sketch import LABEL_FONT, NODE_FONT, Arrow, Layout, Sketch

_PADDING = np.array([12.0, 9.0])
_PAGE, _FLATTEST = 7 * 72, 1.6  # a layout that is wider, and flatter, gets more rows
_FEW = 10  # nodes


def laid_out(sketch: Sketch, tiers: Sequence[Sequence[int]], points: np.ndarray | None) -> Layout:
    """Put causes above effects, with each of the ``tiers`` in a row; or keep given ``points``."""
    sizes = np.reshape([_size(node.text, NODE_FONT) + _PADDING for node in sketch.nodes], (-1, 2))
    labels = np.reshape([_size(arrow.label, LABEL_FONT) for arrow in sketch.arrows], (-1, 2))
    given = None if points is None else _spread(points, sizes)
    levels = _levels(sketch, tiers)
    if not (graphviz := graphviz_for(len(sketch.arrows))):
        rows = _in_rows(sketch, sizes, levels if tiers else None) if given is None else given
        return _labelled(sketch, (sizes, labels), rows, {})[1]
    described = functools.partial(dot_graph, graphviz, sketch, (sizes, labels), tiers, levels)
    attempts = []
    # A tight layout suits a page, unless it leaves some label no room. Tiers always need room.
    for is_roomy in (False, True)[bool(tiers) or given is not None or len(sizes) <= _FEW :]:
        centres, routed = solved(described(is_roomy), given)
        width, height = np.ptp(centres, axis=0)
        if given is None and not tiers and width > max(_PAGE, _FLATTEST * height):
            rows = _staggered(centres, 2 + int(width > 2 * _FLATTEST * height))
            centres, routed = solved(described(is_roomy, rows), None)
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
        spots[k], covered = clearest_spot(k, lines, sizes[1][k], boxes, kept[k])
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
