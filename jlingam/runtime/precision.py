"""Which floats the library computes in, and how exactly it multiplies them."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jlingam.base.status import is_traced

Arguments = ParamSpec("Arguments")
Output = TypeVar("Output")


def is_64_bit() -> bool:
    """Tell whether JAX is in 64-bit mode, in which all the library's work is in float64."""
    return jnp.result_type(float) == np.float64


def steadying(ridge: float) -> float:
    """Return a ``ridge`` that outweighs float32's rounding, or its square in 64-bit mode."""
    return ridge**2 if is_64_bit() else ridge


def as_float(values: ArrayLike) -> Array:
    """Convert to JAX's float type, on the host where possible, since that compiles nothing."""
    if is_traced(values):
        return jnp.asarray(values, dtype=float)
    return jax.device_put(np.asarray(unmasked(values), dtype=jnp.result_type(float)))


def unmasked(values: Any) -> Any:
    """Turn masked cells into NaN. Converting the array would expose whatever lies under them."""
    is_masked = isinstance(values, np.ma.MaskedArray)
    return np.ma.filled(values.astype(float), np.nan) if is_masked else values


def floats(*shape: int) -> jax.ShapeDtypeStruct:
    """Describe an array of JAX's float type, to trace a function with."""
    return jax.ShapeDtypeStruct(shape, jnp.result_type(float))


def full_precision(function: Callable[Arguments, Output]) -> Callable[Arguments, Output]:
    """Make the matrix products of ``function`` ask for every bit.

    An accelerator's default is as few as 8 bits, which finds wrong edges.
    """

    @functools.wraps(function)
    def precise(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Output:
        with jax.default_matmul_precision("highest"):
            return function(*arguments, **keywords)

    return precise
