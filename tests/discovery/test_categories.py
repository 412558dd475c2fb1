"""Tables with categories and counts, from `discover` to the report."""

import functools
import pickle

import jax
import jax.numpy as jnp
import matplotlib.pyplot
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from scipy import special, stats

import jlingam as jl
from jlingam.cli import main

KEY = jax.random.key(0)
REGIONS, GRADES = np.array(["north", "south", "west"]), ["low", "middle", "high"]
EDGES = np.zeros((4, 4), bool)
EDGES[[1, 2, 3, 3], [0, 1, 0, 2]] = True
CODES = {"region": "unordered", "grade": "ordered"}


def drawn(seed=0, n=1000, shift=0.0, slope=0.5, region=None, visits=None):
    """The region moves the dose and the grade; the dose moves the visits, and those the grade."""
    rng = np.random.default_rng(seed)
    region = rng.choice(3, n, p=[0.5, 0.3, 0.2]) if region is None else np.full(n, region)
    dose = np.array([0, 1.5, -1])[region] + rng.uniform(-1.5, 1.5, n)
    if visits is None:
        visits = rng.poisson(np.exp(0.5 + shift + slope * dose) * rng.gamma(5, 0.2, n))
    latent = np.array([0, -1.5, 1])[region] + 0.4 * visits + rng.logistic(size=n)
    grade = pd.Categorical.from_codes(np.digitize(latent, [0, 1.5]), GRADES, ordered=True)
    return pd.DataFrame({"region": REGIONS[region], "dose": dose, "visits": visits, "grade": grade})


def as_codes(frame):
    return frame.assign(region=np.searchsorted(REGIONS, frame.region), grade=frame.grade.cat.codes)


@pytest.fixture(scope="module")
def frame():
    return drawn()


@pytest.fixture(scope="module")
def fit(frame):
    return jl.discover(frame)


def test_each_kind_of_column_is_one_node_and_has_its_true_effects(frame, precision):
    fit = jl.discover(frame)
    np.testing.assert_array_equal(fit.adjacency != 0, EDGES)
    assert "as counts, visits" in fit.text() and "south vs north" in fit.text()
    true = {
        ("region", "dose", "south", "difference"): 1.5,
        ("region", "dose", "west", "difference"): -1,
        ("dose", "visits", None, "rate ratio"): np.exp(0.5),
        ("region", "grade", "south", "odds ratio"): np.exp(-1.5),
        ("region", "grade", "west", "odds ratio"): np.exp(1),
        ("visits", "grade", None, "odds ratio"): np.exp(0.4),
    }
    found = {(*own[:3], own.measure): own for own in fit.level_effects(0.999)}
    assert found.keys() == true.keys()
    assert all(own.lower < true[name] < own.upper for name, own in found.items())
    assert all(own.upper - own.lower < 1.3 * abs(own.estimate) for own in found.values())

    # The adjacency holds differences in means, whatever the effect's own model is.
    south, north = (frame.dose[frame.region == level] for level in ("south", "north"))
    difference, test = south.mean() - north.mean(), jl.wald_test(frame, fit)
    assert fit.direct_effect("region", "dose") == pytest.approx(difference, rel=1e-4)
    assert test.standard_error[1, 0] == pytest.approx(np.hypot(south.sem(), north.sem()), rel=0.01)
    slope = stats.linregress(frame.dose, frame.visits).slope
    assert fit.total_effect("dose", "visits") == pytest.approx(slope, rel=1e-4)


def test_names_codes_and_orders_of_levels_rows_and_columns_do_not_matter(frame, fit):
    rng = np.random.default_rng(0)
    for _ in range(3):
        codes = as_codes(frame).sample(frac=1, random_state=rng)
        codes["region"] = rng.permutation([7, -2, 30])[codes.region]
        places = rng.permutation(4)
        again = jl.discover(codes.iloc[:, places], categorical=CODES)
        np.testing.assert_allclose(
            again.adjacency, np.asarray(fit.adjacency)[places][:, places], rtol=1e-3
        )


def test_a_prior_is_kept(frame):
    prior = jl.prior(list(frame), edge=[("dose", "region")], no_edge=[("visits", "grade")])
    fit = jl.discover(frame, prior=prior)
    assert fit.direct_effect("dose", "region") > 0 == fit.direct_effect("visits", "grade")
    assert {own.effect_level for own in fit.level_effects() if own.effect == "region"} == {
        "south",
        "west",
    }


