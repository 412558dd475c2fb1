"""A picture of a graph before it is laid out: its nodes, its arrows and its key."""

from typing import NamedTuple

import numpy as np

NODE_FONT, LABEL_FONT = 10.0, 8.0  # in points, which are the unit of a layout

# Dashes and gaps. They differ in rhythm, so they stay apart in grey and at any width.
SOLID, DASHED, DOTTED, DASH_DOT = (), (6.0, 3.0), (1.4, 2.2), (9.0, 2.0, 1.8, 2.0)


class Node(NamedTuple):
    """A box with a name."""

    text: str
    is_square: bool = False
    is_grey: bool = False


class Stroke(NamedTuple):
    """How an arrow is drawn."""

    colour: str
    dashes: tuple[float, ...] = SOLID
    width: float = 1.2
    is_hollow: bool = False  # its head
    has_two_heads: bool = False


class Arrow(NamedTuple):
    """An edge, between two positions among the nodes."""

    cause: int
    effect: int
    stroke: Stroke
    label: str = ""


class Sketch(NamedTuple):
    """All that a picture shows. Causes come before their effects among the nodes' ``order``."""

    nodes: list[Node]
    order: list[int]
    arrows: list[Arrow]
    legend: dict[str, Stroke]
    caption: list[str]


class Layout(NamedTuple):
    """Where everything stands."""

    centres: np.ndarray  # (nodes, 2)
    sizes: np.ndarray  # (nodes, 2)
    routes: list[np.ndarray]  # each arrow's points (k, 2), from one box's border to the other's
    spots: np.ndarray  # (arrows, 2), the middle of each label
    corners: np.ndarray  # (2, 2), of the whole
