"""Series with cycles, hidden drivers and holes, beside VARLiNGAM, PCMCI+ and Granger's tests."""

import subprocess
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

import jlingam as jl
from experiments.benchmarks import peers
from experiments.benchmarks.recorded_series import DESIGNS, Case, real
from experiments.harness import Run, parser

PEERS = ("VARLiNGAM", "PCMCI+", "Granger")
_PATIENCE = 120  # seconds; PCMCI+ can take hours on a dense graph
METHODS = ("discover_series", "adapt=False", *PEERS, "no edges", "all edges")


def graphs(run: Run, method: str, cases: Sequence[Case]) -> Any:
    """Return each case's edges (m, m), or with a leading axis for the lags."""
    if method in PEERS:
        return peers.run_peer(run.options.peers, method, [case.X for case in cases], _PATIENCE)[
            "adjacency"
        ]
    if method.endswith("edges"):
        return [np.full_like(case.edges, method == "all edges") for case in cases]
    fits = [jl.discover_series(X, missing=True, adapt=method != "adapt=False") for X, _ in cases]
    return [np.concatenate([fit.adjacency[None], fit.lagged]) for fit in fits]


def errors(run: Run, method: str, cases: Sequence[Case]) -> str:
    """Write the F1 and, in brackets, the mean false edges. An edge counts at any lag."""
    m = len(cases[0].edges)
    try:
        found = np.reshape(graphs(run, method, cases), (len(cases), -1, m, m)) != 0
    except subprocess.CalledProcessError:
        return "fails"
    except subprocess.TimeoutExpired:
        return f"over {_PATIENCE} s"
    found, true = (
        found.any(axis=1) & ~np.eye(m, dtype=bool)[None],
        np.array([c.edges for c in cases]),
    )
    false = np.sum(found & ~true, axis=(1, 2))
    if not true.any():
        return f"{np.count_nonzero(false)} of {len(cases)} with an edge"
    return f"{2 * np.sum(found & true) / (found.sum() + true.sum()):.2f} ({false.mean():.1f})"


def main(argv: Sequence[str] | None = None) -> None:
    arguments = parser(__doc__)
    peers.add_option(arguments)
    arguments.add_argument("--real", type=Path, metavar="FOLDER", help="see `recorded_series.real`")
    run = Run("recordings", arguments.parse_args(argv))
    count, of_peers = run.size(tiny=(1, 1), quick=(5, 1), full=(30, 2))
    studies = [
        (name, [design(np.random.default_rng([run.options.seed, k])) for k in range(count)])
        for name, design in run.some(DESIGNS)
    ]
    studies += [(name, [case]) for name, case in real(run.options.real)] if run.options.real else []
    rows = []
    for name, cases in studies:
        few = cases[:of_peers] if cases[0].edges.any() else cases  # the peers are slow
        rows.append([name, *(errors(run, way, few if way in PEERS else cases) for way in METHODS)])
        run.table("F1 (false edges)", ("series", *METHODS), rows)


if __name__ == "__main__":
    main()
