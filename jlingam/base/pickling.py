"""The functions that a result holds, such as a contrast, when the result is pickled or saved."""

import dataclasses
import pickle
from collections.abc import Callable
from typing import NoReturn, Self

import cloudpickle


@dataclasses.dataclass(frozen=True)
class Unsaved:
    """Stands in for a caller's own function, which JSON cannot hold, and equals it by name."""

    name: str

    def __call__(self, *_: object) -> NoReturn:
        raise ValueError(
            f"The function {self.name!r} was not saved with this result; fit it again."
        )

    def __eq__(self, other: object) -> bool:
        built_in = getattr(other, "__globals__", {}).get("__name__", "").startswith("jlingam.")
        return callable(other) and not built_in and name_of(other) == self.name


def name_of(function: Callable[..., object]) -> str:
    """Return the name that a function is saved under."""
    return getattr(function, "__name__", getattr(function, "name", type(function).__name__))


class CarriesFunctions:
    """For a dataclass: a lambda in a field pickles, and a copy holds the same lambda."""

    def __getstate__(self) -> dict[str, object]:
        return {name: _picklable(getattr(self, name)) for name in vars(self)}

    def __copy__(self) -> Self:
        return dataclasses.replace(self)  # type: ignore[type-var]


@dataclasses.dataclass(frozen=True)
class _ByCloudpickle:
    """Unpickles, and deep-copies, as ``function``."""

    function: Callable[..., object]

    def __reduce__(self) -> tuple[Callable[[bytes], object], tuple[bytes]]:
        return pickle.loads, (cloudpickle.dumps(self.function),)

    def __deepcopy__(self, memo: object) -> Callable[..., object]:
        return self.function


def _picklable(value: object) -> object:
    if type(value) is tuple:
        return tuple(map(_picklable, value))
    return _ByCloudpickle(value) if callable(value) else value
