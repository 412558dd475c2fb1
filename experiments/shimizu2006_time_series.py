"""Shimizu et al. (2006), section 8: does LiNGAM find the direction of time?"""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
import scipy.signal
from jax import Array

import jlingam as jl
from experiments.harness import Run, algorithm_a, panels, parser

OUTCOMES = ("correct order", "reversed", "zero matrix", "inconsistent")
PAPER = {
    "peas": "correct order",
    "dailyibm": "reversed",
    "precip": "zero matrix",
    "mlco2": "inconsistent",
}
AGREEMENT = 0.9


def outcome(X: Any, keys: Array) -> str:
    """Fit from each random start, and name what at least 90% of the pruned graphs agree on."""
    fits = jax.vmap(lambda key: jl.prune_by_tests(X, algorithm_a(X, key=key, restarts=1)))(keys)
    edges = np.asarray(fits.adjacency) != 0
    forward, backward = np.tril(edges).any(axis=(1, 2)), np.triu(edges).any(axis=(1, 2))
    usable = np.asarray(fits.status) == 0
    shares = [
        np.mean(kind & usable)
        for kind in (forward & ~backward, backward & ~forward, ~forward & ~backward)
    ]
    verdict = OUTCOMES[int(np.argmax(shares))] if max(shares) >= AGREEMENT else OUTCOMES[-1]
    return f"{verdict} ({'/'.join(f'{100 * share:.0f}' for share in shares)})"


def main(argv: Sequence[str] | None = None) -> None:
    arguments = parser(__doc__)
    arguments.add_argument("files", nargs="*", help="tables whose first numeric column is a series")
    run = Run("shimizu2006_time_series", arguments.parse_args(argv))
    noise_key, start_key = jax.random.split(jax.random.key(run.options.seed))
    noise = np.asarray(jl.simulate.laplace(noise_key, 3000), float)
    series = {
        "AR(1), simulated": (scipy.signal.lfilter([1], [1, -0.6], noise), "theory: correct order"),
        "random walk, simulated": (noise.cumsum(), "theory: either direction"),
    }
    for path in map(Path, run.options.files):
        series[path.stem] = (jl.read_table(path).values[:, 0], PAPER.get(path.stem, ""))
    sizes = run.size(tiny=[3], quick=[3, 5], full=[3, 5, 7])
    keys = jax.random.split(start_key, run.size(tiny=4, quick=100, full=100))
    figure, axes = panels(len(series), 1)
    figure.set_size_inches(8, 1.5 * len(series))
    rows = []
    for (name, (values, expected)), ax in zip(series.items(), axes[:, 0], strict=True):
        rows.append((name, *(outcome(jl.windows(values, size), keys) for size in sizes), expected))
        ax.plot(values, linewidth=0.5)
        ax.set_title(name, fontsize=10, parse_math=False)
    header = ("series", *(f"windows of {size}" for size in sizes), "paper")
    run.table("Outcome (% of starts correct/reversed/zero)", header, rows)
    run.save(figure, "shimizu2006_time_series")


if __name__ == "__main__":
    main()
