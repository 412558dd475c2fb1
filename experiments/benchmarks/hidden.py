"""Hidden causes: wrong edges among many variables, false alarms, and a small race with RCD."""

import functools
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

import jlingam as jl
from experiments.benchmarks import peers
from experiments.benchmarks.command import Command
from experiments.benchmarks.contests import Case, Cases, contest, means, measure
from experiments.benchmarks.flawed import flawed_table, real_tables
from experiments.benchmarks.scoring import Row
from experiments.benchmarks.tables import confounded_model, hidden_table
from experiments.benchmarks.timing import clocked
from experiments.harness import Run
from jlingam import simulate

# name -> the options of `flawed_table`
UNCONFOUNDED: dict[str, dict[str, Any]] = {
    "mixed noise": {},
    "t(3)": {"noise": simulate.student_t(3)},
    "t(5)": {"noise": simulate.student_t(5)},
    "Laplace": {"noise": simulate.laplace},
    "exponential": {"noise": simulate.exponential},
    "mixed noise and outliers": {"spoil": simulate.stray_cells},
}


def estimates(run: Run, method: str, cases: Cases) -> Iterator[tuple[Any, Any, float]]:
    """Yield each table's directed edges, its bidirected ones, and the warm seconds."""
    tables = np.array([X for X, _ in cases])
    if method == "RCD":  # which marks a hidden cause with NaN, and has only a mean time
        found = peers.run_once(run, method, tables)
        for graph in found["adjacency"]:
            yield np.nan_to_num(graph), np.isnan(graph), float(found["seconds"]) / len(tables)
    else:
        estimator = getattr(jl, method)
        clocked(estimator, tables[0])  # compiles
        for fit, seconds in (clocked(estimator, X) for X in tables):
            yield fit.adjacency, fit.bidirected, seconds


def errors(adjacency: Any, bidirected: Any, truth: jl.MixedFit) -> tuple[Any, Any]:
    """Return the number of wrong directed edges, and the F1 of the bidirected ones."""
    wrong = jl.graphs.structural_hamming_distance(adjacency, truth)
    return wrong, jl.graphs.f1_score(bidirected, truth.bidirected)


def compare(run: Run, title: str, designs: dict[str, list[Case]], *others: str) -> None:
    def score(found: tuple[Any, Any, float], case: Case) -> Row:
        wrong, f1 = errors(*found[:2], case[1])
        return {"wrong directed edges": wrong, "F1 of bidirected edges": f1, "seconds": found[2]}

    found = contest(run, designs, ("discover_hidden", *others), estimates, score)
    table = means(found, "tables", "method")
    run.frame(title, table.assign(seconds=found.groupby(table.index.names).seconds.median()))


def wide(run: Run) -> None:
    designs = {
        f"{m} variables": [hidden_table(key, m, 5000) for key in run.keys(count)]
        for m, count in run.size(tiny={10: 1}, quick={30: 3}, full={30: 20, 50: 5, 100: 1}).items()
    }
    compare(run, "Four hidden causes, 5,000 rows", designs, "discover")


def race(run: Run) -> None:
    model = confounded_model()
    designs = {
        f"{n} rows": [(simulate.sample(key, model, n), model.graph()) for key in run.keys(count)]
        for n, count in run.size(tiny={1000: 1}, quick={1000: 2}, full={1000: 10, 3000: 3}).items()
    }
    compare(run, "One hidden cause, 5 variables", designs, "bang", "RCD")


def alarms(run: Run) -> None:
    def trial(X: np.ndarray) -> Row:
        return {"% that report one": jl.discover_hidden(X).bidirected.any()}

    count, designs = run.size(tiny=2, quick=10, full=40), {}
    for name, options in run.some(UNCONFOUNDED):
        draw = jax.jit(jax.vmap(functools.partial(flawed_table, **options)))
        designs[name] = np.asarray(draw(run.keys(count))[0])
    run.frame(f"No hidden cause, over {count} tables", 100 * means(measure(designs, trial)))


def real(run: Run) -> None:
    def trial(case: Case) -> Row:
        ((directed, bidirected, seconds),) = estimates(run, "discover_hidden", [case])
        wrong = jl.graphs.structural_hamming_distance(directed, case[1])
        return {"wrong": wrong, "bidirected edges": bidirected.sum() // 2, "seconds": seconds}

    firsts = {name: cases[:1] for name, cases in real_tables(run.options.real).items()}
    run.frame("Real tables", means(measure(firsts, trial)))


main = Command("hidden", __doc__, [wide, race, alarms], [real])

if __name__ == "__main__":
    main()
