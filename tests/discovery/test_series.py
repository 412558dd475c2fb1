import functools

import jax
import numpy as np
import pandas
import pytest

import jlingam as jl

NAMES = list("abcd")
WITHIN, LAGGED = np.zeros((4, 4)), np.zeros((3, 4, 4))
WITHIN[[0, 1, 3], [2, 0, 1]] = [0.8, -0.7, 0.6]
LAGGED[[0, 0, 0, 1], [2, 1, 0, 2], [2, 1, 3, 3]] = [0.5, 0.4, 0.3, -0.4]


def recording(seed, n=1000, lagged=LAGGED, shocks=None):
    """Run the equations in NumPy, from rest."""
    noise = np.random.default_rng(seed).laplace(size=(n + 50, 4)) if shocks is None else shocks
    X, at_once = np.zeros((len(noise) + len(lagged), 4)), np.linalg.inv(np.eye(4) - WITHIN)
    for t, shock in enumerate(noise, len(lagged)):
        X[t] = at_once @ (sum(B @ X[t - k] for k, B in enumerate(lagged, 1)) + shock)
    return X[-n:]


def is_right(fit):
    return ((fit.adjacency != 0) == (WITHIN != 0)).all() and (
        (fit.lagged != 0) == (LAGGED != 0)
    ).all()


def test_the_graph_is_found_and_its_strengths_are_least_squares(precision):
    X, units = recording(0), np.array([1e3, 1, -0.01, 5])
    fit = jl.discover_series(pandas.DataFrame(X * units + 100, columns=NAMES))
    design = np.column_stack([X[2:-1, 2], X[1:-2, 3], np.ones(997)])
    slopes = np.linalg.lstsq(design, X[3:, 2])[0]
    assert is_right(fit) and fit.adjacency.dtype == precision and "d[t-2] -> c" in repr(fit)
    np.testing.assert_allclose(
        fit.lagged[[0, 1], 2, [2, 3]], slopes[:2] * [1, -0.01 / 5], rtol=1e-3
    )


def test_impulse_responses_are_the_path_of_one_shock():
    fit = jl.discover_series(recording(0))
    own = type(fit)(WITHIN, fit.order, fit.status, lagged=LAGGED)
    shocks = np.zeros((9, 4))
    shocks[0, 2] = 1
    np.testing.assert_allclose(
        own.impulse_responses(8)[:, :, 2], recording(0, 9, shocks=shocks), atol=1e-6
    )


def test_no_lag_reaches_across_recordings():
    parts = [recording(seed, 8) for seed in range(200)]
    fit, turned = jl.discover_series(parts), jl.discover_series(parts[::-1])
    joined = jl.discover_series(np.vstack(parts)[:1000])
    assert is_right(fit) and abs(joined.lagged[1, 2, 3] + 0.4) > 0.08
    np.testing.assert_allclose(fit.lagged, LAGGED, atol=0.08)
    np.testing.assert_allclose(fit.lagged, turned.lagged, atol=1e-4)


def test_each_recording_may_have_its_own_level():
    levels = 20 * np.random.default_rng(0).normal(size=(4, 4))
    frame = pandas.concat(
        pandas.DataFrame(recording(k, 250) + levels[k], columns=NAMES).assign(run=f"r{k}")
        for k in range(4)
    )
    fit = jl.discover_series(frame, group="run")
    assert is_right(fit) and jl.check_assumptions(frame, fit).trustworthy


def test_stray_cells_are_allowed_for():
    X = np.asarray(jl.simulate.stray_cells(jax.random.key(0), recording(1)))
    fit = jl.discover_series(X)
    assert is_right(fit) and fit.adapted.rows_set_aside > 0


def test_a_prior_is_about_one_step():
    known = jl.prior(4, no_path=[(1, 3)], edge=[(2, 3)], exogenous=[2])
    fit = jl.discover_series(recording(0), prior=known)
    with pytest.warns(jl.JlingamWarning, match="impulse_responses"):
        assert fit.total_effect(1, 3) == 0
    assert fit.direct_effect(2, 3) != 0 and fit.lagged[1, 2, 3] != 0


