"""Noise laws. A law is a function ``(key, n) -> (n,)`` of draws with mean 0 and variance 1."""

import dataclasses
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import gammaln

from jlingam.base.checks import check_function, check_positive
from jlingam.base.pickling import name_of

Law = Callable[[Array, int], Array]


@dataclasses.dataclass(frozen=True)
class LawOfFamily:
    """The law ``family(key, n, parameter)``. Unlike a closure, it compares by value."""

    family: Callable[..., Array]
    parameter: object

    def __call__(self, key: Array, n: int) -> Array:
        return self.family(key, n, self.parameter)

    @property
    def __name__(self) -> str:
        """The call that made it, such as "gamma(2)", which labels it in a grid."""
        parts = self.parameter if isinstance(self.parameter, tuple) else (self.parameter,)
        texts = (
            name_of(part) if callable(part) else str(part).removesuffix(".0") for part in parts
        )
        return f"{self.family.__name__.lstrip('_')}({', '.join(texts)})"


def gaussian(key: Array, n: int) -> Array:
    """The one law under which directions cannot be identified."""
    return jax.random.normal(key, (n,))


def laplace(key: Array, n: int) -> Array:
    """Symmetric, with excess kurtosis 3."""
    return jax.random.laplace(key, (n,)) / math.sqrt(2)


def uniform(key: Array, n: int) -> Array:
    """Symmetric, with excess kurtosis -1.2."""
    return jax.random.uniform(key, (n,), minval=-math.sqrt(3), maxval=math.sqrt(3))


def exponential(key: Array, n: int) -> Array:
    """Skewness 2. It is also the chi-squared law with 2 degrees of freedom of Liu et al. (2020)."""
    return jax.random.exponential(key, (n,)) - 1


def student_t(df: float) -> Law:
    """Return Student's law with ``df`` > 2 degrees of freedom."""
    if not df > 2:
        raise ValueError(f"df must exceed 2 for the variance to be finite, not {df!r}.")
    return LawOfFamily(_student_t, float(df))


def _student_t(key: Array, n: int, df: float) -> Array:
    """Draw by the polar method, which needs no rejection loop."""
    radius, angle = jax.random.uniform(key, (2, n))
    size = jnp.sqrt((df - 2) * jnp.expm1(-2 / df * jnp.log1p(-radius)))
    return size * jnp.cos(2 * jnp.pi * angle)


def gamma(shape: float) -> Law:
    """Return the gamma law of this ``shape``; its skewness is 2 / sqrt(shape)."""
    check_positive("shape", shape)
    return LawOfFamily(_gamma, float(shape))


def _gamma(key: Array, n: int, shape: float) -> Array:
    if shape in range(1, 9):  # a sum of exponentials is many times faster
        draws = jax.random.exponential(key, (int(shape), n)).sum(axis=0)
    else:
        draws = jax.random.gamma(key, shape, (n,))
    return (draws - shape) / math.sqrt(shape)


def power_law(key: Array, n: int, *, exponent: float | Array | None = None) -> Array:
    """Raise Gaussian draws to a power and keep their signs (Shimizu et al. 2006, section 7.1).

    Without an ``exponent``, ``key`` also picks one, uniformly from [0.5, 0.8] and [1.2, 2].
    """
    exponent_key, key = jax.random.split(key)
    if exponent is None:
        exponent = jax.random.uniform(exponent_key, minval=0.5, maxval=1.6)
        exponent += jnp.where(exponent > 0.8, 0.4, 0)
    draws = gaussian(key, n)
    variance = 2**exponent * jnp.exp(gammaln(exponent + 0.5)) / math.sqrt(math.pi)
    return jnp.sign(draws) * jnp.abs(draws) ** exponent / jnp.sqrt(variance)


def symmetric_mixture(key: Array, n: int) -> Array:
    """Two equally likely Gaussians, whose means are 4 of their standard deviations apart."""
    return _two_gaussians(key, n, 0.5)


def lopsided_mixture(key: Array, n: int) -> Array:
    """As `symmetric_mixture`, with a quarter of the draws from the upper Gaussian."""
    return _two_gaussians(key, n, 0.25)


def one_of(*laws: Law) -> Law:
    """Return a law whose key first picks one of ``laws``, so each variable gets its own."""
    for choice in laws or [None]:
        check_function("Each law", choice, "jlingam.simulate.laplace")
    return LawOfFamily(_one_of, laws)


def _one_of(key: Array, n: int, laws: tuple[Law, ...]) -> Array:
    pick_key, key = jax.random.split(key)
    pick = jax.random.randint(pick_key, (), 0, len(laws), jnp.int32)
    return lax.switch(pick, [lambda key, law=law: law(key, n) for law in laws], key)


def _two_gaussians(key: Array, n: int, weight: float) -> Array:
    """Draw from two Gaussians 4 deviations apart, the upper of this ``weight``; standardised."""
    side_key, key = jax.random.split(key)
    means = 4 * (jnp.where(jax.random.bernoulli(side_key, weight, (n,)), 1.0, 0.0) - weight)
    return (means + gaussian(key, n)) / math.sqrt(1 + 16 * weight * (1 - weight))
