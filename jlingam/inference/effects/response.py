"""An effect's response to every setting of a cause, as a picture draws it."""

from typing import NamedTuple

import numpy as np

from jlingam.base.labels import Variable
from jlingam.graphs.queries import category_columns
from jlingam.inference.effects.effect import Basis, measure_totals
from jlingam.inference.effects.questions import Question, levels_of_variable, pair_of

_SETTINGS = 25


class ResponseCurve(NamedTuple):
    """How far setting the cause to each of k values moves the effect from its usual mean.

    The figures are (groups, k, levels), with one group and one level if there are none.
    """

    settings: np.ndarray  # (k,) over the range of the data; for a category, its levels' numbers
    cause_levels: tuple[str, ...]  # if it has any
    effect_levels: tuple[str, ...]  # those whose probabilities change, if the effect has any
    estimate: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


def response_curve(basis: Basis, cause: Variable, effect: Variable, level: float) -> ResponseCurve:
    """Return the response of one concrete analysis, with limits for each setting on its own."""
    fit = basis.fit
    if fit.lags:
        raise ValueError("A series' effects are linear. Plot its impulse responses instead.")
    if basis.ranges is None or np.isnan(basis.ranges).any():
        raise ValueError("An earlier release saved this analysis without the range of its data.")
    j, i = pair_of(fit, cause, effect)
    least, mean, greatest = np.asarray(basis.ranges, float)[j]
    levels = levels_of_variable(fit, j)
    settings = np.linspace(least, greatest, len(levels) or _SETTINGS)
    if j in category_columns(fit):
        settings = np.arange(len(levels), dtype=float)
    question = Question(j, i, np.column_stack([np.full_like(settings, np.nan), settings]), 0.0)
    totals, effect_levels = measure_totals(basis, question, range(1), settings - mean, level)
    shape = len(fit.groups) or 1, len(settings), -1
    figures = (np.reshape(figure, shape) for figure in totals[:3])
    return ResponseCurve(settings, levels, effect_levels, *figures)
