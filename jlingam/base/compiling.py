"""``jax.jit``, with CPU compiler settings that shorten a first call."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jlingam.base.status import is_traced

Output = TypeVar("Output")

# XLA's older kernel emitters compile this library in half the time, and run it as fast, except for
# the case that `computed_after` describes.
_QUICK = (("xla_cpu_use_fusion_emitters", False),)
# Splitting single operations across threads only adds waiting when they are small, or when there
# is a batch on every core.
_ONE_CORE = (("xla_disable_hlo_passes", "cpu-parallel-task-assigner"),)


def compiled(
    *static: str, one_core: bool = False
) -> Callable[[Callable[..., Output]], Callable[..., Output]]:
    """Decorate as ``jax.jit`` does, with the arguments named in ``static`` static."""

    def decorate(function: Callable[..., Output]) -> Callable[..., Output]:
        nested = jax.jit(function, static_argnames=static)

        @functools.cache
        def outermost() -> Callable[..., Any]:
            options = compiler_options(one_core)
            return jax.jit(function, static_argnames=static, compiler_options=options)

        @functools.wraps(function)
        def call(*arguments: Any, **keywords: Any) -> Any:
            # JAX accepts compiler options on the outermost jit only.
            inside = is_traced(arguments, keywords) or is_staging()
            return (nested if inside else outermost())(*arguments, **keywords)

        return call

    return decorate


def computed_after(value: Array, earlier: Array) -> Array:
    """Return ``value``, in a way that makes XLA compute the bounded array ``earlier`` first.

    The older emitters do not vectorise an elementwise function that overwrites its input. Reading
    that input again afterwards, together with ``value``, keeps it from being overwritten.
    """
    return jnp.where(jnp.isinf(earlier.ravel()[0]), 0, value)


def is_staging() -> bool:
    """Tell whether an enclosing ``jit`` or loop is recording operations instead of running them."""
    return is_traced(jax.device_put(np.int32(0)))


@functools.cache
def compiler_options(one_core: bool) -> dict[str, Any]:
    """Return the settings, or none on an accelerator or if this XLA no longer knows them."""
    options = dict(_QUICK + _ONE_CORE if one_core else _QUICK)
    try:
        jax.jit(lambda: None, compiler_options=options).lower().compile()
    except jax.errors.JaxRuntimeError:
        return {}
    return options if jax.default_backend() == "cpu" else {}
