"""`discover` and `check_assumptions` on tables that break the model, made here in NumPy."""

import functools
import re

import jax
import matplotlib.pyplot
import numpy as np
import pandas
import pytest

import jlingam as jl

KEY = jax.random.key(0)
CAUSES = ("outliers", "serial", "heteroscedastic", "nonlinear")
shd = jl.graphs.structural_hamming_distance


@functools.cache
def table(flaw, seed=0):
    """Return 1,000 rows of 5 variables, and their true effects."""
    rng = np.random.default_rng(seed)
    effects = np.tril(rng.uniform(0.6, 1.1, (5, 5)) * rng.choice([-1, 1], (5, 5)), -1)
    effects *= np.eye(5, k=-1) + np.eye(5, k=-3)
    X = np.zeros((1000, 5))
    for i in range(5):
        mean, noise = X @ effects[i], (rng.laplace, rng.standard_exponential)[i % 2](size=1000)
        z = (mean - mean.mean()) / (mean.std() or 1)
        if flaw == "serial":
            noise = np.convolve(noise, 0.8 ** np.arange(30))[:1000]
        noise = (noise - noise.mean()) * np.exp(0.5 * z * (flaw == "heteroscedastic"))
        X[:, i] = mean + noise + 0.3 * (flaw == "nonlinear") * mean.std() * np.hypot(1, 2 * z)
        if flaw == "binary" and i in (0, 3):
            X[:, i] = 2.0 * (rng.logistic(size=1000) < 1.5 * z)
        if flaw == "count" and i == 1:
            X[:, i] = 5 + rng.poisson(np.exp(0.3 + 0.6 * np.clip(z, -3, 3))) / 2
        if flaw == "two-part" and i == 1:
            X[:, i] = (rng.logistic(size=1000) < z) * (10 + X[:, i])
    if flaw == "ceiling":
        X[:, 1] = X[:, 1].clip(max=np.quantile(X[:, 1], 0.75))
    if flaw == "outliers":
        X += (rng.random(X.shape) < 0.01) * rng.normal(0, 10, X.shape) * X.std(axis=0)
    return (np.exp(0.6 * X / X.std(axis=0)) if flaw == "skewed" else X), effects


@pytest.mark.parametrize(
    ("flaw", "field"),
    [
        ("outliers", "stray"),
        ("skewed", "curvature"),
        ("heteroscedastic", "flexible"),
        ("nonlinear", "flexible"),
        ("binary", "binary"),
    ],
)
@pytest.mark.usefixtures("quiet")
def test_discover_allows_for_each_flaw_and_says_so(flaw, field):
    wrong = np.zeros(2)
    for X, truth in (table(flaw, seed) for seed in range(8)):
        fit = jl.discover(X)
        wrong += [shd(fit, truth), shd(jl.discover(X, adapt=False), truth)]
        assert getattr(fit.adapted, field).any() and re.search("Allowed for|as yes/no", repr(fit))
    assert wrong[0] <= 8 and wrong[0] <= wrong[1]
    assert jl.io.from_json(jl.io.to_json(fit)) == fit


def test_a_clean_table_gets_the_plain_model():
    for X, _ in (table("none", seed) for seed in range(8)):
        fit, plain = jl.discover(X), jl.discover(X, adapt=False)
        np.testing.assert_allclose(fit.adjacency, plain.adjacency, atol=1e-5)
        assert plain.adapted is None and "Allowed" not in repr(fit)


def test_unrelated_variables_come_in_either_order():
    firsts = []
    for seed in range(20):
        noise = np.random.default_rng(seed).laplace(size=(1000, 5))
        X = np.column_stack([noise[:, :3].cumsum(axis=1), noise[:, 0] + noise[:, 3], noise[:, 4]])
        firsts.append(jl.discover(X).precedes(2, 3))
    assert 0 < np.mean(firsts) < 1


def test_star_ratings_are_ordered():
    right, others = 0, np.random.default_rng(30).laplace(size=(1000, 2))  # for the usual width
    for seed in range(30):
        X = np.random.default_rng(seed).uniform(-1.75, 1.75, (1000, 3)) @ np.linalg.inv(
            np.eye(3) - 0.8 * np.eye(3, k=1)
        )
        order = jl.discover(np.column_stack([X.round(), others])).order.tolist()
        right += [variable for variable in order if variable < 3] == [0, 1, 2]
    assert right >= 28


