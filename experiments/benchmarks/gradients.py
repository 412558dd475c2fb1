"""Time a gradient beside its call, influence beside refits, and vmap beside a loop."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jlingam as jl
from experiments.benchmarks.command import Command
from experiments.benchmarks.tables import MIXED_NOISE, dag_effects
from experiments.benchmarks.timing import clocked
from experiments.harness import Run
from jlingam import simulate, stats

SIGMA2 = np.geomspace(1 / 9, 9, 13)


def draw(key: Array, n: int, m: int) -> tuple[Array, jl.Fit]:
    """Draw a table (n, m) with expected degree 2, and its true graph."""
    *keys, data_key = jax.random.split(key, 3)
    model = simulate.model(dag_effects(keys, m, 0.3, 0.9, degree=2), noise=MIXED_NOISE)
    return simulate.sample(data_key, model, n), jl.Fit.from_adjacency(model.adjacency)


def calls(X: Array, truth: jl.Fit) -> dict[str, Callable[[Array], Array]]:
    """Return each function, from a table like ``X`` to the output that is differentiated."""
    by_ica = jl.ica_lingam(X)

    def of_last(function: Callable[..., Any]) -> Callable[[Array], Any]:
        return lambda X: function(X[:, :-1], X[:, -1])

    def counts(X: Array) -> Array:
        psi = 0.5 * jnp.tanh(X[:100, :1]) + 0.2 * SIGMA2[None]
        return 1000 * jax.scipy.special.ndtr(-psi / SIGMA2[None] ** 0.5) + jnp.tanh(X[:1, 1:2])

    return {
        "whiten": lambda X: stats.whiten(X).values,
        "fastica": lambda X: stats.fastica(X).unmixing,
        "ridge": of_last(functools.partial(stats.ridge, penalty=1.0)),
        "lasso": lambda X: of_last(stats.lasso)(X).coefficients,
        "elastic_net": lambda X: of_last(stats.elastic_net)(X).coefficients,
        "hsic": lambda X: stats.hsic(X[:, 0], X[:, -1]).statistic,
        "kgv": lambda X: stats.kgv(X[:, 0], X[:, -1]),
        "likelihood_ratio": lambda X: stats.likelihood_ratio(X[:, 0], X[:, -1]),
        "empirical_likelihood": lambda X: stats.empirical_likelihood(X).statistic,
        "cumulant_tensor": lambda X: stats.cumulant_tensor(X[:, :5], 3),
        "multiscale_p_value": lambda X: jl.multiscale_p_value(counts(X), 1000, SIGMA2).p_value,
        "ica_lingam": lambda X: jl.ica_lingam(X).adjacency,
        "direct_lingam": lambda X: jl.direct_lingam(X).adjacency,
        "highdim_lingam": lambda X: jl.highdim_lingam(X).adjacency,
        "discover": lambda X: jl.discover(X).adjacency,
        "prune_by_lasso": lambda X: jl.prune_by_lasso(X, by_ica).adjacency,
        "total_effects": lambda X: jl.total_effects(X, truth),
        "wald_test, regression": lambda X: jl.wald_test(X, truth).statistic,
        "wald_test, ICA": lambda X: jl.wald_test(X, by_ica).statistic,
    }


def seconds(*jobs: Callable[[], Any]) -> list[float]:
    """Return each job's median warm time. They take turns, since a machine's speed drifts."""
    rounds: list[list[float]] = []
    while len(rounds) < 4 or np.sum(rounds[1:]) < 1:
        rounds.append([clocked(job)[1] for job in jobs])
    return np.median(rounds[1:], axis=0).tolist()


def gradient_costs(X: Array, call: Callable[[Array], Array]) -> list[float]:
    """Time a call and its gradient under ``jit``, in milliseconds, and give their ratio."""

    def size(X: Array) -> Array:
        return jnp.sum(jnp.sin(call(X)))

    jobs = (functools.partial(jax.jit(f), X) for f in (size, jax.value_and_grad(size)))
    forward, gradient = seconds(*jobs)
    return [1000 * forward, 1000 * gradient, gradient / forward]


def influence_costs(X: Array, truth: jl.Fit, estimator: Callable[..., jl.Fit]) -> list[float]:
    """Compare `influence` with refitting without each row: seconds, speed-up and agreement."""
    rows, fit, (cause, effect, _) = np.asarray(X), estimator(X), truth.edges()[0]
    (quick,) = seconds(lambda: jl.influence(rows, fit, cause, effect))
    estimator(rows[1:])
    without_each = (np.delete(rows, k, axis=0) for k in range(len(rows)))
    refits, slow = clocked(lambda: [estimator(rest).adjacency for rest in without_each])
    moves = (np.array(refits) - np.asarray(fit.adjacency))[:, int(effect), int(cause)]
    error = np.linalg.norm(jl.influence(rows, fit, cause, effect) - moves) / np.linalg.norm(moves)
    return [quick, slow, slow / quick, 100 * error]


def batch_costs(key: Array, n: int, m: int, count: int) -> Iterator[list[Any]]:
    """Time ``count`` tables under ``vmap`` and in a loop of single calls."""
    tables = [np.asarray(draw(key, n, m)[0]) for key in jax.random.split(key, count)]
    fits = list(map(jl.highdim_lingam, tables))
    jobs: dict[Callable[..., Any], tuple[Any, ...]] = {
        jl.highdim_lingam: (tables,),
        jl.total_effects: (tables, fits),
    }
    for function, lists in jobs.items():
        stacks = [jax.tree.map(lambda *parts: jnp.stack(parts), *each) for each in lists]
        batch, loop = seconds(
            functools.partial(jax.vmap(function), *stacks),
            lambda function=function, lists=lists: list(map(function, *lists)),  # type: ignore[misc]
        )
        yield [f"{function.__name__}, {count} of {n} x {m}", batch, loop, batch / loop]


def costs(run: Run) -> None:
    key = run.key()
    for n, m in run.size(tiny=[(100, 3)], quick=[(1000, 10)], full=[(1000, 10), (5000, 30)]):
        X, truth = draw(key, n, m)
        chosen = calls(X, truth)
        rows = [[name, *gradient_costs(X, chosen[name])] for name in run.options.only or chosen]
        run.table(f"Milliseconds at {n} x {m}", ("call", "value", "with gradient", "ratio"), rows)
    if run.options.only:
        return
    X, truth = draw(key, run.size(tiny=100, quick=1000, full=1000), 6)
    rows = [[f.__name__, *influence_costs(X, truth, f)] for f in (jl.ica_lingam, jl.direct_lingam)]
    run.table("Influence", ("fit", "seconds", "refitting", "speed-up", "% error"), rows)
    shapes = run.size(tiny=[(20, 3)], quick=[(30, 100)], full=[(30, 100), (200, 10)])
    rows = [row for n, m in shapes for row in batch_costs(key, n, m, 8)]
    run.table("Seconds for a batch", ("job", "vmap", "loop", "ratio"), rows)


main = Command("gradients", __doc__, [costs], has_peers=False)
main.add_argument("--only", nargs="+", help="time the gradients of these calls alone")

if __name__ == "__main__":
    main()
