import math

import jax
import numpy as np
import pytest
from sklearn import linear_model

import jlingam as jl
from jlingam.stats.regression.backward import eliminate
from jlingam.stats.regression.lasso import PathCriterion
from jlingam.stats.regression.least_squares import regress_on_parents
from jlingam.stats.scaling import mean_products


def problem(seed, n=60, p=12):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, p)) + rng.normal(size=(n, 1))
    y = X[:, :3] @ [3, -2, 2] + rng.normal(size=n)
    return X - X.mean(axis=0), y - y.mean()


def test_ridge_matches_scikit_learn():
    X, y = problem(0, 20, 40)
    np.testing.assert_allclose(
        jl.stats.ridge(X, y, 0.5), linear_model.Ridge(0.5).fit(X, y).coef_, atol=1e-4
    )


def test_lasso_path_matches_lars_including_drops(precision):
    drops = 0
    for seed in range(15):
        X, y = problem(seed, 26)
        penalties, _, path = linear_model.lars_path(X, y, method="lasso")
        ours, knots = jl.stats.lasso(X, y), len(penalties)
        np.testing.assert_allclose(ours.penalties[:knots], penalties, atol=2e-4)
        np.testing.assert_allclose(ours.path[:knots], path.T, atol=5e-3)
        bic = 26 * np.log(np.mean((y[:, None] - X @ path) ** 2, axis=0)) + np.log(26) * (
            np.abs(path) > 1e-12
        ).sum(axis=0)
        np.testing.assert_allclose(ours.coefficients, path[:, bic.argmin()], atol=5e-3)
        drops += knots > 13
    assert drops


def test_wide_lasso_is_optimal_at_every_knot_and_stops_at_half_the_rows():
    X, y = problem(1, 20, 40)
    fit = jl.stats.lasso(X, y)
    for penalty, beta in zip(np.asarray(fit.penalties), np.asarray(fit.path), strict=True):
        slope = X.T @ (y - X @ beta) / 20
        assert np.abs(slope).max() < penalty + 1e-3
        np.testing.assert_allclose(slope[beta != 0], penalty * np.sign(beta[beta != 0]), atol=1e-3)
    assert np.count_nonzero(fit.path, axis=1).max() == 10


def test_plain_bic_runs_to_a_saturated_model_where_the_extended_one_stops():
    X, y = problem(1, 20, 40)
    with jax.enable_x64(True):
        plain, extended = (jl.stats.lasso(X, y, extended=choice) for choice in (False, True))
    theirs = linear_model.lars_path(X, y, method="lasso")[2][:, -1]
    np.testing.assert_allclose(plain.coefficients, theirs, atol=1e-4)
    assert np.count_nonzero(plain.coefficients) == 19
    assert np.count_nonzero(extended.coefficients) <= 10


@pytest.mark.parametrize("regression", [jl.stats.adaptive_lasso, jl.stats.elastic_net])
def test_plain_bic_follows_its_formula_along_a_wide_path(regression):
    X, y = problem(1, 20, 40)
    with jax.enable_x64(True):
        fit = jax.device_get(regression(X, y, extended=False))
    mean_squares = np.mean((y[:, None] - X @ fit.path.T) ** 2, axis=0)
    sizes, unsaturated = np.count_nonzero(fit.path, axis=1), mean_squares > 1e-9
    expected = 20 * np.log(mean_squares[unsaturated]) + np.log(20) * sizes[unsaturated]
    np.testing.assert_allclose(fit.bic[unsaturated], expected, atol=1e-5)
    assert sizes[unsaturated].max() > 10


@pytest.mark.parametrize(
    ("criterion", "p", "charge"),
    [
        ("plain", 90, 0),
        ("extended", 14, 0),
        ("extended", 90, (2 - math.log(30) / math.log(90)) * math.log(math.comb(90, 4))),
        ("strict", 14, 8 * math.log(14)),
        ("strict", 90, 8 * math.log(90)),
    ],
)
def test_each_criterion_charges_for_four_of_p_predictors(criterion, p, charge):
    expected = 30 * math.log(0.5) + 4 * math.log(30) + charge
    assert PathCriterion(30, p, criterion).bic(0.5, 4) == pytest.approx(expected, abs=1e-3)


