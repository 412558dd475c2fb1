"""Shimizu et al. (2006), Figure 2: estimated against true strengths."""

from collections.abc import Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from matplotlib.figure import Figure
from pandas import DataFrame

import jlingam as jl
from experiments.harness import Run, algorithm_a, panels, parser

SETTINGS = ["variables", "samples"]
KINDS = ("full", "sparse")
DATASETS = 5  # of each kind in each panel, as in the paper
POINTS = 1000


def fitted(key: Array, density: Array, m: int, n: int) -> dict[str, Array]:
    """Return the true and the estimated effects (m (m - 1),) between different variables."""
    model_key, data_key = jax.random.split(key)
    model = jl.simulate.shimizu2006(model_key, m, density=density)
    fit = algorithm_a(jl.simulate.sample(data_key, model, n))
    pairs = ~np.eye(m, dtype=bool)
    return {"true": model.adjacency[pairs], "found": fit.adjacency[pairs], "status": fit.status}


def trial(key: Array, variables: int, samples: int) -> dict[str, Array]:
    """Fit one dataset of each of the `KINDS`, which are the first axis of each result."""
    densities = jnp.array([1.0, min(0.5, 4 / (variables - 1))])
    return jax.vmap(partial(fitted, m=variables, n=samples))(jax.random.split(key), densities)


def median_errors(cell: DataFrame) -> str:
    squares = np.stack(cell["true"] - cell["found"]) ** 2
    full, sparse = np.median(np.sqrt(squares.mean(axis=-1)), axis=0)
    failed = np.count_nonzero(np.stack(cell["status"]))
    return f"{full:.3f} / {sparse:.3f}" + (f" ({failed} unconverged)" if failed else "")


def tabulate(run: Run, trials: DataFrame) -> None:
    errors = trials.set_index(SETTINGS).groupby(SETTINGS).apply(median_errors)
    table = errors.unstack().add_suffix(" samples")
    table["paper (a plot only)"] = "near the diagonal with enough samples"
    run.frame("Median root-mean-square error of the strengths, full / sparse", table)


def draw(trials: DataFrame) -> Figure:
    figure, axes = panels(*trials[SETTINGS].nunique(), size=2.6)
    for ax, ((m, n), cell) in zip(axes.flat, trials.groupby(SETTINGS), strict=True):
        for k, kind in enumerate(KINDS):
            x, y = (np.stack(cell[name])[:, k].ravel() for name in ("true", "found"))
            shown = np.random.default_rng(0).permutation(len(x))[: POINTS // 2]
            ax.scatter(x[shown], y[shown], s=5, alpha=0.6, label=kind)
        ax.plot([-3, 3], [-3, 3], "k:", linewidth=0.7)
        ax.set_title(f"{m} variables, {n} samples", fontsize="medium")
        ax.set(xlim=(-3, 3), ylim=(-3, 3))
    axes[0, 0].legend()
    figure.supxlabel("true strength")
    figure.supylabel("estimated strength")
    return figure


def main(argv: Sequence[str] | None = None) -> None:
    run = Run("shimizu2006_figure2", parser(__doc__).parse_args(argv))
    grid = {
        "variables": run.size(tiny=[3], quick=[3, 10, 20], full=[3, 5, 10, 20, 100]),
        "samples": run.size(tiny=[200], quick=[200, 1000, 5000], full=[200, 1000, 5000]),
    }
    trials = jl.io.to_dataframe(run.study(trial, DATASETS, grid, seed="{variables}x{samples}"))
    tabulate(run, trials)
    run.save(draw(trials), "shimizu2006_figure2")


if __name__ == "__main__":
    main()
