"""Series with cycles, hidden drivers and holes, beside VARLiNGAM, PCMCI+ and Granger's tests."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from pandas import DataFrame

import jlingam as jl
from experiments.benchmarks import peers
from experiments.benchmarks.command import Command
from experiments.benchmarks.contests import Cases, by_method, contest
from experiments.benchmarks.recorded_series import DESIGNS, Case, real
from experiments.benchmarks.scoring import Row, pooled_f1, tally
from experiments.harness import Run

PEERS = ("VARLiNGAM", "PCMCI+", "Granger")
_PATIENCE = 120  # seconds; PCMCI+ can take hours on a dense graph
METHODS = ("discover_series", "adapt=False", *PEERS, "no edges", "all edges")


def estimates(run: Run, method: str, cases: Cases) -> Iterable[Any]:
    """Return each case's edges (m, m), or with a leading axis for the lags."""
    if method in PEERS:
        few = cases[: run.size(tiny=1, quick=1, full=2)] if cases[0].edges.any() else cases
        return peers.graphs(run, method, [case.X for case in few], _PATIENCE)
    if method.endswith("edges"):
        return [np.full_like(case.edges, method == "all edges") for case in cases]
    fits = [jl.discover_series(X, missing=True, adapt=method != "adapt=False") for X, _ in cases]
    return [np.concatenate([fit.adjacency[None], fit.lagged]) for fit in fits]


def score(graph: np.ndarray, case: Case) -> Row:
    """An edge counts at any lag, but for a variable's own past."""
    m = len(case.edges)
    return tally(graph.reshape(-1, m, m).any(axis=0) & ~np.eye(m, dtype=bool), case.edges)


def errors(rows: DataFrame) -> str:
    """Write the F1 and, in brackets, the mean false edges."""
    if not rows.true.any():
        return f"{np.count_nonzero(rows.false)} of {len(rows)} with an edge"
    return f"{pooled_f1(rows):.2f} ({rows.false.mean():.1f})"


def compare(run: Run) -> None:
    count = run.size(tiny=1, quick=5, full=30)
    designs = {name: list(map(draw, run.generators(count))) for name, draw in run.some(DESIGNS)}
    designs |= {name: [case] for name, case in real(run.options.real)} if run.options.real else {}
    found = contest(run, designs, METHODS, estimates, score)
    run.frame("F1 (false edges)", by_method(found, errors))


main = Command("recordings", __doc__, [compare])

if __name__ == "__main__":
    main()
