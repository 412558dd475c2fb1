"""``jlingam root-causes``."""

import argparse
from pathlib import Path

import numpy as np

import jlingam as jl
from jlingam.base.labels import index_of
from jlingam.base.status import warn
from jlingam.cli.inputs import prior_from, read_file, read_rules, split_names
from jlingam.cli.outputs import save_page, save_picture
from jlingam.data.faults import read_fault
from jlingam.data.frames import NamedArray, named_array
from jlingam.data.learnable import find_learnable
from jlingam.data.since import rows_since
from jlingam.data.timeline import timeline
from jlingam.io.export import writer_for
from jlingam.report.edges import graph_of
from jlingam.report.faults import contributions_summary


def report(options: argparse.Namespace) -> None:
    """Print what `root_causes` finds, and save it as the options say."""
    if (options.faulty is None) == (options.since is None):
        raise ValueError("Give a second file with the faulty rows, or --since; but not both.")
    if options.lags == 0 or (options.lags and options.fit):
        raise ValueError("--lags must be at least 1, and is for learning a graph, without --fit.")
    normal, faulty = _read_tables(options)
    if options.outcome:
        index_of(options.outcome, normal.columns, len(normal.columns))
    rules = read_rules(Path(options.prior)) if options.prior else {}
    fit = graph_of(jl.io.load(options.fit)) if options.fit else None
    if options.lags:
        kept = find_learnable(read_fault(normal, faulty)).columns  # the others are judged alone
        series = named_array(normal[:, kept], tuple(normal.columns[j] for j in kept))
        prior = prior_from(options, rules, series.columns)
        fit = jl.discover_series(series, lags=options.lags, prior=prior, missing=True)
        result = jl.root_causes(normal, faulty, fit=fit)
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


def _read_tables(options: argparse.Namespace) -> tuple[NamedArray, NamedArray]:
    """Read the normal and the faulty rows, each in time's order and without its clock."""
    wanted, unwanted = (split_names(names or ()) for names in (options.columns, options.exclude))
    table = read_file(
        options.file, options, columns=wanted or None, exclude=unwanted, keep_missing=True
    )
    ordered = timeline(table, named=wanted)
    if options.lags:
        for notice in ordered.notices:
            warn(notice)
    names, rows = ordered.names or (), np.concatenate(ordered.stretches["0"])
    first = named_array(ordered.values[rows], names)
    if options.since is not None:
        is_faulty = rows_since(table, options.since)[rows]
        return first[~is_faulty], first[is_faulty]

    second = read_file(options.faulty, options, keep_missing=True)
    # In a few rows, a measurement can pass for a counter, which the reader leaves out.
    columns = {
        name: cells
        for name, cells in second.left_out.items()
        if name in names and cells.dtype.kind == "f"
    }
    for name, cells in zip(second.columns, second.values.T, strict=True):
        is_new = name not in (*table.columns, *table.left_out)  # the result will say so
        if name in names or (is_new and not wanted):
            columns[name] = cells
    if not columns:
        raise ValueError(f"{options.faulty} has none of the columns of {options.file}.")
    faulty = np.column_stack(list(columns.values()))
    if len(faulty) > 2:
        faulty = faulty[np.concatenate(timeline(second, named=names).stretches["0"])]
    return first, named_array(faulty, tuple(columns))
