"""Reading and making a caller's kind of table, without importing its library."""

import dataclasses
from collections.abc import Collection
from typing import Any

import jax
import numpy as np

from jlingam.base.labels import Names, Variable, column_names, index_of
from jlingam.data.checks import Data, as_floats
from jlingam.runtime.precision import as_float, unmasked


class NamedArray(np.ndarray):
    """An array (n, m) with ``columns``. Only a copy or a choice of rows keeps them."""

    columns: tuple[str, ...] = ()
    stretch: tuple[str, int] | None = None  # the recording that it was cut from, and the step

    def __getitem__(self, key: Any) -> Any:
        part = super().__getitem__(key)
        if not isinstance(key, tuple) and np.ndim(part) == 2 == self.ndim:
            part.columns = self.columns
        return part

    def copy(self, *arguments: Any, **options: Any) -> Any:
        return named_array(super().copy(*arguments, **options), self.columns)

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return array[()] if return_scalar else array.view(np.ndarray)

    def __reduce__(self) -> tuple[Any, ...]:
        return named_array, (np.asarray(self), self.columns)


def named_array(values: np.ndarray, columns: tuple[str, ...]) -> NamedArray:
    """Give ``values`` (n, m) the names of their ``columns``."""
    named = values.view(NamedArray)
    named.columns = columns
    return named


def like(X: Data, values: np.ndarray) -> Any:
    """Give ``values`` (n, m) the type and the labels of ``X``."""
    kind: Any = type(X)
    if isinstance(X, jax.Array):
        return as_float(values)
    if isinstance(X, NamedArray):
        return named_array(values, X.columns)
    if hasattr(kind, "iloc"):
        return kind(values, index=X.index, columns=X.columns)
    if dataclasses.is_dataclass(kind):  # what `read_table` returns
        return dataclasses.replace(X, values=values)
    if hasattr(kind, "from_pydict"):  # Arrow
        return kind.from_pydict(dict(zip(X.column_names, values.T, strict=True)))
    if hasattr(kind, "select") and column_names(X):  # polars
        return kind(dict(zip(X.columns, values.T, strict=True)))
    return values


def with_variables(X: Data, values: np.ndarray, names: Names, group: Variable | None) -> Any:
    """As `like`, but keep the columns that are not variables, such as dates or the ``group``."""
    own, width = column_names(X), np.shape(X)[1]
    if own and names and set(names) <= set(own):
        places = [own.index(name) for name in names]
    else:
        others = set() if width == values.shape[1] or group is None else labels_in(X, group)[1]
        places = [j for j in range(width) if j not in others]
    if len(places) == width:
        return like(X, values[:, np.argsort(places)])
    return with_cells(X, dict(zip(places, values.T, strict=True)))


def with_cells(X: Data, columns: dict[int, Any]) -> Any:
    """Replace some ``columns``: by an array of numbers, or by a list, which keeps their type."""
    if not (hasattr(type(X), "iloc") or hasattr(type(X), "select")):
        return _array_with_cells(X, columns)
    changed = X.copy() if hasattr(type(X), "iloc") else X
    for j, cells in columns.items():
        old, keeps_type = _column(X, j), isinstance(cells, list)
        if hasattr(type(X), "iloc"):
            is_typed = keeps_type and (hasattr(old, "cat") or None not in cells)
            changed.isetitem(
                j, type(old)(cells, X.index, _holding(old, cells)) if is_typed else cells
            )
        elif hasattr(type(X), "set_column"):  # Arrow
            own = type(X).from_pydict({"": cells}).column(0)
            changed = changed.set_column(
                j, X.column_names[j], own.cast(old.type) if keeps_type else own
            )
        else:  # polars
            own = type(old)(old.name, cells, old.dtype if keeps_type else None)
            changed = changed.with_columns(own)
    return changed


def _holding(old: Any, cells: list[Any]) -> Any:
    """Return the type of a pandas column, with any further levels that ``cells`` need."""
    if not hasattr(old, "cat"):
        return old.dtype
    new = [
        cell for cell in dict.fromkeys(cells) if label_of(cell) and cell not in old.cat.categories
    ]
    return old.cat.add_categories(new).dtype


def _array_with_cells(X: Data, columns: dict[int, Any]) -> Any:
    is_file = dataclasses.is_dataclass(X)
    whole = np.array(X, object if may_hold_labels(X) and not is_file else float)
    for j, cells in columns.items():
        if is_file and (own := declared_levels(X, j)):
            cells = [None if cell is None else own[0].index(cell) for cell in cells]
        whole[:, j] = cells
    return like(X, whole)


def has_columns(X: Any) -> bool:
    """Tell a frame, or what `read_table` returns, from an array."""
    return hasattr(X, "columns") and not isinstance(X, np.ndarray) and len(np.shape(X)) == 2


def left_out(X: Data) -> dict[str, np.ndarray]:
    """Return the cells (n,) that stand beside the columns: a file's others, or a frame's index."""
    if dataclasses.is_dataclass(X):
        return dict(vars(X)["left_out"])
    if not hasattr(type(X), "iloc"):
        return {}
    levels = map(X.index.get_level_values, range(X.index.nlevels))
    # Numbers without a name are positions, which stay as they were when a user reverses a frame.
    return {
        "index" if level.name is None else str(level.name): _cells(level)
        for level in levels
        if level.name is not None or level.dtype.kind not in "iuf"
    }


def is_numeric(X: Data, j: int) -> bool:
    """Tell whether column j has a type for numbers."""
    column = _column(X, j)
    kind = str(column.type if hasattr(type(column), "to_pylist") else column.dtype).lower()
    return kind.startswith(("int", "uint", "float", "double", "bool", "decimal"))


