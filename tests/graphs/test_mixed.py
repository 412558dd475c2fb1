import itertools

import jax
import numpy as np
import pytest

import jlingam as jl


def test_subdivision_and_bows():
    adjacency = np.zeros((4, 4))
    adjacency[1, 0] = adjacency[3, 0] = 1
    graph = jl.MixedFit.from_edges(adjacency, [(2, 1, 0), (2, 3)])
    assert graph.multidirected == ((0, 1, 2), (2, 3))
    assert np.argwhere(np.triu(graph.bidirected)).tolist() == [[0, 1], [0, 2], [1, 2], [2, 3]]
    assert graph.bows() == [(0, 1)]
    assert "hidden cause -> x0, x1, x2" in repr(graph)


@pytest.mark.parametrize("seed", range(6))
def test_theorem_1_a_cumulant_vanishes_exactly_without_a_trek(seed):
    model = jl.simulate.liu2020(jax.random.key(seed), 7, jl.simulate.exponential)
    graph, outcomes = model.graph(), set()
    for order in (2, 3, 4):
        tensor = np.asarray(model.cumulants(order, 1.0))
        for sinks in itertools.combinations_with_replacement(range(len(tensor)), order):
            has_trek = next(jl.graphs.treks(graph, sinks), None) is not None
            assert has_trek == (tensor[sinks] != 0)
            outcomes.add(has_trek)
    assert outcomes == {True, False}


def test_canonical_model_keeps_total_effects_and_covariances():
    dag = np.zeros((6, 6))
    dag[[1, 2, 3, 4, 5, 5], [0, 1, 2, 2, 4, 3]] = [0.5, 2, -1, 3, 0.7, 0.4]
    effects, loadings = map(np.asarray, jl.graphs.canonical_model(dag, hidden=[1, 2]))
    observed = np.ix_([0, 3, 4, 5], [0, 3, 4, 5])
    full = np.linalg.inv(np.eye(6) - dag)
    mixing = np.asarray(jl.simulate.model(effects, loadings=loadings).mixing)
    assert loadings.shape == (4, 1)  # the chain of two hidden nodes acts as one
    np.testing.assert_allclose(mixing[:, :4], full[observed], atol=1e-5)
    np.testing.assert_allclose(mixing @ mixing.T, (full @ full.T)[observed], rtol=1e-5)
