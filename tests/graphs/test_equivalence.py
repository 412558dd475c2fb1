"""Equivalent models, against closed forms and against trying every order of the sources."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jlingam.graphs.equivalence import equivalent_models, most_stable

M, K, COUNT = 4, 2, 12  # one shape, and so one program


def matrix(entries, columns=M):
    values = np.zeros((M, columns))
    for place, value in entries.items():
        values[place] = value
    return values


BOW = matrix({(1, 0): 0.5}), matrix({(0, 0): 0.8, (1, 0): 0.6}, K)
NO_LOADINGS = np.zeros((M, K))


@functools.partial(jax.jit, static_argnames="feedback")
def stack(B, L, tolerance, forbidden, feedback):
    def is_allowed(edges, loads):
        return ~(jnp.hstack([edges, loads]) & forbidden).any()

    return equivalent_models(B, jnp.ones(M), L, tolerance, feedback, COUNT, is_allowed)


def others(B, L, feedback=False, tolerance=1e-4, forbidden=()):
    """List the models after the first, which like the padding must be B to the bit."""
    mask = matrix(dict.fromkeys(forbidden, 1), M + K) != 0
    models = np.asarray(stack(B, L, tolerance, mask, feedback))
    found = [model for model in models if (model != B.astype(model.dtype)).any()]
    assert (models[[0, *range(len(found) + 1, COUNT)]] == B.astype(models.dtype)).all()
    return found


def radius(B):
    return np.abs(np.linalg.eigvals(B)).max()


def by_brute_force(B, L, feedback):
    """Give each variable every column of the mixing matrix in turn as its noise."""
    mixing = np.linalg.solve(np.eye(M) - B, np.hstack([np.eye(M), L[:, L.any(axis=0)]]))
    found = []
    for noises in list(itertools.permutations(range(mixing.shape[1]), M))[1:]:
        if abs(np.linalg.det(mixing[:, noises])) < 1e-9:
            continue
        unmixing = np.linalg.inv(mixing[:, noises])
        unmixing[np.abs(unmixing) < 1e-9] = 0
        size = np.count_nonzero(unmixing) + (np.abs(unmixing @ mixing) > 1e-9).sum() - 2 * M
        if np.diag(unmixing).all() and size <= np.count_nonzero(B) + np.count_nonzero(L):
            other = np.eye(M) - unmixing / np.diag(unmixing)[:, None]
            if radius(other) < 1 if feedback else not np.linalg.matrix_power(other != 0, M).any():
                found.append(other)
    return found


def assert_same_models(found, expected):
    assert len(found) == len(expected)
    for model in expected:
        assert any(np.allclose(other, model, rtol=1e-3, atol=0) for other in found)


def test_a_bow_has_two_values(precision):
    (other,) = others(*BOW)
    assert other.dtype == precision
    np.testing.assert_allclose(other, matrix({(1, 0): 0.5 + 0.6 / 0.8}), rtol=1e-6)


def test_each_further_hidden_cause_of_a_bow_adds_a_value():
    L = BOW[1] + matrix({(0, 1): 0.5, (1, 1): -0.7}, K)
    assert [other[1, 0] for other in others(BOW[0], L)] == pytest.approx([1.25, -0.9])


def test_two_bows_combine_after_the_single_moves():
    B, L = BOW[0] + matrix({(3, 2): 0.3}), BOW[1] + matrix({(2, 1): 0.5, (3, 1): -0.5}, K)
    values = [other[[1, 3], [0, 2]] for other in others(B, L)]
    np.testing.assert_allclose(values, [[1.25, 0.3], [0.5, -0.7], [1.25, -0.7]], rtol=1e-6)


@pytest.mark.parametrize("feedback", [False, True])
def test_an_instrument_identifies_a_bow(feedback):
    assert not others(BOW[0] + matrix({(0, 2): 0.7}), BOW[1], feedback)


@pytest.mark.parametrize("feedback", [False, True])
def test_a_factor_on_all_of_a_sparse_graph_is_identified(feedback):
    L = np.outer([0.9, -0.6, 0.7, 1.1], [1, 0])
    assert not others(matrix({(1, 0): 0.5, (3, 2): -0.8}), L, feedback)


def test_what_cancels_within_the_tolerance_is_zero_and_the_rest_is_untouched():
    # The exchange adds the edge 2 -> 1, and removes 0 -> 1 but for 0.02.
    B = matrix({(1, 0): -0.73, (0, 2): 0.7, (3, 1): 0.01})
    assert not others(B, BOW[1], tolerance=0.01)
    other, reversed_bow = others(B, BOW[1], tolerance=0.05)
    np.testing.assert_allclose(other[1], [0, 0, -0.75 * 0.7, 0], rtol=1e-6)
    assert (other[[0, 2, 3]] == B[[0, 2, 3]].astype(other.dtype)).all()
    # A second exchange then cancels 2 -> 0 exactly.
    np.testing.assert_allclose(reversed_bow[0], [0, -1 / 0.75, 0, 0], rtol=1e-6)


def test_a_prior_rules_models_out():
    B = matrix({(1, 0): -0.75, (0, 2): 0.7})
    assert others(B, BOW[1], forbidden=[(2, 1), (3, M)])
    assert not others(B, BOW[1], forbidden=[(1, 2)])
    assert not others(B, BOW[1], forbidden=[(1, M)])


def test_disjoint_loops_have_one_stable_model():
    B = matrix({(1, 0): -0.9, (0, 1): 0.8, (3, 2): 0.7, (2, 3): -0.9, (2, 1): 0.5})
    assert not others(B, NO_LOADINGS, feedback=True)


def test_overlapping_loops_can_have_two_with_one_mixing_matrix():
    B = np.pad([[0, 2, 0.5], [-1, 0, -1], [0.5, -2, 0]], (0, 1))
    (other,) = others(B, NO_LOADINGS, feedback=True)
    np.testing.assert_allclose(other[:3, :3], [[0, 4, 2], [0.5, 0, -0.25], [-1, -1, 0]])
    assert [radius(B), radius(other)] == pytest.approx([0.5, 0.5])
    first, second = (np.linalg.inv(np.eye(M) - model) for model in (B, other))
    cosines = np.abs(first.T @ second) / np.outer(*np.linalg.norm([first, second], axis=1))
    assert cosines.max(axis=0) == pytest.approx(1) and len(set(cosines.argmax(axis=0))) == M


def random_effects(rng, density, m=M, scale=0.8):
    return rng.normal(0, scale, (m, m)) * (rng.random((m, m)) < density) * (1 - np.eye(m))


@pytest.mark.parametrize(("feedback", "causes"), [(False, 1), (False, 2), (True, 0), (True, 1)])
def test_random_models_have_those_of_brute_force(feedback, causes):
    rng, ambiguous = np.random.default_rng(0), 0
    for _ in range(100 if causes else 600):
        B = random_effects(rng, 0.3 if feedback and causes else 0.6)
        B, L = B if feedback else np.tril(B), NO_LOADINGS.copy()
        for cause in range(causes):
            children = rng.choice(M, rng.integers(2, M + 1), replace=False)
            L[children, cause] = rng.normal(size=len(children))
        if radius(B) < 1:
            expected = by_brute_force(B, L, feedback)
            assert_same_models(others(B, L, feedback, tolerance=1e-6), expected)
            ambiguous += bool(expected)
    assert ambiguous >= 3


def test_a_batch_keeps_its_members_apart_and_survives_a_bad_one():
    B = np.stack([BOW[0], BOW[0], np.full((M, M), np.nan)])
    L = np.stack([BOW[1], NO_LOADINGS, BOW[1]])
    batch = jax.jit(jax.vmap(lambda B, L: equivalent_models(B, jnp.ones(M), L, 0.01, True, 2)))
    np.testing.assert_allclose(batch(B, L)[:2, :, 1, 0], [[0.5, 1.25], [0.5, 0.5]], rtol=1e-6)


def test_loadings_may_have_no_columns():
    one = jax.jit(lambda B: equivalent_models(B, jnp.ones(M), jnp.zeros((M, 0)), 0.01, False, 2))
    np.testing.assert_array_equal(one(BOW[0]), [BOW[0]] * 2)


@pytest.mark.parametrize("m", [5, 9])  # the assignment has two algorithms
def test_the_most_stable_rows_have_the_largest_diagonal(m):
    rng = np.random.default_rng(0)
    cyclic = np.array([random_effects(rng, 0.4, m, scale=1.5) for _ in range(5)])
    rows = np.asarray(jax.jit(jax.vmap(most_stable))(np.concatenate([cyclic, np.tril(cyclic)])))
    assert (rows[5:] == np.arange(m)).all() and (rows[:5] != np.arange(m)).any()
    every = np.array(list(itertools.permutations(range(m))))
    for sizes, found in zip(np.abs(np.eye(m) - cyclic), rows[:5], strict=True):
        assert (found == every[sizes[every, np.arange(m)].prod(axis=1).argmax()]).all()
