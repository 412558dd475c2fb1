"""One regression of a system with loops, in which the outcome's noise comes back to its parents.

A unit more of the outcome, with its own equation cut, moves each column by its ``returns``. The
likelihood then has the Jacobian 1 - slopes . returns, which corrects the bias of least squares.
"""

import jax.numpy as jnp
from jax import Array

from jlingam.stats.regression.least_squares import slopes_of

_LEAST_JACOBIAN = 0.05


def slopes_in_loop(gram: Array, target: Array, chosen: Array, returns: Array | None) -> Array:
    """As `slopes_of`, but for the least log(variance) - 2 log(1 - slopes . ``returns`` (c,))."""
    slopes = slopes_of(gram, target, chosen)
    if returns is None:
        return slopes
    return slopes_of(without_feedback(gram, target, slopes, returns), target, chosen)


def without_feedback(gram: Array, target: Array, slopes: Array, returns: Array) -> Array:
    """Return a ``gram`` (c, c) less what the target's noise adds to its products with the others.

    Near these ``slopes`` (c,), least squares on it then stands for the likelihood with loops.
    """
    variance = gram[target, target] - 2 * slopes @ gram[target] + slopes @ gram @ slopes
    echo = returns.at[target].set(0) * variance / jacobian(slopes @ returns)
    gram = gram.at[target].add(-echo).at[:, target].add(-echo)
    return gram.at[target, target].add(-2 * slopes @ echo)


def pooled_returns(returns: Array, rows: Array, slopes: Array) -> Array:
    """Return the returns (c,) that stand for those (g, c) of tables of so many ``rows`` (g,).

    The two give the log Jacobians the same derivative at these ``slopes`` (c,).
    """
    pull = (rows / jacobian(returns @ slopes)) @ returns / (rows.sum() + 1e-9)
    return pull / (1 + slopes @ pull)


def jacobian(gain: Array) -> Array:
    """Return 1 - ``gain``, for a loop's gain of slopes . returns."""
    return jnp.maximum(1 - gain, _LEAST_JACOBIAN)
