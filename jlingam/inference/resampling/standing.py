"""What to conclude of each edge, from its resamples and from the checks together.

Resampling measures chance alone: a hidden cause gives the same false edge every time.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jlingam.base.status import is_traced
from jlingam.inference.checks.assumptions import ON_PARENTS, Assumptions
from jlingam.inference.resampling.support import FEWEST_RESAMPLES, Support
from jlingam.inference.resampling.verdicts import Verdict

# Once some pair is dependent, the question is which edges suffer, and that needs no correction for
# many tests. In simulations with hidden causes, this halves the false share of the believed edges.
_SUSPECT_LEVEL = 0.05
# A hidden cause of all variables leaves this many pairs dependent, and then four in five of the
# edges that escape their own test are false.
_WIDESPREAD_SHARE, _WIDESPREAD_PAIRS = 1 / 3, 3


def final_verdicts(support: Support, checks: Assumptions | None, fragile: Any) -> Any:
    """Give each edge (..., m, c) its `Verdict` after the checks, with any lags side by side."""
    xp: Any = jnp if is_traced(support, checks) else np  # NumPy compiles nothing
    if xp is np:
        support, checks, fragile = jax.device_get((support, checks, fragile))
    support = support._by_edge()
    verdict, (m, c) = support.verdict, support.verdict.shape[-2:]

    def within_a_step(marks: Any) -> Any:
        return xp.concatenate([marks, xp.zeros((*marks.shape[:-1], c - m), bool)], axis=-1)

    reasons = {Verdict.FEW_RESAMPLES: (support.resamples < FEWEST_RESAMPLES)[..., None, None]}
    if checks:
        if checks.repeats is not None:
            reasons[Verdict.REPEATS] = (checks.repeats > 0)[..., None, None]
        reasons[Verdict.DEPENDENT] = within_a_step(checks.dependent)
        suspect = checks.independence_p_value < _SUSPECT_LEVEL
        if checks.adapted:  # a yes/no variable's residual depends on its parents in any case
            suspect &= ~(checks.adapted.binary[..., None] | checks.adapted.binary[..., None, :])
        pairs = checks.dependent.sum(axis=(-2, -1), keepdims=True) // 2
        reasons[Verdict.SUSPECT] = within_a_step(suspect & (pairs > 0))
        many = max(_WIDESPREAD_SHARE * (m * (m - 1) / 2), _WIDESPREAD_PAIRS)
        reasons[Verdict.WIDESPREAD] = pairs >= many
        if misfits := [own for cause, own in checks._remaining().items() if cause in ON_PARENTS]:
            reasons[Verdict.MISFIT] = xp.stack(misfits).any(axis=0)[..., None]
        if checks.bows is not None:
            reasons[Verdict.BOW] = checks.bows.any(axis=-1, keepdims=True)
    if fragile is not None:
        reasons[Verdict.FRAGILE] = fragile
    conditions = [support.supported & marks for marks in reasons.values()]
    return xp.select(conditions, list(map(int, reasons)), verdict)
