"""Which floats the library computes in, and how exactly it multiplies them."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jlingam.runtime.staging import as_array

Arguments = ParamSpec("Arguments")
Output = TypeVar("Output")
Values = TypeVar("Values")


def is_64_bit() -> bool:
    """Tell whether JAX is in 64-bit mode, in which all the library's work is in float64."""
    return jnp.result_type(float) == np.float64


def rounding_ridge(ridge: float) -> float:
    """Return a ``ridge`` that outweighs float32's rounding, or its square in 64-bit mode."""
    return ridge**2 if is_64_bit() else ridge


def as_float(values: ArrayLike) -> Array:
    """Return ``values`` as an array of JAX's float type, with NaN for masked cells."""
    return as_array(unmasked(values), jnp.result_type(float))


def unmasked(values: Values) -> Values | np.ndarray:
    """Turn masked cells into NaN. Converting the array would expose whatever lies under them."""
    if isinstance(values, np.ma.MaskedArray):
        return np.ma.filled(values.astype(float), np.nan)
    return values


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
