"""Which variable started a fault, beside z-scores and BARO."""

import functools
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas
from pandas import DataFrame

import jlingam as jl
from experiments.benchmarks import peers
from experiments.benchmarks.command import Command
from experiments.benchmarks.contests import Cases, by_method, contest, means, measure
from experiments.benchmarks.faulty_tables import DESIGNS, Case, linear, real
from experiments.benchmarks.scoring import Row
from experiments.benchmarks.tables import shuffled
from experiments.benchmarks.timing import timed
from experiments.harness import Run

METHODS = ("root_causes", "with outcome", "z-scores", "BARO")
# faulty rows, normal rows and variables
UNCHANGED = [(1, 1000, 20), (10, 1000, 20), (1000, 1000, 20), (10, 100, 20), (5, 30, 40)]


def by_z_score(case: Case) -> int:
    """Choose the mean that moved most, with 0.1% of the normal one added to its deviation."""
    normal, faulty = map(np.ma.masked_invalid, case[:2])
    mean = normal.mean(axis=0)
    return int(np.argmax(abs(faulty.mean(axis=0) - mean) / (normal.std(axis=0) + abs(mean) / 1000)))


def firsts(run: Run, method: str, cases: Cases, seconds: int) -> Iterable[Any]:
    """Return the variable that a ``method`` ranks first; a peer gets only so many ``seconds``."""
    if method == "z-scores":
        return map(by_z_score, cases)
    if method == "root_causes":
        return [jl.root_causes(case.normal, case.faulty).ranking[0] for case in cases]
    if method == "with outcome":
        named = [case for case in cases if case.outcome is not None]
        return [jl.root_causes(*case[:2], outcome=case.outcome).ranking[0] for case in named]
    tables, n = [np.vstack(case[:2]) for case in cases], len(cases[0].normal)
    return peers.run_peer(
        run.options.peers, method, tables, 4 * seconds, "fault_worker", n=n, seconds=seconds
    )["first"]


def score(named: int, case: Case) -> Row:
    return {"named": named, "cause": case.cause}


def hits(rows: DataFrame) -> str:
    """Write the % of cases whose cause comes first; or the counts, if not all were tried."""
    right = rows.named == rows.cause
    if (rows.named < 0).all():
        return "fails"
    if len(rows) < rows.tables.iloc[0]:
        return f"{right.sum()} of {len(rows)}"
    return f"{100 * right.mean():.0f}"


def times(run: Run) -> None:
    """Warm seconds of a fit of 1,000 rows, of a call given it, and of compiling."""
    m = run.size(tiny=20, quick=100, full=100)
    normal, faulty, *_ = linear(np.random.default_rng(0), 10, m=m)
    call = functools.partial(jl.root_causes, normal, faulty, fit=jl.discover(normal))
    row = [timed(lambda: jl.discover(normal))[0], *timed(call)]
    run.table(f"Seconds on 1000 x {m}", ("discover", "root_causes", "compiling"), [row])


def alarms(run: Run) -> None:
    count = run.size(tiny=3, quick=30, full=200)
    designs = {
        f"{rows} faulty rows, after {n} x {m}": [
            linear(rng, rows, shift=0, n=n, m=m) for rng in run.generators(count)
        ]
        for rows, n, m in UNCHANGED[: run.size(tiny=1, quick=2, full=5)]
    }
    found = measure(designs, lambda case: {"% named": bool(jl.root_causes(*case[:2]).culprits())})
    run.frame("Where nothing changed", 100 * means(found))


def causes(run: Run) -> None:
    def tried(designs: Iterable[tuple[str, Cases]], seconds: int) -> DataFrame:
        """The cases are shuffled, since a peer may get through only the first."""
        mixed = {name: [cases[k] for k in shuffled(len(cases))] for name, cases in designs}
        return contest(run, mixed, METHODS, functools.partial(firsts, seconds=seconds), score)

    count = run.size(tiny=3, quick=30, full=200)
    drawn = [(name, list(map(draw, run.generators(count)))) for name, draw in run.some(DESIGNS)]
    found = tried(drawn, 15)
    if run.options.real:
        found = pandas.concat([found, tried(real(run.options.real), 45)])
    run.frame("% of faults whose cause comes first", by_method(found, hits))


main = Command("faults", __doc__, [times, alarms, causes])

if __name__ == "__main__":
    main()
