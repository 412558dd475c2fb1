"""Series as they are recorded: with cycles, trends, drivers, factors, holes and weights."""

import functools

import jax
import matplotlib.pyplot
import numpy as np
import pandas
import pytest
import scipy.signal

import jlingam as jl
from experiments.benchmarks.recorded_series import run_of
from jlingam.cli import main

KEY, NAMES, TIME = jax.random.key(0), list("abcd"), np.arange(1000)
EFFECTS = np.zeros((4, 4, 4))  # within a step, and at three lags
EFFECTS[[0, 0, 1, 1, 2], [1, 3, 1, 2, 3], [0, 2, 1, 2, 1]] = [0.8, -0.7, 0.4, 0.5, 0.4]


def recording(seed, n=1000, effects=EFFECTS):
    return run_of(effects, np.random.default_rng(seed).laplace(size=(n + 300, 4))).X


def stacked(fit):
    return np.concatenate([fit.adjacency[None], fit.lagged])


def is_right(fit, effects=EFFECTS, atol=0.12):
    found = stacked(fit)
    return ((found != 0) == (effects != 0)).all() and np.allclose(found, effects, atol=atol)


def wave(period, phase=0.0, time=TIME):
    return np.sin(2 * np.pi * time[:, None] / period + phase)


def test_a_shared_cycle_makes_no_edge_and_is_named():
    rng, false = np.random.default_rng(0), 0
    for _ in range(30):
        X = rng.laplace(size=(1000, 4)) + rng.uniform(2, 4, 4) * wave(24, rng.uniform(0, 6))
        fit = jl.discover_series(X)
        false += bool(fit.edges())
        assert fit.background.periods[0] == pytest.approx(24, abs=0.05)
    assert false <= 2 and "cycles of 24 steps" in repr(fit)
    assert len(jl.discover_series(X, adapt=False).edges()) > 5


def test_a_week_of_any_shape_a_slow_cycle_and_a_trend_leave_the_graph():
    week = np.array([0, 1, 0, -2, 0, 5, 6])[TIME % 7, None]
    X = (
        recording(0)
        + week * [1, -1, 2, 1]
        + 50 * wave(133.7, np.arange(4))
        + (TIME[:, None] / 200) ** 2
    )
    fit = jl.discover_series(X)
    np.testing.assert_allclose(fit.background.periods[:3], [133.7, 7, 0], rtol=2e-3)
    assert is_right(fit) and fit.background.trend == 2 and "a trend" in repr(fit)
    assert jl.check_assumptions(X, fit).trustworthy
    np.testing.assert_allclose(jl.wald_test(X, fit).lagged.estimate, fit.lagged, atol=1e-3)
    assert jl.io.from_json(jl.io.to_json(fit)) == fit


def test_nothing_is_found_in_a_clean_series_or_in_one_event():
    burst = 8 * wave(20) * (np.abs(TIME - 300) < 50)[:, None]
    for X in [*map(recording, range(20)), recording(0) + burst]:
        background = jl.discover_series(X).background
        assert not background.periods.any() and background.trend == 0


def test_a_stated_period_is_as_good_as_a_dummy_for_each_of_its_steps():
    X = recording(1) + np.random.default_rng(0).normal(size=(6, 4))[TIME % 6]
    fit = jl.discover_series(X, periods=6, adapt=False)
    design = np.column_stack([X[3:, 2], X[1:-2, 1], np.eye(6)[TIME[3:] % 6]])
    expected = np.linalg.lstsq(design, X[3:, 3])[0][:2]
    np.testing.assert_allclose(stacked(fit)[[0, 2], 3, [2, 1]], expected, atol=1e-3)
    assert is_right(fit) and fit.background.periods[0] == pytest.approx(6)


def test_each_recording_has_its_own_phase_and_a_clock_keeps_it_across_gaps(quiet):
    parts = [recording(k, 250) + 4 * wave(24, 1.5 * k, TIME[:250]) for k in range(4)]
    hours = pandas.date_range("2020", periods=1000, freq="h")
    frame = pandas.DataFrame(recording(0) + 4 * wave(24), hours, NAMES)[TIME % 41 > 1]
    for fit in map(jl.discover_series, (parts, frame)):
        np.testing.assert_allclose(fit.background.periods[:2], [24, 0], atol=0.1)
        assert is_right(fit)


def test_drivers_may_be_deterministic_and_have_no_parents():
    X = pandas.DataFrame(recording(0), columns=NAMES)
    X = X.assign(a=1.0 * (TIME % 7 > 4), b=wave(50)[:, 0])
    X["d"] = np.random.default_rng(1).laplace(size=1000) + 2 * X.a.shift(1, fill_value=0) - X.c
    fit = jl.discover_series(X, drivers=["a", "b"])
    assert {edge[:2] for edge in fit.edges()} == {("c", "d"), ("c[t-1]", "c"), ("a[t-1]", "d")}
    assert fit.direct_effect("a[t-1]", "d") == pytest.approx(2, abs=0.3)
    assert "drivers, which nothing affects: a, b" in repr(fit)
    assert jl.check_assumptions(X, fit).trustworthy


