"""Variables and matrices that are given by label. A label is never read as a position."""

import collections
import contextlib
import contextvars
import dataclasses
import difflib
import numbers
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from jlingam.base.status import warn

Variable = int | str
Names = tuple[str, ...] | None

_MOST_LISTED = 5

_lent: contextvars.ContextVar[tuple[object, Names]] = contextvars.ContextVar(
    "lent", default=(None, None)
)


def index_of(variable: Variable, names: Sequence[str] | None, count: int) -> int:
    """Resolve a column's label or position. A whole number must not be both, differently."""
    label = str(variable)
    is_position = isinstance(variable, numbers.Integral) and 0 <= int(variable) < count
    if names and label in names:
        if is_position and names[int(variable)] != label:
            raise ValueError(
                f"{label} could be the column labelled {label!r} or the one at position {label}, "
                f"which is {names[int(variable)]!r}. Give the label as text: {label!r}."
            )
        return names.index(label)
    if is_position:
        return int(variable)
    if not isinstance(variable, str):
        raise ValueError(f"Variable {variable!r} is not a name or an index from 0 to {count - 1}.")
    if not names:
        if variable in (printed := labels_of(None, count)):
            return printed.index(variable)
        raise ValueError(
            f"The variables have no names, so {variable!r} must be an index, or a label like 'x0'."
        )
    close = difflib.get_close_matches(variable, names, n=1)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    raise ValueError(f"There is no variable named {variable!r}.{hint}")


def labels_of(names: Names, count: int) -> tuple[str, ...]:
    """Return what a person reads for each variable: its name, or x0, x1, ..."""
    return names or tuple(f"x{index}" for index in range(count))


def lagged_labels(labels: Sequence[str], lags: int) -> tuple[str, ...]:
    """Label the variables, then the same one step earlier, and so on."""
    return (*labels, *(f"{label}[t-{lag}]" for lag in range(1, lags + 1) for label in labels))


@contextlib.contextmanager
def lending_names(array: object, names: Names) -> Iterator[None]:
    """Give ``array`` column names within the block, as a JAX array cannot carry any."""
    token = _lent.set((array, names))
    try:
        yield
    finally:
        _lent.reset(token)


def column_names(table: Any) -> Names:
    """Return a frame's column names; ``None`` for an array or a frame with numbered columns."""
    if table is _lent.get()[0]:
        return _lent.get()[1]
    # An Arrow table's `columns` are its data. A pandas frame shows its columns as attributes.
    is_arrow = hasattr(type(table), "column_names")
    return _as_names(table.column_names if is_arrow else getattr(table, "columns", ()))


def row_names(table: Any) -> Names:
    """As `column_names`, for the index of a pandas frame or series."""
    return _as_names(table.index) if hasattr(type(table), "loc") else None


def arrangement(theirs: Names, ours: Names, what: str) -> np.ndarray | None:
    """Find where each of ``ours`` stands among ``theirs``; ``None`` means by position.

    Variables with no names count as 0, 1, ... or x0, x1, ... beside names that are just those.
    """
    count = len(theirs or ours or ())
    for numbered in (tuple(map(str, range(count))), labels_of(None, count)):
        if theirs and not ours and set(theirs) == set(numbered):
            ours = numbered
    lent = _lent.get()[1]
    if theirs and lent and not ours and lent != theirs and set(lent) == set(theirs):
        warn(
            f"{what} lists the columns in another order than the table, whose names the estimator "
            "lost when it changed the values. They are matched by position."
        )
    if not theirs or not ours or theirs == ours:
        return None
    if set(theirs) == set(ours):
        return np.array([theirs.index(name) for name in ours])
    if set(theirs) & set(ours):
        raise ValueError(f"{what} has the variables {list(theirs)}, not {list(ours)}.")
    warn(f"{what} has the variables {list(theirs)}, not {list(ours)}; they are matched in order.")
    return None


def by_index(values: Any, table: Any, what: str) -> Any:
    """Put ``values`` in the order of the rows of ``table``, if both have a pandas index."""
    if not all(hasattr(type(side), "loc") for side in (values, table)):
        return values
    own, theirs = values.index, table.index
    if own.equals(theirs):
        return values
    if own.is_unique and theirs.isin(own).all() and (theirs.is_unique or len(own) != len(theirs)):
        return values.reindex(theirs)
    if row_names(values) and len(own) == len(theirs):
        warn(f"The index of {what} is not that of the table, so its rows are matched by position.")
    return values


def square(matrix: Any, names: Names = None, what: str = "The matrix") -> tuple[Any, Names]:
    """Put a labelled matrix's rows and columns in one order: that of ``names``, or else its own.

    Returns the values and their names. An array comes back as it is.
    """
    if dataclasses.is_dataclass(matrix) and hasattr(matrix, "adjacency"):
        step = ", which is about one step" * hasattr(matrix, "lagged")
        raise ValueError(
            f"{what} must be an array, not a {type(matrix).__name__}. Pass its adjacency{step}."
        )
    if not hasattr(matrix, "columns"):
        return matrix, names
    values, columns, rows = np.asarray(matrix), column_names(matrix), row_names(matrix)
    if values.ndim != 2 or len(values) != values.shape[1]:
        return values, names  # for the caller to refuse
    numbered = tuple(map(str, range(len(values))))
    if hasattr(type(matrix), "loc"):  # a default index is labels too, beside those very numbers
        rows, columns = (
            side or (numbered if set(other or names or ()) == set(numbered) else None)
            for side, other in ((rows, columns), (columns, rows))
        )
    own = columns or rows
    if rows and own and set(rows) & set(own):
        down = arrangement(rows, own, f"{what}, in its rows,")
        values = values if down is None else values[down]
    across = arrangement(own, names, what)
    if across is None:
        return values, names or own
    return values[np.ix_(across, across)], names


def check_unique(names: Iterable[str]) -> None:
    """Refuse repeated column names."""
    repeated = [name for name, count in collections.Counter(names).items() if count > 1]
    if repeated:
        raise ValueError(f"Repeated name: {describe_columns(repeated)}. Rename or drop the copies.")


def describe_columns(labels: Iterable[object]) -> str:
    """Write "column 'a'" or "columns 'a', 'b'", shortening a long list."""
    quoted = [repr(label) for label in labels]
    more = f" and {len(quoted) - 10} more" if len(quoted) > 10 else ""
    return f"column{'s' * (len(quoted) > 1)} {', '.join(quoted[:10])}{more}"


def listed(items: Sequence[str], separator: str = ", ", most: int = _MOST_LISTED) -> str:
    """Join the first few items for a sentence, and count the rest."""
    more = f" and {len(items) - most} more" if len(items) > most else ""
    return separator.join(items[:most]) + more


def _as_names(labels: Iterable[Any]) -> Names:
    given = list(labels)
    if given == list(range(len(given))):
        return None
    names = tuple(map(str, given))
    check_unique(names)
    return names
