"""What the core computes on: standardised rows with weights, as arrays alone.

A caller's weights, a resample, a row that is set aside, and the padding that lets many lengths
share one program are all just weights. So the sample size is ``n``, and a shape may be compared
only with the lengths that padding never crosses: m - 1, m + 1, 2m, and below 2m with 32 and 320.
"""

import dataclasses
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jlingam.base.result import Result
from jlingam.base.status import Status, status_if, worst
from jlingam.data.fields import Experiments, Gaps, Groups, Levels, Past
from jlingam.runtime.compiling import compiled
from jlingam.runtime.lanes import select
from jlingam.runtime.lapack import cholesky
from jlingam.runtime.precision import as_float, rounding_ridge
from jlingam.runtime.staging import Numbers, branch, namespace
from jlingam.runtime.steps import at_once
from jlingam.stats import tuning
from jlingam.stats.distributions.censoring import draw_hidden_values
from jlingam.stats.distributions.ties import Side
from jlingam.stats.regression.gaps import impute_by_em
from jlingam.stats.regression.least_squares import compress
from jlingam.stats.resampling import block_weights, row_weights, stratified_weights
from jlingam.stats.scaling import COLLINEAR, second_moments, weights_or_equal

Output = TypeVar("Output")

_SEED_STRIDE = 0x9E3779B9  # 2^32 over the golden ratio, which spaces the groups' seeds evenly


