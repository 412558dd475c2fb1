"""What a table may have besides its values: a past, groups, gaps, experiments and levels."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jlingam.base.categories import Kind
from jlingam.base.result import Result, static
from jlingam.runtime.compiling import compiled
from jlingam.runtime.staging import Numbers
from jlingam.stats.regression.blocks import Blocks
from jlingam.stats.regression.disturbed import KnownTargets

_PROHIBITIVE = 1e9  # as a penalty


class Past(Result):
    """Each row is a time step: the m variables, then the same one step earlier, and so on.

    Attributes:
        time: (r,), each row's distance from the middle of its recording.
        lags: the longest lag.
        drivers: (m,), the variables that have no equation, and may have no noise; or ``None``.
        factors: how many hidden common factors were subtracted.
    """

    time: Array
    lags: int = static()
    drivers: Array | None = None
    factors: Numbers | None = None


class Removed(NamedTuple):
    """What was subtracted from a series. With groups, each has a leading axis for them."""

    periods: Array  # (k,), then zeros
    trend: Array  # its degree
    loadings: Array  # (m, factors) in the data's units, then zeros


class Groups(Result):
    """The rows are g blocks of one length, each padded and standardised on its own.

    Whatever describes a population, such as its deviations, gains a leading axis for the groups.

    Attributes:
        sizes: (g,), the rows of each.
        are_tall: whether each has enough to regress a variable on all the others.
    """

    sizes: Numbers
    are_tall: bool = static()


class Gaps(Result):
    """Some cells are missing, and hold their conditional mean given the rest of their row.

    Attributes:
        seen: (r, c), the cells that are not missing.
        missing_covariance: (c, c), the mean conditional covariance of the missing cells. The
            covariance of the values lacks it, since a cell that was filled in has no noise.
        most: no row lacks more cells.
    """

    seen: Array
    missing_covariance: Array
    most: int = static()

    def together(self, weights: Array) -> Array:
        """Return the total weight (c, c) of the rows in which both columns of a pair were seen."""
        return (self.seen.T * weights[None]) @ self.seen


class Experiments(Result):
    """The rows are g tables laid end to end, which are padded and standardised as one.

    Attributes:
        source: (r,), each row's table.
        sizes: (g,), the rows of each.
        stated: (g, m), the variables that each is said to have acted on.
        held: (g, m), those that it kept at one value.
        base: (g, m), for each variable one table, which shows it undisturbed.
        target_penalty: (g,), the penalty on a further target, beyond that on its parameters.
        is_closed: whether no further target is looked for.
        is_screen: whether the tables are many and small, and so are judged by their means.
        has_replicates: whether any table has several rows.
    """

    source: Array
    sizes: Array
    stated: Array
    held: Array
    base: Array
    target_penalty: Array
    is_closed: Array
    is_screen: bool = static(default=False)
    has_replicates: bool = static(default=True)

    @property
    def is_reference(self) -> Array:
        """(g,), the table that is the ``base`` of most variables, if one is."""
        return 2 * self.base.sum(axis=1) > self.base.shape[1]

    def without_side_effects(self, is_wanted: Array | bool = True) -> "Experiments":
        """Rule out any further target in the tables that have theirs stated."""
        is_ruled_out = self.stated.any(axis=1) & is_wanted
        penalties = jnp.where(is_ruled_out, _PROHIBITIVE, self.target_penalty)
        return dataclasses.replace(self, target_penalty=penalties)

    def known_targets(self, response: Array, misfit_penalty: Array) -> KnownTargets:
        """Return what is known of one variable in each table."""
        return KnownTargets(
            stated=self.stated[:, response],
            held=self.held[:, response],
            base=self.base[:, response],
            # A misfit can pass for a target as well as for an edge, so neither may be the cheaper.
            penalty=self.target_penalty + misfit_penalty,
            is_closed=self.is_closed,
        )


class Levels(Result):
    """Some variables are not plain numbers. A category's values are its levels' numbers.

    A term is a column of a design matrix: a number, a count, or the dummy of one level.

    Attributes:
        cells: (r, c), each value as the number of steps from its origin, so 0 and 1 if there are
            only two. For a two-part variable, 0 at its point mass and 1 elsewhere.
        kinds: (c,), each a `Kind`. The earlier values of a series count as numbers.
        widths: (c,), the terms that stand for each variable: 1, or its levels less one.
        ends: (c, 2), the least and the greatest values.
        origins: (c,), in the caller's units.
        steps: (c,), likewise.
        terms: the sum of the widths.
        widest: their greatest, but at least 2.
    """

    cells: Array
    kinds: Array
    widths: Array
    ends: Array
    origins: Array
    steps: Array
    terms: int = static()
    widest: int = static()

    @compiled()
    def settled(self, kinds: Numbers) -> "Levels":
        """Give each possible count its kind in a fit's ``kinds`` (m,), if it is one there."""
        kinds = jnp.pad(kinds, (0, self.kinds.shape[-1] - len(kinds)))
        kinds = jnp.broadcast_to(jnp.where(kinds <= Kind.COUNT, kinds, 0), self.kinds.shape)
        is_open = self.kinds == Kind.MAYBE_COUNT
        return dataclasses.replace(self, kinds=jnp.where(is_open, kinds, self.kinds))

    @property
    def blocks(self) -> Blocks:
        """Which terms stand for which variable."""
        return Blocks.of(self.widths, self.terms, self.widest)

    @property
    def has_dummies(self) -> bool:
        """Whether a category has three levels or more, and so several terms."""
        return self.terms > self.widths.shape[-1]

    @property
    def is_category(self) -> Array:
        """(c,), the variables with levels, which counts are not."""
        return (self.kinds == Kind.UNORDERED) | (self.kinds == Kind.ORDERED)
