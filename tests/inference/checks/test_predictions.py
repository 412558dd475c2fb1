import functools
import json

import jax
import numpy as np
import pandas
import pytest

import jlingam as jl
from jlingam.cli import main
from jlingam.inference.checks.predictions import _compare
from jlingam.inference.resampling.folds import deal_folds

EFFECTS = np.diag([0.8, -0.7, 0.9], k=-1)
TARGETS = [[], [0], [1], [2]]
SIZES = (400, 200, 200, 200)


def table(rng, n, shift=0.0, coupling=1.0):
    noise = rng.uniform(-2, 2, (n, 4)) + shift
    return np.linalg.solve(np.eye(4) - EFFECTS * np.c_[coupling * np.ones(4)], noise.T).T


def tables():
    """A control; x0 shifted; x1 shifted; x2 cut from its parent."""
    rng, (a, b, c, _) = np.random.default_rng(0), np.eye(4)
    changes = (), (2 * a,), (-2 * b,), (3 * c, 1 - c)
    return [table(rng, n, *change) for n, change in zip(SIZES, changes, strict=True)]


@pytest.fixture(scope="module")
def check():
    return jl.check_predictions(tables(), targets=TARGETS)


def test_it_is_the_prediction_of_a_fit_that_never_had_the_table(check):
    parts, deviations = tables(), np.concatenate(tables()).std(axis=0)
    control, left_out = parts[0], parts[2]
    # The same shapes as with that table, so that nothing compiles.
    fit = jl.discover_experiments(
        [control[:200], parts[1], control[200:], parts[3]], targets=[[], [0], [], [2]]
    )
    observed = left_out.mean(axis=0) - control.mean(axis=0)
    change = (jl.intervene(control, fit, {1: control[:, 1] + observed[1]}) - control).mean(axis=0)
    np.testing.assert_allclose(check.change[2], change, atol=0.01)
    misses = np.delete([observed - change, observed] / deviations[None], 1, axis=1)
    np.testing.assert_allclose([check.error[2], check.no_change[2]], (misses**2).mean(1), 0.05)
    assert check.left_out.tolist() == [False, True, True, True] and np.isnan(check.error[0])
    assert check.mean_error < check.mean_no_change / 10 and check.p_value < 0.05


def test_only_the_targets_of_a_left_out_table_reach_its_prediction(check):
    parts = tables()
    parts[2][:, [0, 2, 3]] = np.random.default_rng(1).lognormal(1, 1.5, (200, 3))
    spoiled = jl.check_predictions(parts, targets=TARGETS)
    np.testing.assert_allclose(spoiled.change[2], check.change[2], atol=1e-4)


def test_units_and_the_order_of_rows_do_not_matter(check):
    units = np.array([[1e3, 1, -2, 0.01]])
    parts = [pandas.DataFrame(rows * units + 1e6, columns=list("abcd")) for rows in tables()]
    frame = pandas.concat(parts, keys=["control", "a", "b", "c"], names=["run"]).reset_index(0)
    targets = {name: [name] for name in "abc"}
    other = jl.check_predictions(frame.sample(frac=1, random_state=0), group="run", targets=targets)
    places = np.array([other.experiments.index(name) for name in ("control", *targets)])
    np.testing.assert_allclose(other.error[places], check.error, atol=1e-4)
    np.testing.assert_allclose(other.no_change[places], check.no_change, atol=1e-4)


def test_without_a_control_the_usual_means_come_from_the_tables_that_spare_each_variable():
    """The first table is then the base of most variables, and is left out too."""
    rng, (a, b, _, d) = np.random.default_rng(0), np.eye(4)
    shifts = 2 * b, 2 * d, -2 * d, a / 2
    parts = [table(rng, n, shift) for n, shift in zip(SIZES, shifts, strict=True)]
    check = jl.check_predictions(parts, targets=[[1], [3], [3], [0]])
    usual = np.concatenate(parts[1:]).mean(axis=0)
    usual[[0, 3]] = np.concatenate(parts[1:3])[:, 0].mean(), parts[3][:, 3].mean()
    moves = (parts[0].mean(axis=0) - usual) / np.concatenate(parts).std(axis=0)
    assert check.no_change[0] == pytest.approx(np.mean(np.delete(moves, 1) ** 2), rel=1e-4)
    assert check.error[0] < check.no_change[0] / 5