def test_the_intervals_cover_and_clean_series_pass_their_checks():
    held, passed = [], []
    for X in map(recording, range(60)):
        fit = jl.discover_series(X)
        test = jl.wald_test(X, fit)
        for truth, (lower, upper) in ((WITHIN, test.interval()), (LAGGED, test.lagged.interval())):
            held += list(((lower <= truth) & (truth <= upper))[truth != 0])
        passed.append(jl.check_assumptions(X, fit).trustworthy)
    assert 0.92 <= np.mean(held) <= 0.98 and np.mean(passed) >= 0.85


def test_the_checks_name_a_trend_a_unit_root_and_too_few_lags():
    X, later = recording(2), np.concatenate([LAGGED, np.zeros((2, 4, 4))])
    later[4, 3, 2] = 0.25
    flawed = {
        ("trend", "a trend in x3"): X + np.outer(np.arange(1000) / 100, [0, 0, 0, 1]),
        ("unit_root", "a unit root in x3"): np.column_stack(
            [X[:, :3], np.cumsum(X[:, 3] - 0.6 * X[:, 1])]
        ),
        ("serial", "too few lags"): recording(2, lagged=later),
    }
    for (field, words), Y in flawed.items():
        checked = jl.check_assumptions(Y, jl.discover_series(Y, adapt=field != "trend"))
        assert getattr(checked, field)[3] and words in checked.verdict() and not checked.trustworthy


def test_the_analysis_resamples_time_and_converts(ten_resamples):
    frame = pandas.DataFrame(recording(0), columns=NAMES)
    analysis = jl.analyze(jax.random.key(0), frame, estimator=jl.discover_series)
    np.testing.assert_array_equal(analysis.supported, WITHIN != 0)
    np.testing.assert_array_equal(analysis.support.lagged.supported, LAGGED != 0)
    edge = jl.io.to_dataframe(analysis).set_index("cause").loc["d[t-2]"]
    assert (edge.effect, edge.lag, edge.supported) == (
        "c",
        2,
        True,
    ) and edge.lower_95 < -0.4 < edge.upper_95
    assert jl.io.from_json(jl.io.to_json(analysis)) == analysis
    assert jl.io.to_networkx(analysis).has_edge("d[t-2]", "c")
    later = analysis.effect("d[t-4]", "c")  # beyond the fit's three lags
    assert later.estimate == analysis.fit.impulse_responses(4)[4, 2, 3]
    assert later.lower < later.estimate < later.upper and later.paths[0].variables[0] == "d[t-4]"
    np.testing.assert_allclose(sum(own.strength for own in later.paths), later.estimate, rtol=1e-4)
    assert "d[t-2]" in [text.get_text() for text in jl.plot.graph(analysis).texts]
    result = jl.bootstrap(jax.random.key(0), frame, estimator=jl.discover_series, replicates=40)
    lower, upper = result.lagged_interval()
    assert (result.lagged_frequency[LAGGED != 0] == 1).all() and result.lagged_frequency[
        2
    ].max() < 0.5
    assert upper[1, 2, 3] - lower[1, 2, 3] == pytest.approx(edge.upper_95 - edge.lower_95, rel=0.5)


def test_under_vmap_a_bad_series_spoils_only_itself():
    stack = np.stack([recording(0, 400)] * 2)
    stack[1, 5, 0] = np.nan
    plain = functools.partial(jl.discover_series, adapt=False)  # test_recordings maps the remedies
    fits = jax.vmap(plain)(stack)
    np.testing.assert_allclose(fits.lagged[0], plain(stack[0]).lagged, atol=1e-4)
    assert fits.status.tolist() == [0, 3] and fits.impulse_responses(2).shape == (2, 3, 4, 4)


