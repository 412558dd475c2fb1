import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.stats

import jlingam as jl
from jlingam.stats.dependence.likelihood_dual import solve_dual, solve_dual_in_blocks


def test_cumulants_of_a_fair_coin_up_to_order_8():
    coin = np.array([[0.0], [1.0]])
    expected = {1: 1 / 2, 2: 1 / 4, 3: 0, 4: -1 / 8, 6: 1 / 4, 8: -17 / 16}
    with jax.enable_x64(True):
        found = {order: float(jl.stats.cumulant(coin, (0,) * order)) for order in expected}
    assert found == pytest.approx(expected, abs=1e-12)


def test_joint_cumulant_and_tensor_match_the_formula():
    X = np.random.default_rng(0).exponential(size=(300, 4)) @ np.triu(np.ones((4, 4)))
    centred = X - X.mean(axis=0)
    pairs = np.cov(X, rowvar=False, bias=True)
    expected = np.einsum("ni,nj,nk,nl->ijkl", *[centred] * 4) / 300
    expected -= sum(
        np.einsum(f"{split}->ijkl", pairs, pairs) for split in ("ij,kl", "ik,jl", "il,jk")
    )
    np.testing.assert_allclose(jl.stats.cumulant_tensor(X, 4), expected, rtol=1e-3)
    assert jl.stats.cumulant(X + 1e9, (0, 1, 1, 3)) == pytest.approx(expected[0, 1, 1, 3], rel=1e-3)
    assert jl.stats.cumulant_tensor_standard_error(X, 4)[3, 1, 0, 1] == pytest.approx(
        float(jl.stats.cumulant_standard_error(X, (0, 1, 1, 3))), rel=1e-3
    )


def test_multilinearity_through_grad():
    X = jnp.asarray(np.random.default_rng(1).exponential(size=(300, 3)))

    def of_mixture(weights):
        return jl.stats.cumulant(jnp.column_stack([X, X @ weights]), (0, 1, 1, 2, 3))

    expected = [jl.stats.cumulant(X, (0, 1, 1, 2, j)) for j in range(3)]
    np.testing.assert_allclose(jax.jit(jax.grad(of_mixture))(jnp.ones(3)), expected, atol=1e-4)


def test_standard_error_matches_the_spread_over_datasets():
    tables = (
        np.random.default_rng(2).uniform(size=(400, 500, 2)).astype(np.float32).cumsum(axis=2) ** 2
    )
    values, errors = (
        jax.vmap(lambda X, f=f: f(X, (0, 1, 1)))(tables)
        for f in (jl.stats.cumulant, jl.stats.cumulant_standard_error)
    )
    assert errors.mean() == pytest.approx(float(values.std()), rel=0.1)


def test_limits_are_stated():
    with pytest.raises(ValueError, match="at most 12"):
        jl.stats.cumulant(np.eye(3), (0,) * 13)
    with pytest.raises(ValueError, match="index from 0 to 2"):
        jl.stats.cumulant(np.eye(3), (0, 3))


@pytest.mark.parametrize("shift", [0.05, 0.9])
def test_empirical_likelihood_matches_a_root_finder(shift, precision):
    x = np.random.default_rng(3).exponential(size=200) - 1 + shift
    multiplier = scipy.optimize.brentq(
        lambda t: np.sum(x / (1 + t * x)), -1 / x.max() + 1e-9, -1 / x.min() - 1e-9
    )
    expected = 2 * np.log1p(multiplier * x).sum()
    test = jl.stats.empirical_likelihood(1e8 * x)
    assert test.statistic == pytest.approx(expected, rel=1e-3)
    assert test.p_value == pytest.approx(scipy.stats.chi2.sf(expected, 1), rel=1e-2, abs=1e-30)
    slope = jax.grad(lambda t: jl.stats.empirical_likelihood(jnp.asarray(x) + t).statistic)(0.0)
    assert slope == pytest.approx(2 * 200 * multiplier, rel=2e-2)


def test_outside_the_hull_size_and_early_stops():
    moments = np.random.default_rng(4).normal(size=(600, 300, 3)).astype(np.float32)
    moments[0, :, 0] = 0.01 + np.abs(moments[0, :, 0]) - moments[0, :, 1]  # no one column shows it
    tests = jax.jit(jax.vmap(jl.stats.empirical_likelihood))(moments)
    assert (tests.statistic[0], tests.p_value[0]) == (math.inf, 0) and not tests.status.any()
    assert 0.03 < np.mean(tests.p_value[1:] < 0.05) < 0.08
    early = jax.vmap(lambda rows: solve_dual(rows.T, jnp.asarray(3.0))[0].statistic)(moments)
    np.testing.assert_array_equal(early < 3, tests.statistic < 3)


def test_the_dual_in_blocks_is_the_whole_one():
    moments = np.random.default_rng(0).exponential(size=(3, 998)) - 0.95
    blocks = np.pad(moments, ((0, 0), (0, 2))).reshape(3, 4, 250).swapaxes(0, 1)
    whole, _ = solve_dual(jnp.asarray(moments))
    for share in (0.98, 1.02):
        threshold = share * whole.statistic
        point, converged = solve_dual_in_blocks(lambda block: block, blocks, 998, threshold)
        assert converged and (point.statistic < threshold) == (share > 1)
        expected = solve_dual(jnp.asarray(moments), threshold)[0].multiplier
        np.testing.assert_allclose(point.multiplier, expected, rtol=1e-3)
