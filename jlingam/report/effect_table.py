"""The rows of total effects, which feed their printouts, their exports and their picture."""

import itertools
import math
from typing import Any, NamedTuple

import numpy as np

from jlingam.graphs.open_effects import distinct
from jlingam.inference.effects.effect import Effect, Effects
from jlingam.inference.resampling.support import BAR
from jlingam.inference.resampling.verdicts import Standing
from jlingam.report.edges import Record
from jlingam.report.phrases import name_values
from jlingam.report.summary import format_percent

_FIGURES = ("estimate", "lower", "upper", "standardized", "no_effect", "reverse", "step")
NO_EFFECT = "no effect found"


class EffectRow(NamedTuple):
    """One contrast of an `Effect` in one group. What does not apply is ``None``."""

    cause: str
    effect: str
    group: str | None
    baseline: str | None
    setting: str | None
    level: str | None
    estimate: float
    lower: float
    upper: float
    standardized: float | None
    no_effect: float
    reverse: float
    step: float | None
    outside: bool | None
    undirected: bool | None
    open: bool | None
    could_be: str | None
    conclusion: str

    @property
    def change(self) -> str:
        """The settings, as "a to b"; "" for one unit more."""
        return "" if self.setting is None else f"{self.baseline} to {self.setting}"

    @property
    def is_arbitrary(self) -> bool:
        """Whether the estimate is 0 only by a direction that cannot be told."""
        return bool(self.undirected) and self.estimate == 0


def effect_rows(effect: Effect) -> list[EffectRow]:
    """Return a row for each group and contrast. A float32 gains no digits."""
    effect._require_single()
    groups: tuple[str | None, ...] = effect.groups or (None,)

    def entry(name: str, k: int) -> float | None:
        if (values := getattr(effect, name)) is None:
            return None
        return float(str(np.broadcast_to(values, effect.estimate.shape).flat[k]))

    rows = []
    for k, (group, contrast) in enumerate(itertools.product(groups, effect.contrasts)):
        fields: dict[str, Any] = {name: entry(name, k) for name in _FIGURES}
        for name in ("outside", "undirected"):
            fields[name] = None if getattr(effect, name) is None else bool(getattr(effect, name))
        fields |= {"open": None, "could_be": None, "conclusion": ""}
        if effect.possible is not None and np.ravel(effect.open)[k]:
            values = distinct(np.atleast_2d(effect.possible)[k])
            fields |= {"open": True, "could_be": name_values(values)}
        row = EffectRow(effect.cause, effect.effect, group, *contrast, **fields)
        rows.append(row._replace(conclusion=_conclusion(effect, row)))
    return rows


def effect_records(result: Effect | Effects) -> list[Record]:
    """Return the rows to export, with the columns that apply to any; ``None`` if not finite."""
    result._require_single()
    effects = result.effects if isinstance(result, Effects) else (result,)
    rows = [row._asdict() for effect in effects for row in effect_rows(effect)]
    names = [name for name in EffectRow._fields if any(row[name] is not None for row in rows)]

    def cell(name: str, value: object) -> object:
        if name == "open":  # with an empty cell, it could not select rows
            return bool(value)
        return None if isinstance(value, float) and not math.isfinite(value) else value

    return [{name: cell(name, row[name]) for name in names} for row in rows]


def is_linear(effect: Effect) -> bool:
    """Tell whether all its strongest paths are."""
    return all(path.is_linear for path in effect.paths or ())


def _conclusion(effect: Effect, row: EffectRow) -> str:
    """Say in a few words how far to trust a row. They start with a `Standing`, or `NO_EFFECT`."""
    standings = {path.conclusion for path in effect.paths or ()}
    if Standing.HIDDEN_CAUSE in standings:
        return str(Standing.HIDDEN_CAUSE)
    if row.estimate == row.lower == row.upper == 0 and not (row.undirected or row.open):
        return f"{NO_EFFECT}; it may run the other way" if row.reverse > 0.5 else NO_EFFECT
    if doubt := _doubt(row, standings):
        return f"{Standing.UNCERTAIN}: {doubt}"
    return str(Standing.CAUTION if Standing.CAUTION in standings else Standing.BELIEVE)


def _doubt(row: EffectRow, standings: set[str]) -> str:
    """Return the first reason to doubt a row whose paths have these ``standings``, or ""."""
    if row.undirected:
        return "the direction cannot be told"
    if row.open:
        return f"it could be {row.could_be}"
    if not np.isfinite([row.estimate, row.lower, row.upper]).all():
        return f"the sum {'does' if math.isnan(row.estimate) else 'may'} not converge"
    if row.estimate == 0:
        return f"none in the fit, but in {format_percent(1 - row.no_effect)} of resamples"
    if row.lower <= 0 <= row.upper:
        return "it may be zero" + (", or run the other way" if row.reverse > 1 - BAR else "")
    if Standing.UNCERTAIN in standings:
        return "some of its paths are in doubt" if len(standings) > 1 else "its paths are in doubt"
    return ""
