"""Interventions, residuals and effects from equations that are no lines, against known models."""

import functools
import json

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import jlingam as jl
from jlingam.inference.effects.effect import effect_of

KEY = jax.random.key(0)
A_DAG = functools.partial(jl.discover, hidden=False, feedback=False)


def u_shaped(seed=0, n=1000, a=None, more=0):
    """a -> b by a square, b -> c by a line, and c -> yes."""
    noise = np.random.default_rng(seed).laplace(size=(4, n))
    a = (noise[0] if a is None else a + 0 * noise[0]) + more
    b = a**2 / 2 + noise[1]
    c = 0.8 * b + noise[2]
    yes = np.random.default_rng(seed + 1).random(n) < special.expit(c - 1)
    return pd.DataFrame({"a": a, "b": b, "c": c, "yes": yes})


def log_normal(seed=0, n=1000, a=None):
    noise = np.random.default_rng(seed).uniform(-1, 1, (4, n))
    log_a = noise[0] if a is None else np.log(a) + 0 * noise[0]
    log_b = 1.5 * log_a + noise[1]
    return pd.DataFrame(np.exp([log_a, log_b, noise[2] - log_b, noise[3]]).T, columns=list("abcd"))


def limited(seed=0, n=1000, a=None):
    """A sensor cannot show b above 1, though c follows it; and d is spending."""
    rng = np.random.default_rng(seed)
    noise, spends = rng.laplace(size=(4, n)), rng.random(n)
    a = noise[0] if a is None else a + 0 * noise[0]
    b = 0.8 * a + noise[1]
    d = (spends < special.expit(-a)) * np.exp(2 + 0.3 * a + 0.2 * noise[3])
    return pd.DataFrame({"a": a, "b": np.minimum(b, 1), "c": 0.8 * b + noise[2], "d": d})


def flags(n=1000):
    rng = np.random.default_rng(0)
    smokes = rng.random(n) < 0.2
    cough = rng.random(n) < np.where(smokes, 0.9, 0.4)
    absent = rng.random(n) < np.where(cough, 0.7, 0.3)
    return pd.DataFrame(
        {"smokes": smokes, "cough": cough, "absent": absent, "age": rng.laplace(size=n)}
    )


def true_change(draw, before, after):
    return draw(5, 200_000, **after).mean() - draw(5, 200_000, **before).mean()


def holds(effect, truth):
    return effect.lower <= truth <= effect.upper


@pytest.fixture(scope="module")
def curved():
    return jl.analyze(KEY, u_shaped())


@pytest.fixture(scope="module")
def on_log_scales():
    return jl.discover(log_normal())


def test_a_u_shaped_effect_is_believed_and_is_no_loop(curved):
    assert not curved.fit.loops and not curved.fit.multidirected
    np.testing.assert_array_equal(curved.believed, np.eye(4, k=-1))


@pytest.mark.parametrize("outcome", ["b", "c", "yes"])
def test_effects_through_a_curve_hold_the_truth(curved, outcome):
    more = curved.effect("a", outcome)
    assert holds(more, true_change(u_shaped, {}, {"more": 1})[outcome]) and more.lower > 0
    moved = curved.effect("a", outcome, between=(0, -2))
    assert holds(moved, true_change(u_shaped, {"a": 0}, {"a": -2})[outcome]) and moved.lower > 0
    assert not moved.outside and curved.effect("a", outcome, between=(0, 40)).outside
    assert not moved.paths[0].is_linear


def test_a_line_among_curves_has_its_edges_figures(curved):
    found, support = curved.effect("b", "c"), curved.support
    figures = curved.fit.adjacency[2, 1], support.lower[2, 1], support.upper[2, 1]
    assert (found.estimate, found.lower, found.upper) == figures
    back = curved.effect("b", "c", between=(3, 1))
    np.testing.assert_allclose(
        [back.estimate, back.upper, back.lower], -2 * np.array(figures), 1e-6
    )


def test_the_effects_on_an_outcome_are_ranked(curved):
    effects = curved.effects_on("c").effects
    assert [effect.cause for effect in effects] == ["b", "a", "yes"]
    assert effects[1] == curved.effect("a", "c") and effects[2].estimate == 0


def test_a_saved_analysis_answers_alike_and_holds_no_row(curved):
    text = jl.io.to_json(curved)
    for options in {}, {"between": (1, 2)}:
        assert jl.io.from_json(text).effect("a", "yes", **options) == curved.effect(
            "a", "yes", **options
        )
    lengths = {n for leaf in jax.tree.leaves(jl.io.from_json(text)) for n in np.shape(leaf)}
    assert max(lengths) <= 500 and "ranges" in json.loads(text)["result"]["fields"]


