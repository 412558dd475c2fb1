"""What a table may have besides its values: a past, groups, gaps, experiments and levels."""

from typing import NamedTuple

from jax import Array

from jlingam.base.categories import Kind
from jlingam.base.result import Result, static
from jlingam.runtime.staging import Numbers
from jlingam.stats.regression.blocks import Blocks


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
    """

    source: Array
    sizes: Array
    stated: Array
    held: Array
    base: Array
    target_penalty: Array
    is_closed: Array


class Levels(Result):
    """Some variables are categories or counts. A category's values are its levels' numbers.

    A term is a column of a design matrix: a number, a count, or the dummy of one level.

    Attributes:
        cells: (r, m), the values before they were standardised; 0 and 1 if there are only two.
        kinds: (m,), each a `Kind`.
        widths: (m,), the terms that stand for each variable: 1, or its levels less one.
        ends: (m, 2), the least and the greatest values.
        terms: the sum of the widths.
        widest: their greatest, but at least 2.
    """

    cells: Array
    kinds: Array
    widths: Array
    ends: Array
    terms: int = static()
    widest: int = static()

    @property
    def blocks(self) -> Blocks:
        """Which terms stand for which variable."""
        return Blocks.of(self.widths, self.terms, self.widest)

    @property
    def is_category(self) -> Array:
        """(m,), the variables with levels, which counts are not."""
        return self.kinds >= Kind.UNORDERED
