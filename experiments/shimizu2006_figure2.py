"""Shimizu et al. (2006), Figure 2: estimated against true strengths."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jlingam as jl
from experiments.harness import Run, algorithm_a, panels, parser

DATASETS = 5  # of each kind in each panel, as in the paper
POINTS = 1000


def strengths(run: Run, m: int, n: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return true and estimated matrices (datasets, 2, m, m), full then sparse, and statuses."""

    def one(key: Array, density: Array) -> tuple[Array, Array, Array]:
        model_key, data_key = jax.random.split(key)
        model = jl.simulate.shimizu2006(model_key, m, density=density)
        fit = algorithm_a(jl.simulate.sample(data_key, model, n))
        return model.adjacency, fit.adjacency, fit.status

    densities = jnp.array([1.0, min(0.5, 4 / (m - 1))])
    return run.sweep(
        f"{m}x{n}", lambda key: jax.vmap(one)(jax.random.split(key), densities), DATASETS
    )


def main(argv: Sequence[str] | None = None) -> None:
    run = Run("shimizu2006_figure2", parser(__doc__).parse_args(argv))
    variables = run.size(tiny=[3], quick=[3, 10, 20], full=[3, 5, 10, 20, 100])
    samples = run.size(tiny=[200], quick=[200, 1000, 5000], full=[200, 1000, 5000])
    figure, axes = panels(len(variables), len(samples), size=2.6)
    rows = []
    for m, row_of_axes in zip(variables, axes, strict=True):
        cells = []
        for n, ax in zip(samples, row_of_axes, strict=True):
            true, estimated, status = strengths(run, m, n)
            errors = []
            for kind, name in enumerate(("full", "sparse")):
                x, y = (a[:, kind][:, ~np.eye(m, dtype=bool)] for a in (true, estimated))
                shown = np.random.default_rng(0).permutation(x.size)[: POINTS // 2]
                ax.scatter(x.ravel()[shown], y.ravel()[shown], s=5, alpha=0.6, label=name)
                errors.append(f"{np.median(np.sqrt(np.mean((x - y) ** 2, axis=1))):.3f}")
            failed = np.count_nonzero(status)
            cells.append(" / ".join(errors) + (f" ({failed} unconverged)" if failed else ""))
            ax.plot([-3, 3], [-3, 3], "k:", linewidth=0.7)
            ax.set_title(f"{m} variables, {n} samples", fontsize="medium")
            ax.set(xlim=(-3, 3), ylim=(-3, 3))
        rows.append((m, *cells, "near the diagonal with enough samples"))
    header = ("variables", *(f"{n} samples" for n in samples), "paper (a plot only)")
    run.table("Median root-mean-square error of the strengths, full / sparse", header, rows)
    axes[0, 0].legend()
    figure.supxlabel("true strength")
    figure.supylabel("estimated strength")
    run.save(figure, "shimizu2006_figure2")


if __name__ == "__main__":
    main()
