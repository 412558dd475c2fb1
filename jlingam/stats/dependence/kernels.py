"""Kernel measures of dependence, in a low-rank form whose memory is linear in the rows.

Any ``weights`` (n,) say how much each row counts.
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jlingam.base.checks import MOST_CELLS, check_count
from jlingam.base.result import Result
from jlingam.base.status import Status, blank_if_invalid, status_if
from jlingam.runtime.compiling import compiled
from jlingam.runtime.implicit import solved
from jlingam.runtime.lapack import invert_lower, lower_half, qr_factor, solve
from jlingam.runtime.watching import tick
from jlingam.stats.distributions.tails import chi_square_tail
from jlingam.stats.scaling import average, safe_sqrt, standardized, subtract_means, weights_or_equal
from jlingam.stats.weights import Sample, centred_pair, centred_sample

RANK = 32

# For Gaussian data, this many mean absolute deviations is the median heuristic's width.
_WIDTH = 0.85
_COLUMNS_IN_A_BLOCK = 16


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


def hsic(x: ArrayLike, y: ArrayLike, *, rank: int = RANK, weights: ArrayLike | None = None) -> HSIC:
    """Test ``x`` and ``y`` for independence by HSIC (Gretton et al. 2008).

    Each is one variable (n,), or a vector of p variables (n, p), which are then judged jointly.
    The Gaussian kernel's width along a variable is 0.85 sqrt(p) of its mean absolute deviation.
    Each Gram matrix is replaced by a Cholesky factor of at most ``rank`` columns for each variable
    of the longer vector. With n columns it is exact. Beyond about five variables the p-value errs
    on the large side.

    Example:
        >>> x = jax.random.normal(jax.random.key(0), (500,))
        >>> bool(hsic(x, x**2).p_value < 1e-6)
        True
    """
    _check_rank(rank, x)
    _check_rank(rank, y)
    dimensions = min(max(np.ndim(x), 1), 2), min(max(np.ndim(y), 1), 2)
    pair, sample = centred_pair(x, y, weights, dimensions=dimensions)
    if not (pair[0].size and pair[1].size):
        raise ValueError("x and y must each have at least one column.")
    return _hsic(pair, sample, rank)


def pairwise_hsic(X: ArrayLike, *, rank: int = RANK, weights: ArrayLike | None = None) -> HSIC:
    """Run `hsic` on every pair of columns of ``X`` (n, m). The diagonal (m, m) has p-value 1."""
    _check_rank(rank, X)
    return _pairwise(*centred_sample(X, weights), rank)


def hsic_independence(U: ArrayLike, r: ArrayLike, *, weights: ArrayLike | None = None) -> Array:
    """Return a p-value for each column of ``U`` (n, c) being independent of ``r`` (n,).

    It is the least `hsic` p-value, with Bonferroni's correction.
    """
    pair, sample = centred_pair(U, r, weights, ("U", "r"), dimensions=(2, 1))
    return _least_p_value(*pair, sample)


def kgv(x: ArrayLike, y: ArrayLike, *, rank: int = RANK, weights: ArrayLike | None = None) -> Array:
    """Estimate the mutual information of ``x`` (n,) and ``y`` (n,) by kernel generalised variance.

    Follows Bach and Jordan (2002): the width and regularisation are 1 and 0.02 for up to 1,000
    rows, and 0.5 and 0.002 for more. For ``rank``, see `hsic`.
    """
    _check_rank(rank, x)
    return _kgv(*centred_pair(x, y, weights), rank)


def _check_rank(rank: int, values: ArrayLike) -> None:
    check_count("rank", rank)
    shape = np.shape(values)
    cells = min((rank, *shape[:1])) * math.prod(shape)
    check_count("rank times the number of values", cells, 0, MOST_CELLS)


@compiled("rank")
def _pairwise(values: Array, sample: Sample, rank: int) -> HSIC:
    if sample.weights is not None:
        columns = subtract_means(values.reshape(len(values), -1), sample.weights)
        values = columns.reshape(values.shape)
    return solved(functools.partial(weighted_hsic, rank=rank), None, values, *sample)


@compiled("rank")
def _hsic(pair: tuple[Array, Array], sample: Sample, rank: int) -> HSIC:
    """Return `hsic` of a centred pair. Columns of zeros bring the two to one width."""
    x, y = (side.reshape(len(side), -1) for side in pair)
    width = max(x.shape[1], y.shape[1])
    padded = [jnp.pad(side, ((0, 0), (0, width - side.shape[1]))) for side in (x, y)]
    both = _pairwise(jnp.stack(padded, axis=1), sample, rank * width)
    return HSIC(both.statistic[0, 1], both.p_value[0, 1], both.status)


@compiled()
def _least_p_value(columns: Array, r: Array, sample: Sample) -> Array:
    p_values = lax.map(lambda column: _hsic((column, r), sample, RANK).p_value, columns.T)
    return jnp.minimum(1, len(p_values) * p_values.min())


@compiled("rank")
def _kgv(pair: tuple[Array, Array], sample: Sample, rank: int) -> Array:
    """Return -sum log(1 - rho^2) / 2, over the regularised kernel canonical correlations rho."""
    weights = sample.weights
    is_small = sample.n <= 1000
    width = jnp.where(is_small, 1.0, 0.5)
    regularisation = jnp.where(is_small, 2e-2, 2e-3)
    roots = safe_sqrt(weights_or_equal(len(pair[0]), weights))

    def factorise(column: Array) -> tuple[Array, Array, Array]:
        """Return GG', a factor G of the kernel, and the inverse of GG' once regularised."""
        factor = _centred_factor(column[None] / width, weights, rank) * roots[None]
        gram = factor @ factor.T
        identity = jnp.eye(len(gram))
        return gram, factor, solve(gram + regularisation / 2 * identity, identity)

    columns = standardized(jnp.stack(pair, axis=1), weights).T
    grams, factors, inverses = jax.vmap(factorise)(columns)
    cross = inverses[0] @ (factors[0] @ factors[1].T) @ inverses[1]
    # The eigenvalues of this product are the squared canonical correlations.
    product = grams[0] @ cross @ grams[1] @ cross.T
    return -jnp.sum(jnp.log(jnp.abs(jnp.diag(qr_factor(jnp.eye(len(cross)) - product))))) / 2


@compiled("rank")
def weighted_hsic(values: Array, weights: Array | None, n: Array, rank: int) -> HSIC:
    """Return `pairwise_hsic` for centred ``values`` (r, m), whose ``weights`` stand for ``n`` rows.

    With weights (m, r) and n (m,) for each column, a pair is tested in the rows that both have.
    The statistic is |G_i G_j'|^2 / n, where G_i' G_i is the centred kernel of column i. With
    ``values`` (r, m, p), each column holds vectors.
    """
    r, m = values.shape[:2]
    vectors = values.reshape(r, m, -1)
    roots = safe_sqrt(jnp.expand_dims(n, -1) * weights_or_equal(r, weights))
    by_column = roots.ndim == 2
    column_n = jnp.broadcast_to(n, (m,))
    pair_n = jnp.maximum(roots @ roots.T, 2) if by_column else jnp.full((m, m), n)

    def factor_of(i: Array) -> Array:
        column_weights = weights[i] if weights is not None and by_column else weights
        points = vectors[:, i].T
        deviations = average(jnp.abs(points), column_weights)[:, None]
        widths = _WIDTH * deviations * jnp.sqrt(jnp.sum(deviations > 0))
        factor = _centred_factor(points / jnp.where(widths > 0, widths, 1), column_weights, rank)
        if weights is None:
            return factor
        return factor * (roots[i] if by_column else roots)[None, :]

    factors = lax.map(factor_of, jnp.arange(m))

    def traces_of(column: tuple[Array, Array]) -> Array:
        """Return the traces (3,) of the first powers of a column's kernel."""
        factor, rows = column
        gram = factor @ factor.T / jnp.maximum(rows - 1, 1)
        return jnp.stack([jnp.trace(gram), jnp.sum(gram**2), jnp.sum((gram @ gram) * gram)])

    traces = lax.map(traces_of, (factors, column_n))
    statistic = _squared_products(factors, pair_n)
    p_value = _three_cumulant_p_value(statistic, traces, pair_n)
    status = status_if(~jnp.isfinite(values).all(), Status.NOT_FINITE)
    diagonal = jnp.eye(m, dtype=bool)
    return HSIC(
        blank_if_invalid(jnp.where(diagonal, 0, statistic), status),
        blank_if_invalid(jnp.where(diagonal, 1, p_value), status),
        status,
    )


