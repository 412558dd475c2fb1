"""Time each job beside the ``lingam`` package, on the same arrays, in one run."""

import functools
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas
from jax import Array

import jlingam as jl
from experiments.benchmarks import peers
from experiments.benchmarks.tables import confounded_table, dag_table, komatsu_table
from experiments.harness import Run, parser

# ngBap is not on PyPI. On another machine it took this share of the peer's multiscale loop.
NGBAP_SHARE = 0.73


def timed(work: Callable[[], Any], repeats: int = 3) -> tuple[float, float]:
    """Return the median warm time, and how much longer the first call took."""
    times = []
    for _ in range(1 + repeats):
        started = time.perf_counter()
        jax.block_until_ready(work())
        times.append(time.perf_counter() - started)
    warm = float(np.median(times[1:] or times))
    return warm, max(times[0] - warm, 0)


def _execute(command: list[str]) -> None:
    subprocess.run(command, check=True, capture_output=True)


def main(argv: Sequence[str] | None = None) -> None:
    arguments = parser(__doc__)
    peers.add_option(arguments)
    run = Run("speed", arguments.parse_args(argv))
    key, count = jax.random.key(run.options.seed), run.size(tiny=4, quick=100, full=1000)
    rows = []

    def peer(method: str, X: Any, **extra: Any) -> float:
        return float(peers.run_peer(run.options.peers, method, X, **extra)["seconds"])

    def compare(job: str, work: Callable[[], Any], theirs: float, repeats: int = 3) -> None:
        warm, compiling = timed(work, repeats)
        rows.append((job, warm, round(compiling, 1), theirs, f"{theirs / warm:.3g}x"))
        print(*rows[-1], file=sys.stderr)

    X = np.asarray(komatsu_table(key))
    sizes = np.rint(np.geomspace(9000, 1000 / 9, 13)).astype(int)
    loop = peer("multiscale", X, sizes=sizes, replicates=count)
    compare(
        f"multiscale_bootstrap, 1000 x 6, 13 x {count}",
        lambda: jl.multiscale_bootstrap(key, X, replicates=count),
        loop,
    )
    path = run.folder / "table.npy"
    np.save(path, X)
    for method in ("ica", "discover"):
        command = [
            sys.executable,
            "-m",
            "jlingam",
            "fit",
            str(path),
            "--no-cache",
            "--method",
            method,
            "--replicates",
            str(count),
        ]
        compare(
            f"the command from cold, --method {method}",
            functools.partial(_execute, command),
            loop,
            0,
        )

    def in_chunks(estimator: Callable[[Array], Any], tables: Array) -> Callable[[], Any]:
        work = jax.jit(lambda tables: jax.lax.map(estimator, tables, batch_size=min(50, count)))
        return lambda: work(tables)

    tables = jl.sweep(key, komatsu_table, count)
    compare(
        f"ica_lingam, one start, {count} tables of 1000 x 6",
        in_chunks(lambda X: jl.ica_lingam(X, restarts=1), tables),
        peer("unpruned", tables),
    )
    tables = tables[:, :, :5]
    compare(
        f"ica_lingam and prune_by_tests, {count} tables of 1000 x 5",
        in_chunks(lambda X: jl.prune_by_tests(X, jl.ica_lingam(X)), tables),
        peer("ICALiNGAM", tables),
    )
    mixed, effects = dag_table(key, 100, 5000)
    for noise, table in (("Laplace", jl.simulate.sample(key, effects, 5000)), ("mixed", mixed)):
        large = np.asarray(table)
        compare(
            f"ica_lingam, one start, 5000 x 100, {noise} noise",
            functools.partial(jl.ica_lingam, large, restarts=1),
            peer("unpruned", large[None]),
        )

    tall = np.asarray(dag_table(key, 50, 2000)[0])
    direct = peers.run_peer(run.options.peers, "DirectLiNGAM", tall[None])
    compare("direct_lingam, 2000 x 50", lambda: jl.direct_lingam(tall), float(direct["seconds"]))
    compare("discover, 2000 x 50", lambda: jl.discover(tall), float(direct["seconds"]))
    same = np.sum(direct["order"][0] == np.asarray(jl.direct_lingam(tall).order))
    print(f"direct_lingam and DirectLiNGAM put {same} of 50 variables in the same place")
    compare(
        f"bootstrap of direct_lingam, {count} of 1000 x 6",
        lambda: jl.bootstrap(key, X, estimator=jl.direct_lingam, replicates=count),
        peer("bootstrap", X, replicates=count),
    )
    fit = jl.direct_lingam(X)
    compare("HSIC for all pairs, 1000 x 6", lambda: jl.check_assumptions(X, fit), peer("hsic", X))

    wide = np.asarray(dag_table(key, 100, 30, "Shimizu 2012")[0])
    theirs = peer("HighDimDirectLiNGAM", wide[None])
    compare("highdim_lingam, 30 x 100", lambda: jl.highdim_lingam(wide), theirs)
    compare(
        "highdim_lingam and total_effects, 30 x 100",
        lambda: jl.total_effects(wide, jl.highdim_lingam(wide)),
        theirs,
    )
    compare("discover, 30 x 100", lambda: jl.discover(wide), theirs)

    long, ngbap = np.asarray(confounded_table(key, 50_000)), NGBAP_SHARE * loop * 1000 / count
    compare("bang, 50,000 x 5 (ngBap, scaled)", lambda: jl.bang(long), ngbap)
    compare("discover_hidden, 50,000 x 5 (ngBap, scaled)", lambda: jl.discover_hidden(long), ngbap)

    def trial(key: Array) -> Array:
        return jl.ica_lingam(komatsu_table(key)).adjacency

    chunk = jax.jit(jax.vmap(lambda k: trial(jax.random.fold_in(key, k))))
    by_hand = timed(
        lambda: jnp.concatenate([chunk(np.arange(k, k + 100)) for k in range(0, 2000, 100)])
    )[0]
    compare(
        "sweep, 2000 fits (hand-chunked jit(vmap))", lambda: jl.sweep(key, trial, 2000), by_hand
    )

    path = run.folder / "large.csv"
    block = (
        pandas.DataFrame(np.random.default_rng(0).laplace(size=(1000, 20)))
        .add_prefix("v")
        .to_csv(index=False, float_format="%.6f")
    )
    header, _, body = block.partition("\n")
    path.write_text(f"{header}\n{body * count}")
    compare(
        f"read_table, {1000 * count:,} x 20 (pandas.read_csv)",
        lambda: jl.read_table(path),
        timed(lambda: pandas.read_csv(path).shape, 1)[0],
        1,
    )
    path.unlink()
    run.table("Seconds", ("job", "ours, warm", "compiling", "peer", "speed-up"), rows)


if __name__ == "__main__":
    main()
