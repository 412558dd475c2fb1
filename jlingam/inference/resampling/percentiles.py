"""The interval that every bootstrap gives."""

import jax.numpy as jnp
from jax import Array

from jlingam.base.checks import check_probability
from jlingam.graphs.fit import Fit
from jlingam.runtime.compiling import compiled


@compiled()
def percentile_limits(values: Array, status: Array, level: Array) -> tuple[Array, Array]:
    """Return the percentiles (1 -+ level) / 2 of ``values`` (..., B, ...), over the B resamples.

    Only those of ``status`` (..., B) 0 count. The k-th smallest of B values is taken as the
    k / (B + 1) quantile, which is the chance that one more falls below it. That matters if B is 50.
    """
    axis, succeeded = status.ndim - 1, status == 0
    is_counted = jnp.expand_dims(succeeded, range(axis + 1, values.ndim))
    ranked = jnp.sort(jnp.where(is_counted, values, jnp.inf), axis)
    count = is_counted.sum(axis, keepdims=True)

    def quantile(share: Array) -> Array:
        rank = jnp.clip(share * (count + 1) - 1, 0, count - 1)
        below = jnp.take_along_axis(ranked, jnp.floor(rank).astype(int), axis)
        above = jnp.take_along_axis(ranked, jnp.ceil(rank).astype(int), axis)
        return (below + rank % 1 * (above - below)).squeeze(axis)

    return quantile((1 - level) / 2), quantile((1 + level) / 2)


def response_limits(
    samples: Fit | None, steps: int, level: float, cumulative: bool
) -> tuple[Array, Array]:
    """Return the limits (steps + 1, m, m) of the responses of a stack of ``samples``."""
    check_probability("level", level)
    if samples is None or not samples.lags:
        raise ValueError("Only the resamples of a time series have impulse responses.")
    responses = samples.impulse_responses(steps, cumulative=cumulative)
    return percentile_limits(responses, samples.status, level)
