import dataclasses

import jax
import numpy as np
import pytest
import scipy.sparse.csgraph

import jlingam as jl
from jlingam.graphs.open_effects import open_effects
from jlingam.graphs.orders import order_with_loops
from jlingam.graphs.queries import possible_direct_effects

MARKET = np.zeros((5, 5))  # income, cost, price, quantity, revenue
MARKET[[3, 3, 2, 2, 4], [2, 0, 3, 1, 3]] = [-0.8, 0.7, 0.4, 0.7, 0.6]


def random_graphs(count=30, radius=0.99):
    """Sparse matrices (count, 5, 5), most of them cyclic, of at most this spectral radius."""
    rng = np.random.default_rng(0)
    stack = rng.normal(size=(count, 5, 5)) * (rng.random((count, 5, 5)) < 0.3) * (1 - np.eye(5))
    radii = np.abs(np.linalg.eigvals(stack)).max(axis=1)
    return stack * (radius / np.maximum(radii, radius))[:, None, None]


def test_total_effects_are_those_of_holding_the_cause(precision):
    stack = random_graphs()
    held = np.zeros_like(stack)
    for j in range(5):
        cut = stack * (np.arange(5) != j)[:, None]
        held[:, :, j] = (np.linalg.inv(np.eye(5) - cut) - np.eye(5))[:, :, j]
    units = np.outer(10.0 ** np.arange(-4, 6, 2), 10.0 ** -np.arange(-4, 6, 2))
    tolerance = 5000 * np.finfo(precision).eps
    found = np.asarray(jl.graphs.equilibrium_effects(stack * units)) / units
    np.testing.assert_allclose(found, held, rtol=tolerance, atol=tolerance)
    assert not found[~np.asarray(jl.graphs.ancestors(stack))].any()
    responses = np.linalg.inv(np.eye(5) - stack) - np.eye(5)
    sums = jax.vmap(jl.graphs.path_sums)(stack)
    np.testing.assert_allclose(sums, responses, rtol=tolerance, atol=tolerance)


def test_an_unstable_matrix_gives_nan_and_spoils_no_other():
    sums = np.asarray(jl.graphs.path_sums([[[0, gain], [1, 0]] for gain in (0.5, 1, -1, 3)]))
    np.testing.assert_allclose(sums[0], [[1, 1], [2, 1]], rtol=1e-6)
    assert np.isnan(sums[1:]).all()


def test_the_derivatives_of_effects_with_loops(check_derivatives):
    check_derivatives(jl.graphs.equilibrium_effects, random_graphs(5, 0.8))


def test_the_order_keeps_each_loop_together():
    stack = random_graphs()
    for matrix, order in zip(stack, np.asarray(jax.vmap(order_with_loops)(stack)), strict=True):
        count, part = scipy.sparse.csgraph.connected_components(matrix, connection="strong")
        assert np.count_nonzero(np.diff(part[order])) == count - 1
        against = np.triu(matrix[np.ix_(order, order)]) != 0
        assert not (against & (part[order][:, None] != part[order])).any()
        loops = {tuple(np.flatnonzero(part == k)) for k in np.flatnonzero(np.bincount(part) > 1)}
        assert set(jl.Fit.from_adjacency(matrix, feedback=True).loops) == loops


def test_a_fit_with_a_loop():
    fit = jl.Fit.from_adjacency(MARKET, feedback=True)
    assert fit.loops == ((2, 3),)
    assert {(2, 3), (3, 2)} <= {edge[:2] for edge in fit.edges()}
    assert fit.precedes(0, 2) and not fit.precedes(2, 3) and not fit.precedes(3, 2)
    assert fit.total_effect(2, 3) == pytest.approx(-0.8)
    assert fit.total_effect(0, 4) == pytest.approx(0.7 * 0.6 / 1.32)
    assert not fit.open.any()
    mixed = jl.MixedFit.from_edges(MARKET, [(0, 3)], feedback=True)
    assert mixed.loops == fit.loops
    with pytest.raises(ValueError, match="loops"):
        next(jl.graphs.treks(mixed, [0, 1]))


@pytest.mark.parametrize(
    ("matrix", "feedback", "message"),
    [
        (MARKET, False, "no cycle.*feedback=True"),
        (2 * MARKET, True, "radius is 1.13"),
        (MARKET + 0.1 * np.eye(5), True, "zero diagonal"),
        (MARKET * np.nan, True, "finite"),
    ],
)
def test_bad_loops_are_refused(matrix, feedback, message):
    with pytest.raises(ValueError, match=message):
        jl.Fit.from_adjacency(matrix, feedback=feedback)
    assert jax.jit(lambda B: jl.Fit.from_adjacency(B, feedback=feedback))(matrix).status


def test_one_arrow_of_a_pair_is_one_error():
    one_way = MARKET * np.tri(5)
    assert jl.graphs.structural_hamming_distance(one_way, MARKET) == 1
    assert jl.graphs.recall(one_way, MARKET) == pytest.approx(0.8)
    assert jl.graphs.precision(MARKET, MARKET) == 1
    assert jl.graphs.order_violations([0, 1, 3, 2, 4], MARKET) == 0
    assert jl.graphs.order_violations([4, 0, 1, 2, 3], MARKET) == 1


def test_what_differs_among_equivalent_models_is_open():
    other = MARKET * (1 + 1e-6)
    other[4, 3], other[4, 1] = 0.2, 0.5
    fit = jl.Fit.from_adjacency(MARKET, feedback=True)
    fit = dataclasses.replace(fit, equivalents=jax.device_put(np.stack([other, MARKET, other])))
    assert np.argwhere(fit.open).tolist() == [[4, 1], [4, 3]]
    total = open_effects(fit.adjacency, fit.equivalents)[1]
    assert np.argwhere(total).tolist() == [[4, 0], [4, 1], [4, 2], [4, 3]]
    assert possible_direct_effects(fit, 1, 4) == [0, 0.5]
    assert possible_direct_effects(fit, 2, 3) == pytest.approx([-0.8])
    stack = jax.tree.map(lambda leaf: np.stack([leaf, leaf]), fit)
    np.testing.assert_array_equal(jax.jit(lambda fit: fit.open)(stack), [fit.open, fit.open])
