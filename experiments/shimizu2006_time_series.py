"""Shimizu et al. (2006), section 8: does LiNGAM find the direction of time?"""

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.signal
from jax import Array
from matplotlib.figure import Figure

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


def trial(key: Array, X: Any) -> Array:
    """Fit from one random start, and tell which of the first three `OUTCOMES` (3,) it has."""
    fit = jl.prune_by_tests(X, algorithm_a(X, key=key, restarts=1))
    forward, backward = jnp.tril(fit.adjacency).any(), jnp.triu(fit.adjacency).any()
    kinds = jnp.stack([forward & ~backward, backward & ~forward, ~forward & ~backward])
    return kinds & (fit.status == 0)


def measure(values: np.ndarray, size: int, keys: Array) -> np.ndarray:
    """Return the share (3,) of the starts with each outcome, for windows of one ``size``."""
    return np.mean(np.asarray(jax.vmap(partial(trial, X=jl.windows(values, size)))(keys)), axis=0)


def outcome(shares: np.ndarray) -> str:
    """Name what at least 90% of the starts agree on."""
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
    sizes = run.size(tiny=[3], quick=[3, 5], full=[3, 5, 7])
    keys = jax.random.split(start_key, run.size(tiny=4, quick=100, full=100))
    measured = {name: [measure(x, size, keys) for size in sizes] for name, x in series.items()}
    run.table(
        "Outcome (% of starts correct/reversed/zero)",
        ("series", *(f"windows of {size}" for size in sizes), "paper"),
        [(name, *map(outcome, shares), PAPER.get(name, "")) for name, shares in measured.items()],
    )
    run.save(draw(series), "shimizu2006_time_series")


if __name__ == "__main__":
    main()
