"""The data, the estimator and the prior knowledge that the arguments name."""

import argparse
import csv
import dataclasses
import functools
import json
import tomllib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

import jlingam as jl
from jlingam.base.labels import index_of
from jlingam.base.status import warn
from jlingam.cli.arguments import PAIR_RULES
from jlingam.data.frames import NamedArray, label_of, labels_in, named_array, without_columns
from jlingam.data.recordings import first_step
from jlingam.data.timeline import long_enough, timeline
from jlingam.graphs.prior import Prior, prior
from jlingam.inference.resampling.resamples import Estimator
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


def table_from(options: argparse.Namespace) -> NamedTable:
    """Read the table."""
    group = options.group or options.experiment
    weights = [options.weights] * bool(options.weights)
    table = read_file(
        options.file,
        options,
        columns=options.columns and list(dict.fromkeys([*split_names(options.columns), *weights])),
        exclude=split_names(options.exclude or ()) + [group] * bool(group),
        # A time series is cut at its incomplete rows, so it needs to see them.
        drop_missing=options.drop_missing and not options.lags,
        keep_missing=options.keep_missing or bool(options.drop_missing and options.lags),
        categorical=_categories(options),
    )
    return _with_labels(table, group) if group and options.drop_missing else table


def _categories(options: argparse.Namespace) -> dict[Any, Any]:
    stated: dict[Any, Any] = dict.fromkeys(split_names(options.categorical or ()), "unordered")
    stated |= {name: split_names(levels) or "ordered" for name, *levels in options.ordered or ()}
    return stated | ({...: "unordered"} if options.all_categories else {})


def read_file(path: str, options: argparse.Namespace, **chosen: Any) -> NamedTable:
    """Read a file in the format that the flags state, with the ``chosen`` columns and rows."""
    table = read_table(
        path,
        transpose=options.transpose,
        header=options.header,
        delimiter="\t" if options.delimiter == r"\t" else options.delimiter,
        decimal=options.decimal,
        encoding=options.encoding,
        sheet=options.sheet,
        **chosen,
    )
    if len(table.columns) > MOST_VARIABLES:
        raise ValueError(
            f"The table has {len(table.columns)} variables, and the limit is {MOST_VARIABLES}. "
            "Choose some with --columns, or use --transpose if the variables are in the rows."
        )
    return table


def _with_labels(table: NamedTable, group: str) -> NamedTable:
    kept = np.array([bool(label_of(cell)) for cell in labels_in(table, group)[0].tolist()])
    if not kept.all():
        warn(f"Dropped {np.sum(~kept)} of {len(kept)} rows for missing values in {group!r}.")
    left_out, typed = (
        {k: v[kept] for k, v in own.items()} for own in (table.left_out, table.typed or {})
    )
    return dataclasses.replace(table, values=table.values[kept], left_out=left_out, typed=typed)


def recordings(
    table: NamedTable, lags: int, group: str | None, named: Sequence[str], keep_gaps: bool = False
) -> list[NamedArray]:
    """Follow the file's `timeline`, and cut it at incomplete rows too, unless they are kept."""
    values, names, stretches, notices, has_clock, steps = timeline(
        table, group, named=named, strict=True
    )
    if not has_clock:
        notices.append("No date or time was read, so the rows were taken in file order.")
    if (incomplete := np.isnan(values).any(axis=1) & (not keep_gaps)).any():
        notices.append(f"Dropped {incomplete.sum()} incomplete rows. No lag reaches across them.")
    parts = []
    for unit, own in stretches.items():
        for rows in own:
            for places in np.split(np.arange(len(rows)), np.flatnonzero(incomplete[rows])):
                if len(places := places[~incomplete[rows[places]]]):
                    parts.append(named_array(values[rows[places]], names or ()))
                    parts[-1].stretch = unit, first_step(steps, rows) + int(places[0])
    if not parts:
        raise ValueError("No row is complete. Use --keep-missing, or exclude the emptiest columns.")
    kept: list[Any] = long_enough(parts, lags + 1, notices)
    for notice in notices:
        warn(notice)
    return kept


