"""The base of every result: a frozen dataclass, a pytree, and a table when printed."""

import dataclasses
import html
import unicodedata
from collections.abc import Sequence
from typing import Any, NamedTuple, Self, dataclass_transform

import jax
import numpy as np

from jlingam.base.pickling import CarriesFunctions
from jlingam.base.status import Status

_ROWS_SHOWN = 40


class Summary(NamedTuple):
    """What a result shows: lines above, a table, any further tables, and lines below."""

    above: Sequence[str]
    header: Sequence[str] = ()
    rows: Sequence[Sequence[object]] = ()
    below: Sequence[str] = ()
    further: Sequence["Summary"] = ()

    def shortened(self) -> "Summary":
        """Keep the first rows, and say how many are left out."""
        short = self._replace(further=[own.shortened() for own in self.further])
        if len(self.rows) <= _ROWS_SHOWN:
            return short
        more = f"... and {len(self.rows) - _ROWS_SHOWN} more rows"
        return short._replace(rows=self.rows[:_ROWS_SHOWN], below=[more, *self.below])

    def text(self) -> str:
        """Lay the table out in columns, words to the left and numbers to the right."""
        lines = []
        if self.rows:
            cells = [[_printable(_cell(v)) for v in row] for row in (self.header, *self.rows)]
            widths = [max(map(_width, column)) for column in zip(*cells, strict=True)]
            is_text = [isinstance(value, str) for value in self.rows[0]]
            for row in cells:
                padded = [
                    cell + " " * (width - _width(cell))
                    if left
                    else " " * (width - _width(cell)) + cell
                    for cell, width, left in zip(row, widths, is_text, strict=True)
                ]
                lines.append("  ".join(padded).rstrip())
        lines += [own.text() for own in self.further]
        return "\n".join([*map(_printable, self.above), *lines, *map(_printable, self.below)])

    def html(self) -> str:
        """Render for a notebook, with every name escaped."""

        def tagged(tag: str, values: Sequence[object]) -> str:
            return "".join(f"<{tag}>{html.escape(_cell(value))}</{tag}>" for value in values)

        body = "".join(f"<tr>{tagged('td', row)}</tr>" for row in self.rows)
        table = f"<table><tr>{tagged('th', self.header)}</tr>{body}</table>" if self.rows else ""
        table += "".join(own.html() for own in self.further)
        return f"<div>{tagged('p', self.above)}{table}{tagged('p', self.below)}</div>"


def _cell(value: object) -> str:
    if isinstance(value, float | np.floating):
        return f"{value:.3f}" if value == 0 or 1e-3 <= abs(float(value)) < 1e5 else f"{value:.1e}"
    return str(value)


def _printable(text: str) -> str:
    """Keep control characters in a column's name away from the terminal."""
    return "".join(repr(c)[1:-1] if unicodedata.category(c) == "Cc" else c for c in text)


def _width(text: str) -> int:
    wide = sum(unicodedata.east_asian_width(c) in "WF" for c in text)
    return len(text) + wide - sum(unicodedata.combining(c) > 0 for c in text)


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
        """Return the printout in full. Printing the result itself shortens a long table."""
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
