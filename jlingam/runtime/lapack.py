"""Matrix factorisations whose ``vmap`` is a loop.

jaxlib 0.10 spreads a batched LAPACK call over XLA's thread pool and blocks a thread of that pool
while it waits, so as many calls at once as there are cores deadlock. A call on one matrix runs in
place. The library therefore reaches LAPACK through this module only.
"""

import jax.numpy as jnp
from jax import Array
from jax.scipy import linalg

from jlingam.runtime.lanes import one_by_one

_PRIMITIVES = frozenset(
    {"cholesky", "eig", "eigh", "geqp3", "geqrf", "hessenberg", "householder_product", "lu"}
    | {"ormqr", "qr", "schur", "svd", "triangular_solve", "tridiagonal", "tridiagonal_solve"}
)


def may_deadlock(primitives: frozenset[str]) -> bool:
    """Tell whether a caller's code reaches LAPACK itself, and so must keep to one thread."""
    return not _PRIMITIVES.isdisjoint(primitives)


@one_by_one
def qr_factor(matrix: Array) -> Array:
    """Return the triangular factor R (k, m) of ``matrix`` (n, m), where k = min(n, m)."""
    return jnp.linalg.qr(matrix, mode="r")


@one_by_one
def orthonormal_basis(matrix: Array) -> Array:
    """Return the factor Q (n, k) of ``matrix`` (n, m), where k = min(n, m)."""
    return jnp.linalg.qr(matrix)[0]


@one_by_one
def cholesky(matrix: Array) -> Array:
    """Return the lower factor (m, m); NaN unless ``matrix`` is positive definite."""
    return jnp.linalg.cholesky(matrix)


@one_by_one
def invert_lower(matrix: Array) -> Array:
    """Invert a lower-triangular matrix (m, m)."""
    return linalg.solve_triangular(matrix, jnp.eye(len(matrix)), lower=True)


@one_by_one
def solve(matrix: Array, right: Array) -> Array:
    """Solve ``matrix @ x = right``, for (m, m) and (m,) or (m, k)."""
    return jnp.linalg.solve(matrix, right)


@one_by_one
def symmetric_eigen(matrix: Array) -> tuple[Array, Array]:
    """Return the eigenvalues (m,), ascending, and the eigenvectors (m, m) as columns."""
    values, vectors = jnp.linalg.eigh(matrix)
    return values, vectors
