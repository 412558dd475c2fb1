"""The printout of one total effect, and its rows for an export."""

import numpy as np

from jlingam.inference.effects.effect import MOST_PATHS, Effect
from jlingam.inference.resampling.verdicts import Standing
from jlingam.report.edges import Record
from jlingam.report.summary import (
    Heading,
    Summary,
    format_count,
    format_interval,
    format_number,
    format_percent,
)

_FIGURES = ("estimate", "lower", "upper", "standardized", "no_effect", "reverse")


def effect_records(effect: Effect) -> list[Record]:
    """Return one row of the effect's figures, or one for each group."""
    effect._require_single()
    pair: Record = {"cause": effect.cause, "effect": effect.effect}
    labels = [pair | {"group": group} for group in effect.groups] or [pair]
    return [{**label, **row} for label, row in zip(labels, _figures(effect), strict=True)]


def effect_summary(effect: Effect) -> Summary:
    """Return the estimate with its interval, the strongest paths, and how far to trust it."""
    level, figures = f"{100 * effect.level:g}%", _figures(effect)
    header = ["estimate", f"{level} from", "to"]
    rows: list[list[str]] = [
        [*format_interval(row["estimate"], row["lower"], row["upper"])] for row in figures
    ]
    title = f"The total effect of {effect.cause} on {effect.effect}"
    if effect.groups:
        title += f", in each of {format_count(len(rows), 'group')}."
        header = ["group", *header]
        rows = [[group, *row] for group, row in zip(effect.groups, rows, strict=True)]
    else:
        estimate, lower, upper = rows[0]
        title += f" is {estimate}, with a {level} interval from {lower} to {upper}."
    if effect.standardized is not None:
        header.append("standardized")
        for row, values in zip(rows, figures, strict=True):
            row.append(format_number(values["standardized"], digits=2))
    return Summary([Heading(title)], header, rows, ["", *_notes(effect)], _path_tables(effect))


def _figures(effect: Effect) -> list[dict[str, float]]:
    """Return the figures by name, for each group or just once. A float32 gains no digits."""
    groups = effect.estimate.size
    names = [name for name in _FIGURES if getattr(effect, name) is not None]
    columns = {name: np.broadcast_to(getattr(effect, name), groups) for name in names}
    return [{name: float(str(columns[name][k])) for name in names} for k in range(groups)]


def _notes(effect: Effect) -> list[str]:
    resamples = format_count(int(effect.resamples), "resample")
    frequencies = f"Of {resamples}, {format_percent(float(effect.no_effect))} have no effect"
    if effect.reverse:
        frequencies += f", and {format_percent(float(effect.reverse))} have one the other way"
    notes = [
        f"That is the change in {effect.effect}, in its own units, for one unit more of "
        f"{effect.cause}.",
        f"{frequencies}.",
    ]
    if effect.paths == ():
        notes.append("The fitted graph has no such path.")
    paths = effect.paths or ()
    if not all(path.is_linear for path in paths):
        notes.append("An edge on its paths is far from linear, so one number says little.")
    conclusions = {path.conclusion for path in paths}
    if Standing.HIDDEN_CAUSE in conclusions:
        notes.append(
            "Do not trust it as causal: a hidden cause could explain an edge on its paths, and "
            "the interval does not allow for that."
        )
    elif Standing.UNCERTAIN in conclusions:
        notes.append("An edge on its paths is uncertain; the analysis says why.")
    return notes


def _path_tables(effect: Effect) -> list[Summary]:
    """Return the table of the strongest paths, or no table if there are none."""
    if not effect.paths:
        return []
    rows = [
        (
            " -> ".join(v if isinstance(v, str) else f"x{v}" for v in path.variables),
            *map(format_number, np.atleast_1d(path.strength).tolist()),
            format_percent(float(path.frequency)),
            path.conclusion,
        )
        for path in effect.paths
    ]
    first = "the strongest paths" if len(rows) == MOST_PATHS else "path"
    strengths = [f"in {group}" for group in effect.groups] or ["strength"]
    return [Summary([""], (first, *strengths, "found", "conclusion"), rows)]
