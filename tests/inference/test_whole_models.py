"""The functions of a fit, given one with loops, bows or equivalent models."""

import dataclasses
import functools
import itertools

import jax
import numpy as np
import pandas as pd
import pytest

import jlingam as jl
from jlingam.graphs.adaptation import no_adaptation
from jlingam.graphs.paths import strongest_paths
from jlingam.inference.effects.effect import Basis, effect_of
from jlingam.inference.effects.influence import fragile_edges
from jlingam.inference.resampling.bootstrap import _frequent_paths

MARKET = np.zeros((5, 5))  # income, cost, price, quantity, revenue
MARKET[[3, 3, 2, 2, 4], [2, 0, 3, 1, 3]] = [-0.8, 0.7, 0.4, 0.7, 0.6]
DAG = np.where(MARKET == 0.4, 0, MARKET)  # the price ignores the quantity
NONE, FACTOR = np.zeros((5, 1)), np.array([[0.9], [-0.7], [1.0], [0.8], [-1.1]])


def whole_model(adjacency, loadings=NONE):
    """Return the true model, with the fields that a fit of `discover` has."""
    fit = jl.Fit.from_adjacency(adjacency, feedback=True)
    fields = {
        "hidden": loadings.T != 0,
        "loadings": loadings,
        "equivalents": np.stack([adjacency] * 2),
        "unpruned": adjacency,
    }
    return jl.MixedFit(
        fit.adjacency, fit.order, fit.status, adapted=no_adaptation(5, 5), **jax.device_put(fields)
    )


def errors(seed, loadings=NONE, n=1000):
    """Laplace noise and a uniform hidden cause, whose sum is close to Gaussian."""
    rng = np.random.default_rng(seed)
    return rng.laplace(scale=0.6, size=(n, 5)) + rng.uniform(-2, 2, (n, 1)) @ loadings.T


def settled(adjacency, errors):
    return np.linalg.solve(np.eye(5) - adjacency, errors.T).T


@pytest.mark.parametrize(
    ("adjacency", "loadings"), [(MARKET, NONE), (DAG, FACTOR), (MARKET, FACTOR)]
)
def test_the_true_model_passes_the_checks(adjacency, loadings):
    fit = whole_model(adjacency, loadings)
    checks = [
        jl.check_assumptions(settled(adjacency, errors(seed, loadings)), fit) for seed in range(20)
    ]
    assert sum(checked.trustworthy for checked in checks) >= 18
    assert checks[0].bows is None
    assert checks[0].confounded.tolist() == [loadings.any() or j in (2, 3) for j in range(5)]


def test_the_checks_still_see_a_wrong_loop_and_gaussian_noise():
    wrong = MARKET.copy()
    wrong[3, 2] = -0.4
    X = settled(MARKET, errors(0))
    assert jl.check_assumptions(X, whole_model(wrong)).dependent[2, 3]
    noise = np.random.default_rng(0).normal(size=(1000, 6)) @ np.hstack([np.eye(5), FACTOR]).T
    assert jl.check_assumptions(settled(DAG, noise), whole_model(DAG, FACTOR)).gaussian.sum() > 3


def test_a_fit_with_empty_fields_is_a_dag(known):
    X, _ = known
    dag = jl.discover(X)
    empty = whole_model(np.asarray(dag.adjacency))
    fit = dataclasses.replace(empty, order=dag.order, adapted=dag.adapted, unpruned=dag.unpruned)

    def figures(fit):
        test = jl.wald_test(X, fit)
        return jl.check_assumptions(X, fit), test.statistic, jl.total_effects(X, fit)

    same = functools.partial(np.testing.assert_allclose, rtol=1e-3, atol=1e-5)
    jax.tree.map(np.testing.assert_array_equal, figures(fit), figures(dag))
    traced = jax.jit(figures)
    jax.tree.map(same, traced(fit), figures(dag))
    assert np.isnan(traced(whole_model(MARKET))[1]).all()  # it cannot raise
    assert jl.prune_by_lasso(X, fit).edges() == jl.prune_by_lasso(X, dag).edges()


def test_a_regression_refuses_a_loop():
    X, fit = settled(MARKET, errors(0)), whole_model(MARKET)
    for function in (jl.wald_test, jl.prune_by_lasso, jl.prune_by_tests, jl.model_fit_test):
        with pytest.raises(ValueError, match="no fit with loops"):
            function(X, fit)
    with pytest.raises(ValueError, match="no edge into 'x3'"):
        jl.influence(X, fit, 2, 3)
    by_hand = jl.Fit.from_adjacency(MARKET, feedback=True)
    with pytest.raises(ValueError, match="no fit with loops"):
        jl.total_effects(X, by_hand)
    with pytest.raises(ValueError, match="strengths in a loop"):
        jl.root_causes(X, X[:10], fit=by_hand)


def test_an_edge_out_of_a_loop_has_its_influence():
    X, fit = settled(MARKET, errors(0)), whole_model(MARKET)
    without_first, with_all = (np.polyfit(rows[:, 3], rows[:, 4], 1)[0] for rows in (X[1:], X))
    assert jl.influence(X, fit, 3, 4)[0] == pytest.approx(without_first - with_all, rel=0.01)
    assert not fragile_edges(X, fit).any()


