"""The quantiles of a negative binomial count, whose variance is mean + dispersion mean^2.

Small counts are exact. A large one is taken as a shifted gamma variable with its first three
moments, whose cube root is about normal (Wilson and Hilferty 1931). There are no derivatives.
"""

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import ndtr, ndtri

_LARGE_MEAN = 50.0  # beyond it, the probability of a zero may underflow
_MOST_TERMS = 4000  # of the sum of probabilities
_TAIL = 1e-5  # a sum in 32 bits may never get nearer to 1


def count_at(quantiles: Array, means: Array, dispersion: Array) -> Array:
    """Return the least counts (n,) at which the distribution function reaches ``quantiles``."""
    quantiles = jnp.clip(quantiles, _TAIL, 1 - _TAIL)
    small, _, _ = _sum_until(quantiles, jnp.full_like(means, jnp.inf), means, dispersion)
    size, spread = _gamma_like(means, dispersion)
    root = 1 - spread**2 + spread * ndtri(quantiles)
    large = jnp.maximum(jnp.rint(means + size * (root**3 - 1)), 0)
    return jnp.where(means < _LARGE_MEAN, small, large)


def quantile_of(counts: Array, uniforms: Array, means: Array, dispersion: Array) -> Array:
    """Draw by ``uniforms`` (n,) one of the quantiles that `count_at` maps to ``counts``."""
    _, up_to, at = _sum_until(jnp.full_like(means, 1 - _TAIL), counts, means, dispersion)
    size, spread = _gamma_like(means, dispersion)
    root = jnp.cbrt(1 + (counts + 0.5 - uniforms - means) / size)
    large = ndtr((root - 1 + spread**2) / spread)
    return jnp.where(means < _LARGE_MEAN, up_to - uniforms * at, large)


def _sum_until(
    quantiles: Array, counts: Array, means: Array, dispersion: Array
) -> tuple[Array, Array, Array]:
    """Add up probabilities from zero, until the sum reaches ``quantiles`` or the term ``counts``.

    Returns where each (n,) stopped, the sum, and its last term.
    """
    State = tuple[Array, Array, Array, Array]
    odds = means / (1 + dispersion * means)

    def goes_on(state: State) -> Array:
        step, reached, total, _ = state
        is_open = (total < quantiles) & (reached < counts) & (means < _LARGE_MEAN)
        return is_open & (step < _MOST_TERMS)

    def add_term(state: State) -> State:
        step, k, total, term = state
        is_open = goes_on(state)
        term = jnp.where(is_open, term * odds * (1 + dispersion * k) / (k + 1), term)
        return step + 1, k + is_open, total + is_open * term, term

    at_zero = jnp.exp(-jnp.log1p(dispersion * means) / dispersion)
    start = jnp.asarray(0), jnp.zeros_like(means), at_zero, at_zero
    return lax.while_loop(lambda state: goes_on(state).any(), add_term, start)[1:]


def _gamma_like(means: Array, dispersion: Array) -> tuple[Array, Array]:
    """Return that gamma variable's mean, and the deviation of the cube root of it over its mean."""
    deviation = jnp.sqrt(means) * jnp.sqrt(1 + dispersion * means)
    skewness = (1 + 2 * dispersion * means) / deviation
    return 2 * deviation / skewness, skewness / 6
