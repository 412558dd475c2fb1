"""Liu et al. (2020), Figures 9 and 10: how often BANG and MBANG recover a graph."""

import itertools
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from matplotlib.figure import Figure

import jlingam as jl
from experiments.harness import Run, panels, parser

LAWS = {
    "uniform": jl.simulate.uniform,
    "t(10)": jl.simulate.student_t(10),
    "gamma(2)": jl.simulate.gamma(2),
    "chi-squared(2)": jl.simulate.exponential,
}
EDGES = {"sparse": 5, "medium": 8, "dense": 12}
SAMPLES = [10_000, 25_000, 50_000]
PAPER = {"first stage": 1883, "whole graph": 1774}  # of 3,600

Estimator = Callable[[Array], jl.MixedFit]


class Grid(NamedTuple):
    """Scores of shape (laws, densities, samples, graphs, ...), and the labels of those axes."""

    laws: list[str]
    densities: list[str]
    samples: list[int]
    scores: dict[str, np.ndarray]


def compare(fit: jl.MixedFit, truth: jl.MixedFit) -> dict[str, Any]:
    """Score one estimate."""
    same_edges = np.array_equal(np.asarray(fit.adjacency) != 0, np.asarray(truth.adjacency) != 0)
    pairs, true_pairs = np.asarray(fit.bidirected), np.asarray(truth.bidirected)
    return {
        "first stage": same_edges and np.array_equal(pairs, true_pairs),
        "whole graph": same_edges and fit.multidirected == truth.multidirected,
        "bidirected": [(pairs & true_pairs).sum(), true_pairs.sum()],
        "multidirected": [
            len(set(fit.multidirected) & set(truth.multidirected)),
            len(truth.multidirected),
        ],
    }


def trial(key: Array, estimator: Estimator, law: str, density: str, n: int) -> dict[str, Any]:
    model_key, data_key = jax.random.split(key)
    model = jl.simulate.liu2020(model_key, EDGES[density], LAWS[law])
    scores = compare(estimator(jl.simulate.sample(data_key, model, n)), model.graph())
    return {name: np.asarray(score) for name, score in scores.items()}


def measure(run: Run, estimator: Estimator, graphs: int) -> Grid:
    """Run the paper's grid."""
    laws, densities = (run.size(tiny=[*d][-1:], quick=[*d], full=[*d]) for d in (LAWS, EDGES))
    samples = run.size(tiny=[2000], quick=SAMPLES[:1], full=SAMPLES)
    cells = [
        run.sweep(
            f"{law}-{density}-{n}",
            partial(trial, estimator=estimator, law=law, density=density, n=n),
            graphs,
        )
        for law, density, n in itertools.product(laws, densities, samples)
    ]
    shape = (len(laws), len(densities), len(samples))
    scores = jax.tree.map(lambda *cells: np.reshape(cells, shape + cells[0].shape), *cells)
    return Grid(laws, densities, samples, scores)


def tabulate(run: Run, grid: Grid) -> None:
    first, whole = (grid.scores[stage] for stage in PAPER)
    counts = {
        "first stage": (first.sum(), first.size, PAPER["first stage"], 3600),
        "whole graph": (whole.sum(), whole.size, PAPER["whole graph"], 3600),
        "whole, given the first": (whole.sum(), first.sum(), *reversed(PAPER.values())),
    }
    run.table(
        "Graphs recovered exactly",
        ("stage", "ours", "%", "paper", "paper's %"),
        [(stage, *out_of(*count[:2]), *out_of(*count[2:])) for stage, count in counts.items()],
    )
    by_law = dict(zip(grid.laws, 100 * whole.mean(axis=(1, 3)), strict=True))
    by_law["all"] = 100 * whole.mean(axis=(0, 1, 3))
    run.table(
        "Whole graphs recovered, in %",
        ("noise", *(f"{n} rows" for n in grid.samples)),
        [(law, *shares) for law, shares in by_law.items()],
    )


def out_of(count: int, total: int) -> tuple[str, float]:
    return f"{count} of {total}", 100 * count / max(total, 1)


def draw(grid: Grid, dashed: str, solid: str, label: str) -> Figure:
    """Draw two scores against the rows, in a panel for each law."""
    figure, axes = panels(1, len(grid.laws), size=3)
    for name, style in ((dashed, "--"), (solid, "-o")):
        means = grid.scores[name].mean(axis=3)
        shares = means if name in PAPER else means[..., 0] / np.maximum(means[..., 1], 1e-9)
        for ax, law, lines in zip(axes.flat, grid.laws, 100 * shares, strict=True):
            for d, density in enumerate(grid.densities):
                ax.plot(grid.samples, lines[d], style, color=f"C{d}", label=f"{density}, {name}")
            ax.set(title=law, xlabel="rows", ylim=(-3, 103))
    axes[0, 0].set_ylabel(label)
    axes[0, -1].legend(fontsize=7)
    return figure


def main(argv: Sequence[str] | None = None) -> None:
    arguments = parser(__doc__)
    arguments.add_argument(
        "--hidden", action="store_true", help="run discover_hidden, on 10 graphs a cell"
    )
    options = arguments.parse_args(argv)
    run = Run("liu2020_figures" + "_hidden" * options.hidden, options)
    graphs = run.size(tiny=2, quick=10, full=10 if options.hidden else 100)
    grid = measure(run, jl.discover_hidden if options.hidden else jl.mbang, graphs)
    tabulate(run, grid)
    run.save(draw(grid, "bidirected", "multidirected", "% of edges found"), "liu2020_figure9")
    run.save(draw(grid, "first stage", "whole graph", "% of graphs recovered"), "liu2020_figure10")


if __name__ == "__main__":
    main()
