"""Stepwise regression with a penalty for each predictor, beside trying every subset."""

import itertools

import jax
import numpy as np

from jlingam.scores.penalties import penalties_for_repeated_rows
from jlingam.stats.regression.stepwise import Candidates, stepwise

N = 200


def test_each_predictor_pays_its_own_penalty():
    everyone, none = np.ones(5, bool), np.zeros(5, bool)
    candidates = Candidates(allowed=everyone, start=np.arange(5) == 3, required=none)
    subsets = list(map(np.array, itertools.product([False, True], repeat=5)))
    choose, seen = jax.jit(stepwise), set()

    def fit(X, y, chosen):
        slopes = np.zeros(5)
        slopes[chosen] = np.linalg.lstsq(X[:, chosen], y)[0]
        return slopes

    def criterion(X, y, penalties, chosen):
        factor = N / (N - 2 - chosen.sum() / 2)
        return N * np.log(np.mean((y - X @ fit(X, y, chosen)) ** 2)) + factor * penalties @ chosen

    for seed in range(20):
        rng = np.random.default_rng(seed)
        X, penalties = rng.normal(size=(N, 5)), rng.choice([4.0, 80.0], 5)
        y = X @ rng.choice([0, 0.4, 2], 5) + rng.normal(size=N)
        best = min(subsets, key=lambda chosen: criterion(X, y, penalties, chosen))
        found, ended = choose(X.T @ X / N, y @ X / N, y @ y / N, 1.0 * N, candidates, penalties)
        assert ended
        np.testing.assert_allclose(found, fit(X, y, best), atol=1e-4)
        seen.add(tuple(best))
    assert len(seen) > 10


def test_a_wide_resample_has_no_more_chance_parents_than_a_narrow_one():
    n, m, rng = 2000, 512, np.random.default_rng(0)
    X, weights = rng.normal(size=(n, m)), rng.multinomial(n, np.full(n, 1 / n)) / n
    gains = n * np.square(np.tril((X.T * weights) @ X, -1))
    usual = np.full((m, m), np.log(n * m), np.float32)
    raised = penalties_for_repeated_rows(usual, weights, n)
    in_a_narrow_one = np.mean(gains > np.log(n * 64)) * 64
    assert np.mean(gains > raised) * m < in_a_narrow_one < np.mean(gains > usual) * m / 3
    np.testing.assert_allclose(
        penalties_for_repeated_rows(usual, np.full(n, 1 / n), n), usual, atol=1e-3
    )
