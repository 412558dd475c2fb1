"""The base of every result: a frozen dataclass, a pytree, and a table when printed."""

import dataclasses
from types import ModuleType
from typing import Any, ClassVar, Self, TypeGuard, dataclass_transform

import jax
import numpy as np

from jlingam.base.pickling import CarriesFunctions


def static(default: object = dataclasses.MISSING) -> Any:
    """Mark a field that is not an array, and so is no leaf of the pytree."""
    return dataclasses.field(default=default, metadata={"static": True})


@dataclass_transform(frozen_default=True, eq_default=False, field_specifiers=(static,))
class Result(CarriesFunctions):
    """Subclasses become frozen dataclasses, registered as pytrees and compared by value.

    On a batch of results, a method gives one value for each member, or refuses.
    """

    __dataclass_fields__: ClassVar[dict[str, dataclasses.Field[object]]]

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(frozen=True, repr=False, eq=False)(cls)
        jax.tree_util.register_dataclass(cls)

    def __eq__(self, other: object) -> bool:
        mine, theirs = jax.tree.flatten(self), jax.tree.flatten(other)
        return mine[1] == theirs[1] and all(  # type: ignore[operator]
            np.array_equal(a, b, equal_nan=True) for a, b in zip(mine[0], theirs[0], strict=True)
        )

    def text(self) -> str:
        """Return the printout in full. Printing the result itself shortens it."""
        return report_layer().printout(self).text()

    def __repr__(self) -> str:
        return report_layer().printout(self).shortened().text()

    def _repr_html_(self) -> str:
        return report_layer().printout(self).shortened().html()

    def _completed(self) -> Self:
        """Return the result with any part that was left for later among its leaves."""
        return self

    def _is_single(self) -> bool:
        """Tell one concrete result from a stack of them, or from one being traced."""
        concrete = all(map(is_concrete, jax.tree.leaves(self)))
        return concrete and np.ndim(getattr(self, "status", 0)) == 0

    def _require_single(self) -> None:
        if not self._is_single():
            raise ValueError(
                "This needs one concrete result. Call it outside jit and vmap, and take member k "
                "of a batch with jax.tree.map(lambda field: field[k], batch)."
            )


def report_layer() -> ModuleType:
    """Return `jlingam.report`, which has the words for every result.

    It imports the result types, so they can import it only when one is printed.
    """
    import jlingam.report

    return jlingam.report


def is_concrete(value: object) -> TypeGuard[jax.Array | np.ndarray | np.generic]:
    """Tell whether ``value`` is an array whose numbers can be read."""
    is_array = isinstance(value, jax.Array | np.ndarray | np.generic)
    return is_array and not isinstance(value, jax.core.Tracer)
