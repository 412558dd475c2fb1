"""Placing a sketch's nodes, edges and labels."""

import functools
import math
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jlingam.base.extras import require
from jlingam.base.status import warn
from jlingam.plot.dot import Route, Sizes, run_graphviz
from jlingam.plot.sketch import LABEL_FONT, NODE_FONT, Sketch

_PADDING = np.array([12.0, 9.0])  # around a node's text
_PAGE_WIDTH, _FLATTEST = 504, 1.6  # a layout that is wider (7 inches) and flatter gets more rows
_FEW_NODES = 10
_MOST_ROUTED = 400  # edges; Graphviz takes minutes for a few thousand, and nobody could follow them
# How far the middle of an arrow may lie to the right of a straight line, in order of preference.
_BENDS = np.array([0, 14, -14, 28, -28, 42, -42, 60, -60, 80, -80])
# Where a label may stand, as fractions of its edge's length, from the middle outwards.
_ALONG = np.array(sorted(np.linspace(0.08, 0.92, 43), key=lambda fraction: abs(fraction - 0.5)))


class Placement(NamedTuple):
    """Where the parts of a sketch stand."""

    centres: np.ndarray  # (nodes, 2)
    sizes: np.ndarray  # (nodes, 2)
    routes: list[np.ndarray]  # each arrow's points (k, 2), from one box's border to the other's
    label_centres: np.ndarray  # (arrows, 2)
    corners: np.ndarray  # (2, 2), of the whole picture
    clutter: int  # how much the labels cover


def lay_out(sketch: Sketch, tiers: Sequence[Sequence[int]], points: np.ndarray | None) -> Placement:
    """Put causes above effects, with each of the ``tiers`` in a row; or keep given ``points``."""
    sizes = Sizes(
        nodes=_text_sizes([node.text for node in sketch.nodes], NODE_FONT) + _PADDING,
        labels=_text_sizes([arrow.label for arrow in sketch.edges.arrows], LABEL_FONT),
    )
    given = None if points is None else _scale_apart(points, sizes.nodes)
    levels = _tier_levels(sketch, tiers)
    if len(sketch.ends) > _MOST_ROUTED or not _has_graphviz():
        centres = _in_rows(sketch, sizes.nodes, levels if tiers else None)
        return _place_labels(sketch, sizes, centres if given is None else given, {})
    graphviz = functools.partial(run_graphviz, sketch, sizes, tiers, levels)
    is_free = given is None and not tiers

    def place(is_roomy: bool) -> Placement:
        centres, routes = graphviz(is_roomy, centres=given)
        if given is not None:  # Graphviz then gives both arrows of a pair the same route
            routes = {k: r for k, r in routes.items() if sketch.ends[k][::-1] not in sketch.ends}
        width, height = np.ptp(centres, axis=0)
        if is_free and width > max(_PAGE_WIDTH, _FLATTEST * height):
            rows = _split_rows(centres, 3 if width > 2 * _FLATTEST * height else 2)
            centres, routes = graphviz(is_roomy, rows=rows)
        return _place_labels(sketch, sizes, centres, routes)

    if not is_free or len(sketch.nodes) <= _FEW_NODES:
        return place(is_roomy=True)
    # A tight layout suits a page, unless it leaves some label no room.
    if not (tight := place(is_roomy=False)).clutter:
        return tight
    return min(tight, place(is_roomy=True), key=lambda placement: placement.clutter)


def arc_lengths(route: np.ndarray) -> np.ndarray:
    """Return how far (k,) each point lies along a ``route`` (k, 2)."""
    return np.append(0, np.hypot(*np.diff(route, axis=0).T).cumsum())


def point_along(route: np.ndarray, lengths: np.ndarray | float) -> np.ndarray:
    """Return the points (..., 2) at these ``lengths`` from the start of a ``route`` (k, 2)."""
    return np.stack([np.interp(lengths, arc_lengths(route), axis) for axis in route.T], axis=-1)


def _has_graphviz() -> bool:
    try:
        require("pygraphviz", "Routing edges")
    except ImportError as error:
        warn(f"Drew a plainer layout. {error}")
        return False
    return True


def _place_labels(
    sketch: Sketch, sizes: Sizes, centres: np.ndarray, found: dict[int, Route]
) -> Placement:
    """Give each label in turn its clearest spot. An arrow with no route ``found`` is an arc."""
    pairs = set(sketch.ends)
    one_way = _BENDS if len(sketch.ends) <= _MOST_ROUTED else _BENDS[:1]
    two_way = _BENDS[_BENDS > 0]  # each keeps to its right, which leaves room for the other
    routes = [
        found.get(k)
        or _arc(ends, centres, sizes.nodes, two_way if ends[::-1] in pairs else one_way)
        for k, ends in enumerate(sketch.ends)
    ]
    courses = [route.points for route in routes]
    lines = [point_along(c, np.arange(0, arc_lengths(c)[-1] + 2, 2)) for c in courses]
    boxes = np.stack([centres, sizes.nodes], axis=1)
    label_centres, clutter = np.zeros(sizes.labels.shape), 0
    for k, size in enumerate(sizes.labels):
        if sketch.edges.arrows[k].label:
            label_centres[k], covered = _clearest_spot(k, lines, size, boxes, routes[k].reserved)
            boxes = np.append(boxes, [(label_centres[k], size)], axis=0)
            clutter += covered
    outline = np.vstack([*courses, boxes[:, 0] - boxes[:, 1] / 2, boxes[:, 0] + boxes[:, 1] / 2])
    corners = np.array([outline.min(axis=0) - 4, outline.max(axis=0) + 4])
    return Placement(centres, sizes.nodes, courses, label_centres, corners, clutter)


