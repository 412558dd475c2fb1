"""Noise of a density that the caller gives."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jlingam.base.checks import check_function
from jlingam.runtime.precision import floats
from jlingam.runtime.recording import closure
from jlingam.scores.interface import Equations, Noise


class Additive(Noise):
    """A caller's ``noise_cost``, as `additive` returns it."""

    noise_cost: Partial

    def for_lengths(self, *lengths: int) -> Noise:
        return _Recorded({length: self._record(length) for length in lengths})

    def _record(self, length: int) -> Partial:
        try:
            cost, result = closure(self.noise_cost, floats(length), floats(length))
        except jax.errors.JAXTypeError as error:
            raise ValueError(
                "noise_cost must be a function that JAX can trace: use jax.numpy in place of "
                "NumPy, and jax.numpy.where in place of if."
            ) from error
        if getattr(result, "shape", None) != () or not jnp.issubdtype(result.dtype, jnp.number):
            raise ValueError(
                f"noise_cost must return one number, the mean over the rows, not {result}. "
                "For a cost of each row, return weights @ costs."
            )
        return cost


class _Recorded(Noise):
    """An `Additive` as it is now. What its function closes over has become leaves."""

    by_length: dict[int, Partial]

    def costs(self, responses: Array, fits: Equations) -> Array:
        cost = jax.vmap(self.by_length[len(fits.weights)], (0, None))
        return 2 * fits.n * cost(fits.residuals, fits.weights)


def additive(noise_cost: Callable[[Array, Array], Array]) -> Additive:
    """Score a variable as a linear function of its parents, plus noise of a density of your own.

    The cost of a graph is 2n times the sum of ``noise_cost`` over the variables, plus a penalty for
    each edge. The columns are standardised, and the residuals are those of least squares.

    Args:
        noise_cost: from one variable's centred ``residuals`` (r,) and the rows' ``weights`` (r,) to
            their mean negative log density, which must be finite. The weights sum to 1, and every
            mean must use them: padding and resamples are weights too. It should estimate the
            noise's scale itself. Values that it closes over can be mapped with ``vmap``.

    Example:
        >>> import jlingam as jl
        >>> laplace = additive(lambda residuals, weights: 1 + jnp.log(2 * weights @ abs(residuals)))
        >>> cause, noise = jax.random.laplace(jax.random.key(0), (2, 1000))
        >>> fit = jl.discover(jnp.stack([2 * cause + noise, cause], axis=1), score=laplace)
        >>> fit.order.tolist()
        [1, 0]
    """
    check_function("noise_cost", noise_cost, "lambda r, weights: jnp.log(weights @ abs(r))")
    return Additive(noise_cost if isinstance(noise_cost, Partial) else Partial(noise_cost))


def _gaussian_cost(residuals: Array, weights: Array) -> Array:
    return jnp.log(2 * math.pi * math.e * (weights @ residuals**2) + 1e-30) / 2


# The usual BIC. It cannot tell Markov-equivalent graphs apart, so chance chooses among them.
gaussian = additive(_gaussian_cost)
