"""The base of every result: a frozen dataclass, a pytree, and a table when printed."""

import dataclasses
from typing import Any, Self, dataclass_transform

import jax
import numpy as np

from jlingam.base.pickling import CarriesFunctions
from jlingam.base.status import Status
from jlingam.base.summary import Summary


def static(default: Any = dataclasses.MISSING) -> Any:
    """Mark a field that is not an array, and so is no leaf of the pytree."""
    return dataclasses.field(default=default, metadata={"static": True})


@dataclass_transform(frozen_default=True, eq_default=False, field_specifiers=(static,))
class Result(CarriesFunctions):
    """Subclasses become frozen dataclasses, registered as pytrees and compared by value."""

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(frozen=True, repr=False, eq=False)(cls)
        jax.tree_util.register_dataclass(cls)

    def __eq__(self, other: object) -> bool:
        mine, theirs = jax.tree.flatten(self), jax.tree.flatten(other)
        return mine[1] == theirs[1] and all(  # type: ignore[operator]
            np.array_equal(a, b, equal_nan=True) for a, b in zip(mine[0], theirs[0], strict=True)
        )

    @property
    def _anonymous(self) -> Self:
        """A copy without column names. Names are static, so each set of them would compile anew."""
        return dataclasses.replace(self, names=None)  # type: ignore[type-var]

    def text(self) -> str:
        """Return the printout in full. Printing the result itself shortens it."""
        return self._displayed().text()

    def __repr__(self) -> str:
        return self._displayed().shortened().text()

    def _repr_html_(self) -> str:
        return self._displayed().shortened().html()

    def _summary(self) -> Summary:
        """Describe one concrete result. The default lists the fields."""
        rows = [(name, _describe(value)) for name, value in vars(self).items() if value is not None]
        return Summary([type(self).__name__], ("field", "value"), rows)

    def _is_single(self) -> bool:
        """Tell one concrete result from a stack of them, or from one being traced."""
        concrete = all(map(_is_concrete, jax.tree.leaves(self)))
        return concrete and np.ndim(getattr(self, "status", 0)) == 0

    def _require_single(self) -> None:
        if not self._is_single():
            raise ValueError(
                "This needs one concrete result. Call it outside jit and vmap, and take member k "
                "of a batch with jax.tree.map(lambda field: field[k], batch)."
            )

    def _displayed(self) -> Summary:
        if not self._is_single():
            return Result._summary(self)
        status = Status(int(getattr(self, "status", 0)))
        summary = Result._summary(self) if status >= Status.SINGULAR else self._summary()
        if status:
            return summary._replace(below=[*summary.below, f"Status: {status.name}"])
        return summary


def _is_concrete(value: object) -> bool:
    is_array = isinstance(value, jax.Array | np.ndarray | np.generic)
    return is_array and not isinstance(value, jax.core.Tracer)


def _describe(value: Any) -> str:
    if isinstance(value, Result):
        return type(value).__name__
    if not hasattr(value, "shape"):
        return str(getattr(value, "__name__", value))
    if _is_concrete(value) and value.ndim <= 1 and value.size <= 6:
        return np.array2string(np.asarray(value), precision=4)
    return f"{value.dtype}{list(value.shape)}"
