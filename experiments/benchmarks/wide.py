"""Thousands of variables, and many rows. Each job of ours has a process of its own (Linux only)."""

import functools
import subprocess
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from typing import Any

import jax
import numpy as np

import jlingam as jl
from experiments.benchmarks import peers
from experiments.benchmarks.flawed import FLAWS, flawed_table
from experiments.benchmarks.scale import peak_megabytes
from experiments.benchmarks.speed import timed
from experiments.benchmarks.tables import dag_table
from experiments.harness import Run, parser, run_sections

PEERS = ("FLOP, no restarts", "Andrey's BOSS")
PATIENCE = 120  # seconds for a peer; one that runs out of them gets no larger table


def in_new_process(job: Callable[..., Any], *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(job, *arguments).result()


def time_discover(X: np.ndarray, repeats: int) -> tuple[np.ndarray, float, float, int]:
    """Return the graph, the seconds warm and of compiling, and the peak MB."""
    fits = []
    warm, compiling = timed(lambda: fits.append(np.asarray(jl.discover(X).adjacency)), repeats)
    return fits[0], warm, compiling, peak_megabytes()


def time_analyze(X: np.ndarray) -> tuple[np.ndarray, int, float, int]:
    """Return the edges to believe, the resamples, the seconds from cold, and the peak MB."""
    started = time.perf_counter()
    analysis = jl.analyze(jax.random.key(0), X)
    analysis.text()
    assert analysis.support
    seconds = time.perf_counter() - started
    return np.asarray(analysis.believed), int(analysis.support.resamples), seconds, peak_megabytes()


def draw(run: Run, m: int, n: int, number: int = 0) -> tuple[np.ndarray, np.ndarray]:
    key = jax.random.fold_in(jax.random.key(run.options.seed), number)
    X, effects = dag_table(key, m, n)
    return np.asarray(X), np.asarray(effects) != 0


def wrong(found: np.ndarray, truth: np.ndarray) -> int:
    """Count the pairs whose edge is missing, extra or reversed."""
    differs = (found != 0) != (truth != 0)
    return int(np.triu(differs | differs.T).sum())


def variables(run: Run) -> None:
    rows, patient = [], set(PEERS)
    for m in run.size(tiny=[5], quick=[50, 200], full=[50, 200, 500, 1000, 2000]):
        X, truth = draw(run, m, 2000)
        graph, warm, compiling, peak = in_new_process(time_discover, X, 1 if m > 500 else 3)
        row: list[Any] = [m, truth.sum(), wrong(graph, truth), warm, compiling, peak]
        for peer in PEERS:
            cells: list[Any] = ["", f"over {PATIENCE}"]
            try:
                if peer in patient:
                    theirs = peers.run_peer(run.options.peers, peer, X[None], PATIENCE)
                    cells = [wrong(theirs["adjacency"][0], truth), theirs["seconds"]]
            except subprocess.TimeoutExpired:
                patient.remove(peer)
            row += cells
        rows.append(row)
    header = ["variables", "true edges", "wrong", "seconds", "compiling", "peak MB"]
    header += [f"{peer}, {figure}" for peer in PEERS for figure in ("wrong", "seconds")]
    run.table("discover on 2,000 rows", header, rows)


def rows(run: Run) -> None:
    m, most = run.size(tiny=(5, 20_000), quick=(150, 75_000), full=(150, 750_000))
    results = []
    for n in (most // 10, most):
        X, truth = draw(run, m, n)
        graph, *figures = in_new_process(time_discover, X, 3)
        results.append([n, wrong(graph, truth), *figures])
    header = ("rows", "wrong", "seconds", "compiling", "peak MB")
    run.table(f"discover on {m} variables", header, results)


def analysis(run: Run) -> None:
    m, results = run.size(tiny=5, quick=100, full=200), []
    for number in range(run.size(tiny=1, quick=1, full=3)):
        X, truth = draw(run, m, 2000, number)
        believed, resamples, seconds, peak = in_new_process(time_analyze, X)
        smaller = draw(run, min(m, 50), 2000, number)[0]
        theirs = peers.run_peer(run.options.peers, "DirectLiNGAM", smaller[None])["seconds"]
        right, false = 100 * believed[truth].mean(), believed[~truth].sum()
        results.append([right, false, resamples, seconds, seconds / theirs, peak])
    header = ("% believed", "false", "resamples", "seconds", "times DirectLiNGAM", "peak MB")
    run.table(f"analyze from cold on 2000 x {m}", header, results)


def flaws(run: Run) -> None:
    m, count = run.size(tiny=(70, 1), quick=(400, 1), full=(500, 3))
    names = ("outliers", "log-normal scale", "nonlinear effects", "heteroscedasticity", "none")
    results = []
    for name, options in run.some({name: FLAWS[name] for name in names}):
        table = functools.partial(flawed_table, n=max(m, 400), m=m, **options)
        cases = list(zip(*run.sweep(name, table, count), strict=True))
        errors = [
            np.mean([wrong(np.asarray(jl.discover(X, adapt=adapt).adjacency), B) for X, B in cases])
            for adapt in (True, False)
        ]
        results.append([name, np.mean([np.count_nonzero(B) for _, B in cases]), *errors])
    header = ("flaw", "true edges", "discover", "adapt=False")
    run.table(f"Wrong edges on {m} variables", header, results)


def main(argv: Sequence[str] | None = None) -> None:
    arguments = parser(__doc__)
    peers.add_option(arguments)
    run_sections("wide", arguments, argv, simulated=[variables, rows, analysis, flaws], real=[])


if __name__ == "__main__":
    main()
