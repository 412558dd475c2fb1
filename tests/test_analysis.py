import copy
import csv
import functools
import io
import json
import pickle

import jax
import numpy as np
import pandas
import pytest
import scipy.stats
from matplotlib.figure import Figure

import jlingam as jl

KEY = jax.random.key(0)


@pytest.fixture(scope="module")
def mixed():
    """A clear chain a -> b -> c, and a Gaussian pair d, e whose direction cannot be known."""
    rng = np.random.default_rng(0)
    a, b, c = rng.exponential(size=(3, 1000))
    d, e = rng.normal(size=(2, 1000))
    frame = pandas.DataFrame({"a": a, "b": a + b, "c": c - a - b, "d": d, "e": d + e})
    return frame, jl.analyze(KEY, frame)


def test_clear_edges_are_supported_and_a_gaussian_pair_is_not(mixed):
    frame, analysis = mixed
    assert np.argwhere(analysis.supported).tolist() == [[1, 0], [2, 1]]
    assert analysis.fit == jl.discover(frame)
    assert analysis.assumptions == jl.check_assumptions(frame, analysis.fit)
    text = analysis.text()
    places = [text.index(s) for s in ("a -> b", "direction uncertain: reversed", "look Gaussian")]
    assert places == sorted(places) and text.startswith("Believe 2 of the 3 edges, with caution")
    assert "only the 2 edges to believe, with caution" in text.splitlines()[-1]


def test_the_interval_of_a_clear_edge_is_near_that_of_a_regression(mixed):
    frame, analysis = mixed
    line = scipy.stats.linregress(frame.a, frame.b)
    found = jl.io.to_dataframe(analysis).set_index(["cause", "effect"]).loc["a", "b"]
    expected = line.slope + np.array([-1.96, 1.96]) * line.stderr
    # A 2.5% quantile of B normal values has a standard error of 2.67 / sqrt(B) deviations.
    error = 2.67 * line.stderr / int(analysis.support.resamples) ** 0.5
    np.testing.assert_allclose([found.lower_95, found.upper_95], expected, atol=3 * error)


def test_an_edge_has_one_interval_which_reaches_zero_if_resamples_reverse_it(mixed):
    analysis = mixed[1]
    for edge in jl.io.to_dataframe(analysis).itertuples():
        i, j = map(analysis.fit.index, (edge.effect, edge.cause))
        limits = np.float32([edge.lower_95, edge.upper_95]).tolist()
        effect = analysis.effect(edge.cause, edge.effect)
        assert limits == [effect.lower, effect.upper]
        assert limits == [analysis.support.lower[i, j], analysis.support.upper[i, j]]
        assert (0 in limits) == (edge.cause in "de")
        assert effect.paths[0].conclusion == edge.conclusion
        assert edge.conclusion == ("uncertain" if edge.cause in "de" else "believe with caution")


def test_a_large_table_is_checked_on_a_subsample_whatever_its_order(monkeypatch):
    rng = np.random.default_rng(0)
    a, b, hidden, other = rng.exponential(size=(4, 1000))
    c, d = rng.uniform(-1, 1, size=(2, 1000))
    X = np.column_stack([a, a + b, hidden + 0.5 * c, hidden + 2 * d, other])
    monkeypatch.setattr("jlingam.analysis._LARGEST_CHECK", 700 * 25)
    monkeypatch.setattr("jlingam.analysis._SMALLEST_SUBSAMPLE", 100)
    analysis = jl.analyze(KEY, X, replicates=10)
    assert np.argwhere(analysis.believed).tolist() == [[1, 0]] and analysis.supported[3, 2]
    assert "tested on 700 of the rows" in analysis.text()
    ordered = jl.analyze(KEY, X[np.argsort(X[:, 2])], replicates=0).assumptions
    p_values = analysis.assumptions.independence_p_value
    np.testing.assert_allclose(ordered.independence_p_value, p_values, atol=0.01)
    assert not np.allclose(jl.check_assumptions(X, analysis.fit).independence_p_value, p_values)


def test_the_picture_and_every_export_agree_with_the_report(mixed):
    analysis = mixed[1]
    expected = [
        bool(analysis.supported["abcde".index(e), "abcde".index(c)])
        for c, e, _ in analysis.fit.edges()
    ]
    ax = jl.plot.graph(analysis, ax=Figure().subplots())
    assert [line.get_linestyle() == "-" for line in ax.lines] == expected
    assert jl.io.to_dataframe(analysis).supported.tolist() == expected
    assert [e["supported"] for e in json.loads(jl.io.to_json(analysis))["edges"]] == expected
    assert [
        row["supported"] == "True" for row in csv.DictReader(io.StringIO(jl.io.to_csv(analysis)))
    ] == expected
    assert sum(e["supported"] for *_, e in jl.io.to_networkx(analysis).edges(data=True)) == 2
    assert jl.io.to_dot(analysis).count("dashed") == 1
    assert (
        jl.io.from_json(jl.io.to_json(analysis)) == analysis == pickle.loads(pickle.dumps(analysis))
    )
    assert "a -> b" in jl.plot.psi(analysis, ("a", "b"), ax=Figure().subplots()).get_title()


