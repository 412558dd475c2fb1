"""The one rule for an interval from resamples."""

import dataclasses
import math
from collections.abc import Callable

import jax
import numpy as np
import scipy  # its submodules load on first use
from jax import Array

from jlingam.base.checks import check_probability
from jlingam.base.status import concrete_only
from jlingam.graphs.fit import Fit
from jlingam.graphs.open_effects import all_models
from jlingam.graphs.queries import reversible_edges
from jlingam.runtime.staging import namespace

LEVEL = 0.95  # of every edge's interval
ALWAYS_KEPT = 1000  # graphs, of the replicates that a caller asks for


def figure_limits(
    figure: Callable[[Fit], Array], fit: Fit, samples: Fit, level: float = LEVEL
) -> tuple[Array, Array]:
    """Return the limits of a ``figure`` of a fit, given the resamples' stacked graphs.

    They hold the estimate, and what it would be without the edges that fit as well reversed, since
    the resamples may all break that tie alike. They also cover any equivalent models.
    """
    estimate = figure(fit)
    limits = resampled_limits(estimate, figure(samples), samples.status, level)
    limits = widened_to_hold(limits, estimate, figure(without_undirected_edges(fit)))
    return widened_for_equivalents(limits, figure, fit, samples, level)


def widened_for_equivalents(
    limits: tuple[Array, Array],
    figure: Callable[[Fit], Array],
    fit: Fit,
    samples: Fit,
    level: float,
) -> tuple[Array, Array]:
    """Widen the ``limits`` of a ``figure`` to those of its least and its greatest value.

    Each graph, the fit's or a resample's, gives those two among its ``equivalents``.
    """
    if fit.equivalents is None:
        return limits
    xp = namespace(fit, samples)

    def extremes(fit: Fit) -> tuple[Array, Array]:
        models = xp.moveaxis(all_models(fit.adjacency, fit.equivalents), -3, 0)
        values = xp.asarray(figure(dataclasses.replace(fit, adjacency=models)))
        return values.min(axis=0), values.max(axis=0)

    (least, greatest), (drawn_least, drawn_greatest) = extremes(fit), extremes(samples)
    lower = resampled_limits(least, drawn_least, samples.status, level)[0]
    upper = resampled_limits(greatest, drawn_greatest, samples.status, level)[1]
    return widened_to_hold(limits, lower, upper, least, greatest)


def resampled_limits(
    estimate: Array, values: Array, status: Array, level: float
) -> tuple[Array, Array]:
    """Return the `percentile_limits` of an ``estimate``, widened if the ``values`` are too few.

    Under 39 have no 2.5% quantile. The range of B is then widened to the estimate ± t_B s, for
    their root mean square error s (Lam's cheap bootstrap). That cannot stand in for the rare graphs
    on which a level above 95% rests, so such a level is refused, or is NaN under a transform.
    """
    check_probability("level", level)
    _check_level(level, np.zeros(status.shape[-1]))
    _check_level(level, status)
    lower, upper = percentile_limits(values, status, level)
    xp, axis = namespace(estimate, values, status), status.ndim - 1
    estimate, values = xp.asarray(estimate), xp.asarray(values)
    is_counted = _succeeded(status, values)
    count = is_counted.sum(axis)
    student = scipy.special.stdtrit(np.arange(status.shape[-1] + 1), (1 + level) / 2)
    student = xp.asarray(student if level <= LEVEL else np.nan * student, values.dtype)
    with np.errstate(all="ignore"):  # a sum over time may be infinite, and all may have failed
        errors = xp.where(is_counted, values - xp.expand_dims(estimate, axis), 0).astype(float)
        margin = student[count] * xp.sqrt((errors**2).sum(axis) / count)
        are_few = count < _needed_for(level)
        lower = xp.where(are_few, xp.minimum(lower, estimate - margin), lower)
        upper = xp.where(are_few, xp.maximum(upper, estimate + margin), upper)
    return jax.device_put((lower.astype(values.dtype), upper.astype(values.dtype)))


