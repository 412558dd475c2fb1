import jax
import numpy as np
import pytest
import scipy.spatial
import scipy.stats

import jlingam as jl
from jlingam.stats.distributions.density import _bin_by_sum, _histograms, entropy, working_residual
from jlingam.stats.distributions.normality import gaussian_p_value


@pytest.fixture
def pair():
    x, noise = np.random.default_rng(0).laplace(size=(2, 200))
    return x, noise + 0.5 * np.abs(x)


def centred_gram(x, width):
    gram = np.exp(-(np.subtract.outer(x, x) ** 2) / (2 * width**2))
    return gram - gram.mean(0) - gram.mean(1)[:, None] + gram.mean()


def test_tanh_correlation_is_equation_2(pair):
    x, y = (v - v.mean() for v in pair)
    expected = abs(np.corrcoef(np.tanh(x), y)[0, 1]) + abs(np.corrcoef(x, np.tanh(y))[0, 1])
    assert jl.stats.tanh_correlation(x, y, standardize=False) == pytest.approx(expected, rel=1e-4)


def test_likelihood_ratio_follows_the_entropy_formula(pair):
    def approximate_entropy(u):
        u = scipy.stats.zscore(u)
        even, odd = np.log(np.cosh(u)).mean() - 0.37457, (u * np.exp(-(u**2) / 2)).mean()
        return -79.047 * even**2 - 7.4129 * odd**2

    x, y = scipy.stats.zscore([pair[0], pair[0] + pair[1]], axis=1)
    rho = np.mean(x * y)
    expected = np.dot(
        [1, 1, -1, -1], list(map(approximate_entropy, (y, x - rho * y, x, y - rho * x)))
    )
    assert jl.stats.likelihood_ratio(x, y) == pytest.approx(expected, rel=1e-3)


def test_low_rank_hsic_equals_the_full_gram_form(pair, precision):
    grams = [centred_gram(v, 0.85 * np.abs(v - v.mean()).mean()) for v in pair]
    test = jl.stats.hsic(*pair)
    assert test.statistic == pytest.approx(np.sum(grams[0] * grams[1]) / 200, rel=1e-3)


def test_hsic_of_many_columns_is_that_of_each_pair():
    X = np.random.default_rng(0).laplace(size=(200, 35))  # in three blocks, which overlap
    grams = np.array([centred_gram(v, 0.85 * np.abs(v - v.mean()).mean()).ravel() for v in X.T])
    expected = grams @ grams.T / 200 * (1 - np.eye(35))
    np.testing.assert_allclose(jl.stats.pairwise_hsic(X).statistic, expected, rtol=2e-3)


def test_the_hsic_p_value_is_that_of_a_permutation_test(pair):
    x, y = pair[0], pair[1] - 0.3 * np.abs(pair[0])
    first, second = (centred_gram(v, 0.85 * np.abs(v - v.mean()).mean()) for v in (x, y))
    orders = np.random.default_rng(0).permuted(np.tile(np.arange(200), (2000, 1)), axis=1)
    beaten = [np.sum(first * second[o][:, o]) > np.sum(first * second) for o in orders]
    assert 0.02 < np.mean(beaten) < 0.9
    assert jl.stats.hsic(x, y).p_value == pytest.approx(np.mean(beaten), abs=0.03)


def test_hsic_of_vectors_equals_the_full_gram_form(pair):
    x = np.column_stack([pair[0], 1000 * np.roll(pair[0], 1), np.roll(pair[1], 2)])
    scaled = x / (0.85 * 3**0.5 * np.abs(x - x.mean(axis=0)).mean(axis=0))
    gram = np.exp(-scipy.spatial.distance.cdist(scaled, scaled, "sqeuclidean") / 2)
    other = centred_gram(pair[1], 0.85 * np.abs(pair[1] - pair[1].mean()).mean())
    for test in jl.stats.hsic(x, pair[1]), jl.stats.hsic(pair[1][:, None], x):
        assert test.statistic == pytest.approx(np.sum(gram * other) / 200, rel=0.01)


def test_hsic_of_vectors_sees_what_no_pair_shows_and_keeps_its_level():
    x, y = np.random.default_rng(1).laplace(size=(2, 300, 200, 5)).astype(np.float32)
    p_values = jax.jit(jax.vmap(lambda x, y: jl.stats.hsic(x, y, rank=8).p_value))
    assert 0.02 < np.mean(p_values(x, y) < 0.05) < 0.08
    signs = np.sign(x[0, :, :2])
    product = signs.prod(axis=1) * np.abs(y[0, :, 0])  # independent of each sign alone
    assert jl.stats.hsic(signs, product).p_value < 1e-6
    assert jl.stats.hsic(signs[:, 0], product).p_value > 0.01


