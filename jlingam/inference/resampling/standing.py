"""What to conclude of each edge, from its resamples and from the checks together.

Resampling measures chance alone: a hidden cause gives the same false edge every time.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jlingam.graphs.comparison import Choice, Comparison
from jlingam.graphs.fit import Fit
from jlingam.graphs.orders import pad_for_lags
from jlingam.inference.checks.assumptions import ON_PARENTS, Assumptions
from jlingam.inference.resampling.support import FEWEST_RESAMPLES, Support
from jlingam.inference.resampling.verdicts import Verdict
from jlingam.runtime.compiling import compiled, lightly

# Once some pair is dependent, the question is which edges suffer, and that needs no correction for
# many tests. In simulations with hidden causes, this halves the false share of the believed edges.
_SUSPECT_LEVEL = 0.05
# A hidden cause of all variables leaves this many pairs dependent, and then four in five of the
# edges that escape their own test are false.
_WIDESPREAD_SHARE = 1 / 3
_WIDESPREAD_PAIRS = 3


def final_verdicts(
    fit: Fit,
    support: Support,
    checks: Assumptions | None,
    fragile: Array | None,
    comparison: Comparison | None,
) -> np.ndarray:
    """Give each edge (..., m, c) its `Verdict` after the checks, with any lags side by side."""
    unnamed = checks and dataclasses.replace(checks, names=None)  # or each set would compile anew
    with lightly(True):
        verdicts = _apply_checks(support, unnamed, fragile, comparison)
        if fit.equivalents is not None:
            verdicts = _apply_rivals(verdicts, fit.adjacency, fit.open, comparison)
    return jax.device_get(verdicts)


@compiled()
def _apply_rivals(
    verdicts: Array, adjacency: Array, is_open: Array, comparison: Comparison | None
) -> Array:
    """Mark the edges that differ in other models. That comes first, as it causes other doubts."""
    is_edge = verdicts != Verdict.NO_EDGE
    if comparison is not None:
        is_close = (comparison.choice == Choice.EITHER)[..., None, None]
        differs = jnp.sign(comparison.rival) != jnp.sign(adjacency)
        verdicts = jnp.where(is_edge & is_close & differs, int(Verdict.DISPUTED), verdicts)
    return jnp.where(is_edge & is_open, int(Verdict.OPEN), verdicts)


@compiled()
def _apply_checks(
    support: Support,
    checks: Assumptions | None,
    fragile: Array | None,
    comparison: Comparison | None,
) -> Array:
    support = support._by_edge()
    doubts = {Verdict.FEW_RESAMPLES: (support.resamples < FEWEST_RESAMPLES)[..., None, None]}
    m, c = support.verdict.shape[-2:]
    if checks:
        doubts |= _failed_checks(checks, c)
    if checks and comparison:
        # A mere suspicion is answered once hidden causes have been fitted, and have lost.
        doubts[Verdict.SUSPECT] &= (comparison.choice != Choice.DAG)[..., None, None]
    if fragile is not None:
        doubts[Verdict.FRAGILE] = fragile
    if checks:
        of_effect = checks._lacks_residual()[..., :, None]
        of_cause = checks._lacks_residual()[..., None, jnp.arange(c) % m]
        doubts[Verdict.UNCHECKED] = of_effect & of_cause
        doubts[Verdict.HALF_CHECKED] = of_effect
        doubts[Verdict.CAUTION] = checks._has_findings()[..., None, None]
    else:
        doubts[Verdict.UNCHECKED] = jnp.ones_like(support.supported)
    conditions = [support.supported & marks for marks in doubts.values()]
    return jnp.select(conditions, list(map(int, doubts)), support.verdict)


def _failed_checks(checks: Assumptions, c: int) -> dict[Verdict, Array]:
    """Mark the edges (..., m, c) that each check puts in doubt, the gravest first."""
    m, doubts = checks.dependent.shape[-1], {}
    if checks.repeats is not None:
        doubts[Verdict.REPEATS] = (checks.repeats > 0)[..., None, None]
    doubts[Verdict.DEPENDENT] = pad_for_lags(checks.dependent, c, False)
    suspect = checks.independence_p_value < _SUSPECT_LEVEL
    if checks.adapted:  # a yes/no variable's residual depends on its parents in any case
        suspect &= ~(checks.adapted.binary[..., None] | checks.adapted.binary[..., None, :])
    pairs = checks.dependent.sum(axis=(-2, -1), keepdims=True) // 2
    doubts[Verdict.SUSPECT] = pad_for_lags(suspect & (pairs > 0), c, False)
    many = max(_WIDESPREAD_SHARE * (m * (m - 1) / 2), _WIDESPREAD_PAIRS)
    doubts[Verdict.WIDESPREAD] = pairs >= many
    if misfits := [marks for cause, marks in checks._remaining().items() if cause in ON_PARENTS]:
        doubts[Verdict.MISFIT] = jnp.stack(misfits).any(axis=0)[..., None]
    if checks.bows is not None:
        doubts[Verdict.BOW] = checks.bows.any(axis=-1, keepdims=True)
    return doubts
