"""``jlingam fit``."""

import argparse
import sys
import warnings
from pathlib import Path

import jax
import numpy as np

import jlingam as jl
from jlingam.base.files import atomic_write
from jlingam.base.result import Result
from jlingam.cli.inputs import job_from
from jlingam.graphs.fit import Graph
from jlingam.inference.report import fragile_notes
from jlingam.io.export import writer_for
from jlingam.io.extras import require
from jlingam.io.serialize import described
from jlingam.runtime.cache import cache_folder
from jlingam.runtime.disk import programs_kept_in

_PICTURES = (".png", ".svg", ".pdf")


def run(options: argparse.Namespace) -> None:
    """Run `analyze`, showing the graph as soon as it exists."""
    warnings.simplefilter("always", jl.JlingamWarning)
    _check_outputs(options)
    with programs_kept_in(None if options.no_cache else cache_folder()):
        _report(options)


def _report(options: argparse.Namespace) -> None:
    data, estimator, given = job_from(options)
    rows = sum(part.shape[0] for part in (data if isinstance(data, list) else [data]))

    def show(fit: Graph) -> None:
        if not options.json:
            print(f"{rows} rows, {len(fit.labels)} variables, method {options.method}")
            print(fit.text(), flush=True)

    key = jax.device_put(np.array([0, options.seed], np.uint32))  # jax.random.key would compile
    result = jl.analyze(
        key, data, estimator=estimator, replicates=options.replicates, on_fit=show, **given
    )
    shown = result if result.support else result.fit

    def as_json(shown: Result) -> str:
        """Programs that load the command's JSON expect its bootstrap, or without one its fit."""
        return described(shown, stored=result.reliability or result.fit)

    if options.json:
        if result.assumptions and not result.assumptions.trustworthy:
            print(f"\n{result.assumptions.verdict()}", file=sys.stderr)
        print(as_json(shown), flush=True)
    elif result.support:
        print("\nReliability", result.text(), sep="\n", flush=True)
    elif result.assumptions:
        notes = fragile_notes(result.fit, result.fragile)
        print(*notes, f"\n{result.assumptions.verdict()}", sep="\n", flush=True)
    if options.output:
        writer = writer_for(options.output)
        content = (as_json if writer is jl.io.to_json else writer)(shown)
        with atomic_write(options.output) as file:
            file.write(content.encode())
    if options.plot:
        require("matplotlib", "--plot").use("Agg")
        figure = jl.plot.graph(shown).figure
        with atomic_write(options.plot) as file:
            figure.savefig(file, format=Path(options.plot).suffix[1:].lower(), dpi=130)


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
