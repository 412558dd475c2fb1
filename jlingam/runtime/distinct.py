"""Applying a compiled function to many rows, of which few are different."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jlingam.runtime.staging import is_transformed

Output = TypeVar("Output")

_CHUNK = 16  # one size, so that one program serves any number of rows


def map_distinct(function: Callable[[ArrayLike], Output], first: Array, second: Array) -> Output:
    """Return ``function``'s results (...) for the rows of ``first`` (..., s) and ``second``.

    The two broadcast, and the function takes a stack (k, 2, s) of pairs of their rows. Outside a
    transform, it sees each distinct pair once.
    """
    *shape, s = first.shape
    if is_transformed() or not first.size:
        found = function(jnp.stack(jnp.broadcast_arrays(first, second), -2).reshape(-1, 2, s))
        return jax.tree.map(lambda leaf: leaf.reshape((*shape, *leaf.shape[1:])), found)
    pairs = np.stack(np.broadcast_arrays(first, second), -2).reshape(-1, 2, s)
    distinct, places = np.unique(pairs, axis=0, return_inverse=True)
    chunks = np.resize(distinct, (-(-len(distinct) // _CHUNK), _CHUNK, 2, s))
    found = jax.tree.map(lambda *parts: np.concatenate(parts), *map(function, chunks))
    return jax.device_put(jax.tree.map(lambda leaf: leaf[places.reshape(shape)], found))
