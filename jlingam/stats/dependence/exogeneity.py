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
from jlingam.stats.dependence.misfit import nonlinear_part
from jlingam.stats.regression.least_squares import compress, sweep_operator

_CURVES = 4
_BLOCK = 4  # pairs are taken so many at a time, to skip those of the given variables
_RIDGE = 1e-5
# These two are about the least that keep the level with log-normal noise.
_DOWNWEIGHTING = 0.01
_DOWNWEIGHTING_ROUNDS = 2


class Whitened(NamedTuple):
    """A table whose centred columns are ``variables @ sources``."""

    variables: Array  # (m, m)
    sources: Array  # (m, r), uncorrelated and of variance 1
    weights: Array  # (r,)
    n: Array

    def freedom(self, given: Array) -> Array:
        """Return the residual degrees of freedom, regressing on the ``given`` (m,) and one more."""
        return jnp.maximum(self.n - 2 - given.sum(), 1)


def whiten_table(values: Array, weights: Array) -> Whitened:
    """Return ``values`` (r, m) whitened, with less weight on far rows, which upset the F-tests.

    The weight is a Gaussian in a row's whitened length. That is a product over the noises, so they
    stay independent, and the effects stay the same.
    """

    def whiten(weights: Array) -> Whitened:
        variables = compress(values, weights).T
        deviations = values - (weights @ values)[None]
        sources = invert_lower(variables) @ deviations.T
        return Whitened(variables, sources, weights, n=1 / (weights @ weights))

    def downweight_far_rows(_: Array, table: Whitened) -> Whitened:
        weights = table.weights * jnp.exp(-_DOWNWEIGHTING * jnp.sum(table.sources**2, axis=0))
        return whiten(weights / weights.sum())

    return lax.fori_loop(0, _DOWNWEIGHTING_ROUNDS, downweight_far_rows, whiten(weights))


def projector(variables: Array, given: Array) -> Array:
    """Return the matrix (m, m) that regresses the ``given`` (m,) variables out of a vector."""

    def remove(k: Array, matrix: Array) -> Array:
        left = _unit_length(matrix @ variables[k]) * given[k]
        return matrix - left[:, None] * left[None]

    return lax.fori_loop(0, len(given), remove, jnp.eye(len(given)))


def exogeneity_p_value(table: Whitened, given: Array, size: Array | int) -> Array:
    """Return p-values (m,) for each variable coming next after the ``size`` ``given`` (m,) ones.

    Three tests are joined by Bonferroni's correction. Four curves of the variable's residual should
    predict no single later residual, nor all of them together; under the hypothesis these are
    F-tests, with only the later variables random. Nor should its size be correlated with that of a
    later residual, which is the clearer sign if the noises are symmetric.
    """
    m = len(given)
    projection = projector(table.variables, given)
    directions = _unit_length(table.variables @ projection)
    slopes = directions @ directions.T
    # [i, j] is the variance that regressing on variable i leaves of variable j.
    variances = (directions[None] - slopes[..., None] * directions[:, None]) ** 2 @ jnp.ones(m)
    residuals = directions @ table.sources
    later = m - 1 - size
    freedom = table.freedom(given)

    def p_value(v: Array, direction: Array, covariance: Array, cross: Array, sizes: Array) -> Array:
        # The curves' covariances with what is left of the sources, after the given and v.
        along = jnp.sum(cross * direction[None], axis=1, keepdims=True)
        with_later = cross @ projection - along * direction[None]
        products = with_later @ with_later.T
        inverse = _ridge_inverse(covariance - cross @ cross.T + products)
        with_each = with_later @ directions.T
        r_squared = sum(small_matmul(inverse, with_each) * with_each) / (variances[v] + 1e-30)
        is_later = ~given & (jnp.arange(m) != v)
        by_curves = jnp.where(is_later, r_squared, 0).max()
        by_size = jnp.where(is_later, sizes, 0).max()

        # Bartlett's statistic for the best regression; P(chi-square(4) > 2h) = (1 + h) exp(-h).
        log_wilks = jnp.log1p(-jnp.clip(by_curves, 0, 0.999))
        h = -jnp.maximum(freedom - 1 - _CURVES / 2, 0) * log_wilks / 2
        of_best = later * jnp.exp(-h) * (1 + h)
        pillai_trace = jnp.sum(inverse * products)
        of_all = _wilson_hilferty_tail(freedom * pillai_trace, _CURVES * later)
        of_sizes = later * 2 * ndtr(-jnp.sqrt(freedom * by_size))
        return jnp.where(later > 0, 3 * jnp.minimum(jnp.minimum(of_best, of_all), of_sizes), 1)

    covariance, cross = _curve_moments(residuals, table)
    sizes = _size_correlations(residuals, table.weights, slopes, variances, given, m - size)
    return jax.vmap(p_value)(jnp.arange(m), directions, covariance, cross, sizes)


