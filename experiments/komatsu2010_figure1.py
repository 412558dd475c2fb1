"""Komatsu et al. (2010), Figure 1: how often a true hypothesis on a boundary is rejected."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

import jlingam as jl
from experiments.harness import Run, algorithm_a, panels, parser

LEVELS = np.linspace(0, 1, 101)
VARIANTS: dict[str, tuple[slice, dict[str, Any]]] = {
    "h = 3 (the paper's)": (slice(None), {}),
    "h = 2": (slice(None), {"h": 2}),
    "h = 4": (slice(None), {"h": 4}),
    "h = 3, averaged models": (slice(None), {"average": True}),
    "h = 3, sizes 3n to n/3": (slice(3, 10), {}),
    "h = 3, sizes n to n/9": (slice(6, None), {}),
}


def on_a_boundary(adjacency: Array) -> np.ndarray:
    """Mark the hypotheses (2, m, m) about a zero effect that some true order allows."""
    reverses_a_path = np.asarray(jl.graphs.ancestors(adjacency)).T
    zero = (np.asarray(adjacency) == 0) & ~np.eye(len(adjacency), dtype=bool)
    return np.stack([zero & ~reverses_a_path] * 2)


def bootstrap_counts(run: Run, b: float, datasets: int) -> dict[str, np.ndarray]:
    """Run MB-LiNGAM on many datasets of equation 7."""
    replicates = run.size(tiny=30, quick=250, full=1000)

    def trial(key: Array) -> dict[str, Array]:
        data_key, resample_key = jax.random.split(key)
        X = jl.simulate.sample(data_key, jl.simulate.komatsu2010(b), 1000)
        result = jl.multiscale_bootstrap(
            resample_key, X, estimator=algorithm_a, replicates=replicates
        )
        return {"counts": result.counts, "replicates": result.replicates, "sigma2": result.sigma2}

    return run.sweep(f"b={b}", trial, datasets)


def p_values(found: dict[str, np.ndarray], which: np.ndarray, variant: str) -> Any:
    """Fit psi to the chosen hypotheses of every dataset: fields of shape (datasets, chosen)."""
    scales, options = VARIANTS[variant]
    counts = found["counts"][:, which][..., scales]
    replicates = np.broadcast_to(found["replicates"][:, None, scales], counts.shape)
    return jl.multiscale_p_value(counts, replicates, found["sigma2"][0, scales], **options)


def rejected(p: np.ndarray) -> str:
    """Give the rate of p (datasets, hypotheses) below 5%, with its error over datasets."""
    rates = 100 * (np.asarray(p) < 0.05).mean(axis=1)
    return f"{rates.mean():.1f} ± {rates.std() / len(rates) ** 0.5:.1f}"


def main(argv: Sequence[str] | None = None) -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--datasets", nargs=2, type=int, help="how many for b = 0 and b = 0.5")
    run = Run("komatsu2010_figure1", arguments.parse_args(argv))
    datasets = run.options.datasets or [run.size(tiny=2, quick=24, full=1280)] * 2
    figure, axes = panels(2, 2)
    rows, variant_rows, paper = [], [], next(iter(VARIANTS))
    for b, count, row_of_axes in zip((0.0, 0.5), datasets, axes, strict=True):
        found = bootstrap_counts(run, b, count)
        boundary = on_a_boundary(jl.simulate.komatsu2010(b).adjacency)
        fitted = p_values(found, boundary, paper)
        single = np.argwhere(boundary).tolist().index([0, 2, 1])
        views = {"H+ of x2 -> x3": [single], f"all {boundary.sum()} on a boundary": slice(None)}
        for (view, columns), ax in zip(views.items(), row_of_axes, strict=True):
            plain = np.asarray(fitted.bootstrap_probability)[:, columns]  # type: ignore[index]
            multiscale = np.asarray(fitted.p_value)[:, columns]  # type: ignore[index]
            rows.append(
                (b, count, view, rejected(plain), rejected(multiscale), "far above 5; near 5")
            )
            for name, p in (("ordinary bootstrap", plain), ("multiscale", multiscale)):
                ax.plot(LEVELS, [(p < level).mean() for level in LEVELS], label=name)
            ax.plot([0, 1], [0, 1], "k:", label="unbiased")
            ax.set(title=f"b = {b}: {view}", xlabel="level", ylabel="rejection rate")
        failed = found["replicates"].max() * found["replicates"].size - found["replicates"].sum()
        print(f"b = {b}: {failed} replicates failed")
        for variant in run.size(tiny=[paper], quick=list(VARIANTS), full=list(VARIANTS)):
            p = fitted.p_value if variant == paper else p_values(found, boundary, variant).p_value
            variant_rows.append((b, variant, *map(rejected, np.array_split(np.asarray(p), 2))))
    header: tuple[str, ...] = (
        "b",
        "datasets",
        "hypotheses",
        "ordinary",
        "multiscale",
        "paper (a plot only)",
    )
    run.table("Rejected at the 5% level, in %", header, rows)
    header = ("b", "variant", "first half of the datasets", "second half")
    run.table("Variants, pooled, rejected at the 5% level, in %", header, variant_rows)
    axes[0, 0].legend()
    run.save(figure, "komatsu2010_figure1")


if __name__ == "__main__":
    main()