def test_a_graph_that_predicts_no_better_gets_a_warning():
    """A hidden cause makes edges, along which nothing moves."""
    rng = np.random.default_rng(0)
    parts = [
        rng.laplace(size=(n, 4)) + 2 * rng.laplace(size=(n, 1)) + shift
        for n, shift in zip(SIZES, 2 * np.eye(4, k=-1), strict=True)
    ]
    check = jl.check_predictions(parts, targets=TARGETS)
    assert check.mean_error > check.mean_no_change
    assert repr(check).startswith("Warning: the graph predicts 3 left-out experiments no better")


@pytest.mark.parametrize("count", [1, 3, 20])
def test_the_p_value_holds_its_level_where_the_graph_and_no_change_are_equally_good(count):
    """The true changes are half of the predicted ones, and a drift moves all of a table."""
    rng = np.random.default_rng(0)
    predicted = rng.normal(1, 1, (2000, count, 4))
    noise = rng.normal(size=predicted.shape) + rng.normal(size=(2000, count, 1))
    compare = jax.vmap(functools.partial(_compare, is_judged=np.ones((count, 4), bool)))
    assert np.mean(compare(predicted, predicted / 2 + noise)[2] < 0.05) < 0.05


def test_many_experiments_are_each_left_out_once_in_ten_folds():
    is_wanted = np.arange(101) > 0
    folds = deal_folds(is_wanted)
    assert folds.sum(axis=1).tolist() == [10] * 10
    np.testing.assert_array_equal(folds.sum(axis=0), is_wanted)


def test_the_analysis_reports_it(check, ten_resamples):
    estimator = functools.partial(jl.discover_experiments, targets=TARGETS)
    analysis = jl.analyze(jax.random.key(0), tables(), estimator=estimator)
    assert analysis.predictions == check
    verdict = repr(check).splitlines()[0]
    assert "better than" in verdict and "beyond chance" in verdict and verdict in repr(analysis)
    document = jl.io.to_json(analysis)
    assert json.loads(document)["predictions"]["mean_error"] == pytest.approx(check.mean_error)
    assert jl.io.from_json(document) == analysis


def test_the_command_gives_it_even_without_resamples(check, tmp_path, capsys):
    frame = pandas.concat(map(pandas.DataFrame, tables()), keys=list("oabc"), names=["run"])
    frame.set_axis(list("abcd"), axis=1).reset_index(0).to_csv(tmp_path / "runs.csv", index=False)
    words = "--experiment run --target o --target a a --target b b --target c c --replicates 0"
    main(["fit", str(tmp_path / "runs.csv"), *words.split(), "--output", str(tmp_path / "a.json")])
    assert repr(check).splitlines()[0] in capsys.readouterr().out
    records = json.loads((tmp_path / "a.json").read_text())["predictions"]["experiments"]
    errors = [record["error"] for record in records]
    np.testing.assert_allclose(jl.io.to_dataframe(check).error, errors, atol=1e-5)


@pytest.mark.parametrize("options", [{}, {"targets": "find"}])
def test_it_needs_stated_targets(options):
    with pytest.raises(ValueError, match="one of which has stated targets"):
        jl.check_predictions(tables(), **options)


def test_a_saved_sample_opens(fixtures):
    saved = jl.io.load(fixtures / "results_predictions.json")
    assert saved.experiments == ("0", "1", "2", "3") and saved.change.shape == (4, 4)
    assert "squared error 0.0240 against 0.398, beyond chance" in repr(saved)
