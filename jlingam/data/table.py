"""Checked data, as rows with weights.

A resample and the padding that lets many lengths share one program are both just weights.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jlingam.base.categories import Categories
from jlingam.base.labels import Names
from jlingam.base.result import Result, static
from jlingam.base.status import Status, status_if, worst
from jlingam.data.fields import Experiments, Gaps, Groups, Levels, Past, Removed
from jlingam.runtime.compiling import compiled
from jlingam.runtime.lapack import cholesky
from jlingam.runtime.precision import as_float, steadying
from jlingam.stats.regression.gaps import completed
from jlingam.stats.regression.least_squares import compress
from jlingam.stats.resampling import block_weights, row_weights, stratified_weights
from jlingam.stats.scaling import COLLINEAR, row_shares


class Table(Result):
    """Standardised rows and their weights.

    Attributes:
        values: (r, c), each column with weighted mean 0 and variance 1.
        weights: (r,), each row's share of the sample, or ``None`` if all are equal.
        n: the size of the sample that the weights describe.
        rows: how many of the r rows are the caller's. The rest repeat those, with weight zero.
        scale: (c,), the standard deviations in the caller's units.
        status: nonzero for traced data that would have raised an error.
        names: the variables' names, if they had any.
        past: for a time series.
        groups: for rows from several populations.
        gaps: for missing cells.
        experiments: for rows from one system, which was disturbed in several ways.
        levels: for categories and counts.
        categories: their levels' names, unless there are only counts that nobody stated.
        drawn: for a bootstrap's resample, the table that it was drawn from and its seed (2,).
        origin: (rows,), each row's place among all the caller's, if they were rearranged.
        removed: for a time series, the cycles, trend and factors that its values lack.
    """

    values: Array
    weights: Array | None
    n: Any
    rows: Any
    scale: Array
    status: Array
    names: Names = static(default=None)
    past: Past | None = None
    groups: Groups | None = None
    gaps: Gaps | None = None
    experiments: Experiments | None = None
    levels: Levels | None = None
    categories: Categories | None = None
    drawn: "tuple[Table, Array] | None" = None
    origin: Any = None
    removed: Removed | None = None

    @property
    def _anonymous(self) -> Self:
        groups = self.groups and dataclasses.replace(self.groups, labels=())
        tried = self.experiments and dataclasses.replace(self.experiments, labels=())
        unread: dict[str, Any] = dict.fromkeys(
            ("names", "categories", "drawn", "origin", "removed")
        )
        return dataclasses.replace(self, groups=groups, experiments=tried, **unread)

    @property
    def drivers(self) -> Array | None:
        """(m,), the variables of a series that have no equation; ``None`` if all have one."""
        return self.past.drivers if self.past else None

    @property
    def exempt(self) -> Array | None:
        """(m,), any variables that have no additive noise to judge, to curve or to stray."""
        return self.levels.kinds > 0 if self.levels else self.drivers

    @property
    def missing_cells(self) -> Array:
        """(m,), how many values each variable lacks, in the rows that count."""
        return _missing_cells(self._anonymous)

    @property
    def is_plain(self) -> bool:
        """Whether the rows are complete, independent, and from one population."""
        return not (self.past or self.groups or self.gaps or self.experiments)

    @property
    def is_tall(self) -> bool:
        """Whether there are enough rows to regress a variable on all the others."""
        r, c = self.values.shape
        if self.drivers is not None:  # their lags may be collinear
            return False
        return self.groups.are_tall if self.groups else r > c + 1

    @property
    def variables(self) -> int:
        """m. The other columns are their past, which has no causes here."""
        return self.values.shape[1] // (self.past.lags + 1 if self.past else 1)

    @property
    def shares(self) -> Array:
        """(r,), the weights, even if they are equal."""
        return row_shares(len(self.values), self.weights)

    @property
    def real(self) -> Array:
        """(r,), the rows that are not padding."""
        sizes = self.groups.sizes if self.groups else jnp.reshape(self.rows, 1)
        return (jnp.arange(len(self.values) // len(sizes))[None] < sizes[:, None]).ravel()

    @property
    def informative(self) -> Array | None:
        """(r, c), the cells that were neither missing nor held at one value; ``None`` if all."""
        if self.experiments:
            return ~self.experiments.held[self.experiments.source]
        return self.gaps.seen if self.gaps else None

    def in_data_units(self, effects: Array) -> Array:
        """Convert effects (..., m, c) between standardised columns to the data's units."""
        return effects * self.scale[..., : self.variables, None] / self.scale[..., None, :]

    def in_standard_units(self, effects: Array) -> Array:
        """Invert `in_data_units`."""
        return effects * self.scale[..., None, :] / self.scale[..., : self.variables, None]

    def compressed(self) -> Array:
        """Return a few rows (k, c) whose products are the covariances; with groups, (g, k, c)."""
        if self.groups:
            return jax.vmap(Table.compressed)(self.by_group())
        rows = compress(self.values, self.weights)
        if self.gaps:
            return cholesky(
                rows.T @ rows + self.gaps.unseen + steadying(1e-6) * jnp.eye(rows.shape[1])
            ).T
        return rows

    def taking(self, columns: Array) -> "Table":
        """Permute the ``columns`` (c,)."""
        values, scale, gaps = self.values[:, columns], self.scale[..., columns], self.gaps
        if gaps:
            unseen = gaps.unseen[..., columns, :][..., columns]
            gaps = Gaps(gaps.seen[:, columns], unseen, gaps.most)
        if tried := self.experiments:
            marks = {name: getattr(tried, name)[:, columns] for name in ("stated", "held", "base")}
            tried = dataclasses.replace(tried, **marks)
        if own := self.levels:
            each = {name: getattr(own, name)[columns] for name in ("kinds", "widths", "ends")}
            own = dataclasses.replace(own, cells=own.cells[:, columns], **each)
        fields: dict[str, Any] = {"gaps": gaps, "experiments": tried, "levels": own}
        table = dataclasses.replace(self, values=values, scale=scale, **fields)
        if self.past and self.past.drivers is not None:
            drivers = self.past.drivers[columns % self.variables][: self.variables]
            return dataclasses.replace(table, past=dataclasses.replace(self.past, drivers=drivers))
        return table

    def by_group(self) -> "Table":
        """Return the groups' own tables, as a stack."""
        assert self.groups
        sizes = self.groups.sizes

        def blocks(rows: Array) -> Array:
            return rows.reshape(len(sizes), -1, *rows.shape[1:])

        shares = blocks(self.shares).sum(axis=1)
        drivers = None if self.drivers is None else jnp.tile(self.drivers[None], (len(sizes), 1))
        if levels := self.levels:
            each = jax.tree.map(lambda a: jnp.broadcast_to(a, (len(sizes), *a.shape)), levels)
            levels = dataclasses.replace(each, cells=blocks(levels.cells))
        return Table(
            blocks(self.values),
            blocks(self.shares) / shares[:, None],
            self.n * shares,
            sizes,
            self.scale,
            jnp.full(len(sizes), self.status),
            past=self.past and Past(blocks(self.past.time), self.past.lags, drivers),
            gaps=self.gaps and dataclasses.replace(self.gaps, seen=blocks(self.gaps.seen)),
            levels=levels,
        )

    def each(self, function: Callable[..., Any], *arrays: Any) -> Any:
        """Return ``function(table, *arrays)``; with groups, stacked over each one's own."""
        if not self.groups:
            return function(self, *arrays)
        return lax.map(lambda own: function(*own), (self.by_group(), *arrays))

    def cut_to(self, length: int) -> "Table":
        """Drop any padding of a concrete table beyond ``length`` rows."""
        if length >= len(self.values) or not self.is_plain:
            return self
        values, weights = jax.device_put(
            tuple(np.asarray(rows)[:length] for rows in (self.values, self.shares))
        )
        if levels := self.levels:
            levels = dataclasses.replace(levels, cells=as_float(np.asarray(levels.cells)[:length]))
        return dataclasses.replace(self, values=values, weights=weights, levels=levels)

    def reweighted(self, weights: Array, n: Array | int) -> "Table":
        """Standardise by other ``weights`` (r,), which describe a sample of ``n``."""
        table = dataclasses.replace(self._anonymous, weights=weights, n=n)
        if self.groups:
            own = jax.vmap(lambda group: group.reweighted(group.shares, group.n))(table.by_group())
            values, scale, status = own.values.reshape(self.values.shape), own.scale, own.status
            gaps = self.gaps and Gaps(self.gaps.seen, own.gaps.unseen, self.gaps.most)  # type: ignore[union-attr]
            table = dataclasses.replace(table, gaps=gaps, status=status.max())
            return dataclasses.replace(table, values=values, scale=scale)
        if gaps := self.gaps:
            columns, unseen, converged = completed(
                self.values.T, gaps.seen.T, gaps.most, weights, n
            )
            centred = columns.T
            scale = jnp.maximum(jnp.sqrt(weights @ centred**2 + jnp.diag(unseen)), 1e-10)
            status = worst(self.status, status_if(~converged, Status.NOT_CONVERGED))
            gaps = Gaps(gaps.seen, unseen / scale[:, None] / scale[None], gaps.most)
            table = dataclasses.replace(table, gaps=gaps, status=status)
        else:
            centred = self.values - (weights @ self.values)[None]
            scale = jnp.maximum(jnp.sqrt(weights @ centred**2), 1e-10)
        return dataclasses.replace(table, values=centred / scale[None], scale=self.scale * scale)

    @compiled()
    def resampled(self, seed: Array, size: Array) -> "Table":
        """Weight the rows by ``size`` draws, and standardise afresh, as if they were gathered.

        A row that is drawn brings its own weight along.
        """
        weights = self._draw(seed, size) * self.shares
        n = size - jnp.rint(size * (1 - self.n / self.rows)).astype(int)
        return self._checked(weights / weights.sum(), n)

    @compiled()
    def weighted(self, shares: Array, n: Array) -> "Table":
        """Give the rows a caller's ``shares`` (r,), of which ``n`` are positive."""
        is_valid = jnp.isfinite(shares).all()
        table = self._checked(jnp.where(is_valid, shares, 1 / len(shares)), n)
        status = worst(table.status, status_if(~is_valid, Status.NOT_FINITE))
        return dataclasses.replace(table, status=status)

    def _checked(self, weights: Array, n: Array) -> "Table":
        table = self.reweighted(weights, n)
        constant = (table.scale < COLLINEAR * self.scale).any()
        status = worst(table.status, status_if(constant, Status.SINGULAR))
        return dataclasses.replace(table, status=status)

    def _draw(self, seed: Array, size: Array) -> Array:
        """Return the weights (r,) of a resample, in which each group or table keeps its share."""

        def of_group(group: Table, number: Array) -> Array:
            draws = jnp.maximum(jnp.rint(group.rows / self.rows * size), 1).astype(int)
            own_seed = seed.at[1].add(number * jnp.uint32(0x9E3779B9))
            return group._draw(own_seed, draws) * group.rows / self.rows

        if self.groups:
            return self.each(of_group, jnp.arange(len(self.scale), dtype=jnp.uint32)).ravel()
        if tried := self.experiments:
            return stratified_weights(seed, tried.source, tried.sizes, size)
        if self.past:  # each row brings its own past; runs keep the dependence that this leaves
            run = jnp.rint(self.rows ** (1 / 3)).astype(int)
            return block_weights(seed, len(self.values), self.rows, size, run)
        return row_weights(seed, len(self.values), self.rows, size)


@compiled()
def _missing_cells(table: Table) -> Array:
    if not table.gaps:
        return jnp.zeros(table.variables, int)
    return jnp.sum(~table.gaps.seen[:, : table.variables] & (table.shares[:, None] > 0), axis=0)


def padded(rows: np.ndarray, length: int) -> tuple[Array, Array]:
    """Repeat ``rows`` (n, m) up to ``length``, and weight the first n: (length, m), (length,).

    Repeats, unlike zeros, give no function a value that it would not have seen anyway.
    """
    n, m = rows.shape
    values = np.empty((length, m), jnp.result_type(float))
    values[:n] = rows
    values[n:] = values[np.arange(length - n) % n]
    return jax.device_put(values), as_float((np.arange(length) < n) / n)
