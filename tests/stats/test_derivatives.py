import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

import jlingam as jl
from jlingam import stats

RNG = np.random.default_rng(0)
X = RNG.laplace(size=(200, 4)) @ (np.eye(4) + np.triu(RNG.uniform(0.1, 0.5, (4, 4)), 1))
WEIGHTS = RNG.uniform(0.5, 1.5, 200) * (np.arange(200) != 5)


def of_pair(measure):
    return lambda X, weights: measure(X[:, 0], X[:, 3], weights=weights)


def of_last(function):
    return lambda X, weights: function(X[:, :3], X[:, 3], weights=weights)


FUNCTIONS = {
    "whiten": stats.whiten,
    "fastica": functools.partial(stats.fastica, tolerance=1e-12, restarts=1),
    "ridge": of_last(functools.partial(stats.ridge, penalty=3.0)),
    "lasso": of_last(stats.lasso),
    "adaptive_lasso": of_last(stats.adaptive_lasso),
    "elastic_net": of_last(stats.elastic_net),
    "hsic": of_pair(stats.hsic),
    "pairwise_hsic": stats.pairwise_hsic,
    "hsic_independence": lambda X, weights: stats.hsic_independence(
        X[:, :2], X[::-1, 3] + 0.3 * X[:, 0], weights=weights
    ),
    "kgv": of_pair(stats.kgv),
    "likelihood_ratio": of_pair(stats.likelihood_ratio),
    "tanh_correlation": of_pair(stats.tanh_correlation),
    "empirical_likelihood": stats.empirical_likelihood,
    "moment_independence": of_last(stats.moment_independence),
    "cumulant": functools.partial(stats.cumulant, indices=(0, 1, 3)),
    "cumulant_errors": functools.partial(stats.cumulant_tensor_standard_error, order=3),
}
CASES = [name for name in FUNCTIONS if name != "whiten"]


@pytest.mark.parametrize("name", FUNCTIONS)
def test_derivatives_in_the_data_and_the_weights(name, check_derivatives):
    check_derivatives(lambda X, weights: FUNCTIONS[name](X, weights=weights), X, WEIGHTS, step=1e-5)


@pytest.mark.parametrize("name", CASES)
def test_a_weight_of_zero_leaves_a_row_out(name):
    kept = np.arange(200) % 4 != 0
    function = {"hsic_independence": of_last(stats.hsic_independence)}.get(name, FUNCTIONS[name])
    with jax.enable_x64(True):
        weighted, shorter = function(X, weights=3.0 * kept), function(X[kept], weights=None)
    for mine, theirs in zip(*map(jax.tree.leaves, (weighted, shorter)), strict=True):
        if mine.dtype == np.float64:
            np.testing.assert_allclose(mine, theirs, rtol=1e-5, atol=1e-8)


def test_whole_weights_repeat_rows():
    counts = np.arange(200) % 3 + 1
    repeated = np.repeat(X, counts, axis=0)
    third = stats.cumulant(X, (0, 0, 0), weights=counts)
    assert third == pytest.approx(scipy.stats.moment(repeated[:, 0], 3), rel=1e-4)
    white = np.asarray(stats.whiten(X, weights=counts).values)
    np.testing.assert_allclose(np.cov(white.T, fweights=counts, ddof=0), np.eye(4), atol=1e-5)
    effective = round(counts.sum() ** 2 / (counts**2).sum())
    per_row = stats.empirical_likelihood(X, weights=counts).statistic / effective
    assert per_row == pytest.approx(
        float(stats.empirical_likelihood(repeated).statistic) / 399, 1e-3
    )


def test_a_row_of_weight_zero_is_whitened_too_whatever_the_offset():
    white = stats.whiten(X + 1e9, weights=WEIGHTS)
    deviations = X - np.average(X, axis=0, weights=WEIGHTS)
    np.testing.assert_allclose(white.values, deviations @ np.asarray(white.matrix).T, atol=1e-4)


def test_whitening_at_repeated_eigenvalues(check_derivatives):
    white = np.linalg.qr(X - X.mean(axis=0))[0] * len(X) ** 0.5
    check_derivatives(stats.whiten, white)


@pytest.mark.parametrize("name", ["lasso", "elastic_net", "ridge"])
def test_regressions_with_more_columns_than_rows(name, check_derivatives):
    wide = np.random.default_rng(1).normal(size=(20, 30))
    options = {"lasso": lambda s: {}, "elastic_net": lambda s: {"l1_ratio": s}}
    option = options.get(name, lambda s: {"penalty": s})

    def fitted(X, noise, setting):
        return getattr(stats, name)(X, X[:, :3].sum(axis=1) + noise, **option(setting))

    check_derivatives(fitted, wide, np.sin(np.arange(1, 21)), np.array(0.6), step=1e-5)


def test_ridge_with_a_constant_and_a_repeated_column(check_derivatives):
    degenerate = np.column_stack([X[:, 0], np.ones(200), X[:, 0], X[:, 1]])
    check_derivatives(lambda X: stats.ridge(X, 2 * X[:, 3], 1.0), degenerate)


@pytest.mark.parametrize("average", [False, True])
def test_psi_fit(average, check_derivatives):
    sigma2 = np.geomspace(1 / 9, 9, 13)
    psi = np.stack([0.5 + 0.3 * sigma2**0.6, 1.4 + 0.1 * sigma2, 0.3 * sigma2 - 0.02 * sigma2**2])
    counts = np.random.default_rng(2).binomial(5000, scipy.stats.norm.sf(psi / sigma2**0.5))
    assert (counts == 0).any()

    def figures(counts, logs):
        found = jl.multiscale_p_value(counts, 5000, jnp.exp(logs), average=average)
        return found.p_value, found.selective_p_value, found.standard_error, found.fit_p_value

    check_derivatives(figures, 1.0 * counts, np.log(sigma2).round(9), step=1e-4, tolerance=2e-3)


def test_second_derivatives_through_a_solver(check_derivatives):
    def size(X):
        return jnp.sum(stats.fastica(X, tolerance=1e-12, restarts=1).unmixing ** 2)

    check_derivatives(jax.grad(size), X[:, :2], step=1e-5)


@pytest.mark.parametrize("name", ["lasso", "fastica", "hsic"])
def test_a_failure_has_nan_gradients_and_spares_its_batch(name):
    function = {"fastica": stats.fastica}.get(name, FUNCTIONS[name])

    def first_figure(X):
        found = function(X, weights=None)
        return jnp.sum(jax.tree.leaves(found)[0] ** 2), found.status

    broken = X.copy()
    broken[3, 0] = np.nan
    gradients, status = jax.jit(jax.vmap(jax.grad(first_figure, has_aux=True)))(
        np.stack([X, broken])
    )
    assert status.tolist() == [0, 3] and np.isnan(gradients[1, :, 0]).all()
    with jax.enable_x64(True):
        alone = np.asarray(jax.jit(jax.grad(first_figure, has_aux=True))(X)[0])
    np.testing.assert_allclose(gradients[0], alone, atol=2e-3 * np.abs(alone).max())


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        (np.ones(7), "each of the 200 rows"),
        (np.arange(200) - 1.0, "row 0 has -1"),
        (np.r_[np.nan, np.ones(199)], "row 0 has nan"),
        (np.arange(200) < 3, "5 must have a weight above zero"),
    ],
)
def test_bad_weights_are_named(weights, message):
    with pytest.raises(ValueError, match=message):
        stats.fastica(X, weights=weights)
