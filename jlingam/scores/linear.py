"""One population with complete rows: stepwise regression proposes, and the noise judges."""

import dataclasses
from typing import Self

import jax.numpy as jnp
from jax import Array, lax

from jlingam.data.table import Table
from jlingam.runtime.workarounds import matvec
from jlingam.scores.curved import Curves, curves_of, linear_part, u_shaped_effects
from jlingam.scores.interface import Equations, Score, base_score
from jlingam.scores.kernel import Kernel
from jlingam.stats import tuning
from jlingam.stats.regression.least_squares import compress, regress_on_parents, robust_variances
from jlingam.stats.regression.stepwise import Candidates, stepwise

# A column's rank in a shortlist. The bonuses outweigh any correlation, and so make three tiers.
_BONUS_IF_PARENT = 8
_BONUS_IF_FAVOURED = 4
_MARGINAL_WEIGHT = 0.1  # of its correlation with the response, beside that with the residual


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
    def of(table: Table, penalty_per_row: Array | float = 0.0) -> "Linear":
        """Summarise a table."""
        rows = table.compressed()
        return Linear(
            **vars(base_score(table, Kernel(), penalty_per_row)), gram=rows.T @ rows, curves=None
        )

    def with_curves(self, wanted: Array) -> Self:
        """Return a score that proposes parents for their curves too, unless ``wanted`` is 0."""
        curves = curves_of(self.columns, self.weights, wanted)
        one_sided = u_shaped_effects(curves, self.penalties, self.n)
        return dataclasses.replace(self, curves=curves, one_sided=one_sided)

    def propose(
        self, response: Array, allowed: Array, required: Array, start: Array, favoured: Array
    ) -> tuple[Array, Array]:
        m, c = self.penalties.shape
        # An order hardly depends on the weakest of a series' many lagged parents.
        longest = tuning.MOST_CANDIDATES if c == m else tuning.MOST_CANDIDATES // 2
        products = self._products(response)
        return self._select(response, products, allowed, required, start, favoured, longest)

    def refine(
        self, response: Array, allowed: Array, required: Array, start: Array
    ) -> tuple[Array, Array]:
        """Choose by least squares, and again after each step of Fisher's scoring."""
        noise, terms = self.noise, self.curves.terms if self.curves else self.columns
        if not isinstance(noise, Kernel):
            return self._by_least_squares(response, allowed, required, start)

        def working_products(effects: Array) -> tuple[Array, Array]:
            working = noise.working_response(self.equations(response[None], effects[None]))
            return matvec(terms, self.weights * working), working**2 @ self.weights

        def step(count: Array, last: tuple[Array, Array]) -> tuple[Array, Array]:
            effects, longest = last[0], tuning.MOST_CANDIDATES
            products = lax.cond(
                count == 0, lambda _: self._products(response), working_products, effects
            )
            return self._select(response, products, allowed, required, effects, required, longest)

        first = jnp.where(allowed, start, 0), jnp.asarray(True)
        return lax.fori_loop(0, 1 + tuning.STEPS, step, first)

    def deviance(self, responses: Array, effects: Array) -> Array:
        return self.noise.costs(responses, self.equations(responses, effects))

    def equations(self, responses: Array, effects: Array) -> Equations:
        count = min(tuning.SMOOTH_PARENTS, len(self.gram) - 1)
        sizes, strongest = lax.top_k(jnp.abs(effects), count)
        parents = jnp.where(sizes[..., None] > 0, self.columns[strongest], 0)
        fitted = effects @ self.columns
        return Equations(self.columns[responses], fitted, parents, self.weights, self.n)

    def slopes(self, parents: Array) -> tuple[Array, Array]:
        slopes = regress_on_parents(compress(self.columns.T, self.weights), parents)
        return slopes, robust_variances(self.columns.T, self.weights, self.n, slopes, parents)

    def _products(self, response: Array) -> tuple[Array, Array]:
        """Return a variable's mean products with each column and curve, and with itself."""
        row = (self.curves.gram if self.curves else self.gram)[response]
        return row, row[response]

    def _by_least_squares(
        self, response: Array, allowed: Array, required: Array, start: Array
    ) -> tuple[Array, Array]:
        products, longest = self._products(response), tuning.MOST_CANDIDATES
        return self._select(response, products, allowed, required, start, required, longest)

    def _select(
        self,
        response: Array,
        products: tuple[Array, Array],
        allowed: Array,
        required: Array,
        start: Array,
        favoured: Array,
        longest: int,
    ) -> tuple[Array, Array]:
        """Run `stepwise` on a response's ``products``, in ``longest`` columns at most."""
        c, (cross, square), penalties = len(self.gram), products, self.penalties[response]
        columns, candidates = jnp.arange(c), Candidates(allowed, start != 0, required)
        if c > tuning.FEWEST_CANDIDATES:
            columns, candidates = self._shortlist(response, candidates, start, favoured, longest)
        if self.curves:
            columns, candidates = self.curves.append_best(
                columns, candidates, cross, start, allowed
            )
        elif len(columns) == c:
            return stepwise(self.gram, cross, square, self.n, candidates, penalties)
        gram = self.curves.gram if self.curves else self.gram
        among = gram[columns][:, columns]
        found, converged = stepwise(
            among, cross[columns], square, self.n, candidates, penalties[columns % c]
        )
        coefficients = jnp.zeros(len(gram)).at[columns].set(found)
        return linear_part(coefficients) if self.curves else coefficients, converged

    def _shortlist(
        self, response: Array, candidates: Candidates, effects: Array, favoured: Array, longest: int
    ) -> tuple[Array, Candidates]:
        """Return the columns (k,) that are worth trying, and their ``candidates`` (k,).

        Present parents come first, then the ``favoured``, then those that correlate most with the
        residual. If k is c, the columns keep their order.
        """
        c = len(self.gram)
        # Padding lengthens the array, but must not lengthen the list.
        k = min(c, shortlist_length(len(self.weights), longest))
        length = jnp.clip(self.rows // tuning.ROWS_PER_CANDIDATE, tuning.FEWEST_CANDIDATES, longest)
        is_listed = jnp.arange(k) < length  # by rank

        def ranked() -> Array:
            correlations = self.gram[response]
            with_residual = jnp.abs(correlations - effects @ self.gram)
            relevance = with_residual + _MARGINAL_WEIGHT * jnp.abs(correlations)
            bonus = jnp.where(candidates.start | candidates.required, _BONUS_IF_PARENT, 0)
            bonus += jnp.where(favoured, _BONUS_IF_FAVOURED, 0)
            return lax.top_k(jnp.where(candidates.allowed, relevance + bonus, -1), k)[1]

        if k < c:
            columns = ranked()
            return columns, Candidates._make(mask[columns] & is_listed for mask in candidates)

        def listed_by_column() -> Array:
            return jnp.zeros(c, bool).at[ranked()].set(is_listed)

        kept = lax.cond(length < c, listed_by_column, lambda: is_listed)
        return jnp.arange(c), Candidates._make(mask & kept for mask in candidates)
