"""One population with complete rows: stepwise regression proposes, and the noise judges."""

import dataclasses
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jlingam.base.result import static
from jlingam.base.status import is_traced
from jlingam.data.table import Table
from jlingam.runtime.lapack import solve
from jlingam.runtime.precision import steadying
from jlingam.runtime.workarounds import matvec
from jlingam.scores.curved import Curves, curves_of, least_real_gain_in, linear_part
from jlingam.scores.interface import Equations, Score
from jlingam.scores.kernel import Kernel
from jlingam.scores.lagged import clear_effects, odds_by_lag
from jlingam.stats import tuning
from jlingam.stats.regression.least_squares import (
    compress,
    regress_on_parents,
    robust_variances,
    spread,
)
from jlingam.stats.regression.stepwise import stepwise


def list_length(rows: Any, longest: int) -> Any:
    """Count the columns that a proposal tries with so many ``rows``."""
    xp = jnp if is_traced(rows) else np
    return xp.clip(rows // tuning.ROWS_FOR_A_CANDIDATE, tuning.SHORTEST_LIST, longest)


class Linear(Score):
    """A BIC for the linear model.

    Attributes:
        columns: (c, r), standardised.
        shares: (r,).
        gram: (c, c).
        markups: (m, c), how many times the price each edge costs.
        longest: the most columns that a proposal tries.
        curves: the columns' curves, if a parent may be proposed for those.
    """

    columns: Array
    shares: Array
    gram: Array
    markups: Array | None
    longest: int = static()
    curves: Curves | None = None

    @classmethod
    def of(cls, table: Table) -> Self:
        """Summarise a table."""
        (r, c), m, rows = table.values.shape, table.variables, table.compressed()
        n = jnp.asarray(table.n, float)
        common = Kernel(), n, jnp.asarray(table.rows, int), jnp.log(n * c), jnp.zeros(()), (m, c), r
        # An order hardly depends on the weakest of a series' many lagged parents.
        longest = tuning.LONGEST_LIST if c == m else tuning.LONGEST_LIST // 2
        return cls(*common, table.values.T, table.shares, rows.T @ rows, None, longest)

    def propose(
        self, target: Array, allowed: Array, required: Array, start: Array, favoured: Array
    ) -> tuple[Array, Array]:
        row = (self.curves or self).gram[target]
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
        return self.noise.costs(targets, self.equations(targets, effects))

    def equations(self, targets: Array, effects: Array) -> Equations:
        sizes, strongest = lax.top_k(
            jnp.abs(effects), min(tuning.SMOOTH_PARENTS, len(self.gram) - 1)
        )
        parents = self.columns[strongest] * (sizes > 0)[..., None]
        return Equations(
            self.columns[targets], effects @ self.columns, parents, self.shares, self.n
        )

    def pooled(self) -> tuple[Array, Array]:
        return self.columns, self.shares

    def innovations(self) -> tuple[Array, Array]:
        """As in Hyvarinen, Zhang, Shimizu and Hoyer (2010)."""
        m, c = self.shape
        if c == m:
            return self.columns, self.shares
        slopes = solve(self.gram[m:, m:] + steadying(1e-6) * jnp.eye(c - m), self.gram[m:, :m])
        return self.columns[:m] - slopes.T @ self.columns[m:], self.shares

    def slopes(self, parents: Array) -> tuple[Array, Array]:
        slopes = regress_on_parents(compress(self.columns.T, self.shares), parents)
        return slopes, robust_variances(self.columns.T, self.shares, self.n, slopes, parents)

    def guess(self, order: Array) -> Array | None:
        m, c = self.shape
        return clear_effects(self.gram, self.n, order) if m < c < self.length / 2 else None

    def with_curves(self, wanted: Array) -> Self:
        return dataclasses.replace(self, curves=curves_of(self.columns, self.shares, wanted))

    def price_of_misfit(self, order: Array, effects: Array, gram: Array) -> Array:
        least = least_real_gain_in(order, gram, self.n)
        return jnp.maximum(least - self.for_last_choice(effects != 0).price, 0)

    def for_last_choice(self, edges: Array) -> Self:
        (m, c), slope = self.shape, jnp.log(self.n) + tuning.EXTRA_PRICE
        price = slope + super().for_last_choice(edges).price
        last = dataclasses.replace(self, price=price, longest=tuning.LONGEST_LIST)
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
        noise, (terms, gram) = self.noise, (self.curves or (self.columns, self.gram))[:2]
        assert isinstance(noise, Kernel)

        def working(effects: Array) -> tuple[Array, Array]:
            response = noise.working_response(self.equations(target[None], effects[None]))
            return matvec(terms, self.shares * response), response**2 @ self.shares

        def step(count: Array, last: tuple[Array, Array]) -> tuple[Array, Array]:
            own = gram[target], gram[target, target]
            products = lax.cond(count == 0, lambda: own, lambda: working(last[0]))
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
        """Run `stepwise` on a response, given its mean products with each term and with itself."""
        c, gram, (cross, square) = len(self.gram), (self.curves or self).gram, products
        masks = allowed, start != 0, required
        markups = None if self.markups is None else self.markups[target]
        if c <= tuning.SHORTEST_LIST and not self.curves:
            return stepwise(gram, cross, square, masks, self.criterion, tuning.LENIENCE, markups)
        columns, counted = self._shortlist(
            target, start, allowed, 2 * (masks[1] | required) + favoured
        )
        tried = (
            [mask[columns] & counted for mask in masks] if c > tuning.SHORTEST_LIST else list(masks)
        )
        if self.curves:
            columns, tried = self.curves.joined(columns, tried, cross, start, allowed)
        effects, ended = stepwise(
            gram if len(columns) == c == len(gram) else gram[columns][:, columns],
            cross[columns],
            square,
            tried,
            self.criterion,
            tuning.LENIENCE,
            None if markups is None else markups[columns % c],
        )
        if self.curves:
            return linear_part(jnp.zeros(len(gram)).at[columns].set(effects)), ended
        return spread(effects, columns, effects != 0, c), ended

    def _shortlist(
        self, target: Array, effects: Array, allowed: Array, wanted: Array
    ) -> tuple[Array, Array]:
        """Choose the columns for a stepwise regression: ``wanted`` ones, then promising ones.

        Returns their indices (k,), and which of them count: padding lengthens k, but not the list.
        """
        if (c := len(self.gram)) <= tuning.SHORTEST_LIST:
            return jnp.arange(c), jnp.ones(c, bool)
        room = min(c, int(list_length(self.length, self.longest)))
        width = list_length(self.rows, self.longest)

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
