"""Shimizu et al. (2006), Figure 2: estimated against true strengths."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from matplotlib.figure import Figure

import jlingam as jl
from experiments.harness import Run, algorithm_a, panels, parser

KINDS = ("full", "sparse")
DATASETS = 5  # of each kind in each panel, as in the paper
POINTS = 1000


class Strengths(NamedTuple):
    """The effects between different variables; sweeps add the axes (datasets, kinds)."""

    true: Array  # (m (m - 1),)
    estimated: Array
    status: Array


def fitted(key: Array, density: Array, m: int, n: int) -> Strengths:
    model_key, data_key = jax.random.split(key)
    model = jl.simulate.shimizu2006(model_key, m, density=density)
    fit = algorithm_a(jl.simulate.sample(data_key, model, n))
    pairs = ~np.eye(m, dtype=bool)
    return Strengths(model.adjacency[pairs], fit.adjacency[pairs], fit.status)


def trial(key: Array, m: int, n: int) -> Strengths:
    """Fit one dataset of each of the `KINDS`."""
    densities = jnp.array([1.0, min(0.5, 4 / (m - 1))])
    return jax.vmap(partial(fitted, m=m, n=n))(jax.random.split(key), densities)


def measure(run: Run) -> dict[int, dict[int, Strengths]]:
    """Sweep each number of variables, and in it each number of samples."""
    variables = run.size(tiny=[3], quick=[3, 10, 20], full=[3, 5, 10, 20, 100])
    samples = run.size(tiny=[200], quick=[200, 1000, 5000], full=[200, 1000, 5000])
    return {
        m: {n: run.sweep(f"{m}x{n}", partial(trial, m=m, n=n), DATASETS) for n in samples}
        for m in variables
    }


def median_errors(found: Strengths) -> str:
    errors = np.median(np.sqrt(np.mean((found.true - found.estimated) ** 2, axis=-1)), axis=0)
    failed = int(np.count_nonzero(found.status))
    return " / ".join(f"{error:.3f}" for error in errors) + f" ({failed} unconverged)" * (
        failed > 0
    )


def tabulate(run: Run, measured: dict[int, dict[int, Strengths]]) -> None:
    samples = next(iter(measured.values()))
    run.table(
        "Median root-mean-square error of the strengths, full / sparse",
        ("variables", *(f"{n} samples" for n in samples), "paper (a plot only)"),
        [
            (m, *map(median_errors, row.values()), "near the diagonal with enough samples")
            for m, row in measured.items()
        ],
    )


def draw(measured: dict[int, dict[int, Strengths]]) -> Figure:
    cells = [(m, n, found) for m, row in measured.items() for n, found in row.items()]
    figure, axes = panels(len(measured), len(cells) // len(measured), size=2.6)
    for ax, (m, n, found) in zip(axes.flat, cells, strict=True):
        for k, kind in enumerate(KINDS):
            x, y = found.true[:, k].ravel(), found.estimated[:, k].ravel()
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
    measured = measure(run)
    tabulate(run, measured)
    run.save(draw(measured), "shimizu2006_figure2")


if __name__ == "__main__":
    main()
