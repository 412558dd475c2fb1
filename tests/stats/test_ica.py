import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from sklearn.decomposition import FastICA

import jlingam as jl
from jlingam.runtime.lanes import run_queue
from jlingam.stats.resampling import draw_rows, resample_seed, row_weights


def leak(unmixing, mixing):
    """The largest share of a wrong source in any component."""
    product = np.sort(np.abs(np.asarray(unmixing) @ mixing), axis=1)
    return (product[:, -2] / product[:, -1]).max()


def mixture(seed, draw):
    rng = np.random.default_rng(seed)
    mixing = rng.normal(size=(4, 4))
    sources = draw(rng)
    return sources / sources.std(axis=0) @ mixing.T, mixing


def both_kinds(rng):
    return np.hstack([rng.laplace(size=(5000, 2)), rng.uniform(size=(5000, 2))])


def test_finds_the_fixed_point_of_scikit_learn(precision):
    X, mixing = mixture(0, both_kinds)
    theirs = FastICA(whiten="unit-variance", tol=1e-10, max_iter=2000, random_state=0).fit(X)
    ica = jl.stats.fastica(X + 1e9)
    assert ica.unmixing.dtype == precision
    assert leak(ica.unmixing, theirs.mixing_) < 1e-3
    assert leak(ica.unmixing, mixing) < 0.08
    assert sorted(ica.signs.tolist()) == [-1, -1, 1, 1]


@pytest.mark.parametrize("contrast", [jl.stats.gaussian, jl.stats.kurtosis, jl.stats.skewness])
def test_each_contrast_separates_skewed_sources(contrast):
    X, mixing = mixture(1, lambda rng: rng.exponential(size=(5000, 4)))
    assert leak(jl.stats.fastica(X, contrast=contrast, restarts=1).unmixing, mixing) < 0.15


def test_converges_on_small_samples_and_restarts_only_improve():
    tables = np.random.default_rng(2).laplace(size=(100, 60, 6)).astype(np.float32)
    one, several = (
        jax.vmap(lambda X, k=k: jl.stats.fastica(X, restarts=k))(tables) for k in (1, 5)
    )
    assert not one.status.any() and not several.status.any()
    assert (several.objective >= one.objective - 1e-5).all()
    assert (several.objective > one.objective + 1e-3).mean() > 0.1


def test_reaching_the_cap_is_reported():
    with pytest.warns(jl.JlingamWarning, match="iteration limit"):
        ica = jl.stats.fastica(mixture(0, both_kinds)[0], restarts=1, max_iterations=1)
    assert ica.status == jl.Status.NOT_CONVERGED


def test_whitening():
    X = mixture(0, both_kinds)[0] * [1e6, 1, 1e-6, -1]
    white = jl.stats.whiten(X)
    np.testing.assert_allclose(np.cov(white.values, rowvar=False, bias=True), np.eye(4), atol=1e-4)
    np.testing.assert_allclose(
        (X - X.mean(axis=0)) @ np.asarray(white.matrix).T, white.values, atol=1e-3
    )


def test_queue_runs_each_wanted_job_for_its_own_time():
    lengths = jnp.array([3, 1, 9, 2, 4, 7, 1])

    def step(jobs, age):
        return age + 1, age + 1, age + 1 >= lengths[jobs]

    ages = run_queue(lengths != 4, lambda jobs: jnp.zeros(3, int), step, jnp.full(7, -1), 3)
    assert ages.tolist() == [3, 1, 9, 2, -1, 7, 1]


def test_draws_are_uniform_and_independent():
    seeds = jax.vmap(resample_seed, (None, 0))(jax.random.key(0), jnp.arange(200))
    rows = np.asarray(jax.vmap(lambda seed: draw_rows(seed, 30, jnp.arange(1000)))(seeds))
    for first, second in ((rows[:, ::2], rows[:, 1::2]), (rows[::2], rows[1::2])):
        assert scipy.stats.chisquare(np.bincount((30 * first + second).ravel())).pvalue > 1e-3


@pytest.mark.parametrize("size", [7, 30, 95])
def test_weights_and_gathered_rows_are_the_same_resample(size):
    seeds = jax.vmap(resample_seed, (None, 0))(jax.random.key(0), jnp.arange(3))
    counts = [np.bincount(draw_rows(seed, 30, jnp.arange(size)), minlength=32) for seed in seeds]
    weights = jax.vmap(lambda seed: row_weights(seed, 32, 30, size))(seeds)
    np.testing.assert_allclose(weights * size, counts, atol=1e-5)
