"""FastICA (Hyvärinen 1999), as a pure function."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jlingam.base.checks import as_key, check_count, check_function, check_positive
from jlingam.base.result import Result, static
from jlingam.base.status import Status, blank_if_invalid, is_traced, report, status_if, worst
from jlingam.runtime.compiling import compiled
from jlingam.runtime.implicit import iteratively, root, solved
from jlingam.runtime.lapack import invert_lower, qr, qr_factor
from jlingam.runtime.precision import as_float, unmasked
from jlingam.runtime.workarounds import small_matmul
from jlingam.stats.contrasts import Contrast, current_contrast, derivative, log_cosh
from jlingam.stats.ica.rotation import Optimum, Search, best_rotation, non_gaussianity
from jlingam.stats.scaling import (
    COLLINEAR,
    average,
    canonical_columns,
    centred,
    moments,
    recentred,
    row_shares,
    square_root,
)
from jlingam.stats.weights import matched_rows, sample_of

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


def whiten(X: ArrayLike, *, weights: ArrayLike | None = None) -> Whitening:
    """Transform ``X`` (n, m) to mean zero and identity covariance.

    The white values do not depend on the columns' order, units or signs. No eigenvectors are
    taken, so derivatives are finite at repeated eigenvalues. For ``weights``, see `fastica`.
    """
    values, shares = _tall(X, weights)
    white = solved(_whiten, None, values, shares)
    if shares is None:
        return white
    # A row of weight zero took no part, but has a white value of its own.
    rows: Any = (
        jnp.asarray(X if is_traced(X) else np.asarray(X), float)
        if is_traced(X, shares)
        else np.asarray(unmasked(X), float)
    )
    anchor = shares.argmax() if is_traced(shares) else int(np.argmax(shares))
    return _with_absent_rows(white, as_float(rows - rows[anchor][None]), anchor, shares)


@compiled()
def _with_absent_rows(white: Whitening, offsets: Array, anchor: Array, shares: Array) -> Whitening:
    is_absent = shares[:, None] == 0
    own = jnp.where(is_absent, offsets, 0) @ white.matrix.T + white.values[anchor][None]
    return white._replace(values=jnp.where(is_absent, own, white.values))


def fastica(
    X: ArrayLike,
    *,
    key: Array | None = None,
    contrast: Contrast = log_cosh,
    restarts: int = RESTARTS,
    tolerance: float = TOLERANCE,
    max_iterations: int = MAX_ITERATIONS,
    weights: ArrayLike | None = None,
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
        weights: (n,), how much each row counts.

    Example:
        >>> sources = jax.random.laplace(jax.random.key(0), (2000, 2))
        >>> mixing = jnp.array([[1.0, 0.5], [0.3, 1.0]])
        >>> ica = fastica(sources @ mixing.T)
        >>> int((jnp.abs(ica.unmixing @ mixing) > 0.2).sum())
        2
    """
    search = checked_search(contrast, restarts, tolerance, max_iterations)
    solver = functools.partial(separate, restarts=restarts, search=search)
    ica = solved(solver, at_optimum, *_tall(X, weights), as_key(key))
    report(ica.status, "fastica")
    return dataclasses.replace(ica, contrast=contrast)


def checked_search(
    contrast: Contrast, restarts: int, tolerance: float, max_iterations: int
) -> Search:
    """Check FastICA's options, and bundle those of one start."""
    check_function("contrast", contrast, "jlingam.stats.log_cosh")
    check_count("restarts", restarts, most=10_000)
    check_count("max_iterations", max_iterations, most=2**31 - 1)
    check_positive("tolerance", tolerance)
    return Search(current_contrast(contrast), tolerance, max_iterations)


@compiled("restarts", "search", one_core=True)
def separate(
    values: Array, weights: Array | None, key: Array, restarts: int, search: Search
) -> ICA:
    """`fastica` for centred ``values`` (r, m), whose rows may have ``weights``."""
    white = _whiten(values, weights)
    starts = random_rotations(key, restarts, values.shape[1])
    best = best_rotation(white.values.T, weights, starts, search)
    sources = small_matmul(best.rotation, white.values.T)
    return described(best, white.matrix, sources, weights, white.status, search.contrast)


