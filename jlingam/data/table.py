"""Checked data, as rows with weights.

A resample and the padding that lets many lengths share one program are both just weights.
"""

import dataclasses
from typing import Any, NamedTuple, NoReturn, Self

import jax
import jax.extend.core
import jax.numpy as jnp
import numpy as np
from jax import Array

from jlingam.base.labels import Names
from jlingam.base.result import Result, static
from jlingam.base.status import Status, status_if, worst
from jlingam.runtime.compiling import compiled
from jlingam.runtime.precision import as_float
from jlingam.stats.resampling import row_weights
from jlingam.stats.scaling import COLLINEAR


class Origin(NamedTuple):
    """Where a table comes from, when a bootstrap hands it to an estimator."""

    key: Array  # for the estimator's own random choices; the same for every resample
    notes: dict[Any, Any]  # what estimators found on the whole table, to start resamples from
    scope: object  # the transforms that the bootstrap runs under; see `Table.takes_notes`
    source: "Table | None" = None  # what a resample was drawn from
    seed: Array | None = None  # (2,) which rows it drew


class Table(Result):
    """Standardised rows and their weights.

    Attributes:
        values: (r, m), each column with weighted mean 0 and variance 1.
        weights: (r,), each row's share of the sample, or ``None`` if all are equal.
        n: the size of the sample that the weights describe.
        rows: how many of the r rows are the caller's. The rest repeat those, with weight zero.
        scale: (m,), the standard deviations in the caller's units.
        status: nonzero for traced data that would have raised an error.
        names: the columns' names, if they had any.
        origin: set for the tables of a bootstrap.
    """

    values: Array
    weights: Array | None
    n: Any
    rows: Any
    scale: Array
    status: Array
    names: Names = static(default=None)
    origin: Origin | None = None

    @property
    def _anonymous(self) -> Self:
        return dataclasses.replace(self, names=None, origin=None)

    @property
    def is_tall(self) -> bool:
        """Whether there are enough rows to regress a variable on all the others."""
        r, m = self.values.shape
        return r > m + 1

    @property
    def is_resample(self) -> bool:
        """Whether the weights count the draws of a bootstrap."""
        return self.origin is not None and self.origin.seed is not None

    def in_data_units(self, effects: Array) -> Array:
        """Convert effects (m, m) between standardised columns to the caller's units."""
        return effects * self.scale[:, None] / self.scale[None, :]

    def in_standard_units(self, effects: Array) -> Array:
        """Invert `in_data_units`."""
        return effects * self.scale[None, :] / self.scale[:, None]

    def cut_to(self, length: int) -> "Table":
        """Drop any padding of a concrete table beyond ``length`` rows."""
        if length >= len(self.values):
            return self
        values, weights = padded(np.asarray(self.values)[: self.rows], length)
        return dataclasses.replace(self, values=values, weights=weights)

    @compiled()
    def resampled(self, seed: Array, size: Array) -> "Table":
        """Weight the rows by ``size`` draws, and standardise afresh, as if they were gathered."""
        table = self.reweighted(row_weights(seed, len(self.values), self.rows, size), size)
        constant = (table.scale < COLLINEAR * self.scale).any()
        return dataclasses.replace(
            table, status=worst(table.status, status_if(constant, Status.SINGULAR))
        )

    def reweighted(self, weights: Array, n: Array | int) -> "Table":
        """Standardise by other ``weights`` (r,), which describe a sample of ``n``."""
        centred = self.values - (weights @ self.values)[None, :]
        scale = jnp.maximum(jnp.sqrt(weights @ centred**2), 1e-10)
        return Table(
            centred / scale[None, :], weights, n, self.rows, self.scale * scale, self.status
        )

    def takes_notes(self) -> bool:
        """Tell whether this is a bootstrap's whole table, and values made now will outlive it."""
        if self.origin is None or self.is_resample:
            return False
        return self.origin.scope == jax.extend.core.get_opaque_trace_state()


def padded(rows: np.ndarray, length: int) -> tuple[Array, Array]:
    """Repeat ``rows`` (n, m) up to ``length``, and weight the first n: (length, m), (length,).

    Repeats, unlike zeros, give no function a value that it would not have seen anyway.
    """
    n, m = rows.shape
    values = np.empty((length, m), jnp.result_type(float))
    values[:n] = rows
    values[n:] = values[np.arange(length - n) % n]
    return jax.device_put(values), as_float((np.arange(length) < n) / n)


class NeedsRows(TypeError):
    """An estimator does something with its data that weights cannot stand in for."""


class Sealed:
    """A weighted table, for a caller's estimator to pass to the library's functions.

    It has no attributes and supports no operation. So an estimator that would read weighted rows as
    plain ones fails instead, and the bootstrap then gives it real rows.
    """

    def __init__(self, table: Table) -> None:
        object.__setattr__(self, "table", table)

    def __getattribute__(self, name: str) -> NoReturn:
        raise NeedsRows(name)


def unsealed(sealed: Sealed) -> Table:
    """Open a `Sealed` table."""
    return object.__getattribute__(sealed, "table")
