"""How unlike a reference sample new values are, whatever its distribution.

Arrays of values are (m, r): m variables that are each judged on their own.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import log_ndtr, ndtri

from jlingam.stats.scaling import square_root

_TAIL = 8  # values at each end; with more, the tails of t(3) would give too many alarms
_BLUR = 0.2  # deviations; a slope's error scatters the ties of discrete noise by less
_QUANTILES = 256
_THINNEST = 0.25  # a tail's scale, in deviations; a Gaussian's is about a third


class Usual(NamedTuple):
    """The moments (m,) of the reference's own scores, which ties keep from being 0 and 1."""

    mean: Array
    square: Array


def normal_scores(
    reference: Array, seen: Array, values: Array, independent: Array
) -> tuple[Array, Usual]:
    """Turn ``values`` (m, k) into what a standard Gaussian would be at the same quantile.

    The ``reference`` (m, r) is about standardised, and its ``seen`` cells are worth so many
    ``independent`` (m,) ones. Beyond its few outermost, the distribution is that which an
    exponential tail predicts from them, so it falls as a power and a huge value stays comparable.
    """

    def of_one(own: Array, seen: Array, values: Array, independent: Array) -> tuple[Array, Usual]:
        n, places = seen.sum(), jnp.arange(len(own))
        ranked = jnp.sort(jnp.where(seen, own, jnp.inf))

        def inner(values: Array) -> Array:
            ranks = jnp.searchsorted(ranked, values[None] + np.array([[-_BLUR], [_BLUR]]))
            return ndtri((ranks.sum(axis=0) + 1) / (2 * n + 2))

        count = jnp.clip((n - 1) // 2, 0, _TAIL)
        freedom = 1 / (1 / jnp.maximum(count, 1) + 1 / independent)

        def beyond(sign: int, edge: Array, is_outer: Array) -> tuple[Array, Array]:
            scale = jnp.sum(sign * (ranked - edge), where=is_outer) / jnp.maximum(count, 1)
            scale = jnp.maximum(scale, jnp.maximum(_THINNEST, independent**-0.5))
            excess = jnp.maximum(sign * (values - edge), 0)
            log_tail = jnp.log((count + 1) / (n + 1)) - freedom * jnp.log1p(
                excess / freedom / scale
            )
            return excess > _BLUR, sign * _upper_quantile(log_tail)

        is_low, low = beyond(-1, ranked[count], places < count)
        is_high, high = beyond(1, ranked[n - 1 - count], (places >= n - count) & (places < n))
        grid = ranked[((np.arange(_QUANTILES) + 0.5) / _QUANTILES * n).astype(int)]
        within, theirs = jnp.split(
            jnp.where(n > 0, inner(jnp.append(values, grid)), 0), [len(values)]
        )
        scores = jnp.where(is_low & (n > 0), low, jnp.where(is_high & (n > 0), high, within))
        return scores, Usual(theirs.mean(), jnp.mean(theirs**2))

    return jax.vmap(of_one)(reference, seen, values, independent)


def persistence(values: Array, seen: Array) -> Array:
    """Return each variable's correlation (m,) with the row before; 0 unless it is clearly more."""
    bounded = jnp.tanh(values) * seen
    bounded = (bounded - bounded.sum(1, keepdims=True) / (seen.sum(1, keepdims=True) + 1e-9)) * seen
    both = seen[:, 1:] & seen[:, :-1]
    squares = jnp.sum((bounded[:, 1:] ** 2 + bounded[:, :-1] ** 2) * both, axis=1) / 2
    found = jnp.sum(bounded[:, 1:] * bounded[:, :-1], axis=1) / (squares + 1e-12)
    return jnp.where(found * jnp.sqrt(both.sum(axis=1)) > 3.5, jnp.minimum(found, 0.999), 0)


def of_a_z_score(z: Array) -> Array:
    """Return minus the log of a two-sided p-value."""
    return -log_ndtr(-jnp.abs(z)) - jnp.log(2)


def z_of_a_variance(ratio: Array, k: Array, n: Array) -> Array:
    """Standardise the ``ratio`` of the mean squares of k values and of n: the likelihood ratio."""
    pooled = jnp.log1p(k * (ratio - 1) / (k + n))
    return jnp.sign(ratio - 1) * square_root(jnp.maximum((k + n) * pooled - k * jnp.log(ratio), 0))


def _upper_quantile(log_tail: Array) -> Array:
    """Invert the Gaussian tail, also where that underflows."""
    far = -2 * jnp.minimum(log_tail, -60)
    return lax.select(
        log_tail > -60,
        -ndtri(jnp.exp(jnp.maximum(log_tail, -60))),
        jnp.sqrt(far - jnp.log(2 * jnp.pi * (far - jnp.log(2 * jnp.pi * far)))),
    )
