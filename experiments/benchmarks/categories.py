"""Tables with categories and counts, beside LiM and causal-learn's search with mixed scores."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

import jlingam as jl
from experiments.benchmarks import peers
from experiments.benchmarks.speed import timed
from experiments.harness import Run, parser
from jlingam import simulate

PEERS = ("LiM", "BOSS, conditional Gaussian", "BOSS, degenerate Gaussian", "BOSS, codes")
# name -> the options of `drawn`
DESIGNS: dict[str, dict[str, Any]] = {
    "mixed": {},
    "mixed, 300 rows": {"n": 300},
    "mixed, Gaussian noise": {"noise": simulate.gaussian},
    "six levels, overdispersed counts": {"unordered": (6, 6, 2), "dispersion": 0.5},
    "a survey: five ordered, three unordered": {
        "ordered": (5,) * 5,
        "unordered": (4, 2, 2),
        "counts": 0,
    },
}


class Case(NamedTuple):
    X: np.ndarray
    edges: np.ndarray
    levels: np.ndarray  # (m,), 0 for a number or a count
    categorical: dict[int, str]
    counts: np.ndarray  # (m,)
    numbers: np.ndarray  # a table of the same model, with numbers alone


def drawn(
    key: jax.Array,
    n: int = 1000,
    unordered: Sequence[int] = (3, 3, 2),
    ordered: Sequence[int] = (),
    counts: int = 2,
    noise: Any = simulate.laplace,
    dispersion: float = 0.0,
) -> Case:
    """Draw 10 variables and 15 edges of 0.4 to 1 in size. Only many levels are named."""
    (dag_key, weight_key, order_key, data_key), m = jax.random.split(key, 4), 10
    effects = simulate.uniform_weights(
        weight_key, simulate.random_dag(dag_key, m, edges=15), 0.4, 1
    )
    model = simulate.shuffle(order_key, simulate.model(effects, noise=noise))
    levels = [*unordered, *ordered]
    kinds: dict[str, Any] = {
        "unordered": dict(enumerate(unordered)),
        "ordered": dict(enumerate(ordered, len(unordered))),
        "counts": range(m - counts, m),
    }
    X = np.asarray(simulate.categorical(data_key, model, n, dispersion=dispersion, **kinds))
    named = {j: kind for kind in ("unordered", "ordered") for j in kinds[kind] if levels[j] > 2}
    numbers = np.asarray(simulate.sample(data_key, model, n))
    marks = np.pad(levels, (0, m - len(levels))), named, np.arange(m) >= m - counts
    return Case(X, np.asarray(model.adjacency) != 0, *marks, numbers)


def errors(graphs: Any, cases: Sequence[Case]) -> str:
    """Write the mean wrong edges, and the F1 in brackets."""
    metrics = jl.graphs.structural_hamming_distance, jl.graphs.f1_score
    pairs = list(zip(graphs, cases, strict=True))
    means = (np.mean([metric(graph, case.edges) for graph, case in pairs]) for metric in metrics)
    return "{:.2f} ({:.2f})".format(*means)


def of_peer(run: Run, method: str, cases: Sequence[Case]) -> str:
    """Run a peer on the codes, and tell it which columns those are."""
    X, levels = [case.X for case in cases], [case.levels for case in cases]
    found = peers.run_peer(run.options.peers, method, X, worker="category_worker", levels=levels)
    return errors(found["adjacency"], cases)


def relative_time(cases: Sequence[Case]) -> float:
    """Return the total warm time, as a multiple of that of tables of numbers."""
    ours = [functools.partial(jl.discover, c.X, categorical=c.categorical) for c in cases]
    plain = [functools.partial(jl.discover, case.numbers) for case in cases]
    return float(
        np.divide(
            *np.sum([[timed(a)[0], timed(b)[0]] for a, b in zip(ours, plain, strict=True)], 0)
        )
    )


def support(key: jax.Array, cases: Sequence[Case]) -> list[float]:
    """Return the supported edges, the % of them that are false, and the % of true edges found."""
    marks = np.array([jl.analyze(key, c.X, categorical=c.categorical).supported for c in cases])
    true = np.array([case.edges for case in cases])
    right = np.sum(marks & true)
    return [int(marks.sum()), 100 * (1 - right / max(marks.sum(), 1)), 100 * right / true.sum()]


def main(argv: Sequence[str] | None = None) -> None:
    arguments = parser(__doc__)
    peers.add_option(arguments)
    run = Run("categories", arguments.parse_args(argv))
    key = jax.random.key(run.options.seed)
    keys = jax.random.split(key, run.size(tiny=1, quick=10, full=60))
    wrong, others = [], []
    for name, options in run.some(DESIGNS):
        cases = [drawn(own, **options) for own in keys]
        fits = [jl.discover(case.X, categorical=case.categorical) for case in cases]
        as_numbers = [jl.discover(case.X) for case in cases]
        theirs = [of_peer(run, peer, cases[: 10 if peer == "LiM" else None]) for peer in PEERS]
        wrong.append([name, errors(fits, cases), errors(as_numbers, cases), *theirs])
        is_count = np.array([fit.mechanisms.kinds == 2 for fit in fits if fit.mechanisms])
        found = is_count[:, cases[0].counts]
        share = f"{100 * found.mean():.0f}" if found.size else ""
        others.append([name, share, *support(key, cases[:20]), relative_time(cases[:20])])
    run.table("Wrong edges (F1)", ("design", "discover", "no column named", *PEERS), wrong)
    header = ("% of counts found", "supported", "% false", "% of true edges", "time / numbers")
    run.table("Counts, supported edges and warm time", ("design", *header), others)


if __name__ == "__main__":
    main()