def _squared_products(factors: Array, n: Array) -> Array:
    """Return |G_i G_j'|^2 / n (m, m) for the ``factors`` G (m, rank, r), and each pair's ``n``.

    The columns are taken in blocks, whose products a CPU does at full speed, and each pair once.
    """
    m, rank, r = factors.shape
    starts = np.linspace(0, m, math.ceil(m / _COLUMNS_IN_A_BLOCK), endpoint=False).astype(int)
    width = math.ceil(m / len(starts))

    def add_pair(statistic: Array, task: tuple[Array, Array]) -> tuple[Array, None]:
        number, corner = task
        tick("testing the pairs, step {}", number)
        a, b = (lax.dynamic_slice_in_dim(factors, start, width).reshape(-1, r) for start in corner)
        rows = lax.dynamic_slice(n, corner, (width, width))
        means = (a @ b.T).reshape(width, rank, width, rank) / rows[:, None, :, None]
        block = rows * jnp.sum(means**2, axis=(1, 3))
        return lax.dynamic_update_slice(statistic, block, corner), None

    corners = starts[np.transpose(np.triu_indices(len(starts)))]
    upper, _ = lax.scan(
        add_pair, jnp.zeros((m, m)), (jnp.arange(len(corners)), jnp.asarray(corners))
    )
    return jnp.triu(upper) + jnp.triu(upper, 1).T


