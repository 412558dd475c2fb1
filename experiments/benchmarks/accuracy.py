"""Wrong edges of each estimator and each peer, on the same standardised, shuffled tables."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

import jlingam as jl
from experiments.benchmarks import peers
from experiments.benchmarks.tables import dag_table
from experiments.harness import Run, parser

PEERS = (
    "DirectLiNGAM",
    "ICALiNGAM",
    "GreedyOTLiNGAM",
    "ExhaustiveOTLiNGAM",
    "HighDimDirectLiNGAM",
    "RCD",
)
MAIN = [(10, 100), (10, 300), (10, 1000), (20, 300), (20, 1000)]
OTHER_KINDS = ("dense", "hubs", "one Gaussian", "independent")
SLOW = {"HighDimDirectLiNGAM": 10, "RCD": 5}  # these run on one table in so many


def can_run(peer: str, m: int, n: int) -> bool:
    """Leave out the runs that take many seconds a table."""
    return {"ExhaustiveOTLiNGAM": m <= 10, "RCD": m <= 10 and n <= 300}.get(peer, True)


def summary(values: np.ndarray) -> str:
    """Give a mean with its standard error."""
    return f"{values.mean():.2f} ± {values.std(ddof=1) / len(values) ** 0.5:.2f}"


class Contest:
    """Runs estimators on the tables of one design."""

    def __init__(self, run: Run, m: int, n: int, kind: str, count: int) -> None:
        self._run = run
        self._tables, self._truths = run.sweep(
            f"{kind}-{m}x{n}", lambda key: dag_table(key, m, n, kind), count
        )

    def scores(
        self, name: str, metric: Any = jl.graphs.structural_hamming_distance, share: int = 1
    ) -> np.ndarray:
        """Score an estimator on the first 1 / ``share`` of the tables."""
        tables = self._tables[: max(2, len(self._tables) // share)]
        found = graphs_of(self._run, name, tables)
        return np.asarray(jax.vmap(metric)(found, self._truths[: len(tables)]))


def graphs_of(run: Run, name: str, tables: np.ndarray) -> np.ndarray:
    """Return an estimator's matrices. RCD marks a hidden cause with NaN, which is no edge here."""
    if name in PEERS:
        return np.nan_to_num(peers.run_peer(run.options.peers, name, tables)["adjacency"])
    return np.array([getattr(jl, name)(table).adjacency for table in tables])


def main(argv: Sequence[str] | None = None) -> None:
    arguments = parser(__doc__)
    peers.add_option(arguments)
    run = Run("accuracy", arguments.parse_args(argv))
    count = run.size(tiny=2, quick=5, full=50)

    sizes = run.size(tiny=[(10, 300)], quick=MAIN, full=MAIN)
    contests = {(m, n): Contest(run, m, n, "sparse", count) for m, n in sizes}
    rows, means = [], {}
    for name in ("discover", "direct_lingam", *PEERS):
        scores = [
            c.scores(name, share=SLOW.get(name, 1)) if can_run(name, *size) else None
            for size, c in contests.items()
        ]
        means[name] = np.array([np.nan if s is None else s.mean() for s in scores])
        rows.append((name, *("not run" if s is None else summary(s) for s in scores)))
    best = np.nanmin([means[name] for name in PEERS], axis=0)
    header = ("method", *(f"{n} x {m}" for m, n in sizes))
    run.table(f"Mean wrong edges over {count} tables", header, rows)
    ours = means["discover"].sum()
    run.table(
        "Summed over the five",
        ("discover", "best peer in each", "ratio"),
        [(ours, best.sum(), ours / best.sum())],
    )
    if run.options.size == "tiny":
        return

    others = [Contest(run, 10, 300, kind, count) for kind in OTHER_KINDS]
    rows = [
        (name, *(summary(c.scores(name)) for c in others)) for name in ("discover", "DirectLiNGAM")
    ]
    run.table("Mean wrong edges on other graphs, 300 x 10", ("method", *OTHER_KINDS), rows)

    wide, wide_rows = Contest(run, 100, 30, "Shimizu 2012", count), []
    for name in ("discover", "highdim_lingam", "HighDimDirectLiNGAM"):
        f1 = wide.scores(name, jl.graphs.f1_score, SLOW.get(name, 1))
        wide_rows.append((name, np.median(f1), summary(f1), len(f1)))
    run.table("F1 of direct effects, 30 x 100", ("method", "median", "mean", "tables"), wide_rows)


if __name__ == "__main__":
    main()