def cells_of(X: Data, j: int) -> np.ndarray:
    """Return column j (n,), as floats, NumPy's times, or objects."""
    return _cells(_column(X, j))


def labels_in(X: Data, column: Variable) -> tuple[np.ndarray, set[int]]:
    """Return the cells (n,) of a ``column`` of labels, and its position among the columns."""
    names, file = column_names(X), vars(X) if dataclasses.is_dataclass(X) else {}
    typed = file.get("typed") or {}
    if isinstance(column, str) and column in file.get("left_out", ()):
        return typed.get(column, file["left_out"][column]), set()
    if hasattr(type(X), "iloc") and column in X.index.names and str(column) not in (names or ()):
        return np.array(X.index.get_level_values(column).tolist(), object), set()
    j = index_of(column, names, np.shape(X)[1])
    if names and names[j] in typed:
        return typed[names[j]], {j}
    return np.array(_listed(_column(X, j)), object), {j}


def label_of(cell: object) -> str:
    """Write a cell as a label. Text stays as it is, even "NA"; a missing cell is ""."""
    if isinstance(cell, str):
        return cell if cell.strip() else ""
    text = str(int(cell)) if isinstance(cell, float) and cell.is_integer() else str(cell)
    return "" if text in ("nan", "None", "<NA>", "NaT") else text


def may_hold_labels(X: Data) -> set[int]:
    """List the columns whose type is for text or for categories."""
    if dataclasses.is_dataclass(X):
        return {j for j, name in enumerate(column_names(X) or ()) if name in _file_levels(X)}
    if isinstance(X, list | tuple | np.ndarray):
        try:
            array = np.asarray(X)
        except ValueError:  # its rows differ in length
            return set()
        return (
            set(range(array.shape[1])) if array.ndim == 2 and array.dtype.kind in "OUS" else set()
        )
    if not has_columns(X):
        return set()
    kinds = X.schema.types if hasattr(type(X), "column_names") else getattr(X, "dtypes", ())
    starts = ("object", "str", "large_str", "utf8", "categor", "enum", "dictionary")
    return {j for j, kind in enumerate(kinds) if str(kind).lower().startswith(starts)}


def listed_cells(X: Data, j: int) -> list[Any]:
    """Return column j as it is, with a category's cells as its levels."""
    cells = _listed(_column(unmasked(X), j))
    if dataclasses.is_dataclass(X) and (own := declared_levels(X, j)):
        return [own[0][int(cell)] if cell == cell else None for cell in cells]
    return cells


def declared_levels(X: Data, j: int) -> tuple[tuple[str, ...], bool] | None:
    """Return any levels that column j's type lists, and whether they are ordered.

    The result is ``None`` unless the type is for categories.
    """
    if dataclasses.is_dataclass(X):
        return _file_levels(X).get(vars(X)["columns"][j])
    column = _column(X, j)
    if hasattr(type(column), "to_pylist"):  # Arrow
        if not str(column.type).startswith("dictionary"):
            return None
        levels = column.combine_chunks().dictionary.to_pylist() if column.type.ordered else []
        return tuple(map(label_of, levels)), column.type.ordered
    kind = str(column.dtype)
    if kind.startswith(("category", "Enum")):  # pandas' type, and polars' ordered one
        is_ordered = getattr(column.dtype, "ordered", True)
        return tuple(map(label_of, _listed(column.dtype.categories))), bool(is_ordered)
    return ((), False) if kind.startswith("Categorical") else None


def _file_levels(X: Data) -> dict[str, tuple[tuple[str, ...], bool]]:
    file = vars(X)
    return {name: (own, name in file["ordered"]) for name, own in file.get("levels", {}).items()}


def without_columns(X: Data, dropped: Collection[int]) -> tuple[np.ndarray, Names]:
    """Return the values (n, m) and the names of the other columns."""
    names, others = column_names(X), [j for j in range(np.shape(X)[1]) if j not in dropped]
    left = names and tuple(names[j] for j in others)
    if not dropped:
        return as_floats(X, names), names
    if hasattr(type(X), "iloc"):
        return as_floats(X.iloc[:, others], left), left
    if left and hasattr(type(X), "select"):  # polars and Arrow
        return as_floats(X.select(list(left)), left), left
    if dataclasses.is_dataclass(X) and may_hold_labels(X) & set(others):
        as_floats(X, names)  # which refuses a file's categories
    return as_floats(np.asanyarray(X)[:, others], left), left


def _column(X: Data, j: int) -> Any:
    if hasattr(type(X), "iloc"):
        return X.iloc[:, j]
    if hasattr(type(X), "select"):
        return X.column(j) if hasattr(type(X), "column_names") else X.to_series(j)
    return np.asanyarray(X)[:, j]


def _listed(column: Any) -> list[Any]:
    ways = (name for name in ("to_pylist", "to_list", "tolist") if hasattr(type(column), name))
    return getattr(column, next(ways))()


def _cells(column: Any) -> np.ndarray:
    kind = column.type if hasattr(type(column), "to_pylist") else column.dtype
    if str(kind).startswith("period"):
        column = column.array.to_timestamp()
    # NumPy would see a zone's times in UTC, where a working day can fall on a Sunday.
    if getattr(kind, "tz", None) or getattr(kind, "time_zone", None):
        return np.array(_listed(column), object)
    cells = np.asarray(column)
    return cells.astype(float) if cells.dtype.kind in "biuf" else cells
