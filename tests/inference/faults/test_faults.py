import re

import jax
import numpy as np
import pandas
import polars
import pytest
import scipy.stats
from matplotlib.figure import Figure

import jlingam as jl
from experiments.benchmarks.recorded_series import run_of
from jlingam.cli import main
from jlingam.stats.distributions.z_scores import normal_scores

NAMES = list("abcd")
EFFECTS = np.zeros((4, 4))
EFFECTS[[1, 2, 3, 3], [0, 1, 2, 0]] = [0.9, -0.8, 1.2, 0.6]
GRAPH = jl.Fit.from_adjacency(EFFECTS != 0)
LAWS = {
    "laplace": lambda rng, shape: rng.laplace(size=shape) / 2**0.5,
    "t(3)": lambda rng, shape: rng.standard_t(3, shape),
    "uniform": lambda rng, shape: rng.uniform(-1, 1, shape),
    "rare counts": lambda rng, shape: rng.poisson(0.2, shape),
}


def rows(seed, n, shift=0.0, spread=1.0, strength=1.0, law="laplace"):
    noise = LAWS[law](np.random.default_rng(seed), (n, 4)) * spread + shift
    return np.linalg.solve(np.eye(4) - EFFECTS * np.c_[strength * np.ones(4)], noise.T).T


def frame(*arguments, **options):
    return pandas.DataFrame(rows(*arguments, **options), columns=NAMES)


A, B, C, D = np.eye(4)


def test_one_row_names_the_cause_and_not_those_that_followed(precision):
    faulty = rows(1, 1, 30 * B)[0]
    found = jl.root_causes(rows(0, 1000), faulty, fit=None if precision is np.float32 else GRAPH)
    assert found.culprits() == [1] and found.ranking[0] == 1 and found.score.dtype == precision
    assert found.observed[1] == pytest.approx(faulty[1], rel=1e-5)
    assert found.expected[1] == pytest.approx(0.9 * faulty[0], abs=0.2)
    assert "Likeliest root cause: x1." in repr(found) and "x2, x3" in repr(found)
    assert jl.io.from_json(jl.io.to_json(found)) == found


@pytest.mark.parametrize(
    ("change", "culprits", "words"),
    [
        ({"shift": 1.5 * C}, {2}, "its level"),
        ({"spread": 1 + 3 * C}, {2}, "its spread, x "),
        ({"spread": 1 - 0.9 * C}, {2}, "its spread, x 0."),
        ({"shift": 4 * (A + D)}, {0, 3}, "1 more changed too"),
    ],
)
def test_each_kind_of_change_is_found(change, culprits, words):
    found = jl.root_causes(rows(0, 1000), rows(1, 30, **change))
    assert set(found.culprits()) == culprits and words in repr(found)


def test_thousands_of_rows_show_a_slight_change_of_strength():
    found = jl.root_causes(rows(0, 1000), rows(1, 2000, strength=1 + 0.2 * C))
    assert found.culprits() == [2] and "an effect on it" in repr(found)


@pytest.mark.parametrize("law", LAWS)
@pytest.mark.parametrize("k", [1, 10, 2000])
def test_where_nothing_changed_a_cause_is_seldom_named(law, k):
    tables = (rows(seed, 300 + k, law=law) for seed in range(200 if k < 100 else 100))
    found = [jl.root_causes(X[:300], X[300:], fit=GRAPH) for X in tables]
    assert np.mean([bool(own.culprits()) for own in found]) <= 0.07
    assert any("No variable's own mechanism" in repr(own) for own in found[:5])


def test_a_drifting_metric_is_no_culprit():
    alarms = 0
    for seed in range(100):
        X = rows(seed, 310)
        X[:, 3] += 0.5 * np.random.default_rng(seed + 1000).normal(size=310).cumsum()
        alarms += bool(jl.root_causes(X[:300], X[300:], fit=GRAPH).culprits())
    assert alarms <= 7


def test_far_beyond_the_normal_range_a_slopes_error_makes_no_child_guilty():
    found = jl.root_causes(rows(0, 1000), rows(1, 10, 1000 * A, strength=1 + 0.2 * B))
    assert found.culprits() == [0]


def test_scores_are_gaussian_quantiles_and_keep_growing_beyond_the_reference():
    reference = scipy.stats.expon.ppf((np.arange(999) + 1) / 1000)[None]
    values = np.array([[0.1, 1, 3, 6, 1e3, 1e6, 1e8]])
    (scores,), _ = jax.jit(normal_scores)(reference, reference > 0, values, np.array([999.0]))
    expected = scipy.stats.norm.isf(scipy.stats.expon.sf(values[:, :4] + [[-0.2], [0.2]]).mean(0))
    np.testing.assert_allclose(scores[:4], expected, atol=0.05)
    assert (np.diff(scores) > 0).all() and np.isfinite(scores).all()


