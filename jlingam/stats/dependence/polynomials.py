"""Orthonormal polynomials of linear combinations of the columns, without revisiting the rows.

Every polynomial of degree 3 or less in the columns is a vector of coefficients on their monomials,
and the mean product of two is a quadratic form in one matrix, which takes one pass to compute.
"""

import itertools
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jlingam.runtime.compiling import compiled

_ROWS_AT_ONCE = 2048


class Polynomials(NamedTuple):
    """The orthonormal polynomials p_1, p_2, p_3 of some standardised combinations y."""

    coordinates: np.ndarray  # (..., 3, f) in an orthonormal basis: dot products are mean products
    slopes: np.ndarray  # (..., 3), the mean of each one's derivative
    deviation: np.ndarray  # (...), of the combination before it was standardised


class PolynomialMoments:
    """The moments of a table up to order 6."""

    def __init__(self, values: np.ndarray, used: np.ndarray) -> None:
        """Summarise the ``used`` (n,) rows of ``values`` (n, m), which have full rank."""
        n, m = used.sum(), values.shape[1]
        host = (values - values[used].mean(axis=0, dtype=np.float64)) * used[:, None]
        self.root = np.linalg.cholesky(host.T @ host / n)  # the columns are root @ white
        self._terms = [
            np.array(list(itertools.combinations_with_replacement(range(m), degree)))
            for degree in (2, 3)
        ]
        self._orderings = [
            np.array([len(set(itertools.permutations(term))) for term in terms])
            for terms in self._terms
        ]
        white = host @ np.linalg.inv(self.root).T
        with_one = np.column_stack([used, white]).astype(values.dtype)
        gram = np.asarray(_monomial_sums(with_one), np.float64) / n
        # In the basis of its Cholesky factor, the constant is coordinate 0 and the white columns
        # come next, so removing the lower degrees from a power is simple.
        factor = np.linalg.cholesky(gram + 1e-5 * np.diag(np.diag(gram)))
        squares = 1 + m + math.comb(m + 1, 2)
        self._squares, self._cubes = factor[1 + m : squares, 1:], factor[squares:, 1:]

    def of(self, combinations: np.ndarray) -> Polynomials:
        """Describe the combinations (..., m) of the columns."""
        white = combinations.reshape(-1, combinations.shape[-1]) @ self.root
        deviation = np.sqrt(_dot(white, white))
        unit = white / deviation[:, None]
        m, (pairs, triples) = unit.shape[1], self._terms
        basis = np.zeros((len(unit), 3, self._cubes.shape[1]))
        basis[:, 0, :m] = unit
        square = (unit[:, pairs[:, 0]] * unit[:, pairs[:, 1]] * self._orderings[0]) @ self._squares
        cube = unit[:, triples[:, 0]] * unit[:, triples[:, 1]] * unit[:, triples[:, 2]]
        cube = (cube * self._orderings[1]) @ self._cubes
        skew, kurtosis = _dot(square[:, :m], unit), _dot(cube[:, :m], unit)
        square[:, :m] -= skew[:, None] * unit
        square_size = np.sqrt(_dot(square, square))
        basis[:, 1] = square / square_size[:, None]
        overlap = _dot(cube, basis[:, 1])
        cube[:, :m] -= kurtosis[:, None] * unit
        cube -= overlap[:, None] * basis[:, 1]
        cube_size = np.sqrt(_dot(cube, cube))
        basis[:, 2] = cube / cube_size[:, None]
        square_slope = -skew / square_size
        cube_slope = (3 - kurtosis - overlap * square_slope) / cube_size
        slopes = np.stack([np.ones_like(skew), square_slope, cube_slope], axis=1)
        shape = combinations.shape[:-1]
        return Polynomials(
            basis.reshape(*shape, 3, -1), slopes.reshape(*shape, 3), deviation.reshape(shape)
        )

    def with_columns(self, polynomials: Polynomials) -> np.ndarray:
        """Return each polynomial's mean product with each column: (..., 3, m)."""
        return polynomials.coordinates[..., : len(self.root)] @ self.root.T


def _dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->i", a, b)


@compiled()
def _monomial_sums(with_one: Array) -> Array:
    """Sum the products of all monomials of degree 0 to 3, in that order, over rows (1, x)."""
    n, m = len(with_one), with_one.shape[1] - 1
    terms = np.array(list(itertools.combinations_with_replacement(range(m + 1), 3)))
    padded = jnp.pad(with_one, ((0, -n % _ROWS_AT_ONCE), (0, 0)))

    def add_rows(total: Array, rows: Array) -> tuple[Array, None]:
        monomials = rows[terms[:, 0]] * rows[terms[:, 1]] * rows[terms[:, 2]]
        return total + monomials @ monomials.T, None

    blocks = padded.reshape(-1, _ROWS_AT_ONCE, m + 1).mT
    return lax.scan(add_rows, jnp.zeros((len(terms), len(terms))), blocks)[0]
