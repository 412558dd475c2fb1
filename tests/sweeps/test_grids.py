import functools
import pickle
import shutil

import jax
import jax.numpy as jnp
import matplotlib.pyplot
import numpy as np
import pandas
import pytest
import scipy.stats

import jlingam as jl

pytestmark = pytest.mark.core

KEY = jax.random.key(7)
GRID = {"rows": [2, 5, 50], "law": {"flat": jax.random.uniform, "bell": jax.random.normal}}


def trial(key, rows, law):
    draws = law(key, (rows,))
    return {"mean": draws.mean(), "first": draws[0], "draws": draws}


def draws(rows, law, count=6):
    return np.array([law(jax.random.fold_in(KEY, k), (rows,)) for k in range(count)])


@pytest.fixture(scope="module")
def study():
    return jl.sweep(KEY, trial, 6, grid=GRID)


def test_every_cell_gets_the_same_keys(study):
    for i, rows in enumerate(GRID["rows"]):
        for j, (name, law) in enumerate(GRID["law"].items()):
            wanted = draws(rows, law)
            np.testing.assert_allclose(study.cell(law=name, rows=rows)["draws"], wanted, 1e-5)
            np.testing.assert_allclose(study["mean"][i, j], wanted.mean(axis=1), atol=1e-6)
    with pytest.raises(ValueError, match="differs between cells"):
        study["draws"]
    with pytest.raises(KeyError, match="mean, first, draws"):
        study["median"]
    with pytest.raises(ValueError, match=r"rows in \[2, 5, 50\]"):
        study.cell(rows=3, law="flat")


def test_the_tidy_table_has_the_settings_and_then_the_trials_dict(study):
    frame = jl.io.to_dataframe(study)
    assert list(frame) == ["rows", "law", "trial", "mean", "first", "draws"] and len(frame) == 36
    for row in frame.itertuples():
        wanted = draws(row.rows, GRID["law"][row.law])[row.trial]
        np.testing.assert_allclose(row.draws, wanted, 1e-5)
        assert row.first == row.draws[0]
    alone = jl.io.to_dataframe(study.cell(rows=5, law="bell"))
    assert alone["mean"].tolist() == frame.query("rows == 5 and law == 'bell'")["mean"].tolist()


def test_the_printout_and_the_plot_have_means_and_standard_errors(study):
    means = draws(50, jax.random.normal).mean(axis=1)
    mean, error = means.mean(), scipy.stats.sem(means)
    assert f"{mean:.3f} ± {error:.3f}" in repr(study).splitlines()[-2]
    ax = jl.plot.study(study)
    points, _, (bars,) = ax.containers[1]
    np.testing.assert_allclose(points.get_xydata()[-1], [50, mean], atol=1e-6)
    np.testing.assert_allclose(bars.get_segments()[-1][:, 1], [mean - error, mean + error], 1e-4)
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["law: flat", "law: bell"]
    ax = jl.plot.study(study, "first", x="law")
    assert [tick.get_text() for tick in ax.get_xticklabels()] == ["flat", "bell"]
    assert len(ax.containers) == 3 and ax.get_ylabel() == "first"
    with pytest.raises(ValueError, match="one of mean, first"):
        jl.plot.study(study, "draws")
    matplotlib.pyplot.close("all")


def test_cells_may_return_other_things_and_lose_none():
    def varied(key, kind):
        if kind is None:
            return {"kind": 1, "trial": 2, "a": {"b": 3}, "a.b": 4}
        return {"kind": np.nan if jax.random.bernoulli(key) else 5.0}

    found = jl.sweep(KEY, varied, 8, grid={"kind": [None, "=other"]})
    frame = jl.io.to_dataframe(found)
    assert frame.iloc[0].tolist() == ["None", 0, 1, 2, 3, 4]
    assert frame.groupby("kind")["result.kind"].mean().to_dict() == {"None": 1, "=other": 5}
    missing = frame["result.kind"].isna().sum()
    assert f"5.00 ± 0 (without {missing} NaN)" in repr(found)
    assert jl.io.to_csv(found).splitlines()[-1].startswith("'=other,7,")


@pytest.mark.parametrize(
    ("values", "labels"),
    [
        (range(2), (0, 1)),
        (np.linspace(0, 1, 11)[2:4], (0.2, 0.3)),
        ([jl.Status.SINGULAR], ("SINGULAR",)),
        ([None, jl.simulate.bent(0.5)], (None, "bent(0.5)")),
        (jnp.array([0.1, 0.3]), (0.1, 0.3)),
        (np.array([[1, 2]]).tolist(), ((1, 2),)),
        (pandas.Series(["a", "b"], index=[5, 6]), ("a", "b")),
        ([jl.simulate.student_t(5), jl.simulate.laplace], ("student_t(5)", "laplace")),
        ([functools.partial(jl.discover, adapt=False)], ("discover(adapt=False)",)),
    ],
)
def test_values_are_labelled_as_they_were_written(values, labels):
    found = jl.sweep(KEY, lambda key, a: 0, 1, grid={"a": values})
    assert found.settings == (("a", labels),)
    assert found.cell(a=next(iter(values))) == 0


