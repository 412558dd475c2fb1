"""One population with complete rows: stepwise regression proposes, and the noise judges."""

import dataclasses
from typing import Self

import jax.numpy as jnp
from jax import Array, lax

from jlingam.base.result import static
from jlingam.data.table import Table
from jlingam.runtime.lapack import solve
from jlingam.scores.interface import Equations, Score
from jlingam.scores.kernel import Kernel
from jlingam.scores.lagged import clear_effects, odds_by_lag
from jlingam.stats.regression.least_squares import spread
from jlingam.stats.regression.stepwise import stepwise

_LENIENCE = 0.6
SHORTEST_LIST, LONGEST_LIST = 16, 64
_EXTRA_PRICE = 3.0  # an estimated score overstates the evidence; set on development data


class Linear(Score):
    """A BIC for the linear model.

    Attributes:
        columns: (c, r), standardised.
        shares: (r,).
        gram: (c, c).
        markups: (m, c), how many times the price each edge costs.
        longest: the most columns that a proposal tries.
    """

    columns: Array
    shares: Array
    gram: Array
    markups: Array | None
    longest: int = static()

    @classmethod
    def of(cls, table: Table) -> Self:
        """Summarise a table."""
        (r, c), m, rows = table.values.shape, table.variables, table.compressed()
        n = jnp.asarray(table.n, float)
        common = Kernel(), n, jnp.asarray(table.rows, int), jnp.log(n * c), jnp.zeros(()), (m, c), r
        # An order hardly depends on the weakest of a series' many lagged parents.
        longest = LONGEST_LIST if c == m else LONGEST_LIST // 2
        return cls(*common, table.values.T, table.shares, rows.T @ rows, None, longest)

    def propose(
        self, target: Array, allowed: Array, required: Array, start: Array, favoured: Array
    ) -> tuple[Array, Array]:
        row = self.gram[target]
        return self._regressed(target, (row, row[target]), allowed, required, start, favoured)

    def cost(self, targets: Array, effects: Array) -> Array:
        edges = effects != 0
        sizes = edges.sum(axis=1)
        prices = self.criterion.penalty(sizes)
        if self.markups is not None:
            prices *= jnp.sum(self.markups[targets], axis=1, where=edges) / jnp.maximum(sizes, 1)
        return self.noise_costs(targets, effects) + prices

    def noise_costs(self, targets: Array, effects: Array) -> Array:
        """As `cost`, without the edges."""
        return self.noise.costs(targets, *self.equations(targets, effects))

    def equations(self, targets: Array, effects: Array) -> Equations:
        return Equations(self.columns[targets], effects @ self.columns, self.shares, self.n)

    def innovations(self) -> tuple[Array, Array]:
        """As in Hyvarinen, Zhang, Shimizu and Hoyer (2010)."""
        m, c = self.shape
        if c == m:
            return self.columns, self.shares
        slopes = solve(self.gram[m:, m:] + 1e-6 * jnp.eye(c - m), self.gram[m:, :m])
        return self.columns[:m] - slopes.T @ self.columns[m:], self.shares

    def guess(self, order: Array) -> Array | None:
        m, c = self.shape
        return clear_effects(self.gram, self.n, order) if m < c < self.length / 2 else None

    def for_last_choice(self, edges: Array) -> Self:
        (m, c), slope = self.shape, jnp.log(self.n) + _EXTRA_PRICE
        price = slope + super().for_last_choice(edges).price
        last = dataclasses.replace(self, price=price, longest=LONGEST_LIST)
        if c == m:
            return last
        later = (slope + self.n * self.surcharge + odds_by_lag(edges)) / last.criterion.price
        markups = jnp.hstack([jnp.ones((m, m)), later])
        return dataclasses.replace(
            last, markups=markups if self.markups is None else markups * self.markups
        )

    def refine(
        self, target: Array, allowed: Array, required: Array, start: Array
    ) -> tuple[Array, Array]:
        """Choose by least squares, and again after each step of Fisher's scoring."""
        noise, values, row = self.noise, self.columns[target], self.gram[target]
        assert isinstance(noise, Kernel)

        def working(fitted: Array) -> tuple[Array, Array]:
            response = fitted + noise.pull(target, values - fitted, fitted, self.shares, self.n)
            return self.columns @ (self.shares * response), response**2 @ self.shares

        def step(count: Array, last: tuple[Array, Array]) -> tuple[Array, Array]:
            own = row, row[target]
            products = lax.cond(count == 0, lambda: own, lambda: working(last[0] @ self.columns))
            return self._regressed(target, products, allowed, required, last[0], required)

        first = start * allowed, jnp.asarray(True)
        return lax.fori_loop(0, 1 + noise.scoring_steps(target), step, first)

    def _regressed(
        self,
        target: Array,
        products: tuple[Array, Array],
        allowed: Array,
        required: Array,
        start: Array,
        favoured: Array,
    ) -> tuple[Array, Array]:
        """Run `stepwise` on a response with these mean products: (c,), and with itself."""
        c, gram, (cross, square) = len(self.gram), self.gram, products
        masks = allowed, start != 0, required
        markups = None if self.markups is None else self.markups[target]
        if c <= SHORTEST_LIST:
            return stepwise(gram, cross, square, masks, self.criterion, _LENIENCE, markups)
        wanted = 2 * (masks[1] | required) + favoured
        columns, counted = self._shortlist(target, start, allowed, wanted)
        effects, ended = stepwise(
            gram if len(columns) == c else gram[columns][:, columns],
            cross[columns],
            square,
            [mask[columns] & counted for mask in masks],
            self.criterion,
            _LENIENCE,
            None if markups is None else markups[columns],
        )
        return spread(effects, columns, effects != 0, c), ended

    def _shortlist(
        self, target: Array, effects: Array, allowed: Array, wanted: Array
    ) -> tuple[Array, Array]:
        """Choose the columns for a stepwise regression: ``wanted`` ones, then promising ones.

        Returns their indices (k,), and which of them count: padding lengthens k, but not the list.
        """
        c = len(self.gram)
        room = min(c, max(SHORTEST_LIST, min(self.longest, self.length // 8)))
        width = jnp.clip(self.rows // 8, SHORTEST_LIST, self.longest)

        def ranked() -> Array:
            correlations = self.gram[target]
            promise = jnp.abs(correlations - effects @ self.gram) + 0.1 * jnp.abs(correlations)
            return lax.top_k(jnp.where(allowed, promise + 4 * wanted, -1), room)[1]

        if room < c:
            return ranked(), jnp.arange(room) < width
        everyone = jnp.ones(c, bool)
        return jnp.arange(c), lax.cond(
            width < c, lambda: everyone.at[ranked()].set(jnp.arange(c) < width), lambda: everyone
        )