def test_backward_elimination_ends_at_the_least_squares_fit_of_the_true_predictors():
    X = np.random.default_rng(0).normal(size=(500, 6))
    X[:, 5] += X[:, 0] - X[:, 3]
    offered, optional = np.array([[1, 1, 1, 1, 1], [0, 1, 1, 1, 1]], bool), np.arange(5) != 2
    used, found, variance = eliminate(X.T @ X / 500, offered, optional, 12 / 500)
    for k, left in enumerate(([0, 2, 3], [2, 3])):
        slopes, squares = np.linalg.lstsq(X[:, left], X[:, 5])[:2]
        assert np.flatnonzero(used[k]).tolist() == left
        np.testing.assert_allclose([*found[k, left], variance[k]], [*slopes, *squares / 500])


def test_elastic_net_matches_scikit_learn():
    X, y = problem(2)
    ours = jl.stats.elastic_net(X, y, l1_ratio=0.4)
    theirs = linear_model.enet_path(
        X, y, l1_ratio=0.4, alphas=np.asarray(ours.penalties, float), tol=1e-10, max_iter=100_000
    )
    np.testing.assert_allclose(ours.path, theirs[1].T, atol=3e-3)
    assert not ours.path[0].any() or np.abs(ours.path[0]).max() < 1e-5


def test_adaptive_lasso_is_a_weighted_lasso_under_vmap():
    problems = [problem(seed, 200) for seed in range(4)]
    fits = jax.vmap(jl.stats.adaptive_lasso)(*map(np.float32, zip(*problems, strict=True)))
    for (X, y), path in zip(problems, fits.path, strict=True):
        weights = np.abs(np.linalg.lstsq(X, y)[0])
        theirs = linear_model.lars_path(X * weights, y, method="lasso")[2].T * weights
        np.testing.assert_allclose(path[:4], theirs[:4], atol=0.02)
    assert (fits.coefficients[:, :3] != 0).all() and np.count_nonzero(fits.coefficients) <= 14


def test_isis_finds_a_predictor_that_is_uncorrelated_with_the_target():
    rng = np.random.default_rng(3)
    X = rng.normal(size=(60, 300))
    X[:, 1] = (X[:, 0] + X[:, 1]) / np.sqrt(2)
    y = 4 * X[:, 0] - 4 / np.sqrt(2) * X[:, 1] + 0.2 * rng.normal(size=60)
    strengths = np.abs(np.corrcoef(X.T, y)[-1, :-1])
    kept = np.asarray(jl.stats.isis(X, y, size=30))
    assert 1 not in np.argsort(-strengths)[:30]
    assert kept[:2].all() and kept.sum() <= 30


def test_a_regression_on_few_or_many_parents_is_numpys(precision):
    rows = np.random.default_rng(0).normal(size=(200, 140))
    counts = np.array([0, 8, 9, 64, 65])  # on either side of each width
    parents = np.arange(140)[None] >= 140 - counts[:, None]
    for i, slopes in enumerate(np.asarray(jax.jit(regress_on_parents)(rows, parents))):
        expected = np.linalg.lstsq(rows[:, parents[i]], rows[:, i])[0]
        np.testing.assert_allclose(slopes[parents[i]], expected, atol=1e-5)
        assert not slopes[~parents[i]].any()


@pytest.mark.parametrize("r", [8 * 4096, 40_001])
def test_mean_products_in_blocks_count_every_row_once(r):
    rng = np.random.default_rng(0)
    a, b, weights = rng.random((2, r)), rng.random((3, r)), rng.dirichlet(np.full(r, 0.01))
    np.testing.assert_allclose(jax.jit(mean_products)(a, b, weights), a * weights @ b.T, rtol=1e-5)
