"""Hidden causes: wrong edges among many variables, false alarms, and a small race with RCD."""

import functools
import time
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

import jlingam as jl
from experiments.benchmarks import peers
from experiments.benchmarks.flawed import flawed_table, real_tables
from experiments.benchmarks.tables import confounded_model, hidden_table
from experiments.harness import Run, parser, run_sections
from jlingam import simulate

HEADER = ("wrong directed edges", "F1 of bidirected edges", "median seconds")
# name -> the options of `flawed_table`
UNCONFOUNDED: dict[str, dict[str, Any]] = {
    "mixed noise": {},
    "t(3)": {"noise": simulate.student_t(3)},
    "t(5)": {"noise": simulate.student_t(5)},
    "Laplace": {"noise": simulate.laplace},
    "exponential": {"noise": simulate.exponential},
    "mixed noise and outliers": {"spoil": simulate.stray_cells},
}


def errors(adjacency: Any, bidirected: Any, truth: jl.MixedFit) -> tuple[float, float]:
    """Return the number of wrong directed edges, and the F1 of the bidirected ones."""
    wrong = jl.graphs.structural_hamming_distance(adjacency, truth)
    return float(wrong), float(jl.graphs.f1_score(bidirected, truth.bidirected))


def ours(estimator: Callable[[Any], Any], cases: Sequence[tuple[Any, jl.MixedFit]]) -> list[float]:
    """Give the figures of `HEADER` for pairs of a table and its graph."""

    def one(X: Any, truth: jl.MixedFit) -> tuple[float, ...]:
        started = time.perf_counter()
        fit = jax.block_until_ready(estimator(np.asarray(X)))
        seconds = time.perf_counter() - started
        return *errors(fit.adjacency, fit.bidirected, truth), seconds

    one(*cases[0])  # compiles
    wrong, f1, seconds = np.transpose([one(*case) for case in cases])
    return [wrong.mean(), f1.mean(), np.median(seconds)]


def rcd(run: Run, cases: Sequence[tuple[Any, jl.MixedFit]]) -> list[float]:
    """As `ours`, with the mean time. RCD marks a hidden cause with NaN."""
    tables, truths = zip(*cases, strict=True)
    found = peers.run_once(run.folder / "peers", run.options.peers, "RCD", np.array(tables))
    scores = map(errors, np.nan_to_num(found["adjacency"]), np.isnan(found["adjacency"]), truths)
    return [*np.mean(list(scores), axis=0), float(found["seconds"]) / len(cases)]


def false_alarms(keys: Array, design: dict[str, Any]) -> float:
    """Return the % of tables of 1000 x 10 with no hidden cause in which one is reported."""
    tables = jax.jit(jax.vmap(functools.partial(flawed_table, **design)))(keys)[0]
    return 100 * float(
        np.mean([jl.discover_hidden(X).bidirected.any() for X in np.asarray(tables)])
    )


def on_real_table(X: np.ndarray, truth: np.ndarray) -> list[Any]:
    """Return the wrong directed edges, the pairs with a hidden cause, and the warm seconds."""
    jl.discover_hidden(X)  # compiles
    started = time.perf_counter()
    fit = jl.discover_hidden(X)
    wrong = jl.graphs.structural_hamming_distance(fit.adjacency, truth)
    return [wrong, fit.bidirected.sum() // 2, time.perf_counter() - started]


def keys(run: Run, count: int) -> Array:
    return jax.random.split(jax.random.key(run.options.seed), count)


def wide(run: Run) -> None:
    rows = []
    for m, count in run.size(tiny={10: 1}, quick={30: 3}, full={30: 20, 50: 5, 100: 1}).items():
        cases = [hidden_table(key, m, 5000) for key in keys(run, count)]
        rows += [[m, count, f.__name__, *ours(f, cases)] for f in (jl.discover_hidden, jl.discover)]
    run.table("Four hidden causes, 5,000 rows", ("variables", "tables", "method", *HEADER), rows)


def race(run: Run) -> None:
    rows, model = [], confounded_model()
    for n, count in run.size(tiny={1000: 1}, quick={1000: 2}, full={1000: 10, 3000: 3}).items():
        cases = [(simulate.sample(key, model, n), model.graph()) for key in keys(run, count)]
        rows += [[n, count, f.__name__, *ours(f, cases)] for f in (jl.discover_hidden, jl.bang)]
        rows.append([n, count, "RCD", *rcd(run, cases)])
    run.table("One hidden cause, 5 variables", ("rows", "tables", "method", *HEADER), rows)


def alarms(run: Run) -> None:
    count = run.size(tiny=2, quick=10, full=40)
    rows = [[name, false_alarms(keys(run, count), flaw)] for name, flaw in run.some(UNCONFOUNDED)]
    run.table(f"No hidden cause, over {count} tables", ("design", "% that report one"), rows)


def real(run: Run) -> None:
    sets = real_tables(run.options.real)
    rows = [[name, *on_real_table(tables[0], truth)] for name, tables, truth in sets]
    run.table("Real tables", ("data", HEADER[0], "bidirected edges", "seconds"), rows)


def main(argv: Sequence[str] | None = None) -> None:
    arguments = parser(__doc__)
    peers.add_option(arguments)
    run_sections("hidden", arguments, argv, simulated=[wide, race, alarms], real=[real])


if __name__ == "__main__":
    main()
