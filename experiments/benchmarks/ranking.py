"""How well `edge_scores` ranks the true arrows, beside strengths, correlations and GENIE3."""

import time
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np
import pandas

import jlingam as jl
from experiments.benchmarks import gene_networks, peers
from experiments.benchmarks.flawed import listed_edges
from experiments.benchmarks.tables import dag_table
from experiments.benchmarks.varied_tables import TUNED, UNTUNED, varied_table
from experiments.harness import Run, parser, run_sections, seed_of

METHODS = ("edge_scores", "strengths", "correlations", "GENIE3")
HEADER = ("tables", *METHODS, "time, in fits")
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

Case = tuple[np.ndarray, np.ndarray]  # a table (n, m), and its true edges (m, m)


def figures(run: Run, X: np.ndarray, truth: np.ndarray) -> tuple[np.ndarray, float]:
    """Return each method's AUROC and average precision (4, 2), and our time over the fit's."""
    fit = jl.discover(X)
    scores = jax.block_until_ready(jl.edge_scores(X, fit))
    started = time.process_time()
    jax.block_until_ready(jl.discover(X))
    fitted = time.process_time()
    jax.block_until_ready(jl.edge_scores(X, fit))
    ratio = (time.process_time() - fitted) / (fitted - started)

    deviations = X.std(axis=0)
    rankings = (
        scores,
        np.abs(fit.adjacency) * deviations[None] / deviations[:, None],
        np.abs(np.corrcoef(X.T)),
        peers.run_once(run.folder / "peers", run.options.peers, "GENIE3", X[None])["adjacency"][0],
    )
    metrics = jl.graphs.auroc, jl.graphs.average_precision
    return np.array([[metric(s, truth) for metric in metrics] for s in rankings]), ratio


def row(run: Run, name: str, cases: Sequence[Case]) -> list[object]:
    """Return the mean figures of some tables, and their median time."""
    found, ratios = zip(*(figures(run, X, truth) for X, truth in cases), strict=True)
    cells = [f"{auroc:.3f} / {precision:.3f}" for auroc, precision in np.mean(found, axis=0)]
    return [name, *cells, round(np.median(ratios), 1)]


def generators(run: Run, name: str, count: int) -> Iterator[np.random.Generator]:
    """Yield a generator for each table of a design."""
    for k in range(count):
        yield np.random.default_rng([run.options.seed, k, *seed_of(name)])


def standard(run: Run) -> None:
    """The designs of the benchmark ``accuracy``, and two tables of each family of ``varied``."""
    count, rows = run.size(tiny=2, quick=3, full=10), []
    for name, design in run.some(DESIGNS):
        keys = (jax.random.key(rng.integers(2**31)) for rng in generators(run, name, count))
        rows.append(row(run, name, [jax.device_get(dag_table(key, *design)) for key in keys]))
    if run.options.size == "full":
        for name, families in (("varied, tuned", TUNED), ("varied, untuned", UNTUNED)):
            cases = [varied_table(rng, f, 10) for f in families for rng in generators(run, f, 2)]
            rows.append(row(run, name, cases))
    run.table(f"AUROC / average precision, over {count} tables", HEADER, rows)


def genes(run: Run) -> None:
    """Gene networks in which every gene is slightly perturbed, with as many rows as genes."""
    count, m, rows = run.size(tiny=1, quick=3, full=10), run.size(tiny=20, quick=100, full=100), []
    for name, (of_network, of_rows) in run.some(NETWORKS):
        cases = []
        for rng in generators(run, name, count):
            network = gene_networks.network(rng, m, **of_network)
            X = gene_networks.measured(rng, network, [[]] * 100, biological=0.25, **of_rows)
            cases.append((X, network.edges))
        rows.append(row(run, name, cases))
    run.table(f"AUROC / average precision, over {count} gene networks", HEADER, rows)


def tunnel(run: Run) -> None:
    """Each table of the light tunnel alone, with its columns shuffled and no constant one."""
    folder, rows = run.options.real / "tunnel", []
    for name in ("reference", *pandas.read_csv(folder / "targets.csv").table):
        frame = pandas.read_csv(folder / f"{name}.csv")
        columns = np.random.default_rng(0).permutation(frame.columns[frame.nunique() > 1])
        case = frame[columns].to_numpy(float), listed_edges(folder / "edges.csv", columns)
        rows.append(row(run, name, [case]))
    run.table("AUROC / average precision on the light tunnel", HEADER, rows)


def main(argv: Sequence[str] | None = None) -> None:
    arguments = parser(__doc__)
    peers.add_option(arguments)
    run_sections("ranking", arguments, argv, simulated=[standard, genes], real=[tunnel])


if __name__ == "__main__":
    warnings.simplefilter("ignore", jl.JlingamWarning)
    main()
