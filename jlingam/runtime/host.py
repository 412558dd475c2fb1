"""Handling a caller's arrays on the host, for as long as they are concrete."""

from types import ModuleType

import jax.numpy as jnp
import numpy as np
from jax import Array

from jlingam.base.status import is_traced

# Concrete values in NumPy, or traced ones.
Numbers = np.ndarray | Array


def namespace(*arrays: object) -> ModuleType:
    """Return NumPy for concrete ``arrays``, and ``jax.numpy`` if any is traced.

    This is for rearranging what a caller gives or gets. NumPy keeps all 64 bits, which a column
    with a large offset needs until it is centred, and compiles nothing for a new number of rows.
    """
    return jnp if is_traced(arrays) else np
