"""The words for each verdict on an edge."""

import numpy as np

from jlingam.inference.resampling.support import reversed_share
from jlingam.inference.resampling.verdicts import Verdict

_WORDS = {
    Verdict.NO_EDGE: "",
    Verdict.SUPPORTED: "supported",
    Verdict.DEPENDENT: "supported, but the residuals are dependent",
    Verdict.DIRECTION: "direction uncertain: reversed in {reverse:.0%}",
    Verdict.EXISTENCE: "existence uncertain: absent in {absent:.0%}",
    Verdict.WEAK: "existence uncertain: its strength may be zero",
    Verdict.UNDIRECTED: "direction cannot be told: it fits as well reversed",
    Verdict.SUSPECT: "supported, but the residuals may be dependent",
    Verdict.WIDESPREAD: "supported, but many pairs of residuals are dependent",
    Verdict.MISFIT: "supported, but its effect's residual depends on the parents",
    Verdict.DISPUTED: "disputed: a model with hidden causes or loops disagrees",
    Verdict.BOW: "supported, but its effect may share a hidden cause with a parent",
    Verdict.OPEN: "open: it differs among models that fit exactly as well",
    Verdict.FRAGILE: "supported, but it rests on a few rows",
    Verdict.REPEATS: "supported, but rows are repeated",
    Verdict.FEW_RESAMPLES: "too few resamples to tell",
    Verdict.UNCHECKED: "supported, but it could not be checked",
    Verdict.HALF_CHECKED: "supported; its effect has no residual to check",
    Verdict.CAUTION: "supported",
}


def explain_verdicts(verdicts: np.ndarray, frequency: np.ndarray) -> np.ndarray:
    """Return the words (m, c) for each `Verdict`, given the share of resamples with each edge."""

    def explain(verdict: Verdict, reverse: float, absent: float) -> str:
        return _WORDS[verdict].format(reverse=reverse, absent=absent)

    # A resample may have both arrows of a pair, and then it has reversed neither.
    is_one_way = reversed_share(verdicts) == Verdict.NO_EDGE
    reverse = np.minimum(reversed_share(frequency) * is_one_way, 1 - frequency)
    absent = np.maximum(1 - frequency - reverse, 0)
    return np.vectorize(explain, otypes=[object])(verdicts, reverse, absent).astype(str)
