"""Kernel measures of dependence, in a low-rank form whose memory is linear in the rows."""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import gammaincc
from jax.typing import ArrayLike

from jlingam.base.checks import check_count
from jlingam.base.result import Result
from jlingam.base.status import Status, blank_if_invalid, status_if
from jlingam.runtime.compiling import compiled
from jlingam.runtime.lapack import symmetric_eigen
from jlingam.runtime.watching import tick
from jlingam.stats.scaling import average, centred, centred_pair, row_shares, standardized

RANK = 32

# For Gaussian data, this many mean absolute deviations is the median heuristic's width.
_WIDTH = 0.85


class HSIC(Result):
    """A test of independence; a small p-value rejects it.

    Attributes:
        statistic: n times the biased estimate of HSIC.
        p_value: from a gamma law with the first three cumulants of the statistic's null law.
        status: 0 on success.
    """

    statistic: Array
    p_value: Array
    status: Array


def hsic(x: ArrayLike, y: ArrayLike, *, rank: int = RANK) -> HSIC:
    """Test ``x`` (n,) and ``y`` (n,) for independence by HSIC (Gretton et al. 2008).

    Each Gaussian kernel's width is 0.85 mean absolute deviations, and each Gram matrix is replaced
    by a Cholesky factor of at most ``rank`` columns. A rank of n is exact.

    Example:
        >>> x = jax.random.normal(jax.random.key(0), (500,))
        >>> bool(hsic(x, x**2).p_value < 1e-6)
        True
    """
    check_count("rank", rank)
    return _hsic(centred_pair(x, y), rank)


def pairwise_hsic(X: ArrayLike, *, rank: int = RANK) -> HSIC:
    """Run `hsic` on every pair of columns of ``X`` (n, m). The diagonal (m, m) has p-value 1."""
    check_count("rank", rank)
    values = centred(X, ndim=2)
    return weighted_hsic(values, None, len(values), rank)


def hsic_independence(U: ArrayLike, r: ArrayLike) -> Array:
    """Return a p-value for each column of ``U`` (n, c) being independent of ``r`` (n,).

    It is the least `hsic` p-value, with Bonferroni's correction.
    """
    return _least_p_value(centred(U, ndim=2, name="U"), centred(r, ndim=1, name="r"))


def kgv(x: ArrayLike, y: ArrayLike, *, rank: int = RANK) -> Array:
    """Estimate the mutual information of ``x`` (n,) and ``y`` (n,) by kernel generalised variance.

    Follows Bach and Jordan (2002): the width and regularisation are 1 and 0.02 for up to 1,000
    rows, and 0.5 and 0.002 for more. For ``rank``, see `hsic`.
    """
    check_count("rank", rank)
    return _kgv(centred_pair(x, y), rank)


@compiled("rank")
def _hsic(pair: tuple[Array, Array], rank: int) -> HSIC:
    both = weighted_hsic(jnp.stack(pair, axis=1), None, len(pair[0]), rank)
    return HSIC(both.statistic[0, 1], both.p_value[0, 1], both.status)


@compiled()
def _least_p_value(columns: Array, r: Array) -> Array:
    p_values = lax.map(lambda column: hsic(column, r).p_value, columns.T)
    return jnp.minimum(1, len(p_values) * p_values.min())


@compiled("rank")
def _kgv(pair: tuple[Array, Array], rank: int) -> Array:
    values = jnp.stack(pair, axis=1)
    n = len(values)
    width, regularisation = (1.0, 2e-2) if n <= 1000 else (0.5, 2e-3)

    def shrunk_basis(column: Array) -> Array:
        factor = _centred_factor(column / width, None, rank)
        variances, axes = symmetric_eigen(factor @ factor.T)
        variances = jnp.maximum(variances, 0)
        shrinkage = jnp.sqrt(variances) / (variances + n * regularisation / 2)
        return shrinkage[:, None] * (axes.T @ factor)

    first, second = jax.vmap(shrunk_basis)(standardized(values).T)
    cross = first @ second.T
    squared_correlations = symmetric_eigen(cross @ cross.T)[0]
    return -jnp.sum(jnp.log1p(-jnp.clip(squared_correlations, 0, 1 - 1e-6))) / 2


