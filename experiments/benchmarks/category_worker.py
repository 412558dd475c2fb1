"""The peers for mixed data.

``levels`` gives each column's number of levels, or 0. causal-learn has no score for mixed data but
a kernel one, so its search BOSS also gets the conditional and the degenerate Gaussian BIC.
"""

import functools
from collections.abc import Callable
from typing import Any

import lingam
import numpy as np
from causallearn.search.PermutationBased import BOSS
from peer_worker import boss, seeded_boss
from worker import serve


def degenerate_gaussian(
    X: np.ndarray, levels: np.ndarray, family: list[int]
) -> tuple[float, float]:
    """Return the log likelihood of a ``family`` of columns, and its number of parameters."""
    columns = [X[:, j] == k for j in family for k in range(1, levels[j])]
    return _gaussian(np.array([*columns, *(X[:, j] for j in family if not levels[j])], float))


def conditional_gaussian(
    X: np.ndarray, levels: np.ndarray, family: list[int]
) -> tuple[float, float]:
    """Likewise, with one Gaussian for each combination of levels."""
    numbers = X[:, [j for j in family if not levels[j]]].T
    keys = sum(
        (X[:, j] * levels.max() ** k for k, j in enumerate(family) if levels[j]), 0 * X[:, 0]
    )
    total, parameters, pooled = 0.0, -1.0, _gaussian(numbers)[0] / len(X)
    for key, rows in zip(*np.unique(keys, return_counts=True), strict=True):
        own, count = _gaussian(numbers[:, keys == key])
        total += rows * np.log(rows / len(X)) + (own if rows > 5 + len(numbers) else rows * pooled)
        parameters += 1 + count
    return total, parameters


def _gaussian(columns: np.ndarray) -> tuple[float, float]:
    if not (k := len(columns)):
        return 0.0, 0.0
    covariance = np.atleast_2d(np.cov(columns, ddof=0)) + 1e-3 * np.eye(k)
    volume = np.linalg.slogdet(2 * np.pi * np.e * covariance)[1]
    return -columns.shape[1] / 2 * volume, k * (k + 3) / 2


def by_boss(joint: Any, X: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Search with the BIC of a ``joint`` likelihood, in the place of BOSS's discrete score."""

    @functools.cache
    def bic(family: frozenset[int]) -> float:
        likelihood, parameters = joint(X, levels, sorted(family))
        return likelihood - parameters * np.log(len(X)) / 2

    BOSS.local_score_BDeu = lambda _, i, parents, __: (
        bic(frozenset([i, *parents])) - bic(frozenset(parents))
    )
    return boss(X, "local_score_BDeu")


def graph(method: str, X: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Run a peer. LiM's local search tries 2^edges graphs, so it stops after its global one."""
    np.random.seed(0)
    X = np.where(levels > 0, X, (X - X.mean(axis=0)) / X.std(axis=0))
    if method == "LiM":
        return lingam.LiM().fit(X, 1 * (levels != 2)[None], only_global=True).T
    if method == "BOSS, codes":
        return seeded_boss(X)
    joint = conditional_gaussian if "conditional" in method else degenerate_gaussian
    return by_boss(joint, X, levels)


def task(method: str, X: np.ndarray, levels: np.ndarray) -> Callable[[], Any]:
    return lambda: {"adjacency": [graph(method, *own) for own in zip(X, levels, strict=True)]}


if __name__ == "__main__":
    serve(task)
