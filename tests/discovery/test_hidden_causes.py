import functools
import json
import re

import jax
import numpy as np
import pytest

import jlingam as jl
from experiments.benchmarks.flawed import flawed_table
from experiments.benchmarks.hidden import errors
from experiments.benchmarks.tables import hidden_table
from jlingam.simulate import student_t

ONE_CAUSE = [[0], [0.9], [0.8], [-0.9]]
THREE_CAUSES = [[0, 0, 0], [0.9, 0, 0.8], [0.8, 0.9, 0], [0, -0.8, 0.9]]
EFFECTS = np.zeros((4, 4))
EFFECTS[1, 0] = 0.8

# x0 is an instrument for x1 -> x2, whose ends share a hidden cause.
BOW = np.diag([0.9, 0.7, -0.8, 0.6], -1)
OF_BOW = np.array([[0], [1.0], [-1.5], [0], [0]])
OF_ALL = np.array([[1.0], [0.9], [-0.8], [0.8], [1.1]])
NO_EDGES = np.zeros((5, 5))


def table(loadings, draw="exponential", seed=0):
    """Figure 8 of Liu et al. (2020): x0 -> x1, and a triangle of bidirected edges."""
    direct = np.hstack([np.eye(4), loadings])
    noise = getattr(np.random.default_rng(seed), draw)(size=(direct.shape[1], 30_000))
    return np.linalg.solve(np.eye(4) - EFFECTS, direct @ noise).T


def draw(effects, loadings, seed=0):
    """A table (1000, 5) with exponential sources of variance 1."""
    direct = np.hstack([np.eye(5), loadings])
    sources = np.random.default_rng(seed).exponential(size=(direct.shape[1], 1000))
    return np.linalg.solve(np.eye(5) - effects, direct @ sources).T


def assert_model(fit, effects, loadings):
    """The graph is exact. A strength's standard error is near 0.05, and a loading's near 0.08."""
    truth = np.pad(loadings, ((0, 0), (0, fit.loadings.shape[1] - loadings.shape[1])))
    np.testing.assert_array_equal(fit.adjacency != 0, effects != 0)
    np.testing.assert_array_equal(fit.loadings != 0, truth != 0)
    np.testing.assert_allclose(fit.adjacency, effects, atol=0.15)
    signs = np.sign(np.sum(np.asarray(fit.loadings) * truth, axis=0))
    np.testing.assert_allclose(np.asarray(fit.loadings) * signs, truth, atol=0.25)


@functools.cache
def fit_of_bow():
    return jl.discover_hidden(draw(BOW, OF_BOW))


def test_a_factor_on_all_variables_is_told_from_their_edges():
    effects = NO_EDGES.copy()
    effects[[1, 4], [0, 2]] = 0.7, -0.8
    fit = jl.discover(draw(effects, OF_ALL), hidden=True)
    assert isinstance(fit, jl.MixedFit) and fit.multidirected == ((0, 1, 2, 3, 4),)
    assert_model(fit, effects, OF_ALL)


def test_an_instrument_gives_the_strength_of_a_bow(precision):
    X = draw(BOW, OF_BOW)
    fit = jl.discover_hidden(X)
    assert_model(fit, BOW, OF_BOW)
    assert fit.adjacency.dtype == fit.loadings.dtype == fit.equivalents.dtype == precision
    assert len(fit.bows()) == 1 and not fit.open.any() and not fit.loops
    assert np.polyfit(X[:, 1], X[:, 2], 1)[0] < BOW[2, 1] - 0.4  # least squares is far off


def test_a_bow_with_no_instrument_is_open_between_two_strengths():
    """The cause's noise and the hidden cause can swap, which adds the ratio of the loadings."""
    effects, loadings = NO_EDGES.copy(), np.array([[1.0], [-2.0], [0], [0], [0]])
    effects[1, 0] = 1.5
    fit = jl.discover_hidden(draw(effects, loadings))
    assert fit.multidirected == ((0, 1),) and np.argwhere(fit.open).tolist() == [[1, 0]]
    np.testing.assert_allclose(np.unique(fit.equivalents[:, 1, 0]), [-0.5, 1.5], atol=0.25)


