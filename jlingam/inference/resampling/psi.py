"""Models of how the normalised bootstrap z-value changes with the scale (Komatsu et al. 2010)."""

import dataclasses
import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jlingam.base.checks import check_count, check_function
from jlingam.base.pickling import CarriesFunctions
from jlingam.runtime.precision import floats
from jlingam.runtime.recording import snapshot, without_derivative


@dataclasses.dataclass(frozen=True)
class PsiModel(CarriesFunctions):
    """A model psi(sigma2, beta) of sigma * z. Autodiff supplies every derivative.

    Attributes:
        name: what reports call it.
        psi: from a scalar sigma2 and parameters (k,) to a scalar.
        starts: one or more parameter vectors to start the fit from.
        bounds: a (lower, upper) pair for each parameter; unbounded by default.

    Example:
        >>> cone = PsiModel("cone", lambda s2, beta: beta[0] + beta[1] * s2**0.5, [(0.0, 0.0)])
        >>> cone.parameters
        2
    """

    name: str
    psi: Callable[[Array, Array], Array]
    starts: tuple[tuple[float, ...], ...]
    bounds: tuple[tuple[float, float], ...] = ()

    def __post_init__(self) -> None:
        check_function("psi", self.psi, "lambda sigma2, beta: beta[0] + beta[1] * sigma2")
        try:
            starts = tuple(tuple(map(float, start)) for start in self.starts)
            (count,) = {len(start) for start in starts}
        except (TypeError, ValueError):
            raise ValueError(
                "starts must list parameter vectors of one length, such as [(0.0, 0.0)]."
            ) from None
        bounds = tuple((float(low), float(high)) for low, high in self.bounds)
        if bounds and (len(bounds) != count or any(low > high for low, high in bounds)):
            raise ValueError(f"bounds must be {count} pairs of (lower, upper).")
        object.__setattr__(self, "starts", starts)  # tuples, so that jit can cache on the model
        object.__setattr__(self, "bounds", bounds or ((-math.inf, math.inf),) * count)

    @property
    def parameters(self) -> int:
        """The length of beta."""
        return len(self.starts[0])


@dataclasses.dataclass(frozen=True)
class _Polynomial:
    parameters: int

    def __call__(self, sigma2: Array, beta: Array) -> Array:
        return sum((beta[j] * sigma2**j for j in range(1, self.parameters)), beta[0])


@dataclasses.dataclass(frozen=True)
class _Singular:
    free: int

    def __call__(self, sigma2: Array, beta: Array) -> Array:
        curvature = sum(beta[j] * sigma2**j for j in range(1, self.free))
        b, sigma = beta[self.free], jnp.sqrt(sigma2)
        return beta[0] + curvature / (1 + b * (sigma - 1))


@functools.cache
def polynomial(parameters: int) -> PsiModel:
    """Equation 4, for a smooth boundary: psi = sum_j beta_j sigma^(2j)."""
    check_count("parameters", parameters, most=50)
    return PsiModel(f"poly.{parameters}", _Polynomial(parameters), ((0.0,) * parameters,))


@functools.cache
def singular(parameters: int) -> PsiModel:
    """Equation 5, for a cone: the terms after beta_0 are divided by 1 + b (sigma - 1).

    The last parameter, b, lies between 0 and 1.
    """
    check_count("parameters", parameters, 3, 50)
    free = parameters - 1
    # b = 1 is always a stationary point, and would trap a single start.
    starts = tuple((0.0,) * free + (b,) for b in (0.0, 0.25, 0.5, 0.75, 1.0))
    bounds = ((-math.inf, math.inf),) * free + ((0, 1),)
    return PsiModel(f"sing.{parameters}", _Singular(free), starts, bounds)


DEFAULT_MODELS = (polynomial(1), polynomial(2), polynomial(3), singular(3))


def snapshot_model(model: PsiModel) -> PsiModel:
    """Return the model with a `snapshot` of its psi, so that it can be a static argument."""
    guard = functools.partial(without_derivative, "a psi model")
    psi = snapshot(model.psi, floats(), floats(model.parameters), smooth=True, guard=guard)
    return dataclasses.replace(model, psi=psi)


def extrapolate(psi: Callable[[Array], Array], h: int, to: Array | float = -1.0) -> Array:
    """Carry psi from sigma^2 = 1 to ``to`` with h Taylor terms (equation 6)."""
    one = jnp.ones(())
    total = psi(one)
    for j in range(1, h):
        psi = jax.jacfwd(psi)
        total += (to - 1) ** j / math.factorial(j) * psi(one)
    return total
