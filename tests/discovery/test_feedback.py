"""Loops, alone and beside hidden causes, and how `analyze` chooses between those and a DAG."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jlingam as jl
from jlingam import simulate
from jlingam.graphs.comparison import Choice, Comparison

KEY = jax.random.key(0)
INCOME, COST, PRICE, QUANTITY, REVENUE = range(5)
MARKET = np.zeros((5, 5))
MARKET[[3, 3, 2, 2, 4], [2, 0, 3, 1, 3]] = -0.8, 0.7, 0.4, 0.7, 0.6

with_loops = functools.partial(jl.discover, feedback=True)
with_both = functools.partial(jl.discover, hidden=True, feedback=True)
as_in_analyze = functools.partial(jl.discover, hidden="auto", feedback="auto")


def draw(effects, rows=1000, seed=0):
    noise = np.random.default_rng(seed).laplace(size=(rows, 5))
    return noise @ np.linalg.inv(np.eye(5) - effects).T


def assert_effects(fit, effects):
    """The graph is exact, and the strengths lie within about three standard errors."""
    np.testing.assert_array_equal(fit.adjacency != 0, effects != 0)
    np.testing.assert_allclose(fit.adjacency, effects, atol=0.15)


def has_path(adjacency, cause, effect):
    return np.linalg.matrix_power(np.eye(5) + (np.asarray(adjacency) != 0), 5)[effect, cause] > 0


def test_the_loop_of_a_market_is_found():
    fit = with_loops(draw(MARKET))
    assert_effects(fit, MARKET)
    assert fit.loops == ((PRICE, QUANTITY),) and fit.hidden is None and not fit.open.any()
    np.testing.assert_array_equal(fit.unpruned, fit.adjacency)


def test_analyze_finds_the_slope_of_demand_in_500_rows():
    analysis = jl.analyze(KEY, draw(MARKET, rows=500))
    assert analysis.comparison.choice == Choice.WHOLE_MODEL
    assert analysis.fit.loops == ((PRICE, QUANTITY),) and not analysis.fit.multidirected
    effect = analysis.effect(PRICE, QUANTITY)
    assert effect.estimate == pytest.approx(-0.8, abs=0.15)
    assert effect.lower < -0.8 < effect.upper < -0.42  # the DAG's estimate
    assert analysis.comparison.rival[PRICE, INCOME] and not analysis.believed[PRICE, INCOME]
    assert not (analysis.believed & (MARKET == 0)).any()


@pytest.mark.parametrize("seed", range(3))
def test_the_order_keeps_a_loop_of_three_together(seed):
    effects = np.zeros((5, 5))  # 3 -> (0 -> 4 -> 2 -> 0) -> 1
    effects[[0, 4, 2, 0, 1], [3, 0, 4, 2, 4]] = 0.8, 0.8, 0.8, -0.7, 0.9
    fit = with_loops(draw(effects, seed=seed))
    assert_effects(fit, effects)
    assert fit.loops == ((0, 2, 4),) and fit.order.tolist()[::4] == [3, 1]


def test_an_unstable_loop_is_reported_as_the_stable_one_that_fits_as_well():
    effects, stable = np.zeros((2, 5, 5))
    effects[[1, 0], [0, 1]], stable[[0, 1], [1, 0]] = (2, -1.25), (1 / 2, -1 / 1.25)
    fit = with_loops(draw(effects))
    assert_effects(fit, stable)
    assert np.abs(np.linalg.eigvals(fit.equivalents)).max() < 1


def test_a_loop_and_a_hidden_cause_are_found_together():
    loadings = np.array([[1.0], [1.0], [0], [0], [1.0]])
    X = simulate.sample(
        KEY, simulate.model(MARKET, noise=simulate.exponential, loadings=loadings), 1000
    )
    fit = with_both(X)
    assert_effects(fit, MARKET)
    assert fit.multidirected == ((INCOME, COST, REVENUE),)
    np.testing.assert_allclose(fit.loadings[:, :1], loadings, atol=0.25)


def test_hidden_causes_alone_bring_no_loop():
    fit = jl.discover_hidden(draw(MARKET))
    assert not any(
        has_path(model, i, j) and model[i, j]
        for model in fit.equivalents
        for i, j in np.ndindex(5, 5)
    )


def test_the_loop_ignores_units_offsets_and_the_order_of_columns_and_rows():
    X, order, units = draw(MARKET), [3, 0, 4, 1, 2], np.array([1e6, -1, 1e-6, 3, 1])
    moved = with_loops((np.random.default_rng(1).permutation(X)[:, order] + 100) * units)
    np.testing.assert_allclose(
        np.asarray(moved.adjacency) * units / units[:, None],
        np.asarray(with_loops(X).adjacency)[order][:, order],
        atol=0.01,
    )


@pytest.mark.parametrize(
    "knowledge",
    [
        {"edge": [(PRICE, QUANTITY)]},
        {"edge": [(QUANTITY, PRICE)]},
        {"path": [(PRICE, REVENUE), (QUANTITY, PRICE)]},
        {"tiers": [[INCOME, COST], [PRICE, QUANTITY], [REVENUE]], "exogenous": [INCOME]},
    ],
)
def test_true_knowledge_leaves_the_way_back_open(knowledge):
    assert_effects(with_loops(draw(MARKET), prior=jl.prior(5, **knowledge)), MARKET)


@pytest.mark.parametrize(
    ("knowledge", "holds"),
    [
        ({"edge": [(REVENUE, COST)]}, lambda B: B[COST, REVENUE]),
        ({"no_edge": [(QUANTITY, PRICE)]}, lambda B: not B[PRICE, QUANTITY]),
        ({"path": [(REVENUE, INCOME)]}, lambda B: has_path(B, REVENUE, INCOME)),
        ({"no_path": [(INCOME, PRICE)]}, lambda B: not has_path(B, INCOME, PRICE)),
        ({"tiers": [[QUANTITY], [PRICE]]}, lambda B: not has_path(B, PRICE, QUANTITY)),
        ({"exogenous": [PRICE]}, lambda B: not B[PRICE].any()),
    ],
)
def test_false_knowledge_is_obeyed(knowledge, holds):
    fit = with_loops(draw(MARKET), prior=jl.prior(5, **knowledge))
    assert not holds(MARKET) and all(map(holds, np.asarray(fit.equivalents)))
    assert fit.status == 0 and np.abs(np.linalg.eigvals(fit.equivalents)).max() < 1


@pytest.mark.parametrize("estimator", [with_loops, with_both])
def test_a_clean_table_gives_the_dag_of_discover(known, estimator):
    fit, dag = estimator(known[0]), jl.discover(known[0])
    np.testing.assert_array_equal(fit.adjacency, dag.adjacency)
    np.testing.assert_array_equal(fit.order, dag.order)
    assert not fit.bidirected.any() and not fit.open.any()


def test_analyze_gives_a_clean_table_the_fit_of_discover(known):
    analysis = jl.analyze(KEY, known[0], replicates=0)
    assert analysis.fit == jl.discover(known[0]) and analysis.comparison.choice < Choice.EITHER


MISFITS = {
    "bent": lambda draw: draw(flaws=[simulate.bent()]),
    "changing spread": lambda draw: draw(flaws=[simulate.changing_spread()]),
    "yes/no": lambda draw: draw(flaws=[simulate.yes_no([0, 3])]),
    "log-normal": lambda draw: simulate.log_normal(draw()),
    "stray cells": lambda draw: simulate.stray_cells(KEY, draw()),
    "rounded": lambda draw: simulate.rounded(draw()),
}


@pytest.mark.parametrize("k", [0, 1])
@pytest.mark.parametrize("misfit", MISFITS)
def test_misfit_passes_for_no_hidden_cause_or_loop(known, misfit, k):
    X = MISFITS[misfit](
        functools.partial(simulate.sample, jax.random.split(KEY)[k], known[1], 1000)
    )
    for fit in (as_in_analyze(X), with_both(X)):
        assert not fit.multidirected and not fit.loops


def test_when_two_models_are_about_as_good_only_what_both_have_is_believed(known):
    analysis = jl.analyze(KEY, known[0])
    fit = dataclasses.replace(analysis.fit, equivalents=analysis.fit.adjacency[None])
    edges, rival = np.argwhere(analysis.believed), 1.2 * np.asarray(fit.adjacency)
    rival[tuple(edges[:2].T)] *= [0, -1]  # one edge is absent, and one has the other sign

    def believed(choice):
        comparison = Comparison(jnp.int32(choice), jnp.asarray(rival))
        changed = dataclasses.replace(analysis, fit=fit, comparison=comparison)
        return np.argwhere(changed.believed).tolist()

    assert len(edges) == 6 and believed(Choice.DAG) == edges.tolist()
    assert believed(Choice.EITHER) == edges[2:].tolist()


def test_under_jit_and_vmap_the_fits_are_the_eager_ones_and_a_bad_table_spoils_only_itself(known):
    spoilt = draw(MARKET, seed=1)
    spoilt[3, 2] = np.nan
    tables = np.stack([draw(MARKET), spoilt, known[0]])
    estimator = functools.partial(with_loops, adapt=False)  # the remedies take long to compile
    fits = jax.jit(jax.vmap(estimator))(tables)
    assert (fits.status != 0).tolist() == [False, True, False]
    for k in (0, 2):
        eager = estimator(tables[k])
        assert bool(eager.loops) == (k == 0)
        np.testing.assert_array_equal(fits.order[k], eager.order)
        np.testing.assert_allclose(fits.adjacency[k], eager.adjacency, atol=1e-3)
        np.testing.assert_allclose(fits.equivalents[k], eager.equivalents, atol=1e-3)


def with_gap(X):
    return np.where(np.arange(X.size).reshape(X.shape) == 7, np.nan, X)


def with_levels(X):
    return np.column_stack([X[:, :4], np.digitize(X[:, 4], [-1, 1])])


@pytest.mark.parametrize("option", ["hidden", "feedback"])
@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (np.asarray, {"lags": 1}, "no lags"),
        (lambda X: [X, X], {}, "no lags or groups"),
        (with_gap, {"missing": True}, "complete rows"),
        (with_levels, {"categorical": [4]}, "categories of two levels"),
        (lambda X: X[:49], {}, "at least 50 rows for 5 variables; X has 49"),
    ],
)
def test_a_table_that_cannot_be_searched_is_refused(known, option, change, options, message):
    with pytest.raises(ValueError, match=message):
        jl.discover(change(known[0]), **options, **{option: True})


@pytest.mark.parametrize(
    ("option", "value"),
    [*(("hidden", v) for v in (-1, 33, 1.5, "yes", None)), ("feedback", 2), ("feedback", "yes")],
)
def test_a_bad_option_is_refused_by_name(known, option, value):
    with pytest.raises((TypeError, ValueError), match=f'{option}.* True, False or "auto"'):
        jl.discover(known[0], **{option: value})


def test_a_derivative_is_refused():
    with pytest.raises(ValueError, match="has no derivative"):
        jax.grad(lambda X: with_loops(X, adapt=False).adjacency.sum())(jnp.asarray(draw(MARKET)))
