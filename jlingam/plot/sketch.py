"""The parts of a graph's picture. Lengths are in points, 72 to the inch."""

from typing import NamedTuple

POINTS_PER_INCH = 72
NODE_FONT, LABEL_FONT = 10.0, 8.0

# Lengths of dashes and gaps. They differ in rhythm, so they stay apart in grey and at any width.
Dashes = tuple[float, ...]
SOLID, DASHED, DOTTED, DASH_DOT = (), (6.0, 3.0), (1.4, 2.2), (9.0, 2.0, 1.8, 2.0)
DASH_DOT_DOT = (5.0, 2.0, 1.4, 2.0, 1.4, 2.0)


class Node(NamedTuple):
    """A box with a name."""

    text: str
    is_square: bool = False
    is_grey: bool = False


class Style(NamedTuple):
    """How an arrow is drawn. In a legend, one of no width stands for its head."""

    colour: str
    dashes: Dashes = SOLID
    width: float = 1.2
    has_hollow_head: bool = False
    has_two_heads: bool = False
    label_colour: str | None = None  # by default, that of any text


class Arrow(NamedTuple):
    """An edge, between two nodes that are given by name."""

    cause: str
    effect: str
    style: Style
    label: str = ""
    legend_entries: tuple[str, ...] = ()  # that explain its line, and then its head


class Edges(NamedTuple):
    """A picture's arrows, with the legend and the caption that explain them."""

    arrows: list[Arrow]
    legend: dict[str, Style]
    caption: list[str]


class Sketch(NamedTuple):
    """All that a picture shows, before it is laid out."""

    nodes: list[Node]
    order: list[int]  # of the nodes, with causes first
    edges: Edges
    ends: list[tuple[int, int]]  # each arrow's (cause, effect), as positions among the nodes
