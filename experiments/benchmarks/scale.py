"""Time and peak memory on large problems. Each runs in a process of its own (Linux only)."""

from collections.abc import Callable
from typing import Any

import jax

import jlingam as jl
from experiments.benchmarks.command import Command
from experiments.benchmarks.tables import confounded_table, dag_table, hidden_table, komatsu_table
from experiments.benchmarks.timing import in_new_process, megabytes, timed
from experiments.harness import Run
from jlingam import simulate

KEY = jax.random.key(0)


def _dag(m: int, n: int) -> Any:
    return lambda: dag_table(KEY, m, n)[0]


def _komatsu(n: int) -> Any:
    return lambda: komatsu_table(KEY, n)


def _sparse_mixed() -> Any:
    return simulate.sample(KEY, simulate.liu2020(KEY, 14, simulate.gamma(2), vertices=17), 10_000)


def _multiscale(**options: Any) -> Any:
    return lambda X: jl.multiscale_bootstrap(KEY, X, **options)


def _sweep(count: int) -> Any:
    return jl.sweep(KEY, lambda key: jl.ica_lingam(komatsu_table(key), restarts=1).status, count)


# name -> (make the table, the job, how often to repeat it warm)
JOBS: dict[str, tuple[Callable[[], Any], Callable[[Any], Any], int]] = {
    "multiscale_bootstrap, 1000 x 6": (_komatsu(1000), _multiscale(), 1),
    "multiscale_bootstrap, 10,000 x 6": (_komatsu(10_000), _multiscale(), 1),
    "multiscale_bootstrap, 10,000 replicates": (_komatsu(1000), _multiscale(replicates=10_000), 1),
    "sweep, 2,000 fits": (lambda: 2000, _sweep, 0),
    "sweep, 20,000 fits": (lambda: 20_000, _sweep, 0),
    "ica_lingam and wald_test, 5000 x 100": (
        _dag(100, 5000),
        lambda X: jl.wald_test(X, jl.ica_lingam(X)),
        0,
    ),
    "direct_lingam, 250,000 x 50": (_dag(50, 250_000), jl.direct_lingam, 0),
    "highdim_lingam, 100 x 1000": (_dag(1000, 100), jl.highdim_lingam, 0),
    "hsic, 100,000 rows": (_komatsu(100_000), lambda X: jl.stats.hsic(X[:, 0], X[:, 1]), 1),
    "bang, 50,000 x 5": (lambda: confounded_table(KEY, 50_000), jl.bang, 3),
    "bang, 500,000 x 5": (lambda: confounded_table(KEY, 500_000), jl.bang, 3),
    "discover_hidden, 50,000 x 5": (lambda: confounded_table(KEY, 50_000), jl.discover_hidden, 3),
    "discover_hidden, 5000 x 30": (lambda: hidden_table(KEY, 30, 5000)[0], jl.discover_hidden, 3),
    "analyze with discover_hidden, 5000 x 30": (
        lambda: hidden_table(KEY, 30, 5000)[0],
        lambda X: jl.analyze(KEY, X, estimator=jl.discover_hidden).supported,
        0,
    ),
    "analyze, 10,000 x 10": (_dag(10, 10_000), lambda X: jl.analyze(KEY, X).supported, 1),
    "analyze, 100,000 x 10": (_dag(10, 100_000), lambda X: jl.analyze(KEY, X).supported, 1),
    "bang, sparse, 10,000 x 15": (_sparse_mixed, jl.bang, 0),
}


def figures(name: str) -> list[Any]:
    make, job, repeats = JOBS[name]
    X = jax.block_until_ready(make())
    seconds = timed(lambda: job(X), repeats)[0]
    return [name, seconds, "warm" if repeats else "with compiling", megabytes()]


def jobs(run: Run) -> None:
    names = run.size(tiny=["hsic, 100,000 rows"], quick=list(JOBS)[:3], full=list(JOBS))
    only = run.options.job
    rows = [figures(only)] if only else [in_new_process(figures, name) for name in names]
    run.table("Large problems", ("job", "seconds", "timed", "peak MB"), rows)


main = Command("scale", __doc__, [jobs], has_peers=False)
main.add_argument("--job", choices=JOBS, help="run only this, in this process")

if __name__ == "__main__":
    main()
