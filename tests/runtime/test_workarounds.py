import jax
import numpy as np
import pytest

from jlingam.runtime import workarounds
from jlingam.runtime.workarounds import remainder
from jlingam.stats.regression.gaps import MissingCells

pytestmark = pytest.mark.core


def test_remainder_is_exact_for_small_large_and_extreme_divisors():
    rng = np.random.default_rng(0)
    extreme = [1, 2, 3, 1000, 2**16 - 1, 2**16, 2**16 + 1, 2**30, 2**31 - 1]
    divisors = np.append(extreme, 2 ** rng.uniform(0, 31, 300)).astype(np.uint32)[:, None]
    drawn = rng.integers(0, 2**32, (len(divisors), 500), dtype=np.uint32)
    drawn[:, :2] = 0, 2**32 - 1
    multiples = drawn - drawn % divisors
    values = np.hstack([drawn, multiples, multiples - np.uint32(1)])
    np.testing.assert_array_equal(jax.jit(remainder)(values, divisors), values % divisors)


@pytest.mark.parametrize("as_sum", [False, True])
def test_either_form_of_matvec_is_numpys_product(as_sum, precision, monkeypatch):
    monkeypatch.setattr(workarounds, "_SUMS_BEAT_PRODUCTS", as_sum)
    rng = np.random.default_rng(0)
    rows, vectors = rng.normal(size=(2, 3, 500)), rng.normal(size=(2, 500))

    @jax.jit
    def products(rows, vectors):
        one_vector = [workarounds.matvec(part, vectors[0]) for part in (rows, rows[0], rows[0, 0])]
        return *one_vector, jax.vmap(workarounds.matvec)(rows, vectors)

    first = rows @ vectors[0]
    expected = first, first[0], first[0, 0], np.einsum("lin,ln->li", rows, vectors)
    for found, wanted in zip(products(rows, vectors), expected, strict=True):
        assert found.dtype == precision and found.shape == wanted.shape
        np.testing.assert_allclose(found, wanted, rtol=0, atol=500 * np.finfo(precision).eps)


@pytest.mark.parametrize("c", [5, 40])
def test_a_sparse_product_is_the_dense_one(c, precision):
    rng = np.random.default_rng(c)
    sparse, rows = (
        rng.normal(size=(2, 4, c)) * (rng.random((2, 4, c)) < 0.2),
        rng.normal(size=(50, 7)),
    )
    sparse[0, 0], sparse[0, 1] = 0, 1
    found = jax.jit(jax.vmap(workarounds.sparse_matmul, (0, None)))(sparse, rows)
    np.testing.assert_allclose(found, sparse @ rows[:c], atol=100 * np.finfo(precision).eps)
    total = jax.grad(lambda *both: workarounds.sparse_matmul(*both).sum(), (0, 1))
    by_sparse, by_rows = jax.jit(total)(sparse[1], rows)
    np.testing.assert_allclose(by_sparse[0], rows[:c].sum(axis=1), atol=1e-5)
    np.testing.assert_allclose(by_rows[:c, 0], sparse[1].sum(axis=0), atol=1e-5)


@pytest.mark.parametrize("platform", ["cpu", "default"])
def test_sums_by_label_and_by_pair_are_numpys_on_any_platform(platform, monkeypatch):
    rng = np.random.default_rng(0)
    labels, values = rng.integers(4, size=(3, 30)), rng.normal(size=(3, 3, 30))
    by_label, by_pair = np.zeros((5, 3)), np.zeros((5, 5))
    np.add.at(by_label, labels[0], values[0].T)
    np.add.at(by_pair, (labels[:, None], labels[None]), values)

    def sums(labels, values):
        cells = MissingCells(labels, labels >= 0)
        return workarounds.sum_by(values[0].T, labels[0], 5), cells.sum_blocks(values, 5)

    lowered = jax.jit(sums).trace(labels, values).lower(lowering_platforms=("cuda",))
    assert "stablehlo.scatter" not in lowered.as_text()  # a GPU would add in any order
    monkeypatch.setattr(jax.lax, "platform_dependent", lambda *args, **ways: ways[platform](*args))
    for found, expected in zip(
        jax.jit(lambda *inputs: sums(*inputs))(labels, values), (by_label, by_pair), strict=True
    ):
        np.testing.assert_allclose(found, expected, atol=1e-5)
