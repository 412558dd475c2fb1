"""A field of a result that is computed when it is first read."""

import threading
from collections.abc import Callable
from typing import Any

import jax


class Deferred:
    """Work for later, which will run once, outside any transform, in today's precision."""

    def __init__(self, work: Callable[[], Any]) -> None:
        self._work, self._is_64_bit = work, jax.config.jax_enable_x64  # type: ignore[attr-defined]
        self._lock, self._values = threading.Lock(), list[Any]()

    def value(self) -> Any:
        """Do the work, unless it is done."""
        with self._lock, jax.enable_x64(self._is_64_bit), jax.core.eval_context():
            self._values = self._values or [self._work()]
            return self._values[0]


def deferrable(name: str) -> property:
    """Let the field ``name`` hold a `Deferred`, for which a reader gets its value."""

    def read(result: Any) -> Any:
        if isinstance(held := vars(result)[name], Deferred):
            vars(result)[name] = held.value()
        return vars(result)[name]

    return property(read, lambda result, value: vars(result).update({name: value}))


def fields_of(result: Any) -> dict[str, Any]:
    """As ``vars``, but with nothing deferred."""
    return {name: getattr(result, name) for name in vars(result)}
