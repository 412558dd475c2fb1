import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jlingam.graphs.mechanisms import random_orientation
from jlingam.stats.distributions.bins import bin_means, bin_probabilities, draw_from_bins
from jlingam.stats.distributions.counts import count_at, quantile_of
from jlingam.stats.distributions.scales import inverse_shifted_log, shifted_log
from jlingam.stats.regression.curves import corner, fit_curves

QUANTILES = (np.arange(2000) + 0.5) / 2000


@pytest.mark.parametrize("dispersion", [1e-6, 0.3])
@pytest.mark.parametrize("mean", [0.05, 3, 45, 80, 5000])
def test_a_counts_quantiles_are_scipys(mean, dispersion, precision):
    law, means = (
        stats.nbinom(1 / dispersion, 1 / (1 + dispersion * mean)),
        np.full(2000, 1.0 * mean),
    )
    counts = np.asarray(jax.jit(count_at)(QUANTILES, means, dispersion))
    errors = np.abs(counts - law.ppf(QUANTILES))
    assert errors.mean() < (0.005 if mean < 50 else 0.02 * law.std())
    back = jax.jit(quantile_of)(counts, np.full(2000, 0.5), means, dispersion)
    np.testing.assert_allclose(back, law.cdf(counts) - law.pmf(counts) / 2, atol=0.005)


def test_bins_keep_the_mean_of_a_skewed_law_and_of_its_exponential():
    rng = np.random.default_rng(0)
    values, weights = rng.exponential(size=5000), rng.dirichlet(np.ones(5000))
    means = np.asarray(jax.jit(bin_means)(values, weights))
    assert bin_probabilities() @ means == pytest.approx(weights @ values, rel=1e-4)
    drawn = np.asarray(draw_from_bins(means, stats.norm.ppf(QUANTILES)))
    assert np.exp(drawn / 3).mean() == pytest.approx(weights @ np.exp(values / 3), rel=0.01)


@pytest.mark.parametrize("curvature", [0.0, 2.0, -0.5])
def test_the_log_scale_is_undone(curvature):
    x, anchor, curvature = jnp.linspace(-6, 6, 49), jnp.full(1, 0.3), jnp.full(1, curvature)
    scaled = shifted_log(x[None], anchor, curvature)[0][0]
    np.testing.assert_allclose(inverse_shifted_log(scaled, anchor[0], curvature[0]), x, atol=1e-4)


@jax.jit
def fitted_mean(values, inputs):
    slopes = jnp.linalg.lstsq(inputs.T, values)[0]
    fit = fit_curves(values, inputs, slopes, jnp.full(len(values), 1 / len(values)), len(values))
    bent = jnp.vstack([inputs, fit.combination @ inputs])[fit.sources]
    return fit.slopes @ inputs + fit.weights @ corner(bent, fit.knots), (fit.weights != 0).sum()


@pytest.mark.parametrize(
    "mean",
    [
        lambda a, b: a**2 + b,
        lambda a, b: np.sin(2 * a) - np.tanh(2 * b),
        lambda a, b: a + b + np.hypot(1, 2 * (a - 0.5 * b)),
    ],
    ids=["a square", "a curve of each", "a curve of both"],
)
def test_curves_come_near_the_true_mean(mean):
    rng = np.random.default_rng(0)
    inputs = stats.zscore(rng.uniform(size=(2, 1000)), axis=1)
    found, _ = fitted_mean(mean(*inputs) + 0.5 * rng.laplace(size=1000), inputs)
    assert np.std(found - mean(*inputs)) < 0.2 * np.std(mean(*inputs))


def test_a_changing_spread_seldom_passes_for_a_curve():
    rng, corners = np.random.default_rng(0), []
    for _ in range(40):
        a, b = inputs = stats.zscore(rng.laplace(size=(2, 1000)), axis=1)
        corners.append(fitted_mean(a - b + np.exp(0.5 * a) * rng.laplace(size=1000), inputs)[1])
    assert np.count_nonzero(corners) <= 4


def test_a_random_orientation_makes_no_collider_and_has_every_root():
    edges = np.eye(5, k=-1, dtype=bool)  # a chain, which is directed only into its last variable
    undirected = edges & (np.arange(5) < 4)[:, None]
    seeds = np.column_stack([np.zeros(60), np.arange(60)]).astype(np.uint32)
    drawn, orders = jax.vmap(random_orientation, (None, None, 0))(edges, undirected, seeds)
    assert (drawn.sum(axis=2) <= 1).all() and drawn[:, 4, 3].all()
    assert ((drawn | drawn.mT) == (edges | edges.T)[None]).all()
    assert set(orders[:, 0].tolist()) == {0, 1, 2, 3}
