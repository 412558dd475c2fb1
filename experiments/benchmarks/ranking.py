"""How well `edge_scores` ranks the true arrows, beside strengths, correlations and GENIE3."""

import time
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
import pandas

import jlingam as jl
from experiments.benchmarks import gene_networks, peers
from experiments.benchmarks.command import Command
from experiments.benchmarks.contests import Case, by_method, measure
from experiments.benchmarks.scoring import Row
from experiments.benchmarks.tables import dag_table, listed_edges, shuffled
from experiments.benchmarks.timing import clocked
from experiments.benchmarks.varied_tables import TUNED, UNTUNED, varied_table
from experiments.harness import Run

# name -> variables, rows and kind of graph
DESIGNS = {
    "sparse, 300 x 10": (10, 300, "sparse"),
    "sparse, 100 x 20": (20, 100, "sparse"),
    "sparse, 1000 x 20": (20, 1000, "sparse"),
    "dense, 300 x 10": (10, 300, "dense"),
    "hubs, 100 x 20": (20, 100, "hubs"),
    "sparse, 300 x 100": (100, 300, "sparse"),
    "Shimizu 2012, 30 x 100": (100, 30, "Shimizu 2012"),
}
# name -> the options of the network, and of its measurement
NETWORKS: dict[str, tuple[dict[str, Any], dict[str, Any]]] = {
    "usual": ({}, {}),
    "lesser hubs": ({"hubs": 0.5}, {}),
    "no hubs": ({"hubs": 0.0, "regulators": 1.0}, {}),
    "three parents": ({"parents": 3.0}, {}),
    "more loops": ({"backwards": 0.6}, {}),
    "straight effects": ({"saturates": False}, {}),
    "twice the reading's noise": ({}, {"technical": 0.12}),
}


def compare(run: Run, title: str, designs: dict[str, list[Case]]) -> None:
    """Tabulate each ranking's AUROC and average precision, and our median time over the fit's."""

    def trial(case: Case) -> Iterator[Row]:
        X, truth = case
        fit, deviations = jl.discover(X), X.std(axis=0)
        rankings = {
            "edge_scores": jax.block_until_ready(jl.edge_scores(X, fit)),
            "strengths": np.abs(fit.adjacency) * deviations[None] / deviations[:, None],
            "correlations": np.abs(np.corrcoef(X.T)),
            "GENIE3": peers.graphs(run, "GENIE3", [X], once=True)[0],
        }
        _, fitting = clocked(jl.discover, X, clock=time.process_time)
        _, scoring = clocked(jl.edge_scores, X, fit, clock=time.process_time)
        for method, scores in rankings.items():
            yield {
                "method": method,
                "auroc": jl.graphs.auroc(scores, truth),
                "precision": jl.graphs.average_precision(scores, truth),
                "ratio": scoring / fitting,
            }

    found = measure(designs, trial)
    table = by_method(found, lambda rows: f"{rows.auroc.mean():.3f} / {rows.precision.mean():.3f}")
    table["time, in fits"] = found.groupby("design").ratio.median().round(1)
    run.frame(f"AUROC / average precision{title}", table)


def standard(run: Run) -> None:
    """The designs of the benchmark ``accuracy``, and two tables of each family of ``varied``."""
    count, designs = run.size(tiny=2, quick=3, full=10), {}
    for name, design in run.some(DESIGNS):
        keys = (jax.random.key(rng.integers(2**31)) for rng in run.generators(count, name))
        designs[name] = [jax.device_get(dag_table(key, *design)) for key in keys]
    if run.options.size == "full":
        for name, families in (("varied, tuned", TUNED), ("varied, untuned", UNTUNED)):
            designs[name] = [varied_table(g, f, 10) for f in families for g in run.generators(2, f)]
    compare(run, f", over {count} tables", designs)


def genes(run: Run) -> None:
    """Gene networks in which every gene is slightly perturbed, with as many rows as genes."""
    count, m = run.size(tiny=(1, 20), quick=(3, 100), full=(10, 100))

    def draw(rng: np.random.Generator, of_network: Any, of_rows: Any) -> Case:
        network = gene_networks.network(rng, m, **of_network)
        X = gene_networks.measured(rng, network, [[]] * 100, biological=0.25, **of_rows)
        return X, network.edges

    designs = {
        name: [draw(rng, *options) for rng in run.generators(count, name)]
        for name, options in run.some(NETWORKS)
    }
    compare(run, f", over {count} gene networks", designs)


def tunnel(run: Run) -> None:
    """Each table of the light tunnel alone, with its columns shuffled and no constant one."""
    folder, designs = run.options.real / "tunnel", {}
    for name in ("reference", *pandas.read_csv(folder / "targets.csv").table):
        frame = pandas.read_csv(folder / f"{name}.csv")
        frame = frame[shuffled(frame.columns[frame.nunique() > 1])]
        designs[name] = [(frame.to_numpy(float), listed_edges(folder / "edges.csv", frame.columns))]
    compare(run, " on the light tunnel", designs)


main = Command("ranking", __doc__, [standard, genes], [tunnel])

if __name__ == "__main__":
    main()
