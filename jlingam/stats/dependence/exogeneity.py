"""Tests that a variable can come next in a causal order, after a given set of variables.

If it can, its residual on that set is independent of every later variable's residual on both. The
table is read in whitened coordinates, where a variable is a vector and regressing is projecting.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtr

from jlingam.runtime.lapack import invert_lower
from jlingam.stats.regression.least_squares import compress, sweep_operator
from jlingam.stats.scaling import unit_variance

_CURVES = 4
_RIDGE = 1e-5
_TILT, _TILTS = 0.01, 2  # about the least that keeps the level with log-normal noise


class Whitened(NamedTuple):
    """A table whose centred columns are ``variables @ sources``."""

    variables: Array  # (m, m)
    sources: Array  # (m, r), uncorrelated and of variance 1
    shares: Array  # (r,)
    n: Array

    def freedom(self, given: Array) -> Array:
        """Count what a regression on the ``given`` (m,) variables and one more leaves of n."""
        return jnp.maximum(self.n - 2 - given.sum(), 1)


def whitened(values: Array, shares: Array) -> Whitened:
    """Whiten ``values`` (r, m), with less weight on outlying rows, which would upset the F-tests.

    The weight is a Gaussian in a row's whitened length. That is a product over the noises, so they
    stay independent, and the effects stay the same.
    """

    def whiten(shares: Array) -> Whitened:
        variables, centred = compress(values, shares).T, values - (shares @ values)[None]
        return Whitened(
            variables, invert_lower(variables) @ centred.T, shares, 1 / (shares @ shares)
        )

    def tilt(_: Array, table: Whitened) -> Whitened:
        shares = table.shares * jnp.exp(-_TILT * jnp.sum(table.sources**2, axis=0))
        return whiten(shares / shares.sum())

    return lax.fori_loop(0, _TILTS, tilt, whiten(shares))


def projector(variables: Array, given: Array) -> Array:
    """Return the matrix (m, m) that regresses the ``given`` (m,) variables out of a vector."""

    def remove(k: Array, matrix: Array) -> Array:
        left = _unit(matrix @ variables[k]) * given[k]
        return matrix - left[:, None] * left[None]

    return lax.fori_loop(0, len(given), remove, jnp.eye(len(given)))


def exogeneity_p_value(table: Whitened, given: Array) -> Array:
    """Test that each variable (m,) can come next after the ``given`` (m,) ones.

    Four curves of its residual should predict no later residual, alone or combined with the rest.
    Under that hypothesis these are F-tests, with only the later variables random. Nor should its
    size go with that of a later residual, which is the clearer sign if the noises are symmetric.
    """
    m, rest = len(given), projector(table.variables, given)
    residuals = table.variables @ rest
    directions = _unit(residuals)
    u = directions @ table.sources
    covariance, cross = _curve_moments(u, table)
    later, freedom = m - 1 - given.sum(), table.freedom(given)

    def p_value(v: Array, direction: Array, covariance: Array, cross: Array, sizes: Array) -> Array:
        beyond = rest - direction[:, None] * direction[None]
        predicted = cross @ beyond
        unexplained = covariance - cross @ cross.T + predicted @ predicted.T
        explained = predicted.T @ _inverse(unexplained) @ predicted
        others = _unit(residuals @ beyond)
        shares = jnp.sum(others @ explained * others, axis=1)
        best, by_size = jnp.where(
            (given | (jnp.arange(m) == v))[None], 0, jnp.stack([shares, sizes])
        ).max(axis=1)
        # Bartlett's chi-square for one regression; Pillai's for all of them.
        half = -jnp.maximum(freedom - 1 - _CURVES / 2, 0) * jnp.log1p(-jnp.clip(best, 0, 0.999)) / 2
        alone = later * jnp.exp(-half) * (1 + half)
        together = _chi_square_tail(freedom * jnp.trace(explained), _CURVES * later)
        spread = later * 2 * ndtr(-jnp.sqrt(freedom * by_size))
        return jnp.where(later > 0, 3 * jnp.minimum(jnp.minimum(alone, together), spread), 1)

    sizes = _size_correlations(directions, u, table.shares)
    return jax.vmap(p_value)(jnp.arange(m), directions, covariance, cross, sizes)


def _size_correlations(directions: Array, u: Array, shares: Array) -> Array:
    """Correlate the size of each of ``u`` (m, r) with that of the others' residuals on it.

    Returns the squares (m, m). The first size is made orthogonal to its own variable, so that the
    error in a slope does not matter.
    """
    own = _hump(u)
    own = unit_variance(own - ((own * u) @ shares)[:, None] * u, shares)
    slopes = directions @ directions.T
    variances = jnp.sum((directions[None] - slopes[..., None] * directions[:, None]) ** 2, axis=2)

    def with_others(task: tuple[Array, ...]) -> Array:
        cause, size, slopes, variances = task
        theirs = _hump((u - slopes[:, None] * cause[None]) * lax.rsqrt(variances + 1e-12)[:, None])
        variance = theirs**2 @ shares - (theirs @ shares) ** 2
        return (theirs @ (shares * size)) ** 2 / (jnp.maximum(variance, 0) + _RIDGE)

    return lax.map(with_others, (u, own, slopes, variances))


def _hump(u: Array) -> Array:
    return 1 / (1 + u**2 / 2)


def _curve_moments(u: Array, table: Whitened) -> tuple[Array, Array]:
    """Return the covariances of the curves of ``u`` (m, r): (m, 4, 4), and with the sources.

    The curves are h, h^2, u h and u h^2, where h = 1 / (1 + u^2 / 2). Each product of two is a
    power of h, alone or times u, and so they need few passes over the rows.
    """
    (m, r), hump = u.shape, _hump(u)
    curves = jnp.stack([hump, hump**2, u * hump, u * hump**2])
    weighted = jnp.vstack([table.sources, jnp.ones(r)]) * table.shares[None]
    products = (curves.reshape(-1, r) @ weighted.T).reshape(_CURVES, m, m + 1).swapaxes(0, 1)
    means, higher = products[..., m], ((curves * hump[None] ** 2) @ table.shares).T
    even, odd = (jnp.hstack([means[:, k : k + 2], higher[:, k : k + 2]]) for k in (0, 2))
    power = np.array([[1, 2], [2, 3]])
    squared = 2 * (even[:, power - 1] - even[:, power])
    moments = jnp.block([[even[:, power], odd[:, power]], [odd[:, power], squared]])
    return moments - means[:, :, None] * means[:, None], products[..., :m]


def _unit(vectors: Array) -> Array:
    return vectors * lax.rsqrt(jnp.sum(vectors**2, axis=-1, keepdims=True) + 1e-30)


def _inverse(covariance: Array) -> Array:
    """Invert with a ridge, since the curves of a column with few values are collinear."""
    start = covariance + _RIDGE * jnp.eye(_CURVES)
    return -lax.fori_loop(0, _CURVES, lambda k, work: sweep_operator(work, k, k < 0), start)


def _chi_square_tail(statistic: Array, freedom: Array) -> Array:
    """Approximate it by the cube root, after Wilson and Hilferty."""
    variance = 2 / (9 * freedom)
    return ndtr((1 - variance - jnp.cbrt(statistic / freedom)) / jnp.sqrt(variance))
