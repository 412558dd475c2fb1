"""Hidden causes and feedback: wrong arrows beside the peers', and what `analyze` believes.

An arrow is wrong if it is false or missed, so a reversed one counts twice. A link is a pair with
an arrow either way. Where a peer marks a hidden cause or an unknown order, it has no arrow.
"""

import functools
import itertools
import time
from typing import Any

import jax
import numpy as np
import pandas
from jax import Array
from pandas import DataFrame

import jlingam as jl
from experiments.benchmarks import peers, whole_tables
from experiments.benchmarks.command import Command
from experiments.benchmarks.contests import Case, Cases, contest, means, measure, summary, trials
from experiments.benchmarks.flawed import FLAWS, flawed_table
from experiments.benchmarks.scoring import Row, intervals, pooled_edges, pooled_intervals, tally
from experiments.benchmarks.tables import standardized
from experiments.benchmarks.timing import clocked
from experiments.benchmarks.whole_tables import DESIGNS, PRICE, QUANTITY
from experiments.harness import Run

# name -> the options of `discover`
OURS: dict[str, dict[str, Any]] = {
    "discover": {},
    "hidden": {"hidden": True},
    "feedback": {"feedback": True},
    "both": {"hidden": True, "feedback": True},
}
PEERS = ("FCI", "BottomUpParceLiNGAM", "RCD")
METHODS = (*OURS, *PEERS)


def estimates(run: Run, method: str, cases: Cases) -> list[tuple[Any, float]]:
    """Return the graph of each standardised table, and the CPU seconds for one.

    Ours is a median, which leaves out compiling. A peer's is a mean.
    """
    tables = [standardized(np.array(X, np.float64)) for X, _ in cases]
    if method in PEERS:
        found = peers.run_once(run, method, tables)
        return [(np.nan_to_num(g), found["cpu_seconds"] / len(tables)) for g in found["adjacency"]]
    estimator = functools.partial(jl.discover, **OURS[method])
    fits = [clocked(estimator, X, clock=time.process_time) for X in tables]
    median = np.median([seconds for _, seconds in fits])
    return [(fit.adjacency, median) for fit, _ in fits]


def arrow_figures(estimate: tuple[Any, float], case: Case) -> Row:
    found, true = np.asarray(estimate[0]) != 0, np.asarray(case[1]) != 0
    return {
        "wrong arrows": np.sum(found != true),
        "false": np.sum(found & ~true),
        "missed": np.sum(true & ~found),
        "wrong links": np.sum((found | found.T) != (true | true.T)) / 2,
        "precision": jl.graphs.precision(found, true),
        "recall": jl.graphs.recall(found, true),
        "CPU seconds": estimate[1],
    }


def findings(fit: jl.Fit) -> Row:
    return {
        "% with a hidden cause": 100 * fit.bidirected.any(),
        "% with a loop": 100 * bool(fit.loops),
    }


def between_tiers(edges: Any, tiers: np.ndarray) -> list[int]:
    """Count ``edges`` (m, m); those that run forwards between ``tiers`` (m,); and backwards."""
    steps = (tiers[:, None] - tiers[None, :])[np.asarray(edges) != 0]
    return [len(steps), np.sum(steps > 0), np.sum(steps < 0)]


def count(run: Run) -> int:
    return run.options.tables or run.size(tiny=1, quick=3, full=12)


def chosen(run: Run, known: dict[str, Any]) -> dict[str, Any]:
    """Return those of the ``known`` designs that the command line asks for."""
    names = run.options.designs or dict(run.some(known))
    return {name: known[name] for name in names if name in known}


def drawn(run: Run) -> dict[str, list[Case]]:
    keys, designs = run.keys(count(run)), chosen(run, DESIGNS)
    return {name: jax.device_get(list(map(draw, keys))) for name, draw in designs.items()}


def arrows(run: Run) -> None:
    if designs := drawn(run):
        found = contest(run, designs, run.options.methods, estimates, arrow_figures)
        run.frame("Arrows in a table", means(found, "tables", "method"))


def believed(run: Run) -> None:
    def trial(case: Case) -> Row:
        (X, truth), effects = case, list[Row]()
        analysis, totals = jl.analyze(run.key(), X), jl.graphs.equilibrium_effects(truth)
        scale = np.asarray(analysis.scale)
        for i, j in itertools.permutations(range(len(truth)), 2):
            effects += intervals(analysis.effect(j, i), totals[i, j], scale[j] / scale[i])
        return tally(analysis.believed, truth) | findings(analysis.fit) | {"effects": effects}

    def figures(rows: DataFrame) -> Row:
        effects = pooled_intervals(DataFrame(rows.effects.sum()))
        return pooled_edges(rows, "believed") | effects | dict(rows.filter(like="% with").mean())

    if designs := drawn(run):
        table = summary(measure(designs, trial), figures)
        run.frame("What analyze believes, and its 95% intervals", table)


def demand(run: Run) -> None:
    def trial(key: Array) -> Row:
        X = np.asarray(whole_tables.market(key)[0])  # NumPy keeps the trial in Python
        effect = jl.analyze(run.key(), X).effect(PRICE, QUANTITY)
        return {"median": effect.estimate, "lower": effect.lower, "upper": effect.upper}

    found = trials(run, trial, count(run))
    row = [*found.median(), 100 * np.mean((found.lower <= -0.8) & (found.upper >= -0.8))]
    run.table("The slope of demand, -0.8", (*found, "% covered"), [row])


def misfit(run: Run) -> None:
    def trial(key: Array, design: dict[str, Any], method: str) -> Row:
        X = np.asarray(flawed_table(key, **design)[0])  # NumPy keeps the trial in Python
        if method == "analyze":
            return findings(jl.analyze(run.key(), X, replicates=0).fit)
        return findings(jl.discover(X, **OURS[method]))

    if flaws := chosen(run, FLAWS):
        found = trials(run, trial, count(run), design=flaws, method=["analyze", "both"])
        run.frame("Misfit with no hidden cause or loop", means(found, "method"))


def networks(run: Run) -> None:
    cases = whole_tables.feedback_networks(run.options.real / "feedback")
    designs = {name: [case] for name, case in cases}
    found = contest(run, designs, run.options.methods, estimates, arrow_figures)
    table = means(pandas.concat([found, found.assign(design="mean")]), "method")
    run.frame("Simulated fMRI with loops", table.drop(columns=["tables", "CPU seconds"]))


def tiers(run: Run) -> None:
    rows: list[list[Any]] = []
    for name, (frame, coded, places) in whole_tables.tiered_tables(run.options.real / "tiered"):
        analysis = jl.analyze(run.key(), frame, categorical=coded)
        fit = analysis.fit
        counts = *between_tiers(fit.adjacency, places), *between_tiers(analysis.believed, places)
        rows.append([name, *counts, int(fit.bidirected.any()), int(bool(fit.loops))])
    header = (
        *("table", "edges", "forwards", "backwards"),
        *("believed", "believed forwards", "believed backwards", "hidden cause", "loop"),
    )
    total = ["all", *np.sum([row[1:] for row in rows], axis=0)]
    run.table("Edges between tiers, with no prior", header, [*rows, total])


main = Command("whole_models", __doc__, [arrows, believed, demand, misfit], [networks, tiers])
main.add_argument("--designs", nargs="+", choices=[*DESIGNS, *FLAWS], metavar="NAME")
main.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
main.add_argument("--tables", type=int, help="of each design")

if __name__ == "__main__":
    main()
