"""How many of the edges that `analyze` supports are false, and what `plausible_orders` settles."""

import functools
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jlingam as jl
from experiments.benchmarks.flawed import FLAWS, flawed_table, real_tables
from experiments.benchmarks.tables import MIXED_NOISE, factor_table, hidden_table
from experiments.harness import Run, parser
from jlingam import simulate

SUPPORT_HEADER = (
    *("supported", "% of them false", "% of true edges supported"),
    *("believed", "% of those false", "fits for a table"),
)
# name -> rows, and the law of the noise
ORDER_DESIGNS = {
    "mixed noise": (1000, MIXED_NOISE),
    "50 rows": (50, MIXED_NOISE),
    "t(3) noise, 100 rows": (100, simulate.student_t(3)),
    "t(3) noise": (1000, simulate.student_t(3)),
    "t(30) noise": (1000, simulate.student_t(30)),
}


def support_counts(X: Any, truth: Any) -> list[int]:
    """Count the supported edges, the believed, and the false of each; the true; and the fits."""
    analysis = jl.analyze(jax.random.key(0), X)
    kinds, is_false = np.array([analysis.supported, analysis.believed]), np.asarray(truth) == 0
    counts = [own.sum() for edges in kinds for own in (edges, edges & is_false)]
    return [*counts, np.sum(~is_false), np.sum(analysis.support.resamples)]  # type: ignore[union-attr]


def support_row(counts: Sequence[Sequence[int]]) -> list[Any]:
    """Pool the `support_counts` of several tables."""
    supported, false, believed, believed_false, true, fits = np.sum(counts, axis=0)
    shares = 100 * false / max(supported, 1), 100 * (supported - false) / true
    wrongly = 100 * believed_false / max(believed, 1)
    return [supported, *shares, believed, wrongly, fits // len(counts)]


def order_trial(key: Array, n: int, noise: Any) -> dict[str, Array]:
    """Find the plausible orders of 8 variables, whose true order is 0, 1, 2, ..."""
    dag_key, weight_key, data_key = jax.random.split(key, 3)
    dag = simulate.random_dag(dag_key, 8, degree=3)
    model = simulate.model(simulate.uniform_weights(weight_key, dag, 0.3, 1.2), noise=noise)
    X = simulate.sample(data_key, model, n)
    only_the_true = jl.prior(8, tiers=[[j] for j in range(8)])
    return {
        "held": jnp.asarray(jl.plausible_orders(X, prior=only_the_true).count),
        "settled": (jl.plausible_orders(X).before & dag).sum(),
        "edges": dag.sum(),
    }


def main(argv: Sequence[str] | None = None) -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--real", type=Path, metavar="FOLDER", help="see `real_tables`")
    run = Run("support", arguments.parse_args(argv))
    count, counts = run.size(tiny=1, quick=3, full=10), {}
    for name, design in run.some(FLAWS):
        trial = functools.partial(flawed_table, **design)
        counts[name] = list(map(support_counts, *run.sweep(name.replace("/", " "), trial, count)))
    keys = jax.random.split(jax.random.key(run.options.seed), 2 * count)
    confounded = (hidden_table(key, 10, 1000) for key in keys)
    counts["four hidden causes"] = [support_counts(X, own.adjacency) for X, own in confounded]
    counts["a hidden cause of all"] = [support_counts(*factor_table(key)) for key in keys[:count]]
    rows = [[name, *support_row(found)] for name, found in counts.items()]
    run.table(f"Supported edges over {count} tables", ("flaw", *SUPPORT_HEADER), rows)
    if run.options.real:
        rows = [
            [name, *support_row([support_counts(X, truth) for X in tables])]
            for name, tables, truth in real_tables(run.options.real)
        ]
        run.table("Supported edges on real tables", ("data", *SUPPORT_HEADER), rows)

    count, rows = run.size(tiny=2, quick=100, full=1000), []
    for name, (n, noise) in run.some(ORDER_DESIGNS):
        found = run.sweep(name, functools.partial(order_trial, n=n, noise=noise), count)
        settled = found["settled"].sum() / found["edges"].sum()
        rows.append([name, 100 * found["held"].mean(), 100 * settled])
    header = ("design", "% that hold one given true order", "% of true directions settled")
    run.table(f"Plausible orders over {count} tables", header, rows)


if __name__ == "__main__":
    main()
