"""Time series, groups and missing cells, beside lingam: wrong edges, coverage and time."""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jlingam as jl
from experiments.benchmarks import peers
from experiments.benchmarks.flawed import FLAWS, flawed_table, real_tables
from experiments.benchmarks.speed import timed
from experiments.benchmarks.tables import MIXED_NOISE
from experiments.harness import Run, parser
from jlingam import simulate

LAGS = 3
_LARGEST_ROOT = 0.95


def random_model(key: Array, dag: Array, high: float = 1.2) -> simulate.Model:
    """Give ``dag`` weights of either sign from 0.3, and noises and means, of its own."""
    keys, m = jax.random.split(key, 3), len(dag)
    return simulate.model(
        simulate.uniform_weights(keys[0], dag, 0.3, high),
        noise=MIXED_NOISE,
        noise_scale=jax.random.uniform(keys[1], (m,), minval=0.5, maxval=2),
        offset=2 * jax.random.normal(keys[2], (m,)),
    )


def series(key: Array, n: int, m: int = 10, own_past: bool = True) -> tuple[Array, Array]:
    """Draw a series (n, m) with two lags, and its effects (1 + LAGS, m, m) at each."""
    keys = jax.random.split(key, 7)
    dag = simulate.random_dag(keys[0], m, degree=2.5)
    model = simulate.shuffle(keys[1], random_model(keys[2], dag, 0.9))
    edges = jax.random.bernoulli(keys[3], (0.8 if own_past else 1.25) / m, (2 * m, m))
    lagged = simulate.uniform_weights(keys[4], edges, 0.2, 0.5).reshape(2, m, m)
    if own_past:
        persistence = jax.random.uniform(keys[5], (m,), minval=0.3, maxval=0.6)
        lagged = lagged.at[0, np.arange(m), np.arange(m)].set(persistence)
    at_once = jnp.eye(m) + jl.graphs.path_sums(model.adjacency)
    companion = jnp.vstack([jnp.hstack(at_once[None] @ lagged), jnp.eye(m, 2 * m)])
    if np.abs(np.linalg.eigvals(companion)).max() > _LARGEST_ROOT:
        return series(jax.random.fold_in(key, 7), n, m, own_past)
    effects = jnp.concatenate([model.adjacency[None], lagged, jnp.zeros((LAGS - 2, m, m))])
    return simulate.series(keys[6], model, lagged, n), effects


def groups(key: Array, count: int = 4, n: int = 40, shared: bool = False) -> tuple[Array, Array]:
    """Draw tables (count, n, 10) on one graph, each with its own model unless ``shared``."""
    keys = jax.random.split(key, 4)
    dag, order = simulate.random_dag(keys[0], 10, edges=16), jax.random.permutation(keys[1], 10)
    dag = dag[order][:, order]
    models = [
        random_model(jax.random.fold_in(keys[2], 0 if shared else k), dag) for k in range(count)
    ]
    return jnp.stack(simulate.groups(keys[3], models, n)), dag


def with_gaps(key: Array, by: int | None = None, **flaw: Any) -> tuple[Array, Array]:
    """Draw a table of the flawed benchmark, and lose a fifth of its cells."""
    table_key, gap_key = jax.random.split(key)
    X, effects = flawed_table(table_key, **flaw)
    return simulate.missing_cells(gap_key, X, 0.2, by), effects


def series_with_gaps(key: Array) -> tuple[Array, Array]:
    """Draw a series of 1,000 steps, and lose a tenth of its cells."""
    X, effects = series(key, 1000)
    return simulate.missing_cells(jax.random.fold_in(key, 1), X, 0.1), effects


def effects_by_lag(X: Any) -> Array:
    fit = jl.discover_series(X, lags=LAGS, missing=True)
    assert fit.lagged is not None
    return jnp.concatenate([fit.adjacency[None], fit.lagged])


# kind -> our estimator, and the peer's name in `peer_worker`
METHODS: dict[str, tuple[Callable[[Any], Any], str]] = {
    "series": (effects_by_lag, "VARLiNGAM"),
    "groups": (lambda X: jl.discover_groups(X).adjacency.any(axis=0), "MultiGroupDirectLiNGAM"),
    "gaps": (lambda X: jl.discover(X, missing=True).adjacency, "complete rows"),
}
DESIGNS: dict[str, tuple[str, Callable[[Array], tuple[Array, Array]]]] = {
    "series of 200": ("series", functools.partial(series, n=200)),
    "series of 1,000": ("series", functools.partial(series, n=1000)),
    "series of 1,000, a tenth missing": ("series", series_with_gaps),
    "series of 200, with no own past": ("series", functools.partial(series, n=200, own_past=False)),
    "serial rows, within a step": (
        "series",
        functools.partial(flawed_table, **FLAWS["serial rows"]),
    ),
    "4 groups of 40": ("groups", groups),
    "the same, with one model": ("groups", functools.partial(groups, shared=True)),
    "a fifth missing": ("gaps", with_gaps),
    "the same, by one column's value": ("gaps", functools.partial(with_gaps, by=0)),
    "the same, with outliers": ("gaps", functools.partial(with_gaps, **FLAWS["outliers"])),
}


def wrong_edges(found: np.ndarray, truth: np.ndarray) -> float:
    """Count them within a step, and at each lag if the ``truth`` has lags."""
    found, truth = (
        np.asarray(graph).reshape(-1, *truth.shape[-2:]) != 0 for graph in (found, truth)
    )
    lagged = np.sum(found[1 : len(truth)] != truth[1:])
    return float(jl.graphs.structural_hamming_distance(found[0], truth[0]) + lagged)