def test_the_cap_limits_the_hidden_causes():
    loadings = np.array([[1.2, 0], [1.1, 0], [-1.0, 0], [0, 1.0], [0, 1.0]])
    X = draw(NO_EDGES, loadings)
    free = jl.discover_hidden(X)
    assert len(free.multidirected) == 2 and not free.edges()
    np.testing.assert_allclose(np.abs(free.loadings[:, :2]), np.abs(loadings), atol=0.25)
    capped = jl.discover(X, hidden=1)
    assert capped.loadings.shape == (5, 1) and len(capped.multidirected) == 1
    np.testing.assert_allclose(np.abs(capped.loadings), np.abs(loadings[:, :1]), atol=0.25)


def test_the_model_ignores_units_offsets_and_the_order_of_columns_and_rows():
    order, units = [2, 0, 4, 3, 1], np.array([1e6, -1, 1e-6, 3, 1])
    X = np.random.default_rng(1).permutation(draw(BOW, OF_BOW))
    fit, moved = fit_of_bow(), jl.discover_hidden((X[:, order] + 100) * units)
    adjacency = np.asarray(moved.adjacency) * units / units[:, None]
    loadings = np.asarray(moved.loadings) / units[:, None]
    np.testing.assert_allclose(adjacency, np.asarray(fit.adjacency)[order][:, order], atol=0.01)
    np.testing.assert_allclose(loadings, np.asarray(fit.loadings)[order], atol=0.01)


def test_rows_of_no_weight_play_no_part():
    X = np.vstack([draw(BOW, OF_BOW)[:800], draw(BOW.T, OF_ALL, seed=1)[:200]])
    assert_model(jl.discover_hidden(X, weights=1.0 * (np.arange(1000) < 800)), BOW, OF_BOW)


def test_true_knowledge_keeps_the_hidden_cause_even_beside_a_required_edge():
    knowledge = {"edge": [(1, 2)], "exogenous": [0], "no_path": [(3, 1)], "sinks": [4]}
    fit = jl.discover_hidden(draw(BOW, OF_BOW), prior=jl.prior(5, **knowledge))
    assert_model(fit, BOW, OF_BOW)


def test_false_knowledge_is_obeyed():
    prior = jl.prior(5, exogenous=[3], edge=[(0, 4)], no_edge=[(2, 4)])
    effects, loadings = BOW.copy(), OF_BOW.copy()
    effects[3, 2], effects[4, 2], loadings[3] = 0, 0.2, 0.3
    fit = jl.discover_hidden(draw(effects, loadings), prior=prior)
    assert fit.bidirected[1, 2] and not fit.loadings[3].any()
    for model in np.asarray(fit.equivalents):
        assert model[4, 0] and not model[4, 2] and not model[3].any()


def test_bootstrap_counts_multidirected_edges():
    result = jl.bootstrap(
        jax.random.key(0), table(ONE_CAUSE), estimator=jl.discover_hidden, replicates=6
    )
    assert result.hidden_causes(1)[0][0] == (1, 2, 3)
    assert result.bidirected_frequency[1, 2] > 0.8 and result.edge_frequency[1, 0] > 0.8
    assert re.search(r"hidden 1 -> (x[123] \(.*?\)[,;] ){3}found in \d+%", repr(result))
    assert jl.io.from_json(jl.io.to_json(result)) == result


def test_without_a_hidden_cause_the_result_is_the_dag_of_discover(known):
    fit = jl.discover_hidden(known[0])
    assert fit.multidirected == () and not fit.loadings.any() and not fit.open.any()
    np.testing.assert_array_equal(fit.adjacency, jl.discover(known[0]).adjacency)
    assert jl.graphs.structural_hamming_distance(fit, known[1]) == 0


