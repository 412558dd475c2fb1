import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jlingam.search.memo import empty_memo, look_up_costs


@pytest.mark.parametrize("length", [100, 1000, 10_000])
def test_recalled_costs_are_those_of_their_own_sets(length):
    """More sets pass than there are slots, so they displace each other."""
    rng = np.random.default_rng(0)
    targets, parents = rng.integers(10, size=(1000, 13)), rng.random((1000, 13, 10)) < 0.4
    exact = 1024.0 * targets + parents @ 2 ** np.arange(10)

    def look_up(memo, task):
        return look_up_costs(memo, task[0], task[1], lambda some: task[2][some], length)

    memo, found = jax.lax.scan(look_up, empty_memo(1), (targets, parents, exact))
    np.testing.assert_array_equal(found, exact)
    again = look_up(memo, (targets[-1], parents[-1], -jnp.ones(13)))[1]
    np.testing.assert_array_equal(again, -1 if length == 100 else exact[-1])