def _size_correlations(
    u: Array, weights: Array, slopes: Array, variances: Array, given: Array, remaining: Array | int
) -> Array:
    """Return the squared correlation (m, m) of the sizes of u_i and of u_j's residual on u_i.

    ``u`` is (m, r), and only the ``remaining`` variables, which are not ``given``, are computed.
    The first size is made orthogonal to u_i, so that the error in a slope does not matter.
    """
    order = jnp.argsort(given)  # the remaining ones first
    u = u[order]
    slopes, variances = slopes[order][:, order], variances[order][:, order]
    cause_sizes = nonlinear_part(_hump(u), u, weights) * weights[None]
    width = min(len(u), _BLOCK)
    blocks = -(-remaining // width)  # rounded up

    def add_block(k: Array, squares: Array) -> Array:
        cause, first = k // blocks, k % blocks * width
        effects, slope, variance = (
            lax.dynamic_slice_in_dim(a, first, width) for a in (u, slopes[cause], variances[cause])
        )
        scale = lax.rsqrt(variance + 1e-12)
        sizes = _hump((effects - slope[:, None] * u[cause][None]) * scale[:, None])
        size_variances = jnp.maximum(sizes**2 @ weights - (sizes @ weights) ** 2, 0)
        block = (sizes @ cause_sizes[cause]) ** 2 / (size_variances + _RIDGE)
        return lax.dynamic_update_slice(squares, block[None], (cause, first))

    squares = lax.fori_loop(0, remaining * blocks, add_block, jnp.zeros_like(slopes))
    position = jnp.argsort(order)
    return squares[position][:, position]


def _hump(u: Array) -> Array:
    """Return h = 1 / (1 + u^2 / 2), a bounded measure of size."""
    return 1 / (1 + u**2 / 2)


def _curve_moments(u: Array, table: Whitened) -> tuple[Array, Array]:
    """Return the covariances of the curves of ``u`` (m, r): (m, 4, 4), and with the sources.

    The curves are h, h^2, u h and u h^2. Since u^2 = 2 / h - 2, each product of two is made of
    powers of h, alone or times u, and so they need few passes over the rows.
    """
    m, r = u.shape
    h = _hump(u)
    curves = h, h**2, u * h, u * h**2  # a stack of them would be copied under vmap
    weighted = jnp.vstack([table.sources, jnp.ones(r)]) * table.weights[None]
    products = jnp.stack([curve @ weighted.T for curve in curves], axis=1)
    means = products[..., m]
    times_h2 = jnp.stack([(curve * curves[1]) @ table.weights for curve in curves], axis=1)
    even = jnp.hstack([means[:, :2], times_h2[:, :2]])  # E h, ..., E h^4
    odd = jnp.hstack([means[:, 2:], times_h2[:, 2:]])  # E u h, ..., E u h^4
    power = np.array([[1, 2], [2, 3]])  # where h^(i + j) is among them, for i and j of 1 and 2
    times_u2 = 2 * (even[:, power - 1] - even[:, power])
    moments = jnp.block([[even[:, power], odd[:, power]], [odd[:, power], times_u2]])
    return moments - means[:, :, None] * means[:, None], products[..., :m]


def _unit_length(vectors: Array) -> Array:
    return vectors * lax.rsqrt(jnp.sum(vectors**2, axis=-1, keepdims=True) + 1e-30)


def _ridge_inverse(covariance: Array) -> Array:
    """Invert with a ridge, since the curves of a column with few values are collinear."""
    start = covariance + _RIDGE * jnp.eye(_CURVES)
    return -lax.fori_loop(0, _CURVES, lambda k, work: sweep_operator(work, k, leaving=False), start)


def _wilson_hilferty_tail(statistic: Array, freedom: Array | int) -> Array:
    """Return a chi-square's tail probability, taking its cube root to be Gaussian."""
    variance = 2 / (9 * freedom)
    return ndtr((1 - variance - jnp.cbrt(statistic / freedom)) / jnp.sqrt(variance))
