"""Shimizu et al. (2006), Table 1 and Figures 3 and 4: the errors of pruning by Algorithm D."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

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


def errors(found: Array, true: Array, lower: Array) -> Array:
    """Count false negatives and false positives in the ``lower`` triangle, as the paper does."""
    wrong = lower & ((found != 0) != (true != 0))
    return jnp.stack([(wrong & (true != 0)).sum(), (wrong & (true == 0)).sum()])


def cell(run: Run, m: int, n: int, trials: int) -> dict[str, np.ndarray]:
    """Run the trials of one cell of the table."""

    def trial(key: Array) -> dict[str, Array]:
        model_key, data_key = jax.random.split(key)
        model = jl.simulate.shimizu2006(model_key, m, density=DENSITY[m])
        X = jl.simulate.sample(data_key, model, n)
        fit = jl.prune_by_tests(X, algorithm_a(X))
        order = jl.graphs.topological_order(model.adjacency)[0]
        place = jnp.argsort(order)
        lower = place[None, :] < place[:, None]
        return {
            "errors": errors(fit.adjacency, model.adjacency, lower),
            "upper": ((fit.adjacency != 0) & ~lower).sum(),
            "true": model.adjacency,
            "found": fit.adjacency,
        }

    return run.sweep(f"{m}x{n}", trial, trials)


def main(argv: Sequence[str] | None = None) -> None:
    run = Run("shimizu2006_table1", parser(__doc__).parse_args(argv))
    trials, rows = run.size(tiny=4, quick=100, full=1000), []
    for m, n in run.size(
        tiny=[(5, 1000)], quick=[(5, 1000), (10, 1000), (5, 10000)], full=list(PAPER)
    ):
        found = cell(run, m, n, trials)
        ours, upper = (
            np.rint(found[k].mean(axis=0) * 1000).astype(int) for k in ("errors", "upper")
        )
        error = round(1000 * found["errors"].sum(axis=1).std() / trials**0.5)
        rows.append((m, n, *ours, f"{ours.sum()} ± {error}", *PAPER[m, n], sum(PAPER[m, n]), upper))
        if m == 5:
            drawn = found
    header: tuple[str, ...] = (
        "variables",
        "samples",
        "false negatives",
        "false positives",
        "sum",
        "paper's negatives",
    )
    header += ("paper's positives", "paper's sum", "ours in the upper triangle")
    run.table("Errors per 1,000 trials", header, rows)

    figure, axes = panels(2, 2, size=4.2)
    mistakes = drawn["errors"].sum(axis=1) + drawn["upper"]
    for pair, k, title in zip(
        axes, (mistakes.argmin(), (mistakes > 0).argmax()), ("3", "4"), strict=True
    ):
        for ax, kind in zip(pair, ("true", "found"), strict=True):
            jl.plot.graph(jl.Fit.from_adjacency(drawn[kind][k]), ax=ax)
            ax.set_title(f"Figure {title}: {kind}")
    run.save(figure, "shimizu2006_figures3_4")


if __name__ == "__main__":
    main()
