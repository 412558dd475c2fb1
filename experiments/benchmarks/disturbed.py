"""Learning from experiments, beside GIES, GnIES, UT-IGSP and methods that pool the rows."""

from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas

import jlingam as jl
from experiments.benchmarks import peers
from experiments.benchmarks.command import Command
from experiments.benchmarks.contests import Cases, by_method, contest, measure
from experiments.benchmarks.scoring import Row, edge_errors, pooled_f1, tally, wrong_and_f1
from experiments.benchmarks.tables import dag_effects, listed_edges, shuffled, standardized
from experiments.benchmarks.timing import timed
from experiments.harness import Run
from jlingam import simulate

BY_TABLE = ("GIES", "GnIES", "UT-IGSP")  # the peers that need a covariance matrix of each table
METHODS = ("targets stated", "targets unknown", "discover, pooled", "FLOP", *BY_TABLE)
SACHS_ROWS = (853, 902, 911, 723, 810, 799, 848, 913, 707)
SACHS_TARGETS: Any = ([], [], ["akt"], ["pkc"], ["pip2"], ["mek"], ["akt"], ["pkc"], ["pka"])
# name -> the options of `drawn`
DESIGNS: dict[str, dict[str, Any]] = {
    "hard": {"cut": True},
    "soft": {},
    "soft, two side effects each": {"side_effects": 2},
    "hard, with nonlinear effects": {"cut": True, "flaws": [simulate.bent()]},
    "a screen: 120 more tables of 5 rows": {"cut": True, "sizes": [200] + [5] * 120},
}


class Case(NamedTuple):
    tables: list[np.ndarray]
    edges: np.ndarray
    stated: list[list[int]]
    targets: np.ndarray | None = None  # (tables, m), side effects included


def drawn(
    key: jax.Array, sizes: Sequence[int] = (200,) * 5, side_effects: int = 0, **options: Any
) -> Case:
    """In each later table, shift one noise of 12 by two deviations, and halve or double it."""
    (*keys, order_key, data_key), g, m = jax.random.split(key, 4), len(sizes), 12
    effects = dag_effects(keys, m, 0.3, 1, edges=19)
    model = simulate.shuffle(order_key, simulate.model(effects, noise=simulate.student_t(20)))
    rng = np.random.default_rng(int(jax.random.bits(key)))
    aimed = np.eye(m, dtype=bool)[np.resize(rng.permutation(m), g)]
    others = rng.permuted(np.tile(np.arange(m) < side_effects, (g, 1)), axis=1)
    aimed[0] = others[0] = False
    shift = np.where(aimed, rng.choice([-2, 2], (g, m)), rng.normal(0, 0.7, (g, m)))
    spread = np.where(aimed, rng.choice([0.5, 2], (g, m)), 1)
    moved = aimed | others
    tables = simulate.experiments(
        data_key, model, sizes, moved, shift=shift, spread=spread, **options
    )
    stated = [np.flatnonzero(row).tolist() for row in aimed]
    return Case(list(map(np.asarray, tables)), np.asarray(model.adjacency), stated, moved)


def real(folder: Path) -> Iterator[tuple[str, Case]]:
    """Yield the light tunnel's nine tables, and Sachs' nine conditions as log(x + 10)."""

    def case(frames: list[Any], targets: Any, file: str) -> Case:
        names = shuffled(frames[0].columns)
        tables = [frame[names].to_numpy(float) for frame in frames]
        stated = [[names.index(name) for name in own] for own in targets]
        return Case(tables, listed_edges(folder / file, names), stated)

    aims = pandas.read_csv(folder / "tunnel/targets.csv")
    frames = [pandas.read_csv(folder / f"tunnel/{name}.csv") for name in ("reference", *aims.table)]
    yield "light tunnel", case(frames, [[], *([name] for name in aims.target)], "tunnel/edges.csv")
    cells = np.log(pandas.read_csv(folder / "sachs.tsv", sep="\t") + 10)
    ends = np.cumsum(SACHS_ROWS)
    frames = [cells[end - rows : end] for rows, end in zip(SACHS_ROWS, ends, strict=True)]
    yield "Sachs", case(frames, SACHS_TARGETS, "sachs_edges.csv")


def marks_of(tables: Sequence[np.ndarray], stated: Sequence[list[int]]) -> np.ndarray:
    """Return what the peers need to split pooled rows: each row's table, and its target or -1."""
    marks = [[number, *own, -1][:2] for number, own in enumerate(stated)]
    return np.repeat(marks, list(map(len, tables)), axis=0)


def estimates(run: Run, method: str, cases: Cases) -> Iterable[Any]:
    """Return each case's graph. The peers get standardised rows."""
    if method == "targets stated":
        return [jl.discover_experiments(case.tables, targets=case.stated) for case in cases]
    if method == "targets unknown":
        return [jl.discover_experiments(case.tables) for case in cases]
    pooled = [np.concatenate(case.tables) for case in cases]
    if method == "discover, pooled":
        return map(jl.discover, pooled)
    if method == "FLOP":
        return peers.graphs(run, method, list(map(standardized, pooled)))
    m, fewest = len(cases[0].edges), min(map(len, cases[0].tables))
    if fewest < m or (method == "GnIES" and m > 12):
        return []
    marks = [marks_of(case.tables, case.stated) for case in cases]
    rows = list(map(np.hstack, zip(map(standardized, pooled), marks, strict=True)))
    most = run.size(tiny=1, quick=1, full=3) if method == "GnIES" else None  # it is slow
    return peers.graphs(run, method, rows[:most])


def score(found: Any, case: Case) -> Row:
    """Add to the errors a `tally` of a fit's targets, where the true ones are known."""
    is_known = case.targets is not None and getattr(found, "targets", None) is not None
    return edge_errors(found, case) | (tally(found.targets, case.targets) if is_known else {})


def relative_time(case: Case) -> Row:
    """Return the warm time, as a multiple of that of `discover` on the pooled rows."""
    ours, _ = timed(lambda: jl.discover_experiments(case.tables, targets=case.stated))
    pooled = np.concatenate(case.tables)
    return {"ratio": ours / timed(lambda: jl.discover(pooled))[0]}


def compare(run: Run) -> None:
    keys = run.keys(run.size(tiny=1, quick=10, full=60))
    designs = {name: [drawn(key, **own) for key in keys] for name, own in run.some(DESIGNS)}
    designs |= {name: [case] for name, case in real(run.options.real)} if run.options.real else {}
    found = contest(run, designs, METHODS, estimates, score)
    table = by_method(found, wrong_and_f1)
    unknown = found[found.method == "targets unknown"].dropna(subset="found")
    table["F1 of targets"] = by_method(unknown, lambda rows: f"{pooled_f1(rows):.2f}")
    times = measure({name: cases[:10] for name, cases in designs.items()}, relative_time)
    table["time / pooled"] = times.groupby("design").ratio.median()
    run.frame("Wrong edges (F1)", table.fillna(""))


main = Command("disturbed", __doc__, [compare])

if __name__ == "__main__":
    main()
