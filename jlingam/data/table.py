"""Checked data, as rows with weights.

A resample and the padding that lets many lengths share one program are both just weights.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.extend.core
import jax.numpy as jnp
import numpy as np
from jax import Array

from jlingam.base.labels import Names
from jlingam.base.result import Result, static
from jlingam.base.status import Status, status_if, worst
from jlingam.data.layouts import Groups, Layout
from jlingam.runtime.compiling import compiled
from jlingam.runtime.precision import as_float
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
        layout: says if the table is a time series, has groups or has gaps.
    """

    values: Array
    weights: Array | None
    n: Any
    rows: Any
    scale: Array
    status: Array
    names: Names = static(default=None)
    origin: Origin | None = None
    layout: Layout = dataclasses.field(default_factory=Layout)

    @property
    def _anonymous(self) -> Self:
        return dataclasses.replace(self, names=None, origin=None, layout=self.layout._anonymous)

    @property
    def is_tall(self) -> bool:
        """Whether there are enough rows to regress a variable on all the others."""
        r, m = self.values.shape
        return self.layout.are_tall if isinstance(self.layout, Groups) else r > m + 1

    @property
    def variables(self) -> int:
        """How many variables there are; in a time series, the other columns are their past."""
        return self.layout.variables(self.values.shape[1])

    @property
    def is_resample(self) -> bool:
        """Whether the weights count the draws of a bootstrap."""
        return self.origin is not None and self.origin.seed is not None

    def in_data_units(self, effects: Array) -> Array:
        """Convert effects (..., variables, m) between standardised columns to the data's units."""
        return effects * self.scale[..., : self.variables, None] / self.scale[..., None, :]

    def in_standard_units(self, effects: Array) -> Array:
        """Invert `in_data_units`."""
        return effects * self.scale[..., None, :] / self.scale[..., : self.variables, None]

    def compressed(self) -> Array:
        """Return a few rows (k, m) with the same regressions; with groups, (g, k, m)."""
        return self.layout.compressed(self.values, self.weights)

    def taking(self, columns: Array) -> "Table":
        """Permute the ``columns`` (m,)."""
        values, scale = self.values[:, columns], self.scale[..., columns]
        layout = self.layout.taking(columns)
        return dataclasses.replace(self, values=values, scale=scale, layout=layout)

    def each_group(self, function: Callable[..., Any], *stacks: Any) -> Any:
        """Stack ``function(a group's own table, its entry of each of the stacks)``."""
        assert isinstance(self.layout, Groups)
        values, weights, shares = self.layout.blocks(self.values, self.weights)
        n, status = jnp.rint(self.n * shares).astype(int), jnp.full(len(shares), self.status)
        tables = Table(values, weights, n, self.layout.sizes, self.scale, status)
        return self.layout.each(function)(tables, *stacks)

    def cut_to(self, length: int) -> "Table":
        """Drop any padding of a concrete table beyond ``length`` rows."""
        if length >= len(self.values) or not self.layout.is_plain:
            return self
        values, weights = padded(np.asarray(self.values)[: self.rows], length)
        return dataclasses.replace(self, values=values, weights=weights)

    @compiled()
    def resampled(self, seed: Array, size: Array) -> "Table":
        """Weight the rows by ``size`` draws, and standardise afresh, as if they were gathered."""
        return self._checked(self.layout.drawn(seed, len(self.values), self.rows, size), size)

    @compiled()
    def weighted(self, shares: Array, n: Array) -> "Table":
        """Give the rows a caller's ``shares`` (r,), of which ``n`` are positive."""
        is_valid = jnp.isfinite(shares).all()
        table = self._checked(jnp.where(is_valid, shares, 1 / len(shares)), n)
        return dataclasses.replace(
            table, status=worst(table.status, status_if(~is_valid, Status.NOT_FINITE))
        )

    def _checked(self, weights: Array, n: Array) -> "Table":
        table = self.reweighted(weights, n)
        constant = (table.scale < COLLINEAR * self.scale).any()
        return dataclasses.replace(
            table, status=worst(table.status, status_if(constant, Status.SINGULAR))
        )

    def reweighted(self, weights: Array, n: Array | int) -> "Table":
        """Standardise by other ``weights`` (r,), which describe a sample of ``n``."""
        values, scale, layout, status = self.layout.standardised(self.values, weights, n)
        status = worst(self.status, status)
        return Table(values, weights, n, self.rows, self.scale * scale, status, layout=layout)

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
