"""Running a call again in 64 bits, when its data turn out to need them."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax
import numpy as np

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
        return to_32_bits(_call_in_64_bits(function, *arguments, **keywords))

    return call


def ask_for_64_bits() -> None:
    """Start the call again in 64-bit mode, unless that is on or a transform rules it out."""
    if not is_64_bit() and not is_transformed():
        raise _Needs64Bits("These data need more precision. Set JAX_ENABLE_X64=1.")


def to_32_bits(output: Output) -> Output:
    """Return an array or a result with its JAX numbers in 32 bits, and anything else as it is."""
    if not isinstance(output, Result | jax.Array):
        return output
    return jax.tree.map(lambda leaf: _resize(leaf, "fi", 4), output)


def _call_in_64_bits(
    function: Callable[..., Output], /, *arguments: object, **keywords: object
) -> Output:
    """Call ``function`` in 64-bit mode, with the floats of any result among its arguments too."""

    def widen(value: object) -> object:
        is_result = isinstance(value, Result)
        return jax.tree.map(lambda leaf: _resize(leaf, "f", 8), value) if is_result else value

    with jax.enable_x64(True):
        return function(*map(widen, arguments), **{k: widen(v) for k, v in keywords.items()})


def _resize(leaf: object, kinds: str, size: int) -> object:
    """Give a JAX array of one of these ``kinds`` of number so many bytes for each."""
    if not isinstance(leaf, jax.Array) or leaf.dtype.kind not in kinds:
        return leaf
    return jax.device_put(np.asarray(leaf).astype(f"{leaf.dtype.kind}{size}"))
