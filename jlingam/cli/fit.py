"""``jlingam fit``."""

import argparse
import sys

import jax
import numpy as np

import jlingam as jl
from jlingam.base.files import atomic_write
from jlingam.base.result import Result
from jlingam.cli.inputs import job_from
from jlingam.cli.outputs import save_picture
from jlingam.graphs.fit import Graph
from jlingam.inference.report import fragile_notes
from jlingam.io.export import writer_for
from jlingam.io.serialize import described


def report(options: argparse.Namespace) -> None:
    """Run `analyze`, showing the graph as soon as it exists."""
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
        save_picture(options.plot, lambda: jl.plot.graph(shown))
