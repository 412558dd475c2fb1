"""What to conclude of each edge, from its resamples and from the checks together.

Resampling measures chance alone: a hidden cause gives the same false edge every time.
"""

import enum
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jlingam.base.status import is_traced
from jlingam.inference.assumptions import Assumptions
from jlingam.inference.support import FEWEST_RESAMPLES, Support, Verdict


class Standing(enum.StrEnum):
    """The three conclusions, as exports write them."""

    BELIEVE = "believe"
    HIDDEN_CAUSE = "hidden cause possible"
    UNCERTAIN = "uncertain"


class Doubt(enum.IntEnum):
    """The first reason not to believe an edge. Those of `Verdict` keep their values."""

    NONE = Verdict.SUPPORTED
    NO_EDGE = Verdict.NO_EDGE
    DEPENDENT = Verdict.SUPPORTED_BUT_DEPENDENT
    DIRECTION = Verdict.DIRECTION
    EXISTENCE = Verdict.EXISTENCE
    WEAK = Verdict.WEAK
    UNDIRECTED = Verdict.UNDIRECTED
    CONFOUNDED = enum.auto()  # the dependence is between one of its ends and a third variable
    DRIFT = enum.auto()
    GAUSSIAN = enum.auto()
    FRAGILE = enum.auto()
    REPEATS = enum.auto()
    FEW_RESAMPLES = enum.auto()

    @property
    def standing(self) -> Standing:
        """The conclusion that it leads to."""
        if self in (Doubt.DEPENDENT, Doubt.CONFOUNDED, Doubt.DRIFT):
            return Standing.HIDDEN_CAUSE
        return Standing.BELIEVE if self == Doubt.NONE else Standing.UNCERTAIN


def doubts(support: Support, checks: Assumptions | None, fragile: Any) -> Any:
    """Give each edge (..., m, c) its `Doubt`, with any lags side by side."""
    xp: Any = jnp if is_traced(support, checks) else np  # NumPy compiles nothing
    if xp is np:
        support, checks, fragile = jax.device_get((support, checks, fragile))
    support = support._by_edge()
    verdict, (m, c) = support.verdict, support.verdict.shape[-2:]

    def within_a_step(marks: Any) -> Any:
        return xp.concatenate([marks, xp.zeros((*marks.shape[:-1], c - m), bool)], axis=-1)

    def at_both_ends(marks: Any) -> Any:
        return marks[..., :, None] & marks[..., None, np.arange(c) % m]

    reasons = {Doubt.FEW_RESAMPLES: (support.resamples < FEWEST_RESAMPLES)[..., None, None]}
    if checks:
        if checks.repeats is not None:
            reasons[Doubt.REPEATS] = (checks.repeats > 0)[..., None, None]
        reasons[Doubt.DEPENDENT] = within_a_step(checks.dependent)
        misfits = checks.dependent if checks.bows is None else checks.dependent | checks.bows
        reasons[Doubt.CONFOUNDED] = misfits.any(axis=-1)[..., None]
        drifts = [own for own in (checks.serial, checks.trend, checks.unit_root) if own is not None]
        if drifts:
            reasons[Doubt.DRIFT] = at_both_ends(sum(drifts) > 0) & ~xp.tile(
                xp.eye(m, dtype=bool), (1, c // m)
            ).reshape(*[1] * (verdict.ndim - 2), m, c)
        # A prior, an experiment or a clear collider leaves no resample with the edge reversed.
        is_reversed = within_a_step(support.frequency[..., :m].swapaxes(-1, -2) > 0)
        reasons[Doubt.GAUSSIAN] = at_both_ends(checks._undirected()) & is_reversed
    if fragile is not None:
        reasons[Doubt.FRAGILE] = fragile
    conditions = [support.supported & marks for marks in reasons.values()]
    return xp.select(conditions, list(map(int, reasons)), verdict)
