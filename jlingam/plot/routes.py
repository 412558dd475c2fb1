"""Measuring along an edge's route, and finding its label a clear spot."""

from typing import Any

import numpy as np

_ALONG = np.array(sorted(np.linspace(0.08, 0.92, 43), key=lambda share: abs(share - 0.5)))


def point_along(route: np.ndarray, lengths: Any) -> np.ndarray:
    """Return the points (..., 2) at these ``lengths`` from the start of a ``route`` (k, 2)."""
    return np.stack([np.interp(lengths, lengths_of(route), own) for own in route.T], axis=-1)


def lengths_of(route: np.ndarray) -> np.ndarray:
    """Measure how far (k,) each point lies along a ``route``."""
    return np.append(0, np.hypot(*np.diff(route, axis=0).T).cumsum())


def clearest_spot(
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
