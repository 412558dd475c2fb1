"""Bands for the impulse responses of a time series, from its resamples."""

import jax.numpy as jnp
from jax import Array

from jlingam.base.checks import check_probability
from jlingam.graphs.fit import Graph
from jlingam.graphs.series import SeriesFit
from jlingam.runtime.compiling import compiled


def response_limits(
    samples: Graph | None, steps: int, level: float, cumulative: bool
) -> tuple[Array, Array]:
    """Return the limits (steps + 1, m, m) of the responses of a stack of ``samples``."""
    check_probability("level", level)
    if not isinstance(samples, SeriesFit):
        raise ValueError("Only the resamples of a time series have impulse responses.")
    return _limits(samples.impulse_responses(steps, cumulative=cumulative), samples.status, level)


@compiled()
def _limits(responses: Array, status: Array, level: Array) -> tuple[Array, Array]:
    """The k-th of B values has k / (B + 1) of the rest below it, which matters if B is 50."""
    axis, is_good = status.ndim - 1, status == 0
    ranked = jnp.where(
        jnp.expand_dims(is_good, range(axis + 1, responses.ndim)), responses, jnp.inf
    )
    ranked = jnp.sort(ranked, axis)
    count = jnp.expand_dims(is_good.sum(axis), range(axis, responses.ndim))

    def at(share: Array) -> Array:
        place = jnp.clip(share * (count + 1) - 1, 0, count - 1)
        low, high = (
            jnp.take_along_axis(ranked, end.astype(int), axis)
            for end in (jnp.floor(place), jnp.ceil(place))
        )
        return (low + place % 1 * (high - low)).squeeze(axis)

    return at((1 - level) / 2), at((1 + level) / 2)
