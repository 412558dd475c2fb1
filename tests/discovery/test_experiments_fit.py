import functools

import jax
import numpy as np
import pandas
import pytest
import scipy
from matplotlib.figure import Figure

import jlingam as jl
from jlingam.base.spec import Design, Spec
from jlingam.cli import main
from jlingam.data.read import Method, read
from jlingam.discovery.reread import read_as_fitted
from jlingam.scores.disturbed import Disturbed
from jlingam.stats.regression.disturbed import moments_by_table

KEY = jax.random.key(0)
# A chain, which no one table can direct if the noise is Gaussian.
EFFECTS = np.diag([0.8, -0.7, 0.9], k=-1)
TARGETS = [[], [1], [2], [3]]
MASK = np.diag([False, True, True, True])
SIZES = (400, 200, 200, 200)


def table(rng, n, shift=0.0, spread=1.0, coupling=1.0):
    noise = rng.normal(size=(n, 4)) * spread + shift
    return np.linalg.solve(np.eye(4) - EFFECTS * np.c_[coupling * np.ones(4)], noise.T).T


def tables(seed=0):
    """A reference; x1 shifted and widened; x2 cut from its parent; x3 held at one value."""
    rng, (_, a, b, c) = np.random.default_rng(seed), np.eye(4)
    changes = (), (2 * a, 1 + a), (2 * b, 1, 1 - b), (3 * c, 1 - c, 1 - c)
    found = [table(rng, n, *change) for n, change in zip(SIZES, changes, strict=True)]
    found[3][:, 3] = 3
    return found


def frames(seed=0):
    named = (pandas.DataFrame(rows, columns=list("abcd")) for rows in tables(seed))
    return dict(zip(["none", "drug", "knock", "clamp"], named, strict=True))


@pytest.mark.parametrize("targets", [TARGETS, None, MASK, {"0": [], 2: "x2"}])
def test_experiments_direct_a_gaussian_chain_and_their_targets_are_found(targets):
    fits = [jl.discover_experiments(tables(seed), targets=targets) for seed in range(10)]
    assert np.mean([np.array_equal(fit.adjacency != 0, EFFECTS != 0) for fit in fits]) >= 0.9
    assert np.mean([np.array_equal(fit.targets, MASK) for fit in fits]) >= 0.9
    np.testing.assert_allclose(np.median([fit.adjacency for fit in fits], 0), EFFECTS, atol=0.04)


def test_the_fit_says_what_each_experiment_did():
    fit = jl.discover_experiments(frames(), targets={"none": [], "drug": "b", "clamp": ["d", "a"]})
    assert np.argwhere(fit.found).tolist() == [[2, 2]] and fit.stated.sum() == 3
    assert np.diag(fit.coupling).tolist() == [1, 1, 0, 0]
    np.testing.assert_allclose([fit.shift[1, 1], fit.spread[1, 1]], 2, atol=0.3)
    assert fit.by_experiments[1, 0] and fit.by_experiments[2, 1]
    for line in ("drug: stated b (shifted by +", "knock: found c (cut from its parents)"):
        assert line in repr(fit)
    assert "d (held at one value)" in repr(fit) and "a (no change seen)" in repr(fit)


def test_a_side_effect_and_a_changed_strength_are_told_apart():
    rng, (a, _, c, _) = np.random.default_rng(0), np.eye(4)
    parts = [
        table(rng, 400),
        table(rng, 300, 2 * a + c),
        table(rng, 300, 0, 1, 1 + 2 * c),
        table(rng, 9),
    ]
    fit = jl.discover_experiments(parts, targets=[[], [0], [2], []])
    assert np.argwhere(fit.found).tolist() == [[1, 2]]
    assert fit.coupling[2, 2] == pytest.approx(3, abs=0.3)
    np.testing.assert_allclose(fit.adjacency, EFFECTS, atol=0.1)


def test_directions_that_the_noise_settles_do_not_rest_on_idle_experiments():
    noise = np.random.default_rng(0).exponential(size=(4, 4, 250))
    fit = jl.discover_experiments(np.linalg.solve(np.eye(4) - EFFECTS, noise).swapaxes(1, 2))
    np.testing.assert_array_equal(fit.adjacency != 0, EFFECTS != 0)
    assert not fit.targets.any() and not fit.by_experiments.any()


