"""Shimizu et al. (2006), Table 1 and Figures 3 and 4: the errors of pruning by Algorithm D."""

from collections.abc import Sequence
from functools import partial
from itertools import product

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from matplotlib.figure import Figure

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

Trials = dict[str, np.ndarray]


def errors(found: Array, true: Array, lower: Array) -> Array:
    """Count false negatives and false positives in the ``lower`` triangle, as the paper does."""
    wrong = lower & ((found != 0) != (true != 0))
    return jnp.stack([(wrong & (true != 0)).sum(), (wrong & (true == 0)).sum()])


def trial(key: Array, m: int, n: int) -> dict[str, Array]:
    model_key, data_key = jax.random.split(key)
    model = jl.simulate.shimizu2006(model_key, m, density=DENSITY[m])
    X = jl.simulate.sample(data_key, model, n)
    fit = jl.prune_by_tests(X, algorithm_a(X))
    place = jnp.argsort(jl.graphs.topological_order(model.adjacency)[0])
    lower = place[None, :] < place[:, None]
    return {
        "errors": errors(fit.adjacency, model.adjacency, lower),
        "upper": ((fit.adjacency != 0) & ~lower).sum(),
        "true": model.adjacency,
        "found": fit.adjacency,
    }


def measure(run: Run) -> dict[tuple[int, int], Trials]:
    cells = run.size(tiny=[(5, 1000)], quick=[(5, 1000), (10, 1000), (5, 10000)], full=list(PAPER))
    trials = run.size(tiny=4, quick=100, full=1000)
    return {(m, n): run.sweep(f"{m}x{n}", partial(trial, m=m, n=n), trials) for m, n in cells}


def tabulate(run: Run, measured: dict[tuple[int, int], Trials]) -> None:
    def row(cell: tuple[int, int], found: Trials) -> tuple[object, ...]:
        ours, upper = (
            np.rint(1000 * found[k].mean(axis=0)).astype(int) for k in ("errors", "upper")
        )
        error = round(1000 * found["errors"].sum(axis=1).std() / len(found["errors"]) ** 0.5)
        return *cell, *ours, f"{ours.sum()} ± {error}", *PAPER[cell], sum(PAPER[cell]), upper

    counts = ("false negatives", "false positives", "sum")
    papers = (f"paper's {count}" for count in counts)
    header = ("variables", "samples", *counts, *papers, "ours in the upper triangle")
    run.table("Errors per 1,000 trials", header, [row(*cell) for cell in measured.items()])


def draw(found: Trials) -> Figure:
    """Draw the best trial as Figure 3, and the first with a mistake as Figure 4."""
    figure, axes = panels(2, 2, size=4.2)
    mistakes = found["errors"].sum(axis=1) + found["upper"]
    chosen = {3: mistakes.argmin(), 4: (mistakes > 0).argmax()}
    for ax, (number, kind) in zip(axes.flat, product(chosen, ("true", "found")), strict=True):
        jl.plot.graph(jl.Fit.from_adjacency(found[kind][chosen[number]]), ax=ax)
        ax.set_title(f"Figure {number}: {kind}")
    return figure


def main(argv: Sequence[str] | None = None) -> None:
    run = Run("shimizu2006_table1", parser(__doc__).parse_args(argv))
    measured = measure(run)
    tabulate(run, measured)
    longest_of_five = max(cell for cell in measured if cell[0] == 5)
    run.save(draw(measured[longest_of_five]), "shimizu2006_figures3_4")


if __name__ == "__main__":
    main()
