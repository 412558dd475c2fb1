"""What a bootstrap hands its estimator: an array to the caller's code, with state for `read`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jlingam.base.spec import Spec
from jlingam.data.read import Method, read
from jlingam.data.sample import Sample, WholeTable

X = np.random.default_rng(0).laplace(size=(100, 2)).astype(np.float32)


def samples():
    """Return the whole table, and a resample that has the same rows."""
    whole = WholeTable(X, ("a", "b"), lambda table: table)
    return Sample(jnp.asarray(X), whole), Sample(jnp.asarray(X), whole, lambda: whole.data)


def dataset(sample, **options):
    return read(sample, Spec(), Method("test"), **options)


@pytest.mark.parametrize(
    "use",
    [
        np.asarray,
        np.tanh,
        jnp.abs,
        jax.jit(lambda X: 2 * X),
        jax.vmap(jnp.sum, 1),
        lambda X: (1 - X) / X.std(axis=0, keepdims=True),
        lambda X: X[X[:, 0] > 0].T,
        lambda X: X @ np.ones(2),
        lambda X: [len(X), *X.shape],
    ],
)
def test_it_behaves_as_its_rows(use):
    np.testing.assert_allclose(np.asarray(use(samples()[0])), use(X), rtol=1e-5, atol=1e-6)


def test_a_state_goes_back_to_the_rows_that_were_changed_alike():
    whole, resample = samples()
    dataset(whole).keep("state", lambda: "unchanged")
    dataset(np.tanh(whole)).keep("state", lambda: "changed")
    assert dataset(whole).recall("state") is None
    assert dataset(resample).recall("state") == "unchanged"
    assert dataset(np.tanh(resample)).recall("state") == "changed"
    assert dataset(2 * resample).recall("state") is None
    assert dataset(2 * resample).names == ("a", "b")


def test_changed_rows_may_have_weights_of_their_own():
    centred = samples()[1] - 1
    weights = 1 / (1 + abs(centred).sum(axis=1))
    found = dataset(centred, weights=weights).table.weights[:100]
    np.testing.assert_allclose(found, weights / weights.sum(), rtol=1e-5)
