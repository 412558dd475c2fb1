"""The printouts of one total effect, and of all those on one outcome."""

import numpy as np

from jlingam.base.labels import listed
from jlingam.inference.effects.effect import Effect, Effects
from jlingam.inference.effects.paths import MOST_PATHS, Path
from jlingam.inference.resampling.verdicts import Standing
from jlingam.report.effect_table import EffectRow, effect_rows, is_linear
from jlingam.report.phrases import name_values
from jlingam.report.summary import (
    Figure,
    Heading,
    Summary,
    format_count,
    format_interval,
    format_number,
    format_percent,
)

_PATHS_OVER_TIME = 5  # that are printed; later ones are long, and mostly repeat a loop
_WITHOUT_A_SUM = "Read the effects by step, or fit the differences."


def effect_summary(effect: Effect) -> Summary:
    """Return the estimate with its interval, the strongest paths, and how far to trust it."""
    rows, level = effect_rows(effect), f"{100 * effect.level:g}%"
    columns = _columns(rows, level, has_changes=len(effect.settings) > 1)
    cells = [] if np.isnan(effect.estimate).all() else list(zip(*columns.values(), strict=True))
    above = [Heading(_title(effect, rows, level))]
    tables = [*_step_tables(effect, level), *_path_tables(effect)]
    return Summary(above, list(columns), cells, ["", *_meaning(effect), *_notes(effect)], tables)


def ranking_summary(ranking: Effects) -> Summary:
    """Return one table of every cause's effect, with its interval and a conclusion."""
    effects, first = ranking.effects, ranking.effects[0]
    rows = [row for effect in effects for row in effect_rows(effect)]
    has_changes = any(effect.settings for effect in effects)
    columns: dict[str, list[str]] = {"cause": [row.cause for row in rows]}
    columns |= _columns(rows, f"{100 * first.level:g}%", has_changes)
    columns["conclusion"] = [row.conclusion for row in rows]
    over_time = "" if first.by_step is None else ", summed over time"
    title = f"The total effects on {_target(first)}{over_time}, the largest first."
    comparison = "for one unit more of the cause"
    if has_changes:
        comparison += ", or from a category's baseline to another level"
    notes = [f"Each is the average change in {_measure(first)}, {comparison}."]
    if first.standardized is not None:
        notes.append("Standardized ones are in standard deviations, and give the ranking.")
    if narrow := [f"{e.cause} over {_short_step(e)}" for e in effects if _short_step(e)]:
        notes.append(
            "Where one unit would leave the range of the data, less was measured and scaled to a "
            f"unit: {listed(narrow)}."
        )
    if varying := [e.cause for e in effects if not (is_linear(e) or e.settings)]:
        notes.append(
            "Not linear, so the effect depends on where the cause starts, as plot.response shows: "
            f"{listed(varying)}."
        )
    notes.append(
        "One cause may act through another, so the effects do not add up. For the paths, call "
        "effect(cause, effect) (--effect)."
    )
    cells = list(zip(*columns.values(), strict=True))
    return Summary([Heading(title)], list(columns), cells, ["", *notes])


def _columns(rows: list[EffectRow], level: str, has_changes: bool) -> dict[str, list[str]]:
    """Return the cells, by heading, that tell the ``rows`` apart and then give their figures."""
    columns: dict[str, list[str]] = {}
    if rows[0].group is not None:
        columns["group"] = [str(row.group) for row in rows]
    if has_changes:
        columns["change"] = [row.change or "one unit more" for row in rows]
    if len({row.level for row in rows}) > 1:
        columns["probability of"] = [str(row.level) for row in rows]
    intervals = [format_interval(row.estimate, row.lower, row.upper) for row in rows]
    for k, heading in enumerate(("estimate", f"{level} from", "to")):
        columns[heading] = [interval[k] for interval in intervals]
    if rows[0].standardized is not None:
        columns["standardized"] = [format_number(row.standardized or 0, digits=2) for row in rows]
    for heading in columns.keys() & {"estimate", "standardized"}:
        cells = zip(rows, columns[heading], strict=True)
        columns[heading] = [Figure("?") if row.is_arbitrary else cell for row, cell in cells]
    return columns


def _target(effect: Effect) -> str:
    """Name what changes."""
    if len(effect.levels) > 1:
        return f"the probability of each level of {effect.effect}"
    if effect.levels:
        return f"the probability that {effect.effect} is {effect.levels[0]}"
    return effect.effect


def _measure(effect: Effect) -> str:
    """Name what changes, with its unit."""
    unit = "on a scale of 0 to 1" if effect.levels else "in its own units"
    return f"{_target(effect)}, {unit}"


def _short_step(effect: Effect) -> str:
    """Write the change that an effect was measured over, if that is less than a unit; else ""."""
    step = 1 if effect.step is None else float(effect.step)
    return format_number(step) if step < 1 else ""


