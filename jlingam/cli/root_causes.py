"""``jlingam root-causes``."""

import argparse
from pathlib import Path
from typing import Any

import numpy as np

import jlingam as jl
from jlingam.base.labels import index_of
from jlingam.base.status import warn
from jlingam.cli.inputs import prior_from, read_file, read_rules, split_names
from jlingam.cli.outputs import save_page, save_picture
from jlingam.data.faults import learnable, scales_of
from jlingam.data.frames import NamedArray, named_array
from jlingam.data.moments import rows_since
from jlingam.data.timeline import timeline
from jlingam.io.export import writer_for
from jlingam.report.edges import graph_of
from jlingam.report.faults import contributions_summary


def report(options: argparse.Namespace) -> None:
    """Run `root_causes`."""
    if (options.faulty is None) == (options.since is None):
        raise ValueError("Give a second file with the faulty rows, or --since; but not both.")
    if options.lags == 0 or (options.lags and options.fit):
        raise ValueError("--lags must be at least 1, and is for learning a graph, without --fit.")
    normal, faulty = _tables(options)
    if options.outcome:
        index_of(options.outcome, normal.columns, len(normal.columns))
    rules = read_rules(Path(options.prior)) if options.prior else {}
    fit = graph_of(jl.io.load(options.fit)) if options.fit else None
    if options.lags:
        fit, prior = _series_fit(normal, options, rules), None
    else:
        prior = prior_from(options, rules, normal.columns)
    result = jl.root_causes(normal, faulty, fit=fit, prior=prior)
    if options.json:
        print(jl.io.to_json(result), flush=True)
    else:
        print(f"{len(normal)} normal rows, {len(faulty)} faulty, {len(normal.columns)} variables")
        print(result.text(), flush=True)
        if options.outcome is not None:
            print(f"\n{contributions_summary(result, options.outcome).text()}", flush=True)
    if options.output and writer_for(options.output) is jl.io.to_html:
        save_page(options, result)
    elif options.output:
        jl.io.save(result, options.output)
    if options.plot:
        save_picture(options.plot, lambda: jl.plot.root_causes(result, options.outcome))


def _tables(options: argparse.Namespace) -> tuple[NamedArray, NamedArray]:
    """Read the normal and the faulty rows, each in time's order and without its clock."""
    wanted, unwanted = (split_names(names or ()) for names in (options.columns, options.exclude))
    table = read_file(
        options.file, options, columns=wanted or None, exclude=unwanted, keep_missing=True
    )
    read = timeline(table, named=wanted)
    for notice in read.notices if options.lags else ():
        warn(notice)
    names, rows = read.names or (), np.concatenate(read.stretches["0"])
    if options.since is not None:
        is_faulty = rows_since(table, options.since)[rows]
        return tuple(named_array(read.values[rows[own]], names) for own in (~is_faulty, is_faulty))  # type: ignore[return-value]
    other = read_file(options.faulty, options, keep_missing=True)
    # In a few rows, a measurement can pass for a counter, which the reader leaves out.
    cells = {
        name: own for name, own in other.left_out.items() if name in names and own.dtype.kind == "f"
    }
    cells |= {
        name: own
        for name, own in zip(other.columns, other.values.T, strict=True)
        if name in names or not (wanted or name in (*table.columns, *table.left_out))
    }
    if not cells:
        raise ValueError(f"{options.faulty} has none of the columns of {options.file}.")
    later = (
        np.concatenate(timeline(other, named=names).stretches["0"])
        if len(other.values) > 2
        else slice(None)
    )
    return named_array(read.values[rows], names), named_array(
        np.column_stack(list(cells.values()))[later], tuple(cells)
    )


def _series_fit(normal: NamedArray, options: argparse.Namespace, rules: dict[str, Any]) -> Any:
    """Fit the columns that allow it; `root_causes` judges the others alone."""
    values, scales = np.asarray(normal), scales_of(np.asarray(normal))
    kept = learnable((values - scales.mean) / scales.unit, normal.columns)[0]
    table = named_array(values[:, kept], tuple(normal.columns[j] for j in kept))
    prior = prior_from(options, rules, table.columns)
    return jl.discover_series(table, lags=options.lags, prior=prior, missing=True)
