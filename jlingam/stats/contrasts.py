"""Contrasts for FastICA. Any smooth elementwise function serves: autodiff supplies g and g'."""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jlingam.runtime.precision import floats
from jlingam.runtime.recording import is_built_in, snapshot, without_batch

Contrast = Callable[[Array], Array]


@jax.custom_jvp
def _log_cosh(y: Array) -> Array:
    """In a form that cannot overflow, and whose derivative is stated to be plain tanh."""
    return jnp.abs(y) - jnp.log(1 + jnp.abs(jnp.tanh(y)))


_log_cosh.defjvps(lambda tangent, _, y: tangent * jnp.tanh(y))


def log_cosh(y: Array) -> Array:
    """G(y) = log cosh y, the general-purpose contrast."""
    return _log_cosh(y)


def gaussian(y: Array) -> Array:
    """G(y) = -exp(-y^2 / 2), which resists outliers and very heavy tails."""
    return -jnp.exp(-(y**2) / 2)


def kurtosis(y: Array) -> Array:
    """G(y) = y^4 / 4, the best of these for sub-Gaussian sources."""
    return y**4 / 4


def skewness(y: Array) -> Array:
    """G(y) = y^3 / 3, which sees skewed sources, and only those."""
    return y**3 / 3


@dataclasses.dataclass(frozen=True)
class _Elementwise:
    of_scalar: Contrast

    def __call__(self, y: Array) -> Array:
        return jnp.vectorize(self.of_scalar)(y)


def current_contrast(contrast: Contrast) -> Contrast:
    """Return a caller's contrast with the values that it reads now, for arrays of any shape."""
    if is_built_in(contrast):
        return contrast
    guard = functools.partial(without_batch, "a contrast")
    return _Elementwise(snapshot(contrast, floats(), smooth=True, guard=guard))


def derivative(function: Contrast) -> Contrast:
    """Return the derivative of an elementwise function."""
    return lambda y: jax.jvp(function, (y,), (jnp.ones_like(y),))[1]


def gaussian_expectation(contrast: Contrast) -> Array:
    """Return E G(v) for a standard normal v, by Gauss-Hermite quadrature."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(64)
    return contrast(jnp.asarray(nodes)) @ jnp.asarray(weights / weights.sum())