def compared(run: Run, kind: str, data: Sequence[Any], truths: Sequence[Any]) -> list[float]:
    """Return the mean number of true edges, our wrong ones, and the peer's."""
    ours, peer = METHODS[kind]
    theirs = peers.run_peer(run.options.peers, peer, data)["adjacency"]
    estimates: list[Any] = [np.zeros_like(truths), list(map(ours, data)), theirs]
    return [float(np.mean(list(map(wrong_edges, found, truths)))) for found in estimates]


def real_groups(folder: Path) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    """Yield each data set's name, groups and graph. The peer's file needs groups of one length."""
    sets = {name: data for name, *data in real_tables(folder)}
    for name in ("NetSim 2", "NetSim 6"):
        yield name, sets[name][0], sets[name][1]
    tunnels = [tables[0][:1000] for name, (tables, _) in sets.items() if "tunnel" in name]
    yield "three tunnel tables", np.stack(tunnels), sets["light tunnel"][1]


def coverage(kind: str, data: Sequence[Any], truths: Sequence[Any]) -> list[float]:
    """Return the % of true strengths in their 95% Wald intervals: of all, and of those found."""
    counts = np.zeros((2, 2))
    for X, truth in zip(data, truths, strict=True):
        estimator: Any = jl.discover_series if kind == "series" else jl.discover
        fit = estimator(X, missing=True)
        test = jl.wald_test(X, fit)
        limits = np.array(test.interval())
        if test.lagged is not None:
            limits = np.concatenate([limits[:, None], test.lagged.interval()], axis=1)
        lower, upper, true = limits[0][truth != 0], limits[1][truth != 0], truth[truth != 0]
        found = np.asarray(fit.adjacency != 0)
        found = (np.concatenate([found[None], fit.lagged != 0]) if test.lagged else found)[
            truth != 0
        ]
        covered = (lower <= true) & (true <= upper)
        counts += [covered.sum(), covered[found].sum()], [len(true), found.sum()]
    return list(100 * counts[0] / counts[1])


def band_coverage(data: Sequence[Any], truths: Sequence[Any]) -> list[float]:
    """Return the % of nonzero responses to ten steps in the bands of `analyze`; and of sums."""
    covered: list[list[bool]] = [[], []]
    for number, (X, truth) in enumerate(zip(data, truths, strict=True)):
        analysis = jl.analyze(jax.random.key(number), X, estimator=jl.discover_series)
        model = dataclasses.replace(analysis.fit, adjacency=truth[0], lagged=truth[1:])
        for cumulative, own in enumerate(covered):
            true = np.asarray(model.impulse_responses(cumulative=bool(cumulative)))
            lower, upper = analysis.response_interval(cumulative=bool(cumulative))
            own += np.asarray((lower <= true) & (true <= upper))[(true != 0) & (true != 1)].tolist()
    return [100 * float(np.mean(own)) for own in covered]


def timings(run: Run, key: Array) -> Iterator[list[Any]]:
    """Time each kind beside its peer, then at ten times the size."""
    n, m = run.size(tiny=(200, 10), quick=(2000, 30), full=(2000, 30))
    jobs = [("series", series(key, n, m)[0], True)]
    if run.options.size != "tiny":
        jobs += [
            ("series", series(key, 10 * n, m)[0], False),
            ("groups", groups(key, 10, 200)[0], True),
            ("groups", groups(key, 100, 200)[0], False),
            ("groups", groups(key, 10, 2000)[0], False),
            ("gaps", with_gaps(key)[0], True),
        ]
    for kind, X, beside_peer in jobs:
        ours, peer = METHODS[kind]
        seconds = timed(functools.partial(ours, np.asarray(X)), 5)
        row: list[Any] = [f"{kind}, {' x '.join(map(str, X.shape))}", *seconds, "", ""]
        if beside_peer:
            theirs = float(peers.run_peer(run.options.peers, peer, [X])["seconds"])
            row[-2:] = theirs, theirs / row[1]
        yield row


def main(argv: Sequence[str] | None = None) -> None:
    arguments = parser(__doc__)
    peers.add_option(arguments)
    arguments.add_argument("--real", type=Path, metavar="FOLDER", help="see `real_tables`")
    run = Run("shapes", arguments.parse_args(argv))
    key, count = jax.random.key(run.options.seed), run.size(tiny=1, quick=10, full=50)
    run.table(
        "Seconds", ("job", "ours", "compiling", "lingam", "speed-up"), list(timings(run, key))
    )
    rows, covered = [], []
    for name, (kind, design) in run.some(DESIGNS):
        data, truths = zip(
            *jax.device_get(list(map(design, jax.random.split(key, count)))), strict=True
        )
        rows.append([name, *compared(run, kind, data, truths)])
        if name.startswith("series") or kind == "gaps":
            covered.append([name, *coverage(kind, data, truths)])
        if name == "series of 1,000":
            header = "% of responses", "% of their sums"
            run.table("Coverage of the bands", header, [band_coverage(data[:20], truths[:20])])
    for name, tables, truth in real_groups(run.options.real) if run.options.real else ():
        rows.append([name, *compared(run, "groups", [tables], [truth])])
    run.table(f"Wrong edges, over {count} draws", ("design", "no edges", "ours", "lingam"), rows)
    run.table("Coverage of the 95% intervals", ("design", "% of all", "% of those found"), covered)


if __name__ == "__main__":
    main()
