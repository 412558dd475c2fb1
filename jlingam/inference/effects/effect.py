"""One total effect, with an interval that allows for the graph having been estimated."""

import dataclasses
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jlingam.base.checks import check_probability
from jlingam.base.labels import Variable
from jlingam.base.result import Result, static
from jlingam.base.status import Status, blank_if_invalid, status_if, worst
from jlingam.graphs.fit import Fit, index_at_any_lag, label_at, mean_effects, variable_at
from jlingam.graphs.mechanisms import check_paths
from jlingam.graphs.paths import Step, strongest_paths
from jlingam.graphs.queries import category_columns, nonlinear_edges
from jlingam.inference.resampling.percentiles import percentile_limits
from jlingam.inference.resampling.verdicts import Standing, Verdict
from jlingam.runtime.compiling import compiled

MOST_PATHS = 10
_WORST_FIRST = (Standing.HIDDEN_CAUSE, Standing.UNCERTAIN, Standing.BELIEVE)


class Path(Result):
    """One directed path of the fit.

    Attributes:
        strength: the product of its edges' strengths; with groups, (groups,).
        frequency: the fraction of resamples that have all its edges.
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
        no_effect: the fraction of resamples that have no path from the cause to the effect.
        reverse: the fraction that have one the other way.
        resamples: how many those fractions are out of.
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
    paths: tuple[Path, ...] | None = None
    cause: str = static(default="")
    effect: str = static(default="")
    level: float = static(default=0.95)
    groups: tuple[str, ...] = static(default=())


def effect_of(
    fit: Fit,
    samples: Fit,
    pair: tuple[Variable, Variable],
    level: float,
    scale: Array | None,
    verdicts: Array | np.ndarray,
) -> Effect:
    """Return the total effect of a (cause, effect), with an interval from the stacked ``samples``.

    ``scale`` (m,) has the variables' deviations, and ``verdicts`` (m, c) each edge's `Verdict`.
    """
    check_probability("level", level)
    j, i = check_pair(fit, pair)
    cause, effect = label_at(fit, j), label_at(fit, i)
    estimate = fit.total_effect(*pair)
    samples = _without_paths_through_categories(samples, j, i)
    forward = samples.total_effect(cause, effect)
    backward = samples.total_effect(effect, cause) if j < len(fit.labels) else None
    result = _measure(estimate, fit.status, forward, backward, samples.status, level, scale, j, i)
    result = dataclasses.replace(result, cause=cause, effect=effect, level=level, groups=fit.groups)
    if not (fit._is_single() and result._is_single()):
        return result
    if not result.resamples:
        raise ValueError("No resample of this analysis has a graph, so there is no interval.")
    strongest = strongest_paths(np.asarray(mean_effects(fit)), j, i, MOST_PATHS)
    paths = tuple(_path(steps, j, fit, samples, np.asarray(verdicts)) for steps in strongest)
    return dataclasses.replace(result, paths=paths)


def check_pair(fit: Fit, pair: Sequence[Variable]) -> tuple[int, int]:
    """Return the positions of a (cause, effect), unless they have no single total effect."""
    j, i = (index_at_any_lag(fit, variable) for variable in pair)
    if i == j:
        raise ValueError(f"The cause and the effect are both {label_at(fit, j)!r}.")
    if i >= len(fit.labels):
        raise ValueError(f"The effect must be at the present step, not {label_at(fit, i)!r}.")
    if fit.categories and fit.categories.columns:
        for end in {j, i} & set(fit.categories.columns):
            if len(fit.categories.levels[end]) != 2:
                raise ValueError(
                    f"The category {fit.labels[end]!r} has no single effect. Use fit.level_effects "
                    "for direct effects, and compare the rows that intervene gives for total ones."
                )
        check_paths(fit.adjacency, fit.categories, fit.labels, j, i)
    return j, i


def _without_paths_through_categories(samples: Fit, cause: int, effect: int) -> Fit:
    """Cut such paths in the resamples. The fit itself has none, or `check_pair` would refuse."""
    if not (columns := category_columns(samples)):
        return samples
    passes_on = ~np.isin(np.arange(len(samples.labels)), list(set(columns) - {cause, effect}))
    adjacency = samples.adjacency * np.broadcast_to(passes_on, samples.adjacency.shape)
    spec = dataclasses.replace(samples.spec, categorical=None)
    return dataclasses.replace(samples, adjacency=adjacency, spec=spec)


@compiled()
def _measure(
    estimate: Array,
    status: Array,
    forward: Array,
    backward: Array | None,
    statuses: Array,
    level: Array,
    scale: Array | None,
    cause: Array,
    effect: Array,
) -> Effect:
    """Return an unlabelled `Effect`, from B resamples' effects each way (..., B[, groups])."""
    is_good = statuses == 0
    count = is_good.sum(axis=-1)

    def frequency(effects: Array) -> Array:
        has_path = (effects != 0).reshape(*statuses.shape, -1).any(axis=-1)
        return (has_path & is_good).sum(axis=-1) / count

    def for_each_group(figure: Array) -> Array:
        return jnp.expand_dims(figure, range(figure.ndim, estimate.ndim))

    lower, upper = percentile_limits(forward, statuses, level)
    status = worst(status, status_if(count == 0, Status.SINGULAR))
    standardized = None
    if scale is not None:
        ratio = scale[..., cause % scale.shape[-1]] / scale[..., effect]
        standardized = estimate * for_each_group(ratio)
    return Effect(
        estimate=estimate,
        lower=blank_if_invalid(jnp.minimum(lower, estimate), for_each_group(status)),
        upper=blank_if_invalid(jnp.maximum(upper, estimate), for_each_group(status)),
        standardized=standardized,
        no_effect=1 - frequency(forward),
        reverse=jnp.zeros(count.shape) if backward is None else frequency(backward),
        resamples=count,
        status=status,
    )


def _path(steps: list[Step], cause: int, fit: Fit, samples: Fit, verdicts: np.ndarray) -> Path:
    """Describe the path from ``cause`` along the edges at these positions (i, j)."""
    m = len(fit.order)
    edges = tuple(np.transpose(steps))
    places = [cause]
    for i, j in steps:  # an edge of lag j // m leads so many steps nearer to the present
        places.append((places[-1] // m - j // m) * m + i)
    has_all = (np.asarray(mean_effects(samples))[:, *edges] != 0).all(axis=-1)
    strength = np.asarray(fit.effects)[..., *edges].prod(axis=-1)
    frequency = has_all[np.asarray(samples.status) == 0].mean(dtype=strength.dtype)
    standings = {Verdict(verdicts[step]).standing for step in steps}
    return Path(
        strength=jax.device_put(strength),
        frequency=jax.device_put(frequency),
        variables=tuple(variable_at(fit, place) for place in places),
        conclusion=str(min(standings, key=_WORST_FIRST.index, default=Standing.BELIEVE)),
        is_linear=not nonlinear_edges(fit)[edges].any(),
    )
