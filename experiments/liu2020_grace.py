"""Liu et al. (2020), section 4.2: hidden causes in the grassland data of Grace et al. (2016)."""

import json
from collections.abc import Sequence
from pathlib import Path

import jax
import numpy as np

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


def main(argv: Sequence[str] | None = None) -> None:
    arguments = parser(__doc__)
    arguments.add_argument("table", help="the eight variables, with a header")
    arguments.add_argument("published", type=Path, help="JSON: variables, adjacency, bidirected")
    run = Run("liu2020_grace", arguments.parse_args(argv))
    table = jl.read_table(run.options.table)
    unit, names = table.values / table.values.std(axis=0), table.columns
    published = published_graph(run.options.published, unit, names)
    replicates = run.size(tiny=2, quick=20, full=100)
    ours = jl.bootstrap(
        jax.random.key(run.options.seed), unit, estimator=jl.mbang, replicates=replicates
    )
    assert isinstance(ours.fit, jl.MixedFit) and ours.bidirected_frequency is not None
    converged = jl.MixedFit.from_edges(ours.fit.adjacency, ours.fit.multidirected, names)

    frequency = dict(ours.hidden_causes(top=1000))
    graphs = {"published first stage": published, "converged BANG": converged}
    rows = [
        (source, ", ".join(names[i] for i in edge), frequency.get(edge, 0.0))
        for source, graph in graphs.items()
        for edge in graph.multidirected
    ]
    run.table(
        "Hidden causes (the paper: three triples)", ("from", "effects", "bootstrap frequency"), rows
    )
    rows = [
        (source, f"{names[j]} -> {names[i]}", float(ours.edge_frequency[i, j]))
        for source, graph in graphs.items()
        for i, j in np.argwhere(np.asarray(graph.adjacency))
    ]
    run.table("Directed edges", ("from", "edge", "bootstrap frequency"), rows)

    # BANG accepts a variable's parents only if this test passes.
    residuals = unit - unit @ np.asarray(published.adjacency).T
    tests = []
    for v, parents in enumerate(np.asarray(published.adjacency) != 0):
        if parents.any():
            test = jl.stats.moment_independence(residuals[:, parents], residuals[:, v])
            tests.append((names[v], test.statistic, test.df, test.p_value))
    run.table(
        "The published parents, tested to convergence",
        ("variable", "statistic", "df", "p-value"),
        tests,
    )

    figure, axes = panels(1, 2, size=6.5)
    for ax, (source, graph) in zip(axes[0], graphs.items(), strict=True):
        jl.plot.graph(graph, ax=ax).set_title(source)
    run.save(figure, "liu2020_grace")


if __name__ == "__main__":
    main()
