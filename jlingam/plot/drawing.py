"""Drawing a sketch that has been laid out. This module needs Matplotlib, so it is imported late."""

import functools
import math

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backend_bases import RendererBase
from matplotlib.lines import Line2D
from matplotlib.patches import FancyBboxPatch, Polygon
from matplotlib.text import Text

from jlingam.plot.canvas import new_axes
from jlingam.plot.layout import Placement, arc_lengths, point_along
from jlingam.plot.sketch import LABEL_FONT, NODE_FONT, POINTS_PER_INCH, Sketch, Style

_LARGEST = 16.0  # inches of a new figure, beyond which the picture shrinks
_NARROWEST = 4.6  # inches that a legend and a caption need
_MOST_MAGNIFIED = 1.6
_LEGEND_FONT = 8


class _Magnifier(Artist):
    """Keeps letters and lines in proportion to the layout, at any size of the axes."""

    def __init__(self, ax: Axes, texts: list[Text], lines: list[Line2D]) -> None:
        super().__init__()
        self._ax, self._factor = ax, 1.0
        self._font_sizes = {text: float(text.get_fontsize()) for text in texts}
        self._widths = {line: line.get_linewidth() for line in lines}
        self.set(zorder=-1, in_layout=False)

    def draw(self, renderer: RendererBase) -> None:
        pixels = np.ptp(self._ax.transData.transform([(0, 0), (POINTS_PER_INCH, 0)])[:, 0])
        factor = min(pixels / self._ax.figure.dpi, _MOST_MAGNIFIED)
        if abs(factor / self._factor - 1) > 0.01:
            self._factor = factor
            for text, size in self._font_sizes.items():
                text.set_fontsize(size * factor)
            for line, width in self._widths.items():
                line.set_linewidth(width * factor)


def draw_sketch(sketch: Sketch, placement: Placement, ax: Axes | None) -> Axes:
    """Draw on ``ax``, or on new axes of the picture's natural size, and return them."""
    arrows, legend, caption = sketch.edges
    extent = np.ptp(placement.corners, axis=0) / POINTS_PER_INCH
    width, height = extent / max(extent.max() / _LARGEST, 1)
    room = max(width, _NARROWEST) if ax is None else ax.bbox.width / ax.figure.dpi
    columns = max(int(room / (0.62 + 0.055 * max(map(len, legend), default=0))), 1)
    rows = math.ceil(len(legend) / columns)
    if legend or caption:
        width = max(width, _NARROWEST)
        height += 0.19 * (rows + len(caption)) + 0.15
    ax = ax or new_axes(width + 0.1, height + 0.1)

    write = functools.partial(ax.text, ha="center", va="center", in_layout=False, clip_on=True)
    texts, lines = [], []
    for node, (x, y), size in zip(sketch.nodes, placement.centres, placement.sizes, strict=True):
        shape = "square,pad=0" if node.is_square else "round,pad=0,rounding_size=5"
        box = FancyBboxPatch((x, y) - size / 2, size[0], size[1], shape, zorder=3, lw=0.8)
        box.set(facecolor="#e6e6e6" if node.is_grey else "white", edgecolor="#333333")
        ax.add_artist(box)
        texts.append(write(x, y, node.text, fontsize=NODE_FONT, zorder=5))
    backing = {"boxstyle": "round,pad=0.1", "fc": "white", "ec": "none"}
    for arrow, route, (x, y) in zip(arrows, placement.routes, placement.label_centres, strict=True):
        lines.append(_draw_arrow(ax, route, arrow.style))
        if arrow.label:
            texts.append(write(x, y, arrow.label, fontsize=LABEL_FONT, bbox=backing, zorder=4))
            texts[-1].set_color(arrow.style.label_colour or texts[-1].get_color())
    ax.add_artist(_Magnifier(ax, texts, lines))
    ax.update_datalim(placement.corners)
    ax.margins(0)
    ax.set(xticks=[], yticks=[], frame_on=False)
    ax.set_aspect("equal", adjustable="datalim")
    ax.autoscale_view()
    if legend:
        ax.legend(
            map(_handle, legend.values()),
            legend,
            loc="upper center",
            bbox_to_anchor=(0.5, 0),
            ncols=columns,
            fontsize=_LEGEND_FONT,
            frameon=False,
            handlelength=3.4,
            columnspacing=1.2,
        )
    below_legend = 1.62 * _LEGEND_FONT * rows + 7
    ax.set_xlabel("\n".join(caption), fontsize=_LEGEND_FONT, labelpad=below_legend)
    return ax


def _draw_arrow(ax: Axes, route: np.ndarray, style: Style) -> Line2D:
    """Draw an arrow along a ``route`` (k, 2), and return its shaft."""
    length = arc_lengths(route)[-1]
    head = min(5.5 + 1.3 * style.width, 0.4 * length)
    for course in (route, route[::-1]) if style.has_two_heads else (route,):
        base, tip = point_along(course, length - head), course[-1]
        across = 0.42 * (tip - base)[::-1] * [1, -1]
        triangle = Polygon([tip, base + across, base - across], joinstyle="round", zorder=3.5)
        triangle.set(facecolor=_head_colour(style), edgecolor=style.colour, linewidth=0.8)
        ax.add_artist(triangle)
    along = np.linspace(head if style.has_two_heads else 0, length - head, 2 + int(length / 2))
    ax.add_artist(shaft := _line(point_along(route, along), style))
    return shaft


def _line(points: np.ndarray, style: Style) -> Line2D:
    # Matplotlib counts dashes in widths, which would blur their rhythm.
    dashes = tuple(length / style.width * max(style.width / 2, 1) for length in style.dashes)
    line = Line2D(points[:, 0], points[:, 1], linewidth=style.width, color=style.colour)
    line.set(linestyle=(0, dashes) if dashes else "-", solid_capstyle="butt")
    return line


def _head_colour(style: Style) -> str:
    return "white" if style.has_hollow_head else style.colour


def _handle(style: Style) -> Line2D:
    """Return what stands for a style in the legend."""
    if style.width:
        return _line(np.zeros((0, 2)), style)
    marker, size = ("$\\leftrightarrow$", 14) if style.has_two_heads else (">", 7)
    fill = _head_colour(style)
    return Line2D([], [], ls="", marker=marker, ms=size, color=style.colour, mfc=fill, mew=0.8)