@pytest.mark.parametrize(
    ("grid", "reason"),
    [
        ([1, 2], "must be a dict"),
        ({"a": 100}, "must be a list"),
        ({"a": "uniform"}, "must be a list"),
        ({"a": {1, 2}}, "must be a list"),
        ({"a": []}, "no values"),
        ({"a": [1, 1]}, "same label"),
        ({"a": [lambda: 0]}, "Name its values in a dict"),
        ({"a": [np.eye(2)]}, "Name its values in a dict"),
        ({"a": [1], "c": [1]}, "unexpected keyword argument 'c'"),
        ({"b": [1]}, "missing a required argument"),
        ({"trial": [1]}, "rename that setting"),
        ({"a": range(1000), "b": range(1000)}, "at most 100,000"),
    ],
)
def test_a_bad_grid_is_refused_before_any_trial(grid, reason):
    with pytest.raises(ValueError, match=reason):
        jl.sweep(KEY, lambda key, a, b=0: pytest.fail("ran"), 1, grid=grid)


def test_an_error_names_its_cell():
    with pytest.raises(ZeroDivisionError, match="In the cell a=0"):
        jl.sweep(KEY, lambda key, a: 1 / a, 1, grid={"a": [1, 0]})


def test_a_grid_under_jit_and_vmap(precision):
    def scaled(scale):
        return jl.sweep(
            KEY, lambda key, a: scale * a * jax.random.normal(key), 6, grid={"a": [1, 2]}
        )

    found = jax.jit(jax.vmap(scaled))(jnp.arange(6.0))
    np.testing.assert_allclose(found["result"][1, 3], 6 * draws(1, jax.random.normal)[:, 0], 1e-5)
    with pytest.raises(ValueError, match="one concrete result"):  # its first axis is no trial
        jl.io.to_dataframe(found)
    assert len(jl.io.to_dataframe(jax.tree.map(lambda field: field[3], found))) == 12


def test_one_checkpoint_and_one_bar_serve_a_grid_that_grows(tmp_path, capsys):
    calls = []

    def counted(key, a):
        value = float(jax.random.uniform(key))
        calls.append(a)
        return a * value

    jl.sweep(KEY, counted, 6, grid={"a": [1, 2]}, checkpoint=tmp_path)
    calls.clear()
    found = jl.sweep(KEY, counted, 6, grid={"a": [3, 2.0, 1]}, checkpoint=tmp_path, progress=True)
    wanted = np.outer([3, 2, 1], draws(1, jax.random.uniform))
    np.testing.assert_allclose(found["result"], wanted, 1e-6)
    assert sorted(calls) == [1, 2] + [3] * 6  # a stored cell runs one trial again
    bar = capsys.readouterr().err
    assert "12/18" in bar and "18/18" in bar and bar.count("\n") == 1


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"grid": {"a": {"level": 0.0501}}}, "different value"),  # which changes no trial
        ({"grid": {"a": [7]}, "count": 7}, "different count"),
        ({"grid": None, "trial": jax.random.normal, "key": jax.random.key(8)}, "different key"),
        (
            {"grid": {"a": {"b": 1, "level": 0.05}}, "trial": lambda key, a: True},
            "different trial",
        ),
    ],
)
def test_another_study_is_refused_before_it_saves_anything(tmp_path, change, reason):
    call = {"key": KEY, "trial": lambda key, a: jax.random.uniform(key) < a, "count": 6}
    call |= {"grid": {"a": {"level": 0.05}}, "checkpoint": tmp_path}
    jl.sweep(**call)
    files = sorted(tmp_path.rglob("*"))
    with pytest.raises(ValueError, match=reason):
        jl.sweep(**call | change)
    assert sorted(tmp_path.rglob("*")) == files


def test_a_fit_that_failed_is_counted_and_never_passes_for_right():
    truth = np.array([[0, 0], [1.0, 0]])

    def failing(key):
        status = jnp.where(jax.random.bernoulli(key), jl.Status.NOT_FINITE, 0)
        fit = jl.Fit(truth, jnp.arange(2), status)
        return {"reversed": jl.graphs.order_violations(fit, truth), "status": status}

    found = jl.sweep(KEY, failing, 20, grid={})
    failed = found["status"] > 0
    assert 0 < failed.sum() < 20 and (found["reversed"] == failed).all()
    assert f"{failed.sum()} failed" in repr(found) and list(found) == ["reversed", "status"]


def test_a_study_is_saved_whole(study):
    assert pickle.loads(pickle.dumps(study)) == study == jl.io.from_json(jl.io.to_json(study))
    fit = jl.Fit.from_adjacency(np.array([[0, 0], [2.0, 0]]))
    nested = jl.sweep(
        KEY, lambda key, a: [fit, {1: jl.Edge(0, 1, a)}], 2, grid={"a": [0.5, np.inf]}
    )
    opened = jl.io.from_json(jl.io.to_json(nested))
    assert jl.io.to_csv(opened) == jl.io.to_csv(nested) and "1.1.strength" in jl.io.to_csv(opened)
    with pytest.raises(ValueError, match="not this Model"):
        jl.io.to_json(jl.sweep(KEY, lambda key: jl.simulate.model(fit.adjacency), 1, grid={}))


def test_a_saved_study_and_its_checkpoint_open(study, fixtures, tmp_path):
    saved = jl.io.load(fixtures / "results_study.json")
    assert saved.settings == study.settings and saved.names == study.names
    np.testing.assert_allclose(saved["mean"], study["mean"], atol=1e-6)
    folder = shutil.copytree(fixtures / "checkpoint_v1_grid", tmp_path / "saved")
    before = sorted(folder.rglob("*"))
    resumed = jl.sweep(KEY, trial, 6, grid=GRID | {"rows": [2]}, checkpoint=folder)
    np.testing.assert_allclose(resumed["mean"], study["mean"][:1], atol=1e-6)
    assert sorted(folder.rglob("*")) == before