def test_an_outcomes_change_is_split_among_its_causes():
    normal, faulty = frame(0, 1000), frame(1, 30, 10 * A - 5 * C)
    found = jl.root_causes(normal, faulty)
    equations = np.eye(4) - np.asarray(found.graph.adjacency)
    noises = equations @ (faulty.mean() - normal.mean())
    np.testing.assert_allclose(
        found.contributions[3], np.linalg.inv(equations)[3] * noises, atol=1e-3
    )
    assert np.abs(found.shares("d") - np.array([2.64, 0, 6, 0]) / 8.64).max() < 0.1
    assert found.contributions[3].sum() == pytest.approx(
        faulty.d.mean() - normal.d.mean(), rel=1e-4
    )
    ax = jl.plot.root_causes(found, "d", ax=Figure().subplots())
    assert ax.texts[0].get_text() == f"{found.shares('d')[2]:.0%}"
    ax = jl.plot.root_causes(found, ax=Figure().subplots())
    assert {label.get_text() for label in ax.get_yticklabels()[:2]} == {"a", "c"}
    assert set(jl.io.to_dataframe(found).variable[:2]) == {"a", "c"}


def test_units_offsets_and_the_order_of_rows_and_columns_do_not_matter():
    normal, faulty, units = frame(0, 1000), frame(1, 10, 2 * C), [1e4, -1, 1e-3, 5]
    found = jl.root_causes(normal, faulty)
    moved = [((X + 1e6) * units).sample(frac=1, random_state=0) for X in (normal, faulty)]
    again = jl.root_causes(moved[0], polars.from_pandas(moved[1][NAMES[::-1]]))
    np.testing.assert_allclose(again.score, found.score, atol=0.01)


def untidy(seed, n, shift=0.0):
    X = frame(seed, n, shift).assign(up=100.0, errors=0, total=lambda X: X.a + X.b, host="web")
    return X.assign(empty=np.nan, rare=X.a.where(X.index % 9 == 0), d=X.d.where(X.index % 7 > 0))


def test_untidy_columns_are_taken_as_they_come():
    normal = untidy(0, 1000)
    faulty = untidy(1, 10, 20 * B).drop(columns="c").assign(new=1.0, up=100.001)
    found = jl.root_causes(normal, faulty)
    assert found.culprits() == ["b"] and np.isfinite(found.score).all()
    assert set(normal.columns[np.asarray(found.ranking[-3:])]) == {"c", "host", "empty"}
    for words in ("rows: new.", "numbers: host, empty.", "numbers: c.", "move: up, errors."):
        assert words in repr(found)
    assert "ends: total." in repr(found) and "alone: rare." in repr(found)
    quiet = untidy(1, 10)
    scores = [jl.root_causes(normal, quiet.assign(up=level)).score[4] for level in (99.99, 99, 50)]
    assert scores[0] < scores[1] < scores[2]
    for name, value in (("up", 50), ("errors", 3), ("total", quiet.total + 1)):
        assert jl.root_causes(normal, quiet.assign(**{name: value})).culprits() == [name]


def test_a_call_graph_excuses_the_callers_of_a_service_that_was_constant():
    normal, faulty = (untidy(seed, n) for seed, n in ((0, 1000), (1, 10)))
    faulty = faulty.assign(up=90.0, errors=5.0)
    calls = np.zeros((10, 10))
    calls[5, 4] = 1
    found = jl.root_causes(normal, faulty, fit=jl.Fit.from_adjacency(calls, normal.columns))
    assert found.score[4] > found.score[5]
    found = jl.root_causes(normal, faulty, prior=jl.prior(normal.columns, edge=[("up", "errors")]))
    assert found.score[4] > found.score[5] and len(found.graph.edges()) >= 4


def test_more_columns_than_rows():
    rng = np.random.default_rng(0)
    X = rng.laplace(size=(35, 60))
    X[30:, 7] += 30
    X[:, 8:12] += X[:, 7:8]
    X[:, 59] = 2 * X[:, 0]
    found = jl.root_causes(X[:30], X[30:])
    assert found.ranking[0] in range(7, 12) and set(found.culprits()) <= set(range(7, 12))
    assert "ends: x59." in repr(found)


def series(seed, n, start):
    effects = np.zeros((2, 4, 4))
    effects[[0, 1, 1, 1], [1, 2, 2, 3], [0, 1, 2, 2]] = [0.8, 0.7, 0.5, -0.9]
    shocks = np.random.default_rng(seed).laplace(size=(300 + n, 4))
    shocks[300 + start :, 1] += 8
    return pandas.DataFrame(run_of(effects, shocks).X, columns=NAMES)


