"""The data, the estimator and the prior knowledge that the arguments name."""

import argparse
import csv
import dataclasses
import functools
import json
import tomllib
from collections.abc import Mapping, Sequence
from pathlib import Path
from types import EllipsisType
from typing import Any

import numpy as np

import jlingam as jl
from jlingam.base.checks import MOST_REPLICATES, check_count
from jlingam.base.labels import Variable, index_of
from jlingam.base.status import warn
from jlingam.cli.arguments import PAIR_RULES
from jlingam.data.frames import NamedArray, label_of, labels_in, named_array
from jlingam.data.levels import number_in
from jlingam.data.recordings import first_step
from jlingam.data.timeline import drop_short_stretches, timeline
from jlingam.graphs.prior import Prior, prior
from jlingam.inference.resampling.resamples import Estimator
from jlingam.io.categories import Categorical, Kinds
from jlingam.io.decoding import decode
from jlingam.io.table import NamedTable, read_table

MOST_VARIABLES = 2000

_RULES = (*PAIR_RULES, "tiers", "exogenous", "sinks")
_ESTIMATORS: dict[str, Estimator] = {
    "discover": jl.discover,
    "ica": jl.ica_lingam,
    "direct": jl.direct_lingam,
    "highdim": jl.highdim_lingam,
    "hidden": jl.discover_hidden,
    "bang": jl.bang,
    "mbang": jl.mbang,
}


def _table_from(options: argparse.Namespace) -> NamedTable:
    """Return the table of ``jlingam fit``, with any column of weights but none of groups."""
    group = options.group or options.experiment
    columns = None
    if options.columns:
        weights = [options.weights] if options.weights else []
        columns = list(dict.fromkeys(split_names(options.columns) + weights))
    exclude = split_names(options.exclude or ())
    table = read_file(
        options.file,
        options,
        columns=columns,
        exclude=[*exclude, group] if group else exclude,
        # A time series is cut at its incomplete rows, so it needs to see them.
        drop_missing=options.drop_missing and not options.lags,
        keep_missing=options.keep_missing or bool(options.drop_missing and options.lags),
        categorical=_takes_categories(options) and {...: "unordered", **_categories(options)},
    )
    for value, name in options.real_value or ():
        table = _with_real_value(table, value, name)
    return _drop_unlabelled_rows(table, group) if group and options.drop_missing else table


def _with_real_value(table: NamedTable, value: str, name: str) -> NamedTable:
    """Subtract a number from its column, since zero is never taken for a code."""
    j = index_of(name, table.columns, len(table.columns))
    if name in table.levels:  # `_missing_values` has made it a level
        return table
    cells = table.values[np.isclose(table.values[:, j], number_in(value) or 0, 1e-7, 0), j]
    if number_in(value) is None or not len(cells):
        raise ValueError(f"--real-value names {value}, but no cell of {name!r} holds that.")
    values = table.values.copy()
    values[:, j] -= cells[0]
    return _with_notice(
        dataclasses.replace(table, values=values),
        f"Took {value} for a real value of {name!r}, and measured that column from it.",
    )


def _with_notice(table: NamedTable, notice: str) -> NamedTable:
    warn(notice)
    return dataclasses.replace(table, notices=(*table.notices, notice))


def _takes_categories(options: argparse.Namespace) -> bool:
    is_dag = not (options.hidden or options.feedback)
    return options.method == "discover" and options.lags is None and is_dag


def _categories(options: argparse.Namespace) -> Kinds:
    """Return the option ``categorical`` that the flags amount to."""
    kinds: dict[Variable | EllipsisType, str | list[str]] = {}
    for name in split_names(options.categorical or ()):
        kinds[name] = "unordered"
    for name, *levels in options.ordered or ():
        kinds[name] = split_names(levels) or "ordered"
    if options.all_categories:
        kinds[...] = "unordered"
    return kinds


