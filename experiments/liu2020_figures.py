"""Liu et al. (2020), Figures 9 and 10: how often BANG and MBANG recover a graph."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array
from matplotlib.figure import Figure
from pandas import DataFrame

import jlingam as jl
from experiments.harness import Run, panels, parser

LAWS = {
    "uniform": jl.simulate.uniform,
    "t(10)": jl.simulate.student_t(10),
    "gamma(2)": jl.simulate.gamma(2),
    "chi-squared(2)": jl.simulate.exponential,
}
EDGES = {"sparse": 5, "medium": 8, "dense": 12}
PAPER = {"first stage": 1883, "whole graph": 1774}  # of 3,600


def trial(
    key: Array, estimator: Callable[..., Any], noise: Any, density: int, rows: int
) -> dict[str, Any]:
    """Tell whether a random graph is recovered, and count its edges and those that are found."""
    model_key, data_key = jax.random.split(key)
    model = jl.simulate.liu2020(model_key, density, noise)
    fit, truth = estimator(jl.simulate.sample(data_key, model, rows)), model.graph()
    same_edges = np.array_equal(np.asarray(fit.adjacency) != 0, np.asarray(truth.adjacency) != 0)
    pairs, true_pairs = np.asarray(fit.bidirected), np.asarray(truth.bidirected)
    return {
        "first stage": same_edges and np.array_equal(pairs, true_pairs),
        "whole graph": same_edges and fit.multidirected == truth.multidirected,
        "bidirected": (pairs & true_pairs).sum(),
        "true bidirected": true_pairs.sum(),
        "multidirected": len(set(fit.multidirected) & set(truth.multidirected)),
        "true multidirected": len(truth.multidirected),
    }


def tabulate(run: Run, trials: DataFrame) -> None:
    first, whole = trials[list(PAPER)].sum()
    counts = {
        "first stage": (first, len(trials), PAPER["first stage"], 3600),
        "whole graph": (whole, len(trials), PAPER["whole graph"], 3600),
        "whole, given the first": (whole, first, *reversed(PAPER.values())),
    }
    run.table(
        "Graphs recovered exactly",
        ("stage", "ours", "%", "paper", "paper's %"),
        [(stage, *out_of(*count[:2]), *out_of(*count[2:])) for stage, count in counts.items()],
    )
    shares = trials.pivot_table("whole graph", "noise", "rows", sort=False)
    shares.loc["all"] = shares.mean()
    run.frame("Whole graphs recovered, in %", 100 * shares.add_suffix(" rows"))


def out_of(count: int, total: int) -> tuple[str, float]:
    return f"{count} of {total}", 100 * count / max(total, 1)


def draw(trials: DataFrame, dashed: str, solid: str, label: str) -> Figure:
    """Draw two scores against the rows, in a panel for each law."""
    shares = trials.groupby(["noise", "density", "rows"], sort=False).mean()
    for kind in ("bidirected", "multidirected"):
        shares[kind] /= shares[f"true {kind}"].clip(lower=1e-9)
    figure, axes = panels(1, trials["noise"].nunique(), size=3)
    for ax, (noise, panel) in zip(axes.flat, shares.groupby("noise", sort=False), strict=True):
        for name, style in ((dashed, "--"), (solid, "-o")):
            lines = 100 * panel.pivot_table(name, "rows", "density", sort=False)
            ax.set_prop_cycle(None)  # a density has one colour in both styles
            ax.plot(lines, style, label=[f"{density}, {name}" for density in lines])
        ax.set(title=noise, xlabel="rows", ylim=(-3, 103))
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
    grid: dict[str, Any] = {
        "noise": run.size(tiny={"chi-squared(2)": jl.simulate.exponential}, quick=LAWS, full=LAWS),
        "density": run.size(tiny={"dense": 12}, quick=EDGES, full=EDGES),
        "rows": run.size(tiny=[2000], quick=[10_000], full=[10_000, 25_000, 50_000]),
    }
    graphs = run.size(tiny=2, quick=10, full=10 if options.hidden else 100)
    fitted = partial(trial, estimator=jl.discover_hidden if options.hidden else jl.mbang)
    frame = jl.io.to_dataframe(run.study(fitted, graphs, grid, seed="{noise}-{density}-{rows}"))
    tabulate(run, frame)
    run.save(draw(frame, "bidirected", "multidirected", "% of edges found"), "liu2020_figure9")
    run.save(draw(frame, "first stage", "whole graph", "% of graphs recovered"), "liu2020_figure10")


if __name__ == "__main__":
    main()