class Table(Result):
    """Standardised rows and their weights. Of c columns, the first m are the variables.

    Attributes:
        values: (r, c), each column with weighted mean 0 and variance 1.
        weights: (r,), which sum to 1; or ``None`` if all are equal.
        n: the size of the sample that the weights describe.
        rows: how many of the r rows are the caller's. The rest repeat those, with weight zero.
        scale: (c,), the standard deviations in the caller's units.
        status: nonzero for traced data that would have raised an error.
        past: for a time series.
        groups: for rows from several populations.
        gaps: for missing cells.
        experiments: for rows from one system, which was disturbed in several ways.
        levels: for categories, counts and two-part variables.
        hidden: (r, c), the `Side` of each cell that a point mass hid, and that holds a draw.
        centre: (2, c), the means in the caller's units, as a fixed origin and the way from there.
            One float would lose the digits of a column with a large offset.
        masses: (3, c), the way from that origin to each floor, ceiling and dropout that hid
            cells; or NaN.
    """

    values: Array
    weights: Array | None
    n: Array | int
    rows: Array | int
    scale: Array
    status: Array
    past: Past | None = None
    groups: Groups | None = None
    gaps: Gaps | None = None
    experiments: Experiments | None = None
    levels: Levels | None = None
    hidden: Array | None = None
    centre: Array | None = None
    masses: Array | None = None

    @property
    def lags(self) -> int:
        """The longest lag; 0 if the table is no time series."""
        return self.past.lags if self.past else 0

    @property
    def variables(self) -> int:
        """m. The other columns are their past, which has no causes here."""
        return self.values.shape[1] // (self.lags + 1)

    @property
    def row_weights(self) -> Array:
        """(r,), the weights, even if they are equal."""
        return weights_or_equal(len(self.values), self.weights)

    @property
    def real(self) -> Array:
        """(r,), the rows that are not padding."""
        sizes = self.groups.sizes if self.groups else jnp.reshape(self.rows, 1)
        return (jnp.arange(len(self.values) // len(sizes))[None] < sizes[:, None]).ravel()

    @property
    def drivers(self) -> Array | None:
        """(m,), the variables of a series that have no equation; ``None`` if all have one."""
        return self.past.drivers if self.past else None

    @property
    def lacks_noise(self) -> Array | None:
        """(m,), any variables with no additive noise: drivers, and those that are no numbers."""
        if not self.levels:
            return self.drivers
        is_discrete = self.levels.kinds[: self.variables] > 0
        return is_discrete if self.drivers is None else is_discrete | self.drivers

    @property
    def has_dummies(self) -> bool:
        """Whether it has levels, and those have dummy columns."""
        return bool(self.levels and self.levels.has_dummies)

    @property
    def informative(self) -> Array | None:
        """(r, c), the cells that were neither missing nor held at one value; ``None`` if all."""
        if self.experiments:
            return ~self.experiments.held[self.experiments.source]
        return self.gaps.seen if self.gaps else None

    @property
    def is_plain(self) -> bool:
        """Whether the rows are complete, independent, and from one population."""
        return not (self.past or self.groups or self.gaps or self.experiments)

    @property
    def is_screen(self) -> bool:
        """Whether the rows are many small experiments."""
        return bool(self.experiments and self.experiments.is_screen)

    @property
    def is_tall(self) -> bool:
        """Whether there are enough rows to regress a variable on all the others."""
        r, c = self.values.shape
        if self.drivers is not None:  # their lags may be collinear
            return False
        return self.groups.are_tall if self.groups else r > c + 1

    @property
    def is_wide(self) -> bool:
        """Whether there are more variables than any one of them can have as parents."""
        return self.variables > tuning.MOST_CANDIDATES

    def in_data_units(self, effects: Array) -> Array:
        """Convert effects (..., m, c) between standardised columns to the data's units."""
        return effects * self.scale[..., : self.variables, None] / self.scale[..., None, :]

    def in_standard_units(self, effects: Array) -> Array:
        """Invert `in_data_units`."""
        return effects * self.scale[..., None, :] / self.scale[..., : self.variables, None]

    def compressed(self) -> Array:
        """Return a few rows R (k, c) for which R'R is the covariance; with groups, (g, k, c)."""
        if self.groups:
            return jax.vmap(Table.compressed)(self.by_group())
        return cholesky(self.covariance()).T if self.gaps else compress(self.values, self.weights)

    def covariance(self) -> Array:
        """Return the covariance (c, c) of one population."""
        covariance = second_moments(self.values.T, self.row_weights)
        if not self.gaps:
            return covariance
        ridge = rounding_ridge(1e-6) * jnp.eye(len(covariance))
        return covariance + self.gaps.missing_covariance + ridge

    def with_missing(self, sides: Array) -> Array:
        """Return the cells' ``sides`` (r, c), with the missing ones marked as such."""
        return jnp.where(self.gaps.seen, sides, np.int8(Side.MISSING)) if self.gaps else sides

    def as_numbers(self) -> "Table":
        """Forget that any variables are categories or counts."""
        return dataclasses.replace(self, levels=None)

    def with_kinds(self, kinds: Numbers | None) -> "Table":
        """Return the table with its possible counts decided, by a fit's ``kinds`` (m,) if any."""
        if not self.levels or kinds is None:
            return self
        return dataclasses.replace(self, levels=self.levels.settled(kinds))

    def take_columns(self, columns: Array) -> "Table":
        """Return the table of these ``columns``, in their order."""
        past, gaps, experiments, levels = self.past, self.gaps, self.experiments, self.levels
        if past and past.drivers is not None:
            drivers = past.drivers[columns % self.variables][: self.variables]
            past = dataclasses.replace(past, drivers=drivers)
        if gaps:
            unseen = gaps.missing_covariance[..., columns, :][..., columns]
            gaps = Gaps(gaps.seen[:, columns], unseen, gaps.most)
        if experiments:
            experiments = dataclasses.replace(
                experiments,
                stated=experiments.stated[:, columns],
                held=experiments.held[:, columns],
                base=experiments.base[:, columns],
            )
        if levels:
            levels = dataclasses.replace(
                levels,
                cells=levels.cells[:, columns],
                kinds=levels.kinds[columns],
                widths=levels.widths[columns],
                ends=levels.ends[columns],
                origins=levels.origins[columns],
                steps=levels.steps[columns],
            )
        return dataclasses.replace(
            self,
            values=self.values[:, columns],
            scale=self.scale[..., columns],
            past=past,
            gaps=gaps,
            experiments=experiments,
            levels=levels,
            **jax.tree.map(
                lambda field: field[..., columns],
                {"hidden": self.hidden, "centre": self.centre, "masses": self.masses},
            ),
        )

    def by_group(self) -> "Table":
        """Return each group's table, as a stack."""
        assert self.groups
        sizes = jnp.asarray(self.groups.sizes)

        def split(rows: Array) -> Array:
            return rows.reshape(len(sizes), -1, *rows.shape[1:])

        def repeated(shared: Array) -> Array:
            return jnp.broadcast_to(shared, (len(sizes), *shared.shape))

        past, gaps, levels = self.past, self.gaps, self.levels
        if past:
            past = Past(split(past.time), past.lags, jax.tree.map(repeated, past.drivers))
        if gaps:
            gaps = dataclasses.replace(gaps, seen=split(gaps.seen))
        if levels:
            levels = dataclasses.replace(jax.tree.map(repeated, levels), cells=split(levels.cells))
        group_weights = split(self.row_weights).sum(axis=1)
        return Table(
            values=split(self.values),
            weights=split(self.row_weights) / group_weights[:, None],
            n=self.n * group_weights,
            rows=sizes,
            scale=self.scale,
            status=repeated(self.status),
            past=past,
            gaps=gaps,
            levels=levels,
            hidden=jax.tree.map(split, self.hidden),
            centre=self.centre,
            masses=self.masses,
        )

    def each(self, function: Callable[..., Output], *arrays: object) -> Output:
        """Return ``function(table, *arrays)``; with groups, stacked over each one's table."""
        if not self.groups:
            return function(self, *arrays)
        return lax.map(lambda of_group: function(*of_group), (self.by_group(), *arrays))

    def cut_to(self, length: int) -> "Table":
        """Drop any padding of a concrete table beyond ``length`` rows."""
        if length >= len(self.values) or not self.is_plain:
            return self

        def cut(rows: Array) -> Array:
            return as_float(np.asarray(rows)[:length])

        levels = self.levels and dataclasses.replace(self.levels, cells=cut(self.levels.cells))
        hidden = jax.tree.map(lambda sides: jax.device_put(np.asarray(sides)[:length]), self.hidden)
        return dataclasses.replace(
            self,
            values=cut(self.values),
            weights=cut(self.row_weights),
            levels=levels,
            hidden=hidden,
        )

    def reweighted(self, weights: Array, n: Array | int) -> "Table":
        """Standardise by other ``weights`` (r,), which describe a sample of ``n``."""
        table = dataclasses.replace(self, weights=weights, n=n)
        if self.groups:
            return table._with_groups_standardised()
        if gaps := self.gaps:
            columns, unseen, converged = impute_by_em(
                self.values.T, gaps.seen.T, gaps.most, weights, n
            )
            centred = columns.T
            means = jnp.mean(self.values - centred, axis=0, where=gaps.seen)
            scale = jnp.maximum(jnp.sqrt(weights @ centred**2 + jnp.diag(unseen)), 1e-10)
            status = worst(self.status, status_if(~converged, Status.NOT_CONVERGED))
            gaps = Gaps(gaps.seen, unseen / scale[:, None] / scale[None], gaps.most)
            table = dataclasses.replace(table, gaps=gaps, status=status)
        else:
            means = weights @ self.values
            centred = self.values - means[None]
            scale = jnp.maximum(jnp.sqrt(weights @ centred**2), 1e-10)
        centre = None if self.centre is None else self.centre.at[1].add(means * self.scale)
        return dataclasses.replace(
            table, values=centred / scale[None], scale=self.scale * scale, centre=centre
        )

    @compiled()
    def resampled(self, seed: Array, size: Array) -> "Table":
        """Weight the rows by ``size`` draws, and standardise afresh, as if they were gathered.

        A row that is drawn brings its own weight along.
        """
        weights = self._draw(seed, size) * self.row_weights
        n = size - jnp.rint(size * (1 - self.n / self.rows)).astype(int)
        table = self._reweighted_unless_constant(weights / weights.sum(), n)
        return table if table.hidden is None else table.redrawn(seed)

    @compiled()
    def redrawn(self, seed: Array) -> "Table":
        """Draw the ``hidden`` cells afresh from a ``seed`` (2,). The draws have no derivative."""
        assert self.hidden is not None
        drawn = at_once(_draw_if_any)(lax.stop_gradient(self), seed)
        values = jnp.where(self.hidden == Side.NONE, self.values, drawn)
        table = dataclasses.replace(self, values=values).reweighted(self.row_weights, self.n)
        return select(self.hidden.any(), dataclasses.replace(table, weights=self.weights), self)

    @compiled()
    def weighted(self, weights: Array, n: Array) -> "Table":
        """Give the rows a caller's ``weights`` (r,), which sum to 1 and are worth ``n`` rows."""
        is_valid = jnp.isfinite(weights).all()
        table = self._reweighted_unless_constant(jnp.where(is_valid, weights, 1 / len(weights)), n)
        status = worst(table.status, status_if(~is_valid, Status.NOT_FINITE))
        return dataclasses.replace(table, status=status)

    @compiled()
    def missing_cells(self) -> Array:
        """Count the values (m,) that each variable lacks, in the rows that have weight."""
        if not self.gaps:
            return jnp.zeros(self.variables, int)
        return jnp.sum(
            ~self.gaps.seen[:, : self.variables] & (self.row_weights[:, None] > 0), axis=0
        )

    def _with_groups_standardised(self) -> "Table":
        stack = jax.vmap(lambda group: group.reweighted(group.row_weights, group.n))(
            self.by_group()
        )
        gaps = (
            self.gaps
            and stack.gaps
            and dataclasses.replace(self.gaps, missing_covariance=stack.gaps.missing_covariance)
        )
        return dataclasses.replace(
            self,
            values=stack.values.reshape(self.values.shape),
            scale=stack.scale,
            centre=stack.centre,
            status=stack.status.max(),
            gaps=gaps,
        )

    def _reweighted_unless_constant(self, weights: Array, n: Array) -> "Table":
        """As `reweighted`, with a status if a column is left with one value."""
        table = self.reweighted(weights, n)
        constant = (table.scale < COLLINEAR * self.scale).any()
        status = worst(table.status, status_if(constant, Status.SINGULAR))
        return dataclasses.replace(table, status=status)

    def _draw(self, seed: Array, size: Array) -> Array:
        """Return the weights (r,) of a resample, in which each group or table keeps its share."""

        def of_group(group: Table, number: Array) -> Array:
            draws = jnp.maximum(jnp.rint(group.rows / self.rows * size), 1).astype(int)
            group_seed = seed.at[1].add(number * jnp.uint32(_SEED_STRIDE))
            return group._draw(group_seed, draws) * group.rows / self.rows

        if self.groups:
            return self.each(of_group, jnp.arange(len(self.scale), dtype=jnp.uint32)).ravel()
        if self.experiments:
            return stratified_weights(seed, self.experiments.source, self.experiments.sizes, size)
        if self.past:  # each row brings its past; blocks keep the dependence that this leaves
            block = jnp.rint(self.rows ** (1 / 3)).astype(int)
            return block_weights(seed, len(self.values), self.rows, size, block)
        return row_weights(seed, len(self.values), self.rows, size)


def centre_at(means: Numbers) -> Array:
    """Return the ``centre`` (2, c) of a table whose columns have these ``means`` (c,)."""
    xp = namespace(means)
    origin = means.astype(jnp.result_type(float))
    return as_float(xp.stack([origin, means - origin]))


def padded(rows: np.ndarray, length: int) -> tuple[Array, Array]:
    """Repeat ``rows`` (n, m) up to ``length``, and weight the first n: (length, m), (length,).

    Repeats, unlike zeros, give no function a value that it would not have seen anyway.
    """
    n, m = rows.shape
    values = np.empty((length, m), jnp.result_type(float))
    values[:n] = rows
    values[n:] = values[np.arange(length - n) % n]
    return jax.device_put(values), as_float((np.arange(length) < n) / n)


def _draw_if_any(table: Table, seed: Array) -> Array:
    """Return the values (r, c) with draws. In a batch, only tables that hide cells pay for it."""
    assert table.hidden is not None
    return branch(table.hidden.any(), lambda: _draw_hidden(table, seed), lambda: table.values)


@compiled()
def _draw_hidden(table: Table, seed: Array) -> Array:
    """Return the values (r, c), with a draw in each cell that a point mass hid."""

    def of_population(table: Table) -> Array:
        assert table.hidden is not None
        experiments = table.experiments
        by_table = (experiments.source, len(experiments.sizes)) if experiments else None
        sides = table.with_missing(table.hidden)
        sample = table.row_weights, jnp.asarray(table.n, float)
        return draw_hidden_values(table.values.T, sides.T, *sample, seed, by_table).T

    return table.each(of_population).reshape(table.values.shape)
