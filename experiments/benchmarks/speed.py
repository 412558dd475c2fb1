"""Time each job beside the ``lingam`` package, on the same arrays, in one run."""

import functools
import subprocess
import sys
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas
from jax import Array

import jlingam as jl
from experiments.benchmarks import peers
from experiments.benchmarks.tables import dag_table, komatsu_table
from experiments.benchmarks.timing import timed
from experiments.harness import Run, parser
from jlingam import simulate

Work = Callable[[], Any]
# (the job's name, our work, the peer's seconds, how often to repeat ours warm)
Jobs = Iterator[tuple[str, Work, float, int]]


class Benchmarks:
    """Groups of jobs. Each times the peer, then yields our side."""

    def __init__(self, run: Run) -> None:
        self.run, self.key = run, jax.random.key(run.options.seed)
        self.count = run.size(tiny=4, quick=100, full=1000)
        self.X = np.asarray(komatsu_table(self.key))

    def peer(self, method: str, X: Any, **extra: Any) -> float:
        return float(peers.run_peer(self.run.options.peers, method, X, **extra)["seconds"])

    def multiscale(self) -> Jobs:
        sizes = np.rint(np.geomspace(9000, 1000 / 9, 13)).astype(int)
        loop = self.peer("multiscale", self.X, sizes=sizes, replicates=self.count)
        work = functools.partial(jl.multiscale_bootstrap, self.key, self.X, replicates=self.count)
        yield f"multiscale_bootstrap, 1000 x 6, 13 x {self.count}", work, loop, 3
        path = self.run.folder / "table.npy"
        np.save(path, self.X)
        for method in ("ica", "discover"):
            flags = ["--no-cache", "--method", method, "--replicates", str(self.count)]
            command = [sys.executable, "-m", "jlingam", "fit", str(path), *flags]
            yield (
                f"the command from cold, --method {method}",
                functools.partial(_execute, command),
                loop,
                0,
            )

    def ica(self) -> Jobs:
        def trial(key: Array) -> jl.Fit:
            return jl.ica_lingam(komatsu_table(key), restarts=1)

        tables = jl.sweep(self.key, komatsu_table, self.count)
        work = _in_chunks(lambda X: jl.ica_lingam(X, restarts=1), tables)
        theirs = self.peer("unpruned", tables)
        yield (
            f"ica_lingam, one start, {self.count} tables of 1000 x 6",
            work,
            theirs,
            5,
        )
        yield (
            "the same through sweep, sampling included",
            lambda: jl.sweep(self.key, trial, self.count),
            theirs,
            5,
        )
        mixed, effects = dag_table(self.key, 100, 5000)
        for noise, table in (
            ("Laplace", jl.simulate.sample(self.key, effects, 5000)),
            ("mixed", mixed),
        ):
            large = np.asarray(table)
            work = functools.partial(jl.ica_lingam, large, restarts=1)
            yield (
                f"ica_lingam, one start, 5000 x 100, {noise} noise",
                work,
                self.peer("unpruned", large[None]),
                3,
            )

    def pruning(self) -> Jobs:
        tables = jl.sweep(self.key, komatsu_table, self.count)[:, :, :5]
        work = _in_chunks(lambda X: jl.prune_by_tests(X, jl.ica_lingam(X)), tables)
        yield (
            f"ica_lingam and prune_by_tests, {self.count} of 1000 x 5",
            work,
            self.peer("ICALiNGAM", tables),
            3,
        )

    def direct(self) -> Jobs:
        tall = np.asarray(dag_table(self.key, 50, 2000)[0])
        theirs = peers.run_peer(self.run.options.peers, "DirectLiNGAM", tall[None])
        yield (
            "direct_lingam, 2000 x 50",
            lambda: jl.direct_lingam(tall),
            float(theirs["seconds"]),
            5,
        )
        yield "discover, 2000 x 50", lambda: jl.discover(tall), float(theirs["seconds"]), 3
        same = np.sum(theirs["order"][0] == np.asarray(jl.direct_lingam(tall).order))
        print(f"direct_lingam and DirectLiNGAM put {same} of 50 variables in the same place")

    def bootstrap(self) -> Jobs:
        theirs = self.peer("bootstrap", self.X, replicates=self.count)
        work = functools.partial(
            jl.bootstrap, self.key, self.X, estimator=jl.direct_lingam, replicates=self.count
        )
        yield (
            f"bootstrap of direct_lingam, {self.count} of 1000 x 6",
            work,
            theirs,
            3,
        )
        yield (
            "the same with prune_by_lasso, in a lambda",
            functools.partial(work, estimator=lambda X: jl.prune_by_lasso(X, jl.direct_lingam(X))),
            theirs,
            3,
        )
        fit = jl.direct_lingam(self.X)
        yield (
            "HSIC for all pairs, 1000 x 6",
            lambda: jl.check_assumptions(self.X, fit),
            self.peer("hsic", self.X),
            3,
        )

    def wide(self) -> Jobs:
        X = np.asarray(dag_table(self.key, 100, 30, "Shimizu 2012")[0])
        theirs = self.peer("HighDimDirectLiNGAM", X[None])
        yield "highdim_lingam, 30 x 100", lambda: jl.highdim_lingam(X), theirs, 3
        yield (
            "highdim_lingam and total_effects, 30 x 100",
            lambda: jl.total_effects(X, jl.highdim_lingam(X)),
            theirs,
            3,
        )
        yield "discover, 30 x 100", lambda: jl.discover(X), theirs, 3

    def sweep(self) -> Jobs:
        def trial(key: Array) -> Array:
            return jl.ica_lingam(komatsu_table(key)).adjacency

        chunk = jax.jit(jax.vmap(lambda k: trial(jax.random.fold_in(self.key, k))))
        chunks = np.arange(2000).reshape(-1, 100)
        by_hand = timed(lambda: jnp.concatenate(list(map(chunk, chunks))), 1)[0]
        yield (
            "sweep, 2000 fits (hand-chunked jit(vmap))",
            lambda: jl.sweep(self.key, trial, 2000),
            by_hand,
            1,
        )

    def reading(self) -> Jobs:
        path = self.run.folder / "large.csv"
        block = pandas.DataFrame(np.random.default_rng(0).laplace(size=(1000, 20))).add_prefix("v")
        header, _, body = block.to_csv(index=False, float_format="%.6f").partition("\n")
        path.write_text(f"{header}\n{body * self.count}")
        theirs = timed(lambda: pandas.read_csv(path).shape, 1)[0]
        yield (
            f"read_table, {1000 * self.count:,} x 20 (pandas.read_csv)",
            lambda: jl.read_table(path),
            theirs,
            1,
        )
        path.unlink()