def test_a_misfit_is_marked_wherever_its_p_value_goes(mixed):
    document = json.loads(jl.io.to_json(mixed[1].reliability))
    tested = document["result"]["fields"]["psi"]["fields"]["fit_p_value"]
    tested["values"] = [0.0] * len(tested["values"])
    result = jl.io.from_json(json.dumps(document))
    assert "misfit" not in jl.io.to_csv(mixed[1].reliability).splitlines()[1]
    for shown in (repr, type(result)._repr_html_, jl.io.to_csv, jl.io.to_json):
        assert shown(result).count("misfit") >= 3
    assert "misfit" in jl.plot.graph(result, ax=Figure().subplots()).get_xlabel()
    assert "misfit" in jl.plot.psi(result, ("a", "b"), ax=Figure().subplots()).get_title()


def test_it_stops_when_settled_but_draws_an_explicit_number_in_full(known):
    X, truth = known
    seen = []
    analysis = jl.analyze(KEY, X, on_fit=seen.append)
    assert analysis.support.resamples == 50 and seen == [analysis.fit]
    np.testing.assert_array_equal(analysis.supported, truth != 0)
    X = X[:, [1, 4]]
    assert (jl.analyze(KEY, X, replicates=51).reliability.replicates == 51).all()
    explicit = jl.analyze(KEY, X, replicates=10).reliability
    assert explicit == jl.multiscale_bootstrap(KEY, X, estimator=jl.discover, replicates=10)


@pytest.fixture
def drawn_sizes(monkeypatch):
    """The sizes of resample that have been drawn since the test began."""
    sizes, tally = [], jl.inference.resampling.support.tally
    monkeypatch.setattr(
        jl.inference.resampling.support,
        "tally",
        lambda *a, **k: sizes.extend(a[1]) or tally(*a, **k),
    )
    return sizes


def saved_copies(analysis):
    return jl.io.from_json(jl.io.to_json(analysis)), pickle.loads(pickle.dumps(analysis))


def test_the_multiscale_p_values_wait_until_they_are_read(known, drawn_sizes):
    X = known[0][:, [1, 4]].copy()
    expected = jl.analyze(KEY, X, replicates=50)
    drawn_sizes.clear()
    analysis = jl.analyze(KEY, X)
    X[:] = 0
    jl.plot.graph(analysis, ax=Figure().subplots())
    structure, unread = jax.tree.structure(analysis), saved_copies(analysis)
    mapped, copied = jax.tree.map(np.asarray, analysis), copy.deepcopy(analysis)
    assert unread == (analysis, analysis) and mapped == analysis == copied
    assert analysis.text() == expected.text() and drawn_sizes == [1000]

    with jax.enable_x64(True):
        assert mapped.reliability == expected.reliability
    assert analysis.reliability is copied.reliability is mapped.reliability
    assert len(drawn_sizes) == 13 and jax.tree.structure(analysis) == structure
    for loaded in saved_copies(analysis):
        assert loaded == analysis and loaded.reliability == expected.reliability
    for loaded in unread:
        with pytest.warns(jl.JlingamWarning, match="saved before"):
            assert loaded == analysis and loaded.reliability is None


def test_an_export_has_p_values_only_if_their_replicates_were_chosen(known, drawn_sizes):
    def exported(analysis):
        (*_, edge), *_ = jl.io.to_networkx(analysis).edges(data=True)
        return [
            any("p_value" in name for name in names)
            for names in (
                json.loads(jl.io.to_json(analysis))["edges"][0],
                jl.io.to_dataframe(analysis),
                jl.io.to_csv(analysis).splitlines()[:1],
                edge,
            )
        ]

    X = known[0][:, [1, 4]]
    analysis = jl.analyze(KEY, X)
    assert not any(exported(analysis)) and drawn_sizes == [1000]
    assert analysis.reliability and not any(exported(analysis._completed()))
    assert all(exported(jl.analyze(KEY, X, replicates=50)))


def test_an_analysis_is_never_given_the_p_values_of_another(known, drawn_sizes):
    first, second = (jl.analyze(jax.random.key(seed), known[0][:, [1, 4]]) for seed in (0, 1))
    batch = jax.tree.map(lambda *leaves: np.stack(leaves), first, second)
    member = jax.tree.map(lambda leaf: leaf[1], batch)
    assert member == second
    for analysis in (batch, member):
        with pytest.warns(jl.JlingamWarning, match="stacked.*replicates="):
            assert analysis.reliability is None
    assert drawn_sizes == [1000, 1000]