def _title(effect: Effect, rows: list[EffectRow], level: str) -> str:
    """Return the first line, which has the answer if that is one number."""
    change = f", from {rows[0].change}," if len(effect.settings) == 1 else ""
    subject = f"The total effect of {effect.cause}{change} on {_target(effect)}"
    if effect.by_step is not None:
        subject += ", summed over time" if effect.groups else ", summed over time,"
    estimate, lower, upper = format_interval(rows[0].estimate, rows[0].lower, rows[0].upper)
    interval = f"a {level} interval from {lower} to {upper}"
    if effect.undirected:
        either = f" Either way, it has {interval}." if len(rows) == 1 else ""
        return f"{subject} depends on a direction that cannot be told.{either}"
    if effect.groups:
        return f"{subject}, in each of {format_count(len(effect.groups), 'group')}."
    if len(rows) > 1:
        return f"{subject}, in {len(rows)} contrasts."
    if np.isnan(effect.estimate):
        return f"{subject} does not converge."
    if effect.values:
        return f"{subject} is open: it could be {name_values(effect.values)}, with {interval}."
    verb = "may not converge. It seems to be" if "inf" in lower + upper else "is"
    return f"{subject} {verb} {estimate}, with {interval}."


def _meaning(effect: Effect) -> list[str]:
    """Say what was compared with what."""
    cause, settings = effect.cause, effect.settings
    if effect.by_step is not None:
        shock = "from {} to {} in".format(*settings[0]) if settings else "of one unit to"
        notes = [
            f"That adds up the changes in {_measure(effect)}, at all steps after a shock {shock} "
            f"{cause}. For one step, name the cause as {cause}[t] or {cause}[t-1]."
        ]
    else:
        comparison = f"for one unit more of {cause}{'' if is_linear(effect) else ', on average'}"
        if settings:
            baseline, setting = settings[0]
            setting = "each level" if len(settings) > 1 else setting
            comparison = f"if {cause} is set to {setting} instead of {baseline}"
        notes = [f"That is the change in {_measure(effect)}, {comparison}."]
    if effect.outside:
        notes.append("A setting is outside the range of the data, so this is an extrapolation.")
    if step := _short_step(effect):
        notes.append(
            "One unit would leave the range of the data, so it was measured over "
            f"{step} and scaled to a unit."
        )
    if not (is_linear(effect) or settings):
        notes.append(
            f"It is not linear, so it depends on where {cause} starts. Compare two settings with "
            "between=(a, b) (--between), or see them all with plot.response."
        )
    return notes


def _notes(effect: Effect) -> list[str]:
    """Say how far to trust it."""
    resamples = format_count(int(effect.resamples), "resample")
    frequencies = f"Of {resamples}, {format_percent(float(effect.no_effect))} have no effect"
    if effect.reverse:
        frequencies += f", and {format_percent(float(effect.reverse))} have one the other way"
        if effect.by_step is None and effect.reverse > effect.no_effect + 1e-6:  # some have both
            frequencies += ". Some have both, as in a loop"
    notes = [f"{frequencies}."]
    if np.isnan(effect.estimate).any():
        notes.append(f"The response does not die out, so it has no sum. {_WITHOUT_A_SUM}")
    elif np.isinf([effect.lower, effect.upper]).any():
        notes.append(f"The response may not die out, so the sum may not converge. {_WITHOUT_A_SUM}")
    if effect.through_loops:
        notes.append(
            "It is the change at equilibrium. A loop on the way strengthens or damps it, so it is "
            "not the sum of its paths."
        )
    if np.any(effect.open):
        notes.append(
            "Models that fit exactly as well differ on it, and the interval covers them all. The "
            "estimate and the paths are those of the fit. More rows cannot settle it; an "
            "experiment or prior knowledge can."
        )
    if effect.undirected:
        notes.append(
            "An edge on the way fits as well reversed. The fit had to take one direction, and the "
            "interval allows for both. An experiment or prior knowledge can settle it."
        )
    elif effect.paths == ():
        notes.append("The fitted graph has no such path.")
    conclusions = {path.conclusion for path in effect.paths or ()}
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
    paths = effect.paths[:most]
    columns = [f"in {group}" for group in effect.groups] or ["strength"]
    if not any(path.is_linear for path in paths):
        columns = []
    elif effect.settings:
        columns = [f"{column} per unit" for column in columns]

    def strengths(path: Path) -> list[Figure]:
        if not path.is_linear:
            return [Figure("not linear")] * len(columns)
        return list(map(format_number, np.atleast_1d(path.strength).tolist()))

    rows = [
        (
            " -> ".join(v if isinstance(v, str) else f"x{v}" for v in path.variables),
            *strengths(path),
            format_percent(float(path.frequency)),
            path.conclusion,
        )
        for path in paths
    ]
    first = "the strongest paths" if len(rows) == most else "path"
    return [Summary([""], (first, *columns, "found", "conclusion"), rows)]
