"""Komatsu et al. (2010), Figure 1: how often a true hypothesis on a boundary is rejected."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from matplotlib.figure import Figure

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

Counts = dict[str, Any]


class Measured(NamedTuple):
    """The p-values for one b."""

    views: dict[str, np.ndarray]  # (ordinary or multiscale, datasets, hypotheses)
    variants: dict[str, np.ndarray]  # (datasets, hypotheses), multiscale
    failed: int


def on_a_boundary(adjacency: Array) -> np.ndarray:
    """Mark the hypotheses (2, m, m) about a zero effect that some true order allows."""
    reverses_a_path = np.asarray(jl.graphs.ancestors(adjacency)).T
    zero = (np.asarray(adjacency) == 0) & ~np.eye(len(adjacency), dtype=bool)
    return np.stack([zero & ~reverses_a_path] * 2)


def trial(key: Array, b: float, replicates: int) -> Counts:
    """Run MB-LiNGAM on one dataset of equation 7."""
    data_key, resample_key = jax.random.split(key)
    X = jl.simulate.sample(data_key, jl.simulate.komatsu2010(b), 1000)
    result = jl.multiscale_bootstrap(resample_key, X, estimator=algorithm_a, replicates=replicates)
    return {"counts": result.counts, "replicates": result.replicates, "sigma2": result.sigma2}


def p_values(found: Counts, which: np.ndarray, scales: slice, options: dict[str, Any]) -> Any:
    """Fit psi to the chosen hypotheses of every dataset: fields of shape (datasets, chosen)."""
    counts = found["counts"][:, which][..., scales]
    replicates = np.broadcast_to(found["replicates"][:, None, scales], counts.shape)
    return jl.multiscale_p_value(counts, replicates, found["sigma2"][0, scales], **options)


def measure(run: Run, b: float, datasets: int) -> Measured:
    """Compute the p-values of the true hypotheses on a boundary."""
    replicates = run.size(tiny=30, quick=250, full=1000)
    # Each b is a study of its own, since each may have its own number of datasets.
    study = run.study(partial(trial, replicates=replicates), datasets, {"b": [b]}, seed="b={b}")
    found = study.cell(b=b)
    boundary = on_a_boundary(jl.simulate.komatsu2010(b).adjacency)
    fits = {name: p_values(found, boundary, *variant) for name, variant in run.some(VARIANTS)}
    paper = next(iter(fits.values()))
    both = np.array([paper.bootstrap_probability, paper.p_value])
    single = np.argwhere(boundary).tolist().index([0, 2, 1])
    return Measured(
        {"H+ of x2 -> x3": both[..., [single]], f"all {boundary.sum()} on a boundary": both},
        {name: np.asarray(fit.p_value) for name, fit in fits.items()},
        np.sum(replicates - found["replicates"]),
    )


def rejected(p: np.ndarray) -> str:
    """Give the rate of p (datasets, hypotheses) below 5%, with its error over datasets."""
    rates = 100 * (p < 0.05).mean(axis=1)
    return f"{rates.mean():.1f} ± {rates.std() / len(rates) ** 0.5:.1f}"


def tabulate(run: Run, measured: dict[float, Measured]) -> None:
    run.table(
        "Rejected at the 5% level, in %",
        ("b", "datasets", "hypotheses", "ordinary", "multiscale", "paper (a plot only)"),
        [
            (b, p.shape[1], view, *map(rejected, p), "far above 5; near 5")
            for b, found in measured.items()
            for view, p in found.views.items()
        ],
    )
    run.table(
        "Variants, pooled, rejected at the 5% level, in %",
        ("b", "variant", "first half of the datasets", "second half"),
        [
            (b, variant, *map(rejected, np.array_split(p, 2)))
            for b, found in measured.items()
            for variant, p in found.variants.items()
        ],
    )
    run.table("Failed fits", ("b", "count"), [(b, found.failed) for b, found in measured.items()])


def draw(measured: dict[float, Measured]) -> Figure:
    figure, axes = panels(2, 2)
    views = [(b, *view) for b, found in measured.items() for view in found.views.items()]
    for ax, (b, view, both) in zip(axes.flat, views, strict=True):
        for name, p in zip(("ordinary bootstrap", "multiscale"), both, strict=True):
            ax.plot(LEVELS, [(p < level).mean() for level in LEVELS], label=name)
        ax.plot([0, 1], [0, 1], "k:", label="unbiased")
        ax.set(title=f"b = {b}: {view}", xlabel="level", ylabel="rejection rate")
    axes[0, 0].legend()
    return figure


def main(argv: Sequence[str] | None = None) -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--datasets", nargs=2, type=int, help="how many for b = 0 and b = 0.5")
    run = Run("komatsu2010_figure1", arguments.parse_args(argv))
    datasets = run.options.datasets or [run.size(tiny=2, quick=24, full=1280)] * 2
    measured = {b: measure(run, b, count) for b, count in zip((0.0, 0.5), datasets, strict=True)}
    tabulate(run, measured)
    run.save(draw(measured), "komatsu2010_figure1")


if __name__ == "__main__":
    main()