def job_from(options: argparse.Namespace) -> tuple[Any, Estimator, dict[str, Any]]:
    """Read the data in the shape that the flags name; choose their estimator, and its options."""
    _check_shape_flags(options)
    table, estimator = table_from(options), _ESTIMATORS[options.method]
    keywords: dict[str, Any] = {"missing": True} if options.keep_missing else {}
    rules = read_rules(Path(options.prior)) if options.prior else {}
    if (options.target or "targets" in rules) and not options.experiment:
        raise ValueError("Targets need --experiment, the column that names each row's experiment.")
    parts: list[Any] = [table]
    if options.lags:
        named = split_names([*(options.columns or ()), *(options.exclude or ())])
        parts = recordings(table, options.lags, options.group, named, options.keep_missing)
    parts, weights = zip(*(_weighted(part, options.weights) for part in parts), strict=True)  # type: ignore[assignment]
    names = parts[0].columns
    if options.lags:
        estimator = jl.discover_groups if options.own_strengths else jl.discover_series
        drivers = split_names(options.drivers or (), names)
        keywords |= {"lags": options.lags, "periods": options.periods or (), "drivers": drivers}
    elif options.group:
        estimator, keywords["group"] = jl.discover_groups, options.group
    elif options.experiment:
        targets = _targets(rules.get("targets", {}), options.target or (), names)
        estimator = jl.discover_experiments
        keywords = {"group": options.experiment, "targets": targets or None}
    data, own = (list(each) if options.lags else each[0] for each in (parts, weights))
    given = {
        "prior": prior_from(options, rules, names),
        "weights": own if options.weights else None,
    }
    return data, functools.partial(estimator, **keywords) if keywords else estimator, given


def _weighted(part: Any, column: str | None) -> tuple[Any, np.ndarray | None]:
    """Take the ``column`` of weights out of a table or a recording."""
    if column is None:
        return part, None
    j = index_of(column, part.columns, len(part.columns))
    if isinstance(part, NamedTable):
        if column in part.levels:
            raise ValueError(f"The weights must be numbers, but {column!r} is a category.")
        left = np.delete(part.values, j, axis=1), part.columns[:j] + part.columns[j + 1 :]
        return dataclasses.replace(part, values=left[0], columns=left[1]), part.values[:, j]
    values, names = without_columns(part, {j})
    rest = named_array(values, names or ())
    rest.stretch = part.stretch
    return rest, np.asarray(part)[:, j]


def _targets(stated: dict[str, Any], flags: Any, names: Sequence[str]) -> dict[str, Any]:
    """Add the targets of the flags to those that the prior's file has ``stated``."""
    targets = {label: [own] if isinstance(own, str) else own for label, own in stated.items()}
    for label, *variables in flags:
        targets[label] = [*(targets.get(label) or ()), *split_names(variables, names)]
    return targets


def _check_shape_flags(options: argparse.Namespace) -> None:
    is_series = options.lags is not None
    has_shape = is_series or options.group or options.keep_missing
    if options.method != "discover" and (has_shape or options.experiment):
        raise ValueError(
            "--lags, --group, --experiment and --keep-missing need the method discover."
        )
    if _categories(options) and (options.method != "discover" or is_series):
        raise ValueError("Categories need the method discover, and do not go with --lags.")
    if options.experiment and has_shape:
        raise ValueError(
            "--experiment does not go with --lags, --group or --keep-missing, since targets are "
            "found from each table's complete, independent rows."
        )
    if options.lags == 0:
        raise ValueError("--lags must be at least 1. Leave it out if the rows are independent.")
    if not is_series and (options.periods or options.drivers or options.own_strengths):
        raise ValueError("--periods, --drivers and --own-strengths are for series, so need --lags.")
    if options.own_strengths and not options.group:
        raise ValueError("--own-strengths needs --group, the column that names the recordings.")


def prior_from(
    options: argparse.Namespace, rules: dict[str, Any], names: Sequence[str]
) -> Prior | None:
    """Combine the ``rules`` of the prior's file with the flags."""
    flags = {rule: getattr(options, rule) or [] for rule in PAIR_RULES}
    flags["tiers"] = [split_names(tier, names) for tier in options.tier or ()]
    flags["exogenous"] = split_names(options.exogenous or (), names)
    flags["sinks"] = split_names(options.sinks or (), names)
    if flags["tiers"] and rules.get("tiers"):
        raise ValueError("Give the tiers in the prior's file or with --tier, not both.")
    combined = {rule: rules.get(rule, []) + flags[rule] for rule in _RULES}
    return prior(names, **combined) if any(combined.values()) else None


def read_rules(path: Path) -> dict[str, Any]:
    """Read a prior's file."""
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
    """Accept a,b as well as a b. A name that holds a comma can be put in double quotes."""
    return [
        name
        for argument in arguments
        for name in (
            [argument] if argument in known else next(csv.reader([argument], skipinitialspace=True))
        )
    ]
