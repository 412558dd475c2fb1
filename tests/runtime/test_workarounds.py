import jax
import numpy as np
import pytest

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
