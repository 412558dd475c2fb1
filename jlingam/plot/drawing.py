"""Painting a laid-out sketch. This module needs Matplotlib, so it is imported late."""

from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.lines import Line2D
from matplotlib.patches import FancyBboxPatch, Polygon

from jlingam.plot.canvas import axes
from jlingam.plot.routes import lengths_of, point_along
from jlingam.plot.sketch import LABEL_FONT, NODE_FONT, Layout, Sketch, Stroke

_LARGEST = 16.0  # inches of a new figure, beyond which the picture shrinks
_NARROWEST = 4.6  # that a legend and a caption need
_MOST_MAGNIFIED = 1.6
_KEY_FONT = 8


class _Magnifier(Artist):
    """Keeps letters and lines in proportion to the layout, at any size of the axes."""

    def __init__(self, texts: list[Any], lines: list[tuple[Line2D, Stroke]]) -> None:
        super().__init__()
        self._texts, self._lines = [(text, text.get_fontsize()) for text in texts], lines
        self._factor = 1.0
        self.set(zorder=-1, in_layout=False)

    def draw(self, renderer: Any) -> None:
        ax: Any = self.axes
        across = np.ptp(ax.transData.transform([(0, 0), (72, 0)])[:, 0]) / ax.figure.dpi
        if abs((factor := min(across, _MOST_MAGNIFIED)) / self._factor - 1) > 0.01:
            self._factor = factor
            for text, size in self._texts:
                text.set_fontsize(size * factor)
            for line, stroke in self._lines:
                line.set_linewidth(stroke.width * factor)


def painted(sketch: Sketch, layout: Layout, ax: Any) -> Any:
    """Draw on ``ax``, or on new axes of the layout's own size, and return them."""
    extent = np.ptp(layout.corners, axis=0) / 72
    width, height = extent / max(extent.max() / _LARGEST, 1)
    is_keyed = bool(sketch.legend or sketch.caption)
    room = max(width, _NARROWEST) if ax is None else ax.bbox.width / ax.figure.dpi
    columns = max(int(room / (0.62 + 0.055 * max(map(len, sketch.legend), default=0))), 1)
    rows = -(-len(sketch.legend) // columns)
    below = 0.19 * (rows + len(sketch.caption)) + 0.15 * is_keyed
    ax = axes(ax, max(width, _NARROWEST * is_keyed) + 0.1, height + below + 0.1)
    centred: dict[str, Any] = {"ha": "center", "va": "center", "in_layout": False, "clip_on": True}
    texts, lines = [], []
    for node, centre, size in zip(sketch.nodes, layout.centres, layout.sizes, strict=True):
        shape = "square,pad=0" if node.is_square else "round,pad=0,rounding_size=5"
        style: dict[str, Any] = {
            "fc": "#e6e6e6" if node.is_grey else "white",
            "ec": "#333333",
            "lw": 0.8,
        }
        ax.add_artist(FancyBboxPatch(centre - size / 2, size[0], size[1], shape, zorder=3, **style))
        texts.append(ax.text(*centre, node.text, fontsize=NODE_FONT, zorder=5, **centred))
    for arrow, route, spot in zip(sketch.arrows, layout.routes, layout.spots, strict=True):
        stroke, length = arrow.stroke, lengths_of(route)[-1]
        head = min(5.5 + 1.3 * stroke.width, 0.4 * length)
        for own in [route, route[::-1]][: 1 + stroke.has_two_heads]:
            ax.add_artist(_head(point_along(own, length - head), own[-1], stroke))
        shaft = np.linspace(head * stroke.has_two_heads, length - head, 2 + int(length / 2))
        lines.append((ax.add_artist(_line(point_along(route, shaft), stroke)), stroke))
        if arrow.label:
            backing = {"boxstyle": "round,pad=0.1", "fc": "white", "ec": "none"}
            texts.append(
                ax.text(*spot, arrow.label, fontsize=LABEL_FONT, bbox=backing, zorder=4, **centred)
            )
    ax.add_artist(_Magnifier(texts, lines))
    ax.update_datalim(layout.corners)
    ax.margins(0)
    ax.set(xticks=[], yticks=[], frame_on=False)
    ax.set_aspect("equal", adjustable="datalim")
    ax.autoscale_view()
    if sketch.legend:
        samples = list(map(_sample, sketch.legend.values()))
        place = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "ncols": columns}
        style = {"fontsize": _KEY_FONT, "frameon": False, "handlelength": 3.4, "columnspacing": 1.2}
        ax.legend(samples, sketch.legend, **place, **style)
    pad = 1.62 * _KEY_FONT * rows + 7
    ax.set_xlabel("\n".join(sketch.caption), fontsize=_KEY_FONT, labelpad=pad)
    return ax


def _line(points: np.ndarray, stroke: Stroke) -> Line2D:
    """Matplotlib counts dashes in widths, which would blur their rhythm."""
    dashes = tuple(length / stroke.width * max(stroke.width / 2, 1) for length in stroke.dashes)
    style: dict[str, Any] = {
        "color": stroke.colour,
        "linewidth": stroke.width,
        "solid_capstyle": "butt",
    }
    return Line2D(points[:, 0], points[:, 1], linestyle=(0, dashes) if dashes else "-", **style)


def _head(base: np.ndarray, tip: np.ndarray, stroke: Stroke) -> Polygon:
    across = 0.42 * (tip - base)[::-1] * [1, -1]
    fill = "white" if stroke.is_hollow else stroke.colour
    corners = np.array([tip, base + across, base - across])
    return Polygon(corners, fc=fill, ec=stroke.colour, lw=0.8, joinstyle="round", zorder=3.5)


def _sample(stroke: Stroke) -> Line2D:
    """Draw a stroke for the legend. One of no width stands for its head."""
    if stroke.width:
        return _line(np.zeros((0, 2)), stroke)
    fill = "white" if stroke.is_hollow else stroke.colour
    marker = "$\\leftrightarrow$" if stroke.has_two_heads else ">"
    size = 14 if stroke.has_two_heads else 7
    return Line2D([], [], ls="", marker=marker, ms=size, color=stroke.colour, mfc=fill, mew=0.8)
