"""A caller's function has one convention, and NaN from it is a failure."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jlingam as jl

KEY = jax.random.key(0)
X = np.random.default_rng(0).laplace(size=(1000, 2)) @ [[1, 0], [0.8, 1]]  # x1 -> x0


def test_a_wrapped_likelihood_ratio_is_itself_or_refused(known):
    wrapped = jl.direct_lingam(known[0], measure=lambda x, y: jl.stats.likelihood_ratio(x, y))
    assert wrapped == jl.direct_lingam(known[0])
    with pytest.raises(ValueError, match="likelihood_ratio itself"):
        jl.direct_lingam(X, measure=lambda x, y: jl.stats.likelihood_ratio(x, y) ** 2)


def test_vmap_maps_what_a_measure_closes_over_and_nan_spoils_one_member():
    def fit(sign):
        return jl.direct_lingam(X, measure=lambda x, y: sign * jl.stats.tanh_correlation(x, y))

    fits = jax.vmap(fit)(jnp.array([1, -1, jnp.nan]))
    assert fits.order[:2].tolist() == [[1, 0], [0, 1]] and fits.status.tolist() == [0, 0, 3]


@pytest.mark.parametrize(
    "call",
    [
        lambda: jl.direct_lingam(X, measure=lambda x, y: jnp.nan * x[0]),
        lambda: jl.stats.fastica(X, contrast=lambda y: jnp.nan * y**4),
        lambda: jl.wald_test(X, jl.direct_lingam(X), correction=lambda p, _: jnp.nan * p),
        lambda: jl.simulate.sample(
            KEY, jl.simulate.model(np.zeros((2, 2)), noise=lambda _, n: jnp.full(n, jnp.nan)), 9
        ),
    ],
    ids=["measure", "contrast", "correction", "noise"],
)
def test_nan_is_a_failure(call):
    with pytest.raises(ValueError, match="NaN"):
        call()


def test_vmap_maps_what_a_contrast_closes_over_but_grad_refuses():
    def contrast(a):
        return lambda y: jnp.log(jnp.cosh(a * y)) / a

    def objective(a):
        return jl.stats.fastica(X, contrast=contrast(a)).objective.sum()

    def figures(a):
        fit = jl.ica_lingam(X, contrast=contrast(a))
        return fit.ica.objective, fit.adjacency, jl.wald_test(X, fit).standard_error

    values = jnp.array([0.3, 2.0])
    mapped, alone = jax.vmap(figures)(values), figures(2.0)
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a[1], b, rtol=2e-3), mapped, alone)
    assert mapped[0][0] < mapped[0][1] / 2
    with pytest.raises(ValueError, match="stop_gradient"):
        jax.grad(objective)(1.0)
