"""What a bootstrap hands to its estimator, which is a caller's code around the library's functions.

To that code a `Sample` behaves as an array of rows. To `read` it also brings the columns' names,
the resample as weights on the whole table, and the states that the whole table's fit left.
"""

import dataclasses
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import get_opaque_trace_state

from jlingam.base.labels import Names
from jlingam.base.tables import Tables
from jlingam.data.arrays import with_names
from jlingam.data.dataset import Dataset
from jlingam.data.files import guessed_categories, notices_in, without_guessed_categories
from jlingam.data.table import Table
from jlingam.runtime.escalation import ask_for_64_bits

Reader = Callable[[Tables], Dataset]


@dataclasses.dataclass
class WholeTable:
    """The data of a bootstrap, and what its first fit leaves for the resamples.

    Only the estimator knows how to read them, so the first fit fills in the last five.

    Attributes:
        X: the caller's data.
        names: their columns' names.
        repad: from their table to the one whose length the resamples will have.
        data: how the estimator read them; ``None`` unless it passed them to the library unchanged.
        has_weights: whether it passed weights too.
        states: see `Dataset.keep`; apart for each `Sample.changes`.
        was_read: whether any `Sample` of them reached the library, changed or not.
        needs_equations: whether the resamples' fits do.
    """

    X: Tables
    names: Names
    repad: Callable[[Table], Table]
    data: Dataset | None = None
    has_weights: bool = False
    states: dict[tuple[str, ...], dict[Hashable, object]] = dataclasses.field(default_factory=dict)
    was_read: bool = False
    needs_equations: bool = False

    def read_once(self, reader: Reader, has_weights: bool) -> Dataset:
        """Return the dataset that all the steps of the estimator share."""
        if self.data is None:
            data = reader(self.X)
            self.data, self.has_weights = data.with_table(self.repad(data.table)), has_weights
        if self.has_weights != has_weights:
            raise ValueError("To be resampled, every step of an estimator needs the same weights.")
        if self.data.table.values.dtype == np.float64:  # an earlier step may have needed them
            ask_for_64_bits()
        return self.data


@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True, eq=False)
class Sample(np.lib.mixins.NDArrayOperatorsMixin):
    """The rows of the whole table or of one resample.

    Arithmetic and NumPy's elementwise functions give a `Sample` again. Anything else gives a plain
    array, which the library fits as a new table.

    Attributes:
        rows: (n, m) for one table of numbers, and else the caller's data as they are.
        whole: the table that they come from.
        as_weights: for a resample, makes its dataset from ``whole.data``.
        changes: the elementwise functions that the rows have been through since they were drawn.
        trace: the transform that it was made under.
    """

    rows: Any
    whole: WholeTable
    as_weights: Callable[[], Dataset] | None = None
    changes: tuple[str, ...] = ()
    trace: object = dataclasses.field(default_factory=get_opaque_trace_state)

    @property
    def is_resample(self) -> bool:
        """Whether it is not the whole table."""
        return self.as_weights is not None

    def read(self, reader: Reader, has_weights: bool, needs_rows: bool) -> Dataset:
        """Return its dataset: as weights on the whole table, unless the method ``needs_rows``."""
        self.whole.was_read = True
        if self.trace != get_opaque_trace_state():  # no state may leak out of an inner transform
            return self._read_rows(reader)
        is_passed_on = not self.changes and not needs_rows
        if is_passed_on and self.as_weights is None:
            data = self.whole.read_once(reader, has_weights)
        elif is_passed_on and self.as_weights and self.whole.data:
            data = self.as_weights()
        elif has_weights and not self.changes:
            raise ValueError(
                "A step that needs real rows cannot be resampled with weights. Leave them out."
            )
        else:
            data = self._read_rows(reader)
        states = self.whole.states.setdefault(self.changes, {})
        needs_equations = self.whole.needs_equations or not self.is_resample
        return dataclasses.replace(
            data, states=states, is_resample=self.is_resample, needs_equations=needs_equations
        )

    def _read_rows(self, reader: Reader) -> Dataset:
        data = reader(with_names(self.rows, self.whole.names))
        whole = None if self.is_resample else without_guessed_categories(self.whole.X)
        return dataclasses.replace(
            data,
            names=data.names or self.whole.names,
            notices=(*notices_in(whole), *data.notices),
            left_out=(*guessed_categories(self.whole.X), *data.left_out),
        )

    def tree_flatten(self) -> tuple[tuple[object], None]:
        """Let JAX's functions and transforms take it. They see only the rows."""
        return (self.rows,), None

    @classmethod
    def tree_unflatten(cls, _: None, children: tuple[object]) -> object:
        """Return the plain rows."""
        return children[0]

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: object, **options: Any) -> Any:
        arrays = [value.rows if isinstance(value, Sample) else value for value in inputs]
        options.pop("out", None)  # as for a JAX array, ``X += 1`` makes a new one
        if method != "__call__":
            return getattr(ufunc, method)(*arrays, **options)
        result = getattr(jnp, ufunc.__name__, ufunc)(*arrays, **options)
        if ufunc is np.matmul or np.shape(result) != np.shape(self.rows) or result.dtype == bool:
            return result
        return dataclasses.replace(self, rows=result, changes=(*self.changes, ufunc.__name__))

    def __array__(self, dtype: np.dtype | None = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.rows, dtype, copy=copy)

    def __jax_array__(self) -> Array:
        return jnp.asarray(self.rows)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name == "rows":
            raise AttributeError(name)
        return getattr(self.rows, name)

    def __getitem__(self, index: object) -> Any:
        return self.rows[index]

    def __iter__(self) -> Iterator[object]:
        return iter(self.rows)

    def __len__(self) -> int:
        return len(self.rows)
