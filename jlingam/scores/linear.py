"""One population with complete rows: stepwise regression proposes, and the noise judges."""

import dataclasses
from typing import Self

import jax.numpy as jnp
from jax import Array, lax

from jlingam.data.table import Table
from jlingam.runtime.workarounds import matvec
from jlingam.scores.curved import Curves, curves_of, linear_part
from jlingam.scores.interface import Equations, Score, base_score
from jlingam.scores.kernel import Kernel
from jlingam.scores.penalties import total_penalty
from jlingam.stats import tuning
from jlingam.stats.regression.least_squares import compress, regress_on_parents, robust_variances
from jlingam.stats.regression.stepwise import Candidates, stepwise


def shortlist_length(rows: int, longest: int) -> int:
    """Return how many columns a proposal tries, with so many ``rows``."""
    return min(max(rows // tuning.ROWS_PER_CANDIDATE, tuning.FEWEST_CANDIDATES), longest)


class Linear(Score):
    """A BIC for the linear model. Effects are standardised slopes.

    Attributes:
        gram: (c, c), the columns' correlations.
        curves: the columns' curves, if a parent may be proposed for those.
    """

    gram: Array
    curves: Curves | None

    @staticmethod
    def of(table: Table, misfit: Array | float = 0.0) -> "Linear":
        """Summarise a table."""
        rows = table.compressed()
        return Linear(**vars(base_score(table, Kernel(), misfit)), gram=rows.T @ rows, curves=None)

    def with_curves(self, wanted: Array) -> Self:
        """Return a score that proposes parents for their curves too, unless ``wanted`` is 0."""
        return dataclasses.replace(self, curves=curves_of(self.columns, self.weights, wanted))

    def propose(
        self, target: Array, allowed: Array, required: Array, start: Array, favoured: Array
    ) -> tuple[Array, Array]:
        m, c = self.shape
        # An order hardly depends on the weakest of a series' many lagged parents.
        longest = tuning.MOST_CANDIDATES if c == m else tuning.MOST_CANDIDATES // 2
        products = self._products(target)
        return self._select(target, products, allowed, required, start, favoured, longest)

    def refine(
        self, target: Array, allowed: Array, required: Array, start: Array
    ) -> tuple[Array, Array]:
        """Choose by least squares, and again after each step of Fisher's scoring."""
        noise, terms = self.noise, self.curves.terms if self.curves else self.columns
        if not isinstance(noise, Kernel):
            return self._by_least_squares(target, allowed, required, start)

        def working_products(effects: Array) -> tuple[Array, Array]:
            response = noise.working_response(self.equations(target[None], effects[None]))
            return matvec(terms, self.weights * response), response**2 @ self.weights

        def step(count: Array, last: tuple[Array, Array]) -> tuple[Array, Array]:
            effects, longest = last[0], tuning.MOST_CANDIDATES
            products = lax.cond(
                count == 0, lambda _: self._products(target), working_products, effects
            )
            return self._select(target, products, allowed, required, effects, required, longest)

        first = jnp.where(allowed, start, 0), jnp.asarray(True)
        return lax.fori_loop(0, 1 + noise.scoring_steps(target), step, first)

    def cost(self, targets: Array, effects: Array) -> Array:
        penalty = total_penalty(self.penalties[targets], effects != 0, self.n)
        return self.deviance(targets, effects) + penalty

    def deviance(self, targets: Array, effects: Array) -> Array:
        """Return `cost` (k,) without the edges' penalties."""
        return self.noise.costs(targets, self.equations(targets, effects))

    def equations(self, targets: Array, effects: Array) -> Equations:
        count = min(tuning.SMOOTH_PARENTS, len(self.gram) - 1)
        sizes, strongest = lax.top_k(jnp.abs(effects), count)
        parents = jnp.where(sizes[..., None] > 0, self.columns[strongest], 0)
        fitted = effects @ self.columns
        return Equations(self.columns[targets], fitted, parents, self.weights, self.n)

    def slopes(self, parents: Array) -> tuple[Array, Array]:
        slopes = regress_on_parents(compress(self.columns.T, self.weights), parents)
        return slopes, robust_variances(self.columns.T, self.weights, self.n, slopes, parents)

    def _products(self, target: Array) -> tuple[Array, Array]:
        """Return a variable's mean products with each column and curve, and with itself."""
        row = (self.curves.gram if self.curves else self.gram)[target]
        return row, row[target]

    def _by_least_squares(
        self, target: Array, allowed: Array, required: Array, start: Array
    ) -> tuple[Array, Array]:
        products, longest = self._products(target), tuning.MOST_CANDIDATES
        return self._select(target, products, allowed, required, start, required, longest)

    def _select(
        self,
        target: Array,
        products: tuple[Array, Array],
        allowed: Array,
        required: Array,
        start: Array,
        favoured: Array,
        longest: int,
    ) -> tuple[Array, Array]:
        """Run `stepwise` on a response with these ``products``, in ``longest`` columns at most."""
        c, (cross, square), penalties = len(self.gram), products, self.penalties[target]
        columns, candidates = jnp.arange(c), Candidates(allowed, start != 0, required)
        if c > tuning.FEWEST_CANDIDATES:
            columns, candidates = self._shortlist(target, candidates, start, favoured, longest)
        if self.curves:
            columns, candidates = self.curves.append_best(
                columns, candidates, cross, start, allowed
            )
        elif len(columns) == c:
            return stepwise(self.gram, cross, square, self.n, candidates, penalties)
        gram = self.curves.gram if self.curves else self.gram
        among = gram[columns][:, columns]
        found, ended = stepwise(
            among, cross[columns], square, self.n, candidates, penalties[columns % c]
        )
        coefficients = jnp.zeros(len(gram)).at[columns].set(found)
        return linear_part(coefficients) if self.curves else coefficients, ended

    def _shortlist(
        self, target: Array, candidates: Candidates, effects: Array, favoured: Array, longest: int
    ) -> tuple[Array, Candidates]:
        """Return the columns (k,) that are worth trying, and their ``candidates`` (k,).

        Present parents come first, then the ``favoured``, then those that correlate most with the
        residual. If k is c, the columns keep their order.
        """
        c = len(self.gram)
        # Padding lengthens the array, but must not lengthen the list.
        k = min(c, shortlist_length(len(self.weights), longest))
        length = jnp.clip(self.rows // tuning.ROWS_PER_CANDIDATE, tuning.FEWEST_CANDIDATES, longest)
        is_listed = jnp.arange(k) < length

        def ranked() -> Array:
            correlations = self.gram[target]
            promise = jnp.abs(correlations - effects @ self.gram) + 0.1 * jnp.abs(correlations)
            priority = jnp.where(candidates.start | candidates.required, 8, 0) + jnp.where(
                favoured, 4, 0
            )
            return lax.top_k(jnp.where(candidates.allowed, promise + priority, -1), k)[1]

        if k < c:
            columns = ranked()
            return columns, Candidates._make(mask[columns] & is_listed for mask in candidates)
        kept = lax.cond(
            length < c, lambda: is_listed.at[ranked()].set(is_listed), lambda: is_listed
        )
        return jnp.arange(c), Candidates._make(mask & kept for mask in candidates)