def _three_cumulant_p_value(statistic: Array, traces: Array, n: Array) -> Array:
    """Return p-values (m, m), given the ``traces`` (m, 3) of each kernel, its square and its cube.

    Under independence the statistic is a sum of chi-squares, weighted by the products of the two
    kernels' eigenvalues. A shifted and scaled chi-square matches three cumulants of that sum;
    matching two, as is usual, understates small p-values.
    """
    first, second, third = (jnp.outer(trace, trace) for trace in traces.T)
    varies = third > 0
    scale = jnp.where(varies, third, 1) / jnp.where(varies, second, 1)
    df = jnp.where(varies, second / scale**2, 0)
    return chi_square_tail((statistic - first * (n - 1) / n) / scale + df, df)


def _centred_factor(x: Array, weights: Array | None, rank: int) -> Array:
    """Return G (rank, n) with G'G close to the centred kernel exp(-|x - x'|^2 / 2); x is (p, n)."""
    n = x.shape[1]
    counted = jnp.ones(n, bool) if weights is None else weights > 0
    solver = functools.partial(_pivoted_factor, rank=min(rank, n))
    factor, _ = solved(solver, _at_pivots, x, counted)
    return factor - average(factor, weights)[:, None]


def _kernel(x: Array, points: Array) -> Array:
    """Return exp(-|x - points|^2 / 2). The coordinates are along the first axis of both."""
    return jnp.exp(-jnp.sum((x - points) ** 2, axis=0) / 2)


def _pivoted_factor(x: Array, counted: Array, rank: int) -> tuple[Array, Array]:
    """Return the kernel's Cholesky factor (rank, n), and its pivots among the rows ``counted``."""
    radius, least_error = jnp.sqrt(jnp.sum(x**2, axis=0)), 100 * jnp.finfo(x.dtype).eps
    # Among several variables the largest errors are all at remote points. The test would then rest
    # on a few rows, and reject too often. So there the pivots are drawn to the centre.
    is_vector = jnp.sum(x.any(axis=1)) > 1
    preference = jnp.where(is_vector, (1 + radius**2) ** -2, 1)

    def add_pivot(k: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        factor, pivots, error = carry
        gain = jnp.where(error > least_error, preference * error, 0)
        # Ties, as at the first step, go to the most central point, whatever the rows' order.
        pivot = jnp.argmax(gain - 1e-3 * gain.max() * radius / (1 + radius))
        column = _kernel(x, x[:, pivot, None]) - factor[:, pivot] @ factor
        resolved = error[pivot] > least_error
        column = jnp.where(resolved, column * lax.rsqrt(jnp.maximum(error[pivot], 1e-30)), 0)
        return factor.at[k].set(column), pivots.at[k].set(pivot), error - column**2

    start = (jnp.zeros((rank, len(counted))), jnp.zeros(rank, int), counted.astype(float))
    return lax.fori_loop(0, rank, add_pivot, start)[:2]


def _at_pivots(found: tuple[Array, Array], x: Array, _: Array) -> tuple[Array, Array]:
    """Restate `_pivoted_factor` to first order: it is L^-1 K[pivots], for the pivots' factor L."""
    factor, pivots = found
    lower = factor[:, pivots].T
    resolved = jnp.diag(lower) != 0
    whitener = invert_lower(lower + jnp.diag(jnp.where(resolved, 0.0, 1.0))) * resolved[:, None]
    white = whitener @ _kernel(x[:, None], x[:, pivots, None])
    return white - lower_half(white[:, pivots] @ whitener.T) @ factor, pivots
