"""Liu et al. (2020), section 4.2: hidden causes in the grassland data of Grace et al. (2016)."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
from matplotlib.figure import Figure

import jlingam as jl
from experiments.harness import Run, panels, parser


def published_graph(path: Path, table: np.ndarray, names: Sequence[str]) -> jl.MixedFit:
    """Read a first stage, given for standardised columns, and run Algorithm 2 on it."""
    published = json.loads(path.read_text())
    if published["variables"] != list(names):
        raise ValueError(f"The table's columns must be {published['variables']}.")
    first = jl.MixedFit.from_edges(np.array(published["adjacency"]), published["bidirected"], names)
    causes = jl.multidirected_edges(table, first.adjacency, first.bidirected)
    return jl.MixedFit.from_edges(first.adjacency, causes, names)


def parent_tests(table: np.ndarray, graph: jl.MixedFit) -> dict[str, Any]:
    """Test each variable's parents, which BANG accepts only if this test passes."""
    effects = np.asarray(graph.adjacency)
    residuals = table - table @ effects.T
    return {
        graph.labels[v]: jl.stats.moment_independence(residuals[:, parents], residuals[:, v])
        for v, parents in enumerate(effects != 0)
        if parents.any()
    }


def tabulate(run: Run, graphs: dict[str, jl.MixedFit], ours: Any, tests: dict[str, Any]) -> None:
    frequency = dict(ours.hidden_causes(top=1000))
    run.table(
        "Hidden causes (the paper: three triples)",
        ("from", "effects", "bootstrap frequency"),
        [
            (source, ", ".join(graph.labels[i] for i in edge), frequency.get(edge, 0.0))
            for source, graph in graphs.items()
            for edge in graph.multidirected
        ],
    )
    run.table(
        "Directed edges",
        ("from", "edge", "bootstrap frequency"),
        [
            (source, f"{graph.labels[j]} -> {graph.labels[i]}", ours.edge_frequency[i, j])
            for source, graph in graphs.items()
            for i, j in np.argwhere(graph.adjacency)
        ],
    )
    run.table(
        "The published parents, tested to convergence",
        ("variable", "statistic", "df", "p-value"),
        [(name, test.statistic, test.df, test.p_value) for name, test in tests.items()],
    )


def draw(graphs: dict[str, jl.MixedFit]) -> Figure:
    figure, axes = panels(1, len(graphs), size=6.5)
    for ax, (source, graph) in zip(axes.flat, graphs.items(), strict=True):
        jl.plot.graph(graph, ax=ax).set_title(source)
    return figure


def main(argv: Sequence[str] | None = None) -> None:
    arguments = parser(__doc__)
    arguments.add_argument("table", help="the eight variables, with a header")
    arguments.add_argument("published", type=Path, help="JSON: variables, adjacency, bidirected")
    run = Run("liu2020_grace", arguments.parse_args(argv))
    table = jl.read_table(run.options.table)
    unit, names = table.values / table.values.std(axis=0), table.columns
    published = published_graph(run.options.published, unit, names)
    key, replicates = jax.random.key(run.options.seed), run.size(tiny=2, quick=20, full=100)
    ours: Any = jl.bootstrap(key, unit, estimator=jl.mbang, replicates=replicates)
    converged = jl.MixedFit.from_edges(ours.fit.adjacency, ours.fit.multidirected, names)
    graphs = {"published first stage": published, "converged BANG": converged}
    tabulate(run, graphs, ours, parent_tests(unit, published))
    run.save(draw(graphs), "liu2020_grace")


if __name__ == "__main__":
    main()
