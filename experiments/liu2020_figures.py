"""Liu et al. (2020), Figures 9 and 10: how often BANG and MBANG recover a graph."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

import jlingam as jl
from experiments.harness import Run, panels, parser

LAWS = {
    "uniform": jl.simulate.uniform,
    "t(10)": jl.simulate.student_t(10),
    "gamma(2)": jl.simulate.gamma(2),
    "chi-squared(2)": jl.simulate.exponential,
}
EDGES = {"sparse": 5, "medium": 8, "dense": 12}
SAMPLES = (10_000, 25_000, 50_000)
PAPER = {"first stage": 1883, "whole graph": 1774}  # of 3,600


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


def grid(
    run: Run, estimator: Callable[[Array], jl.MixedFit], samples: Sequence[int], graphs: int
) -> dict[str, np.ndarray]:
    """Run the paper's grid: each score has the shape (laws, densities, samples, graphs, ...)."""
    laws, densities = (
        run.size(tiny=list(d)[-1:], quick=list(d), full=list(d)) for d in (LAWS, EDGES)
    )
    cells = []
    for law, density, n in itertools.product(laws, densities, samples):

        def trial(key: Array, law: str = law, density: str = density, n: int = n) -> dict[str, Any]:
            model_key, data_key = jax.random.split(key)
            model = jl.simulate.liu2020(model_key, EDGES[density], LAWS[law])
            scores = compare(estimator(jl.simulate.sample(data_key, model, n)), model.graph())
            return {name: np.asarray(score) for name, score in scores.items()}

        cells.append(run.sweep(f"{law}-{density}-{n}", trial, graphs))
    shape = (len(laws), len(densities), len(samples))
    return {
        name: np.reshape([cell[name] for cell in cells], shape + cells[0][name].shape)
        for name in cells[0]
    }


def main(argv: Sequence[str] | None = None) -> None:
    arguments = parser(__doc__)
    arguments.add_argument(
        "--hidden", action="store_true", help="run discover_hidden, on 10 graphs a cell"
    )
    options = arguments.parse_args(argv)
    run = Run("liu2020_figures" + "_hidden" * options.hidden, options)
    samples = run.size(tiny=(2000,), quick=SAMPLES[:1], full=SAMPLES)
    graphs = run.size(tiny=2, quick=10, full=10 if options.hidden else 100)
    found = grid(run, jl.discover_hidden if options.hidden else jl.mbang, samples, graphs)

    first, whole = found["first stage"], found["whole graph"]
    rows = [
        (
            stage,
            f"{found[stage].sum()} of {first.size}",
            100 * found[stage].mean(),
            f"{count} of 3600",
            count / 36,
        )
        for stage, count in PAPER.items()
    ]
    rows.append(
        (
            "whole, given the first",
            f"{whole.sum()} of {first.sum()}",
            100 * whole.sum() / max(first.sum(), 1),
            "1774 of 1883",
            94.2,
        )
    )
    run.table("Graphs recovered exactly", ("stage", "ours", "%", "paper", "paper's %"), rows)
    laws = list(LAWS)[-len(first) :]
    rows_by_law = [(law, *(100 * whole[k].mean(axis=(0, 2)))) for k, law in enumerate(laws)]
    rows_by_law.append(("all", *(100 * whole.mean(axis=(0, 1, 3)))))
    run.table(
        "Whole graphs recovered, in %", ("noise", *(f"{n} rows" for n in samples)), rows_by_law
    )

    for number, (dashed, solid) in {9: ("bidirected", "multidirected"), 10: tuple(PAPER)}.items():
        figure, axes = panels(1, len(laws), size=3)
        for (k, law), (d, density) in itertools.product(
            enumerate(laws), enumerate(list(EDGES)[-first.shape[1] :])
        ):
            for name, style in ((dashed, "--"), (solid, "-o")):
                total = found[name][k, d].sum(axis=1)
                share = (
                    total / graphs if total.ndim == 1 else total[:, 0] / np.maximum(total[:, 1], 1)
                )
                axes[0, k].plot(
                    samples, 100 * share, style, color=f"C{d}", label=f"{density}, {name}"
                )
            axes[0, k].set(title=law, xlabel="rows", ylim=(-3, 103))
        axes[0, 0].set_ylabel("% of edges found" if number == 9 else "% of graphs recovered")
        axes[0, -1].legend(fontsize=7)
        run.save(figure, f"liu2020_figure{number}")


if __name__ == "__main__":
    main()