def _clearest_spot(
    k: int, lines: list[np.ndarray], size: np.ndarray, boxes: np.ndarray, reserved: list[np.ndarray]
) -> tuple[np.ndarray, int]:
    """Return the centre for the label of line k, on it or beside it, and what it covers there.

    That counts 1 for each point of another line, and 100 for each of the ``boxes`` (centre, size).
    """
    line = lines[k]
    others = np.vstack([*lines[:k], *lines[k + 1 :], line[-5:], line[:2]])  # its ends must show too
    on_line = line[(len(line) * _ALONG).astype(int)]
    beside = [on_line + side * size * [1, 0] for side in (0.3, -0.3, 0.6, -0.6)]
    spots = np.vstack([on_line, *reserved, *beside])
    others = others[((spots.min(0) - size < others) & (others < spots.max(0) + size)).all(axis=1)]
    crosses = (np.abs(spots[:, None] - others) < size / 2 + 1).all(axis=2)
    overlaps = (np.abs(spots[:, None] - boxes[:, 0]) < (size + boxes[:, 1]) / 2).all(axis=2)
    clutter = crosses.sum(axis=1) + 100 * overlaps.sum(axis=1)
    return spots[clutter.argmin()], int(clutter.min())


def _text_sizes(texts: Sequence[str], font: float) -> np.ndarray:
    """Return each text's width and height (texts, 2)."""
    properties = require("matplotlib.font_manager", "Plotting").FontProperties(size=font)
    measure = require("matplotlib.textpath", "Plotting").text_to_path.get_text_width_height_descent

    def width(line: str) -> float:
        is_math = line.count("$") - line.count(r"\$") > 1
        return measure(line if is_math else line.replace(r"\$", "$"), properties, is_math)[0]

    with warnings.catch_warnings(action="ignore"):  # drawing will name any glyph that is missing
        sizes = [
            (max(map(width, lines), default=0) + 2, 1.2 * font * max(len(lines), 1))
            for lines in map(str.splitlines, texts)
        ]
    return np.reshape(sizes, (-1, 2))


def _scale_apart(points: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Return ``points`` (nodes, 2), scaled to leave room for an arrow between any two boxes."""
    first, second = np.triu_indices(len(points), 1)
    needed = (sizes[first] + sizes[second]) / 2 + 42
    room = (np.abs(points[first] - points[second]) / needed).max(axis=1)
    return (points - points.min(axis=0)) / room.min(initial=np.inf)


def _tier_levels(sketch: Sketch, tiers: Sequence[Sequence[int]]) -> np.ndarray:
    """Return each node's tier. One that has none lies half a tier below its lowest ancestor's."""
    levels = np.full(len(sketch.nodes), -0.5)
    stated = {node: k for k, tier in enumerate(tiers) for node in tier}
    for node in sketch.order if tiers else ():
        above = [levels[cause] for cause, effect in sketch.ends if effect == node]
        levels[node] = stated.get(node, np.floor(max(above, default=-1)) + 0.5)
    return levels


def _split_rows(centres: np.ndarray, most: int) -> np.ndarray:
    """Return each node's row (nodes,), with a crowded row split into at ``most`` so many."""
    rows, top = np.zeros(len(centres), int), 0
    for height in np.unique(centres[:, 1])[::-1]:
        members = [k for k in np.argsort(centres[:, 0]) if centres[k, 1] == height]
        parts = min(most, math.ceil(len(members) / 3))
        rows[members] = top + np.arange(len(members)) % parts
        top += parts
    return rows


def _in_rows(sketch: Sketch, sizes: np.ndarray, levels: np.ndarray | None) -> np.ndarray:
    """Return centres without Graphviz: a row for each level, or each node below its causes."""
    if levels is None:
        levels, rank = np.zeros(len(sizes)), np.argsort(sketch.order)
        for cause, effect in sorted(sketch.ends, key=lambda ends: rank[ends[0]]):
            if rank[cause] < rank[effect]:
                levels[effect] = max(levels[effect], levels[cause] + 1)
    centres = np.zeros(sizes.shape)
    for row, level in enumerate(np.unique(levels)):
        members = np.flatnonzero(levels == level)
        # The golden ratio keeps lone nodes out of line, and so off one another's edges.
        centres[members, 0] = np.arange(len(members)) - len(members) / 2 + 2 * (0.618 * row % 1)
        centres[members, 1] = -row
    return centres * (sizes.max(axis=0) + np.array([20, 40]))


def _arc(ends: tuple[int, int], centres: np.ndarray, sizes: np.ndarray, bends: np.ndarray) -> Route:
    """Return an arc between the borders of two boxes: the first of ``bends`` that crosses least."""
    start, end = centres[[*ends]]
    along = end - start
    right = along[::-1] * [1, -1] / np.hypot(*along)
    steps = np.linspace(0, 1, 129)[:, None]
    arcs = start + steps * along + 4 * steps * (1 - steps) * bends[:, None, None] * right

    def is_near(points: np.ndarray, nodes: Sequence[int], margin: float) -> np.ndarray:
        gaps = np.abs(points[..., None, :] - centres[[*nodes]])
        return (gaps < sizes[[*nodes]] / 2 + margin).all(axis=-1).any(axis=-1)

    others = [node for node in range(len(centres)) if node not in ends] if len(bends) > 1 else []
    arc = arcs[is_near(arcs, others, 5).sum(axis=1).argmin()]
    fine = point_along(arc, np.arange(0, arc_lengths(arc)[-1]))
    return Route(fine[~is_near(fine, ends, 0)], [])
