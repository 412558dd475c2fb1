"""Checks of options, with messages that name the option."""

import numbers

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jlingam.base.status import concrete_only

# Above any real use. The reference lists these limits.
MOST_REPLICATES = 10**6
MOST_VARIABLES = 20_000
MOST_CELLS = 10**9


def check_count(name: str, value: object, minimum: int = 1, most: int | None = None) -> None:
    """Require a whole number from ``minimum`` to ``most``, which limits memory and time."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < minimum:
        raise ValueError(f"{name} must be a whole number of at least {minimum}, not {value!r}.")
    if most is not None and int(value) > most:
        raise ValueError(
            f"{name} must be at most {most:,}, which is its limit, not {int(value):,}."
        )


@concrete_only
def check_probability(name: str, value: float | Array) -> None:
    """Require a number strictly between 0 and 1."""
    if not 0 < value < 1:
        raise ValueError(f"{name} must lie strictly between 0 and 1, not {value!r}.")


@concrete_only
def check_positive(name: str, value: float | Array) -> None:
    """Require a finite number above 0."""
    if not 0 < value < float("inf"):
        raise ValueError(f"{name} must be a positive number, not {value!r}.")


def check_function(name: str, value: object, example: str) -> None:
    """Refuse a string where a pluggable part belongs."""
    if not callable(value):
        raise ValueError(f"{name} must be a function, such as {example}, not {value!r}.")


def as_key(key: Array | None) -> Array:
    """Return a typed PRNG key; ``None`` stands for a fixed one."""
    if key is None:
        bits = jax.device_put(np.zeros(2, np.uint32))
        return jax.random.wrap_key_data(bits, impl="threefry2x32")
    dtype, shape = getattr(key, "dtype", None), getattr(key, "shape", None)
    if dtype is not None and jnp.issubdtype(dtype, jax.dtypes.prng_key) and shape == ():
        return key
    if dtype == jnp.uint32 and shape == (2,):
        return jax.random.wrap_key_data(key)
    raise ValueError("key must be one JAX random key, such as jax.random.key(0).")