def read_file(
    path: str,
    options: argparse.Namespace,
    *,
    columns: Sequence[str] | None = None,
    exclude: Sequence[str] = (),
    drop_missing: bool = False,
    keep_missing: bool = False,
    categorical: Categorical = (),
) -> NamedTable:
    """Return `read_table` of a file, in the format that the flags state."""
    table = read_table(
        path,
        columns=columns,
        exclude=exclude,
        drop_missing=drop_missing,
        keep_missing=keep_missing,
        categorical=categorical,
        missing_values=_missing_values(options),
        transpose=options.transpose,
        header=options.header,
        delimiter="\t" if options.delimiter == r"\t" else options.delimiter,
        decimal=options.decimal,
        encoding=options.encoding,
        sheet=options.sheet,
    )
    if len(table.columns) > MOST_VARIABLES:
        raise ValueError(
            f"The table has {len(table.columns)} variables, and the limit is {MOST_VARIABLES}. "
            "Choose some with --columns, or use --transpose if the variables are in the rows."
        )
    return table


def _missing_values(options: argparse.Namespace) -> Mapping[Variable | EllipsisType, list[str]]:
    """Return the option ``missing_values`` that the flags amount to."""
    by_column: dict[Variable | EllipsisType, list[str]] = {
        name: [] for _, name in getattr(options, "real_value", None) or ()
    }
    for value, *names in options.missing_value or ():
        columns: Sequence[Variable | EllipsisType] = split_names(names)
        for name in columns or [...]:
            by_column.setdefault(name, []).append(value)
    return by_column


def _drop_unlabelled_rows(table: NamedTable, group: str) -> NamedTable:
    kept = np.array([bool(label_of(cell)) for cell in labels_in(table, group)[0].tolist()])
    if not kept.all():
        count = f"{np.sum(~kept)} of {len(kept)} rows"
        table = _with_notice(table, f"Dropped {count} for missing values in {group!r}.")
    return dataclasses.replace(
        table,
        values=table.values[kept],
        left_out={name: cells[kept] for name, cells in table.left_out.items()},
        typed={name: cells[kept] for name, cells in (table.typed or {}).items()},
    )


def recordings(
    table: NamedTable, lags: int, group: str | None, named: Sequence[str], keep_gaps: bool = False
) -> list[NamedArray]:
    """Return the unbroken stretches of a series, each (steps, m) and in time's order.

    They are those of its `timeline`, cut at incomplete rows too unless ``keep_gaps``.
    """
    values, names, stretches, notices, has_clock, steps = timeline(
        table, group, named=named, strict=True
    )
    if not has_clock:
        notices.append("No date or time was read, so the rows were taken in file order.")
    incomplete = np.zeros(len(values), bool) if keep_gaps else np.isnan(values).any(axis=1)
    if incomplete.any():
        notices.append(f"Dropped {incomplete.sum()} incomplete rows. No lag reaches across them.")
    parts = []
    for recording, its_stretches in stretches.items():
        for rows in its_stretches:
            complete = np.flatnonzero(~incomplete[rows])
            for run in np.split(complete, np.flatnonzero(np.diff(complete) > 1) + 1):
                if len(run):
                    part = named_array(values[rows[run]], names or ())
                    part.stretch = recording, first_step(steps, rows) + int(run[0])
                    parts.append(part)
    if not parts:
        raise ValueError("No row is complete. Use --keep-missing, or exclude the emptiest columns.")
    kept = drop_short_stretches(parts, lags + 1, notices)
    for notice in notices:
        warn(notice)
    for part in parts:
        part.notices = (*table.notices, *notices)
    return [part for part in kept if isinstance(part, NamedArray)]


