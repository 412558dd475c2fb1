import itertools

import jax
import numpy as np
import pytest
import scipy.optimize

import jlingam as jl
from jlingam.graphs.orders import assign_rows


def upper_cost(matrix, order):
    return np.sum(np.triu(matrix[np.ix_(order, order)], 1) ** 2)


@pytest.mark.parametrize("m", [2, 8])
def test_best_order_is_the_exact_minimum(m):
    matrices = np.random.default_rng(m).normal(size=(4, m, m))
    orders = np.array(list(itertools.permutations(range(m))))
    for matrix, order in zip(
        matrices, jax.jit(jax.vmap(jl.graphs.best_order))(matrices), strict=True
    ):
        costs = np.triu(matrix[orders[:, :, None], orders[:, None, :]] ** 2, 1).sum(axis=(1, 2))
        assert upper_cost(matrix, order) == pytest.approx(costs.min(), rel=1e-5)


def test_no_single_move_improves_a_large_order():
    matrix = np.random.default_rng(0).normal(size=(15, 15))
    order = jax.jit(jl.graphs.best_order)(matrix).tolist()
    for source, target in itertools.product(range(15), repeat=2):
        other = order.copy()
        other.insert(target, other.pop(source))
        assert upper_cost(matrix, other) > upper_cost(matrix, order) - 1e-3


def test_threshold_order_reaches_the_threshold_of_algorithm_c():
    for matrix in np.abs(np.random.default_rng(1).normal(size=(10, 6, 6))) * (1 - np.eye(6)):
        threshold = next(
            t
            for t in np.sort(matrix.ravel())
            if not np.linalg.matrix_power(1 * (matrix > t), 6).any()
        )
        order = np.asarray(jl.graphs.threshold_order(matrix))
        assert np.triu(matrix[np.ix_(order, order)]).max() == threshold


def test_algorithm_b_tells_a_dag_from_a_cycle():
    matrix = np.array([[0, 0, 2.0], [1, 0, 0], [0, 0, 0]])
    order, acyclic = jl.graphs.topological_order(matrix)
    assert order.tolist() == [2, 0, 1] and acyclic
    matrix[2, 1] = 1e-9
    assert not jl.graphs.topological_order(matrix)[1]
    with pytest.raises(ValueError, match="cycle"):
        jl.Fit.from_adjacency(matrix)


@pytest.mark.parametrize("m", [6, 20])
def test_assignment_matches_scipy(m):
    costs = 1 / np.abs(np.random.default_rng(m).normal(size=(10, m, m)))
    for cost, rows in zip(costs, jax.jit(jax.vmap(assign_rows))(costs), strict=True):
        np.testing.assert_array_equal(rows, scipy.optimize.linear_sum_assignment(cost.T)[1])


@pytest.mark.parametrize("m", [2, 3, 6, 17])
def test_path_sums_and_ancestors(m):
    chain = np.eye(m, k=-1) + np.tril(np.random.default_rng(m).normal(size=(m, m)), -2) / m
    np.testing.assert_allclose(
        jl.graphs.path_sums(chain), np.linalg.inv(np.eye(m) - chain) - np.eye(m), atol=1e-4
    )
    np.testing.assert_array_equal(jl.graphs.ancestors(np.eye(m, k=-1)), np.tri(m, k=-1))


def test_metrics_count_a_reversal_once():
    truth, found = np.zeros((2, 4, 4))
    truth[[1, 2, 3], [0, 1, 2]] = 1
    found[[1, 1, 3, 3], [0, 2, 0, 1]] = 1  # right, reversed, extra, extra
    assert jl.graphs.structural_hamming_distance(found, truth) == 4
    scores = [f(found, truth) for f in (jl.graphs.precision, jl.graphs.recall, jl.graphs.f1_score)]
    np.testing.assert_allclose(scores, [1 / 4, 1 / 3, 2 / 7])
    assert jl.graphs.order_violations(np.array([1, 0, 3, 2]), truth) == 2


def test_a_fit_answers_by_name_and_prints_cause_first():
    fit = jl.Fit.from_adjacency([[0, 3, 0], [0, 0, 2], [0, 0, 0]], ["c", "<b>", "a"])
    assert fit.edges() == [("a", "<b>", 2), ("<b>", "c", 3)]
    assert (
        fit.precedes("a", "c")
        and fit.total_effect("a", "c") == 6
        and fit.direct_effect("a", 0) == 0
    )
    assert (
        "a -> <b>" in repr(fit)
        and "&lt;b&gt;" in fit._repr_html_()
        and "<b>" not in fit._repr_html_()
    )
    batch = jax.vmap(jl.Fit.from_adjacency)(np.zeros((2, 3, 3), np.float32))
    assert "float32[2, 3, 3]" in repr(batch)
    with pytest.raises(ValueError, match="one concrete result"):
        batch.edges()
