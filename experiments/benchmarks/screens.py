"""Knock-out screens and experiments with loops, beside z-scores, GENIE3's method and GIES."""

import functools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas
from jax import Array

import jlingam as jl
from experiments.benchmarks import gene_networks, peers
from experiments.benchmarks.command import Command
from experiments.benchmarks.contests import Cases, by_method, contest, means, measure, trials
from experiments.benchmarks.disturbed import marks_of
from experiments.benchmarks.scoring import Row
from experiments.benchmarks.tables import dag_effects, listed_edges
from experiments.benchmarks.timing import clocked
from experiments.harness import Run
from jlingam import simulate

# name -> the options of `screen`
DESIGNS: dict[str, dict[str, Any]] = {
    "usual": {},
    "20 genes": {"m": 20},
    "no hubs": {"network": {"hubs": 0.0, "regulators": 1.0, "parents": 3.0}},
    "more loops": {"network": {"backwards": 0.6}},
    "twice the reading's noise": {"technical": 0.12},
    "noise that passes on": {"biological": 0.12, "technical": 0.02},
    "knock-downs to 40%": {"remaining": 0.4},
    "three rows each": {"rows": 3},
    "300 genes, 100 knocked out": {"m": 300, "knocked_out": 100},
}
# name -> the options of `with_loops`
WITH_LOOPS: dict[str, dict[str, Any]] = {
    "each variable cut": {},
    "each variable shifted": {"cut": False},
    "four cut": {"targets": 4},
    "four cut, Laplace noise": {"targets": 4, "noise": simulate.laplace},
    "no loop": {"loops": 0},
    "no loop, nonlinear effects": {"loops": 0, "flaws": [simulate.bent()]},
}
_PATIENCE = 600  # seconds, for GIES on one screen


class Screen(NamedTuple):
    tables: list[np.ndarray]  # the control first
    targets: list[list[int]]
    edges: np.ndarray  # (m, m)
    pairs: np.ndarray  # (k, 2) of genes that were knocked out together
    doubles: np.ndarray  # (k, m) the levels then, without noise


def screen(
    rng: np.random.Generator,
    m: int = 100,
    knocked_out: int | None = None,
    rows: int = 1,
    network: dict[str, Any] | None = None,
    **noise: float,
) -> Screen:
    """Draw a gene network, a control and single knock-outs, and 20 double ones of regulators."""
    genes = gene_networks.network(rng, m, **network or {})
    chosen = rng.permutation(m)[:knocked_out]
    targets: list[list[int]] = [[], *chosen[:, None].tolist()]
    tables = [gene_networks.measured(rng, genes, [own] * rows, **noise) for own in targets]
    regulators = chosen[np.argsort(-genes.edges.sum(axis=0)[chosen])[:10]]
    pairs = np.array([rng.choice(regulators, 2, replace=False) for _ in range(20)])
    without_noise = noise | {"biological": 0.0, "technical": 0.0}
    doubles = gene_networks.measured(rng, genes, pairs.tolist(), **without_noise)
    return Screen(tables, targets, genes.edges, pairs, doubles)


def dream(run: Run, name: str) -> Screen:
    """Read one of DREAM4's screens."""
    folder = run.options.real / "genes"
    frame, doubles = (pandas.read_csv(folder / f"{name}{end}.csv") for end in ("", "_doubles"))
    genes = frame.columns.drop("knocked_out")
    return Screen(
        tables=list(frame[genes].to_numpy()[:, None]),
        targets=[np.flatnonzero(genes == label).tolist() for label in frame.knocked_out],
        edges=listed_edges(folder / f"{name}_edges.csv", genes),
        pairs=np.column_stack([genes.get_indexer(doubles[end]) for end in ("first", "second")]),
        doubles=doubles[genes].to_numpy(),
    )


def responses(case: Screen) -> np.ndarray:
    """Return how far each gene i lies from its mean when j is knocked out, at ``[i, j]``."""
    rows, moves = np.concatenate(case.tables), np.zeros(case.edges.shape)
    for table, own in zip(case.tables, case.targets, strict=True):
        moves[:, own] = (table.mean(axis=0) - rows.mean(axis=0))[:, None]
    return moves


def by_gies(run: Run, method: str, cases: Cases) -> Iterator[np.ndarray]:
    """Yield GIES's edges (m, m). It centres each table, so each gets its rows' mirror images."""
    for case in cases:
        rows = np.concatenate(case.tables)
        unit = ((table - np.median(rows, axis=0)) / rows.std(axis=0) for table in case.tables)
        mirrored = [np.vstack([table, -table]) for table in unit]
        marked = np.hstack([np.vstack(mirrored), marks_of(mirrored, case.targets)])
        yield from peers.graphs(run, method, [marked], _PATIENCE)


def precision(scores: Any, case: Screen) -> Row:
    return {"figure": jl.graphs.average_precision(scores, case.edges)}


