import jax
import numpy as np
import pytest

from jlingam.runtime import workarounds
from jlingam.runtime.workarounds import remainder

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
