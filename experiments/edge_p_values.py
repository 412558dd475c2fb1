"""Are the multiscale p-values of edges calibrated, for each estimator? Not from a paper."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from pandas import Series

import jlingam as jl
from experiments.harness import Run, parser
from experiments.komatsu2010_figure1 import on_a_boundary
from jlingam import simulate

ESTIMATORS = ("discover", "direct_lingam", "ica_lingam")


def designs() -> dict[str, simulate.Model]:
    """In a chain the order is clear, so a zero effect lies on a smooth boundary."""
    chain = simulate.model(0.8 * jnp.eye(6, k=-1), noise=simulate.exponential)
    return {
        "chain": chain,
        "b = 0": simulate.komatsu2010(0.0),
        "b = 0.5": simulate.komatsu2010(0.5),
    }


def trial(key: Array, estimator: Any, design: simulate.Model, replicates: int) -> dict[str, Array]:
    """Return (events, chances) for each rate, over the hypotheses on a boundary."""
    data_key, resample_key = jax.random.split(key)
    X = np.asarray(simulate.sample(data_key, design, 1000))
    result = jl.multiscale_bootstrap(resample_key, X, estimator=estimator, replicates=replicates)
    boundary = on_a_boundary(design.adjacency)
    chosen = boundary & jl.inference.signed_edges(result.fit)
    rates = {
        "misfit": (~result.psi.fits, boundary),
        "p < 0.05": (result.p_value < 0.05, boundary),
        "chosen: p > 0.95": (result.p_value > 0.95, chosen),
        "chosen: selective p > 0.95": (jnp.asarray(result.selective_p_value) > 0.95, chosen),
    }
    return {name: jnp.array([(e & among).sum(), among.sum()]) for name, (e, among) in rates.items()}


def percentage(counts: Series) -> str:
    """Write a rate from each table's (events, chances), with its error over tables."""
    events, chances = np.stack(counts).T
    rate = events.sum() / chances.sum()
    return f"{100 * rate:.1f} ± {100 * np.linalg.norm(events - rate * chances) / chances.sum():.1f}"


def main(argv: Sequence[str] | None = None) -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--estimators", nargs="+", choices=ESTIMATORS, default=list(ESTIMATORS))
    run = Run("edge_p_values", arguments.parse_args(argv))
    count, replicates = run.size(tiny=(2, 10), quick=(10, 250), full=(40, 250))
    estimators = {name: getattr(jl, name) for name in run.options.estimators}
    grid = {"estimator": estimators, "design": designs()}
    study = run.study(partial(trial, replicates=replicates), count, grid)
    cells = jl.io.to_dataframe(study).drop(columns="trial").groupby(list(grid), sort=False)
    run.frame(f"Rates in %, over {count} tables", cells.agg(percentage))


if __name__ == "__main__":
    main()
