"""Thousands of variables, and many rows. Each job of ours has a process of its own (Linux only)."""

import functools
import subprocess
import time
from typing import Any

import jax
import numpy as np

import jlingam as jl
from experiments.benchmarks import peers
from experiments.benchmarks.command import Command
from experiments.benchmarks.contests import Case, by_method, contest, measure, swept
from experiments.benchmarks.flawed import FLAWS, flawed_table
from experiments.benchmarks.scoring import Row, edge_errors
from experiments.benchmarks.tables import dag_table
from experiments.benchmarks.timing import in_new_process, megabytes, timed
from experiments.harness import Run

PEERS = ("FLOP, no restarts", "Andrey's BOSS")
PATIENCE = 120  # seconds for a peer; one that runs out of them gets no larger table


def time_discover(case: Case, repeats: int) -> Row:
    X, fits = case[0], []
    warm, compiling = timed(lambda: fits.append(np.asarray(jl.discover(X).adjacency)), repeats)
    figures = {"seconds": warm, "compiling": compiling, "peak MB": megabytes()}
    return {"wrong": int(edge_errors(fits[0], case)["wrong"])} | figures


def time_analyze(case: Case) -> Row:
    (X, truth), started = case, time.perf_counter()
    analysis: Any = jl.analyze(jax.random.key(0), X)
    analysis.text()
    seconds, believed = time.perf_counter() - started, np.asarray(analysis.believed)
    return {
        "% believed": 100 * believed[truth].mean(),
        "false": believed[~truth].sum(),
        "resamples": int(analysis.support.resamples),
        "seconds": seconds,
        "peak MB": megabytes(),
    }


def draw(run: Run, m: int, n: int, number: int = 0) -> Case:
    X, effects = dag_table(jax.random.fold_in(run.key(), number), m, n)
    return np.asarray(X), np.asarray(effects) != 0


def variables(run: Run) -> None:
    patient = set(PEERS)

    def trial(m: int) -> Row:
        X, truth = case = draw(run, m, 2000)
        row = {"true edges": truth.sum()} | in_new_process(time_discover, case, 1 if m > 500 else 3)
        for peer in PEERS:
            wrong, seconds = "", f"over {PATIENCE}"
            try:
                if peer in patient:
                    theirs: Any = peers.run_peer(run.options.peers, peer, X[None], PATIENCE)
                    wrong = edge_errors(theirs["adjacency"][0], case)["wrong"]
                    seconds = theirs["seconds"]
            except subprocess.TimeoutExpired:
                patient.remove(peer)
            row |= {f"{peer}, wrong": wrong, f"{peer}, seconds": seconds}
        return row

    sizes = run.size(tiny=[5], quick=[50, 200], full=[50, 200, 500, 1000, 2000])
    found = measure({f"{m} variables": [m] for m in sizes}, trial)
    run.frame("discover on 2,000 rows", found.set_index("design"))


def rows(run: Run) -> None:
    m, most = run.size(tiny=(5, 20_000), quick=(150, 75_000), full=(150, 750_000))
    designs = {f"{n} rows": [n] for n in (most // 10, most)}
    found = measure(designs, lambda n: in_new_process(time_discover, draw(run, m, n), 3))
    run.frame(f"discover on {m} variables", found.set_index("design"))


def analysis(run: Run) -> None:
    m, count = run.size(tiny=(5, 1), quick=(100, 1), full=(200, 3))

    def trial(number: int) -> Row:
        row = in_new_process(time_analyze, draw(run, m, 2000, number))
        smaller = draw(run, min(m, 50), 2000, number)[0]
        theirs = peers.run_peer(run.options.peers, "DirectLiNGAM", smaller[None])["seconds"]
        return row | {"times DirectLiNGAM": row["seconds"] / theirs}

    found = measure({f"2000 x {m}": range(count)}, trial)
    run.frame(f"analyze from cold on 2000 x {m}", found.set_index("design"))


def flaws(run: Run) -> None:
    m, count = run.size(tiny=(70, 1), quick=(400, 1), full=(500, 3))
    names = ("outliers", "log-normal scale", "nonlinear effects", "heteroscedasticity", "none")
    table = functools.partial(flawed_table, n=max(m, 400), m=m)
    designs = swept(run, table, count, run.some({name: FLAWS[name] for name in names}))
    found = contest(run, designs, ("no edges", "discover", "adapt=False"))
    run.frame(f"Wrong edges on {m} variables", by_method(found, "wrong"))


main = Command("wide", __doc__, [variables, rows, analysis, flaws])

if __name__ == "__main__":
    main()