def test_a_setting_that_the_reference_keeps_fixed_gets_its_effect_from_the_others():
    rng, (a, b, *_) = np.random.default_rng(0), np.eye(4)
    parts = [
        table(rng, 400, 0, 1 - a),
        table(rng, 300, 2 * b),
        table(rng, 200, 2 * b),
        table(rng, 1),
    ]
    parts[0][:, 0] = 0
    fit = jl.discover_experiments(parts, targets=[[], [1], [1], []])
    assert fit.adjacency[1, 0] == pytest.approx(0.8, abs=0.15) and not fit.found.any()


def test_units_and_the_order_of_columns_and_rows_do_not_matter():
    fit, order, units = (
        jl.discover_experiments(tables()),
        [2, 0, 3, 1],
        np.array([1e3, 1, -2, 0.01]),
    )
    other = jl.discover_experiments([(rows * units + 50)[::-1, order] for rows in tables()])
    expected = (np.asarray(fit.adjacency) * units[:, None] / units[None])[order][:, order]
    np.testing.assert_allclose(other.adjacency, expected, rtol=1e-3)
    np.testing.assert_array_equal(other.targets, fit.targets[:, order])


def test_a_frames_rows_may_come_in_any_order():
    rows = pandas.concat(frames(), names=["run"]).reset_index(0)
    expected = jl.discover_experiments(tables())
    for part in (rows.sort_values("run"), rows.sample(frac=1, random_state=0)):
        fit = jl.discover_experiments(part, group="run")
        np.testing.assert_allclose(fit.adjacency, expected.adjacency, atol=1e-4)
        np.testing.assert_array_equal(
            fit.targets[list(map(fit.experiments.index, frames())),], MASK
        )
        assert "The control is 'none'." in repr(fit)
        np.testing.assert_allclose(jl.wald_test(rows, fit).estimate, fit.adjacency, atol=1e-4)


def test_stray_cells_are_set_aside_but_a_strong_experiment_is_not():
    parts = tables()
    parts[1][:, 1:] += 40 * np.array([1, -0.7, -0.63])
    assert jl.discover_experiments(parts).adapted.rows_set_aside == 0
    parts[0][:12, 2] += 30
    fit = jl.discover_experiments(parts)
    assert 12 <= fit.adapted.rows_set_aside <= 15 and fit.adapted.stray[2]
    np.testing.assert_allclose(fit.adjacency, EFFECTS, atol=0.12)


def test_the_moments_are_each_tables_own_however_short():
    rng, sizes = np.random.default_rng(0), np.array([1, 300, 2, 127, 129, 1])
    source = np.resize(np.repeat(np.arange(6), sizes), 600)
    rows, shares = (
        rng.normal(size=(600, 3)) + source[:, None],
        rng.random(600) * (np.arange(600) < 560),
    )
    found = jax.jit(moments_by_table)(rows.T, shares / shares.sum(), 560, source, sizes)
    for k in range(6):
        expected = np.cov(rows.T, aweights=shares * (source == k), bias=True)
        np.testing.assert_allclose(found.covariances[k], expected, atol=1e-4)


def test_the_gaussian_cost_is_the_likelihood_of_the_disturbed_model():
    table = read(tables(), Spec(Design.EXPERIMENTS), Method("test"), targets=TARGETS).table
    rows, source = np.asarray(table.values, float)[:1000], np.repeat(range(4), SIZES)

    def deviance(noise):
        return -2 * scipy.stats.norm.logpdf(noise, noise.mean(), noise.std()).sum()

    # x2 is cut in table 2, and follows x1 in the rest.
    line = scipy.stats.linregress(*rows[source != 2][:, 1:3].T)
    expected = deviance((rows[:, 2] - line.slope * rows[:, 1])[source != 2]) + deviance(
        rows[source == 2, 2]
    )

    @jax.jit
    def cost(table):
        score = Disturbed.of(table)
        found = score.regressions(np.array([2]), np.eye(4, dtype=bool)[1:2])[1]
        return found.cost[0] + 1000 * np.log(2 * np.pi)

    assert cost(table) == pytest.approx(expected, abs=0.5)


def test_the_intervals_cover_and_the_checks_pass():
    z, dependent = [], []
    for parts in map(tables, range(60)):
        fit = jl.discover_experiments(parts, targets=TARGETS)
        test = jl.wald_test(parts, fit)
        np.testing.assert_allclose(test.estimate, fit.adjacency, atol=1e-4)
        edges = (EFFECTS != 0) & (fit.adjacency != 0)
        z += list(np.abs(test.estimate - EFFECTS)[edges] / test.standard_error[edges])
        dependent.append(jl.check_assumptions(parts, fit).dependent.any())
    assert 0.91 <= np.mean(np.array(z) < 1.96) <= 0.985 and np.mean(dependent) <= 0.1