def test_heavy_tails_and_stray_cells_make_no_hidden_cause(known):
    def reports_one(key):
        X = jl.simulate.sample(key, jl.simulate.model(known[1], noise=student_t(3)), 1000)
        spoilt = jl.simulate.stray_cells(jax.random.fold_in(key, 1), X)
        return [bool(jl.discover_hidden(rows).multidirected) for rows in (X, spoilt)]

    found = [reports_one(key) for key in jax.random.split(jax.random.key(0), 10)]
    assert np.sum(found) <= 1


@pytest.mark.slow
@pytest.mark.parametrize("rows", [200, 1000])
def test_an_edge_among_many_seldom_passes_for_a_hidden_cause(rows, optimized):
    tables, _ = jax.jit(jax.vmap(flawed_table))(jax.random.split(jax.random.key(1), 100))
    assert sum(jl.discover_hidden(X[:rows]).hidden.any() for X in np.asarray(tables)) <= 3


@pytest.mark.slow
def test_hidden_causes_are_found_among_fifty_variables(optimized):
    X, truth = hidden_table(jax.random.key(0), 50, 5000)
    fit = jl.discover_hidden(X)
    wrong, f1 = errors(fit.adjacency, fit.bidirected, truth)
    assert wrong <= 2 and f1 >= 0.85


def test_the_verdict_names_a_bow_that_the_fit_lacks():
    noise = np.random.default_rng(0).exponential(size=(5, 30_000))
    cause = 0.8 * noise[0] - 0.6 * noise[1] + noise[4] + noise[2]
    X = np.stack([noise[0], noise[1], cause, 0.7 * cause + noise[4] + noise[3]], axis=1)
    checked = jl.check_assumptions(X, jl.MixedFit.from_edges(jl.direct_lingam(X).adjacency, []))
    assert checked.bows[2, 3] | checked.bows[3, 2]
    assert "both an edge and a hidden cause" in checked.verdict()
    assert jl.io.from_json(jl.io.to_json(checked)) == checked
    true_graph = jl.MixedFit.from_edges(EFFECTS, [(1, 2, 3)])
    assert not jl.check_assumptions(table(ONE_CAUSE), true_graph).bows.any()


def assert_figure_8(estimator):
    one, three = estimator(table(ONE_CAUSE)), estimator(table(THREE_CAUSES))
    assert one.multidirected == ((1, 2, 3),)
    assert three.multidirected == ((1, 2), (1, 3), (2, 3))
    np.testing.assert_array_equal(one.bidirected, three.bidirected)
    for fit in (one, three):
        assert [edge[:2] for edge in fit.edges()] == [(0, 1)]
        np.testing.assert_allclose(fit.adjacency, EFFECTS, atol=0.04)


def test_discover_tells_the_two_cases_of_figure_8_apart():
    assert_figure_8(jl.discover_hidden)


def test_mbang_tells_the_two_cases_of_figure_8_apart(precision):
    assert_figure_8(jl.mbang)


def test_bang_ignores_units_and_column_order():
    X, order = table(ONE_CAUSE), [2, 0, 3, 1]
    fit, moved = jl.bang(X), jl.bang(X[:, order] * [1e6, -1, 1e-6, 3] + 1e4)
    np.testing.assert_array_equal(moved.bidirected, np.asarray(fit.bidirected)[order][:, order])
    assert [edge[:2] for edge in moved.edges()] == [(1, 3)]


@pytest.mark.parametrize("estimator", [jl.bang, jl.mbang])
def test_in_bang_an_exogenous_variable_and_a_required_edge_have_no_hidden_cause(estimator):
    fit = estimator(table(ONE_CAUSE), prior=jl.prior(4, exogenous=[2], edge=[(1, 3)]))
    assert not fit.bidirected[2].any() and not fit.bidirected[1, 3] and fit.adjacency[3, 1]


