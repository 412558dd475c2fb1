"""Smooth means and spreads, and the penalty of slight effects, on tables with known answers."""

import jax
import numpy as np
import pytest

import jlingam as jl
from jlingam.stats.regression.slight import least_real_gain, regress_on_earlier
from jlingam.stats.regression.smooth import smooth_fit, with_curves

N = 1000


def unit(rows):
    return (rows - rows.mean(axis=-1, keepdims=True)) / rows.std(axis=-1, keepdims=True)


@jax.jit
def smoothed(values, parents):
    fitted = jax.numpy.linalg.lstsq(parents.T, values)[0] @ parents
    return smooth_fit(values - values.mean(), fitted, parents, np.full(N, 1 / N), N)


def u_shaped(seed):
    """x0 -> x1 has no linear part, and x1 -> x2 -> x3 and x4 -> x3 are linear."""
    X = np.random.default_rng(seed).uniform(-2, 2, (5, N))
    X[1] += 1.5 * X[0] ** 2
    X[2] += 0.6 * X[1]
    X[3] += 0.8 * (X[2] - X[4])
    return X.T


def test_curves_are_standardised_and_apart_from_their_line_or_zero(precision):
    rng = np.random.default_rng(0)
    columns = unit(np.stack([rng.exponential(size=N), rng.random(N) < 0.3]))
    line, *curves = np.asarray(with_curves(columns.astype(precision), np.full(N, 1 / N))).reshape(
        3, 2, N
    )
    for skewed, yes_no in curves:
        moments = [skewed.mean(), skewed.var(), skewed @ line[0] / N]
        np.testing.assert_allclose(moments, [0, 1, 0], atol=1e-4)
        assert not yes_no.any()


def test_each_parent_may_have_its_own_curve_and_spread(precision):
    rng = np.random.default_rng(0)
    parents, noise = unit(rng.normal(size=(2, N))), rng.laplace(size=N)
    mean = 3 * np.hypot(1, parents[0]) + parents[1]
    fit = smoothed(mean + np.exp(0.5 * parents[1]) * noise, parents)
    assert np.corrcoef(fit.additive, mean)[0, 1] > 0.99
    assert np.corrcoef(fit.noise, noise)[0, 1] > 0.98
    np.testing.assert_allclose(np.polyfit(parents[1], fit.log_scale, 1)[0], 0.5, atol=0.1)


def test_a_linear_equation_seldom_buys_a_term():
    """Each of 12 terms passes BIC's bar once in 116, so about one equation in ten has any."""
    rng = np.random.default_rng(0)
    tables = [unit(rng.laplace(size=(3, N))) for _ in range(50)]
    assert sum(int(smoothed(rows.sum(axis=0), rows[:2]).terms) > 0 for rows in tables) <= 12


def test_an_effect_with_no_linear_part_is_found_and_marked():
    truth = np.zeros((5, 5), bool)
    truth[[1, 2, 3, 3], [0, 1, 2, 4]] = True
    for X in map(u_shaped, range(5)):
        fit = jl.discover(X)
        np.testing.assert_array_equal(fit.adjacency != 0, truth)
        assert np.argwhere(fit.adapted.nonlinear).tolist() == [[1, 0]] and fit.adapted.flexible[1]
        assert fit.adjacency[1, 0] == pytest.approx(np.polyfit(X[:, 0], X[:, 1], 1)[0], abs=1e-4)
    assert "Far from linear, so a strength or its test says little: x0 -> x1." in repr(fit)
    assert jl.io.to_dataframe(fit).query("nonlinear").effect.tolist() == ["x1"]
    assert jl.io.from_json(jl.io.to_json(fit)) == fit


def test_squared_partials_are_those_of_least_squares():
    rows = unit(np.random.default_rng(0).normal(size=(4, N)).cumsum(axis=0))
    slopes, (left,) = np.linalg.lstsq(rows[:3].T, rows[3])[:2]
    expected = slopes**2 / (left * np.diag(np.linalg.inv(rows[:3] @ rows[:3].T)))
    found = np.array(regress_on_earlier(rows @ rows.T / N))[:, 3, :3]
    np.testing.assert_allclose(found, [slopes, expected], atol=1e-3)


def test_only_many_slight_effects_raise_the_penalty():
    """With 10,000 rows, effects of 0.07 gain about 50, and real ones of 0.4 gain 1,600."""
    rng, n = np.random.default_rng(0), 10_000
    chance, real = rng.normal(0, n**-0.5, 200), 0.4 * (np.arange(200) < 30)
    penalties = [
        jax.jit(least_real_gain)((effects + chance) ** 2, np.ones(200), n, n)
        for effects in (real, real + rng.normal(0, 0.07, 200))
    ]
    assert penalties[0] == 0 and 200 < penalties[1] < 800