@compiled("rank")
def weighted_hsic(values: Array, weights: Array | None, n: Array, rank: int) -> HSIC:
    """`pairwise_hsic` for centred ``values`` (r, m), whose ``weights`` stand for ``n`` rows.

    With weights (m, r) and n (m,) for each column, a pair is tested in the rows that both have.
    """
    r, m = values.shape
    roots = jnp.sqrt(jnp.expand_dims(n, -1) * row_shares(r, weights))
    sizes = jnp.broadcast_to(n, (m,))
    n = jnp.maximum(roots @ roots.T, 2) if roots.ndim == 2 else jnp.full((m, m), n)

    def factor_of(i: Array) -> Array:
        own, root = (
            (weights[i], roots[i]) if weights is not None and roots.ndim == 2 else (weights, roots)
        )
        width = _WIDTH * average(jnp.abs(values[:, i]), own)
        factor = _centred_factor(values[:, i] / jnp.where(width > 0, width, 1), own, rank)
        return factor if weights is None else factor * root[None, :]

    factors = lax.map(factor_of, jnp.arange(m))
    flat = factors.reshape(-1, r)

    def against_all(task: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        tick(f"testing variable {{}} of {m}")
        factor, size, together = task
        cross = (flat @ factor.T).reshape(m, -1) / together[:, None]
        own = factor @ factor.T / jnp.maximum(size - 1, 1)
        return together * jnp.sum(cross**2, axis=1), jnp.stack(
            [jnp.trace(own), jnp.sum(own**2), jnp.sum((own @ own) * own)]
        )

    statistic, traces = lax.map(against_all, (factors, sizes, n))
    statistic = (statistic + statistic.T) / 2
    # Under independence the statistic is a sum of chi-squares, weighted by the products of the two
    # kernels' eigenvalues. Matching two cumulants only, as is usual, understates small p-values.
    first, second, third = (jnp.outer(trace, trace) for trace in traces.T)
    scale = 2 * third / second
    shape = 2 * second / scale**2
    shifted = (statistic - first * (n - 1) / n) / scale + shape
    p_value = jnp.where(third > 0, gammaincc(shape, jnp.maximum(shifted, 0)), 1)
    status = status_if(~jnp.isfinite(values).all(), Status.NOT_FINITE)
    diagonal = jnp.eye(m, dtype=bool)
    return HSIC(
        blank_if_invalid(jnp.where(diagonal, 0, statistic), status),
        blank_if_invalid(jnp.where(diagonal, 1, p_value), status),
        status,
    )


def _centred_factor(x: Array, weights: Array | None, rank: int) -> Array:
    """Return G (rank, n) with G'G close to the centred kernel exp(-(x - x')^2 / 2), for x (n,)."""
    rank = min(rank, len(x))

    def add_pivot(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        factor, error = carry
        # Ties, as at the first step, go to the most central point, whatever the rows' order.
        pivot = jnp.argmax(error - 1e-3 * error.max() * jnp.abs(x) / (1 + jnp.abs(x)))
        column = jnp.exp(-((x - x[pivot]) ** 2) / 2) - factor[:, pivot] @ factor
        resolved = error[pivot] > 100 * jnp.finfo(x.dtype).eps
        column = jnp.where(resolved, column * lax.rsqrt(jnp.maximum(error[pivot], 1e-30)), 0)
        return factor.at[k].set(column), error - column**2

    error = jnp.ones_like(x) if weights is None else jnp.where(weights > 0, 1, jnp.zeros_like(x))
    factor, _ = lax.fori_loop(0, rank, add_pivot, (jnp.zeros((rank, len(x))), error))
    return factor - average(factor, weights)[:, None]
