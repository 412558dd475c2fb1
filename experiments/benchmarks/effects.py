"""How often the intervals of edges and of total effects hold the truth, and how wide they are."""

import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from pandas import DataFrame

import jlingam as jl
from experiments.benchmarks import disturbed, shapes
from experiments.benchmarks.command import Command
from experiments.benchmarks.contests import measure, summary
from experiments.benchmarks.flawed import flawed_table
from experiments.benchmarks.scoring import Row, intervals, pooled_intervals
from experiments.harness import Run
from jlingam import simulate

# name -> the options of `flawed_table`, for six variables
EDGE_DESIGNS: dict[str, dict[str, Any]] = {
    "200 rows": {"n": 200},
    "50 rows": {"n": 50},
    "100 rows, Laplace noise": {"n": 100, "noise": simulate.laplace},
    "1000 rows": {},
    "1000 rows, outliers": {"spoil": simulate.stray_cells},
    "200 rows, outliers": {"n": 200, "spoil": functools.partial(simulate.stray_cells, share=0.01)},
    "1000 rows, 20% missing": {"spoil": simulate.missing_cells},
}


class Case(NamedTuple):
    data: Any
    estimator: Any
    totals: np.ndarray  # ([groups,] m, c), the true effects, with any lags side by side
    sums: np.ndarray | None = None  # (m, m), those of a series over all steps


def table(key: Array, **design: Any) -> Case:
    X, effects = flawed_table(key, **design)
    return Case(np.asarray(X), jl.discover, _totals(effects))


def series(key: Array) -> Case:
    """Ask for the effects within a step, after one, and over all."""
    X, effects = shapes.series(key, 500, m=6)
    at_once = _totals(effects[0])
    through = at_once + np.eye(6)
    sums = np.linalg.inv(np.eye(6) - np.sum(effects, axis=0))
    totals = np.hstack([at_once, through @ effects[1] @ through])
    return Case(X, jl.discover_series, totals, np.where(abs(sums) > 1e-6, sums, 0))


def groups(key: Array) -> Case:
    dag_key, data_key, *keys = jax.random.split(key, 5)
    dag = simulate.random_dag(dag_key, 6, degree=3)
    models = [shapes.random_model(own, dag) for own in keys]
    totals = np.array([_totals(model.adjacency) for model in models])
    return Case(simulate.groups(data_key, models, 100), jl.discover_groups, totals)


def experiments(key: Array) -> Case:
    tables, effects, stated, _ = disturbed.drawn(key, cut=True)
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


def with_keys(run: Run, draw: Callable[[Array], Any], count: int) -> Iterator[tuple[Array, Any]]:
    """Yield a key for each case's analysis, and the case."""
    for data_key, key in run.keys(2 * count).reshape(count, 2):
        yield key, draw(data_key)


def total_intervals(drawn: tuple[Array, Case]) -> Iterator[Row]:
    """Yield the `intervals` of every pair."""
    key, (data, estimator, totals, sums) = drawn
    analysis: Any = jl.analyze(key, data, estimator=estimator)
    m, scale, suffixes = totals.shape[-2], np.asarray(analysis.scale), [""]
    if sums is not None:
        totals, suffixes = np.hstack([totals, sums]), ["[t]", "[t-1]", ""]
    for i, (k, suffix), j in itertools.product(range(m), enumerate(suffixes), range(m)):
        if i != j or "-" in suffix:
            found = analysis.effect(f"x{j}{suffix}", i)
            yield from intervals(found, totals[..., i, k * m + j], scale[j] / scale[i])


def edge_intervals(drawn: tuple[Array, Any]) -> Iterator[Row]:
    """Yield for every printed edge whether it is covered, true and believed; and the width."""
    key, (X, truth) = drawn[0], jax.device_get(drawn[1])
    estimator = functools.partial(jl.discover, missing=bool(np.isnan(X).any()))
    analysis: Any = jax.device_get(jl.analyze(key, X, estimator=estimator))
    lower, upper, scale = analysis.support.lower, analysis.support.upper, analysis.scale
    for i, j in np.argwhere(analysis.fit.adjacency):
        yield {
            "covered": lower[i, j] <= truth[i, j] <= upper[i, j],
            "true": truth[i, j] != 0,
            "believed": analysis.believed[i, j],
            "width": (upper - lower)[i, j] * scale[j] / scale[i],
        }


def totals(run: Run) -> None:
    counts = {name: run.size(tiny=1, quick=n // 5, full=n) for name, (_, n) in DESIGNS.items()}
    designs = {name: with_keys(run, draw, counts[name]) for name, (draw, _) in run.some(DESIGNS)}
    found = measure(designs, total_intervals)
    table = summary(found.assign(tables=found.design.map(counts)), pooled_intervals, "tables")
    run.frame("95% intervals of total effects, with widths in standard deviations", table)


def edges(run: Run) -> None:
    def figures(rows: DataFrame) -> Row:
        return {
            "tables": count,
            "printed edges": len(rows),
            "% covered": 100 * rows.covered.mean(),
            "% of the true ones": 100 * rows.covered[rows.true].mean(),
            "% of the believed": 100 * rows.covered[rows.believed].mean(),
            "median width": rows.width.median(),
        }

    count = run.size(tiny=1, quick=8, full=40)
    designs = {
        name: with_keys(run, functools.partial(flawed_table, m=6, **options), count)
        for name, options in run.some(EDGE_DESIGNS)
    }
    table = summary(measure(designs, edge_intervals), figures)
    run.frame("95% intervals of edges, with widths in standard deviations", table)


main = Command("effects", __doc__, [totals, edges], has_peers=False)

if __name__ == "__main__":
    main()
