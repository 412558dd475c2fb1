"""FastICA (Hyvärinen 1999), as a pure function."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jlingam.base.checks import as_key, check_count, check_function, check_positive
from jlingam.base.compiling import compiled
from jlingam.base.result import Result, static
from jlingam.base.status import Status, blank_if_invalid, report, status_if, worst
from jlingam.stats.arrays import COLLINEAR, average, canonical_columns, centred, small_matmul
from jlingam.stats.contrasts import Contrast, log_cosh
from jlingam.stats.linalg import invert_lower, orthonormal_basis, qr_factor
from jlingam.stats.rotation import Search, best_rotation, non_gaussianity

RESTARTS = 5
TOLERANCE = 1e-3
MAX_ITERATIONS = 1000


class ICA(Result):
    """Independent components: ``(X - X.mean(0)) @ unmixing.T`` are sources of unit variance.

    Attributes:
        unmixing: (m, m), one row per component.
        signs: (m,), the sign that each component's contrast carries in the objective.
        objective: sum_i |E G(s_i) - E G(v)| for a standard normal v.
        iterations: how many the kept start took.
        status: 0 on success.
        contrast: the function G.
    """

    unmixing: Array
    signs: Array
    objective: Array
    iterations: Array
    status: Array
    contrast: Contrast = static(default=log_cosh)


class Whitening(NamedTuple):
    """White data, and the matrix that makes it from the centred data."""

    values: Array  # (n, m), equal to (X - mean) @ matrix.T
    matrix: Array  # (m, m)
    status: Array


def whiten(X: ArrayLike) -> Whitening:
    """Transform ``X`` (n, m) to mean zero and identity covariance.

    The white values do not depend on the columns' order, units or signs.
    """
    return _whiten(_tall(X))


def fastica(
    X: ArrayLike,
    *,
    key: Array | None = None,
    contrast: Contrast = log_cosh,
    restarts: int = RESTARTS,
    tolerance: float = TOLERANCE,
    max_iterations: int = MAX_ITERATIONS,
) -> ICA:
    """Separate the columns of ``X`` (n, m) into independent components.

    Maximises sum_i |E G(s_i) - E G(v)| over rotations of the white data, so sub- and
    super-Gaussian sources may be mixed.

    Args:
        X: (n, m) with n > m.
        key: seeds the random starts. Without one the starts are fixed.
        contrast: the elementwise function G.
        restarts: how many starts to run; the best objective is kept.
        tolerance: a start has converged once its next step turns by fewer radians than this.
        max_iterations: the cap on each start.

    Example:
        >>> sources = jax.random.laplace(jax.random.key(0), (2000, 2))
        >>> mixing = jnp.array([[1.0, 0.5], [0.3, 1.0]])
        >>> ica = fastica(sources @ mixing.T)
        >>> int((jnp.abs(ica.unmixing @ mixing) > 0.2).sum())
        2
    """
    search = checked_search(contrast, restarts, tolerance, max_iterations)
    ica = separate(_tall(X), as_key(key), restarts, search)
    report(ica.status, "fastica")
    return ica


def checked_search(
    contrast: Contrast, restarts: int, tolerance: float, max_iterations: int
) -> Search:
    """Check FastICA's options, and bundle those of one start."""
    check_function("contrast", contrast, "jlingam.stats.log_cosh")
    check_count("restarts", restarts)
    check_count("max_iterations", max_iterations)
    check_positive("tolerance", tolerance)
    return Search(contrast, tolerance, max_iterations)


@compiled("restarts", "search", one_core=True)
def separate(values: Array, key: Array, restarts: int, search: Search) -> ICA:
    """`fastica` for centred ``values`` (n, m) and checked options."""
    white = _whiten(values)
    best = best_rotation(white.values.T, random_rotations(key, restarts, values.shape[1]), search)
    means = average(search.contrast(small_matmul(best.rotation, white.values.T)), None)
    status = worst(white.status, status_if(~best.converged, Status.NOT_CONVERGED))
    return ICA(
        blank_if_invalid(best.rotation @ white.matrix, status),
        best.signs,
        blank_if_invalid(non_gaussianity(means, search.contrast), status),
        best.iterations,
        status,
        search.contrast,
    )


def random_rotations(key: Array, count: int, m: int) -> Array:
    """Draw orthogonal matrices (count, m, m), uniformly up to the signs of their rows."""
    # Drawn in float32, so that both precisions start from the same points.
    noise = jax.random.normal(key, (count, m, m), jnp.float32).astype(float)
    return jax.vmap(orthonormal_basis)(noise).mT


def _tall(X: ArrayLike) -> Array:
    values = centred(X, ndim=2)
    if values.shape[0] <= values.shape[1]:
        raise ValueError(f"ICA needs more rows than columns; X has shape {values.shape}.")
    return values


@compiled()
def _whiten(values: Array) -> Whitening:
    # With each column contiguous, the sums below vectorise.
    columns, n = values.T, len(values)
    peak = jnp.abs(columns).max(axis=1, keepdims=True)
    bounded = columns / jnp.where(peak > 0, peak, 1)
    spread = jnp.sqrt(average(bounded**2, None))
    flip = jnp.where(average(bounded**3, None) < 0, -1.0, 1.0) / spread
    unit = bounded * flip[:, None]
    order = canonical_columns(unit.T)
    arranged = unit[order]
    factor = qr_factor(arranged.T) / n**0.5  # keeps the digits that forming X'X would lose
    factor *= jnp.sign(jnp.diag(factor))[:, None]  # QR's signs depend on the order of the rows
    status = worst(
        status_if(~(jnp.diag(factor) > COLLINEAR / 2).all(), Status.SINGULAR),
        status_if(~jnp.isfinite(values.sum()), Status.NOT_FINITE),
    )
    inverse = invert_lower(factor.T)
    matrix = inverse[:, jnp.argsort(order)] * (flip / peak[:, 0])[None, :]
    return Whitening(small_matmul(inverse, arranged).T, matrix, status)
