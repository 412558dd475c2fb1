"""Shimizu et al. (2006), section 8: does LiNGAM find the direction of time?"""

from collections.abc import Sequence
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import scipy.signal
from jax import Array
from matplotlib.figure import Figure
from pandas import Series

import jlingam as jl
from experiments.harness import Run, algorithm_a, panels, parser

OUTCOMES = ("correct order", "reversed", "zero matrix", "inconsistent")
PAPER = {
    "AR(1), simulated": "theory: correct order",
    "random walk, simulated": "theory: either direction",
    "peas": "correct order",
    "dailyibm": "reversed",
    "precip": "zero matrix",
    "mlco2": "inconsistent",
}
AGREEMENT = 0.9


def trial(key: Array, series: np.ndarray, window: int) -> dict[str, Array]:
    """Fit from one random start, and tell which of the first three `OUTCOMES` (3,) it has."""
    X = jl.windows(series, window)
    fit = jl.prune_by_tests(X, algorithm_a(X, key=key, restarts=1))
    forward, backward = jnp.tril(fit.adjacency).any(), jnp.triu(fit.adjacency).any()
    kinds = jnp.stack([forward & ~backward, backward & ~forward, ~forward & ~backward])
    return {"outcome": kinds & (fit.status == 0)}


def outcome(starts: Series) -> str:
    """Name what at least 90% of the starts agree on."""
    shares = np.stack(starts).mean(axis=0)
    verdict = OUTCOMES[shares.argmax()] if shares.max() >= AGREEMENT else OUTCOMES[-1]
    return f"{verdict} ({'/'.join(f'{100 * share:.0f}' for share in shares)})"


def draw(series: dict[str, np.ndarray]) -> Figure:
    figure, axes = panels(len(series), 1)
    figure.set_size_inches(8, 1.5 * len(series))
    for ax, (name, values) in zip(axes.flat, series.items(), strict=True):
        ax.plot(values, linewidth=0.5)
        ax.set_title(name, fontsize=10, parse_math=False)
    return figure


def main(argv: Sequence[str] | None = None) -> None:
    arguments = parser(__doc__)
    arguments.add_argument("files", nargs="*", help="tables whose first numeric column is a series")
    run = Run("shimizu2006_time_series", arguments.parse_args(argv))
    noise_key, start_key = jax.random.split(jax.random.key(run.options.seed))
    noise = np.asarray(jl.simulate.laplace(noise_key, 3000), float)
    series = {
        "AR(1), simulated": scipy.signal.lfilter([1], [1, -0.6], noise),
        "random walk, simulated": noise.cumsum(),
        **{Path(file).stem: jl.read_table(file).values[:, 0] for file in run.options.files},
    }
    grid = {"series": series, "window": run.size(tiny=[3], quick=[3, 5], full=[3, 5, 7])}
    study = jl.sweep(start_key, trial, run.size(tiny=4, quick=100, full=100), grid=grid)
    starts = jl.io.to_dataframe(study)
    table = starts.pivot_table("outcome", "series", "window", outcome, sort=False)
    table = table.add_prefix("windows of ").assign(paper=[PAPER.get(name, "") for name in series])
    run.frame("Outcome (% of starts correct/reversed/zero)", table)
    run.save(draw(series), "shimizu2006_time_series")


if __name__ == "__main__":
    main()