def job_from(
    options: argparse.Namespace,
) -> tuple[NamedTable | list[NamedArray], Estimator, dict[str, Any]]:
    """Return the data in the shape that the flags name, the estimator, and `analyze`'s options."""
    _check_model_flags(options)
    _check_shape_flags(options)
    table = _table_from(options)
    rules = read_rules(Path(options.prior)) if options.prior else {}
    if (options.target or "targets" in rules) and not options.experiment:
        raise ValueError("Targets need --experiment, the column that names each row's experiment.")

    data: NamedTable | list[NamedArray] = table
    weights: np.ndarray | list[np.ndarray] | None = None
    if options.lags:
        if options.lags >= len(table.values):
            raise ValueError(
                f"--lags {options.lags} is more than the series has: {len(table.values)} rows. "
                "Use fewer lags."
            )
        named = split_names([*(options.columns or ()), *(options.exclude or ())])
        data = recordings(table, options.lags, options.group, named, options.keep_missing)
        if options.weights:
            data, weights = _split_weights_of_recordings(data, options.weights)
    elif options.weights:
        data, weights = _split_weights(table, options.weights)
    names = data[0].columns if isinstance(data, list) else data.columns
    estimator = _estimator_from(options, rules.get("targets", {}), names)
    return data, estimator, {"prior": prior_from(options, rules, names), "weights": weights}


def _estimator_from(
    options: argparse.Namespace, file_targets: Mapping[str, str | list[str]], names: Sequence[str]
) -> Estimator:
    """Return the estimator that the flags name, with its options bound."""
    estimator = _ESTIMATORS[options.method]
    keywords: dict[str, object] = {"missing": True} if options.keep_missing else {}
    if options.lags:
        estimator = jl.discover_groups if options.own_strengths else jl.discover_series
        drivers = split_names(options.drivers or (), names)
        keywords |= {"lags": options.lags, "periods": options.periods or (), "drivers": drivers}
    elif options.group:
        estimator = jl.discover_groups
        keywords["group"] = options.group
    elif options.experiment:
        estimator = jl.discover_experiments
        targets = {
            experiment: [variables] if isinstance(variables, str) else variables
            for experiment, variables in file_targets.items()
        }
        for experiment, *variables in options.target or ():
            targets[experiment] = [*(targets.get(experiment) or ()), *split_names(variables, names)]
        keywords = {"group": options.experiment, "targets": targets or None}
        keywords |= {"feedback": True} if options.feedback else {}
    elif options.method == "discover":
        stated = {"hidden": options.hidden, "feedback": options.feedback}
        keywords |= {name: allows for name, allows in stated.items() if allows is not None}
    return functools.partial(estimator, **keywords) if keywords else estimator


def _split_weights(table: NamedTable, column: str) -> tuple[NamedTable, np.ndarray]:
    """Return the table less its ``column`` of weights, and those weights (n,)."""
    j = index_of(column, table.columns, len(table.columns))
    if column in table.levels:
        raise ValueError(f"The weights must be numbers, but {column!r} is a category.")
    values = np.delete(table.values, j, axis=1)
    names = table.columns[:j] + table.columns[j + 1 :]
    return dataclasses.replace(table, values=values, columns=names), table.values[:, j]


def _split_weights_of_recordings(
    parts: list[NamedArray], column: str
) -> tuple[list[NamedArray], list[np.ndarray]]:
    """Return each recording less its ``column`` of weights, and each one's weights."""
    names = parts[0].columns
    j = index_of(column, names, len(names))
    others = []
    for part in parts:
        values = np.delete(np.asarray(part), j, axis=1)
        others.append(named_array(values, names[:j] + names[j + 1 :], part.notices))
        others[-1].stretch = part.stretch
    return others, [np.asarray(part)[:, j] for part in parts]


def _check_model_flags(options: argparse.Namespace) -> None:
    """Refuse --hidden and --feedback beside the flags of other estimators and kinds of data."""
    if options.hidden is False and options.method in ("hidden", "bang", "mbang"):
        raise ValueError(f"--no-hidden does not go with the method {options.method}.")
    if not (options.hidden or options.feedback):
        return
    flag = "--hidden" if options.hidden else "--feedback"
    if options.method != "discover":
        raise ValueError(f"{flag} needs the method discover, so leave out --method.")
    if options.hidden and options.experiment:
        raise ValueError("--hidden does not go with --experiment, though --feedback does.")
    for name in ("lags", "group", "keep_missing", "categorical", "ordered"):
        if getattr(options, name):
            raise ValueError(
                f"{flag} does not go with --{name.replace('_', '-')}: it needs one complete table "
                "of numbers, whose rows are independent."
            )


