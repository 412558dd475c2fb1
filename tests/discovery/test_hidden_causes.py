import json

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


def table(loadings, draw="exponential", seed=0):
    """Figure 8 of Liu et al. (2020): x0 -> x1, and a triangle of bidirected edges."""
    direct = np.hstack([np.eye(4), loadings])
    noise = getattr(np.random.default_rng(seed), draw)(size=(direct.shape[1], 30_000))
    return np.linalg.solve(np.eye(4) - EFFECTS, direct @ noise).T


@pytest.mark.parametrize("estimator", [jl.mbang, jl.discover_hidden])
def test_the_two_cases_of_figure_8_come_out_differently(estimator, precision):
    one, three = estimator(table(ONE_CAUSE)), estimator(table(THREE_CAUSES))
    assert one.multidirected == ((1, 2, 3),)
    assert three.multidirected == ((1, 2), (1, 3), (2, 3))
    np.testing.assert_array_equal(one.bidirected, three.bidirected)
    for fit in (one, three):
        assert [edge[:2] for edge in fit.edges()] == [(0, 1)]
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


@pytest.mark.parametrize("estimator", [jl.bang, jl.discover_hidden])
def test_the_graph_ignores_units_and_column_order(estimator):
    X, order = table(ONE_CAUSE), [2, 0, 3, 1]
    fit, moved = estimator(X), estimator(X[:, order] * [1e6, -1, 1e-6, 3] + 1e4)
    np.testing.assert_array_equal(moved.bidirected, np.asarray(fit.bidirected)[order][:, order])
    assert [edge[:2] for edge in moved.edges()] == [(1, 3)]


def test_without_a_hidden_cause_the_result_is_a_dag(known):
    fit = jl.discover_hidden(known[0])
    assert fit.multidirected == () and jl.graphs.structural_hamming_distance(fit, known[1]) == 0


@pytest.mark.parametrize("estimator", [jl.discover_hidden, jl.bang, jl.mbang])
def test_an_exogenous_variable_and_a_required_edge_have_no_hidden_cause(estimator):
    fit = estimator(table(ONE_CAUSE), prior=jl.prior(4, exogenous=[2], edge=[(1, 3)]))
    assert not fit.bidirected[2].any() and not fit.bidirected[1, 3] and fit.adjacency[3, 1]


@pytest.mark.parametrize("estimator", [jl.discover_hidden, jl.mbang])
def test_true_knowledge_keeps_the_hidden_cause(estimator):
    prior = jl.prior(4, edge=[(0, 1)], exogenous=[0], no_path=[(1, 2)], sinks=[3])
    fit = estimator(table(ONE_CAUSE), prior=prior)
    assert fit.multidirected == ((1, 2, 3),)
    np.testing.assert_allclose(fit.adjacency, EFFECTS, atol=0.04)


def test_hidden_causes_are_found_among_fifty_variables():
    X, truth = hidden_table(jax.random.key(0), 50, 5000)
    fit = jl.discover_hidden(X)
    wrong, f1 = errors(fit.adjacency, fit.bidirected, truth)
    assert wrong <= 2 and f1 >= 0.85 and not fit.bows()


def test_heavy_tails_and_stray_cells_make_no_hidden_cause(known):
    def reports_one(key):
        X = jl.simulate.sample(key, jl.simulate.model(known[1], noise=student_t(3)), 1000)
        spoilt = jl.simulate.stray_cells(jax.random.fold_in(key, 1), X)
        return [bool(jl.discover_hidden(rows).multidirected) for rows in (X, spoilt)]

    found = [reports_one(key) for key in jax.random.split(jax.random.key(0), 40)]
    assert (np.sum(found, axis=0) <= 2).all()


@pytest.mark.parametrize("rows", [200, 1000])
def test_an_edge_among_many_seldom_passes_for_a_hidden_cause(rows):
    tables, _ = jax.jit(jax.vmap(flawed_table))(jax.random.split(jax.random.key(1), 100))
    assert sum(jl.discover_hidden(X[:rows]).hidden.any() for X in np.asarray(tables)) <= 3


def test_the_verdict_names_a_bow():
    noise = np.random.default_rng(0).exponential(size=(5, 30_000))
    cause = 0.8 * noise[0] - 0.6 * noise[1] + noise[4] + noise[2]
    X = np.stack([noise[0], noise[1], cause, 0.7 * cause + noise[4] + noise[3]], axis=1)
    as_an_edge = jl.MixedFit.from_edges(jl.direct_lingam(X).adjacency, [])
    for fit in (jl.discover_hidden(X), as_an_edge):
        checked = jl.check_assumptions(X, fit)
        assert checked.bows[2, 3] | checked.bows[3, 2]
        assert "both an edge and a hidden cause" in checked.verdict()
        assert "Try discover_hidden" not in checked.verdict()
        assert jl.io.from_json(jl.io.to_json(checked)) == checked
    X = table(ONE_CAUSE)
    assert not jl.check_assumptions(X, jl.discover_hidden(X)).bows.any()


def test_the_verdict_warns_when_changing_spread_may_pass_for_a_hidden_cause():
    X = table(np.zeros((4, 1)))
    assert "can pass for" not in jl.check_assumptions(X, jl.discover_hidden(X)).verdict()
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
    with pytest.raises(ValueError, match="at least 400"):
        jl.discover_hidden(X[:399])
    with pytest.raises(ValueError, match="cannot run under jit"):
        jax.jit(jl.mbang)(X[:, :3])


def test_bootstrap_counts_multidirected_edges():
    result = jl.bootstrap(
        jax.random.key(0), table(ONE_CAUSE), estimator=jl.discover_hidden, replicates=6
    )
    assert result.hidden_causes(1)[0][0] == (1, 2, 3)
    assert result.bidirected_frequency[1, 2] > 0.8 and result.edge_frequency[1, 0] > 0.8
    assert "hidden cause -> x1, x2, x3 (frequency" in repr(result)
    assert jl.io.from_json(jl.io.to_json(result)) == result


def test_helper_processes_give_the_same_resamples(monkeypatch):
    result = jl.bootstrap(
        jax.random.key(0), table(ONE_CAUSE), estimator=jl.discover_hidden, replicates=6
    )
    monkeypatch.setattr("jlingam.discovery.hidden._WORTH_A_PROCESS", 0)
    in_processes = jl.bootstrap(
        jax.random.key(0), table(ONE_CAUSE), estimator=jl.discover_hidden, replicates=6
    )
    np.testing.assert_allclose(in_processes.samples.adjacency, result.samples.adjacency, atol=1e-5)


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