def test_low_rank_kgv_equals_the_full_determinant(pair):
    grams = [centred_gram(v, v.std()) for v in pair]
    first, second = (g @ np.linalg.inv(g + 200 * 0.01 * np.eye(200)) for g in grams)
    block = np.block([[np.eye(200), first @ second], [second @ first, np.eye(200)]])
    assert jl.stats.kgv(*pair) == pytest.approx(-np.linalg.slogdet(block)[1] / 2, rel=1e-3)


def test_hsic_p_values_are_uniform_under_independence():
    x, y = np.random.default_rng(1).exponential(size=(2, 1000, 200)).astype(np.float32)
    p = np.asarray(jax.jit(jax.vmap(jl.stats.hsic))(x, y).p_value)
    assert 0.03 < np.mean(p < 0.05) < 0.07
    assert 0.44 < np.mean(p < 0.5) < 0.56


def test_gaussianity_test_matches_scipy():
    rng = np.random.default_rng(2)
    X = np.column_stack([rng.normal(size=80), rng.uniform(size=80), rng.laplace(size=80)])
    expected = scipy.stats.normaltest(X).pvalue
    np.testing.assert_allclose(
        gaussian_p_value(jax.numpy.asarray(X.T), None, 80), expected, rtol=2e-3
    )


def test_the_gaussian_test_keeps_its_digits_with_many_rows():
    X = np.random.default_rng(3).normal(size=(2, 1_000_000))
    found = gaussian_p_value(jax.numpy.asarray(X), None, X.shape[1])
    np.testing.assert_allclose(found, scipy.stats.normaltest(X, axis=1).pvalue, rtol=0.02)


def test_entropy_and_score_of_known_laws():
    rng = np.random.default_rng(3)
    rows = jax.numpy.asarray([3 * rng.normal(size=20_000), rng.laplace(size=20_000)])
    expected = [scipy.stats.norm(0, 3).entropy(), scipy.stats.laplace().entropy()]
    np.testing.assert_allclose(jax.jit(entropy)(rows, None, 20_000), expected, atol=0.03)
    # Score over information is the value itself for a Gaussian, and its sign for Laplace's law.
    for row, exact, error in zip(rows, (rows[0], np.sign(rows[1])), (0.1, 0.35), strict=True):
        assert np.std(jax.jit(working_residual)(row, None, 20_000) - exact) < error * exact.std()
    # Its variance is 1 / information.
    np.testing.assert_allclose(
        [jax.jit(working_residual)(row, None, 20_000).var() for row in rows], [9, 1], rtol=0.15
    )


def test_each_value_is_split_between_its_two_nearest_bins():
    rng = np.random.default_rng(4)
    rows, weights = rng.laplace(size=(2, 50)), rng.dirichlet(np.ones(50))
    squeezed = rows / np.sqrt(rows**2 + 9 * (rows**2 @ weights)[:, None])
    centres = np.linspace(-63 / 64, 63 / 64, 64)
    tents = np.maximum(1 - 32 * np.abs(squeezed[:, :, None] - centres), 0)
    _, mass = _histograms(jax.numpy.asarray(rows), jax.numpy.asarray(weights))
    np.testing.assert_allclose(mass, weights @ tents, atol=1e-5)
    off_the_cpu = jax.jit(_bin_by_sum)(32 * squeezed + 31.5, weights)
    np.testing.assert_allclose(off_the_cpu, weights @ tents, atol=1e-5)


def test_only_a_cpu_bins_by_a_scatter():
    traced = jax.jit(entropy).trace(np.ones((2, 50)), None, 50)
    assert "stablehlo.scatter" in traced.lower(lowering_platforms=("cpu",)).as_text()
    assert "stablehlo.scatter" not in traced.lower(lowering_platforms=("cuda",)).as_text()


def test_bad_input_is_named():
    with pytest.raises(ValueError, match="x has 3 values, but y has 4"):
        jl.stats.hsic(np.arange(3), np.arange(4))
    with pytest.raises(ValueError, match="y holds NaN"):
        jl.stats.kgv(np.arange(3), [1, np.nan, 2])
