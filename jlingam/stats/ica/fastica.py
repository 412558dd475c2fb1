"""FastICA (Hyvärinen 1999), as a pure function."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jlingam.base.checks import as_key, check_count, check_function, check_positive
from jlingam.base.result import Result, static
from jlingam.base.status import Status, blank_if_invalid, report_status, status_if, worst
from jlingam.runtime.compiling import compiled
from jlingam.runtime.implicit import iteratively, root, solved
from jlingam.runtime.lapack import invert_lower, qr, qr_factor
from jlingam.runtime.precision import as_float
from jlingam.runtime.workarounds import small_matmul
from jlingam.stats.contrasts import Contrast, current_contrast, derivative, log_cosh
from jlingam.stats.ica.rotation import AscentOptions, Optimum, best_rotation, non_gaussianity
from jlingam.stats.scaling import (
    COLLINEAR,
    average,
    canonical_column_order,
    centre_columns,
    centred_and_covariance,
    safe_sqrt,
    subtract_means,
    weights_or_equal,
)
from jlingam.stats.weights import align_with_weights, as_array, normalise_weights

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
    """Return ``X`` (n, m) transformed to mean zero and identity covariance.

    The white values do not depend on the columns' order, units or signs. No eigenvectors are
    taken, so derivatives are finite at repeated eigenvalues. For ``weights``, see `fastica`.
    """
    weights, filled = align_with_weights(weights, X)
    values, normalised = _read(filled, weights)
    white = solved(_whiten, None, values, normalised)
    if normalised is None:
        return white
    return _restore_zero_weight_rows(white, as_float(as_array(X) - as_array(filled)), normalised)


@compiled()
def _restore_zero_weight_rows(white: Whitening, offsets: Array, weights: Array) -> Whitening:
    """Give a row of weight zero its own white value, by its ``offsets`` from its stand-in."""
    is_absent = weights[:, None] == 0
    restored = white.values + jnp.where(is_absent, offsets, 0) @ white.matrix.T
    return white._replace(values=jnp.where(is_absent, restored, white.values))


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
    search = ascent_options(contrast, restarts, tolerance, max_iterations)
    solver = functools.partial(separate, restarts=restarts, search=search)
    weights, X = align_with_weights(weights, X)
    ica = solved(solver, at_optimum, *_read(X, weights), as_key(key))
    report_status(ica.status, "fastica")
    return dataclasses.replace(ica, contrast=contrast)


def ascent_options(
    contrast: Contrast, restarts: int, tolerance: float, max_iterations: int
) -> AscentOptions:
    """Check FastICA's options, and return those that each start needs."""
    check_function("contrast", contrast, "jlingam.stats.log_cosh")
    check_count("restarts", restarts, most=10_000)
    check_count("max_iterations", max_iterations, most=2**31 - 1)
    check_positive("tolerance", tolerance)
    return AscentOptions(current_contrast(contrast), tolerance, max_iterations)


@compiled("restarts", "search", one_core=True)
def separate(
    values: Array, weights: Array | None, key: Array, restarts: int, search: AscentOptions
) -> ICA:
    """Return `fastica` for centred ``values`` (r, m), whose rows may have ``weights``."""
    white = _whiten(values, weights)
    starts = random_rotations(key, restarts, values.shape[1])
    best = best_rotation(white.values.T, weights, starts, search)
    sources = small_matmul(best.rotation, white.values.T)
    return ica_result(best, white.matrix, sources, weights, white.status, search.contrast)


@compiled()
def at_optimum(found: ICA, values: Array, weights: Array | None, key: Array | None = None) -> ICA:
    """Restate `separate`: the sources are white, and no rotation of them changes the objective."""
    row_weights = weights_or_equal(len(values), weights)
    eye = jnp.eye(len(found.unmixing))
    sources, covariance = centred_and_covariance(found.unmixing @ values.T, row_weights)
    g = derivative(found.contrast)
    fixed = lax.stop_gradient(sources)
    excess = fixed * g(fixed) - derivative(g)(fixed)
    curvature = jnp.abs(average(excess, lax.stop_gradient(row_weights)))
    curvature = curvature[:, None] + curvature[None] + 0.01

    def conditions(turn: Array) -> Array:
        """Return whiteness (symmetric) plus stationarity (skew), each on the scale of ``turn``."""
        turned = turn @ sources
        moments = (g(turned) * row_weights[None]) @ sources.T @ turn.T
        cross = found.signs[:, None] * moments
        return (turn @ covariance @ turn.T - eye) / 2 - (cross - cross.T) / curvature

    turn = root(conditions, eye, iteratively)
    objective = non_gaussianity(average(found.contrast(turn @ sources), weights), found.contrast)
    return dataclasses.replace(found, unmixing=turn @ found.unmixing, objective=objective)


def ica_result(
    best: Optimum,
    whitener: Array,
    sources: Array,
    weights: Array | None,
    status: Array,
    contrast: Contrast,
) -> ICA:
    """Return the result for the ``best`` rotation after a ``whitener``; ``sources`` is (m, r)."""
    status = worst(status, status_if(~best.converged, Status.NOT_CONVERGED))
    # With white data, only the contrast can have made a NaN.
    contrast_gave_nan = (status < Status.SINGULAR) & ~jnp.isfinite(best.rotation).all()
    status = worst(status, status_if(contrast_gave_nan, Status.NOT_FINITE))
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


_subtract_means = compiled()(subtract_means)


def _read(X: ArrayLike, weights: ArrayLike | None) -> tuple[Array, Array | None]:
    """Return ``X`` less its weighted means, and weights that sum to 1. Its rows are aligned."""
    values = centre_columns(as_array(X), ndim=2)
    if values.shape[0] <= values.shape[1]:
        raise ValueError(f"ICA needs more rows than columns; X has shape {values.shape}.")
    normalised = normalise_weights(weights, len(values), values.shape[1] + 1).weights
    if normalised is None:
        return values, None
    return _subtract_means(values, normalised), normalised


@compiled()
def _whiten(values: Array, weights: Array | None) -> Whitening:
    """Whiten centred ``values`` (r, m) by Gram-Schmidt, with the columns in a canonical form.

    Each is standardised, given a positive skewness, and placed by the shape of its distribution.
    """
    # With each column contiguous, the sums below vectorise.
    columns = values.T
    peak = jnp.abs(lax.stop_gradient(columns)).max(axis=1, keepdims=True)
    bounded = columns / jnp.where(peak > 0, peak, 1)
    deviation = jnp.sqrt(average(bounded**2, weights))
    flip = jnp.where(average(bounded**3, weights) < 0, -1.0, 1.0) / deviation
    unit = bounded * flip[:, None]
    order = canonical_column_order(unit.T, weights)
    arranged = unit[order]
    # QR keeps the digits that forming X'X would lose.
    factor = qr_factor(arranged.T * safe_sqrt(weights_or_equal(len(values), weights))[:, None])
    factor *= jnp.sign(jnp.diag(factor))[:, None]  # QR's signs depend on the order of the rows
    status = worst(
        status_if(~(jnp.diag(factor) > COLLINEAR / 2).all(), Status.SINGULAR),
        status_if(~jnp.isfinite(values.sum()), Status.NOT_FINITE),
    )
    inverse = invert_lower(factor.T)
    to_unit_columns = flip / peak[:, 0]
    matrix = inverse[:, jnp.argsort(order)] * to_unit_columns[None, :]
    return Whitening(small_matmul(inverse, arranged).T, matrix, status)
