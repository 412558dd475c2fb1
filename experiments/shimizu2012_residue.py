"""Shimizu (2012), Figures 3 and 4 again: did the paper count rounding residue as total effects?"""

from collections.abc import Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jlingam as jl
from experiments.harness import Run, parser
from experiments.shimizu2012_figures import PAPER, REGRESSIONS, guess, on_all_others


def trial(key: Array, m: int, n: int) -> tuple[Array, Array]:
    """Return the true direct effects (m, m), and the total ones that each `PAPER` method finds."""
    model_key, data_key, guess_key = jax.random.split(key, 3)
    model = jl.simulate.shimizu2012(model_key, m)
    X = jl.simulate.sample(data_key, model, n)
    lingam = jl.total_effects(X, jl.highdim_lingam(X, standardize=False), select=True)
    regressions = [on_all_others(X, REGRESSIONS[name])[0] for name in ("lasso", "elastic net")]
    return model.adjacency, jnp.stack([guess(guess_key, lingam), *regressions, lingam]) != 0


def with_residue(adjacency: np.ndarray) -> np.ndarray:
    """Mark the entries (trials, m, m) of (I - B)^-1 that are not zero in 64-bit arithmetic."""
    identity = np.eye(adjacency.shape[-1])
    return (np.linalg.inv(identity - adjacency) != 0) & (identity == 0)


def rates(found: np.ndarray, true: np.ndarray) -> np.ndarray:
    """Return the accuracy and coverage (2, trials) of ``found`` effects (trials, m, m)."""
    return np.array([jax.vmap(f)(found, true) for f in (jl.graphs.precision, jl.graphs.recall)])


def summary(method: str, accuracy: np.ndarray, coverage: np.ndarray) -> list[float]:
    """Set a method's rates (trials,) beside the paper's medians."""
    quartiles, paper = np.quantile(accuracy, [0.25, 0.5, 0.75]), PAPER[method]
    return [*quartiles, accuracy.mean(), paper[2], np.median(coverage), paper[3]]


def main(argv: Sequence[str] | None = None) -> None:
    run = Run("shimizu2012_residue", parser(__doc__).parse_args(argv))
    m, n, trials = run.size(tiny=(12, 10, 2), quick=(100, 30, 31), full=(100, 30, 301))
    adjacency, found = run.sweep("trials", partial(trial, m=m, n=n), trials, batch_size=1)
    truths = {
        "paths": np.asarray(jl.graphs.ancestors(adjacency)),
        "residue": with_residue(adjacency),
    }
    rows = [
        (name, counted, *summary(name, *rates(found[:, k], true)))
        for k, name in enumerate(PAPER)
        for counted, true in truths.items()
    ]
    accuracy_header = ("accuracy: lower quartile", "median", "upper quartile", "mean", "paper's")
    header = ("method", "true effects", *accuracy_header, "median coverage", "paper's coverage")
    run.table("Total effects", header, rows)


if __name__ == "__main__":
    main()