def test_an_effect_is_the_same_under_jit_and_in_a_stack(curved):
    def figures(analysis):
        found = analysis.effect("a", "yes")
        return jnp.stack([found.estimate, found.lower, found.upper])

    stack = jax.tree.map(lambda leaf: np.stack([leaf, leaf]), curved)
    np.testing.assert_allclose(figures(stack), np.outer(figures(curved), [1, 1]), rtol=1e-5)
    from_parts = jax.jit(lambda basis: effect_of(basis, ("a", "yes"), None, 0.95).estimate)
    assert from_parts(curved._basis) == pytest.approx(float(figures(curved)[0]), rel=1e-4)


@pytest.mark.parametrize(
    ("between", "message"),
    [
        (3, "two settings"),
        ((1, 2, 3), "two settings"),
        ((1, "x"), "finite"),
        ((np.nan, 1), "finite"),
    ],
)
def test_bad_settings_are_named(curved, between, message):
    with pytest.raises(ValueError, match=message):
        curved.effect("a", "b", between=between)


def test_each_row_follows_the_curve_and_a_yes_no_column_stays_one(curved):
    rows, true = u_shaped(2), u_shaped(2, a=2.0)
    moved = jl.intervene(rows, curved.fit, {"a": 2.0})
    assert moved.dtypes.equals(rows.dtypes) and (moved.c - true.c).abs().median() < 0.3
    assert moved.yes.mean() == pytest.approx(true.yes.mean(), abs=0.06)
    assert (moved.yes >= rows.yes)[moved.c > rows.c].all()
    assert jl.intervene(rows, curved.fit, {"a": rows.a}).equals(rows)


def test_residuals_are_the_noises_around_the_curve(curved):
    rows = u_shaped(2)
    found, noises = (
        jl.residuals(rows, curved.fit),
        (rows.b - rows.a**2 / 2, rows.yes - special.expit(rows.c - 1)),
    )
    assert (found.b - noises[0]).abs().median() < 0.15 and (
        found.yes - noises[1]
    ).abs().median() < 0.03


def test_a_probability_has_a_derivative_under_jit_and_vmap(curved):
    rows = u_shaped(2).to_numpy(float)

    def mean(c, rows):
        return jl.intervene(rows, curved.fit, {"c": c})[:, 3].mean()

    settings = np.array([-1.0, 1, 2])
    found = jax.jit(jax.vmap(jax.value_and_grad(mean), (0, None)))(settings, rows)
    chance = special.expit(settings - 1)
    np.testing.assert_allclose(found, [chance, chance * (1 - chance)], atol=0.05)
    assert found[0][0] == pytest.approx(mean(-1.0, rows))


def test_derivatives_through_curves_and_logs(curved, on_log_scales, check_derivatives):
    for fit, rows in (curved.fit, u_shaped(2, 20)), (on_log_scales, log_normal(2, 20)):
        fit = jax.tree.map(lambda x: np.asarray(x, float if x.dtype.kind == "f" else None), fit)
        rows = rows.to_numpy(float)
        check_derivatives(
            lambda a, fit=fit, rows=rows: jl.intervene(rows, fit, {"a": a})[:, :3], np.full(20, 1.5)
        )


def test_log_scales_multiply(on_log_scales):
    rows, true = log_normal(2), log_normal(2, a=2.0)
    moved = jl.intervene(rows, on_log_scales, {"a": 2.0})
    assert (np.log(moved / true).abs().median() < 0.1).all() and moved.d.equals(rows.d)
    noise = np.log(rows.b) - 1.5 * np.log(rows.a)
    assert np.corrcoef(jl.residuals(rows, on_log_scales).b, noise)[0, 1] > 0.99


def test_the_equations_do_not_depend_on_units_or_offsets(on_log_scales, precision):
    rows, units, offsets = log_normal(), np.array([1e-4, -50, 1, 3]), np.array([0, 7, 2e9, -1])
    fit = jl.discover(rows * units + offsets)
    moved = jl.intervene(rows * units + offsets, fit, {"a": 2e-4})
    expected = jl.intervene(rows, on_log_scales, {"a": 2.0})
    np.testing.assert_allclose((moved - offsets) / units, expected, rtol=0.01, atol=0.01)


