"""Predicting each experiment from the others, beside "no change", GIES and tree ensembles."""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas
from sklearn.ensemble import RandomForestRegressor

import jlingam as jl
from experiments.benchmarks import disturbed, gene_networks, peers
from experiments.benchmarks.disturbed import Case
from experiments.harness import Run, parser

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

    return Case(list(map(table, stated)), stated, genes.edges)


def real(folder: Path) -> Iterator[tuple[str, Case]]:
    """Yield the tables of `disturbed.real`, and Dixit's cells, whose graph is not known."""
    yield from disturbed.real(folder)
    frame = pandas.read_csv(folder / "genes/dixit.csv")
    labels, genes = frame.pop("knocked_out"), list(frame)
    knocked_out = sorted(set(labels) - {"control"})
    tables = [frame[labels == label].to_numpy() for label in ("control", *knocked_out)]
    stated = [[], *([genes.index(gene)] for gene in knocked_out)]
    yield "Dixit", Case(tables, stated, np.zeros((len(genes), len(genes))))


def folds(case: Case) -> Iterator[Fold]:
    """Leave out each experiment."""
    deviations = np.concatenate(case.tables).std(axis=0)
    for k, own in enumerate(case.stated):
        if own:
            tables = [table / deviations for table in case.tables]
            rows, stated = tables.pop(k), case.stated[:k] + case.stated[k + 1 :]
            of_tables = [[number, *each, -1][:2] for number, each in enumerate(stated)]
            marks = np.repeat(of_tables, list(map(len, tables)), axis=0)
            yield Fold(np.concatenate(tables), marks, tables[0], own[0], rows)


def error_of(changes: Iterable[np.ndarray], parts: Sequence[Fold]) -> float:
    """Return the mean error of the folds' predicted ``changes``, as `check_predictions` does."""
    misses = [
        np.delete(fold.control.mean(axis=0) + change - fold.rows.mean(axis=0), fold.target)
        for change, fold in zip(changes, parts, strict=True)
    ]
    return float(np.mean(np.square(misses)))


def by_gies(run: Run, parts: Sequence[Fold]) -> Iterator[np.ndarray]:
    """Fit GIES's graphs by least squares, each variable in the tables that leave it alone."""
    tables = [np.hstack([fold.pooled - fold.pooled.mean(axis=0), fold.marks]) for fold in parts]
    stacks = (np.array(list(alike)) for _, alike in itertools.groupby(tables, len))
    found = (peers.run_once(run.folder, run.options.peers, "GIES", stack) for stack in stacks)
    graphs = np.concatenate([each["adjacency"] for each in found]) != 0
    for fold, edges in zip(parts, graphs, strict=True):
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


def figures(run: Run, cases: Sequence[Case]) -> list[Any]:
    """Return the mean error of each method, and how often ours wins, and does beyond chance."""
    checks = [jl.check_predictions(case.tables, targets=case.stated) for case in cases]
    errors = np.array([[check.mean_no_change, check.mean_error] for check in checks])
    wins, p_values = errors[:, 1] < errors[:, 0], np.array([check.p_value for check in checks])
    parts = [fold for case in cases for fold in folds(case)]
    of_peers = (error_of(each, parts) for each in (by_gies(run, parts), map(by_trees, parts)))
    counts = (f"{np.sum(each)} of {len(cases)}" for each in (wins, wins & (p_values < 0.05)))
    return [*errors.mean(axis=0), *of_peers, *counts]


def main(argv: Sequence[str] | None = None) -> None:
    arguments = parser(__doc__)
    peers.add_option(arguments)
    arguments.add_argument("--real", type=Path, metavar="FOLDER", help="see `real`")
    run = Run("predictions", arguments.parse_args(argv))
    keys = jax.random.split(jax.random.key(run.options.seed), run.size(tiny=1, quick=5, full=30))
    designs = {name: disturbed.DESIGNS[name] for name in SIMULATED}
    studies = [
        (name, [disturbed.drawn(key, **own) for key in keys]) for name, own in run.some(designs)
    ]
    studies += [("single cells", list(map(cells, keys)))]
    studies += [(name, [case]) for name, case in real(run.options.real)] if run.options.real else []
    header = "design", "no change", "ours", "GIES", "trees", "ours is better", "beyond chance"
    rows = [[name, *figures(run, cases)] for name, cases in studies]
    run.table("Squared error of the left-out means", header, rows)


if __name__ == "__main__":
    main()
