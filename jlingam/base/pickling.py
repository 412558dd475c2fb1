"""Passing a result to another process, though it names a function that pickle cannot carry."""

import dataclasses
import pickle
import sys
from collections.abc import Callable
from typing import Any, NoReturn

from jlingam.base.deferred import fields_of


@dataclasses.dataclass(frozen=True)
class Unsaved:
    """Stands in for a caller's own function, which a file cannot hold, and equals it by name."""

    name: str

    def __call__(self, *_: object) -> NoReturn:
        raise ValueError(
            f"The function {self.name!r} was not saved with this result; fit it again."
        )

    def __eq__(self, other: object) -> bool:
        built_in = getattr(other, "__globals__", {}).get("__name__", "").startswith("jlingam.")
        return callable(other) and not built_in and name_of(other) == self.name


def name_of(function: Callable[..., Any]) -> str:
    """Return what a function is saved as."""
    return getattr(function, "__name__", getattr(function, "name", type(function).__name__))


class CarriesFunctions:
    """For a dataclass: pickling it never fails on a lambda in a field, and copying keeps one."""

    def __getstate__(self) -> dict[str, Any]:
        return {name: _portable(value) for name, value in fields_of(self).items()}

    def __copy__(self) -> Any:
        return dataclasses.replace(self)  # type: ignore[type-var]


@dataclasses.dataclass(frozen=True)
class _Packed:
    """Unpickles as ``unpack(content)``, and deep-copies as ``function``."""

    function: Callable[..., Any]
    unpack: Callable[[Any], Any]
    content: Any

    def __reduce__(self) -> tuple[Any, ...]:
        return self.unpack, (self.content,)

    def __deepcopy__(self, memo: Any) -> Any:
        return self.function


def _portable(value: Any) -> Any:
    if type(value) is tuple:
        return tuple(map(_portable, value))
    if not callable(value) or _dumped(pickle, value):
        return value
    # joblib and Dask bring cloudpickle, which can carry a lambda.
    for name, module in list(sys.modules.items()):
        if name.rpartition(".")[2] == "cloudpickle" and (content := _dumped(module, value)):
            return _Packed(value, pickle.loads, content)
    return _Packed(value, Unsaved, name_of(value))


def _dumped(module: Any, value: object) -> bytes | None:
    try:
        return module.dumps(value)
    except Exception:  # each kind of object refuses in its own way
        return None
