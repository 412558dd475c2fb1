"""Running a call again in 64 bits, when its data turn out to need them."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np

from jlingam.base.deferred import Deferred
from jlingam.base.result import Result
from jlingam.runtime.precision import is_64_bit
from jlingam.runtime.staging import is_transformed

Arguments = ParamSpec("Arguments")
Output = TypeVar("Output")


class _Needs64Bits(Exception):
    """The nearest function that is `with_enough_precision` catches this."""


def with_enough_precision(function: Callable[Arguments, Output]) -> Callable[Arguments, Output]:
    """Let ``function`` `ask_for_64_bits`. Its result has the usual types all the same.

    Every public function that reads a time series has this, so the request never passes through a
    caller's code.
    """

    @functools.wraps(function)
    def call(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Output:
        try:
            return function(*arguments, **keywords)
        except _Needs64Bits:
            pass
        with jax.enable_x64(True):
            wide = {name: _widened(value) for name, value in keywords.items()}
            result = function(*map(_widened, arguments), **wide)  # type: ignore[arg-type]
        return _narrowed(result)

    return call


def ask_for_64_bits() -> None:
    """Start the call again in 64-bit mode, unless that is on or a transform rules it out."""
    if not is_64_bit() and not is_transformed():
        raise _Needs64Bits("These data need more precision. Set JAX_ENABLE_X64=1.")


def _narrowed(value: Any) -> Any:
    if isinstance(value, Deferred):
        return Deferred(lambda: _narrowed(value.value()))
    if isinstance(value, Result):
        return dataclasses.replace(value, **{k: _narrowed(v) for k, v in vars(value).items()})  # type: ignore[type-var]
    return _resized(value, "fi", 4)


def _widened(value: Any) -> Any:
    is_result = isinstance(value, Result)
    return jax.tree.map(lambda leaf: _resized(leaf, "f", 8), value) if is_result else value


def _resized(leaf: object, kinds: str, size: int) -> object:
    """Give a JAX array of one of these ``kinds`` of number so many bytes for each."""
    if not isinstance(leaf, jax.Array) or leaf.dtype.kind not in kinds:
        return leaf
    return jax.device_put(np.asarray(leaf).astype(f"{leaf.dtype.kind}{size}"))