def test_in_mbang_true_knowledge_keeps_the_hidden_cause():
    prior = jl.prior(4, edge=[(0, 1)], exogenous=[0], no_path=[(1, 2)], sinks=[3])
    fit = jl.mbang(table(ONE_CAUSE), prior=prior)
    assert fit.multidirected == ((1, 2, 3),)
    np.testing.assert_allclose(fit.adjacency, EFFECTS, atol=0.04)


@pytest.mark.parametrize("options", [{}, {"level": 0.001}])
def test_algorithm_2_sees_a_symmetric_hidden_cause(options):
    triangle = jl.MixedFit.from_edges(EFFECTS, [(1, 2, 3)]).bidirected
    found = [
        jl.multidirected_edges(table(loadings, "uniform"), EFFECTS, triangle, **options)
        for loadings in (ONE_CAUSE, THREE_CAUSES)
    ]
    assert found == [((1, 2, 3),), ((1, 2), (1, 3), (2, 3))]


def test_bang_compiles_nothing_for_a_new_graph(compilations):
    jl.bang(table(ONE_CAUSE))
    compilations.clear()
    assert jl.bang(table([[0], [0], [1], [1]])).multidirected == ((2, 3),)
    assert not compilations


def test_bang_takes_its_test_as_a_function():
    X = table([[0], [0], [1], [1]])[:3000]
    plain = jl.bang(X, test=lambda U, r: jl.stats.moment_independence(U, r))
    assert plain == jl.bang(X)  # the early stops change no verdict
    kernel = jl.bang(X, test=jl.stats.hsic_independence)
    assert kernel.multidirected == ((2, 3),) and [edge[:2] for edge in kernel.edges()] == [(0, 1)]


def test_the_verdict_warns_when_changing_spread_may_pass_for_a_hidden_cause():
    X = table(np.zeros((4, 1)))
    assert (
        "can pass for" not in jl.check_assumptions(X, jl.MixedFit.from_edges(EFFECTS, [])).verdict()
    )
    X[:, 1] = 0.8 * X[:, 0] + (X[:, 1] - 0.8 * X[:, 0] - 1) * np.sqrt(X[:, 0])
    verdict = jl.check_assumptions(X, jl.MixedFit.from_edges(EFFECTS, [(1, 2)])).verdict()
    assert "heteroscedasticity in x1. That can pass for a hidden cause" in verdict


def test_a_hidden_cause_shared_with_an_ancestor_is_not_named_as_a_flaw():
    chain = np.diag([0.8, 0.8], -1)
    model = jl.simulate.model(chain, noise=jl.simulate.exponential, loadings=[[1.0], [0], [1]])
    X = jl.simulate.sample(jax.random.key(0), model, 5000)
    assert jl.check_assumptions(X, model.graph()).trustworthy
    unexplained = jl.check_assumptions(X, jl.Fit.from_adjacency(chain))
    assert unexplained.heteroscedastic[2] | unexplained.nonlinear[2]


def test_a_test_that_needs_a_dag_does_not_advise_dropping_the_hidden_causes():
    with pytest.raises(ValueError, match="would confound") as refusal:
        jl.wald_test(table(ONE_CAUSE), jl.MixedFit.from_edges(EFFECTS, [(1, 2)]))
    assert "from_adjacency" not in str(refusal.value)


def test_impossible_searches_are_refused_at_once():
    X = np.random.default_rng(0).laplace(size=(500, 40))
    with pytest.raises(ValueError, match="max_set_size"):
        jl.bang(X)
    with pytest.raises(ValueError, match="cannot run under jit"):
        jax.jit(jl.mbang)(X[:, :3])


def test_the_published_grace_graph_has_three_hidden_causes(shared):
    published = json.loads((shared / "reference/grace_published.json").read_text())
    X = jl.read_table(shared / "data/grace.csv")
    first = jl.MixedFit.from_edges(published["adjacency"], published["bidirected"], X.columns)
    found = jl.multidirected_edges(
        X.values / X.values.std(axis=0), first.adjacency, first.bidirected
    )
    assert sorted([X.columns[i] for i in edge] for edge in found) == sorted(
        published["multidirected"]
    )
