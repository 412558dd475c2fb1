"""How many of the edges that `analyze` supports are false, and what `plausible_orders` settles."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from pandas import DataFrame

import jlingam as jl
from experiments.benchmarks.command import Command
from experiments.benchmarks.contests import Case, measure, summary, swept
from experiments.benchmarks.flawed import FLAWS, flawed_table, real_tables
from experiments.benchmarks.scoring import Row, pooled_edges, tally
from experiments.benchmarks.tables import MIXED_NOISE, dag_effects, factor_table, hidden_table
from experiments.harness import Run
from jlingam import simulate

# name -> rows, and the law of the noise
ORDER_DESIGNS = {
    "mixed noise": (1000, MIXED_NOISE),
    "50 rows": (50, MIXED_NOISE),
    "t(3) noise, 100 rows": (100, simulate.student_t(3)),
    "t(3) noise": (1000, simulate.student_t(3)),
    "t(30) noise": (1000, simulate.student_t(30)),
}


def support_counts(case: Case) -> Row:
    """Return a `tally` of the supported edges, with the believed ones and the number of fits."""
    analysis: Any = jl.analyze(jax.random.key(0), case[0])
    believed = tally(analysis.believed, case[1])
    return tally(analysis.supported, case[1]) | {
        "believed": believed["found"],
        "believed_false": believed["false"],
        "fits": np.sum(analysis.support.resamples),
    }


def support_table(designs: dict[str, list[Case]]) -> DataFrame:
    def figures(rows: DataFrame) -> Row:
        return pooled_edges(rows, "supported") | {
            "believed": rows.believed.sum(),
            "% of those false": 100 * rows.believed_false.sum() / max(rows.believed.sum(), 1),
            "fits for a table": rows.fits.sum() // len(rows),
        }

    return summary(measure(designs, support_counts), figures)


def order_trial(key: Array, design: tuple[int, Any]) -> dict[str, Array]:
    """Find the plausible orders of 8 variables, whose true order is 0, 1, 2, ..."""
    (n, noise), (*keys, data_key) = design, jax.random.split(key, 3)
    effects = dag_effects(keys, 8, 0.3, 1.2, degree=3)
    X, dag = simulate.sample(data_key, simulate.model(effects, noise=noise), n), effects != 0
    only_the_true = jl.prior(8, tiers=[[j] for j in range(8)])
    return {
        "held": jnp.asarray(jl.plausible_orders(X, prior=only_the_true).count),
        "settled": (jl.plausible_orders(X).before & dag).sum(),
        "edges": dag.sum(),
    }


def edges(run: Run) -> None:
    count = run.size(tiny=1, quick=3, full=10)
    designs = swept(run, flawed_table, count, run.some(FLAWS))
    confounded = (hidden_table(key, 10, 1000) for key in run.keys(2 * count))
    designs["four hidden causes"] = [(X, truth.adjacency) for X, truth in confounded]
    designs["a hidden cause of all"] = list(map(factor_table, run.keys(count)))
    run.frame(f"Supported edges over {count} tables", support_table(designs))


def orders(run: Run) -> None:
    def figures(rows: DataFrame) -> Row:
        return {
            "% that hold one given true order": 100 * rows.held.mean(),
            "% of true directions settled": 100 * rows.settled.sum() / rows.edges.sum(),
        }

    count, grid = run.size(tiny=2, quick=100, full=1000), {"design": dict(run.some(ORDER_DESIGNS))}
    found = jl.io.to_dataframe(run.study(order_trial, count, grid, seed="{design}"))
    run.frame(f"Plausible orders over {count} tables", summary(found, figures))


def real(run: Run) -> None:
    run.frame("Supported edges on real tables", support_table(real_tables(run.options.real)))


main = Command("support", __doc__, [edges, orders], [real], has_peers=False)

if __name__ == "__main__":
    main()
