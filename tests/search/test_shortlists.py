"""The search that keeps to short lists, beside the one that looks at every column."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jlingam.adapt.choosing import score_of
from jlingam.base.spec import Spec
from jlingam.data.read import Method, read
from jlingam.scores.shortlists import Regression, select_parents
from jlingam.search.order_search import initial_order, search_orders
from jlingam.stats import tuning
from jlingam.stats.regression.stepwise import Candidates, stepwise

KEY = jax.random.key(0)


def draw(seed, n, m, degree):
    """Return a table whose first variable is a hub, with its columns shuffled; and its edges."""
    rng = np.random.default_rng(seed)
    edges = rng.random((m, m)) < np.where(np.arange(m) == 0, 0.7, degree / m)
    effects = np.tril(rng.uniform(0.4, 0.9, (m, m)) * rng.choice([-1, 1], (m, m)) * edges, -1)
    noise = [rng.choice([rng.laplace, rng.exponential, rng.uniform])(size=n) for _ in range(m)]
    X = np.linalg.solve(np.eye(m) - effects, noise / np.std(noise, axis=1, keepdims=True)).T
    order = rng.permutation(m)
    return X[:, order], effects[order][:, order] != 0


def score_for(X):
    return jax.jit(score_of)(read(X, Spec(), Method("test", needs_tall=False)).table)


def searched(scores):
    """Return each table's edges and total cost, by programs that are traced anew."""

    @jax.jit
    def search(score):
        order = initial_order.__wrapped__(score, None)
        found, status = search_orders.__wrapped__(score, None, order, KEY, False)
        return found.effects != 0, found.costs.sum(), status

    return jax.device_get(list(map(search, scores)))


def test_the_search_equals_the_unrestricted_one(monkeypatch):
    m = 24
    scores = [score_for(draw(seed, 1000, m, degree=2 + seed % 3)[0]) for seed in range(6)]
    restricted = searched(scores)
    monkeypatch.setattr(tuning, "SHORTLIST", m)
    for (edges, cost, status), (all_edges, all_cost, _) in zip(
        restricted, searched(scores), strict=True
    ):
        assert status == 0 and (edges == all_edges).all()
        assert cost == pytest.approx(all_cost, abs=0.1)


def test_the_initial_order_needs_fewer_rows_than_variables():
    X, edges = draw(0, 200, 220, degree=2)
    position = np.argsort(initial_order(score_for(X), None))
    backwards = edges & (position[:, None] < position[None])
    assert backwards.sum() < 0.1 * edges.sum()  # an arbitrary order has half


def test_with_few_rows_padding_makes_no_list_grow():
    c, none = 40, jnp.zeros(40, bool)
    cross = jnp.full(c, 0.15)  # all 40 are parents
    regression = Regression(jnp.eye(c), None, cross, 1.0, 1e4, 100, jnp.ones(c), ~none, none, none)
    for longest in (16, 34):  # for 100 rows, and for the 272 that they are padded to
        assert (
            np.count_nonzero(
                jax.jit(select_parents, static_argnums=2)(regression, jnp.zeros(c), longest)[0]
            )
            == 16
        )


@pytest.mark.parametrize("parents", [3, 14, 30])
def test_a_list_grows_until_it_holds_every_parent(parents, precision):
    """Half of them are masked: they correlate with the response only beside another parent."""
    n, c, half = 2000, 80, parents // 2
    rng = np.random.default_rng(parents)
    X = rng.normal(size=(n, c))
    X[:, :half] += X[:, half : 2 * half]
    slopes = np.zeros(c)
    slopes[:parents] = np.where(np.arange(parents) // half == 1, -1, 1)
    gram = np.corrcoef(X.T, X @ slopes + rng.normal(size=n)).astype(precision)
    everything, none = jnp.ones(c, bool), jnp.zeros(c, bool)
    task = gram[:c, :c], gram[c, :c], gram[c, c], precision(n)
    penalties = jnp.full(c, np.log(n * c), precision)

    regression = Regression(task[0], None, *task[1:], n, penalties, everything, none, none)
    select = jax.jit(functools.partial(select_parents, longest=64))
    found, converged = select(regression, jnp.zeros(c))
    expected, _ = jax.jit(stepwise)(*task, Candidates(everything, none, none), penalties)
    assert converged and (np.asarray(found)[:parents] != 0).all()
    np.testing.assert_allclose(found, expected, atol=1e-4)
