"""Shimizu et al. (2006), Table 1 and Figures 3 and 4: the errors of pruning by Algorithm D."""

from collections.abc import Sequence
from itertools import product

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from matplotlib.figure import Figure
from pandas import DataFrame

import jlingam as jl
from experiments.harness import Run, algorithm_a, panels, parser

# The share of the possible edges that exist, as the table's totals imply.
DENSITY = {5: 0.895, 10: 0.767}
# (variables, samples) -> the paper's false negatives and false positives in 1,000 trials
PAPER = {
    (5, 1000): (849, 129),
    (5, 5000): (394, 107),
    (5, 10000): (259, 78),
    (10, 1000): (6698, 2306),
    (10, 5000): (2900, 1127),
    (10, 10000): (2046, 1011),
}
ERRORS = ["false negatives", "false positives"]


def trial(key: Array, shape: tuple[int, int]) -> dict[str, Array]:
    """Count the errors in the lower triangle, as the paper does, and the edges in the upper one."""
    m, n = shape
    model_key, data_key = jax.random.split(key)
    model = jl.simulate.shimizu2006(model_key, m, density=DENSITY[m])
    X = jl.simulate.sample(data_key, model, n)
    fit = jl.prune_by_tests(X, algorithm_a(X))
    place = jnp.argsort(jl.graphs.topological_order(model.adjacency)[0])
    lower = place[None, :] < place[:, None]
    true, found = model.adjacency != 0, fit.adjacency != 0
    return {
        "false negatives": (lower & true & ~found).sum(),
        "false positives": (lower & found & ~true).sum(),
        "upper": (found & ~lower).sum(),
        "true": model.adjacency,
        "found": fit.adjacency,
    }


def tabulate(run: Run, trials: DataFrame) -> None:
    rows = []
    for shape, cell in trials.groupby("shape", sort=False):
        *ours, upper = np.rint(1000 * cell[[*ERRORS, "upper"]].mean()).astype(int)
        total = f"{sum(ours)} ± {1000 * cell[ERRORS].sum(axis=1).sem(ddof=0):.0f}"
        rows.append((*shape, *ours, total, *PAPER[shape], sum(PAPER[shape]), upper))
    papers = (f"paper's {count}" for count in (*ERRORS, "sum"))
    header = ("variables", "samples", *ERRORS, "sum", *papers, "ours in the upper triangle")
    run.table("Errors per 1,000 trials", header, rows)


def draw(cell: DataFrame) -> Figure:
    """Draw the best trial as Figure 3, and the first with a mistake as Figure 4."""
    figure, axes = panels(2, 2, size=4.2)
    mistakes = cell[[*ERRORS, "upper"]].sum(axis=1)
    chosen = {3: mistakes.idxmin(), 4: (mistakes > 0).idxmax()}
    for ax, (number, kind) in zip(axes.flat, product(chosen, ("true", "found")), strict=True):
        jl.plot.graph(jl.Fit.from_adjacency(cell[kind][chosen[number]]), ax=ax)
        ax.set_title(f"Figure {number}: {kind}")
    return figure


def main(argv: Sequence[str] | None = None) -> None:
    run = Run("shimizu2006_table1", parser(__doc__).parse_args(argv))
    shapes = run.size(tiny=[(5, 1000)], quick=[(5, 1000), (10, 1000), (5, 10000)], full=list(PAPER))
    count = run.size(tiny=4, quick=100, full=1000)
    study = run.study(trial, count, {"shape": shapes}, seed="{shape[0]}x{shape[1]}")
    tabulate(run, jl.io.to_dataframe(study))
    longest_of_five = study.cell(shape=max(shape for shape in shapes if shape[0] == 5))
    run.save(draw(jl.io.to_dataframe(longest_of_five)), "shimizu2006_figures3_4")


if __name__ == "__main__":
    main()