def test_an_edge_near_the_bar_gets_more_resamples():
    """This estimator has its edge in 90% of the resamples: while the mean is not unusually high."""
    X = np.random.default_rng(0).laplace(size=(40, 2)).cumsum(axis=1)
    limit = X[:, 0].mean() + scipy.stats.norm.ppf(0.9) * X[:, 0].std() / 40**0.5

    def estimator(X):
        return jl.Fit.from_adjacency([[0, 0], [np.asarray(X)[:, 0].mean() < limit, 0]])

    with pytest.warns(jl.JlingamWarning, match="too few for 2 variables"):
        analysis = jl.analyze(KEY, X, estimator=estimator)
    assert analysis.reliability.replicates.tolist() == [50] * 6 + [500] + [50] * 6
    assert "Monte Carlo error of 1.3%: x0 -> x1" in analysis.text()


def test_an_unpruned_estimator_gets_no_support_for_absent_edges(known):
    analysis = jl.analyze(KEY, known[0], estimator=jl.ica_lingam)
    np.testing.assert_array_equal(analysis.supported, known[1] != 0)
    assert analysis.text().count("its strength may be zero") == 4


def test_a_fit_with_hidden_causes():
    cause, hidden, *noise = np.random.default_rng(0).exponential(size=(7, 1000))
    X = np.column_stack([cause, cause + hidden + noise[0], hidden + noise[1], *noise[3:]])
    analysis = jl.analyze(KEY, X, estimator=jl.discover_hidden, replicates=10)
    assert np.argwhere(analysis.supported).tolist() == [[1, 0]]
    assert analysis.fit.multidirected == ((1, 2),) and "- hidden 1 -> x" in analysis.text()
    assert analysis.effect(0, 1).lower > 0.8 and analysis.effect(1, 2).no_effect > 0.8
    assert jl.io.from_json(jl.io.to_json(analysis)) == analysis
    assert len(jl.io.to_dataframe(analysis)) == 3


def test_under_vmap_a_bad_table_spoils_only_itself(known):
    X = np.float32(known[0][:300, [1, 4]])
    run = functools.partial(jl.analyze, KEY, estimator=jl.direct_lingam, replicates=10)
    batch = jax.jit(jax.vmap(run))(np.stack([X, np.nan * X]))
    assert batch.supported.tolist() == [[[False, False], [True, False]], [[False] * 2] * 2]
    assert batch.status.tolist() == [0, jl.Status.NOT_FINITE]


def test_enough_rows_are_resampled_however_many_the_variables(
    known, monkeypatch, ten_resamples, quiet
):
    monkeypatch.setattr("jlingam.analysis.ROWS_FOR_ANY_WIDTH", 6)
    assert jl.analyze(KEY, known[0][:6]).support.resamples > 0  # under m + 2


def test_without_resamples_nothing_is_supported(known):
    with pytest.warns(jl.JlingamWarning, match="Skipped the bootstrap"):
        wide = jl.analyze(KEY, known[0][:6])
    for analysis in (wide, jl.analyze(KEY, known[0], replicates=0)):
        assert not analysis.supported.any() and "Nothing was resampled" in repr(analysis)
        assert jl.io.from_json(jl.io.to_json(analysis)) == analysis
    with pytest.raises(ValueError, match="replicates"):
        jl.analyze(KEY, known[0], replicates=-1)


def test_a_fault_in_the_estimator_is_not_taken_for_a_trouble_with_the_data(known):
    def estimator(X):
        if len(X) != 1000 or len(np.unique(X[:, 0])) < 1000:
            raise ValueError("a fault of its own")
        return jl.Fit.from_adjacency(known[1])

    with pytest.raises(ValueError, match="a fault of its own"):
        jl.analyze(KEY, known[0], estimator=estimator, replicates=10)


def test_only_an_estimator_that_needs_continuous_columns_warns_of_others(known):
    X = np.column_stack([known[0][:, :4], known[0][:, 4] > 0])
    jl.analyze(KEY, X, replicates=0)
    with pytest.warns(jl.JlingamWarning, match="few distinct values in column 4"):
        jl.analyze(KEY, X, estimator=jl.ica_lingam, replicates=0)


def test_too_few_resamples_get_a_warning(known):
    with pytest.warns(jl.JlingamWarning, match="2 resamples cannot show .* 90%"):
        jl.analyze(jax.random.key(0), known[0], replicates=2)


def test_repeated_rows_are_named_but_ties_by_chance_are_not(known):
    X, fit = known[0], jl.Fit.from_adjacency(known[1])
    checks = jl.check_assumptions(np.tile(X[:100], (10, 1)), fit)
    assert checks.repeats == 900 and "900 repeated rows" in repr(checks) and not checks.trustworthy
    with pytest.warns(jl.JlingamWarning):
        coarse = jl.check_assumptions(np.round(X / X.std(axis=0)), fit)
    assert coarse.repeats == 0 == jl.check_assumptions(X, fit).repeats
