"""A sweep runs its trial in pieces, and gives what one program would."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jlingam as jl
from jlingam.runtime.implicit import solved
from jlingam.runtime.staging import branch
from jlingam.runtime.steps import at_once

pytestmark = pytest.mark.core

KEY = jax.random.key(3)
KEYS = jax.vmap(jax.random.fold_in, (None, 0))(KEY, jnp.arange(7))
SEEN = []


def stepwise(scale, x, key, nothing):
    SEEN.append(x)
    drawn = jax.random.normal(key, (3,))
    return branch(x[0] > 0, lambda: scale * x + drawn, lambda: -x), nothing


def called(key):
    x = jax.random.normal(key, (3,))
    found, _ = solved(at_once(stepwise, 2.0), None, x + np.arange(3.0) - 1, key, jnp.zeros((0, 2)))
    return {"found": found, "both": found * x, "constant": jnp.ones(2), "literal": 5}


@pytest.mark.parametrize("trial", [called, jax.jit(called)], ids=["plain", "in a jit"])
@pytest.mark.parametrize("batch_size", [None, 1, 3])
def test_each_trial_goes_by_steps_once_with_its_own_values(trial, batch_size, precision):
    wanted = jax.jit(jax.vmap(called))(KEYS)
    SEEN.clear()
    found = jl.sweep(KEY, trial, 7, batch_size=batch_size)
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-5), found, wanted)
    assert sum(isinstance(x, np.ndarray) for x in SEEN) == 7


def test_a_call_that_the_trial_maps_stays_one_program():
    def trial(key):
        return jax.vmap(called)(jax.random.split(key))["both"]

    np.testing.assert_allclose(jl.sweep(KEY, trial, 7), jax.vmap(trial)(KEYS), rtol=1e-5)


def test_cells_share_a_large_call(compilations):
    @jax.jit
    def large(x):
        for _ in range(100):
            x = jnp.sin(x) * 1.1
        return x

    def trial(key, shift):
        return large(jax.random.uniform(key) + shift)

    jl.sweep(KEY, trial, 7, grid={"shift": [1]})
    compilations.clear()
    found = jl.sweep(KEY, trial, 7, grid={"shift": [2, 3]})
    assert len(compilations) == 2  # each cell's own draw
    np.testing.assert_allclose(found.cell(shift=3), jax.vmap(trial, (0, None))(KEYS, 3), 1e-4)


def test_a_mutable_reference_keeps_a_trial_whole():
    def trial(key):
        total = jax.new_ref(jnp.ones(3))
        total[...] += called(key)["both"]
        return total[...]

    found = jl.sweep(KEY, trial, 7, batch_size=1)
    np.testing.assert_allclose(found, 1 + jax.vmap(called)(KEYS)["both"], rtol=1e-5)
