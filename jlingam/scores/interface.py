"""What a search asks of a score, and what a score asks of a model of the noise.

A cost is on the scale of twice a negative log likelihood. Of a table's c columns the first m are
variables; any others are their past, which may affect them. A variable's ``effects`` (c,) are
nonzero for its parents, and their values are the score's own business.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jlingam.base.result import Result, static
from jlingam.stats.regression.stepwise import Criterion
from jlingam.stats.scaling import unit_variance

_RESOLUTION = 2.0**-14  # well above float32's rounding of a mean cost


class Equations(NamedTuple):
    """k variables beside what their parents predict, in the rows that can show it."""

    values: Array  # (k, r)
    fitted: Array  # (k, r)
    parents: Array  # (k, p, r) each one's strongest parents; rows of zeros if it has fewer
    shares: Array  # (r,), or (k, r) if each has rows of its own
    n: Array  # (), or (k,)

    @property
    def residuals(self) -> Array:
        """(k, r)."""
        return self.values - self.fitted

    def each(self, function: Callable[..., Any], *stacks: Array) -> Any:
        """Return ``function(*stacks, equations)``, for equations that have their rows in common."""
        if self.shares.ndim == 1:
            return function(*stacks, self)

        def of_one(task: tuple[Any, ...]) -> Any:
            own, (*rows, shares, n) = task
            single = Equations(*(row[None] for row in rows), shares, n)  # type: ignore[call-arg]
            found = function(*(row[None] for row in own), single)
            return jax.tree.map(lambda stack: stack[0], found)

        return lax.map(of_one, (stacks, self))


class Noise(Result):
    """How a variable scatters about what its parents predict. A new one needs `costs` alone."""

    # An estimated density is dear, and rewards chance, so it leaves the edges to a regression.
    is_estimated: ClassVar[bool] = False

    def costs(self, targets: Array, fits: Equations) -> Array:
        """Return the costs (k,) of ``targets`` (k,), whose ``fits`` have their rows in common."""
        raise NotImplementedError

    def for_lengths(self, *lengths: int) -> "Noise":
        """Get ready for residuals of these lengths, just before a fit."""
        return self

    def negentropy(self, unit: Array, shares: Array) -> Array:
        """Tell how cheap each standardised row (..., r) is as noise, to find a first order by."""
        rows = unit_variance(unit.reshape(-1, len(shares)), shares)
        alone = Equations(rows, 0 * rows, 0 * rows[:, None], shares, jnp.asarray(0.5))
        costs = self.costs(jnp.zeros(len(rows), int), alone)
        # Rounding must not choose between directions that tie.
        return -(jnp.rint(costs / _RESOLUTION) * _RESOLUTION).reshape(unit.shape[:-1])

    def per_row(self, targets: Array, costs: Array, n: Array, variance: Array) -> Array:
        """Carry ``costs`` (k,), seen in only ``n`` (k,) rows, over to a row of the whole table."""
        return costs / n


class Score(Result):
    """A table's sufficient statistics, which can `propose` parents and give their `cost`.

    Attributes:
        noise: what judges a residual.
        n: the size of the sample.
        rows: the table's rows, whatever their weights; the effort of a search follows it.
        price: of an edge.
        surcharge: its further price for each row, if the model misfits.
        shape: (m, c).
        length: how many values a residual has.
    """

    noise: Noise
    n: Array
    rows: Array
    price: Array
    surcharge: Array
    shape: tuple[int, int] = static()
    length: int = static()

    def propose(
        self, target: Array, allowed: Array, required: Array, start: Array, favoured: Array
    ) -> tuple[Array, Array]:
        """Choose parents quickly, from the effects ``start``. The masks are (c,).

        If only some columns can be tried, the ``favoured`` are among them. Returns the effects
        (c,), and whether the choice converged.
        """
        raise NotImplementedError

    def cost(self, targets: Array, effects: Array) -> Array:
        """Return the costs (k,) of ``targets`` (k,) with proposed ``effects`` (k, c).

        They include the edges' prices. A search remembers them by the parents alone.
        """
        raise NotImplementedError

    def equations(self, targets: Array, effects: Array) -> Equations:
        """Set ``targets`` (k,) beside what their ``effects`` (k, c) predict."""
        raise NotImplementedError

    def pooled(self) -> tuple[Array, Array]:
        """Return the columns (c, r) and the rows' shares (r,), as one population."""
        raise NotImplementedError

    def within_tables(self) -> Array | None:
        """Return those columns (c, r) standardised in each table, if `pooled` ones are not."""
        return None

    def innovations(self) -> tuple[Array, Array]:
        """Return what their past leaves of the variables (m, r), and the rows' shares (r,)."""
        raise NotImplementedError

    def slopes(self, parents: Array) -> tuple[Array, Array]:
        """Regress each variable on its ``parents`` (m, c): slopes (m, c), and robust variances."""
        raise NotImplementedError

    def guess(self, order: Array) -> Array | None:
        """Suggest effects (m, c) to start from, where none at all would be a poor start."""
        return None

    def has_fair_rows(self, effects: Array) -> Array | bool:
        """Mark the variables (m,) whose `equations` have rows that their noise did not select."""
        return True

    def is_exact(self, target: Array) -> Array | bool:
        """Tell whether a variable's cost is fit to choose its parents by, at the last."""
        return not self.noise.is_estimated

    def with_curves(self, wanted: Array) -> Self:
        """Propose parents by their curves too, if that is ``wanted`` and this score can."""
        return self

    def hides_curves(self, effects: Array) -> Array | None:
        """Mark the variables (m,) with curves that their residuals cannot show, if any can."""
        return None

    def price_of_misfit(self, order: Array, effects: Array, gram: Array) -> Array:
        """Say how much more an edge must cost, by what the ``effects`` of an ``order`` leave out.

        The ``gram`` (3c, 3c) is that of the `pooled` columns and their curves.
        """
        return jnp.zeros(())

    def for_last_choice(self, edges: Array) -> Self:
        """Take the odds against an edge from the density of the ``edges`` (m, c) found so far."""
        m = self.shape[0]
        return dataclasses.replace(self, price=odds(m * (m - 1) / 2, edges[:, :m].sum()))

    def refine(
        self, target: Array, allowed: Array, required: Array, start: Array
    ) -> tuple[Array, Array]:
        """As `propose`, with the care that the last choice deserves."""
        return self.propose(target, allowed, required, start, required)

    @property
    def work(self) -> int:
        """How many values one `cost` reads."""
        return self.length

    @property
    def criterion(self) -> Criterion:
        """What a proposal minimises."""
        return Criterion(self.n, self.price + self.n * self.surcharge)


def odds(pairs: float, edges: Array) -> Array:
    """Price an edge by the odds against it, where so many of the ``pairs`` have ``edges``."""
    return 2 * jnp.log(jnp.maximum((pairs - edges + 1) / (edges + 1), 1))
