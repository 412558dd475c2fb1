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
from jlingam.runtime.workarounds import small_matmul
from jlingam.stats.regression.least_squares import compress, sweep_operator
from jlingam.stats.scaling import unit_variance

_CURVES = 4
_BLOCK = 4  # pairs are taken so many at a time, to skip those of the given variables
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


def exogeneity_p_value(table: Whitened, given: Array, size: Array | int) -> Array:
    """Test that each variable (m,) can come next after the ``given`` (m,) ones, ``size`` in all.

    Four curves of its residual should predict no later residual, alone or combined with the rest.
    Under that hypothesis these are F-tests, with only the later variables random. Nor should its
    size go with that of a later residual, which is the clearer sign if the noises are symmetric.
    """
    m, rest = len(given), projector(table.variables, given)
    directions = _unit(table.variables @ rest)
    slopes = directions @ directions.T
    # What regressing on each variable (m) leaves of each other (m).
    variances = (directions[None] - slopes[..., None] * directions[:, None]) ** 2 @ jnp.ones(m)
    u = directions @ table.sources
    covariance, cross = _curve_moments(u, table)
    later, freedom = m - 1 - size, table.freedom(given)

    def p_value(v: Array, direction: Array, covariance: Array, cross: Array, sizes: Array) -> Array:
        along = jnp.sum(cross * direction[None], axis=1, keepdims=True)
        predicted = cross @ rest - along * direction[None]
        products = predicted @ predicted.T
        inverse = _inverse(covariance - cross @ cross.T + products)
        with_others = predicted @ directions.T
        explained = sum(small_matmul(inverse, with_others) * with_others)
        shares = explained / (variances[v] + 1e-30)
        best, by_size = jnp.where(
            (given | (jnp.arange(m) == v))[None], 0, jnp.stack([shares, sizes])
        ).max(axis=1)
        # Bartlett's chi-square for one regression; Pillai's for all of them.
        half = -jnp.maximum(freedom - 1 - _CURVES / 2, 0) * jnp.log1p(-jnp.clip(best, 0, 0.999)) / 2
        alone = later * jnp.exp(-half) * (1 + half)
        together = _chi_square_tail(freedom * jnp.sum(inverse * products), _CURVES * later)
        spread = later * 2 * ndtr(-jnp.sqrt(freedom * by_size))
        return jnp.where(later > 0, 3 * jnp.minimum(jnp.minimum(alone, together), spread), 1)

    sizes = _size_correlations(u, table.shares, (slopes, variances), given, m - size)
    return jax.vmap(p_value)(jnp.arange(m), directions, covariance, cross, sizes)


def _size_correlations(
    u: Array, shares: Array, pairs: tuple[Array, Array], given: Array, left: Array | int
) -> Array:
    """Correlate the size of each of ``u`` (m, r) with that of the others' residuals on it.

    Returns the squares (m, m), for the variables that are not ``given``. The first size is made
    orthogonal to its own variable, so that the error in a slope does not matter.
    """
    m, places = len(u), jnp.argsort(given)
    u, width = u[places], min(m, _BLOCK)
    own = _hump(u)
    own = unit_variance(own - ((own * u) @ shares)[:, None] * u, shares) * shares[None]
    (slopes, variances), blocks = (a[places][:, places] for a in pairs), -(-left // width)

    def with_block(k: Array, squares: Array) -> Array:
        cause, first = k // blocks, k % blocks * width
        rows, slope, variance = (
            lax.dynamic_slice_in_dim(a, first, width) for a in (u, slopes[cause], variances[cause])
        )
        scale = lax.rsqrt(variance + 1e-12)
        theirs = _hump((rows - slope[:, None] * u[cause][None]) * scale[:, None])
        spread = jnp.maximum(theirs**2 @ shares - (theirs @ shares) ** 2, 0)
        found = (theirs @ own[cause]) ** 2 / (spread + _RIDGE)
        return lax.dynamic_update_slice(squares, found[None], (cause, first))

    squares, back = lax.fori_loop(0, left * blocks, with_block, 0 * slopes), jnp.argsort(places)
    return squares[back][:, back]


def _hump(u: Array) -> Array:
    return 1 / (1 + u**2 / 2)


def _curve_moments(u: Array, table: Whitened) -> tuple[Array, Array]:
    """Return the covariances of the curves of ``u`` (m, r): (m, 4, 4), and with the sources.

    The curves are h, h^2, u h and u h^2, where h = 1 / (1 + u^2 / 2). Each product of two is a
    power of h, alone or times u, and so they need few passes over the rows.
    """
    (m, r), hump = u.shape, _hump(u)
    curves = hump, hump**2, u * hump, u * hump**2  # a stack of them would be copied under vmap
    weighted = jnp.vstack([table.sources, jnp.ones(r)]) * table.shares[None]
    products = jnp.stack([curve @ weighted.T for curve in curves], axis=1)
    means = products[..., m]
    higher = jnp.stack([(curve * curves[1]) @ table.shares for curve in curves], axis=1)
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


def _chi_square_tail(statistic: Array, freedom: Array | int) -> Array:
    """Approximate it by the cube root, after Wilson and Hilferty."""
    variance = 2 / (9 * freedom)
    return ndtr((1 - variance - jnp.cbrt(statistic / freedom)) / jnp.sqrt(variance))
