"""Learning from experiments, beside GIES, GnIES, UT-IGSP and methods that pool the rows."""

import functools
import subprocess
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas

import jlingam as jl
from experiments.benchmarks import peers
from experiments.benchmarks.speed import timed
from experiments.harness import Run, parser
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
    stated: list[list[int]]
    edges: np.ndarray
    targets: np.ndarray | None = None  # (tables, m), side effects included


def drawn(
    key: jax.Array, sizes: Sequence[int] = (200,) * 5, side_effects: int = 0, **options: Any
) -> Case:
    """In each later table, shift one noise of 12 by two deviations, and halve or double it."""
    (dag_key, weight_key, order_key, data_key), g, m = jax.random.split(key, 4), len(sizes), 12
    effects = simulate.uniform_weights(
        weight_key, simulate.random_dag(dag_key, m, edges=19), 0.3, 1
    )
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
    return Case(list(map(np.asarray, tables)), stated, np.asarray(model.adjacency), moved)


def real(folder: Path) -> Iterator[tuple[str, Case]]:
    """Yield the light tunnel's nine tables, and Sachs' nine conditions as log(x + 10)."""

    def case(frames: list[Any], targets: Any, file: str) -> Case:
        names, listed = (
            list(np.random.default_rng(0).permutation(frames[0].columns)),
            pandas.read_csv(folder / file),
        )
        edges = pandas.crosstab(listed.effect, listed.cause).reindex(
            names, columns=names, fill_value=0
        )
        stated = [[names.index(name) for name in own] for own in targets]
        return Case([frame[names].to_numpy(float) for frame in frames], stated, edges.to_numpy())

    aims = pandas.read_csv(folder / "tunnel/targets.csv")
    frames = [pandas.read_csv(folder / f"tunnel/{name}.csv") for name in ("reference", *aims.table)]
    yield "light tunnel", case(frames, [[], *([name] for name in aims.target)], "tunnel/edges.csv")
    cells, ends = (
        np.log(pandas.read_csv(folder / "sachs.tsv", sep="\t") + 10),
        np.cumsum(SACHS_ROWS),
    )
    frames = [cells[end - rows : end] for rows, end in zip(SACHS_ROWS, ends, strict=True)]
    yield "Sachs", case(frames, SACHS_TARGETS, "sachs_edges.csv")


def graphs(run: Run, method: str, cases: Sequence[Case]) -> Any:
    """Return each case's graph by a ``method``. The peers get standardised rows."""
    if method == "targets stated":
        return [jl.discover_experiments(case.tables, targets=case.stated) for case in cases]
    if method == "targets unknown":
        return [jl.discover_experiments(case.tables) for case in cases]
    pooled = [np.concatenate(case.tables) for case in cases]
    if method == "discover, pooled":
        return list(map(jl.discover, pooled))
    rows = [(X - X.mean(axis=0)) / X.std(axis=0) for X in pooled]
    for k, case in enumerate(cases if method != "FLOP" else ()):
        marks = [[number, *own, -1][:2] for number, own in enumerate(case.stated)]
        rows[k] = np.hstack([rows[k], np.repeat(marks, list(map(len, case.tables)), axis=0)])
    return peers.run_peer(run.options.peers, method, rows)["adjacency"]


def errors(run: Run, method: str, cases: Sequence[Case]) -> str:
    """Write the mean wrong edges, and the F1 in brackets."""
    m, fewest = len(cases[0].edges), min(map(len, cases[0].tables))
    if (method in BY_TABLE and fewest < m) or (method == "GnIES" and m > 12):
        return "not run"
    if method == "GnIES":  # it is slow
        cases = cases[: run.size(tiny=1, quick=1, full=3)]
    try:
        pairs = list(zip(graphs(run, method, cases), cases, strict=True))
    except subprocess.CalledProcessError:
        return "fails"
    metrics = jl.graphs.structural_hamming_distance, jl.graphs.f1_score
    means = (np.mean([metric(graph, case.edges) for graph, case in pairs]) for metric in metrics)
    return "{:.2f} ({:.2f})".format(*means)


def f1_of_targets(cases: Sequence[Case]) -> float:
    """Score the targets that are found when none is stated, over all the cases."""
    found = np.array([jl.discover_experiments(case.tables).targets for case in cases])
    true = np.array([case.targets for case in cases])
    return 2 * np.sum(found & true) / (found.sum() + true.sum())


def relative_time(case: Case) -> float:
    """Return the warm time, as a multiple of that of `discover` on the pooled rows."""
    ours = functools.partial(jl.discover_experiments, case.tables, targets=case.stated)
    return timed(ours)[0] / timed(functools.partial(jl.discover, np.concatenate(case.tables)))[0]


def main(argv: Sequence[str] | None = None) -> None:
    arguments = parser(__doc__)
    peers.add_option(arguments)
    arguments.add_argument("--real", type=Path, metavar="FOLDER", help="see `real`")
    run = Run("disturbed", arguments.parse_args(argv))
    keys = jax.random.split(jax.random.key(run.options.seed), run.size(tiny=1, quick=10, full=60))
    studies = [(name, [drawn(key, **own) for key in keys]) for name, own in run.some(DESIGNS)]
    studies += [(name, [case]) for name, case in real(run.options.real)] if run.options.real else []
    rows = [
        [
            name,
            *(errors(run, method, cases) for method in METHODS),
            "" if cases[0].targets is None else f"{f1_of_targets(cases):.2f}",
            np.median(list(map(relative_time, cases[:10]))),
        ]
        for name, cases in studies
    ]
    run.table("Wrong edges (F1)", ("design", *METHODS, "F1 of targets", "time / pooled"), rows)


if __name__ == "__main__":
    main()
