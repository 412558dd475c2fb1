"""Dependence beyond correlation, from cross-moments of orders 3 and 4 that tails cannot dominate.

These run in NumPy, for a search that asks for thousands of them, each depending on the last.
"""

from typing import NamedTuple

import numpy as np

_REACH = 4.0  # standard deviations, which no value exceeds once it is squashed
# [i, j] weights the product of polynomials of degrees i + 1 and j + 1. A hidden cause shows most in
# the two squares, which an error in a fitted effect moves least.
_WEIGHTS = np.array([[0, 0.6, 0.6], [0.6, 1.5, 0], [0.6, 0, 0]])


class Polynomials(NamedTuple):
    """The orthonormal polynomials of degrees 1 to 3 in some squashed residuals."""

    values: np.ndarray  # (..., 3, n)
    slopes: np.ndarray  # (..., 3), the mean of each one's derivative by the unit residual


def polynomials_of(residual: np.ndarray) -> Polynomials:
    """Return the polynomials in u / sqrt(1 + (u / 4)^2), where u standardises a centred (n,)."""
    n = len(residual)
    unit = residual / np.sqrt(residual @ residual / n)
    shrink = 1 / np.sqrt(1 + (unit / _REACH) ** 2)
    squashed = unit * shrink
    derivative = shrink * shrink * shrink
    square = squashed * squashed
    powers = np.stack([squashed, square, square * squashed])
    slopes = np.array([derivative.sum(), 2 * squashed @ derivative, 3 * square @ derivative]) / n
    powers -= powers.mean(axis=1, keepdims=True)
    gram = np.array([powers @ power for power in powers], np.float64) / n
    # A residual with two or three values has no higher polynomials, and the ridge leaves zeros.
    whitener = np.linalg.inv(np.linalg.cholesky(gram + 1e-4 * np.eye(3)))
    return Polynomials(whitener.astype(powers.dtype) @ powers, whitener @ slopes)


def squared_z_scores(residual: Polynomials, others: np.ndarray, fitted: np.ndarray) -> np.ndarray:
    """Return a statistic (k,) of the dependence of a ``residual`` on each of ``others`` (k, 3, n).

    It is a weighted sum of the squared z-scores of their polynomials' correlations, and its mean
    is 3.9 under independence. Where the residual was ``fitted`` (k,) to be uncorrelated with the
    other, the error of that fit moves the z-scores along its slopes, and is discounted.
    """
    k, _, n = others.shape
    z = (others.reshape(-1, n) @ residual.values.T).reshape(k, 3, 3) / np.sqrt(n)
    slopes = residual.slopes[1:]
    along_slopes = z[:, 0, 1:] @ slopes
    discount = _WEIGHTS[0, 1] * along_slopes**2 / (1 + slopes @ slopes)
    return np.sum(z**2 * _WEIGHTS, axis=(1, 2)) - np.where(fitted, discount, 0)