def figures(run: Run, case: Screen) -> Iterator[Row]:
    """Yield how well each method finds the edges, and how well each predicts the doubles."""
    rows, control = np.concatenate(case.tables), case.tables[0]
    dag = jl.discover(case.tables, targets=case.targets, feedback=False)
    cyclic = jl.discover(case.tables, targets=case.targets, feedback=True)
    rankings = {
        "edge_scores": jl.edge_scores(case.tables, dag),
        "z-scores": np.abs(responses(case)) / rows.std(axis=0)[:, None],
        "GENIE3": peers.graphs(run, "GENIE3", [rows], once=True)[0],
    }
    for method, scores in rankings.items():
        yield {"method": method} | precision(scores, case)
    for method, fit in (("F1 of the fit", dag), ("with feedback", cyclic)):
        yield {"method": method, "figure": jl.graphs.f1_score(fit, case.edges)}

    doubles = zip(case.pairs.tolist(), case.doubles, strict=True)
    settings, usual = [{j: row[j] for j in pair} for pair, row in doubles], np.median(rows, axis=0)
    predictions = {
        method: np.array([jl.intervene(control, fit, own) for own in settings]).mean(axis=1)
        for method, fit in (("intervene", dag), ("with feedback", cyclic))
    }
    predictions["sum of the singles"] = np.maximum(usual + responses(case).T[case.pairs].sum(1), 0)
    for method, levels in (predictions | {"no change": usual}).items():
        yield {"method": method, "error": np.mean((levels - case.doubles) ** 2)}


def compare(run: Run, title: str, designs: dict[str, list[Screen]], with_gies: set[str]) -> None:
    found = measure(designs, functools.partial(figures, run))
    for_gies = {name: cases if name in with_gies else [] for name, cases in designs.items()}
    ranked = by_method(found.dropna(subset="figure"), "figure")
    ranked["GIES"] = by_method(contest(run, for_gies, ["GIES"], by_gies, precision), "figure")
    run.frame(f"Average precision, {title}", ranked)
    errors = by_method(found.dropna(subset="error"), "error")
    run.frame(f"Squared error on double knock-outs, {title}", errors)


def genes(run: Run) -> None:
    """Simulated gene networks."""
    count = run.size(tiny=1, quick=2, full=5)
    small: dict[str, Any] = run.size(tiny={"m": 20}, quick={}, full={})
    designs = {
        name: [screen(rng, **options | small) for rng in run.generators(count, name)]
        for name, options in run.some(DESIGNS)
    }
    compare(run, f"over {count} simulated screens", designs, {"20 genes"})


def dream4(run: Run) -> None:
    """The two screens of DREAM4."""
    designs = {name: [dream(run, name)] for name in ("dream1", "dream2")}
    compare(run, "on DREAM4", designs, set(designs))


def with_loops(
    key: jax.Array,
    loops: int = 2,
    targets: int = 10,
    noise: Any = simulate.gaussian,
    cut: bool = True,
    flaws: Sequence[Any] = (),
) -> tuple[list[jax.Array], list[list[int]], jax.Array]:
    """Draw 3,300 rows of ten variables in all: the tables, their targets and the true effects."""
    *keys, loop_key, order_key, data_key = jax.random.split(key, 5)
    dag = dag_effects(keys, 10, 0.3, 0.8, degree=2.5)
    model = simulate.model(simulate.add_loops(loop_key, dag, loops), noise=noise)
    model, stated = simulate.shuffle(order_key, model), [[], *([j] for j in range(targets))]
    rows = 3300 // len(stated)
    tables = simulate.experiments(data_key, model, rows, stated, cut=cut, flaws=flaws)
    return tables, stated, model.adjacency


def loops(run: Run) -> None:
    """Large tables of a system with two loops."""

    def trial(key: Array, design: dict[str, Any]) -> Row:
        tables, stated, truth = with_loops(key, **design)
        true, row = np.asarray(truth) != 0, {}  # NumPy keeps the trial in Python
        for model, feedback in (("DAG", False), ("feedback", True)):
            fit = jl.discover(tables, targets=stated, feedback=feedback)
            row[model] = np.sum((fit.adjacency != 0) != true)
            row[f"false targets, {model}"] = np.asarray(fit.found).sum()
        return row

    count = run.size(tiny=1, quick=5, full=20)
    found = trials(run, trial, count, design=dict(run.some(WITH_LOOPS)))
    run.frame("Wrong arrows in experiments", means(found).round(2))


def times(run: Run) -> None:
    """Warm seconds, on screens of one row for each knock-out."""

    def seconds(m: int, knocked_out: int) -> list[float]:
        tables, targets, *_ = screen(np.random.default_rng(run.options.seed), m, knocked_out)
        for _round in range(2):  # the first compiles
            fit, fitting = clocked(lambda: jl.discover(tables, targets=targets))
            _, scoring = clocked(jl.edge_scores, tables, fit)
        return [m, knocked_out, fitting, scoring]

    sizes = run.size(tiny=[(20, 20)], quick=[(100, 100)], full=[(100, 100), (1000, 200)])
    header = "genes", "knock-outs", "discover", "edge_scores"
    run.table("Seconds", header, [seconds(*size) for size in sizes])


main = Command("screens", __doc__, [genes, loops, times], [dream4])

if __name__ == "__main__":
    main()
