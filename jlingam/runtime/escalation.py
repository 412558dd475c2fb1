"""Running a call again in 64 bits, when its data turn out to need them."""

import contextvars
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np

from jlingam.base.deferred import Deferred
from jlingam.base.result import Result
from jlingam.runtime.precision import is_64_bit
from jlingam.runtime.watching import is_transformed

Arguments = ParamSpec("Arguments")
Output = TypeVar("Output")

_can_start_again = contextvars.ContextVar("can_start_again", default=False)


class _TooCoarse(BaseException):
    """No error, so a caller's code that lies in between must not catch it."""


def with_enough_precision(function: Callable[Arguments, Output]) -> Callable[Arguments, Output]:
    """Let ``function`` `ask_for_64_bits`. Its result has the usual types all the same."""

    @functools.wraps(function)
    def call(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Output:
        if is_64_bit() or _can_start_again.get() or is_transformed():
            return function(*arguments, **keywords)
        token = _can_start_again.set(True)
        try:
            return function(*arguments, **keywords)
        except _TooCoarse:
            pass
        finally:
            _can_start_again.reset(token)
        with jax.enable_x64(True):
            wide = {name: _widened(value) for name, value in keywords.items()}
            result = function(*map(_widened, arguments), **wide)  # type: ignore[arg-type]
        return _narrowed(result)

    return call


def ask_for_64_bits() -> None:
    """Start the outermost call again with them, if it is `with_enough_precision`."""
    if _can_start_again.get() and not is_64_bit() and not is_transformed():
        raise _TooCoarse


def _narrowed(value: Any) -> Any:
    if isinstance(value, Deferred):
        return Deferred(lambda: _narrowed(value.value()))
    if isinstance(value, Result):
        return dataclasses.replace(value, **{k: _narrowed(v) for k, v in vars(value).items()})  # type: ignore[type-var]
    return _sized(value, "fi", 4)


def _widened(value: Any) -> Any:
    is_result = isinstance(value, Result)
    return jax.tree.map(lambda leaf: _sized(leaf, "f", 8), value) if is_result else value


def _sized(leaf: Any, kinds: str, size: int) -> Any:
    if not isinstance(leaf, jax.Array) or leaf.dtype.kind not in kinds:
        return leaf
    return jax.device_put(np.asarray(leaf).astype(f"{leaf.dtype.kind}{size}"))
