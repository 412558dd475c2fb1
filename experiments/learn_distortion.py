"""Train through a fit: undo a sensor's unknown distortion by making the residuals independent."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array

import jlingam as jl
from experiments.harness import Run, panels, parser

CHAIN = jnp.array([[0, 0, 0], [1.0, 0, 0], [0, -0.8, 0]])
KNOTS, STEPS = 12, 200


def corrected(log_steps: Array, X: Array) -> Array:
    """Pass the middle column through a rising broken line, and scale it to variance 1."""
    knots = jnp.quantile(X[:, 1], jnp.sin(jnp.linspace(0, jnp.pi / 2, KNOTS)) ** 2)
    heights = jnp.cumulative_sum(jnp.exp(log_steps) * jnp.diff(knots), include_initial=True)
    return X.at[:, 1].set(jax.nn.standardize(jnp.interp(X[:, 1], knots, heights)))


def dependence(log_steps: Array, X: Array, known: Any) -> Array:
    table = corrected(log_steps, X)
    residuals = table - table @ jl.discover(table, prior=known).adjacency.T
    return jnp.log(jl.stats.pairwise_hsic(residuals).statistic.sum())


def train(X: Array) -> tuple[Array, Array]:
    """Return the corrected table, and the dependence (STEPS,) on the way."""
    optimiser, start = optax.adam(0.05), jnp.zeros(KNOTS - 1)
    # A half-corrected column is fitted better by a reversed edge, so the first order is kept.
    known = jl.prior(X.shape[1], tiers=[[v] for v in jl.discover(X).order.tolist()])

    def step(state: Any, _: None) -> tuple[Any, Array]:
        loss, gradient = jax.value_and_grad(dependence)(state[0], X, known)
        change, memory = optimiser.update(gradient, state[1])
        return (state[0] + change, memory), loss

    (learned, _), losses = jax.lax.scan(step, (start, optimiser.init(start)), length=STEPS)
    return corrected(learned, X), losses


def main(argv: Sequence[str] | None = None) -> None:
    run = Run("learn_distortion", parser(__doc__).parse_args(argv))
    model = jl.simulate.model(CHAIN, noise=jl.simulate.uniform)
    true = jl.simulate.sample(jax.random.key(run.options.seed), model, 1000)
    read = true.at[:, 1].set(jnp.exp(0.8 * true[:, 1]))
    learned, losses = train(read)

    def judged(X: Array) -> tuple[Array, Array]:
        wrong = jl.graphs.structural_hamming_distance(jl.direct_lingam(X).adjacency, CHAIN)
        return jnp.corrcoef(X[:, 1], true[:, 1])[0, 1], wrong

    rows = [("as read", *judged(read)), ("corrected", *judged(learned))]
    run.table(
        "The sensor", ("column", "correlation with the truth", "direct_lingam's wrong edges"), rows
    )
    figure, ((curve, loss),) = panels(1, 2)
    curve.plot(true[:, 1], jax.nn.standardize(read[:, 1]), ".", true[:, 1], learned[:, 1], ".")
    curve.set(xlabel="true value", ylabel="standardised")
    curve.legend(["as read", "corrected"])
    loss.plot(losses)
    loss.set(xlabel="step", ylabel="log of the residuals' total HSIC")
    run.save(figure, "distortion")


if __name__ == "__main__":
    main()