def test_a_resample_keeps_each_tables_share():
    table = read(tables(), Spec(Design.EXPERIMENTS), Method("test"), targets=TARGETS).table
    for size in (1000, 250):
        weights = table.resampled(np.array([1, 2], np.uint32), size).weights
        np.testing.assert_allclose(
            np.bincount(table.experiments.source, weights) * 1000, SIZES, atol=0.1
        )


def test_a_table_of_one_row_is_missing_from_as_many_resamples_as_any_row():
    parts = [*tables()[:3], tables()[3][:1]]
    table = read(parts, Spec(Design.EXPERIMENTS), Method("test"), targets=TARGETS).table
    seeds = np.random.default_rng(0).integers(2**32, size=(400, 2), dtype=np.uint32)
    is_missing = [table.resampled(seed, 801).weights[800] == 0 for seed in seeds]
    assert np.mean(is_missing) == pytest.approx(np.exp(-1), abs=0.07)


def test_the_analysis_effects_saving_and_plots_take_it(ten_resamples):
    data = frames()
    estimator = functools.partial(jl.discover_experiments, targets=TARGETS)
    analysis = jl.analyze(KEY, data, estimator=estimator)
    fit = analysis.fit
    np.testing.assert_array_equal(analysis.supported, EFFECTS != 0)
    assert "rest on the experiments" in repr(analysis) and "Do not trust" not in repr(analysis)
    assert jl.io.from_json(jl.io.to_json(analysis)) == analysis
    assert jl.total_effects(data, fit)[3, 0] == pytest.approx(-0.8 * 0.7 * 0.9, abs=0.08)
    effect = analysis.effect("a", "d")
    assert effect.lower < -0.8 * 0.7 * 0.9 < effect.upper < -0.35
    moved = jl.intervene(data["none"], fit, {"a": data["none"].a + 1}) - data["none"]
    assert moved.d.mean() == pytest.approx(float(fit.total_effect("a", "d")), abs=1e-4)
    resampled = jl.bootstrap(KEY, data, estimator=estimator, replicates=10)
    assert resampled.total_interval("a", "d") == tuple(e[3, 0] for e in resampled.total_interval())
    assert jl.io.from_json(jl.io.to_json(resampled)) == resampled
    assert resampled.samples.targets.shape == (10, 4, 4)
    assert "rests on" in jl.plot.graph(analysis, ax=Figure().subplots()).get_xlabel()
    with pytest.raises(ValueError, match="Pass one in which nothing was disturbed"):
        jl.influence(data, fit, "a", "b")
    assert read_as_fitted(data["none"], fit, "test")[1].targets is None


def test_the_first_saved_sample_opens(fixtures):
    fit = jl.io.load(fixtures / "results_v1_experiments.json")
    assert fit.experiments == ("none", "drug", "knock", "clamp") and len(fit.edges()) == 3
    np.testing.assert_array_equal(fit.targets, MASK)


def test_under_vmap_in_64_bits_the_targets_may_vary_and_a_bad_table_spoils_only_itself():
    stack = np.stack([[rows[:200] for rows in tables()]] * 2)
    stack[1, 2, 0, 0] = np.nan
    with jax.enable_x64(True):
        fit = jax.vmap(lambda X, mask: jl.discover_experiments(X, targets=mask, adapt=False))
        fits = jax.device_get(jax.jit(fit)(stack, np.stack([MASK, ~MASK])))
    expected = jl.discover_experiments(stack[0], targets=TARGETS)
    np.testing.assert_allclose(fits.adjacency[0], expected.adjacency, atol=1e-3)
    assert fits.status.tolist() == [0, 3] and (fits.targets[0] == MASK).all()


@pytest.mark.parametrize(
    ("targets", "message"),
    [
        ([[], ["b"]], "2 entries for 4 tables"),
        ({"drugs": ["b"]}, "names the experiment 'drugs'"),
        ({"drug": ["e"]}, "targets of experiment 'drug': There is no variable named 'e'"),
        (MASK[:, :3], r"shape \(4, 4\)"),
        (MASK.tolist(), "a mask must be one array"),
        ("b", "must be a list or a dict"),
    ],
)
def test_bad_targets_are_named(targets, message):
    with pytest.raises(ValueError, match=message):
        jl.discover_experiments(frames(), targets=targets)