@compiled()
def at_optimum(found: ICA, values: Array, weights: Array | None, key: Array | None = None) -> ICA:
    """Restate `separate`: the sources are white, and no rotation of them changes the objective."""
    shares, eye = row_shares(len(values), weights), jnp.eye(len(found.unmixing))
    sources, covariance = moments(found.unmixing @ values.T, shares)
    g = derivative(found.contrast)
    fixed = lax.stop_gradient(sources)
    curvature = jnp.abs(average(fixed * g(fixed) - derivative(g)(fixed), lax.stop_gradient(shares)))
    curvature = curvature[:, None] + curvature[None] + 0.01

    def conditions(turn: Array) -> Array:
        """The symmetric and the skew part (m, m), scaled so that each is about that of the turn."""
        turned = turn @ sources
        cross = found.signs[:, None] * ((g(turned) * shares[None]) @ sources.T @ turn.T)
        return (turn @ covariance @ turn.T - eye) / 2 - (cross - cross.T) / curvature

    turn = root(conditions, eye, iteratively)
    objective = non_gaussianity(average(found.contrast(turn @ sources), weights), found.contrast)
    return dataclasses.replace(found, unmixing=turn @ found.unmixing, objective=objective)


def described(
    best: Optimum,
    whitener: Array,
    sources: Array,
    weights: Array | None,
    status: Array,
    contrast: Contrast,
) -> ICA:
    """Package the ``best`` rotation after a ``whitener`` (m, m), which gave ``sources`` (m, r)."""
    status = worst(status, status_if(~best.converged, Status.NOT_CONVERGED))
    # With white data, only the contrast can have made a NaN.
    is_lost = (status < Status.SINGULAR) & ~jnp.isfinite(best.rotation).all()
    status = worst(status, status_if(is_lost, Status.NOT_FINITE))
    objective = non_gaussianity(average(contrast(sources), weights), contrast)
    return ICA(
        blank_if_invalid(small_matmul(best.rotation, whitener), status),
        best.signs,
        blank_if_invalid(objective, status),
        best.iterations,
        status,
        contrast,
    )


def random_rotations(key: Array, count: int, m: int) -> Array:
    """Draw orthogonal matrices (count, m, m), uniformly up to the signs of their rows."""
    # Drawn in float32, so that both precisions start from the same points.
    noise = jax.random.normal(key, (count, m, m), jnp.float32).astype(float)
    return jax.vmap(qr)(noise)[0].mT


_recentred = compiled()(recentred)


def _tall(X: ArrayLike, weights: ArrayLike | None) -> tuple[Array, Array | None]:
    weights, X = matched_rows(weights, X)
    values = centred(X, ndim=2)
    if values.shape[0] <= values.shape[1]:
        raise ValueError(f"ICA needs more rows than columns; X has shape {values.shape}.")
    shares = sample_of(weights, len(values), values.shape[1] + 1).weights
    return values if shares is None else _recentred(values, shares), shares


@compiled()
def _whiten(values: Array, weights: Array | None) -> Whitening:
    # With each column contiguous, the sums below vectorise.
    columns, n = values.T, len(values)
    peak = jnp.abs(lax.stop_gradient(columns)).max(axis=1, keepdims=True)
    bounded = columns / jnp.where(peak > 0, peak, 1)
    spread = jnp.sqrt(average(bounded**2, weights))
    flip = jnp.where(average(bounded**3, weights) < 0, -1.0, 1.0) / spread
    unit = bounded * flip[:, None]
    order = canonical_columns(unit.T, weights)
    arranged = unit[order]
    # QR keeps the digits that forming X'X would lose.
    factor = qr_factor(arranged.T * square_root(row_shares(n, weights))[:, None])
    factor *= jnp.sign(jnp.diag(factor))[:, None]  # QR's signs depend on the order of the rows
    status = worst(
        status_if(~(jnp.diag(factor) > COLLINEAR / 2).all(), Status.SINGULAR),
        status_if(~jnp.isfinite(values.sum()), Status.NOT_FINITE),
    )
    inverse = invert_lower(factor.T)
    matrix = inverse[:, jnp.argsort(order)] * (flip / peak[:, 0])[None, :]
    return Whitening(small_matmul(inverse, arranged).T, matrix, status)