def percentile_limits(values: Array, status: Array, level: float) -> tuple[Array, Array]:
    """Return the percentiles (1 -+ level) / 2 of ``values`` (..., B, ...), over the B resamples.

    Only those of ``status`` (..., B) 0 count. The k-th smallest of B values is taken as the
    k / (B + 1) quantile, which is the chance that one more falls below it. That matters if B is 50.
    """
    xp, axis = namespace(values, status), status.ndim - 1
    is_counted = _succeeded(status, values)
    ranked = xp.sort(xp.where(is_counted, values, np.nan), axis)
    count = is_counted.sum(axis, keepdims=True)

    def quantile(share: float) -> Array:
        rank = xp.clip(share * (count + 1) - 1, 0, count - 1)
        below = xp.take_along_axis(ranked, xp.floor(rank).astype(int), axis)
        above = xp.take_along_axis(ranked, xp.ceil(rank).astype(int), axis)
        with np.errstate(invalid="ignore"):
            between = xp.where(xp.isinf(above), above, below + rank % 1 * (above - below))
        return xp.where(xp.isinf(below), below, between).squeeze(axis)

    return quantile((1 - level) / 2), quantile((1 + level) / 2)


def limits_if_nonzero(values: Array, status: Array, level: float) -> tuple[Array, Array]:
    """Return Student's limits of those ``values`` (..., B, ...) that are not zero; 0 if none is.

    They may be too few for percentiles.
    """
    xp, axis = namespace(values, status), status.ndim - 1
    is_counted = _succeeded(status, values) & (values != 0)
    count = is_counted.sum(axis, keepdims=True, dtype=values.dtype)
    mean = xp.where(is_counted, values, 0).sum(axis, keepdims=True) / xp.maximum(count, 1)
    squares = (xp.where(is_counted, values - mean, 0) ** 2).sum(axis, keepdims=True)
    student = scipy.special.stdtrit(np.arange(status.shape[-1]).clip(2), (1 + level) / 2)
    freedom = xp.maximum(count - 1, 1)
    margin = xp.asarray(student, values.dtype)[freedom.astype(int)] * xp.sqrt(squares / freedom)
    return (mean - margin).squeeze(axis), (mean + margin).squeeze(axis)


def widened_to_hold(limits: tuple[Array, Array], *values: Array) -> tuple[Array, Array]:
    """Return the ``limits``, moved out as far as it takes to hold the ``values``."""
    xp = namespace(limits, values)
    ends = xp.stack([*limits, *values])
    return jax.device_put((ends.min(axis=0), ends.max(axis=0)))


def response_limits(
    fit: Fit, samples: Fit | None, steps: int, level: float, cumulative: bool
) -> tuple[Array, Array]:
    """Return the limits (steps + 1, m, m) of a fit's responses, from a stack of ``samples``."""
    if samples is None or not samples.lags:
        raise ValueError("Only the resamples of a time series have impulse responses.")
    estimate, drawn = (f.impulse_responses(steps, cumulative=cumulative) for f in (fit, samples))
    return resampled_limits(estimate, drawn, samples.status, level)


def without_undirected_edges(fit: Fit) -> Fit:
    """Return the fit less the edges that would fit as well reversed."""
    if (undirected := reversible_edges(fit)) is None:
        return fit
    xp = namespace(fit)
    undirected = xp.asarray(undirected)[..., : fit.order.shape[-1]]
    undirected = undirected if fit.sizes is None else undirected[..., None, :, :]
    return dataclasses.replace(fit, adjacency=xp.where(undirected, 0, fit.adjacency))


def _succeeded(status: Array, values: Array) -> Array:
    """Mark the resamples of ``status`` (..., B) 0, in a shape that broadcasts with ``values``."""
    xp = namespace(status)
    return xp.expand_dims(xp.asarray(status) == 0, tuple(range(status.ndim, values.ndim)))


def _needed_for(level: float) -> int:
    """Return the fewest resamples that have both percentiles."""
    return math.ceil(2 / (1 - level) - 1 - 1e-3)


@concrete_only
def _check_level(level: float, status: Array | np.ndarray) -> None:
    """Refuse a level that one result's resamples, of ``status`` (B,), cannot show."""
    count, needed = np.count_nonzero(np.asarray(status) == 0), _needed_for(level)
    if status.ndim == 1 and level > LEVEL and count < needed:
        highest = max(math.floor(1e4 * (count - 1) / (count + 1)) / 1e4, LEVEL)
        cap = f" A wide table keeps only the first {ALWAYS_KEPT:,}." if needed > ALWAYS_KEPT else ""
        raise ValueError(
            f"A {100 * level:g}% interval needs the graphs of {needed:,} resamples, and there are "
            f"{count:,}. Lower level to {highest:g}, or pass replicates={needed + 1} or more.{cap}"
        )