def test_simulated_series_follow_their_equations():
    X = np.asarray(jl.simulate.series(jax.random.key(0), WITHIN, LAGGED, 20_000))
    noise = X[2:] - X[2:] @ WITHIN.T - X[1:-1] @ LAGGED[0].T - X[:-2] @ LAGGED[1].T
    np.testing.assert_allclose(np.cov(np.hstack([noise[1:], noise[:-1]]).T), np.eye(8), atol=0.05)
    with pytest.raises(ValueError, match="explodes"):
        jl.simulate.series(jax.random.key(0), WITHIN, 3 * LAGGED, 20_000)


@pytest.mark.parametrize(
    ("X", "options", "message"),
    [
        (recording(0, 12), {}, "too short for lags=3"),
        (recording(0), {"periods": [24, 1]}, "periods must be"),
        (recording(0, 60), {"periods": [24, 35]}, "periods need 96 rows"),
        (recording(0), {"drivers": ["rain"]}, "have no names"),
        (recording(0), {"drivers": range(4)}, "every variable"),
        (recording(0), {"weights": np.ones(997)}, "each of the 1000 rows"),
        ([recording(0), recording(1)], {"weights": [np.ones(1000)] * 3}, "3 entries for 2"),
        (recording(0), {"prior": jl.prior(4, edge=[("x0[t-4]", 1)])}, "longer lag than lags=3"),
        (recording(0), {"prior": jl.prior(4, edge=[(0, 1)]), "drivers": 1}, "one of the drivers"),
        ([recording(0), recording(1)[:, :3]], {}, "same columns"),
        (recording(0), {"lags": 0}, "lags must be"),
        (np.where(np.arange(1000)[:, None] == 7, np.nan, recording(0)), {}, "row 7.*split"),
        (np.column_stack([recording(0), np.arange(1000)]), {}, r"Collinear.*x4\[t-1\].*drivers"),
    ],
)
def test_bad_input_is_named(X, options, message):
    with pytest.raises(ValueError, match=message):
        jl.discover_series(X, **options)


def test_an_estimator_may_not_change_the_series_that_is_resampled():
    with pytest.raises(ValueError, match="unchanged"):
        jl.bootstrap(
            jax.random.key(0),
            recording(0),
            estimator=lambda X: jl.discover_series(np.asarray(X) * 2),
        )


def test_a_frame_that_is_newest_first_gives_the_same_graph():
    X = recording(0)
    frame = pandas.DataFrame(X, pandas.date_range("2020", periods=1000, freq="h"), NAMES)[::-1]
    with pytest.warns(jl.JlingamWarning, match="runs backwards"):
        fit = jl.discover_series(frame)
    np.testing.assert_allclose(fit.lagged, jl.discover_series(X).lagged, atol=1e-5)
    errors = [jl.wald_test(table, fit).lagged.standard_error for table in (frame, X)]
    np.testing.assert_allclose(*errors, rtol=1e-4)


def test_a_lagged_effect_that_is_far_from_linear_is_marked():
    X = np.random.default_rng(0).uniform(-2, 2, (1000, 4))
    X[1:, 1] += 1.5 * X[:-1, 2] ** 2
    fit = jl.discover_series(X)
    assert np.argwhere(fit.adapted.nonlinear).tolist() == [[1, 6]] and "x2[t-1] -> x1." in repr(fit)


def test_an_absent_edge_has_the_interval_that_it_would_get():
    X = recording(0)
    test = jl.wald_test(X, jl.discover_series(X))
    design = np.column_stack([X[2:-1, 0], X[2:-1, 2], X[1:-2, 3], np.ones(997)])
    slopes, (squares,) = np.linalg.lstsq(design, X[3:, 2])[:2]
    error = (squares / 993 * np.linalg.inv(design.T @ design)[0, 0]) ** 0.5
    found = np.array(test.lagged.interval())[:, 0, 2, 0]
    np.testing.assert_allclose(found, slopes[0] + 1.96 * error * np.array([-1, 1]), rtol=2e-3)
    assert test.lagged.p_value[0, 2, 0] == 1 and not np.array(test.interval())[:, 2, 0].any()
