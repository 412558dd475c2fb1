"""A caller's grid of settings: its cells, and a label for each value."""

import enum
import functools
import inspect
import itertools
import math
from collections.abc import Callable, Iterable, Mapping, Set
from typing import Any, NamedTuple

import jax
import numpy as np

from jlingam.base.checks import check_count
from jlingam.base.result import is_concrete
from jlingam.runtime.jaxprs import digest_of

Label = str | float | None | tuple["Label", ...]
Settings = tuple[tuple[str, tuple[Label, ...]], ...]  # each one's name, and its values' labels
Grid = Mapping[str, Any]  # each setting's list of values, or dict of named ones

TRIAL = "trial"  # the column of a tidy table that numbers the trials
_MOST_CELLS = 100_000


class Cell(NamedTuple):
    """One value of each setting."""

    labels: dict[str, Label]
    values: dict[str, object]

    def __str__(self) -> str:
        return ", ".join(f"{name}={label}" for name, label in self.labels.items())


def read_grid(grid: Grid, trial: Callable[..., object]) -> tuple[Settings, list[Cell]]:
    """Return the settings of a ``grid`` that ``trial`` takes, and its cells in row-major order."""
    if not isinstance(grid, Mapping) or not all(isinstance(name, str) for name in grid):
        raise ValueError(
            f'grid must be a dict of settings, such as {{"rows": [100, 1000]}}, not {grid!r}.'
        )
    if TRIAL in grid:
        raise ValueError(f"A study numbers its trials as {TRIAL!r}, so rename that setting.")
    try:
        inspect.signature(trial).bind(None, **grid)
    except TypeError as error:
        raise ValueError(
            f"The trial must take a key, and then the grid's settings by name: {error}."
        ) from None
    labelled = {name: _labelled(name, values) for name, values in grid.items()}
    check_count("The grid's cells", math.prod(map(len, labelled.values())), most=_MOST_CELLS)
    settings = tuple((name, tuple(values)) for name, values in labelled.items())
    return settings, [
        Cell(labels, {name: labelled[name][label] for name, label in labels.items()})
        for labels in cell_labels(settings)
    ]


def cell_labels(settings: Settings) -> list[dict[str, Label]]:
    """List each cell's label of every setting. The last setting changes fastest."""
    names = [name for name, _ in settings]
    combinations = itertools.product(*(labels for _, labels in settings))
    return [dict(zip(names, labels, strict=True)) for labels in combinations]


def _labelled(name: str, values: Iterable[object] | Mapping[object, object]) -> dict[Label, object]:
    """Return a setting's ``values`` by their labels."""
    is_scalar = not isinstance(values, Iterable) or getattr(values, "ndim", 1) == 0
    if is_scalar or isinstance(values, str | bytes | Set):  # a set has no order that lasts
        raise ValueError(
            f"The setting {name!r} must be a list of values, or a dict of named ones, "
            f"not {values!r}."
        )
    if isinstance(values, Mapping):
        pairs = list(values.items())
    else:
        pairs = [(value, value) for value in map(_as_number, values)]
    remedy = f'Name its values in a dict, as in "{name}": {{"first": ..., "second": ...}}.'
    try:
        labelled = {label_of(named): value for named, value in pairs}
    except TypeError as error:
        raise ValueError(f"The setting {name!r} has {error}. {remedy}") from None
    if not pairs:
        raise ValueError(f"The setting {name!r} has no values.")
    if len(labelled) < len(pairs):
        raise ValueError(f"The setting {name!r} has two values with the same label. {remedy}")
    return labelled


def _as_number(value: object) -> object:
    """Return an element of an array as Python's, so that it can set a shape or a condition."""
    if not is_concrete(value) or value.ndim:
        return value
    number = np.asarray(value)[()]
    # By way of its digits, so that a float32's 0.1 is 0.1.
    return float(str(number)) if isinstance(number, np.floating) else number.item()


def label_of(value: object) -> Label:
    """Return what stands for ``value`` in a table. Raises a TypeError if nothing does."""
    value = _as_number(value)
    if isinstance(value, enum.Enum):
        return value.name
    if isinstance(value, float):  # without the rounding of a linspace
        return float(f"{value:.12g}")
    if isinstance(value, str | int | None):
        return value
    if isinstance(value, tuple | list):
        return tuple(map(label_of, value))
    if isinstance(value, functools.partial):
        arguments = [str(label_of(argument)) for argument in value.args]
        arguments += [f"{name}={label_of(option)}" for name, option in value.keywords.items()]
        return f"{label_of(value.func)}({', '.join(arguments)})"
    if callable(value) and (name := getattr(value, "__name__", "<")) and "<" not in name:
        return name
    raise TypeError(f"a value of type {type(value).__name__}, which gives it no label")


def described(part: object) -> Label:
    """Return what tells a label or a part of a value from others, in any process; or ``None``."""
    try:
        label = label_of(part)
    except TypeError:
        return digest_of(part) if isinstance(part, np.ndarray | jax.Array) else None
    # In a NumPy array, 1 becomes 1.0 once the grid gains 1.5.
    return int(label) if isinstance(label, float) and label.is_integer() else label
