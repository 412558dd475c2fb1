"""Which residuals of a DirectLiNGAM search are correlated, so that it can leave the others alone.

Between uncorrelated variables neither direction is the likelier, and neither need be regressed on
the other. So the correlations alone settle most pairs of a sparse graph.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jlingam.runtime.workarounds import first_marked
from jlingam.stats import tuning
from jlingam.stats.scaling import average, second_moments


class Links(NamedTuple):
    """The correlations (m, m) of the residuals, and the square that counts as ``chance``."""

    correlations: Array
    chance: Array

    @staticmethod
    def of(unit: Array, weights: Array) -> "Links":
        """Link standardised rows (m, r). However many they are, chance links each to a few."""
        chance = 2 * jnp.log(len(unit) / tuning.SHORTLIST) * (weights @ weights)
        return Links(second_moments(unit, weights), chance)

    def are_linked(self, variable: Array) -> Array:
        """Mark the variables (m,) that are linked to one ``variable``, itself included."""
        return self.correlations[variable] ** 2 > self.chance

    def strongest(self, variable: Array, among: Array) -> tuple[Array, Array]:
        """Return its strongest links (k,) ``among`` (m,) some variables, and how many are real."""
        squares = jnp.where(among, self.correlations[variable] ** 2, -1)
        squares, others = lax.top_k(squares, min(len(among), tuning.MOST_CANDIDATES))
        return others, jnp.sum(squares > self.chance)

    def regress_out(
        self, residuals: Array, weights: Array, is_placed: Array, variable: Array
    ) -> tuple[Array, "Links"]:
        """Return a variable's residual (r,) on the placed ones it is linked to, and the new links.

        The ``residuals`` (m, r) are standardised. As one shrinks, a link that was too slight to see
        can show. So they are taken out one by one, as in matching pursuit (Mallat and Zhang 1993).
        """
        m = len(is_placed)

        def next_cause(row: Array) -> Array:
            return first_marked(is_placed & (row**2 > self.chance))

        def take_out(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
            residual, row, cause, steps = carry
            residual -= average(residual * residuals[cause], weights) * residuals[cause]
            rho = row[cause]
            row = (row - rho * self.correlations[cause]) * lax.rsqrt(jnp.maximum(1 - rho**2, 1e-12))
            return residual, row, next_cause(row), steps + 1

        row = self.correlations[variable]
        residual, row, _, _ = lax.while_loop(
            lambda carry: (carry[2] < m) & (carry[3] < tuning.MOST_CANDIDATES),
            take_out,
            (residuals[variable], row, next_cause(row), jnp.asarray(0)),
        )
        row = row.at[variable].set(1)
        correlations = lax.dynamic_update_index_in_dim(self.correlations, row, variable, 0)
        correlations = lax.dynamic_update_index_in_dim(correlations, row, variable, 1)
        return residual, self._replace(correlations=correlations)