def _check_shape_flags(options: argparse.Namespace) -> None:
    is_series = options.lags is not None
    has_shape = is_series or options.group or options.keep_missing
    if options.method != "discover" and (has_shape or options.experiment):
        raise ValueError(
            "--lags, --group, --experiment and --keep-missing need the method discover."
        )
    if _categories(options) and not _takes_categories(options):
        raise ValueError("Categories need the method discover, and do not go with --lags.")
    if options.experiment and has_shape:
        raise ValueError(
            "--experiment does not go with --lags, --group or --keep-missing, since targets are "
            "found from each table's complete, independent rows."
        )
    if options.lags == 0:
        raise ValueError("--lags must be at least 1. Leave it out if the rows are independent.")
    if options.weights and (options.experiment or options.method in ("bang", "mbang")):
        raise ValueError("--weights does not go with --experiment, nor with bang and mbang.")
    others = [options.group, *split_names(options.exclude or ())]
    if options.weights and options.weights in others:
        raise ValueError("--weights must name a column that is neither excluded nor the group.")
    check_count("--replicates", options.replicates or 0, 0, MOST_REPLICATES)
    if not all(2 <= period < np.inf for period in options.periods or ()):
        raise ValueError("--periods must be numbers of steps, from 2.")
    if not is_series and (options.periods or options.drivers or options.own_strengths):
        raise ValueError("--periods, --drivers and --own-strengths are for series, so need --lags.")
    if options.own_strengths and not options.group:
        raise ValueError("--own-strengths needs --group, the column that names the recordings.")


def prior_from(
    options: argparse.Namespace, rules: dict[str, Any], names: Sequence[str]
) -> Prior | None:
    """Return the prior that the flags and the ``rules`` of its file state, if they state any."""
    flags = {rule: getattr(options, rule) or [] for rule in PAIR_RULES}
    flags["tiers"] = [split_names(tier, names) for tier in options.tier or ()]
    flags["exogenous"] = split_names(options.exogenous or (), names)
    flags["sinks"] = split_names(options.sinks or (), names)
    if flags["tiers"] and rules.get("tiers"):
        raise ValueError("Give the tiers in the prior's file or with --tier, not both.")
    combined = {rule: rules.get(rule, []) + flags[rule] for rule in _RULES}
    return prior(names, **combined) if any(combined.values()) else None


def read_rules(path: Path) -> dict[str, Any]:
    """Return what a TOML or JSON file states: keywords of `prior`, and ``targets``."""
    notices: list[str] = []
    text = decode(path.read_bytes(), None, notices)
    for notice in notices:
        warn(f"{path}: {notice}")
    try:
        rules = json.loads(text) if text.lstrip().startswith("{") else tomllib.loads(text)
    except ValueError as error:
        raise ValueError(f"{path} is not valid TOML or JSON: {error}") from None
    for rule, value in rules.items():
        if rule == "targets":
            if not isinstance(value, dict):
                raise ValueError(f"{path}: 'targets' must give each experiment's name a list.")
        elif rule not in _RULES or not isinstance(value, list):
            raise ValueError(f"{path}: {rule!r} must be one of {', '.join(_RULES)}, and be a list.")
    return rules


def split_names(arguments: Sequence[str], known: Sequence[str] = ()) -> list[str]:
    """Return the names in ``a,b`` or ``a b``. One with a comma must be ``known``, or quoted."""
    return [
        name
        for argument in arguments
        for name in (
            [argument] if argument in known else next(csv.reader([argument], skipinitialspace=True))
        )
    ]
