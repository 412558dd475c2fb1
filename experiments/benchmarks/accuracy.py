"""Wrong edges of each estimator and each peer, on the same standardised, shuffled tables."""

from collections.abc import Iterable
from typing import Any

from experiments.benchmarks.command import Command
from experiments.benchmarks.contests import Cases, by_method, contest, graphs, swept
from experiments.benchmarks.scoring import with_error
from experiments.benchmarks.tables import dag_table
from experiments.harness import Run

PEERS = (
    *("DirectLiNGAM", "ICALiNGAM", "GreedyOTLiNGAM", "ExhaustiveOTLiNGAM"),
    *("HighDimDirectLiNGAM", "RCD"),
)
SIZES = [(10, 100), (10, 300), (10, 1000), (20, 300), (20, 1000)]
OTHER_KINDS = ("dense", "hubs", "one Gaussian", "independent")
SLOW = {"HighDimDirectLiNGAM": 10, "RCD": 5}  # these run on one table in so many


def affordable(run: Run, method: str, cases: Cases) -> Iterable[Any]:
    """Return the `graphs`, but for the runs that take many seconds a table."""
    n, m = cases[0][0].shape
    if not {"ExhaustiveOTLiNGAM": m <= 10, "RCD": m <= 10 and n <= 300}.get(method, True):
        return []
    return graphs(run, method, cases[: max(2, len(cases) // SLOW.get(method, 1))])


def compare(run: Run) -> None:
    count = run.size(tiny=2, quick=5, full=50)

    def tables(m: int, n: int, kind: str = "sparse") -> Cases:
        name = f"{kind}-{m}x{n}"
        return swept(run, dag_table, count, {name: {"m": m, "n": n, "kind": kind}})[name]

    sizes = run.size(tiny=[(10, 300)], quick=SIZES, full=SIZES)
    designs = {f"{n} x {m}": tables(m, n) for m, n in sizes}
    found = contest(run, designs, ("discover", "direct_lingam", *PEERS), affordable)
    wrong = by_method(found, lambda rows: with_error(rows.wrong))
    run.frame(f"Mean wrong edges over {count} tables", wrong.T)
    means = found.pivot_table("wrong", "design", "method")
    ours, best = means["discover"].sum(), means.filter(PEERS).min(axis=1).sum()
    header = "discover", "best peer in each", "ratio"
    run.table("Summed over the five", header, [(ours, best, ours / best)])
    if run.options.size == "tiny":
        return

    designs = {kind: tables(10, 300, kind) for kind in OTHER_KINDS}
    found = contest(run, designs, ("discover", "DirectLiNGAM"))
    wrong = by_method(found, lambda rows: with_error(rows.wrong))
    run.frame("Mean wrong edges on other graphs, 300 x 10", wrong.T)

    designs = {"Shimizu 2012": tables(100, 30, "Shimizu 2012")}
    found = contest(run, designs, ("discover", "highdim_lingam", "HighDimDirectLiNGAM"), affordable)
    f1 = found.groupby("method", sort=False).F1
    table = f1.agg(median="median", mean=with_error, tables="count")
    run.frame("F1 of direct effects, 30 x 100", table)


main = Command("accuracy", __doc__, [compare])

if __name__ == "__main__":
    main()
