"""What `read` returns: a table of arrays for the core, and its labels beside it."""

import dataclasses
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jlingam.base.labels import Names
from jlingam.base.spec import Spec
from jlingam.base.tables import Tables
from jlingam.data.fields import Removed
from jlingam.data.table import Table


class Draw(NamedTuple):
    """How a resample's weights came about."""

    source: Table
    seed: Array  # (2,)


@dataclasses.dataclass(frozen=True)
class Dataset:
    """A caller's data, checked and standardised.

    Attributes:
        table: the rows and their weights.
        spec: how they were read, with the categories that were found.
        names: the variables' names, if they had any.
        table_labels: those of the groups or the experiments.
        origin: (rows,), each row's place among all the caller's, if any were moved or dropped.
        removed: the cycles, trend and factors that were subtracted from a time series.
        notices: what was guessed or left out, here or by `read_table`.
        left_out: the caller's columns of text that are no variables.
        states: in a bootstrap, what each estimator's fit of the whole table leaves for resamples.
        is_resample: whether this is one of those resamples.
        needs_equations: whether its fit does. That of a resample does only for an analysis.
        draw: if the resample is weights on the whole table, that table and its seed.
    """

    table: Table
    spec: Spec
    names: Names = None
    table_labels: tuple[str, ...] = ()
    origin: np.ndarray | None = None
    removed: Removed | None = None
    states: dict[Hashable, Any] | None = None
    is_resample: bool = False
    needs_equations: bool = True
    draw: Draw | None = None
    notices: tuple[str, ...] = ()
    left_out: tuple[str, ...] = ()

    def with_table(self, table: Table) -> "Dataset":
        """Return the same labels with another ``table`` of the same rows."""
        return dataclasses.replace(self, table=table)

    def as_numbers(self) -> "Dataset":
        """Take any counts and yes/no columns for numbers like the others."""
        spec = dataclasses.replace(self.spec, finds_kinds=False)
        return dataclasses.replace(self, table=self.table.as_numbers(), spec=spec)

    def keep(self, name: Hashable, state: Callable[[], object]) -> None:
        """Leave ``state()`` for the resamples, if this is the whole table of a bootstrap."""
        if self.states is not None and not self.is_resample and name not in self.states:
            self.states[name] = state()

    def recall(self, name: Hashable) -> Any:
        """Return what the whole table's fit left under a ``name``, if this is a resample."""
        return self.states.get(name) if self.states and self.is_resample else None


# What `read` takes. A bootstrap's `Sample` counts as an array.
Readable = Tables | Dataset
