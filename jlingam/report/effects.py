"""The printout of one total effect, and its rows for an export."""

import math

import numpy as np

from jlingam.inference.effects.effect import Effect
from jlingam.inference.effects.paths import MOST_PATHS
from jlingam.inference.resampling.verdicts import Standing
from jlingam.report.edges import Record
from jlingam.report.phrases import name_values
from jlingam.report.summary import (
    Heading,
    Summary,
    format_count,
    format_interval,
    format_number,
    format_percent,
)

_FIGURES = ("estimate", "lower", "upper", "standardized", "no_effect", "reverse")
_PATHS_OVER_TIME = 5  # that are printed; later ones are long, and mostly repeat a loop
_WITHOUT_A_SUM = "Read the effects by step, or fit the differences."


def effect_records(effect: Effect) -> list[Record]:
    """Return one row of the effect's figures, or one for each group; ``None`` if not finite."""
    effect._require_single()
    pair: Record = {"cause": effect.cause, "effect": effect.effect}
    if effect.values:
        pair |= {"open": True, "could_be": name_values(effect.values)}
    labels = [pair | {"group": group} for group in effect.groups] or [pair]
    return [
        label | {name: value if math.isfinite(value) else None for name, value in row.items()}
        for label, row in zip(labels, _figures(effect), strict=True)
    ]


def effect_summary(effect: Effect) -> Summary:
    """Return the estimate with its interval, the strongest paths, and how far to trust it."""
    level, figures = f"{100 * effect.level:g}%", _figures(effect)
    header = ["estimate", f"{level} from", "to"]
    rows: list[list[str]] = [
        [*format_interval(row["estimate"], row["lower"], row["upper"])] for row in figures
    ]
    title = f"The total effect of {effect.cause} on {effect.effect}"
    if effect.by_step is not None:
        title += ", summed over time" if effect.groups else ", summed over time,"
    if effect.groups:
        title += f", in each of {format_count(len(rows), 'group')}."
        header = ["group", *header]
        rows = [[group, *row] for group, row in zip(effect.groups, rows, strict=True)]
    elif np.isnan(effect.estimate):
        title += " does not converge."
    else:
        estimate, lower, upper = rows[0]
        verb = "may not converge. It seems to be" if "inf" in lower + upper else "is"
        title += f" {verb} {estimate}, with a {level} interval from {lower} to {upper}."
        if effect.values:
            title = (
                f"The total effect of {effect.cause} on {effect.effect} is open: it could be "
                f"{name_values(effect.values)}, with a {level} interval from {lower} to {upper}."
            )
    if effect.standardized is not None:
        header.append("standardized")
        for row, values in zip(rows, figures, strict=True):
            row.append(format_number(values["standardized"], digits=2))
    rows = [] if np.isnan(effect.estimate).all() else rows
    tables = [*_step_tables(effect, level), *_path_tables(effect)]
    return Summary([Heading(title)], header, rows, ["", *_notes(effect)], tables)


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
        if effect.by_step is None and effect.reverse > effect.no_effect + 1e-6:  # some have both
            frequencies += ". Some have both, as in a loop"
    notes = [
        f"That is the change in {effect.effect}, in its own units, for one unit more of "
        f"{effect.cause}.",
        f"{frequencies}.",
    ]
    if effect.by_step is not None:
        notes[0] = (
            f"That adds up the changes in {effect.effect}, in its own units, at all steps after a "
            f"shock of one unit to {effect.cause}. For one step, name the cause as "
            f"{effect.cause}[t] or {effect.cause}[t-1]."
        )
    if np.isnan(effect.estimate).any():
        notes.append(f"The response does not die out, so it has no sum. {_WITHOUT_A_SUM}")
    elif np.isinf([effect.lower, effect.upper]).any():
        notes.append(f"The response may not die out, so the sum may not converge. {_WITHOUT_A_SUM}")
    if effect.through_loops:
        notes.append(
            "It is the change at equilibrium. A loop on the way strengthens or damps it, so it is "
            "not the sum of its paths."
        )
    if effect.values:
        notes.append(
            "Models that fit exactly as well differ on it, and the interval covers them all. The "
            "estimate and the paths are those of the fit. More rows cannot settle it; an "
            "experiment or prior knowledge can."
        )
    if effect.paths == ():
        notes.append("The fitted graph has no such path.")
    paths = effect.paths or ()
    if not all(path.is_linear for path in paths):
        notes.append("An edge on its paths is far from linear, so one number says little.")
    conclusions = {path.conclusion for path in paths}
    if Standing.HIDDEN_CAUSE in conclusions:
        notes.append(
            "Do not trust it as causal: a hidden cause or a loop that the fit lacks could explain "
            "an edge on its paths, and the interval does not allow for that."
        )
    elif Standing.UNCERTAIN in conclusions:
        notes.append("An edge on its paths is uncertain; the analysis says why.")
    elif Standing.CAUTION in conclusions:
        notes.append("Believe it with caution; the analysis says why.")
    return notes


def _step_tables(effect: Effect, level: str) -> list[Summary]:
    """Return the table of a sum's terms that are not zero, or no table if there are none."""
    if effect.by_step is None:
        return []
    terms = np.moveaxis(np.array([effect.by_step, effect.step_lower, effect.step_upper]), 0, -1)
    rows = [
        (*(effect.groups[k] for k in group), step, *format_interval(*terms[*group, step]))
        for *group, step in np.argwhere(terms[..., 0]).tolist()
    ]
    header = ("group", "steps later", "effect", f"{level} from", "to")
    return [Summary([""], header if effect.groups else header[1:], rows)] if rows else []


def _path_tables(effect: Effect) -> list[Summary]:
    """Return the table of the strongest paths, or no table if there are none."""
    if not effect.paths:
        return []
    most = MOST_PATHS if effect.by_step is None else _PATHS_OVER_TIME
    rows = [
        (
            " -> ".join(v if isinstance(v, str) else f"x{v}" for v in path.variables),
            *map(format_number, np.atleast_1d(path.strength).tolist()),
            format_percent(float(path.frequency)),
            path.conclusion,
        )
        for path in effect.paths[:most]
    ]
    first = "the strongest paths" if len(rows) == most else "path"
    strengths = [f"in {group}" for group in effect.groups] or ["strength"]
    return [Summary([""], (first, *strengths, "found", "conclusion"), rows)]