GROUPS = (
    "multiscale",
    "ica",
    "pruning",
    "direct",
    "bootstrap",
    "wide",
    "sweep",
    "reading",
)


def draw(key: Array, rows: int, noise: Any) -> tuple[Array, Array]:
    """Return a table of 6 variables, and its true effects."""
    dag_key, weight_key, data_key = jax.random.split(key, 3)
    dag = simulate.random_dag(dag_key, 6, degree=2)
    effects = simulate.uniform_weights(weight_key, dag, 0.3, 1.0)
    return simulate.sample(data_key, simulate.model(effects, noise=noise), rows), effects


def wrong_edges(key: Array, rows: int, noise: Any) -> Array:
    X, effects = draw(key, rows, noise)
    return jl.graphs.structural_hamming_distance(jl.discover(X), effects)


def study(benchmarks: Benchmarks) -> None:
    """Time a study of three lengths and three noise laws. The peer is handed its tables."""
    key, count = benchmarks.key, min(benchmarks.count, 100)
    laws = [simulate.uniform, simulate.laplace, simulate.exponential]
    grid = {"rows": [100, 300, 1000], "noise": laws}
    warm, compiling = timed(lambda: jl.sweep(key, wrong_edges, count, grid=grid))
    cells = jl.sweep(key, draw, count, grid=grid).cells
    theirs = sum(benchmarks.peer("DirectLiNGAM", tables) for tables, _ in cells)
    rates = count * len(cells) / np.array([warm, warm + compiling, theirs])
    header = "trials", "seconds compiling", "discover", "with compiling", "DirectLiNGAM"
    row = count * len(cells), compiling, *rates
    benchmarks.run.table("Trials a second in a study", header, [row])


def _in_chunks(estimator: Callable[[Array], Any], tables: Array) -> Work:
    work = jax.jit(lambda tables: jax.lax.map(estimator, tables, batch_size=min(50, len(tables))))
    return lambda: work(tables)


def _execute(command: list[str]) -> None:
    subprocess.run(command, check=True, capture_output=True)


def main(argv: Sequence[str] | None = None) -> None:
    arguments = parser(__doc__)
    peers.add_option(arguments)
    arguments.add_argument("--groups", nargs="+", choices=["study", *GROUPS])
    run = Run("speed", arguments.parse_args(argv))
    benchmarks, rows = Benchmarks(run), []
    groups = run.options.groups or ["study", *GROUPS]
    if "study" in groups:  # first, while nothing is compiled
        study(benchmarks)
    for group in (group for group in groups if group != "study"):
        for job, work, theirs, repeats in getattr(benchmarks, group)():
            warm, compiling = timed(work, repeats)
            rows.append((job, warm, round(compiling, 1), theirs, f"{theirs / warm:.3g}x"))
            print(*rows[-1], file=sys.stderr)
    if rows:
        run.table("Seconds", ("job", "ours, warm", "compiling", "peer", "speed-up"), rows)


if __name__ == "__main__":
    main()