def test_a_level_that_predicts_perfectly_breaks_nothing(frame):
    sure = frame.assign(grade=frame.grade.where(frame.region != "west", "high"))
    sure["visits"] = sure.visits.where(frame.region != "west", 0)
    fit = jl.discover(sure)
    assert fit.status == 0 and all(fit.adjacency[i, 0] + fit.adjacency[0, i] for i in (2, 3))
    assert np.isfinite([own[7:10] for own in fit.level_effects()]).all()


def test_a_rounded_number_is_not_taken_for_a_count(frame):
    noise = np.random.default_rng(1).exponential(0.5, 1000)
    steps = np.rint(np.array([1, 9, 3])[as_codes(frame).region] + frame.dose / 3 + noise)
    assert jl.discover(frame.assign(visits=steps)).mechanisms.kinds.tolist() == [3, 0, 0, 4]
    stated = jl.discover(frame.assign(visits=steps), categorical={"visits": "count"})
    assert stated.mechanisms.kinds.tolist() == [3, 0, 2, 4]


def test_the_report_supports_the_true_edges_and_is_saved_and_drawn(frame, ten_resamples):
    analysis = jl.analyze(KEY, as_codes(frame), categorical=CODES)
    np.testing.assert_array_equal(analysis.supported, EDGES)
    assert analysis.assumptions.trustworthy and "rate ratio" in analysis.text()
    assert (
        jl.io.from_json(jl.io.to_json(analysis)) == analysis == pickle.loads(pickle.dumps(analysis))
    )
    assert analysis.effect("dose", "visits").lower > 0
    np.testing.assert_allclose(analysis.effect("region", "dose").estimate, [1.5, -1], atol=0.15)
    found = analysis.effect("region", "grade", between=(2, 1))
    south, west = (drawn(1, 100_000, region=k).grade.value_counts(sort=False) for k in (1, 2))
    np.testing.assert_allclose(found.estimate, (south - west) / 100_000, atol=0.06)
    assert found.contrasts[2] == ("2", "1", "2")
    assert "By level" in jl.plot.graph(analysis).get_xlabel()
    matplotlib.pyplot.close("all")
    with pytest.raises(ValueError, match="total_interval needs linear equations"):
        jl.bootstrap(KEY, frame, estimator=jl.discover, replicates=2).total_interval()


def test_the_direction_between_two_categories_is_not_claimed(frame, ten_resamples):
    rng, region = np.random.default_rng(2), as_codes(frame).region
    grade = np.array(GRADES)[np.where(rng.random(1000) < 0.5, region, rng.integers(3, size=1000))]
    pair = frame.assign(grade=grade)
    analysis = jl.analyze(KEY, pair)
    assert not (analysis.supported[3, 0] or analysis.supported[0, 3]) and analysis.supported[2, 1]
    assert "direction cannot be told" in analysis.text()
    known = jl.discover(pair, prior=jl.prior(list(pair), no_edge=[("grade", "region")]))
    assert known.adjacency[3, 0] and not known.mechanisms.undirected.any()


def test_an_intervention_gives_the_distribution_that_the_true_model_does(frame, fit):
    rows = drawn(1, 20_000)
    moved, true = jl.intervene(rows, fit, {"region": " South"}), drawn(2, 20_000, region=1)
    assert moved.dtypes.equals(rows.dtypes) and (moved.region == "south").all()
    assert moved[rows.region == "south"].equals(rows[rows.region == "south"])
    assert moved.dose.mean() == pytest.approx(true.dose.mean(), abs=0.15)
    assert moved.visits.mean() == pytest.approx(true.visits.mean(), rel=0.1)
    shares = [own.grade.value_counts(normalize=True, sort=False) for own in (moved, true)]
    np.testing.assert_allclose(*shares, atol=0.05)
    more = jl.intervene(rows, fit, {"visits": rows.visits + 1})
    assert (more.grade >= rows.grade).all() and (more.grade > rows.grade).any()

    few = frame[:50]
    expected = jl.intervene(few, fit, {"region": "west"}).astype(str).to_dict("list")
    for own in (pl.from_pandas(few), pa.Table.from_pandas(few)):
        found = jl.intervene(own, fit, {"region": "west"})
        assert (
            found.schema == own.schema and found.to_pandas().astype(str).to_dict("list") == expected
        )
    with pytest.raises(ValueError, match="'east' is not a level"):
        jl.intervene(few, fit, {"region": "east"})


def test_an_unordered_effect_gets_the_chances_of_the_true_model():
    rows, rng = drawn(1, 20_000), np.random.default_rng(0)
    rows["dose"], slopes = rng.uniform(-2, 2, 20_000), np.array([0, 1, -1])
    rows["region"] = REGIONS[(np.outer(rows.dose, slopes) + rng.gumbel(size=(20_000, 3))).argmax(1)]
    moved = jl.intervene(rows, jl.discover(rows[:1000]), {"dose": 1.0})
    shares = moved.region.value_counts(normalize=True)[list(REGIONS)]
    np.testing.assert_allclose(shares, special.softmax(slopes), atol=0.05)


