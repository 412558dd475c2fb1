"""Predicting each experiment from the others, beside "no change", GIES and tree ensembles."""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
import pandas
from pandas import DataFrame
from sklearn.ensemble import RandomForestRegressor

import jlingam as jl
from experiments.benchmarks import disturbed, gene_networks, peers
from experiments.benchmarks.command import Command
from experiments.benchmarks.contests import Cases, by_method, contest, measure, summary
from experiments.benchmarks.disturbed import Case
from experiments.benchmarks.scoring import Row
from experiments.harness import Run

SIMULATED = ("hard", "soft", "hard, with nonlinear effects")  # among the designs of `disturbed`


class Fold(NamedTuple):
    """A case without one experiment, in standard deviations of all its rows."""

    pooled: np.ndarray  # (n, m), the other tables
    marks: np.ndarray  # (n, 2), each row's table, and its target or -1
    control: np.ndarray
    target: int  # of the experiment
    rows: np.ndarray  # its own


def cells(key: jax.Array, m: int = 16, rows: int = 1500) -> Case:
    """Draw log(1 + count) in single cells, for a control and knock-downs of the 6 largest hubs.

    A count is Poisson in the gene's level times the cell's depth, which also drifts between tables.
    """
    rng = np.random.default_rng(int(jax.random.bits(key)))
    genes = gene_networks.network(rng, m)
    stated = [[], *([int(hub)] for hub in np.argsort(-genes.edges.sum(axis=0))[:6])]
    abundance = rng.lognormal(rng.uniform(0, 2.3), 0.9, (1, m))
    of_depth, biological, remaining = rng.uniform([0.25, 0.3, 0.2], [0.6, 0.6, 0.7])

    def table(targets: list[int]) -> np.ndarray:
        factors = rng.lognormal(0, biological, (rows, m))
        factors[:, targets] *= remaining
        depth = rng.lognormal(rng.normal(0, 0.03), of_depth, (rows, 1))
        levels = gene_networks.steady_states(genes, factors)
        return np.log1p(rng.poisson(levels * abundance * depth))

    return Case(list(map(table, stated)), genes.edges, stated)


def real(folder: Path) -> Iterator[tuple[str, Case]]:
    """Yield the tables of `disturbed.real`, and Dixit's cells, whose graph is not known."""
    yield from disturbed.real(folder)
    frame = pandas.read_csv(folder / "genes/dixit.csv")
    labels, genes = frame.pop("knocked_out"), list(frame)
    knocked_out = sorted(set(labels) - {"control"})
    tables = [frame[labels == label].to_numpy() for label in ("control", *knocked_out)]
    stated = [[], *([genes.index(gene)] for gene in knocked_out)]
    yield "Dixit", Case(tables, np.zeros((len(genes), len(genes))), stated)


def folds(case: Case) -> Iterator[Fold]:
    """Leave out each experiment."""
    deviations = np.concatenate(case.tables).std(axis=0)
    for k, own in enumerate(case.stated):
        if own:
            tables = [table / deviations for table in case.tables]
            rows, stated = tables.pop(k), case.stated[:k] + case.stated[k + 1 :]
            marks = disturbed.marks_of(tables, stated)
            yield Fold(np.concatenate(tables), marks, tables[0], own[0], rows)


def error_of(change: np.ndarray, fold: Fold) -> Row:
    """Score a predicted ``change`` as `check_predictions` does."""
    miss = np.delete(fold.control.mean(axis=0) + change - fold.rows.mean(axis=0), fold.target)
    return {"error": np.mean(miss**2)}


def by_gies(run: Run, parts: Sequence[Fold]) -> Iterator[np.ndarray]:
    """Fit GIES's graphs by least squares, each variable in the tables that leave it alone."""
    tables = [np.hstack([fold.pooled - fold.pooled.mean(axis=0), fold.marks]) for fold in parts]
    for fold, graph in zip(parts, peers.graphs(run, "GIES", tables, once=True), strict=True):
        edges = graph != 0
        effects, j = np.zeros(edges.shape), fold.target
        for i in np.delete(np.arange(len(edges)), j):
            spared = fold.pooled[fold.marks[:, 1] != i]
            spared = spared - spared.mean(axis=0)
            effects[i, edges[i]] = np.linalg.lstsq(spared[:, edges[i]], spared[:, i])[0]
        total = np.linalg.inv(np.eye(len(edges)) - effects)[:, j]
        yield total * (fold.rows[:, j].mean() - fold.control[:, j].mean())


def by_trees(fold: Fold) -> np.ndarray:
    """Regress every variable on the target by a random forest, which knows of no direction."""
    forest = RandomForestRegressor(30, min_samples_leaf=20, random_state=0)
    forest.fit(fold.pooled[:, [fold.target]], fold.pooled)
    after, before = (forest.predict(rows[:, [fold.target]]) for rows in (fold.rows, fold.control))
    return after.mean(axis=0) - before.mean(axis=0)


def changes(run: Run, method: str, parts: Cases) -> Iterable[np.ndarray]:
    return by_gies(run, parts) if method == "GIES" else map(by_trees, parts)


def checked(case: Case) -> Row:
    check = jl.check_predictions(case.tables, targets=case.stated)
    return {"no_change": check.mean_no_change, "ours": check.mean_error, "p": check.p_value}


def figures(rows: DataFrame) -> Row:
    wins = rows.ours < rows.no_change
    return {
        "no change": rows.no_change.mean(),
        "ours": rows.ours.mean(),
        "ours is better": f"{wins.sum()} of {len(rows)}",
        "beyond chance": f"{(rows.p[wins] < 0.05).sum()} of {len(rows)}",
    }


def compare(run: Run) -> None:
    keys = run.keys(run.size(tiny=1, quick=5, full=30))
    chosen = run.some({name: disturbed.DESIGNS[name] for name in SIMULATED})
    designs = {name: [disturbed.drawn(key, **own) for key in keys] for name, own in chosen}
    designs["single cells"] = list(map(cells, keys))
    designs |= {name: [case] for name, case in real(run.options.real)} if run.options.real else {}
    parts = {name: [*itertools.chain(*map(folds, cases))] for name, cases in designs.items()}
    theirs = by_method(contest(run, parts, ("GIES", "trees"), changes, error_of), "error")
    ours = summary(measure(designs, checked), figures)
    run.frame("Squared error of the left-out means", ours.join(theirs))


main = Command("predictions", __doc__, [compare])

if __name__ == "__main__":
    main()