def test_a_step_that_the_data_do_not_span_is_not_extrapolated(ten_resamples):
    rows = log_normal().assign(a=lambda rows: rows.a / 1000)
    found = jl.analyze(KEY, rows, estimator=A_DAG).effect("a", "b")
    assert found.step == pytest.approx(rows.a.std(), rel=0.01)
    shifted = log_normal(5, 200_000).a + 1000 * float(found.step)
    assert holds(
        found, true_change(log_normal, {}, {"a": shifted.to_numpy()}).b / float(found.step)
    )


def test_a_ceiling_and_a_mass_of_zeros_stay(ten_resamples):
    analysis, rows = jl.analyze(KEY, limited(), estimator=A_DAG), limited(2)
    for a in -1.5, 1.5:
        moved, true = jl.intervene(rows, analysis.fit, {"a": a}), limited(2, a=a)
        assert moved.b.max() == 1 and moved.d.min() == 0
        assert (moved.b == 1).mean() == pytest.approx((true.b == 1).mean(), abs=0.06)
        assert ((moved - true).mean().abs() < 0.12 * rows.std())[["b", "c"]].all()
    truth = true_change(limited, {"a": -1.5}, {"a": 1.5})
    assert all(holds(analysis.effect("a", v, between=(-1.5, 1.5)), truth[v]) for v in "bc")

    # SciPy fits the two parts to the same rows.
    a, d = limited().a, limited().d

    def deviance(p):
        return np.logaddexp(0, np.where(d > 0, -1, 1) * (p[0] + p[1] * a)).sum()

    odds, line = optimize.minimize(deviance, [0, 0]).x, stats.linregress(a[d > 0], np.log(d[d > 0]))
    smearing = np.mean(d[d > 0] / np.exp(line.slope * a[d > 0]))
    ends = np.array([-1.5, 1.5])
    means = special.expit(odds[0] + odds[1] * ends) * smearing * np.exp(line.slope * ends)
    found = analysis.effect("a", "d", between=ends).estimate
    assert found == pytest.approx(means[1] - means[0], rel=0.02)
    moved = jl.intervene(limited(), analysis.fit, {"a": 1.5})
    assert moved.d.mean() == pytest.approx(means[1], rel=0.15)


@pytest.mark.parametrize("as_words", [False, True])
def test_an_interval_covers_both_directions_if_they_cannot_be_told(as_words):
    rows = flags()
    if as_words:
        rows = rows.assign(**rows.iloc[:, :3].map(lambda flag: "yes" if flag else "no"))
    analysis = jl.analyze(KEY, rows)
    for pair, truth in [(("smokes", "cough"), 0.5), (("smokes", "absent"), 0.2)]:
        found = analysis.effect(*pair)
        assert holds(found, 0) and holds(found, truth) and found.undirected
    assert analysis.effect("age", "cough").upper == 0


def test_a_linear_table_keeps_no_equations_for_its_resamples(known, ten_resamples):
    analysis = jl.analyze(KEY, known[0])
    assert analysis.fit.equations.are_blank and analysis.samples.equations is None
    np.testing.assert_allclose(
        analysis.ranges.T, [known[0].min(0), known[0].mean(0), known[0].max(0)], atol=1e-4
    )
    found = analysis.effect(1, 2, between=(1, 3))
    assert found.estimate == pytest.approx(2 * analysis.fit.total_effect(1, 2))


def test_a_yes_no_column_of_a_series_stays_one():
    def series(dose=None):
        rng = np.random.default_rng(0)
        a, c, d = rng.laplace(size=(3, 1000))
        a = a if dose is None else np.full(1000, dose)
        b = rng.random(1000) < special.expit(1.5 * np.roll(a, 1))
        return np.column_stack([a, b, 2 * b + c, d])

    moved = jl.intervene(series(), jl.discover_series(series()), {0: 1.0})
    assert set(moved[:, 1]) == {0, 1}
    np.testing.assert_allclose(moved.mean(axis=0), series(1.0).mean(axis=0), atol=0.12)


def test_a_hidden_cause_biases_no_change_in_probability(ten_resamples):
    def confounded(seed=0, n=1000, b=None):
        rng = np.random.default_rng(seed)
        a, of_b, of_c, hidden = rng.exponential(size=(4, n)) - 1
        b = 0.9 * a + hidden + of_b if b is None else np.full(n, b)
        c = 0.7 * b - 1.5 * hidden + of_c
        return pd.DataFrame({"a": a, "b": b, "c": c, "yes": rng.random(n) < special.expit(c)})

    analysis = jl.analyze(KEY, confounded())
    assert analysis.fit.multidirected == ((1, 2),)
    truth = true_change(confounded, {"b": 0}, {"b": 2}).yes
    assert analysis.effect("b", "yes", between=(0, 2)).estimate == pytest.approx(truth, abs=0.04)