def test_a_flag_that_a_cycle_determines_is_not_wiped_out():
    X = recording(0)
    X[:, 0] = TIME % 7 > 4
    assert jl.discover_series(X).status == 0


def test_priors_reach_lags():
    known = jl.prior(4, edge=[("x0[t-3]", 2)], no_edge=[("x1[t-1]", 1)], exogenous=["x3[t-*]"])
    found = stacked(jl.discover_series(recording(0), prior=known))
    assert found[3, 2, 0] != 0 and found[1, 1, 1] == 0 and not found[:, 3, :3].any()
    assert found[1, 2, 2] != 0


def test_a_smooth_series_gets_64_bits_inside():
    pairs = []
    for seed in range(5):
        shocks = np.random.default_rng(seed).laplace(size=(1000, 4))
        shocks[:, 1] += 0.8 * shocks[:, 0]
        X = scipy.signal.lfilter([1], [1, -1.996, 0.998**2], shocks, axis=0)
        analysis = jl.analyze(KEY, X, estimator=jl.discover_series, replicates=0)
        fit = analysis.fit
        pairs += np.argwhere(stacked(fit).any(axis=0) & ~np.eye(4, dtype=bool)).tolist()
    assert pairs.count([1, 0]) == 5 and len(pairs) <= 6
    assert fit == jl.discover_series(X) and not analysis.assumptions.dependent.any()
    assert {leaf.dtype.itemsize for leaf in jax.tree.leaves(analysis)} <= {1, 4}
    assert np.corrcoef(jl.residuals(X, fit)[3:, 0], shocks[3:, 0])[0, 1] > 0.99


def test_readings_that_mostly_stand_still_are_not_all_strays():
    moves = recording(0) * (TIME % 500 > 400)[:, None]
    fit = jl.discover_series(scipy.signal.lfilter([1], [1, -0.5], moves, axis=0).round(1))
    assert fit.status == 0 and fit.adapted.rows_set_aside == 0 and fit.adjacency[1, 0] != 0


def test_weights_choose_the_steps_that_count_also_in_resamples(ten_resamples):
    X = np.vstack([recording(0, 600), recording(1, 400, -EFFECTS)])
    weights = np.where(TIME < 600, 1 + TIME % 2, 0)
    analysis = jl.analyze(KEY, X, estimator=jl.discover_series, weights=weights)
    expected = np.polyfit(X[2:-1, 2], X[3:, 2], 1, w=weights[3:] ** 0.5)[0]
    assert analysis.fit.lagged[0, 2, 2] == pytest.approx(expected, abs=1e-4)
    assert is_right(analysis.fit) and (analysis.samples.lagged[:, 0, 2, 2] > 0.3).all()


def test_a_panel_has_a_two_level_index_and_a_short_unit_is_left_out():
    parts = {
        f"u{k}": pandas.DataFrame(recording(k, n), columns=NAMES)
        for k, n in enumerate([250] * 4 + [3])
    }
    expected = jl.discover_series(list(parts.values())[:4])
    panel = pandas.concat(parts)
    for frame in (panel, panel.swaplevel().sort_index().rename_axis(["year", "firm"])):
        with pytest.warns(jl.JlingamWarning, match="Left out 'u4': too short for 3 lags"):
            fit = jl.discover_series(frame)
        np.testing.assert_allclose(stacked(fit), stacked(expected), atol=1e-4)
        assert jl.residuals(frame, fit).a.isna().sum() == 15


def test_residuals_interventions_and_influence_follow_the_callers_rows(quiet):
    X, hours = recording(0), pandas.date_range("2020", periods=1000, freq="h")
    frame = pandas.DataFrame(X, columns=NAMES).assign(time=hours)[::-1]
    fit = jl.discover_series(frame)
    noise = X[3:] - sum(X[3 - k : 1000 - k] @ B.T for k, B in enumerate(stacked(fit)))
    found = jl.residuals(frame, fit)[::-1]
    np.testing.assert_allclose(found[NAMES][3:], noise - noise.mean(axis=0), atol=1e-4)
    assert found.a[:3].isna().all() and (found.time == hours).all()

    pulse = (frame.a + 1).where(frame.time == hours[10])
    moved = (jl.intervene(frame, fit, {"a": pulse}) - frame)[::-1][NAMES].to_numpy()
    np.testing.assert_allclose(moved[10:21], fit.impulse_responses()[:, :, 0], atol=1e-5)
    held = jl.intervene(X, fit, {"b": X[:, 1] + 1}) - X
    assert not moved[:10].any() and held[:3, 3].tolist() == pytest.approx(
        [0, 0, float(fit.lagged[1, 3, 1])]
    )

    moves = jl.influence(frame, fit, "c[t-1]", "c")[::-1]
    slopes = [np.polyfit(*np.delete([X[2:-1, 2], X[3:, 2]], k, 1), 1)[0] for k in ([], [47])]
    assert moves[50] == pytest.approx(slopes[1] - slopes[0], rel=0.01) and not moves[:3].any()


