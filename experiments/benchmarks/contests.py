"""Designs by methods: a tidy frame of what each finds in each table, and tables made from that.

`jl.sweep` draws the tables where it can. These loops are for what it cannot run: peers, which take
a whole design at once; timings, which must be serial; and real tables, whose numbers differ.
"""

import itertools
import subprocess
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from pandas import DataFrame

import jlingam as jl
from experiments.benchmarks import peers
from experiments.benchmarks.scoring import Row, edge_errors
from experiments.harness import Run

Case = tuple[Any, Any]  # a table (n, m), and its true edges (m, m)
Cases = Sequence[Any]  # tuples that begin as a `Case` does, unless a benchmark scores its own

OURS: dict[str, Callable[[np.ndarray], Any]] = {
    "discover": jl.discover,
    "adapt=False": lambda X: jl.discover(X, adapt=False),
    "direct_lingam": jl.direct_lingam,
    "highdim_lingam": jl.highdim_lingam,
    "no edges": lambda X: np.zeros((X.shape[1], X.shape[1])),
}


def swept(run: Run, draw: Callable[..., Case], count: int, designs: Any) -> dict[str, list[Case]]:
    """Draw ``count`` cases of each of the ``designs``, which name the options of ``draw``."""
    designs = dict(designs)
    # The published tables were seeded by names without a slash.
    grid = {"design": {name.replace("/", " "): options for name, options in designs.items()}}
    study = run.study(
        lambda key, design: draw(key, **design), count, grid, seed="{design}", checkpoint=None
    )
    cases = (list(zip(*cell, strict=True)) for cell in study.cells)
    return dict(zip(designs, cases, strict=True))


def trials(run: Run, trial: Callable[..., Row], count: int, **grid: Any) -> DataFrame:
    """Sweep a ``grid``, with no checkpoint, since that could outlive a change to the library."""
    return jl.io.to_dataframe(run.study(trial, count, grid, checkpoint=None)).drop(columns="trial")


def measure(designs: Mapping[Any, Iterable[Any]], trial: Callable[..., Any]) -> DataFrame:
    """Run ``trial(case)`` on one case at a time. It returns a row, or yields several."""
    rows = []
    for design, cases in designs.items():
        for found in map(trial, cases):
            own = [found] if isinstance(found, dict) else found
            rows += [{"design": design} | _plain(row) for row in own]
    return DataFrame(rows)


def graphs(run: Run, method: str, cases: Cases, patience: float | None = None) -> Iterable[Any]:
    """Return each case's graph, by one of `OURS` or by a peer."""
    tables = [case[0] for case in cases]
    if method in OURS:
        return map(OURS[method], tables)
    return peers.graphs(run, method, tables, patience)


def contest(
    run: Run,
    designs: Mapping[Any, Cases],
    methods: Sequence[str],
    estimates: Callable[[Run, str, Cases], Iterable[Any]] = graphs,
    score: Callable[[Any, Any], Row] = edge_errors,
) -> DataFrame:
    """Return a row ``score(estimate, case)`` for each design, method and case.

    A slow method may give ``estimates`` of the first cases only. One with none has an ``excuse``.
    """
    rows = []
    for (design, cases), method in itertools.product(designs.items(), methods):
        try:
            found = list(map(score, estimates(run, method, cases), cases))
        except subprocess.CalledProcessError:
            found = [{"excuse": "fails"}]
        except subprocess.TimeoutExpired as error:
            found = [{"excuse": f"over {error.timeout} s"}]
        labels = {"design": design, "tables": len(cases), "method": method}
        rows += [labels | _plain(row) for row in found or [{"excuse": "not run"}]]
    return DataFrame(rows)


def summary(found: DataFrame, figures: Callable[[DataFrame], Row], *by: str) -> DataFrame:
    """Tabulate the ``figures`` of each design's rows, split further ``by`` other columns."""
    names = ["design", *by]
    groups = found.groupby(names, sort=False)
    table = [dict(zip(names, labels, strict=True)) | figures(rows) for labels, rows in groups]
    return DataFrame(table).set_index(names)


def means(found: DataFrame, *by: str) -> DataFrame:
    """Tabulate the mean of every number."""
    return found.groupby(["design", *by], sort=False).mean(numeric_only=True)


def by_method(found: DataFrame, figure: str | Callable[[DataFrame], Any]) -> DataFrame:
    """Tabulate designs by methods. The ``figure`` is a column to average, or a function of rows."""

    def cell(rows: DataFrame) -> Any:
        if "excuse" in rows and rows.excuse.notna().any():
            return rows.excuse.iloc[0]
        return rows[figure].mean() if isinstance(figure, str) else figure(rows)

    def cells(rows: DataFrame) -> Row:
        return {method: cell(own) for method, own in rows.groupby("method", sort=False)}

    return summary(found, cells).rename_axis(columns="method")


def _plain(row: Row) -> Row:
    return {name: np.asarray(value).tolist() for name, value in row.items()}
