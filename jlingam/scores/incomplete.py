"""One population with missing cells."""

from typing import Self

import jax
import jax.numpy as jnp
from jax import Array

from jlingam.base.result import static
from jlingam.data.table import Table
from jlingam.runtime.lapack import cholesky
from jlingam.runtime.precision import rounding_ridge
from jlingam.scores.interface import Equations
from jlingam.scores.linear import Linear
from jlingam.stats.regression.gaps import list_missing_cells, slope_variances
from jlingam.stats.regression.least_squares import regress_on_parents


class Incomplete(Linear):
    """A residual's variance comes from all the rows, and its shape from the complete cases.

    Those are the rows in which the variable and all its parents were seen.

    Attributes:
        seen: (c, r).
        most_missing: no row lacks more cells.
    """

    seen: Array
    most_missing: int = static()

    @staticmethod
    def of(table: Table, penalty_per_row: Array | float = 0.0) -> "Incomplete":
        assert table.gaps
        filled = Linear.of(table, penalty_per_row)
        return Incomplete(**vars(filled), seen=table.gaps.seen.T, most_missing=table.gaps.most)

    def refine(
        self, response: Array, allowed: Array, required: Array, start: Array
    ) -> tuple[Array, Array]:
        """Choose by least squares alone, since no one density serves all the rows."""
        return self._by_least_squares(response, allowed, required, start)

    def deviance(self, responses: Array, effects: Array) -> Array:
        fits = self.equations(responses, effects)
        costs = fits.each(self.noise.costs, responses)
        return self.n * self.noise.per_row(
            responses, costs, fits.n, self._variance(responses, effects)
        )

    def equations(self, responses: Array, effects: Array) -> Equations:
        """Return the complete cases, centred, and scaled to the variance of all the rows."""
        family = jax.nn.one_hot(responses, len(self.gram)) + (effects != 0)
        is_complete = family @ jnp.where(self.seen, 0, 1.0) == 0
        weights = jnp.where(is_complete, 1, 1e-12) * self.weights[None]
        kept = weights.sum(axis=1, keepdims=True)
        # An equation with no complete case has all the rows, but counts as one.
        weights = jnp.where(is_complete | (kept < 1e-10), weights / kept, 0)
        filled = super().equations(responses, effects)
        values, fitted = (a - jnp.sum(a * weights, axis=1, keepdims=True) for a in filled[:2])
        variance = jnp.sum((values - fitted) ** 2 * weights, axis=1) + 1e-12
        unit = jnp.sqrt(self._variance(responses, effects) / variance)[:, None]
        n = jnp.maximum(self.n * kept[:, 0], 1)
        return Equations(values * unit, fitted * unit, filled.parents, weights, n)

    def with_curves(self, wanted: Array) -> Self:
        """The curves of a filled cell would be made up."""
        return self

    def slopes(self, parents: Array) -> tuple[Array, Array]:
        slopes = regress_on_parents(cholesky(self.gram).T, parents)
        holes = list_missing_cells(self.seen, self.most_missing)
        return slopes, slope_variances(self.columns, holes, self.weights, self.n, self.gram, slopes)

    def is_missing_at_random(self, effects: Array) -> Array:
        """Mark the variables (m,) whose residuals have a mean of about 0 in their complete cases.

        Cells that are missing by a variable's own value shift that mean.
        """
        responses = jnp.arange(len(effects))
        complete, filled = self.equations(responses, effects), super().equations(responses, effects)
        shift = jnp.sum(filled.residuals * complete.weights, axis=1)
        chance = self._variance(responses, effects) * (1 / complete.n - 1 / self.n) + 1e-9
        return shift**2 < chance * jnp.log(self.n * len(effects) ** 2)

    def _variance(self, responses: Array, effects: Array) -> Array:
        """Return the residuals' variances (k,), by the covariance that EM gives all the rows."""
        contrasts = jax.nn.one_hot(responses, len(self.gram)) - effects
        return jnp.maximum(jnp.sum(contrasts @ self.gram * contrasts, axis=1), rounding_ridge(1e-7))
