"""A distribution kept as its means between fixed quantiles, which hold no row of the sample."""

import jax.numpy as jnp
import numpy as np
import scipy  # its submodules load on first use
from jax import Array

BINS = 32
# The bins are even in normal scores, and so fine in the tails, which a log scale magnifies.
_REACH = 3.1
_WIDTH = 2 * _REACH / (BINS - 2)


def bin_probabilities() -> np.ndarray:
    """Return the probability (b,) of each bin."""
    inner = scipy.special.ndtr(np.linspace(-_REACH, _REACH, BINS - 1))
    return np.diff(inner, prepend=0, append=1)


def bin_means(values: Array, weights: Array) -> Array:
    """Return the weighted mean (b,) of the ``values`` (r,) in each bin."""
    order = jnp.argsort(values)
    values, weights = values[order], weights[order]
    probabilities = bin_probabilities()
    edges = np.append(0, probabilities.cumsum())
    below = jnp.cumsum(weights)
    # A row that straddles an edge is shared between its bins.
    shares = jnp.minimum(below[None], edges[1:, None])
    shares = jnp.maximum(shares - jnp.maximum((below - weights)[None], edges[:-1, None]), 0)
    return shares @ values / (shares.sum(axis=1) + 1e-30)


def draw_from_bins(means: Array, scores: Array) -> Array:
    """Return the ``means`` (..., b) of the bins that hold standard normal ``scores`` (..., n)."""
    bins = jnp.clip(jnp.floor((scores + _REACH) / _WIDTH) + 1, 0, BINS - 1).astype(int)
    return jnp.take_along_axis(means, bins, axis=-1, mode="clip")
