"""Tables with categories and counts, beside LiM and causal-learn's search with mixed scores."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from pandas import DataFrame

import jlingam as jl
from experiments.benchmarks import peers
from experiments.benchmarks.command import Command
from experiments.benchmarks.contests import Cases, by_method, contest, measure, summary
from experiments.benchmarks.scoring import Row, edge_errors, pooled_edges, tally, wrong_and_f1
from experiments.benchmarks.tables import dag_effects
from experiments.benchmarks.timing import timed
from experiments.harness import Run
from jlingam import simulate

PEERS = ("LiM", "BOSS, conditional Gaussian", "BOSS, degenerate Gaussian", "BOSS, codes")
METHODS = ("discover", "no column named", *PEERS)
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
    (*keys, order_key, data_key), m = jax.random.split(key, 4), 10
    effects = dag_effects(keys, m, 0.4, 1, edges=15)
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


def estimates(run: Run, method: str, cases: Cases) -> Iterable[Any]:
    """A peer gets the codes, and is told which columns those are."""
    if method == "discover":
        return [jl.discover(case.X, categorical=case.categorical) for case in cases]
    if method == "no column named":
        return [jl.discover(case.X) for case in cases]
    cases = cases[: 10 if method == "LiM" else None]
    X, levels = [case.X for case in cases], [case.levels for case in cases]
    found = peers.run_peer(run.options.peers, method, X, worker="category_worker", levels=levels)
    return found["adjacency"]


def score(found: Any, case: Case) -> Row:
    """Add to the errors the fraction of the counts that a fit takes for counts."""
    mechanisms, counts = getattr(found, "mechanisms", None), np.nan
    if mechanisms and case.counts.any():
        counts = np.mean(mechanisms.kinds[case.counts] == 2)
    return edge_errors(found, case) | {"counts": counts}


def compare(run: Run) -> None:
    def trial(case: Case) -> Row:
        supported = jl.analyze(run.key(), case.X, categorical=case.categorical).supported
        return tally(supported, case.edges) | {
            "seconds": timed(lambda: jl.discover(case.X, categorical=case.categorical))[0],
            "of_numbers": timed(lambda: jl.discover(case.numbers))[0],
        }

    def figures(rows: DataFrame) -> Row:
        ratio = rows.seconds.sum() / rows.of_numbers.sum()
        return pooled_edges(rows, "supported") | {"time / numbers": ratio}

    keys = run.keys(run.size(tiny=1, quick=10, full=60))
    designs = {name: [drawn(key, **own) for key in keys] for name, own in run.some(DESIGNS)}
    found = contest(run, designs, METHODS, estimates, score)
    run.frame("Wrong edges (F1)", by_method(found, wrong_and_f1))
    others = summary(measure({name: cases[:20] for name, cases in designs.items()}, trial), figures)
    counts = 100 * by_method(found, "counts")["discover"]
    others.insert(0, "% of counts found", counts.astype(object).fillna(""))
    run.frame("Counts, supported edges and warm time", others)


main = Command("categories", __doc__, [compare])

if __name__ == "__main__":
    main()
