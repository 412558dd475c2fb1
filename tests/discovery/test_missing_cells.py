import functools

import jax
import numpy as np
import pandas
import pytest

import jlingam as jl

EFFECTS = np.zeros((4, 4))
EFFECTS[[0, 1, 3, 3], [2, 0, 1, 2]] = [0.8, -0.7, 0.6, 0.9]
discover = functools.partial(jl.discover, missing=True)


def table(seed, share=0.25, n=1000):
    rng = np.random.default_rng(seed)
    X = np.linalg.solve(np.eye(4) - EFFECTS, rng.exponential(size=(4, n))).T
    return np.where(rng.random(X.shape) < share, np.nan, X)


def is_right(fit):
    return ((fit.adjacency != 0) == (EFFECTS != 0)).all()


def test_no_row_need_be_complete(precision):
    X = table(0, 0)
    X[np.arange(1000), np.arange(1000) % 4] = np.nan
    fit = discover(X)
    np.testing.assert_allclose(fit.adjacency, EFFECTS, atol=0.1)
    assert is_right(fit) and fit.missing.tolist() == [250] * 4 and "1,000 cells" in repr(fit)
    assert fit.adjacency.dtype == precision
    changed = discover(X[::-1, ::-1] * 1e4 + 1e9)
    np.testing.assert_allclose(changed.adjacency[::-1, ::-1], fit.adjacency, atol=1e-3)


def test_one_incomplete_column_has_andersons_closed_form():
    X = table(1, 0)
    X[X[:, 0] + np.random.default_rng(0).logistic(size=1000) > 3, 2] = np.nan
    seen, others = ~np.isnan(X[:, 2]), X[:, [0, 1, 3]]
    design = np.column_stack([others, np.ones(1000)])[seen]
    slopes, squares = np.linalg.lstsq(design, X[seen, 2])[:2]
    cross = np.cov(others.T, bias=True) @ slopes[:3]
    expected = cross[0] / (cross @ slopes[:3] + squares[0] / seen.sum())
    assert discover(X).direct_effect(2, 0) == pytest.approx(expected, rel=2e-3)


def test_a_complete_table_is_fitted_as_without_the_option():
    X = table(0, 0)
    np.testing.assert_array_equal(discover(X).adjacency, jl.discover(X).adjacency)


def test_the_intervals_widen_and_cover():
    z, passed, widening = [], [], []
    for seed in range(80):
        fit = discover(X := table(seed))
        test, whole = jl.wald_test(X, fit), jl.wald_test(table(seed, 0), fit)
        errors = test.standard_error[EFFECTS != 0]
        z += list(np.abs(test.estimate - EFFECTS)[EFFECTS != 0] / errors)
        widening.append(errors / whole.standard_error[EFFECTS != 0])
        passed.append(jl.check_assumptions(X, fit).trustworthy)
    assert 0.91 <= np.mean(np.array(z) < 1.96) <= 0.98 and np.mean(passed) >= 0.85
    assert (np.nanmedian(widening, axis=0) > 1.1).all()
    assert jl.total_effects(X, fit)[3, 2] == pytest.approx(0.9 - 0.8 * 0.7 * 0.6, abs=0.15)


def test_stray_cells_are_allowed_for():
    key = jax.random.key(0)
    X = np.asarray(
        jl.simulate.missing_cells(
            key, jl.simulate.stray_cells(jax.random.key(1), table(2, 0), 0.01)
        )
    )
    fit = discover(X)
    assert is_right(fit) and jl.check_assumptions(X, fit).outliers.any()
    assert len(jl.plot.residuals(X, fit).axes) == 4


def test_the_analysis_and_the_bootstrap_reflect_the_gaps(ten_resamples):
    frame = pandas.DataFrame(table(0, 0.4), columns=list("abcd"))
    analysis = jl.analyze(jax.random.key(0), frame, estimator=discover)
    np.testing.assert_array_equal(analysis.believed, EFFECTS != 0)
    assert frame.isna().all(axis=1).sum() > 25 and analysis.assumptions.repeats == 0
    assert (
        "missing at random" in repr(analysis)
        and jl.io.from_json(jl.io.to_json(analysis)) == analysis
    )
    samples = jl.bootstrap(jax.random.key(0), frame, estimator=discover, replicates=100).samples
    error = jl.wald_test(frame, analysis.fit).standard_error[0, 2]
    assert samples.adjacency[:, 0, 2].std() == pytest.approx(float(error), rel=0.3)


def test_under_vmap_a_bad_table_spoils_only_itself():
    stack = np.stack([table(0, n=400)] * 2)
    stack[1, :200, 0] = stack[1, 200:, 1] = np.nan
    plain = functools.partial(discover, adapt=False)  # test_recordings maps the remedies
    fits = jax.vmap(plain)(stack)
    np.testing.assert_allclose(fits.adjacency[0], plain(stack[0]).adjacency, atol=1e-3)
    assert fits.status.tolist() == [0, 2]


def test_simulated_gaps_follow_their_column():
    X = table(0, 0, n=20_000)
    gaps = np.isnan(jl.simulate.missing_cells(jax.random.key(0), X, 0.2, by=2))
    high = X[:, 2] > X[:, 2].mean()
    assert not gaps[:, 2].any() and gaps[high, 0].mean() > 2 * gaps[~high, 0].mean() > 0.2


def test_bad_input_is_named():
    X = table(0)
    for call in (jl.discover, functools.partial(jl.analyze, jax.random.key(0))):
        with pytest.raises(ValueError, match=r"Missing value.*missing=True"):
            call(X)
    rows, columns = np.indices(X.shape)
    for spoilt, value, message in [
        (
            (columns == 1) & (rows < 500) | (columns == 3) & (rows >= 500),
            np.nan,
            "1, 3 are never seen together",
        ),
        (columns == 2, np.nan, "values in column 2"),
        ((columns == 0) & ~np.isnan(X), 7, "Constant column 0"),
        ((columns == 0) & (rows == 9), np.inf, "Infinity in column 0, first in row 9"),
        (columns == 0, 2 * X[:, 1:2], "Collinear columns 0, 1"),
    ]:
        with pytest.raises(ValueError, match=message):
            discover(np.where(spoilt, value, X))
