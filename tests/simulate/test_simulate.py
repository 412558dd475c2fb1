import functools

import jax
import numpy as np
import pytest
import scipy.stats

import jlingam as jl
from jlingam import simulate

KEY = jax.random.key(0)
KEYS = jax.random.split(KEY, 300)


@pytest.mark.parametrize(
    ("law", "reference"),
    [
        (simulate.laplace, scipy.stats.laplace()),
        (simulate.uniform, scipy.stats.uniform()),
        (simulate.exponential, scipy.stats.chi2(2)),
        (simulate.student_t(5), scipy.stats.t(5)),
        (simulate.gamma(2), scipy.stats.gamma(2)),
        (simulate.gamma(0.7), scipy.stats.gamma(0.7)),
        (functools.partial(simulate.power_law, exponent=1.0), scipy.stats.norm()),
    ],
)
def test_laws_match_scipy(law, reference):
    draws = np.asarray(law(KEY, 20_000)) * reference.std() + reference.mean()
    assert scipy.stats.kstest(draws, reference.cdf).pvalue > 1e-3


def test_other_laws_are_standardised_and_not_gaussian():
    law = simulate.one_of(simulate.power_law, simulate.symmetric_mixture, simulate.lopsided_mixture)
    draws = np.asarray(jax.vmap(lambda key: law(key, 20_000))(KEYS[:30]))
    np.testing.assert_allclose(draws.mean(axis=1), 0, atol=0.03)
    np.testing.assert_allclose(draws.var(axis=1), 1, atol=0.09)
    assert scipy.stats.normaltest(draws, axis=1).pvalue.max() < 1e-6
    assert len(set(np.round(scipy.stats.kurtosis(draws, axis=1)))) > 2


@pytest.mark.parametrize(
    ("options", "edges"), [({}, 45), ({"density": 0.4}, 18), ({"degree": 3}, 15), ({"edges": 7}, 7)]
)
def test_random_dags_have_the_stated_size(options, edges):
    dags = np.asarray(jax.vmap(lambda key: simulate.random_dag(key, 10, **options))(KEYS))
    assert not np.triu(dags).any()
    assert dags.sum(axis=(1, 2)).mean() == pytest.approx(edges, abs=0.7)


def test_balanced_weights_bound_each_variables_inherited_deviation():
    models = jax.jit(jax.vmap(lambda key: simulate.shimizu2006(key, 20)))(KEYS[:5])
    for effects, scale in zip(
        np.asarray(models.adjacency), np.asarray(models.noise_scale), strict=True
    ):
        inherited = np.sort(
            np.linalg.norm(effects @ np.linalg.inv(np.eye(20) - effects) * scale, axis=1)
        )
        assert inherited[0] < 1e-4 and 0.499 < inherited[1] < inherited[-1] < 1.501
        assert np.triu(effects).any()  # shuffled


def test_samples_have_the_models_moments():
    effects = np.array([[0, 0, 0.8], [0.5, 0, 0], [0, 0, 0]])
    model = simulate.model(
        effects,
        noise=simulate.exponential,
        noise_scale=[1, 2, 0.5],
        offset=1,
        loadings=[[0], [1], [1]],
    )
    X = np.asarray(simulate.sample(KEY, model, 200_000))
    np.testing.assert_allclose(
        X.mean(axis=0), np.linalg.solve(np.eye(3) - effects, np.ones(3)), atol=0.02
    )
    np.testing.assert_allclose(np.cov(X.T), model.cumulants(2, 1), rtol=0.03)
    np.testing.assert_allclose(jl.stats.cumulant_tensor(X, 3), model.cumulants(3, 2), rtol=0.08)


def test_the_papers_designs():
    assert np.count_nonzero(simulate.komatsu2010(0.5).adjacency) == 10
    weights = np.abs(jax.jit(simulate.shimizu2012)(KEY).adjacency)
    assert 0.5 <= weights[weights > 0].min() < weights.max() <= 1.5
    graphs = [simulate.liu2020(key, 12, simulate.uniform).graph() for key in KEYS[:10]]
    assert all(graph.multidirected and not graph.bows() for graph in graphs)


def test_added_loops_are_short_and_stable():
    dag = np.eye(6, k=-1) * 1.2
    stack = np.asarray(jax.vmap(lambda key: simulate.add_loops(key, dag))(KEYS))
    _, effects, causes = np.nonzero(np.triu(stack))
    assert set(causes - effects) == {1, 2, 3} and len(causes) == 2 * len(KEYS)
    np.testing.assert_allclose(np.tril(stack), np.broadcast_to(dag, stack.shape), rtol=1e-6)
    assert 0.8 < np.abs(np.linalg.eigvals(stack)).max() < 0.85
    assert not np.any(simulate.add_loops(KEY, 0 * dag))


def test_a_model_with_a_loop_is_at_equilibrium():
    effects = np.array([[0, 0.4, 0], [-0.8, 0, 0], [0, 0.6, 0]])
    loadings = simulate.uniform_weights(KEY, np.array([[0, 0], [0, 1], [1, 1]]))
    model = simulate.model(effects, offset=1, loadings=loadings)
    errors = np.asarray(simulate.sample(KEY, model, 200_000)) @ (np.eye(3) - effects).T
    np.testing.assert_allclose(errors.mean(axis=0), 1, atol=0.02)
    np.testing.assert_allclose(np.cov(errors.T), np.eye(3) + loadings @ loadings.T, atol=0.05)
    graph = model.graph()
    assert graph.loops == ((0, 1),) and graph.bows() == [(1, 2)]
    np.testing.assert_array_equal(graph.loadings[:, 0], loadings[:, 1])
    np.testing.assert_array_equal(graph.loadings.T != 0, graph.hidden)
    with pytest.raises(ValueError, match="stable"):
        simulate.model(2 * effects)
    with pytest.raises(ValueError, match="loops takes no flaws"):
        simulate.sample(KEY, model, 10, flaws=[simulate.bent()])
    with pytest.raises(ValueError, match="loops takes no categories"):
        simulate.categorical(KEY, model, 10, counts=[2])
