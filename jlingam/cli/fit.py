"""``jlingam fit``."""

import argparse
import functools
import sys
import warnings
from pathlib import Path
from typing import Any

import jax

import jlingam as jl
from jlingam.base.files import atomic_write
from jlingam.base.status import warn
from jlingam.cli.cache import cache_folder
from jlingam.cli.inputs import prior_from, table_from
from jlingam.graphs.fit import Graph
from jlingam.inference.resamples import Estimator
from jlingam.io.export import writer_for
from jlingam.io.extras import require
from jlingam.io.table import NamedTable
from jlingam.runtime.disk import programs_kept_in

_ESTIMATORS: dict[str, Estimator] = {
    "discover": jl.discover,
    "ica": jl.ica_lingam,
    "direct": jl.direct_lingam,
    "highdim": jl.highdim_lingam,
    "hidden": jl.discover_hidden,
    "bang": jl.bang,
    "mbang": jl.mbang,
}
_TAKE_A_PRIOR = ("discover", "direct", "highdim", "hidden")
_PICTURES = (".png", ".svg", ".pdf")
# The check of the assumptions takes time of the order of rows times variables squared.
_LARGEST_CHECK = 10**8


def run(options: argparse.Namespace) -> None:
    """Estimate the graph, show it at once, then add each edge's reliability."""
    warnings.simplefilter("always", jl.JlingamWarning)
    _check_outputs(options)
    with programs_kept_in(None if options.no_cache else cache_folder()):
        _report(options)


def _report(options: argparse.Namespace) -> None:
    table = table_from(options)
    estimator = _ESTIMATORS[options.method]
    if knowledge := prior_from(options, table.columns):
        if options.method not in _TAKE_A_PRIOR:
            raise ValueError(
                f"Prior knowledge needs one of the methods {', '.join(_TAKE_A_PRIOR)}."
            )
        estimator = functools.partial(estimator, prior=knowledge)
    fit = estimator(table)
    report = sys.stderr if options.json else sys.stdout
    if not options.json:
        print(f"{len(table.values)} rows, {len(table.columns)} variables, method {options.method}")
        print(fit.text(), flush=True)
    n, m = table.shape
    if max(m + 2, 8) <= n <= _LARGEST_CHECK / m**2:
        assumptions = jl.check_assumptions(table, fit)
        if not (options.json and assumptions.trustworthy):
            print(f"\n{assumptions.verdict()}", file=report, flush=True)

    result = _reliability(options, table, fit, estimator)
    if options.json:
        print(jl.io.to_json(result), flush=True)
    elif result is not fit:
        without_order = result.text().partition("\n")[2]
        print("\nReliability", without_order, sep="\n", flush=True)
    if options.output:
        jl.io.save(result, options.output)
    if options.plot:
        require("matplotlib", "--plot").use("Agg")
        figure = jl.plot.graph(result).figure
        with atomic_write(options.plot) as file:
            figure.savefig(file, format=Path(options.plot).suffix[1:].lower(), dpi=130)


def _reliability(
    options: argparse.Namespace, table: NamedTable, fit: Graph, estimator: Estimator
) -> Any:
    n, m = table.shape
    if options.replicates == 0:
        return fit
    if n < m + 2:
        warn(f"Skipped the bootstrap: {n} rows are too few to resample for {m} variables.")
        return fit
    key = jax.random.key(options.seed)
    try:
        if isinstance(fit, jl.MixedFit):  # too slow for 13 scales, and without the theory for them
            return jl.bootstrap(
                key, table, estimator=estimator, replicates=options.replicates or 100
            )
        return jl.multiscale_bootstrap(
            key, table, estimator=estimator, replicates=options.replicates or 1000
        )
    except ValueError as error:
        warn(f"Skipped the bootstrap: {error}")
        return fit


def _check_outputs(options: argparse.Namespace) -> None:
    """Refuse a bad destination before the long work, not after it."""
    if options.output:
        writer_for(options.output)
    if options.plot:
        if Path(options.plot).suffix.lower() not in _PICTURES:
            raise ValueError(f"{options.plot} must end in one of {', '.join(_PICTURES)}.")
        require("matplotlib", "--plot")
    for path in map(Path, filter(None, (options.output, options.plot))):
        if path.is_dir() or not path.resolve().parent.is_dir():
            raise ValueError(f"Cannot write {path}: it is a folder, or its folder does not exist.")
        if path.resolve() == Path(options.file).resolve():
            raise ValueError(f"Writing {path} would replace the input; choose another name.")
