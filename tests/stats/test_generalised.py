"""The models of counts and categories, and the choice among blocks of columns."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, special, stats

from jlingam.base.categories import Kind
from jlingam.graphs.mechanisms import undirected_edges
from jlingam.stats.regression.blocks import Blocks, stepwise_blocks
from jlingam.stats.regression.families import Response
from jlingam.stats.regression.generalised import (
    DesignMatrix,
    RowWeights,
    fit_glm,
    fit_glm_with_errors,
)
from jlingam.stats.regression.stepwise import Candidates

N, W = 600, 3


@jax.jit
def fitted(outcome, X):
    terms = DesignMatrix(jnp.vstack([X.T, jnp.ones(N)]), X.T @ X / N, jnp.ones(3))
    arguments = (
        outcome,
        terms,
        jnp.array([True, False, True]),
        RowWeights(jnp.full(N, 1 / N), 1.0 * N),
        W,
    )
    return fit_glm(*arguments)[1], *fit_glm_with_errors(*arguments)


def negative_binomial(theta, X, y):
    size, mean = np.exp(theta[3]), np.exp(X @ theta[:2] + theta[2])
    return stats.nbinom.logpmf(y, size, size / (size + mean))


def multinomial(theta, X, y):
    logits = np.pad(X @ theta[:4].reshape(2, 2).T + theta[None, 4:], ((0, 0), (1, 0)))
    return special.log_softmax(logits, axis=1)[np.arange(N), y]


def proportional_odds(theta, X, y):
    cuts = np.r_[-np.inf, np.sort(theta[2:]), np.inf]
    return np.log(
        special.expit(cuts[y + 1] - X @ theta[:2]) - special.expit(cuts[y] - X @ theta[:2])
    )


def problem(kind):
    """Return the predictors, the outcome, its width, its log likelihood and where to start that."""
    rng = np.random.default_rng(int(kind))
    X = stats.zscore(rng.laplace(size=(N, 3)))
    effect = X[:, 0] * 0.7 - X[:, 2] * 0.4
    if kind == Kind.COUNT:
        return (
            X,
            rng.poisson(np.exp(1 + effect) * rng.gamma(3, 1 / 3, N)),
            1,
            negative_binomial,
            [0] * 4,
        )
    if kind == Kind.UNORDERED:
        y = (np.outer(effect, [0, 1, -1]) + rng.gumbel(size=(N, 3))).argmax(axis=1)
        return X, y, 2, multinomial, [0] * 6
    y = np.digitize(effect + rng.logistic(size=N), [-1, 0, 2])
    return X, y, 3, proportional_odds, [0, 0, -1, 0, 1]


@pytest.mark.parametrize("kind", [Kind.COUNT, Kind.UNORDERED, Kind.ORDERED])
def test_a_regression_has_the_likelihood_and_the_errors_of_scipys(kind, precision):
    X, y, width, likelihood, start = problem(kind)
    count = 4 if kind == Kind.UNORDERED else 2

    def loss(theta):
        return -likelihood(theta, X[:, ::2], y).sum() + np.sum(theta[:count] ** 2) / 50

    best = optimize.minimize(loss, np.array(start, float)).x
    steps = 1e-4 * np.eye(len(best))
    rows = (
        np.array(
            [likelihood(best + h, X[:, ::2], y) - likelihood(best - h, X[:, ::2], y) for h in steps]
        )
        / 2e-4
    )
    hessian = [
        [
            loss(best + a + b) - loss(best + a - b) - loss(best - a + b) + loss(best - a - b)
            for a in steps
        ]
        for b in steps
    ]
    bread = np.linalg.inv(np.array(hessian) / 4e-8)
    errors = np.sqrt(np.maximum(np.diag(bread), np.diag(bread @ rows @ rows.T @ bread)))

    mean, found, own = jax.device_get(fitted(Response(int(kind), 1.0 * y, width + 1), X))
    assert N * mean == pytest.approx(loss(best), abs=0.02)
    np.testing.assert_allclose(found[: count // 2, :3:2].ravel(), best[:count], atol=2e-4)
    np.testing.assert_allclose(own[: count // 2, :3:2].ravel(), errors[:count], rtol=0.01)
    assert not found[:, 1].any() and not found[count // 2 :, :3].any()


@pytest.mark.parametrize("mean", [0.05, 3, 2000])
def test_a_count_without_overdispersion_has_poissons_likelihood(mean):
    X = problem(Kind.COUNT)[0]
    y = np.random.default_rng(0).binomial(2 * int(mean) + 1, mean / (2 * int(mean) + 1), N)
    poisson = optimize.minimize(
        lambda b: -stats.poisson.logpmf(y, mean * np.exp(X[:, ::2] @ b[:2] + b[2])).mean(),
        np.zeros(3),
    )
    found = fitted(Response(int(Kind.COUNT), 1.0 * y, None), X)[0]
    assert found == pytest.approx(poisson.fun, rel=0.002)


def test_perfect_prediction_gives_a_large_finite_ratio_and_a_wide_error():
    X = problem(Kind.COUNT)[0]
    mean, found, errors = fitted(Response(int(Kind.UNORDERED), 1.0 * (X[:, 0] > 0), None), X)
    signs = np.sign(X[:, 0])
    best = optimize.minimize(
        lambda b: b[:2] @ b[:2] / 50 - special.log_expit(signs * (X[:, ::2] @ b[:2] + b[2])).sum(),
        np.zeros(3),
    )
    assert (N * mean, found[0, 0]) == pytest.approx((best.fun, best.x[0]), rel=1e-3)
    assert errors[0, 0] > 1


def test_many_unused_terms_change_no_regression():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(N, 70))
    outcome = Response(Kind.COUNT, rng.poisson(np.exp(1 + X[:, 5] / 2)).astype(float), None)
    terms = DesignMatrix(jnp.vstack([X.T, jnp.ones(N)]), X.T @ X / N, jnp.ones(70))
    sample, chosen = RowWeights(jnp.full(N, 1 / N), 1.0 * N), np.isin(np.arange(70), [5, 69])
    found = jax.jit(fit_glm_with_errors, static_argnums=4)(outcome, terms, chosen, sample, W)
    for of_all, of_three in zip(found, fitted(outcome, X[:, [5, 0, 69]])[1:], strict=True):
        np.testing.assert_allclose(np.asarray(of_all)[0, [5, 0, 69, 70]], of_three[0], atol=1e-4)
        assert not np.asarray(of_all)[:, :-1][:, ~chosen].any()


def test_the_chosen_blocks_are_the_best_subset_by_wilks_however_they_are_spanned():
    blocks = Blocks.of(jnp.array([2, 1, 3, 1, 2]), 9, 3)
    owners, penalties = np.asarray(blocks.owners), np.array([0, 12, 20, 12, 16.0])
    assert owners.tolist() == [0, 1, 2, 3, 4, 0, 2, 2, 4]
    candidates = Candidates(np.arange(5) > 0, np.arange(5) == 3, np.zeros(5, bool))
    choose = jax.jit(
        lambda gram: stepwise_blocks(gram, jnp.array([N]), blocks, 0, candidates, penalties)
    )

    def criterion(X, chosen):
        used, own = X[:, np.array(chosen)[owners]], X[:, owners == 0]
        left = own - used @ np.linalg.lstsq(used, own)[0]
        return N * np.linalg.slogdet(left.T @ left)[1] + penalties @ chosen

    seen = set()
    for seed in range(8):
        rng = np.random.default_rng(seed)
        X = rng.normal(size=(N, 9))
        X[:, owners == 0] += X @ (rng.normal(0, 0.5, (9, 2)) * (rng.random(5) < 0.5)[owners, None])
        X = stats.zscore(X @ (np.eye(9) + rng.normal(0, 0.3, (9, 9)) * (owners[:, None] == owners)))
        subsets = [(False, *own) for own in itertools.product([False, True], repeat=4)]
        seen.add(best := min(subsets, key=lambda chosen: criterion(X, chosen)))
        found, ended = choose((X.T @ X / N)[None])
        assert ended and tuple(found.tolist()) == best
    assert len(seen) > 3


def test_every_edge_that_an_equivalent_graph_reverses_is_marked():
    def colliders(edges):
        apart = ~(edges | edges.T)
        triples = itertools.permutations(range(4), 3)
        return {(i, j, k) for i, j, k in triples if edges[i, j] & edges[i, k] & apart[j, k]}

    graphs = np.zeros((64, 4, 4), bool)
    graphs[:, *np.tril_indices(4, -1)] = list(itertools.product([False, True], repeat=6))
    marks = np.asarray(jax.jit(jax.vmap(undirected_edges))(graphs, np.ones_like(graphs)))
    exact = 0
    for edges, marked in zip(graphs, marks, strict=True):
        places = map(np.array, itertools.permutations(range(4)))
        others = [(edges | edges.T) & (own[:, None] > own) for own in places]
        reversible = edges & np.any(
            [a.T for a in others if colliders(a) == colliders(edges)], axis=0
        )
        assert not (reversible & ~marked).any()
        exact += (reversible == marked).all()
    assert exact >= 62  # only Meek's third rule is left out
