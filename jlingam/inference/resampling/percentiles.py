"""Percentile intervals, from the graphs of a few resamples."""

import jax.numpy as jnp
from jax import Array, lax

from jlingam.base.checks import check_probability
from jlingam.graphs.fit import Fit
from jlingam.runtime.compiling import compiled


def response_limits(
    samples: Fit | None, steps: int, level: float, cumulative: bool
) -> tuple[Array, Array]:
    """Return the limits (steps + 1, m, m) of the responses of a stack of ``samples``."""
    check_probability("level", level)
    if samples is None or not samples.lags:
        raise ValueError("Only the resamples of a time series have impulse responses.")
    responses = samples.impulse_responses(steps, cumulative=cumulative)
    return _equal_tails(responses, samples.status, level)


@compiled()
def _equal_tails(values: Array, status: Array, level: Array) -> tuple[Array, Array]:
    """Return limits for ``values`` (..., B, ...), among the resamples of ``status`` (..., B) 0.

    The k-th of B values has k / (B + 1) of the rest below it, which matters if B is 50.
    """
    axis, (ranked, count) = status.ndim - 1, _ranked(values, status)

    def at(share: Array) -> Array:
        place = jnp.clip(share * (count + 1) - 1, 0, count - 1)
        low, high = (
            jnp.take_along_axis(ranked, end.astype(int), axis)
            for end in (jnp.floor(place), jnp.ceil(place))
        )
        return (low + place % 1 * (high - low)).squeeze(axis)

    return at((1 - level) / 2), at((1 + level) / 2)


def shortest_limits(values: Array, status: Array, level: Array) -> tuple[Array, Array]:
    """As `_equal_tails`, but the shortest interval that holds as much, wherever its tails.

    A few resamples that reverse an edge lie far to one side. Equal tails would reach out to those.
    """
    axis, (ranked, count) = status.ndim - 1, _ranked(values, status)
    gaps = jnp.minimum(jnp.ceil(level * (count + 1)).astype(int), count - 1)
    ends = lax.broadcasted_iota(int, ranked.shape, axis) + gaps
    highs = jnp.take_along_axis(ranked, ends, axis, mode="clip")
    best = jnp.where(ends < count, highs - ranked, jnp.inf).argmin(axis, keepdims=True)
    lower, upper = (jnp.take_along_axis(end, best, axis).squeeze(axis) for end in (ranked, highs))
    return lower, upper


def _ranked(values: Array, status: Array) -> tuple[Array, Array]:
    """Sort the resamples' values, with the failed ones last; and count the others."""
    axis, is_good = status.ndim - 1, status == 0
    kept = jnp.where(jnp.expand_dims(is_good, range(axis + 1, values.ndim)), values, jnp.inf)
    return jnp.sort(kept, axis), jnp.expand_dims(is_good.sum(axis), range(axis, values.ndim))
