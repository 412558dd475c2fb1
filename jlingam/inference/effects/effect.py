"""One total effect, with an interval that allows for the graph having been estimated."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jlingam.base.checks import check_probability
from jlingam.base.labels import Variable
from jlingam.base.result import Result, static
from jlingam.base.status import Status, is_traced, status_if, worst
from jlingam.graphs.fit import Fit, index_at_any_lag, label_at, mean_effects, variable_at
from jlingam.graphs.mechanisms import check_paths
from jlingam.graphs.paths import Step, strongest_paths
from jlingam.graphs.queries import category_columns, nonlinear_edges
from jlingam.inference.resampling.percentiles import shortest_limits
from jlingam.inference.resampling.verdicts import Standing, Verdict
from jlingam.runtime.compiling import compiled

MOST_PATHS = 10
_WORST_FIRST = (Standing.HIDDEN_CAUSE, Standing.UNCERTAIN, Standing.BELIEVE)


class Path(Result):
    """One directed path of the fit.

    Attributes:
        strength: the product of its edges' strengths; with groups, (groups,).
        frequency: the share of resamples that have all its edges.
        variables: from the cause to the effect.
        conclusion: the worst that the analysis reached for any of its edges.
        is_linear: false if the fit marks any of them as far from linear.
    """

    strength: Array
    frequency: Array
    variables: tuple[Variable, ...] = static()
    conclusion: str = static()
    is_linear: bool = static(default=True)


class Effect(Result):
    """How far one unit more of the cause moves the effect, along all paths.

    With groups, the first four have a value for each.

    Attributes:
        estimate: the fit's ``total_effect``, in the data's units.
        lower: the limits of its interval.
        upper: see ``lower``.
        standardized: the estimate in standard deviations of the effect, for one of the cause.
        no_effect: the share of resamples that have no path from the cause to the effect.
        reverse: the share that have one the other way.
        resamples: how many those shares are out of.
        status: 0 on success.
        paths: up to ten, the strongest first; ``None`` in a batch or under a transform.
        cause: its label.
        effect: likewise.
        level: the interval's confidence level.
        groups: their labels, if there are any.
    """

    estimate: Array
    lower: Array
    upper: Array
    standardized: Array | None
    no_effect: Array
    reverse: Array
    resamples: Array
    status: Array
    paths: tuple[Path, ...] | None
    cause: str = static()
    effect: str = static()
    level: float = static()
    groups: tuple[str, ...] = static(default=())


def effect_of(
    fit: Fit,
    samples: Fit,
    pair: tuple[Variable, Variable],
    level: float,
    scale: Array | None,
    verdicts: Any,
) -> Effect:
    """Measure a ``pair``'s effect in the ``fit``, and in the stack of its resamples' graphs."""
    check_probability("level", level)
    (j, i), m = check_pair(fit, pair), fit.order.shape[-1]
    estimate = fit.total_effect(*pair)
    cause, effect = label_at(fit, j), label_at(fit, i)
    samples = _linear_part(samples, j, i)
    drawn = samples.total_effect(cause, effect)
    back = samples.total_effect(effect, cause) if j < m else None
    units = None if scale is None else (scale, j % m, i)
    figures = _figures(estimate, drawn, back, samples.status, fit.status, level, units)
    paths = None
    if fit._is_single() and not is_traced(figures):
        if not figures[-2]:
            raise ValueError("No resample of this analysis has a graph, so there is no interval.")
        found = strongest_paths(np.asarray(mean_effects(fit)), j, i, MOST_PATHS)
        paths = tuple(_path(steps, j, fit, samples, verdicts) for steps in found)
    return Effect(estimate, *figures, paths, cause, effect, level, fit.groups)  # type: ignore[call-arg]


def check_pair(fit: Any, pair: Sequence[Variable]) -> tuple[int, int]:
    """Return the positions of a (cause, effect), unless they have no single total effect."""
    j, i = (index_at_any_lag(fit, variable) for variable in pair)
    if i == j:
        raise ValueError(f"The cause and the effect are both {label_at(fit, j)!r}.")
    if i >= len(fit.labels):
        raise ValueError(f"The effect must be at the present step, not {label_at(fit, i)!r}.")
    for end in {j, i} & set(category_columns(fit)):
        if len(fit.categories.levels[end]) != 2:
            raise ValueError(
                f"The category {fit.labels[end]!r} has no single effect. Use fit.level_effects "
                "for direct effects, and compare the rows that intervene gives for total ones."
            )
    if category_columns(fit):
        check_paths(fit.adjacency, fit.categories, fit.labels, j, i)
    return j, i


def _linear_part(samples: Any, cause: int, effect: int) -> Fit:
    """Drop the resamples' paths through categories. The fit has none, or it would have refused."""
    if not (columns := category_columns(samples)):
        return samples
    passes_on = ~np.isin(np.arange(len(samples.labels)), list(set(columns) - {cause, effect}))
    adjacency = samples.adjacency * np.broadcast_to(passes_on, samples.adjacency.shape)
    return dataclasses.replace(
        samples, adjacency=adjacency, spec=dataclasses.replace(samples.spec, categorical=None)
    )


@compiled()
def _figures(
    estimate: Array,
    drawn: Array,
    back: Array | None,
    statuses: Array,
    status: Array,
    level: Array,
    units: tuple[Array, Array, Array] | None,
) -> tuple[Any, ...]:
    """Return `Effect`'s fields from ``lower`` to ``status``, given ``drawn`` (..., B[, groups])."""
    is_good = statuses == 0
    count = is_good.sum(axis=-1)

    def share_with(effects: Array) -> Array:
        has_path = (effects != 0).reshape(*statuses.shape, -1).any(axis=-1)
        return (has_path & is_good).sum(axis=-1) / count

    lower, upper = shortest_limits(drawn, statuses, level)
    status = worst(status, status_if(count == 0, Status.SINGULAR))
    is_valid = jnp.expand_dims(status < Status.SINGULAR, range(status.ndim, estimate.ndim))
    lower = jnp.where(is_valid, jnp.minimum(lower, estimate), jnp.nan)
    upper = jnp.where(is_valid, jnp.maximum(upper, estimate), jnp.nan)
    standardized = None
    if units:
        ratio = units[0][..., units[1]] / units[0][..., units[2]]
        standardized = estimate * jnp.expand_dims(ratio, range(ratio.ndim, estimate.ndim))
    reverse = jnp.zeros(count.shape) if back is None else share_with(back)
    return lower, upper, standardized, 1 - share_with(drawn), reverse, count, status


def _path(steps: list[Step], cause: int, fit: Fit, samples: Fit, verdicts: Any) -> Path:
    m, at = len(fit.order), tuple(np.transpose(steps))
    places = [cause]
    for i, j in steps:
        places.append((places[-1] // m - j // m) * m + i)
    has_all = (np.asarray(mean_effects(samples))[:, *at] != 0).all(axis=-1)
    strength = np.asarray(fit.effects)[..., *at].prod(axis=-1)
    frequency = has_all[np.asarray(samples.status) == 0].mean(dtype=strength.dtype)
    reached = {Verdict(verdicts[step]).standing for step in steps}
    conclusion = min(reached, key=_WORST_FIRST.index, default=Standing.BELIEVE)
    variables = tuple(map(functools.partial(variable_at, fit), places))
    figures = jax.device_put((strength, frequency))
    return Path(
        figures[0], figures[1], variables, str(conclusion), not nonlinear_edges(fit)[at].any()
    )