def test_an_intervention_on_categories_is_the_same_under_jit(frame, fit):
    codes = jnp.asarray(as_codes(frame).to_numpy(float))
    moved = jax.jit(lambda X, region: jl.intervene(X, fit, {0: region}))(codes, 2)
    expected = as_codes(jl.intervene(frame, fit, {"region": "west"}))
    assert (np.abs(moved - expected.to_numpy()) > 1e-4).mean() < 0.002  # rounding may tip a draw


def test_a_category_has_the_residual_of_its_level(frame, fit):
    found = jl.residuals(frame, fit)
    shares = frame.region.map(frame.region.value_counts(normalize=True))
    np.testing.assert_allclose(found.region, 1 - shares, atol=1e-3)
    assert np.corrcoef(found.visits, frame.visits - np.exp(0.5 + frame.dose / 2))[0, 1] > 0.99


def test_what_has_no_meaning_is_refused_with_the_reason(frame, fit):
    with pytest.raises(ValueError, match=r"category 'region'.*intervene"):
        fit.total_effect("region", "visits")
    for method in (jl.total_effects, jl.prune_by_lasso, jl.model_fit_test):
        with pytest.raises(ValueError, match=r"needs linear equations.*region, grade"):
            method(frame, fit)
    with pytest.raises(ValueError, match=r"X has the columns \['grade'"):
        jl.wald_test(frame.iloc[:, ::-1], fit)
    with pytest.raises(ValueError, match="must pass it unchanged"):  # or no row would be redrawn
        jl.analyze(KEY, frame, estimator=lambda X: jl.discover(X.copy()))
    with pytest.raises(ValueError, match="time series cannot have categories"):
        jl.discover_groups([frame, frame], lags=1, categorical=["region"])


def test_the_command_takes_them(frame, tmp_path, capsys):
    frame.to_csv(path := tmp_path / "visits.csv", index=False)
    flags = ["--all-categories", "--ordered", "grade", *GRADES, "--replicates", "0"]
    assert main(["fit", str(path), *flags, "--output", str(tmp_path / "fit.json")]) == 0
    assert "odds ratio, higher vs lower" in capsys.readouterr().out
    np.testing.assert_array_equal(jl.io.load(tmp_path / "fit.json").adjacency != 0, EDGES)


def test_a_saved_fit_opens(fixtures):
    fit = jl.io.load(fixtures / "results_v1_categories.json")
    assert fit.categories.levels[3] == tuple(GRADES) and len(fit.level_effects()) == 6
    assert fit.level_effects()[0][:4] == ("region", "dose", "south", "north")
    moved, true = jl.intervene(drawn(1), fit, {"region": "south"}), drawn(2, 20_000, region=1)
    assert moved.visits.mean() == pytest.approx(true.visits.mean(), rel=0.15)
    assert (moved.grade == "low").mean() == pytest.approx((true.grade == "low").mean(), abs=0.06)


def test_the_simulator_draws_each_kind_by_its_law():
    effects, options = np.zeros((5, 5)), {"ordered": {2: 4}, "counts": [3], "dispersion": 0.5}
    effects[[1, 2, 3, 4], [0, 0, 1, 2]] = 0.8, 1, 0.6, 1
    x, yes, grade, count, level = np.asarray(
        jl.simulate.categorical(KEY, effects, 40_000, unordered={1: 2, 4: 3}, **options)
    ).T
    assert yes[x > 0].mean() == pytest.approx(special.expit(0.8 * x[x > 0]).mean(), abs=0.01)
    assert (grade == 3)[x > 0].mean() == pytest.approx(
        special.expit(x[x > 0] - np.log(3)).mean(), abs=0.01
    )
    own, mean = count[yes == 1], np.exp(0.6)
    assert (own.mean(), own.var()) == pytest.approx((mean, mean + mean**2 / 2), rel=0.05)
    shares = np.bincount(level[grade == 3].astype(int)) / np.sum(grade == 3)
    np.testing.assert_allclose(np.sort(shares), special.softmax([-1, 0, 1]), atol=0.02)
    with pytest.raises(ValueError, match="two kinds"):
        jl.simulate.categorical(KEY, effects, 10, unordered={3: 2}, counts=[3])