def test_the_bands_of_the_responses_cover_and_are_drawn(monkeypatch):
    monkeypatch.setattr("jlingam.inference.resampling.support._MOST", 50)
    truth = np.array([run_of(EFFECTS, np.eye(306, 1, -300) * np.eye(4)[j]).X for j in range(4)])
    truth, covered = truth.transpose(1, 2, 0), []
    for seed in range(4):
        analysis = jl.analyze(KEY, recording(seed), estimator=jl.discover_series)
        for cumulative, path in ((False, truth), (True, truth.cumsum(axis=0))):
            lower, upper = analysis.response_interval(5, cumulative=cumulative)
            covered += list(((lower <= path) & (path <= upper))[np.abs(path) > 1e-9])
    assert np.mean(covered) > 0.85 and np.max(upper - lower) < 0.6
    responses = jax.vmap(lambda fit: fit.impulse_responses(5))(analysis.samples)
    expected = np.quantile(responses, [0.1, 0.9], axis=0, method="weibull")
    np.testing.assert_allclose(analysis.response_interval(5, 0.8), expected, atol=1e-5)
    (ax,) = jl.plot.responses(analysis, 0, [3], steps=5).axes
    np.testing.assert_allclose(ax.lines[1].get_ydata(), analysis.fit.impulse_responses(5)[:, 3, 0])
    texts = [text.get_text() for text in jl.plot.graph(analysis, merge_lags=True).texts]
    assert len(ax.collections) == 1 and set(texts) == {
        "x0",
        "x1\n↺ 1",
        "x2\n↺ 1",
        "x3",
        "0",
        "2",
    }
    matplotlib.pyplot.close("all")


def in_groups(n=(300, 250)):
    flipped = EFFECTS * np.array([1, 1, -1, 1])[:, None, None]
    parts = [recording(0, n[0]) + 3 * wave(12, time=TIME[: n[0]]), recording(1, n[1], flipped)]
    rng = np.random.default_rng(0)
    return [np.where(rng.random(X.shape) < 0.05, np.nan, X) for X in parts], (EFFECTS, flipped)


def test_groups_lags_gaps_and_weights_combine(monkeypatch):
    monkeypatch.setattr("jlingam.inference.resampling.support._MOST", 50)  # one round of resamples
    parts, truths = in_groups()
    tables = {k: pandas.DataFrame(X, columns=NAMES) for k, X in zip("NS", parts, strict=True)}
    weights = {"S": np.ones(250), "N": np.linspace(1, 2, 300)}
    estimator = functools.partial(jl.discover_groups, lags=3, missing=True)
    analysis = jl.analyze(KEY, tables, estimator=estimator, weights=weights)
    fit = analysis.fit
    assert all(is_right(fit.of_group(k), truth, 0.2) for k, truth in zip("NS", truths, strict=True))
    assert np.argwhere(fit.differs).tolist() == [[3, 9]] and "groups: b[t-2] -> d" in repr(fit)
    np.testing.assert_allclose(fit.background.periods[:, 0], [12, 0], atol=0.1)
    np.testing.assert_array_equal(analysis.support.lagged.supported, EFFECTS[1:] != 0)
    lower, upper = analysis.response_interval(2)
    assert lower[0, 2, 3, 1] > 0 > upper[1, 2, 3, 1]
    assert jl.graphs.structural_hamming_distance(fit, EFFECTS) == 0
    assert np.isnan(jl.residuals(tables, fit)["S"].a).sum() == 3 + np.isnan(parts[1][3:, 0]).sum()
    assert len(jl.io.to_dataframe(fit)) == 5 and len(jl.plot.responses(analysis).axes) == 16
    assert jl.io.from_json(jl.io.to_json(fit)) == fit
    matplotlib.pyplot.close("all")


def test_the_commands_flags_combine(tmp_path, capsys):
    parts, _ = in_groups()
    frames = [
        pandas.DataFrame(X, columns=NAMES).assign(site=k, w=1.5)
        for k, X in zip("NS", parts, strict=True)
    ]
    pandas.concat(frames).to_csv(file := tmp_path / "a.csv", index=False)
    command = ["fit", str(file), "--replicates=0", "--json", "--keep-missing", "--weights=w"]
    assert main([*command, "--lags=3", "--group=site", "--own-strengths"]) == 0
    fit = jl.io.from_json(capsys.readouterr().out)
    assert fit.groups == ("N", "S") and fit.names == tuple(NAMES)
    expected = jl.discover_groups(parts, lags=3, missing=True, weights=np.ones(550))
    np.testing.assert_allclose(fit.lagged, expected.lagged, atol=1e-4)
    assert main([*command, "--drivers=a"]) == 2 and "need --lags" in capsys.readouterr().err


def test_under_vmap_they_combine_too_and_a_bad_member_spoils_only_itself():
    stack = np.stack([in_groups((250, 250))[0]] * 2)
    stack[1, 0, :, 2] = 1
    estimator = functools.partial(jl.discover_groups, lags=3, missing=True)
    fits = jax.jit(jax.vmap(estimator))(stack)
    np.testing.assert_allclose(fits.lagged[0], estimator(stack[0]).lagged, atol=2e-3)
    assert fits.status.tolist() == [0, 2] and abs(fits.background.periods[0, 0, 0] - 12) < 0.1
