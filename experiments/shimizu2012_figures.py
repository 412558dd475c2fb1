"""Shimizu (2012), Figures 1 to 4: accuracy and coverage with 100 variables and 30 samples."""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import zip_longest
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from matplotlib.figure import Figure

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
REGRESSIONS: dict[str, Callable[[Array, Array], Any]] = {
    "lasso": partial(jl.stats.lasso, extended=False),
    "elastic net": partial(jl.stats.elastic_net, steps=20, extended=False),
    "lasso, extended BIC": jl.stats.lasso,
    "elastic net, extended BIC": partial(jl.stats.elastic_net, steps=20),
}
DAG_METHODS = ("LiNGAM", "LiNGAM, standardised", "random order", "sorted by variance")
METHODS = tuple(dict.fromkeys([*PAPER, *DAG_METHODS, *REGRESSIONS]))


def on_all_others(X: Array, regression: Callable[[Array, Array], Any]) -> tuple[Array, Array]:
    """Regress each standardised column on the rest: effects (m, m), with cycles, and statuses."""
    m = X.shape[1]
    unit = X / X.std(axis=0, keepdims=True)

    def row(i: Array) -> tuple[Array, Array]:
        others = (i + jnp.arange(1, m)) % m
        path = regression(unit[:, others], unit[:, i])
        return jnp.zeros(m).at[others].set(path.coefficients), path.status

    return jax.lax.map(row, jnp.arange(m))


def guess(key: Array, like: Array) -> Array:
    """Draw a random DAG with as many edges as ``like`` has."""
    dag_key, order_key = jax.random.split(key)
    order = jax.random.permutation(order_key, len(like))
    return jl.simulate.random_dag(dag_key, len(like), edges=(like != 0).sum())[order][:, order]


def dags(key: Array, X: Array) -> tuple[Array, Array]:
    """Fit each of the `DAG_METHODS`: direct and total effects (methods, 2, m, m), and statuses."""

    def pruned_in_order_of(rank: Array) -> jl.Fit:
        return jl.prune_by_lasso(X, jl.Fit.from_adjacency(rank[None, :] < rank[:, None]))

    def effects(direct: Array) -> Array:
        return jnp.stack([direct, jl.total_effects(X, jl.Fit.from_adjacency(direct), select=True)])

    # lax.map compiles its function once, where a Python loop would compile a copy for each method.
    ranks = jnp.stack([jax.random.uniform(key, X.shape[1:]), X.var(axis=0)])
    baselines = jax.lax.map(pruned_in_order_of, ranks)
    fits = [jl.highdim_lingam(X, standardize=choice) for choice in (False, True)]
    direct = jnp.stack([*(fit.adjacency for fit in fits), *baselines.adjacency])
    statuses = jnp.stack([*(fit.status for fit in fits), *baselines.status])
    return jax.lax.map(effects, direct), statuses


def trial(key: Array, m: int, n: int) -> tuple[dict[str, Array], dict[str, Array]]:
    """Score every method on one dataset by the `MEASURES`, and count its unconverged fits."""
    model_key, data_key, order_key, guess_key = jax.random.split(key, 4)
    model = jl.simulate.shimizu2012(model_key, m)
    X = jl.simulate.sample(data_key, model, n)
    effects, statuses = dags(order_key, X)
    found = dict(zip(DAG_METHODS, effects, strict=True))
    found["random guessing"] = jax.vmap(guess)(jax.random.split(guess_key), found["LiNGAM"])
    failures = dict(zip(DAG_METHODS, statuses != 0, strict=True))
    for name, regression in REGRESSIONS.items():
        coefficients, statuses = on_all_others(X, regression)
        found[name] = jnp.stack([coefficients] * 2)  # the paper reads them as total effects too
        failures[name] = jnp.count_nonzero(statuses)
    truths = (model.adjacency, jl.graphs.ancestors(model.adjacency))

    def scores(effects: Array) -> Array:
        pairs = zip(effects, truths, strict=True)
        rates = [rate(*pair) for pair in pairs for rate in (jl.graphs.precision, jl.graphs.recall)]
        return jnp.array([*rates, jl.graphs.f1_score(effects[0], model)])

    return jax.tree.map(scores, found), failures


def tabulate(run: Run, scores: dict[str, np.ndarray], failures: dict[str, np.ndarray]) -> None:
    def cells(name: str) -> list[str]:
        papers = (f" ({value})" for value in PAPER.get(name, ()))
        pairs = zip_longest(np.median(scores[name], axis=0), papers, fillvalue="")
        return [f"{ours:.3f}{theirs}" for ours, theirs in pairs]

    rows = [(name, *cells(name)) for name in METHODS]
    run.table("Medians (the paper's in brackets)", ("method", *MEASURES), rows)
    counts = [(name, failed.sum()) for name, failed in failures.items()]
    run.table("Unconverged fits", ("method", "count"), counts)


def draw(scores: dict[str, np.ndarray]) -> Figure:
    figure, axes = panels(2, 2, size=4.6)
    for k, ax in enumerate(axes.flat):
        ax.boxplot([scores[name][:, k] for name in METHODS], flierprops={"markersize": 2})
        ax.plot(range(1, 5), [PAPER[name][k] for name in PAPER], "bx", label="paper's median")
        ax.set_xticks(range(1, len(METHODS) + 1), METHODS, rotation=40, ha="right")
        ax.set(title=f"Figure {k + 1}. {MEASURES[k]}", ylim=(0, 1))
    axes[0, 0].legend()
    return figure


def main(argv: Sequence[str] | None = None) -> None:
    run = Run("shimizu2012_figures", parser(__doc__).parse_args(argv))
    m, n, trials = run.size(tiny=(12, 10, 2), quick=(100, 30, 31), full=(100, 30, 1001))
    # The searches differ in length, so vectorising them would only make each wait for the slowest.
    study = run.study(trial, trials, {"m": [m], "n": [n]}, seed="trials", batch_size=1)
    scores, failures = study.cell(m=m, n=n)
    tabulate(run, scores, failures)
    run.save(draw(scores), "shimizu2012_figures")


if __name__ == "__main__":
    main()
