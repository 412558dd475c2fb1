"""How a computation ended. Nothing can raise under a transform, so results carry a code."""

import contextlib
import contextvars
import enum
import functools
import os
import sys
import traceback
import warnings
from collections.abc import Callable, Iterator
from typing import ParamSpec

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

Arguments = ParamSpec("Arguments")

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep
_is_muted = contextvars.ContextVar("is_muted", default=False)


class Status(enum.IntEnum):
    """The values of a result's ``status``."""

    SUCCESS = 0
    NOT_CONVERGED = 1  # a loop reached its cap; the result is its last iterate
    SINGULAR = 2  # a constant or collinear column; the numbers are NaN
    NOT_FINITE = 3  # NaN or infinity in the input; the numbers are NaN


class JlingamWarning(UserWarning):
    """The result was computed, but something about it needs a look."""


class Degenerate(ValueError):
    """The data passed their checks, but cannot bear this computation."""


def status_if(failed: ArrayLike, status: Status) -> Array:
    """Return ``status`` where ``failed``, and success elsewhere."""
    return jnp.where(failed, int(status), 0).astype(jnp.int32)


def worst(*statuses: ArrayLike) -> Array:
    """Combine statuses. The codes grow towards the root cause, so the largest explains the rest."""
    return jnp.stack(jnp.broadcast_arrays(*statuses)).max(axis=0).astype(jnp.int32)


def blank_if_invalid(values: Array, status: Array) -> Array:
    """Return NaN for unusable input, so that a failure cannot be read as a zero."""
    return jnp.where(status >= int(Status.SINGULAR), jnp.nan, values)


def is_traced(*trees: object) -> bool:
    """Tell whether any leaf is abstract, as it is under ``jit`` or ``vmap``."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def concrete_only(check: Callable[Arguments, None]) -> Callable[Arguments, None]:
    """Make a ``check`` that raises or warns do nothing if any of its arguments is traced.

    Under a transform there are no values to look at, and the result's status speaks instead.
    """

    @functools.wraps(check)
    def checked(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> None:
        if not is_traced(arguments, keywords):
            check(*arguments, **keywords)

    return checked


@contextlib.contextmanager
def muted() -> Iterator[None]:
    """Drop the library's warnings. Unlike a warnings filter, this affects no other thread."""
    token = _is_muted.set(True)
    try:
        yield
    finally:
        _is_muted.reset(token)


def is_own_error(error: BaseException) -> bool:
    """Tell whether the library raised ``error``, and not a caller's code that it ran."""
    return traceback.extract_tb(error.__traceback__)[-1].filename.startswith(_PACKAGE)


def warn(message: str) -> None:
    """Issue a `JlingamWarning` that points at the caller's line, not at ours."""
    if _is_muted.get():
        return
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, JlingamWarning, stacklevel=level)


@concrete_only
def report_status(status: Array, method: str) -> None:
    """Outside a transform, turn a bad status into a warning or an error."""
    code = int(status)
    if code == Status.NOT_CONVERGED:
        warn(f"{method} reached its iteration limit before converging; the result has status 1.")
    elif code == Status.NOT_FINITE:
        raise Degenerate(
            f"{method} failed with status NOT_FINITE: a function that you passed gave NaN or "
            "another invalid result, or the numbers overflowed."
        )
    elif code != Status.SUCCESS:
        raise Degenerate(
            f"{method} failed with status {Status(code).name}: its input is degenerate at this "
            "precision. Remove nearly collinear columns, or set JAX_ENABLE_X64=1."
        )
