"""Do the tests reject as often as their levels say? Not from a paper."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array

import jlingam as jl
from experiments.harness import Run, algorithm_a, parser
from jlingam import simulate

M, N = 5, 2000
NOISE = (
    simulate.uniform,
    simulate.laplace,
    simulate.exponential,
    simulate.symmetric_mixture,
    simulate.gamma(2),
)


def one_order_model(key: Array) -> simulate.Model:
    """Draw a chain, which leaves one valid order, with half of the other edges added."""
    dag_key, weight_key = jax.random.split(key)
    dag = simulate.random_dag(dag_key, M, density=0.5) | jnp.eye(M, k=-1, dtype=bool)
    return simulate.model(simulate.uniform_weights(weight_key, dag, 0.5, 1.0), noise=NOISE)


def rate(events: Array, chances: Array | bool = True) -> Array:
    """Count the events among the chances, and the chances."""
    return jnp.stack([jnp.sum(events & chances), jnp.sum(chances)])


def trial(key: Array) -> dict[str, Array]:
    """Return each `rate` on one table."""
    model_key, data_key, other_key = jax.random.split(key, 3)
    model = one_order_model(model_key)
    X, truth = simulate.sample(data_key, model, N), jl.Fit.from_adjacency(model.adjacency)
    lower = jnp.tri(M, k=-1, dtype=bool)
    zeros = lower & (model.adjacency == 0)
    rates = {}
    for name, fit in (("ICA", algorithm_a(X)), ("regression", jl.Fit.from_adjacency(lower))):
        wald = jl.wald_test(X, fit)
        low, high = wald.interval()
        covered = (low <= model.adjacency) & (model.adjacency <= high)
        rates[f"Wald test, {name}: true zeros rejected (5%)"] = rate(wald.p_value < 0.05, zeros)
        rates[f"Wald interval, {name}: coverage (95%)"] = rate(covered, lower)
    lacking = jl.Fit.from_adjacency(model.adjacency.at[2, 1].set(0))
    p_true, p_lacking = (jl.model_fit_test(X, fit).p_value for fit in (truth, lacking))
    rates["T2: true models rejected (5%)"] = rate(p_true < 0.05, zeros.any())
    rates["T2: models lacking an edge rejected"] = rate(p_lacking < 0.05)

    confounded = X + simulate.laplace(other_key, N)[:, None] * jnp.array([[1.0, 0, 0, 1, 0]])
    gaussian = simulate.sample(
        data_key, simulate.model(model.adjacency, noise=simulate.gaussian), N
    )
    alarms = jax.lax.map(
        lambda table: ~jl.check_assumptions(table, jl.discover(table)).trustworthy,
        jnp.stack([X, confounded, gaussian]),
    )
    for name, alarm in zip(("valid data", "a hidden cause", "Gaussian data"), alarms, strict=True):
        rates[f"check_assumptions: alarms on {name}"] = rate(alarm)
    return rates


def main(argv: Sequence[str] | None = None) -> None:
    run = Run("calibration", parser(__doc__).parse_args(argv))
    study = run.study(trial, run.size(tiny=2, quick=200, full=1000), {}, seed="rates")
    totals = {name: study[name].sum(axis=0) for name in study.names}
    rows = [(name, 100 * (events / chances), chances) for name, (events, chances) in totals.items()]
    run.table(f"Rates with {M} variables and {N} rows", ("rate", "%", "out of"), rows)


if __name__ == "__main__":
    main()
