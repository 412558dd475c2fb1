"""Shimizu (2012), Figures 3 and 4 again: did the paper count rounding residue as total effects?"""

from collections.abc import Sequence

import jax
import numpy as np
from jax import Array

import jlingam as jl
from experiments.harness import Run, parser
from experiments.shimizu2012_figures import PAPER, REGRESSIONS, guess, on_all_others


def trial(key: Array, m: int, n: int) -> dict[str, Array]:
    """Return the true direct effects (m, m), and the total ones that each `PAPER` method finds."""
    model_key, data_key, guess_key = jax.random.split(key, 3)
    model = jl.simulate.shimizu2012(model_key, m)
    X = jl.simulate.sample(data_key, model, n)
    lingam = jl.total_effects(X, jl.highdim_lingam(X, standardize=False), select=True)
    found = {name: on_all_others(X, REGRESSIONS[name])[0] for name in ("lasso", "elastic net")}
    found |= {"LiNGAM": lingam, "random guessing": guess(guess_key, lingam)}
    return {"true": model.adjacency, **{name: effects != 0 for name, effects in found.items()}}


def with_residue(adjacency: np.ndarray) -> np.ndarray:
    """Mark the entries (trials, m, m) of (I - B)^-1 that are not zero in 64-bit arithmetic."""
    identity = np.eye(adjacency.shape[-1])
    return (np.linalg.inv(identity - adjacency) != 0) & (identity == 0)


def summary(method: str, found: np.ndarray, true: np.ndarray) -> list[float]:
    """Set the rates of a method's ``found`` effects (trials, m, m) beside the paper's medians."""
    accuracy = np.asarray(jax.vmap(jl.graphs.precision)(found, true))
    coverage = np.asarray(jax.vmap(jl.graphs.recall)(found, true))
    quartiles, paper = np.quantile(accuracy, [0.25, 0.5, 0.75]), PAPER[method]
    return [*quartiles, accuracy.mean(), paper[2], np.median(coverage), paper[3]]


def main(argv: Sequence[str] | None = None) -> None:
    run = Run("shimizu2012_residue", parser(__doc__).parse_args(argv))
    m, n, trials = run.size(tiny=(12, 10, 2), quick=(100, 30, 31), full=(100, 30, 301))
    study = run.study(trial, trials, {"m": [m], "n": [n]}, seed="trials", batch_size=1)
    found = study.cell(m=m, n=n)
    truths = {
        "paths": np.asarray(jl.graphs.ancestors(found["true"])),
        "residue": with_residue(found["true"]),
    }
    rows = [
        (name, counted, *summary(name, found[name], true))
        for name in PAPER
        for counted, true in truths.items()
    ]
    accuracy_header = ("accuracy: lower quartile", "median", "upper quartile", "mean", "paper's")
    header = ("method", "true effects", *accuracy_header, "median coverage", "paper's coverage")
    run.table("Total effects", header, rows)


if __name__ == "__main__":
    main()