def test_counts_among_plain_numbers_leave_every_linear_method_working(frame, ten_resamples):
    X = frame[["dose", "visits"]].assign(
        more=frame.visits + np.random.default_rng(3).laplace(size=1000)
    )
    fit = jl.discover(X)
    assert fit.mechanisms.kinds.tolist() == [0, 2, 0] and fit.order.tolist() == [0, 1, 2]
    assert fit.level_effects()[0].measure == "rate ratio"
    slope = stats.linregress(X.dose, X.more).slope
    assert jl.total_effects(X, fit)[2, 0] == pytest.approx(slope, rel=1e-3)
    assert fit.total_effect("dose", "more") == pytest.approx(slope, rel=0.1)
    assert jl.prune_by_lasso(X, fit).edges()[0][:2] == ("dose", "visits")
    assert jl.residuals(X, fit).shape == jl.intervene(X, fit, {"dose": 0}).shape == X.shape
    analysis = jl.analyze(KEY, X)
    assert analysis.supported.sum() == 2 and analysis.assumptions.trustworthy
    assert jl.discover(X, adapt=False).mechanisms is None


def test_missing_cells_of_every_kind(frame, ten_resamples):
    holed = frame.mask(np.random.default_rng(0).random(frame.shape) < 0.15)
    analysis = jl.analyze(KEY, holed, estimator=functools.partial(jl.discover, missing=True))
    np.testing.assert_array_equal(analysis.supported, EDGES)
    assert analysis.fit.missing.tolist() == holed.isna().sum().tolist()
    moved = jl.intervene(holed, analysis.fit, {"visits": 30})
    is_known = holed[["region", "visits", "grade"]].notna().all(axis=1)
    assert moved.grade.notna().equals(is_known) and (moved.grade[is_known] == "high").mean() > 0.99


def test_groups_have_their_own_effects_even_if_one_lacks_a_level(ten_resamples):
    tables = {"up": drawn(0), "down": drawn(1, slope=-0.5).query("region != 'west'")}
    analysis = jl.analyze(KEY, tables, estimator=jl.discover_groups)
    fit = analysis.fit
    np.testing.assert_array_equal(analysis.supported, EDGES)
    assert fit.differs[2, 1] and not fit.differs[1, 0]
    rates = {
        own.group: np.log(own.estimate) for own in fit.level_effects() if own.effect == "visits"
    }
    assert rates == pytest.approx({"up": 0.5, "down": -0.5}, abs=0.08)
    assert {own.cause_level for own in fit.of_group("down").level_effects()} == {"south", None}
    found = analysis.effect("dose", "visits", between=(0, 1)).estimate
    np.testing.assert_allclose(found, np.exp([1, 0]) - np.exp(0.5), rtol=0.15)
    long = pd.concat([own.assign(arm=label) for label, own in tables.items()])
    np.testing.assert_allclose(jl.discover_groups(long, group="arm").adjacency, fit.adjacency)


def test_experiments_on_a_category_and_on_a_count_are_found(ten_resamples):
    cut = np.random.default_rng(0).poisson(4, 300)
    tables = [
        drawn(0, 500),
        drawn(1, 300, region=2),
        drawn(2, 300, shift=0.7),
        drawn(3, 300, visits=cut),
    ]
    analysis = jl.analyze(KEY, tables, estimator=jl.discover_experiments)
    np.testing.assert_array_equal(analysis.supported, EDGES)
    assert np.argwhere(analysis.fit.targets).tolist() == [[1, 0], [2, 2], [3, 2]]
    for words in ("region (held at one", "visits (another rate)", "visits (cut from its parents)"):
        assert words in analysis.text()


def test_jit_vmap_and_grad_give_what_plain_calls_do(frame):
    tables = np.array([as_codes(drawn(seed)) for seed in range(3)], float)
    tables[2, :9, 0] = np.arange(9)  # too many levels for a transform
    estimator = functools.partial(jl.discover, categorical={0: "unordered", 3: "ordered"})
    batch = jax.jit(jax.vmap(estimator))(tables)
    assert batch.status.tolist() == [0, 0, jl.Status.NOT_FINITE]
    for k in range(2):
        own, plain = jax.tree.map(lambda a, k=k: a[k], batch), estimator(tables[k])
        np.testing.assert_allclose(own.adjacency, plain.adjacency, rtol=1e-3)
        figures = ([effect[7:10] for effect in fit.level_effects()] for fit in (own, plain))
        np.testing.assert_allclose(*figures, rtol=0.01)
    X = as_codes(frame).to_numpy(float)
    pull = jax.grad(lambda w: estimator(X, weights=w).adjacency[1, 0])(np.ones(1000))
    means = frame.dose.groupby(frame.region).transform
    expected = (
        (frame.dose - means("mean")) / means("size") * np.array([-1, 1, 0])[X[:, 0].astype(int)]
    )
    np.testing.assert_allclose(pull, expected, atol=2e-5)
