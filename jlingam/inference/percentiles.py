"""Percentile intervals, from the graphs of a few resamples."""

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
    responses = samples.impulse_responses(steps, cumulative=cumulative)
    return percentile_limits(responses, samples.status, level)


@compiled()
def percentile_limits(values: Array, status: Array, level: Array) -> tuple[Array, Array]:
    """Return limits for ``values`` (..., B, ...), among the resamples of ``status`` (..., B) 0.

    The k-th of B values has k / (B + 1) of the rest below it, which matters if B is 50.
    """
    axis, is_good = status.ndim - 1, status == 0
    ranked = jnp.where(jnp.expand_dims(is_good, range(axis + 1, values.ndim)), values, jnp.inf)
    ranked = jnp.sort(ranked, axis)
    count = jnp.expand_dims(is_good.sum(axis), range(axis, values.ndim))

    def at(share: Array) -> Array:
        place = jnp.clip(share * (count + 1) - 1, 0, count - 1)
        low, high = (
            jnp.take_along_axis(ranked, end.astype(int), axis)
            for end in (jnp.floor(place), jnp.ceil(place))
        )
        return (low + place % 1 * (high - low)).squeeze(axis)

    return at((1 - level) / 2), at((1 + level) / 2)
