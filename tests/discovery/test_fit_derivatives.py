import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jlingam as jl

WEIGHTS = np.random.default_rng(0).uniform(0.5, 1.5, 1000) * (np.arange(1000) != 5)
exact_ica = functools.partial(jl.ica_lingam, tolerance=1e-12, restarts=1)


def eagerly(function):
    """Without jit a search runs step by step, and compiles only what it needs."""
    return function


def strengths(fit):
    return fit.adjacency, fit.unpruned


@pytest.mark.parametrize(
    "estimator",
    [exact_ica, jl.direct_lingam, jl.highdim_lingam],
)
def test_estimators_and_their_wald_tests(estimator, known, check_derivatives):
    def tested(X, weights):
        return jl.wald_test(X, estimator(X, weights=weights), weights=weights)

    check_derivatives(tested, known[0], WEIGHTS)


def test_discover_holds_its_stray_rows_aside(known, check_derivatives):
    X = known[0].copy()
    X[10:20, 1] += 40

    def fitted(X, weights):
        fit = jl.discover(X, weights=weights)
        assert fit.adapted.rows_set_aside >= 10
        return strengths(fit)

    check_derivatives(fitted, X, WEIGHTS, transform=eagerly)


def test_missing_cells(known, check_derivatives):
    seen = np.random.default_rng(1).uniform(size=(1000, 5)) > 0.15
    graph = jl.Fit(known[1], jl.Fit.from_adjacency(known[1]).order, np.int32(0), missing=np.ones(5))

    def tested(X, weights):
        test = jl.wald_test(jnp.where(seen, X, jnp.nan), graph, weights=weights)
        return test.estimate, test.standard_error

    check_derivatives(tested, known[0], WEIGHTS, tolerance=2e-3)  # EM stops within 1e-4


def test_series_and_groups(known, check_derivatives):
    def fitted(X):
        series = jl.discover_series(X.at[1:].add(0.5 * X[:-1]), lags=1)
        groups = jl.discover_groups([X[:150], X[150:]])
        return series.impulse_responses(2), groups.adjacency, groups.difference_p_value

    check_derivatives(fitted, known[0][:400, [1, 4]], transform=eagerly)


@pytest.mark.parametrize(
    "prune",
    [
        jl.prune_by_lasso,
        jl.prune_by_tests,
        functools.partial(jl.prune_by_resampling, jax.random.key(0), replicates=20),
    ],
)
def test_pruning(prune, known, check_derivatives):
    def pruned(X, weights):
        return strengths(prune(X, exact_ica(X, weights=weights), weights=weights))

    check_derivatives(pruned, known[0], WEIGHTS)


def test_effects_and_fit_tests(known, check_derivatives):
    truth = jl.Fit.from_adjacency(known[1])

    def figures(X, weights):
        effects = jl.total_effects(X, truth, weights=weights)
        return effects, jl.model_fit_test(X, truth, weights=weights)

    check_derivatives(figures, known[0], WEIGHTS)


def test_more_variables_than_rows(check_derivatives):
    rng = np.random.default_rng(3)
    X = rng.laplace(size=(14, 16)).cumsum(axis=1)
    dense = jl.Fit.from_adjacency(np.tri(16, k=-1))

    def figures(X, ridge):
        fit = jl.highdim_lingam(X, ridge=ridge)
        graphs = [jl.Fit(each.adjacency, each.order, each.status) for each in (fit, dense)]
        both = jax.tree.map(lambda *fields: jnp.stack(fields), *graphs)
        return strengths(fit), jax.lax.map(functools.partial(jl.total_effects, X), both)

    check_derivatives(figures, X, np.array(0.5))


@pytest.mark.parametrize("estimator", [jl.ica_lingam, jl.direct_lingam])
def test_a_failed_fit_has_nan_gradients_and_spares_its_batch(estimator, known):
    def size(X):
        fit = estimator(X)
        return jnp.sum(fit.adjacency**2), fit.status

    X = known[0]
    constant, missing = X * [1, 0, 1, 1, 1], np.where(X.max() == X, np.nan, X)
    gradients, status = jax.jit(jax.vmap(jax.grad(size, has_aux=True)))(
        np.stack([X, constant, missing])
    )
    assert status.tolist() == [0, 2, 3] and np.isnan(gradients[1:]).all()
    alone = jax.grad(size, has_aux=True)(jnp.asarray(X))[0]
    np.testing.assert_allclose(gradients[0], alone, atol=2e-3 * np.abs(alone).max())


def test_an_unconverged_fit_has_nan_derivatives(known):
    X = jnp.asarray(known[0])
    with pytest.warns(jl.JlingamWarning, match="iteration limit"):
        fit, tangent = jax.jvp(functools.partial(jl.ica_lingam, max_iterations=1), (X,), (X,))
    assert np.isfinite(fit.adjacency).all() and np.isnan(tangent.adjacency).all()


@pytest.mark.parametrize("estimator", [jl.discover, jl.direct_lingam, jl.ica_lingam])
def test_weights_choose_the_rows_that_count(estimator, known):
    X = known[0].copy()
    X[700:] = X[700:, ::-1]
    kept = np.arange(1000) < 700
    weighted, shorter = estimator(X, weights=kept), estimator(X[kept])
    np.testing.assert_allclose(weighted.adjacency, shorter.adjacency, atol=2e-3)
    errors = jl.wald_test(X, weighted, weights=kept), jl.wald_test(X[kept], shorter)
    np.testing.assert_allclose(*(test.standard_error for test in errors), atol=1e-3)


def test_weights_that_cannot_be_used_are_refused(known):
    X, key = known[0], jax.random.key(0)
    for estimator, message in [
        (jl.bang, "bang takes none"),
        (functools.partial(jl.discover, weights=WEIGHTS), "not to both"),
        (lambda X, weights: jl.direct_lingam(X + 0, weights=weights), "unchanged"),
        (lambda X, weights: jl.prune_by_lasso(X, jl.direct_lingam(X, weights=weights)), "same"),
    ]:
        with pytest.raises(ValueError, match=message):
            jl.bootstrap(key, X, estimator=estimator, weights=WEIGHTS)
    with pytest.raises(ValueError, match="With weights, measure must be"):
        jl.direct_lingam(X, measure=jl.stats.hsic, weights=WEIGHTS)
    status = jax.jit(lambda weights: jl.direct_lingam(X, weights=weights).status)(WEIGHTS - 1)
    assert status == jl.Status.NOT_FINITE
