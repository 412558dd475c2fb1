"""How often the intervals of `analysis.effect` hold the true effect, and how wide they are."""

import functools
import itertools
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

import jlingam as jl
from experiments.benchmarks import disturbed, shapes
from experiments.benchmarks.flawed import flawed_table
from experiments.harness import Run, parser
from jlingam import simulate

HEADER = ("design", "tables", "nonzero effects", "% covered", "median width", "% of zeros covered")


class Case(NamedTuple):
    data: Any
    estimator: Any
    totals: np.ndarray  # ([groups,] m, c), the true effects, with any lags side by side


def table(key: Array, **design: Any) -> Case:
    X, effects = flawed_table(key, **design)
    return Case(np.asarray(X), jl.discover, _totals(effects))


def series(key: Array) -> Case:
    """Ask for the effects within a step and after one."""
    X, effects = shapes.series(key, 500, m=6)
    at_once = _totals(effects[0])
    through = at_once + np.eye(6)
    return Case(X, jl.discover_series, np.hstack([at_once, through @ effects[1] @ through]))


def groups(key: Array) -> Case:
    dag_key, data_key, *keys = jax.random.split(key, 5)
    dag = simulate.random_dag(dag_key, 6, degree=3)
    models = [shapes.random_model(own, dag) for own in keys]
    totals = np.array([_totals(model.adjacency) for model in models])
    return Case(simulate.groups(data_key, models, 100), jl.discover_groups, totals)


def experiments(key: Array) -> Case:
    tables, stated, effects, _ = disturbed.drawn(key, cut=True)
    estimator = functools.partial(jl.discover_experiments, targets=stated)
    return Case(tables, estimator, _totals(effects))


def _totals(effects: Any) -> np.ndarray:
    return np.asarray(jl.graphs.path_sums(effects))


# name -> how to draw a case, and how many a full run has
DESIGNS: dict[str, tuple[Callable[[Array], Case], int]] = {
    "200 x 6": (functools.partial(table, n=200, m=6), 100),
    "200 x 6, Laplace noise": (functools.partial(table, n=200, m=6, noise=simulate.laplace), 50),
    "1000 x 10": (table, 50),
    "a series of 500 x 6": (series, 15),
    "3 groups of 100 x 6": (groups, 15),
    "5 experiments of 200 x 12": (experiments, 8),
}


def intervals(key: Array, case: Case) -> np.ndarray:
    """Give every pair a row: whether it has an effect, whether that is covered, and the width."""
    analysis: Any = jl.analyze(key, case.data, estimator=case.estimator)
    (m, c), scale, rows = case.totals.shape[-2:], np.asarray(analysis.scale), list[Any]()
    for i, j in itertools.product(range(m), range(c)):
        if i != j:
            found = analysis.effect(f"x{j % m}" + "[t-1]" * (j >= m), i)
            true, lower, upper = map(
                np.atleast_1d, (case.totals[..., i, j], found.lower, found.upper)
            )
            width = (upper - lower) * scale[j % m] / scale[i]
            rows += zip(true != 0, (lower <= true) & (true <= upper), width, strict=True)
    return np.array(rows)


def main(argv: Sequence[str] | None = None) -> None:
    run, rows = Run("effects", parser(__doc__).parse_args(argv)), []
    for name, (draw, full) in run.some(DESIGNS):
        count = run.size(tiny=1, quick=full // 5, full=full)
        keys = jax.random.split(jax.random.key(run.options.seed), (count, 2))
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".* is about one step")
            found = np.vstack([intervals(own, draw(key)) for key, own in keys])
        real, zero = found[found[:, 0] > 0], found[found[:, 0] == 0]
        figures = 100 * real[:, 1].mean(), np.median(real[:, 2]), 100 * zero[:, 1].mean()
        rows.append([name, count, len(real), *figures])
    run.table("95% intervals of total effects, with widths in standard deviations", HEADER, rows)


if __name__ == "__main__":
    main()
