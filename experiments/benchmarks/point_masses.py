"""Chains of three in which one column has a floor, a ceiling or excess zeros."""

from collections.abc import Callable

import numpy as np

import jlingam as jl
from experiments.benchmarks.command import Command
from experiments.harness import Run, seed_of

Generator = np.random.Generator
# (rng, a variable, its standardised cause) -> (what its effect follows, what is recorded)
Design = Callable[[Generator, np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]

ROWS, CHAIN = 1000, np.eye(3, k=-1, dtype=bool)
NOISES: dict[str, Callable[[Generator], np.ndarray]] = {
    "Laplace": lambda rng: rng.laplace(size=ROWS) / 2**0.5,
    "uniform": lambda rng: rng.uniform(-1, 1, ROWS) * 3**0.5,
    "exponential": lambda rng: rng.choice([-1, 1]) * (rng.exponential(size=ROWS) - 1),
}


def clipped(fraction: float, is_real: bool = False) -> Design:
    """A ceiling hides this ``fraction`` of the values. If it ``is_real``, effects see it too."""

    def design(rng: Generator, x: np.ndarray, _: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        shown = x.clip(max=np.quantile(x, 1 - fraction))
        return shown if is_real else x, shown

    return design


def detection_limit(rng: Generator, x: np.ndarray, _: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A concentration, whose lowest quarter is recorded as half the limit."""
    concentration = np.exp(0.6 * x)
    limit = np.quantile(concentration, 0.25)
    return x, np.where(concentration > limit, concentration, limit / 2)


def dropouts(rng: Generator, x: np.ndarray, _: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Two in five readings are lost, and recorded as zero."""
    return x, (x + 10) * (rng.random(ROWS) > 0.4)


def spending(rng: Generator, x: np.ndarray, cause: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The cause raises or lowers the odds of spending, whatever it does to the amount."""
    spent = (rng.logistic(size=ROWS) < 0.4 + rng.uniform(-2, 2) * cause) * np.exp(0.6 * x)
    return spent, spent


DESIGNS: dict[str, Design] = {
    "a ceiling hides a quarter": clipped(0.25),
    "a ceiling hides half": clipped(0.5),
    "a real ceiling holds a quarter": clipped(0.25, is_real=True),
    "a detection limit": detection_limit,
    "dropouts": dropouts,
    "spending": spending,
}


def chain(rng: Generator, design: Design, noise: str) -> np.ndarray:
    """Draw x0 -> x1 -> x2 (rows, 3), with the ``design`` in one of them."""
    special, cause, columns = rng.integers(3), np.zeros(ROWS), []
    for j in range(3):
        drawn = NOISES[rng.choice(list(NOISES)) if noise == "mixed" else noise](rng)
        x = rng.choice([-1, 1]) * rng.uniform(0.5, 1.2) * cause + drawn
        x, shown = design(rng, x, cause) if j == special else (x, x)
        cause = (x - x.mean()) / x.std()
        columns.append(shown)
    return np.transpose(columns)


def recovered(run: Run, name: str, noise: str, count: int) -> float:
    """Return the % of ``count`` chains in which `discover` finds the two edges and no other."""
    rng = np.random.default_rng([run.options.seed, *seed_of(name + noise)])
    fits = [jl.discover(chain(rng, DESIGNS[name], noise)) for _ in range(count)]
    return 100 * float(np.mean([np.array_equal(fit.adjacency != 0, CHAIN) for fit in fits]))


def chains(run: Run) -> None:
    count, noises = run.size(tiny=5, quick=20, full=100), (*NOISES, "mixed")
    rows = [
        [name, *(recovered(run, name, noise, count) for noise in noises)]
        for name, _ in run.some(DESIGNS)
    ]
    run.table(f"% of {count} chains that are recovered exactly", ("design", *noises), rows)


main = Command("point_masses", __doc__, [chains], has_peers=False)

if __name__ == "__main__":
    main()