def test_stray_cells_drag_no_strength_test_effect_or_resample():
    X, truth = table("outliers")
    fit = jl.discover(X)
    np.testing.assert_allclose(fit.adjacency, truth, atol=0.12)
    np.testing.assert_allclose(jl.wald_test(X, fit).estimate, fit.adjacency, atol=1e-4)
    totals = np.linalg.inv(np.eye(5) - truth) - np.eye(5)
    np.testing.assert_allclose(jl.total_effects(X, fit), totals, atol=0.25)
    dragged = jl.wald_test(X, jl.Fit.from_adjacency(truth)).estimate
    assert np.abs(dragged - truth).max() > 0.3 and 25 < fit.adapted.rows_set_aside < 80
    result = jl.bootstrap(KEY, X, estimator=jl.discover, replicates=8)
    np.testing.assert_allclose(np.median(result.samples.adjacency, axis=0), truth, atol=0.15)


@pytest.mark.parametrize("column", [0, 2])
def test_stray_cells_in_one_column_are_found(column):
    found = wrong = 0
    for seed in range(8):
        (X, truth), rng = table("none", seed), np.random.default_rng(seed)
        errors = (rng.random(1000) < 0.02) * rng.normal(0, 10 * X[:, column].std(), 1000)
        fit = jl.discover(X + np.outer(errors, np.arange(5) == column))
        found, wrong = found + bool(fit.adapted.stray[column]), wrong + shd(fit, truth)
    assert found >= 7 and wrong <= 4


def test_a_row_of_codes_for_missing_is_set_aside():
    X, truth = table("none")
    fit = jl.discover(np.vstack([X, np.full((2, 5), -999)]))
    assert shd(fit, truth) == 0 and 2 <= fit.adapted.rows_set_aside <= 4


@pytest.mark.parametrize("flaw", ["outliers", "skewed", "heteroscedastic"])
def test_units_offsets_and_the_order_of_rows_and_columns_do_not_matter(flaw):
    X, rng = table(flaw)[0], np.random.default_rng(1)
    order, units = rng.permutation(5), 10.0 ** rng.uniform(-3, 3, 5) * [1, -1, -1, 1, -1]
    fit, moved = jl.discover(X), jl.discover((rng.permutation(X)[:, order] + 1e3) * units)
    restored = np.asarray(moved.adjacency) * units / units[:, None]
    np.testing.assert_allclose(restored, np.asarray(fit.adjacency)[order][:, order], atol=5e-3)


def in_a_sweep(tables):
    keys = jax.vmap(jax.random.fold_in, (None, 0))(KEY, np.arange(len(tables)))
    stack = jax.numpy.asarray(tables)
    return jl.sweep(KEY, lambda key: jl.discover(stack[(keys == key).argmax()]), len(tables))


@pytest.mark.parametrize("fit_all", [jax.jit(jax.vmap(jl.discover)), in_a_sweep])
def test_a_traced_fit_takes_the_same_steps_as_python_does(fit_all):
    flaws = ("outliers", "skewed", "nonlinear", "binary", "count", "two-part", "ceiling")
    fits = fit_all(np.float32([table(flaw)[0] for flaw in flaws]))
    for k, flaw in enumerate(flaws):
        fit = jl.discover(table(flaw)[0])
        np.testing.assert_allclose(fits.adjacency[k], fit.adjacency, atol=2e-3)
        np.testing.assert_allclose(fits.adapted.curvature[k], fit.adapted.curvature, rtol=0.02)
        for field in ("kinds", "censored", "undirected"):
            assert (getattr(fits.adapted, field)[k] == getattr(fit.adapted, field)).all()
    assert fits.adapted.kinds[3:, :2].tolist() == [[3, 0], [0, 2], [0, 5], [0, 0]]
    assert fits.adapted.censored[-1, 1]


def named(X, **options):
    checked = jl.check_assumptions(X, jl.discover(X, **options))
    return checked, [cause for cause in CAUSES if getattr(checked, cause).any()]


@pytest.mark.parametrize("cause", CAUSES)
def test_each_cause_is_named_and_the_verdict_says_what_is_left(cause):
    assert sum(cause in named(table(cause, seed)[0])[1] for seed in range(10)) >= 9
    X = table(cause)[0]
    (adapted, _), (plain, found) = named(X), named(X, adapt=False)
    assert cause in found and not plain.trustworthy and "has allowed" not in plain.verdict()
    if cause == "serial":
        assert not adapted.trustworthy and "serial dependence in x0" in adapted.verdict()
    else:
        assert "discover has allowed for that" in adapted.verdict()


def test_heavy_tails_are_no_cause():
    assert sum(bool(named(table("none", seed)[0])[1]) for seed in range(60)) <= 3


def test_the_residuals_picture_marks_the_strays():
    frame = pandas.DataFrame(table("outliers")[0], columns=list("abcde"))
    fit = jl.discover(frame)
    (ax,) = jl.plot.residuals(frame, fit, ["b"]).axes
    assert ax.get_title().startswith("b\noutliers")
    assert len(ax.lines[-1].get_xdata()) == fit.adapted.rows_set_aside
    assert len(jl.plot.residuals(frame, fit).axes) == 5
    matplotlib.pyplot.close("all")
