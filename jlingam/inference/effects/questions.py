"""What a caller asks of an effect: which settings of the cause to compare, and in what."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jlingam.base.categories import Kind
from jlingam.base.labels import Variable
from jlingam.data.categories import encode_setting
from jlingam.data.levels import TRACED_LEVELS
from jlingam.graphs.fit import Fit, index_at_any_lag, label_at
from jlingam.graphs.queries import category_columns
from jlingam.runtime.staging import Numbers, namespace

Setting = float | str
_OWN_VALUES = np.full((1, 2), np.nan)


class Question(NamedTuple):
    """k comparisons of two settings of a cause."""

    cause: int
    effect: int
    settings: Numbers  # (k, 2) in the data's units, or levels' numbers; NaN for a row's own value
    step: Numbers | float  # if not 0, compare each row's own value with so much more, for each unit


def pair_of(fit: Fit, cause: Variable, effect: Variable) -> tuple[int, int]:
    """Return the positions of a cause, at any lag, and of another variable at the present step."""
    j, i = index_at_any_lag(fit, cause), index_at_any_lag(fit, effect)
    if i == j:
        raise ValueError(f"The cause and the effect are both {label_at(fit, j)!r}.")
    if i >= len(fit.labels):
        raise ValueError(f"The effect must be at the present step, not {label_at(fit, i)!r}.")
    return j, i


def levels_of_variable(fit: Fit, j: int) -> tuple[str, ...]:
    """Return the levels of variable j, with the baseline first; none unless it is a category."""
    if fit.categories and j in category_columns(fit):
        return fit.categories.levels[j] or tuple(f"level {k}" for k in range(TRACED_LEVELS))
    if fit.equations is None or not fit._is_single():
        return ()
    equations = jax.device_get(fit.equations)
    at = (0, j) if fit.groups else j  # the groups share their kinds
    if equations.kinds[at] != Kind.UNORDERED:
        return ()
    lowest = equations.origins[at][0]
    return f"{lowest:g}", f"{lowest + equations.units[at]:g}"


def ask(
    fit: Fit,
    pair: tuple[int, int],
    between: Sequence[Setting] | None,
    ranges: Array | None,
    scale: Array | None,
) -> tuple[Question, tuple[tuple[str, str], ...]]:
    """Return the question of an analysis's ``effect``, and its pairs of settings as text.

    Without ``between``, each level is compared with the baseline, and a number with one unit more.
    ``ranges`` (m, 3) and ``scale`` (m,) are the analysis's.
    """
    j = pair[0] % len(fit.labels)
    levels = levels_of_variable(fit, j)
    if between is not None:
        numbers, texts = zip(*(_read_setting(fit, j, each) for each in _two(between)), strict=True)
        return Question(*pair, np.array([numbers]), 0.0), ((texts[0], texts[1]),)
    if j in category_columns(fit):
        settings = np.array([[0.0, k] for k in range(1, len(levels))])
        return Question(*pair, settings, 0.0), tuple((levels[0], level) for level in levels[1:])
    if levels and float(levels[1]) - float(levels[0]) == 1:  # so one unit more is the other level
        return Question(*pair, _OWN_VALUES, 1.0), ((levels[0], levels[1]),)
    if ranges is None or scale is None:
        return Question(*pair, _OWN_VALUES, 1.0), ()
    # A curve says nothing of a unit that would take most rows beyond all the data.
    xp = namespace(ranges, scale)
    _, mean, greatest = xp.moveaxis(xp.asarray(ranges)[..., j, :], -1, 0)
    step = xp.where(greatest - mean < 1, xp.minimum(xp.asarray(scale)[..., j], 1), 1)
    return Question(*pair, _OWN_VALUES, step), ()


def is_outside(question: Question, ranges: Array, scale: Array) -> Numbers:
    """Tell whether a setting lies outside the range of the data, by more than rounding."""
    xp, j = namespace(ranges, scale), question.cause % ranges.shape[-2]
    least, _, greatest = xp.moveaxis(xp.asarray(ranges)[..., j, :], -1, 0)
    margin = 1e-4 * xp.asarray(scale)[..., j] + 1e-6 * xp.maximum(abs(least), abs(greatest))
    settings = question.settings[~np.isnan(question.settings)]
    lowest, highest = settings.min(initial=np.inf), settings.max(initial=-np.inf)
    return (lowest < least - margin) | (highest > greatest + margin)


def _two(between: Sequence[Setting]) -> list[Setting]:
    if isinstance(between, str) or np.ndim(np.asarray(between, object)) != 1 or len(between) != 2:
        raise ValueError(
            f"between takes two settings of the cause, as (from, to); not {between!r}."
        )
    return list(between)


def _read_setting(fit: Fit, j: int, setting: Setting) -> tuple[float, str]:
    """Return a setting of variable j as a number, which for a level is its place, and as text."""
    label = repr(fit.labels[j])
    if fit.categories and j in category_columns(fit):
        levels = fit.categories.levels[j]
        if not levels:
            raise ValueError(f"The levels of {label} have no names here. List them in categorical.")
        place = float(encode_setting(setting, fit.categories, j, fit.names))
        if math.isnan(place):
            raise ValueError(f"A setting of {label} must be one of its levels, not {setting!r}.")
        return place, levels[int(place)]
    try:
        number = float(setting)
    except (TypeError, ValueError):
        number = math.nan
    if not math.isfinite(number):
        raise ValueError(f"A setting of {label} must be a finite number, not {setting!r}.")
    return number, f"{number:.10g}"
