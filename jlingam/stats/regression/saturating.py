"""One regression over many small tables, whose lines hold only roughly for large moves.

Effects saturate, so a parent that moved for some other reason than being the table's target
predicts its child only to within a fraction of the predicted move. The rows of a table share that
error. So each table enters as its mean, with a variance of its own, and as its rows about the mean.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jlingam.stats.regression.disturbed import Mechanism
from jlingam.stats.regression.feedback import slopes_in_loop

_STEPS = 4  # of reweighting
_RIDGE = 0.5  # in rows; it steadies the slope of a parent that hardly moves
_LEAST_VARIANCE = 1e-4


class Responses(NamedTuple):
    """An outcome and then k predictors, in g tables. The outcome has a spread of about 1."""

    sizes: Array  # (g,) the rows of each, or 0 if the outcome is its target
    means: Array  # (1 + k, g)
    within: Array  # (1 + k, 1 + k) the sums of products about those, in the tables that count
    doubts: Array  # (1 + k, g) the variance of a prediction by each, for a slope of 1
    penalties: Array  # (g,) of a side effect on the outcome
    returns: Array | None  # (1 + k,) in a system with loops; see `feedback`

    def gram(self, weights: Array) -> Array:
        """Return the mean products (1 + k, 1 + k), if the tables' means have these ``weights``."""
        centred = self.centred(self.means, weights)
        sums = (centred * (self.sizes * weights)[None]) @ centred.T + self.within
        ridge = jnp.diag(jnp.full(len(sums), _RIDGE).at[0].set(_LEAST_VARIANCE))
        return (sums + ridge) / jnp.maximum(self.sizes.sum(), 1)

    def centred(self, means: Array, weights: Array) -> Array:
        """Return ``means`` (..., g) less their weighted mean."""
        rows = self.sizes * weights
        return means - (means @ rows / (rows.sum() + 1e-9))[..., None]


def saturating_regression(data: Responses, chosen: Array) -> tuple[Array, Mechanism]:
    """Return the slopes (1 + k,) of the outcome on those ``chosen`` (1 + k,), and their mechanism.

    A table whose mean is too far off for its penalty has a side effect: a variance of its own.
    """
    is_used, outcome = data.sizes > 0, jnp.asarray(0)
    n = jnp.maximum(data.sizes.sum(), 1)
    count = is_used.sum() + jnp.maximum(data.sizes - 1, 0).sum() * data.within.any()

    def improve(_: Array, last: tuple[Array, Mechanism]) -> tuple[Array, Mechanism]:
        weights, variance = last[1].variance / last[1].variances, last[1].variance
        slopes = slopes_in_loop(data.gram(weights), outcome, chosen, data.returns)
        contrast = (-slopes).at[0].set(1)
        offsets = contrast @ data.means
        errors = data.centred(offsets, weights)
        squares = data.sizes * errors**2
        misfit, within = data.sizes * (slopes**2 @ data.doubts), contrast @ data.within @ contrast

        def judge(variance: Array) -> tuple[Array, Array, Array]:
            """Return each table's gain by a side effect, whether it has one, and its variance."""
            ratios = jnp.maximum(squares / (variance + misfit), 1)
            gains = ratios - 1 - jnp.log(ratios)
            moved = gains > data.penalties
            return gains, moved, jnp.where(moved, squares, variance + misfit)

        shares = variance / judge(variance)[2]
        variance = jnp.maximum((squares @ shares + within) / jnp.maximum(count, 1), _LEAST_VARIANCE)
        gains, moved, variances = judge(variance)
        of_tables = jnp.log(variances / variance) + squares / variances
        cost = jnp.sum(of_tables + jnp.where(moved, data.penalties, 0), where=is_used)
        cost += count * jnp.log(variance) + within / variance - count + n
        coupling, centres = jnp.where(is_used, 1.0, 0.0), offsets - errors
        return slopes, Mechanism(moved, coupling, centres, variances, gains, variance, cost)

    ones = jnp.ones(len(data.sizes))
    first = Mechanism(is_used, ones, ones, ones, ones, jnp.ones(()), jnp.ones(()))
    return lax.fori_loop(0, _STEPS, improve, (jnp.zeros(len(chosen)), first))
