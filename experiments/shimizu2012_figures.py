"""Shimizu (2012), Figures 1 to 4: accuracy and coverage with 100 variables and 30 samples."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jlingam as jl
from experiments.harness import Run, panels, parser

MEASURES = (
    "direct: accuracy",
    "direct: coverage",
    "total: accuracy",
    "total: coverage",
    "direct: F1",
)
PAPER = {
    "random guessing": (0.017, 0.086, 0.404, 0.085),
    "lasso": (0.063, 0.829, 0.462, 0.303),
    "elastic net": (0.047, 0.912, 0.490, 0.473),
    "LiNGAM": (0.104, 0.489, 0.54, 0.142),
}
METHODS = (*PAPER, "LiNGAM, standardised", "random order", "sorted by variance")


def on_all_others(X: Array, regression: Callable[[Array, Array], Any]) -> Array:
    """Regress each standardised column on the rest; the result need not be a DAG."""
    m = X.shape[1]
    unit = X / X.std(axis=0, keepdims=True)

    def row(i: Array) -> Array:
        others = (i + jnp.arange(1, m)) % m
        return jnp.zeros(m).at[others].set(regression(unit[:, others], unit[:, i]).coefficients)

    return jax.lax.map(row, jnp.arange(m))


def guess(key: Array, like: Array) -> Array:
    """Draw a random DAG with as many edges as ``like`` has."""
    dag_key, order_key = jax.random.split(key)
    order = jax.random.permutation(order_key, len(like))
    return jl.simulate.random_dag(dag_key, len(like), edges=(like != 0).sum())[order][:, order]


def pruned_by_rank(X: Array, rank: Array) -> jl.Fit:
    """Apply the paper's step 4 to the order of increasing ``rank``."""
    return jl.prune_by_lasso(X, jl.Fit.from_adjacency(rank[None, :] < rank[:, None]))


def main(argv: Sequence[str] | None = None) -> None:
    run = Run("shimizu2012_figures", parser(__doc__).parse_args(argv))
    m, n = run.size(tiny=(12, 10), quick=(100, 30), full=(100, 30))

    def trial(key: Array) -> dict[str, Array]:
        model_key, data_key, order_key, direct_key, total_key = jax.random.split(key, 5)
        model = jl.simulate.shimizu2012(model_key, m)
        X = jl.simulate.sample(data_key, model, n)
        fits = {
            "LiNGAM": jl.highdim_lingam(X, standardize=False),
            "LiNGAM, standardised": jl.highdim_lingam(X),
            "random order": pruned_by_rank(X, jax.random.permutation(order_key, m)),
            "sorted by variance": pruned_by_rank(X, X.var(axis=0)),
        }
        found = {name: (fit.adjacency, jl.total_effects(X, fit)) for name, fit in fits.items()}
        found["random guessing"] = tuple(map(guess, (direct_key, total_key), found["LiNGAM"]))  # type: ignore[assignment]
        found["lasso"] = (on_all_others(X, jl.stats.lasso),) * 2
        found["elastic net"] = (
            on_all_others(X, lambda *data: jl.stats.elastic_net(*data, steps=20)),
        ) * 2
        truths = (model.adjacency, jl.graphs.ancestors(model.adjacency))
        metrics = (jl.graphs.precision, jl.graphs.recall)
        return {
            name: jnp.array(
                [metric(*pair) for pair in zip(effects, truths, strict=True) for metric in metrics]
                + [jl.graphs.f1_score(effects[0], model)]
            )
            for name, effects in found.items()
        }

    # The searches differ in length, so vectorising them would only make each wait for the slowest.
    scores = run.sweep("trials", trial, run.size(tiny=2, quick=21, full=1001), batch_size=1)
    rows = []
    for name in METHODS:
        paper = [f" ({value})" for value in PAPER.get(name, ())] + [""] * len(MEASURES)
        medians = np.median(scores[name], axis=0)
        rows.append(
            (name, *(f"{ours:.3f}{theirs}" for ours, theirs in zip(medians, paper, strict=False)))
        )
    run.table("Medians (the paper's in brackets)", ("method", *MEASURES), rows)
    figure, axes = panels(2, 2, size=4.2)
    for k, ax in enumerate(axes.ravel()):
        ax.boxplot([scores[name][:, k] for name in METHODS], flierprops={"markersize": 2})
        ax.plot(range(1, 5), [PAPER[name][k] for name in PAPER], "bx", label="paper's median")
        ax.set_xticks(range(1, len(METHODS) + 1), METHODS, rotation=40, ha="right")
        ax.set(title=f"Figure {k + 1}. {MEASURES[k]}", ylim=(0, 1))
    axes[0, 0].legend()
    run.save(figure, "shimizu2012_figures")


if __name__ == "__main__":
    main()
