"""One population with complete rows: stepwise regression proposes, and the noise judges."""

import dataclasses
from typing import Self

import jax.numpy as jnp
from jax import Array, lax

from jlingam.data.table import Table
from jlingam.runtime.workarounds import matvec, sparse_matmul
from jlingam.scores.curved import Curves, curves_of, u_shaped_effects
from jlingam.scores.interface import Equations, Score, base_score
from jlingam.scores.kernel import Kernel
from jlingam.scores.shortlists import Regression, longest_list, select_parents
from jlingam.stats import tuning
from jlingam.stats.regression.least_squares import compress, regress_on_parents, robust_variances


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
        fields = vars(base_score(table, Kernel(), penalty_per_row))
        return Linear(**fields, gram=table.covariance(), curves=None)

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
        fitted = sparse_matmul(effects, self.columns)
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
        """Choose a response's parents by its ``products``, in at most ``longest`` columns."""
        regression = Regression(
            self.gram,
            self.curves,
            *products,
            n=self.n,
            rows=self.rows,
            penalties=self.penalties[response],
            allowed=allowed,
            required=required,
            favoured=favoured,
        )
        return select_parents(regression, start, longest_list(len(self.weights), longest))
