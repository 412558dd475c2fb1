"""Hidden causes and feedback: wrong arrows beside the peers', and what `analyze` believes.

An arrow is wrong if it is false or missed, so a reversed one counts twice. A link is a pair with
an arrow either way. Where a peer marks a hidden cause or an unknown order, it has no arrow.
"""

import functools
import itertools
import time
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np

import jlingam as jl
from experiments.benchmarks import peers
from experiments.benchmarks.flawed import FLAWS, flawed_table
from experiments.benchmarks.whole_tables import (
    DESIGNS,
    PRICE,
    QUANTITY,
    Case,
    cases,
    feedback_networks,
    market,
    tiered_tables,
)
from experiments.harness import Run, parser, run_sections

# name -> the options of `discover`
OURS: dict[str, dict[str, Any]] = {
    "discover": {},
    "hidden": {"hidden": True},
    "feedback": {"feedback": True},
    "both": {"hidden": True, "feedback": True},
}
PEERS = ("FCI", "BottomUpParceLiNGAM", "RCD")
ARROWS = ("wrong arrows", "false", "missed", "wrong links", "precision", "recall", "CPU seconds")
BELIEVED = (
    *("believed", "% of them false", "% of true edges believed"),
    *("% of nonzero effects covered", "% of all covered", "median width"),
    *("% with a hidden cause", "% with a loop"),
)


def estimates(run: Run, method: str, tables: Sequence[np.ndarray]) -> tuple[np.ndarray, float]:
    """Return the graphs (k, m, m) of standardised tables, and the CPU seconds for one.

    Ours is a median, which leaves out compiling. A peer's is a mean.
    """
    X = np.array(tables, np.float64)
    X = (X - X.mean(axis=1, keepdims=True)) / X.std(axis=1, keepdims=True)
    if method in PEERS:
        found = peers.run_once(run.folder / "peers", run.options.peers, method, X)
        return np.nan_to_num(found["adjacency"]), float(found["cpu_seconds"]) / len(X)
    graphs, times = [], [time.process_time()]
    for table in X:
        graphs.append(np.asarray(jl.discover(table, **OURS[method]).adjacency))
        times.append(time.process_time())
    return np.array(graphs), float(np.median(np.diff(times)))


def arrow_figures(graphs: Any, truths: Any) -> list[float]:
    """Return the figures of `ARROWS` but the last, as means over stacks (k, m, m)."""
    found, true = np.asarray(graphs) != 0, np.asarray(truths) != 0
    false, missed = np.sum(found & ~true), np.sum(true & ~found)
    links = np.sum((found | found.mT) != (true | true.mT)) / 2
    metrics = jl.graphs.precision, jl.graphs.recall
    shares = [float(jax.vmap(metric)(found, true).mean()) for metric in metrics]
    return [*np.divide([false + missed, false, missed, links], len(true)), *shares]


def scored(run: Run, method: str, found: Sequence[Case]) -> list[float]:
    """Return a method's figures of `ARROWS`."""
    tables, truths = zip(*found, strict=True)
    graphs, seconds = estimates(run, method, tables)
    return [*arrow_figures(graphs, truths), seconds]


def findings(fit: jl.Fit) -> list[bool]:
    """Tell whether a fit has a hidden cause, and whether a loop."""
    return [bool(fit.bidirected.any()), bool(fit.loops)]


def intervals(analysis: jl.Analysis, truth: np.ndarray) -> Iterator[tuple[bool, bool, float]]:
    """Yield for each pair whether it has a total effect, whether that is covered, and the width."""
    totals, scale = np.asarray(jl.graphs.equilibrium_effects(truth)), np.asarray(analysis.scale)
    for i, j in itertools.permutations(range(len(truth)), 2):
        effect = analysis.effect(j, i)
        lower, upper = float(effect.lower), float(effect.upper)
        width = np.nan_to_num((upper - lower) * scale[j] / scale[i], nan=np.inf)
        yield totals[i, j] != 0, lower <= totals[i, j] <= upper, width


def belief_figures(analyses: Sequence[jl.Analysis], truths: Sequence[np.ndarray]) -> list[Any]:
    """Return the figures of `BELIEVED`, pooled. Widths are of nonzero effects, standardised."""
    believed, true = np.array([found.believed for found in analyses]), np.array(truths) != 0
    pairs = np.array([*itertools.chain(*map(intervals, analyses, truths))])
    nonzero = pairs[pairs[:, 0] > 0]
    return [
        believed.sum(),
        100 * np.sum(believed & ~true) / max(believed.sum(), 1),
        100 * believed[true].mean(),
        *(100 * among[:, 1].mean() for among in (nonzero, pairs)),
        np.median(nonzero[:, 2]),
        *100 * np.mean([findings(found.fit) for found in analyses], axis=0),
    ]