def test_the_command_takes_targets_from_flags_and_from_the_priors_file(tmp_path, capsys):
    pandas.concat(frames(), names=["run"]).reset_index(0).to_csv(tmp_path / "a.csv", index=False)
    (tmp_path / "prior.toml").write_text('[targets]\nnone = []\ndrug = ["b"]')
    command = ["fit", str(tmp_path / "a.csv"), "--replicates", "0", "--target", "clamp", "d"]
    assert main([*command, "--experiment", "run", "--prior", str(tmp_path / "prior.toml")]) == 0
    out = capsys.readouterr().out
    assert all(part in out for part in ("drug: stated b", "knock: found c", "clamp: stated d"))
    assert main(command) == 2 and "need --experiment" in capsys.readouterr().err


def test_simulated_experiments_disturb_their_targets_alone():
    options = {"shift": [0, 2, -1], "spread": [1, 0.5, 0], "cut": [False, False, True]}
    parts = jl.simulate.experiments(KEY, EFFECTS, 1000, [[], [1], [2]], **options)
    noises = [np.asarray(rows) @ (np.eye(4) - EFFECTS).T for rows in parts[:2]]
    np.testing.assert_allclose(np.mean(noises, axis=1), [[0] * 4, [0, 2, 0, 0]], atol=0.1)
    np.testing.assert_allclose(np.std(noises, axis=1), [[1] * 4, [1, 0.5, 1, 1]], atol=0.12)
    assert (np.asarray(parts[2])[:, 2] == -1).all()


def bent_under_a_shift():
    rng = np.random.default_rng(0)
    for _ in range(10):
        parts = [rng.standard_t(8, (n, 4)) for n in SIZES]
        parts[1][:, 0] += 2
        for X in parts:
            X[:, 1] += X[:, 0] + 0.4 * np.hypot(1, 2 * X[:, 0])
        yield parts


def test_given_its_direction_a_bent_effect_under_a_shift_is_no_further_target():
    options = {"targets": [[], [0], [], []], "prior": jl.prior(4, no_edge=[(1, 0)])}
    fits = [jl.discover_experiments(parts, **options) for parts in bent_under_a_shift()]
    assert all(fit.adjacency[1, 0] != 0 for fit in fits)
    assert sum(fit.found.any() for fit in fits) <= 1


def test_a_bent_effect_under_a_shift_keeps_its_direction():
    for parts in bent_under_a_shift():
        assert jl.discover_experiments(parts, targets=[[], [0], [], []]).adjacency[1, 0] != 0


def test_it_takes_a_prior_a_score_and_derivatives(check_derivatives):
    options = {"targets": TARGETS, "adapt": False}
    fit = jl.discover_experiments(
        tables(), prior=jl.prior(4, edge=[(0, 3)]), score=jl.scores.gaussian, **options
    )
    np.testing.assert_array_equal(fit.adjacency != 0, (EFFECTS != 0) | np.eye(4, k=-3, dtype=bool))

    def strengths(first):
        return jl.discover_experiments([first, *tables()[1:]], **options).adjacency

    check_derivatives(strengths, tables()[0], transform=lambda function: function)


def test_a_simulated_flaw_is_one_function_in_all_tables():
    quiet = jl.simulate.model(EFFECTS, noise_scale=[1, 1e-3, 1, 1])
    parts = jl.simulate.experiments(KEY, quiet, 1000, [[], [0]], flaws=[jl.simulate.bent()])
    (x, y), (u, v) = (np.asarray(rows)[np.argsort(rows[:, 0]), :2].T for rows in parts)
    both = (u > 0) & (u < 1)
    np.testing.assert_allclose(np.interp(u[both], x, y), v[both], atol=0.01)
    assert np.abs(np.polyfit(x, y, 2)[0]) > 0.02


def test_errors_of_measurement_do_not_turn_regulation_into_side_effects():
    rng, targets = np.random.default_rng(0), [[], [0], [1], [2]]
    moves = np.vstack([np.zeros(4), -10 * np.linalg.inv(np.eye(4) - EFFECTS).T[:3]])
    parts = [move + rng.normal(size=(n, 4)) for move, n in zip(moves, SIZES, strict=True)]
    fit = jl.discover_experiments(parts, targets=targets)
    np.testing.assert_allclose(fit.adjacency, EFFECTS, atol=0.15)
    assert not fit.found.any()
