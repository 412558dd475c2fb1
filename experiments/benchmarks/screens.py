"""Knock-out screens and experiments with loops, beside z-scores, GENIE3's method and GIES."""

import subprocess
import time
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas

import jlingam as jl
from experiments.benchmarks import gene_networks, peers
from experiments.benchmarks.flawed import listed_edges
from experiments.harness import Run, parser, run_sections, seed_of
from jlingam import simulate

HEADER = ("screens", "edge_scores", "z-scores", "GENIE3", "GIES", "F1 of the fit", "with feedback")
PREDICTIONS = ("screens", "intervene", "with feedback", "sum of the singles", "no change")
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


def by_gies(run: Run, case: Screen) -> np.ndarray | None:
    """Return GIES's edges (m, m). It centres each table, so each gets its rows' mirror images."""
    rows = np.concatenate(case.tables)
    centre, deviations, marked = np.median(rows, axis=0), rows.std(axis=0), []
    for k, (table, own) in enumerate(zip(case.tables, case.targets, strict=True)):
        unit = (table - centre[None]) / deviations[None]
        marked += [[*row, k, *(own or [-1])] for row in (*unit, *-unit)]
    try:
        return peers.run_peer(run.options.peers, "GIES", [marked], _PATIENCE)["adjacency"][0]
    except subprocess.TimeoutExpired:
        return None


def figures(run: Run, case: Screen, with_gies: bool) -> tuple[list[Any], list[float]]:
    """Return the figures of `HEADER` and of `PREDICTIONS`, with NaN for one that was not run."""
    rows, control = np.concatenate(case.tables), case.tables[0]
    fits = [jl.discover(case.tables, targets=case.targets, feedback=f) for f in (False, True)]
    forests = peers.run_once(run.folder / "peers", run.options.peers, "GENIE3", rows[None])
    rankings = [
        jl.edge_scores(case.tables, fits[0]),
        np.abs(responses(case)) / rows.std(axis=0)[:, None],
        forests["adjacency"][0],
        by_gies(run, case) if with_gies else None,
    ]

    def predicted(fit: jl.Fit, pair: np.ndarray, levels: np.ndarray) -> np.ndarray:
        return np.asarray(jl.intervene(control, fit, {int(j): levels[j] for j in pair})).mean(
            axis=0
        )

    experiments, usual = list(zip(case.pairs, case.doubles, strict=True)), np.median(rows, axis=0)
    predictions = [
        *([predicted(fit, *experiment) for experiment in experiments] for fit in fits),
        np.maximum(usual[None] + responses(case).T[case.pairs].sum(axis=1), 0),
        usual[None],
    ]
    precisions = [
        np.nan if s is None else jl.graphs.average_precision(s, case.edges) for s in rankings
    ]
    return (
        [*precisions, *(jl.graphs.f1_score(fit, case.edges) for fit in fits)],
        [np.mean((np.array(levels) - case.doubles) ** 2) for levels in predictions],
    )


def tabulate(run: Run, title: str, studies: dict[str, list[Screen]], with_gies: set[str]) -> None:
    """Write the mean figures of each study."""
    precisions, errors = [], []
    for name, cases in studies.items():
        found = [figures(run, case, name in with_gies) for case in cases]
        ranked, predicted = (np.mean(each, axis=0) for each in zip(*found, strict=True))
        precisions.append([name, *("not run" if np.isnan(x) else round(x, 3) for x in ranked)])
        errors.append([name, *predicted.round(4)])
    run.table(f"Average precision, {title}", HEADER, precisions)
    run.table(f"Squared error on double knock-outs, {title}", PREDICTIONS, errors)


def genes(run: Run) -> None:
    """Simulated gene networks."""
    count = run.size(tiny=1, quick=2, full=5)
    small: dict[str, Any] = run.size(tiny={"m": 20}, quick={}, full={})
    studies = {
        name: [
            screen(np.random.default_rng([run.options.seed, k, *seed_of(name)]), **options | small)
            for k in range(count)
        ]
        for name, options in run.some(DESIGNS)
    }
    tabulate(run, f"over {count} simulated screens", studies, {"20 genes"})


def dream4(run: Run) -> None:
    """The two screens of DREAM4."""
    studies = {name: [dream(run, name)] for name in ("dream1", "dream2")}
    tabulate(run, "on DREAM4", studies, set(studies))


def with_loops(
    key: jax.Array,
    loops: int = 2,
    targets: int = 10,
    noise: Any = simulate.gaussian,
    cut: bool = True,
    flaws: Sequence[Any] = (),
) -> tuple[list[jax.Array], list[list[int]], jax.Array]:
    """Draw 3,300 rows of ten variables in all: the tables, their targets and the true effects."""
    dag_key, weight_key, loop_key, order_key, data_key = jax.random.split(key, 5)
    dag = simulate.uniform_weights(
        weight_key, simulate.random_dag(dag_key, 10, degree=2.5), 0.3, 0.8
    )
    model = simulate.model(simulate.add_loops(loop_key, dag, loops), noise=noise)
    model, stated = simulate.shuffle(order_key, model), [[], *([j] for j in range(targets))]
    rows = 3300 // len(stated)
    tables = simulate.experiments(data_key, model, rows, stated, cut=cut, flaws=flaws)
    return tables, stated, model.adjacency


def loops(run: Run) -> None:
    """Large tables of a system with two loops."""
    keys = jax.random.split(jax.random.key(run.options.seed), run.size(tiny=1, quick=5, full=20))
    rows = []
    for name, options in run.some(WITH_LOOPS):
        found = []
        for tables, stated, truth in (with_loops(key, **options) for key in keys):
            fits = [jl.discover(tables, targets=stated, feedback=f) for f in (False, True)]
            wrong = [np.sum((fit.adjacency != 0) != (truth != 0)) for fit in fits]
            found.append([*wrong, *(np.asarray(fit.found).sum() for fit in fits)])
        rows.append([name, *np.mean(found, axis=0).round(2)])
    header = "design", "DAG", "feedback", "false targets, DAG", "false targets, feedback"
    run.table("Wrong arrows in experiments", header, rows)


def times(run: Run) -> None:
    """Warm seconds, on screens of one row for each knock-out."""
    rows = []
    for m, knocked_out in run.size(
        tiny=[(20, 20)], quick=[(100, 100)], full=[(100, 100), (1000, 200)]
    ):
        case = screen(np.random.default_rng(run.options.seed), m, knocked_out)
        for _ in range(2):  # the first compiles
            started = time.perf_counter()
            fit = jax.block_until_ready(jl.discover(case.tables, targets=case.targets))
            fitted = time.perf_counter()
            jax.block_until_ready(jl.edge_scores(case.tables, fit))
        rows.append([m, knocked_out, fitted - started, time.perf_counter() - fitted])
    run.table("Seconds", ("genes", "knock-outs", "discover", "edge_scores"), rows)


def main(argv: Sequence[str] | None = None) -> None:
    arguments = parser(__doc__)
    peers.add_option(arguments)
    run_sections("screens", arguments, argv, simulated=[genes, loops, times], real=[dream4])


if __name__ == "__main__":
    main()
