"""The cumulants of orders 2 to 4 of pairs of columns: in a sample, and in a linear mixture.

The ``pairs`` (2, pairs) list their first columns and their second, which may be the same.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jlingam.runtime.lapack import cholesky, invert_lower

# How often each of a pair's six cumulants takes its first column, and its second.
FIRST, SECOND = np.array([(1, 1), (2, 1), (1, 2), (3, 1), (2, 2), (1, 3)]).T
ORDER = FIRST + SECOND

_GAUSSIAN_VARIANCES = np.array([1.0, 2, 2, 6, 4, 6])
_RIDGE = 0.02  # of those; two-valued noise would otherwise make a cumulant look exact


class MixtureTerms(NamedTuple):
    """What each of s sources adds to each cumulant, if its own are 1. Each is (6, pairs, s)."""

    values: Array
    by_first: Array  # the derivatives by the source's weight in the pair's first column
    by_second: Array


def pair_cumulants(columns: Array, weights: Array, pairs: Array) -> Array:
    """Return the cumulants (6, pairs) of white ``columns`` (m, r): centred, with covariance I."""
    m = len(columns)
    products = _mean_products(jnp.stack([columns, columns**2, columns**3]), weights)
    identity = np.eye(m)
    if_gaussian = np.array([0, 0, 0, 3, 2, 3])[:, None, None] * identity[None]
    if_gaussian[4] += 1
    first, second = pairs
    return (products[FIRST - 1, SECOND - 1] - if_gaussian)[:, first, second]


def cumulant_whiteners(columns: Array, weights: Array, pairs: Array) -> Array:
    """Return the matrices (pairs, 6, 6) that whiten one row's influence on each pair's cumulants.

    That influence is a product of Hermite polynomials. Its covariance is taken halfway between the
    sample's, which allows for dependence, and that of independent columns, which is less noisy.
    """
    m = len(columns)
    skewness = (columns**3 @ weights)[:, None]
    cubic = columns**3 - 3 * columns - skewness
    polynomials = jnp.stack([columns, columns**2 - 1, cubic])
    squares = (polynomials[:, None] * polynomials[None]).reshape(9, m, -1)
    a, b = (3 * (powers[:, None] - 1) + powers[None] - 1 for powers in (FIRST, SECOND))
    means = _mean_products(polynomials, weights)[FIRST - 1, SECOND - 1]
    in_sample = _mean_products(squares, weights)[a, b] - means[:, None] * means[None]
    marginal = squares @ weights
    between = (in_sample + marginal[a][..., None] * marginal[b][..., None, :]) / 2

    quartic = columns**4 - 6 * columns**2 - 4 * skewness * columns
    of_one = jnp.stack([polynomials[1], cubic, quartic - (quartic @ weights)[:, None]])[ORDER - 2]
    within = jnp.einsum("air,bir->abi", of_one * weights[None, None], of_one)

    first, second = pairs
    covariances = jnp.where(np.eye(m, dtype=bool)[None, None], within[..., None], between)
    covariances = covariances[..., first, second].transpose(2, 0, 1)
    variances = jnp.diagonal(covariances, axis1=1, axis2=2)
    ridge = _RIDGE * _GAUSSIAN_VARIANCES[None] + 1e-4 * variances  # the second is for rounding
    covariances += ridge[:, None] * np.eye(6)[None]
    return jax.vmap(lambda covariance: invert_lower(cholesky(covariance)))(covariances)


def mixture_terms(mixing: Array, pairs: Array) -> MixtureTerms:
    """Return A_is^a A_js^b and its derivatives, for the columns ``mixing`` (m, s) @ sources.

    Their cumulant that takes i a times and j b times is the sum of these over independent sources,
    each times the source's own cumulant of order a + b.
    """
    x, y = mixing[pairs]
    powers = list(zip(FIRST.tolist(), SECOND.tolist(), strict=True))
    return MixtureTerms(
        values=jnp.stack([x**a * y**b for a, b in powers]),
        by_first=jnp.stack([a * x ** (a - 1) * y**b for a, b in powers]),
        by_second=jnp.stack([b * x**a * y ** (b - 1) for a, b in powers]),
    )


def _mean_products(terms: Array, weights: Array) -> Array:
    """Return the means (t, t, m, m) of all products of two ``terms`` (t, m, r)."""
    t, m, _ = terms.shape
    rows = terms.reshape(t * m, -1)
    return ((rows * weights[None]) @ rows.T).reshape(t, m, t, m).transpose(0, 2, 1, 3)