def between_tiers(edges: Any, tiers: np.ndarray) -> list[int]:
    """Count ``edges`` (m, m); those that run forwards between ``tiers`` (m,); and backwards."""
    steps = (tiers[:, None] - tiers[None, :])[np.asarray(edges) != 0]
    return [len(steps), np.sum(steps > 0), np.sum(steps < 0)]


def drawn(run: Run, design: Any) -> list[Case]:
    count = run.options.tables or run.size(tiny=1, quick=3, full=12)
    return cases(design, count, run.options.seed)


def designs(run: Run, known: dict[str, Any]) -> list[tuple[str, Any]]:
    """List those of the ``known`` designs that the command line asks for."""
    wanted = run.options.designs
    return [(name, known[name]) for name in wanted if name in known] if wanted else run.some(known)


def analyzed(run: Run, X: Any, **options: Any) -> jl.Analysis:
    return jl.analyze(jax.random.key(run.options.seed), X, **options)


def arrows(run: Run) -> None:
    rows = []
    for name, design in designs(run, DESIGNS):
        found = drawn(run, design)
        rows += [[name, method, *scored(run, method, found)] for method in run.options.methods]
    run.table("Arrows in a table", ("design", "method", *ARROWS), rows)


def believed(run: Run) -> None:
    rows = []
    for name, design in designs(run, DESIGNS):
        tables, truths = zip(*drawn(run, design), strict=True)
        rows.append([name, *belief_figures([analyzed(run, X) for X in tables], truths)])
    run.table("What analyze believes, and its 95% intervals", ("design", *BELIEVED), rows)


def demand(run: Run) -> None:
    effects = [analyzed(run, X).effect(PRICE, QUANTITY) for X, _ in drawn(run, market)]
    estimate, lower, upper = np.transpose([[e.estimate, e.lower, e.upper] for e in effects])
    row = [np.median(estimate), np.median(lower), np.median(upper)]
    row.append(100 * np.mean((lower <= -0.8) & (upper >= -0.8)))
    run.table("The slope of demand, -0.8", ("median", "lower", "upper", "% covered"), [row])


def misfit(run: Run) -> None:
    rows = []
    for name, flaw in designs(run, FLAWS):
        tables = [X for X, _ in drawn(run, functools.partial(flawed_table, **flaw))]
        for method, fits in (
            ("analyze", [analyzed(run, X, replicates=0).fit for X in tables]),
            ("both", [jl.discover(X, **OURS["both"]) for X in tables]),
        ):
            rows.append([name, method, *100 * np.mean(list(map(findings, fits)), axis=0)])
    run.table("Misfit with no hidden cause or loop", ("flaw", "method", *BELIEVED[-2:]), rows)


def networks(run: Run) -> None:
    rows, found = [], dict(feedback_networks(run.options.real / "feedback"))
    for method in run.options.methods:
        figures = {name: scored(run, method, [case])[:-1] for name, case in found.items()}
        figures["mean"] = np.mean(list(figures.values()), axis=0).tolist()
        rows += [[name, method, *row] for name, row in figures.items()]
    run.table("Simulated fMRI with loops", ("network", "method", *ARROWS[:-1]), rows)


def tiers(run: Run) -> None:
    counts = {}
    for name, frame, coded, places in tiered_tables(run.options.real / "tiered"):
        analysis = analyzed(run, frame, categorical=coded or None)
        kinds = analysis.fit.adjacency, analysis.believed
        counts[name] = [*itertools.chain(*(between_tiers(edges, places) for edges in kinds))]
        counts[name] += map(int, findings(analysis.fit))
    counts["all"] = np.sum(list(counts.values()), axis=0).tolist()
    header = (
        *("table", "edges", "forwards", "backwards"),
        *("believed", "believed forwards", "believed backwards", "hidden cause", "loop"),
    )
    run.table("Edges between tiers, with no prior", header, [[k, *v] for k, v in counts.items()])


def main(argv: Sequence[str] | None = None) -> None:
    arguments, methods = parser(__doc__), [*OURS, *PEERS]
    peers.add_option(arguments)
    arguments.add_argument("--designs", nargs="+", choices=[*DESIGNS, *FLAWS], metavar="NAME")
    arguments.add_argument("--methods", nargs="+", choices=methods, default=methods)
    arguments.add_argument("--tables", type=int, help="of each design")
    simulated = [arrows, believed, demand, misfit]
    run_sections("whole_models", arguments, argv, simulated=simulated, real=[networks, tiers])


if __name__ == "__main__":
    warnings.simplefilter("ignore", jl.JlingamWarning)
    main()