def test_a_series_uses_its_lags_and_says_when_the_fault_began():
    normal, faulty = series(0, 1000, 1000), series(1, 30, 12)
    fit = jl.discover_series(normal)
    found = jl.root_causes(normal, faulty, fit=fit)
    assert found.culprits() == ["b"] and found.onset[1] == 12 and "from row 12" in repr(found)
    assert found.explains[2:, 1].all() and found.shares("d")[1] > 0.85
    newest_first = faulty.set_axis(pandas.date_range("2024", periods=30, freq="min"))[::-1]
    assert jl.root_causes(normal, newest_first, fit=fit).onset[1] == 17
    alarms = [jl.root_causes(normal, series(k, 30, 30), fit=fit).culprits() for k in range(1, 61)]
    assert np.mean(list(map(bool, alarms))) <= 0.07


def test_under_jit_and_vmap_with_simulated_faults():
    def trial(key, cause, spoilt):
        normal = jl.simulate.sample(key, EFFECTS, 300)
        faulty = jl.simulate.fault(jax.random.fold_in(key, 9), EFFECTS, 10, cause)
        return jl.root_causes(normal, faulty / spoilt, fit=GRAPH), normal, faulty

    keys = jax.random.split(jax.random.key(0), 4)
    found, normal, faulty = jax.jit(jax.vmap(trial))(keys, np.arange(4), np.array([1.0, 1, 1, 0]))
    assert found.ranking[:3, 0].tolist() == [0, 1, 2] and found.status.tolist() == [0, 0, 0, 3]
    alone = jl.root_causes(normal[1], faulty[1], fit=GRAPH)
    np.testing.assert_allclose(found.score[1], alone.score, rtol=1e-3, atol=1e-3)
    noises = np.mean(faulty @ (np.eye(4) - EFFECTS).T[None], axis=1)
    np.testing.assert_allclose(noises, 4 * np.eye(4), atol=1)


def test_it_learns_the_graph_under_vmap_too():
    found = jax.vmap(jl.root_causes)(
        np.stack([rows(0, 1000)] * 2), np.stack([rows(1, 10, 4 * k) for k in (B, D)])
    )
    assert found.ranking[:, 0].tolist() == [1, 3]


@pytest.mark.parametrize(
    ("normal", "faulty", "options", "message"),
    [
        (frame(0, 9), frame(1, 9).add_prefix("other "), {}, "no column in common"),
        (rows(0, 9), rows(1, 9)[:, :3], {}, "4 columns, and faulty 3"),
        (rows(0, 9), rows(1, 0), {}, "a faulty one"),
        (rows(0, 9), np.full(4, np.nan), {}, "No column has numbers in both"),
        (frame(0, 9), frame(1, 2).assign(c=np.inf), {}, "faulty rows: Infinity in column 'c'"),
        (rows(0, 9), rows(1, 9), {"fit": GRAPH, "prior": jl.prior(4)}, "not both"),
        (rows(0, 9)[:, :3], rows(1, 9)[:, :3], {"fit": GRAPH}, "fit has 4 variables"),
        (rows(0, 9), rows(1, 9), {"fit": EFFECTS}, "from_adjacency"),
    ],
)
def test_bad_input_is_named(normal, faulty, options, message):
    with pytest.raises(ValueError, match=message):
        jl.root_causes(normal, faulty, **options)


def test_the_command_takes_two_files_or_a_time(tmp_path, capsys):
    whole = pandas.concat([frame(0, 1000), frame(1, 10, 9 * B)], ignore_index=True)
    whole.insert(0, "when", pandas.date_range("2024-01-01", periods=1010, freq="h"))
    for name, part in (("all", whole[::-1]), ("normal", whole[:1000]), ("faulty", whole[1000:])):
        part.to_csv(tmp_path / f"{name}.csv", index=False)

    def run(*arguments):
        files = (str(tmp_path / word) if "." in word else word for word in arguments)
        return main(["root-causes", *files]), *capsys.readouterr()

    status, out, _ = run("normal.csv", "faulty.csv", "--outcome=d", "--output", "a.json")
    assert status == 0 and "root cause: b." in out and "The mean of d changed by -8." in out
    assert jl.io.load(tmp_path / "a.json").culprits() == ["b"]
    run("normal.csv", "faulty.csv", "--output", "a.html")
    assert re.search("root cause: b.*<svg", (tmp_path / "a.html").read_text("utf-8"), re.DOTALL)
    for since in ("2024-02-11 16:00:00", "2024-02-11T15:30"):
        assert run("all.csv", "--since", since, "--outcome=d")[1] == out
    assert "from row 0" in run("all.csv", "--since", since, "--lags=3")[1]
    for flags, message in (
        (["--since=2030-01-01"], "Every row"),
        (["--since=3/4/24"], "Cannot place"),
        ([], "--since"),
    ):
        status, _, err = run("all.csv", *flags)
        assert status == 2 and message in err
