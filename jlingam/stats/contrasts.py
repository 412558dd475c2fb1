"""Contrasts for FastICA. Any smooth elementwise function serves: autodiff supplies g and g'."""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jlingam.runtime.precision import floats
from jlingam.runtime.recording import as_pytree, is_built_in, snapshot, without_derivative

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
        return _apply(self.of_scalar, y)


def _apply(of_scalar: Contrast, y: Array) -> Array:
    return jnp.vectorize(of_scalar)(y)


def current_contrast(contrast: Contrast) -> Contrast:
    """Return a caller's contrast with the values that it reads now, for arrays of any shape."""
    if is_built_in(contrast):
        return contrast
    guard = functools.partial(without_derivative, "a contrast")
    return _Elementwise(snapshot(contrast, floats(), smooth=True, guard=guard))


def mappable(contrast: Contrast) -> Partial:
    """Return a `current_contrast` as a pytree of the values that it reads."""
    if isinstance(contrast, _Elementwise):
        return Partial(_apply, as_pytree(contrast.of_scalar))
    return as_pytree(contrast)


def derivative(function: Contrast) -> Contrast:
    """Return the derivative of an elementwise function."""
    return lambda y: jax.jvp(function, (y,), (jnp.ones_like(y),))[1]


def gaussian_expectation(contrast: Contrast) -> Array:
    """Return E G(v) for a standard normal v, by Gauss-Hermite quadrature."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(64)
    return contrast(jnp.asarray(nodes)) @ jnp.asarray(weights / weights.sum())
