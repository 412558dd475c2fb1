"""Matrix factorisations whose ``vmap`` is a loop.

jaxlib 0.10 spreads a batched LAPACK call over XLA's thread pool and blocks a thread of that pool
while it waits, so as many calls at once as there are cores deadlock. A call on one matrix runs in
place. The library therefore reaches LAPACK through this module only.
"""

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy import linalg

from jlingam.runtime.lanes import one_by_one
from jlingam.runtime.precision import full_precision

_Pair = tuple[Array, Array]

_PRIMITIVES = frozenset(
    {"cholesky", "eig", "eigh", "geqp3", "geqrf", "hessenberg", "householder_product", "lu"}
    | {"ormqr", "qr", "schur", "svd", "triangular_solve", "tridiagonal", "tridiagonal_solve"}
)


def may_deadlock(primitives: frozenset[str]) -> bool:
    """Tell whether a caller's code reaches LAPACK itself, and so must keep to one thread."""
    return not _PRIMITIVES.isdisjoint(primitives)


@jax.custom_jvp
@one_by_one
def qr_factor(matrix: Array) -> Array:
    """Return the triangular factor R (m, m) of ``matrix`` (n, m), where n >= m."""
    return jnp.linalg.qr(matrix, mode="r")


@jax.custom_jvp
@one_by_one
def qr(matrix: Array) -> tuple[Array, Array]:
    """Return the factors Q (n, m) and R (m, m) of ``matrix`` (n, m), where n >= m."""
    basis, factor = jnp.linalg.qr(matrix)
    return basis, factor


@jax.custom_jvp
@one_by_one
def cholesky(matrix: Array) -> Array:
    """Return the lower factor (m, m); NaN unless ``matrix`` is positive definite."""
    return jnp.linalg.cholesky(matrix)


@jax.custom_jvp
@one_by_one
def invert_lower(matrix: Array) -> Array:
    """Invert a lower-triangular matrix (m, m)."""
    return linalg.solve_triangular(matrix, jnp.eye(len(matrix)), lower=True)


@jax.custom_jvp
@one_by_one
def solve(matrix: Array, right: Array) -> Array:
    """Solve ``matrix @ x = right``, for (m, m) and (m,) or (m, k)."""
    return jnp.linalg.solve(matrix, right)


@one_by_one
def eigh(symmetric: Array) -> tuple[Array, Array]:
    """Return the eigenvalues (m,), the least first, and their vectors (m, m). No derivatives."""
    values, vectors = jnp.linalg.eigh(symmetric)
    return values, vectors


def lower_half(symmetric: Array) -> Array:
    """Return the lower-triangular T (m, m) for which T + T' is ``symmetric``."""
    return jnp.tril(symmetric) - jnp.eye(len(symmetric)) * symmetric / 2


# JAX cannot transpose a call that has a vmap rule, so each derivative is written in products.


@qr.defjvp
@full_precision
def _qr_with_tangent(inputs: tuple[Array], tangents: tuple[Array]) -> tuple[_Pair, _Pair]:
    basis, factor = qr(*inputs)
    (change,) = tangents
    # Any rotation of Q keeps the derivative of R'R exact, so a dependent column is harmless.
    lengths = jnp.abs(factor).max(axis=0)
    is_null = jnp.abs(jnp.diag(factor)) <= 8 * jnp.finfo(factor.dtype).eps * lengths
    ridge = jnp.where(is_null, jnp.where(lengths > 0, lengths, 1), 0)
    inverse = invert_lower(factor.T + jnp.diag(ridge)).T
    projected = basis.T @ change
    below = jnp.tril(projected @ inverse, -1)
    moved = projected - (below - below.T) @ factor
    return (basis, factor), ((change - basis @ moved) @ inverse, moved)


@qr_factor.defjvp
def _qr_factor_with_tangent(inputs: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (_, factor), (_, change) = _qr_with_tangent(inputs, tangents)
    return factor, change


@cholesky.defjvp
@full_precision
def _cholesky_with_tangent(inputs: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    factor = cholesky(*inputs)
    inverse = invert_lower(factor)
    white = inverse @ tangents[0] @ inverse.T
    return factor, factor @ lower_half(white + white.T) / 2


@invert_lower.defjvp
@full_precision
def _inverse_with_tangent(inputs: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    inverse = invert_lower(*inputs)
    return inverse, -inverse @ jnp.tril(tangents[0]) @ inverse


@solve.defjvp
@full_precision
def _solve_with_tangent(
    inputs: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    matrix, right = inputs
    solution = solve(matrix, right)
    inverse = solve(matrix, jnp.eye(len(matrix)))
    return solution, inverse @ (tangents[1] - tangents[0] @ solution)