@pytest.mark.parametrize("loadings", [NONE, FACTOR * np.array([[1], [0], [0], [1], [0]])])
def test_effects_and_interventions_are_the_equilibriums(loadings):
    noise, fit = errors(0, loadings), whole_model(MARKET, loadings)
    X = settled(MARKET, noise)
    np.testing.assert_allclose(jl.residuals(X, fit), noise - noise.mean(axis=0), atol=1e-4)
    totals = jl.total_effects(X, fit)
    for j in range(5):
        is_set = np.arange(5) == j
        low, high = (
            settled(MARKET * ~is_set[:, None], np.where(is_set, value, noise)) for value in (0, 1)
        )
        np.testing.assert_allclose(jl.intervene(X, fit, {j: 1.0}), high, atol=1e-5)
        np.testing.assert_allclose(totals[:, j], (high - low)[0] * ~is_set, atol=0.1)


def test_an_intervention_that_leaves_an_unstable_loop_is_refused():
    loops = np.array([[0, 1.2, -0.9], [1, 0, 0], [1, 0, 0]])  # the second damps the first
    with pytest.raises(ValueError, match="no equilibrium"):
        jl.intervene(np.ones((2, 3)), jl.Fit.from_adjacency(loops, feedback=True), {2: 0.0})


@pytest.mark.parametrize(("adjacency", "loadings"), [(MARKET, NONE), (DAG, FACTOR)])
def test_a_fault_is_laid_to_its_own_equation(adjacency, loadings):
    fit, normal = whole_model(adjacency, loadings), settled(adjacency, errors(0, loadings))
    later = errors(1, loadings, 250)
    assert not jl.root_causes(normal, settled(adjacency, later), fit=fit).culprits()
    found = jl.root_causes(normal, settled(adjacency, later + 3 * np.eye(5)[3]), fit=fit)
    assert found.culprits() == [3]
    moved = np.linalg.solve(np.eye(5) - adjacency, 3 * np.eye(5)[3])
    np.testing.assert_allclose(found.contributions[:, 3], moved, atol=0.3)
    assert found.graph.loops == fit.loops


def test_paths_go_round_no_loop():
    effects = np.random.default_rng(0).uniform(0.5, 1.5, (5, 5)) * (1 - np.eye(5))
    routes = [(0, *by, 4) for k in range(4) for by in itertools.permutations([1, 2, 3], k)]
    routes.sort(key=lambda route: -effects[route[1:], route[:-1]].prod())
    found = [(0, *(i for i, _ in path)) for path in strongest_paths(effects, 0, 4, 20)]
    assert found == routes
    assert {path for path, _ in _frequent_paths(effects[None] != 0, 0, 4, 20)} == set(routes)


def resampled(fit, count=199):
    """Stack the fit with each strength scaled by 0.9 to 1.1, so that 95% lie within 0.095."""
    scales = np.linspace(0.9, 1.1, count)[:, None, None]
    stack = jax.tree.map(lambda leaf: np.stack([leaf] * count), fit)
    equivalents = None if fit.equivalents is None else stack.equivalents * scales[..., None]
    return dataclasses.replace(stack, adjacency=stack.adjacency * scales, equivalents=equivalents)


def effect(fit, *pair):
    return effect_of(
        Basis(fit, resampled(fit), np.ones((5, 5), int), None, None, None), pair, None, 0.95
    )


def test_the_interval_of_an_effect_through_a_loop():
    demand, income = (effect(whole_model(MARKET), cause, 3) for cause in (2, 0))
    np.testing.assert_allclose([demand.lower, demand.upper], [-0.876, -0.724], atol=0.002)
    assert [path.variables for path in income.paths] == [(0, 3)]
    assert income.estimate == pytest.approx(0.7 / 1.32)
    assert income.through_loops and not demand.through_loops
    assert not income.open and not income.values


def test_an_open_effect_has_its_values_and_an_interval_that_covers_them():
    other = DAG.copy()
    other[3, 2] = 0.5
    fit = whole_model(DAG)
    fit = dataclasses.replace(fit, equivalents=fit.equivalents.at[0].set(other))
    found = effect(fit, 2, 3)
    assert found.open and found.values == pytest.approx((-0.8, 0.5))
    np.testing.assert_allclose([found.lower, found.upper], [-0.876, 0.5475], atol=0.002)
    assert jl.io.from_json(jl.io.to_json(found)) == found
    dag, settled_effect = effect(jl.Fit.from_adjacency(DAG), 0, 4), effect(fit, 0, 4)
    assert not settled_effect.open
    assert (settled_effect.lower, settled_effect.upper) == (dag.lower, dag.upper)
    traced = jax.jit(
        lambda fit, samples: effect_of(Basis(fit, samples, *[None] * 4), (2, 3), None, 0.95)
    )(fit, resampled(fit))
    assert traced.open and traced.upper == pytest.approx(found.upper)


def test_a_category_acts_on_a_loop_by_the_models_own_strengths():
    noise = errors(0)
    noise[:, 0] = noise[:, 0] > 0

    def frame(X):
        return pd.DataFrame(X, columns=list("abcde")).assign(a=np.where(X[:, 0] > 0.5, "yes", "no"))

    X = frame(settled(MARKET, noise))
    dag = jl.discover(X)
    fit = dataclasses.replace(
        whole_model(MARKET), names=dag.names, spec=dag.spec, mechanisms=dag.mechanisms
    )
    assert dag.level_effects() and not fit.level_effects()  # a regression would bias a -> d
    for settings, is_set in [({"a": "yes"}, [0]), ({"a": "yes", "c": 1.0}, [0, 2])]:
        is_set = np.isin(np.arange(5), is_set)
        expected = settled(MARKET * ~is_set[:, None], np.where(is_set, 1, noise))
        found = jl.intervene(X, fit, settings)
        np.testing.assert_allclose(found[list("bcd")], expected[:, 1:4], atol=1e-5)
