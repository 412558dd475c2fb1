"""One total effect, with an interval that allows for the graph having been estimated."""

import dataclasses
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jlingam.base.labels import Variable
from jlingam.base.result import Result, static
from jlingam.base.status import Status, blank_if_invalid, status_if, worst
from jlingam.graphs.effects import equilibrium_effects, reachable
from jlingam.graphs.fit import Fit, index_at_any_lag, label_at, mean_effects, variable_at
from jlingam.graphs.mechanisms import check_paths
from jlingam.graphs.open_effects import distinct, effects_in_each_model
from jlingam.graphs.paths import Step, strongest_paths
from jlingam.graphs.queries import category_columns, nonlinear_edges
from jlingam.inference.effects.over_time import loops_between, summed_response
from jlingam.inference.resampling.percentiles import (
    resampled_limits,
    widened_for_equivalents,
    widened_to_hold,
    without_undirected_edges,
)
from jlingam.inference.resampling.verdicts import Standing, Verdict
from jlingam.runtime.compiling import compiled
from jlingam.runtime.staging import namespace

MOST_PATHS = 10
_WORST_FIRST = (Standing.HIDDEN_CAUSE, Standing.UNCERTAIN, Standing.CAUTION, Standing.BELIEVE)
_STEPS = 10  # of an effect over time that are given one by one, or twice the lags if that is more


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

    With loops, it is how far the effect settles while the cause is held.
    With groups, the first four and the last three have a leading axis for them.

    Attributes:
        estimate: the fit's ``total_effect``, in the data's units; or a series' impulse responses,
            summed over time. That and its limits are NaN if the sum does not converge, and a limit
            is infinite if it may not.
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
        by_step: (steps + 1,), the first terms of a sum over time: the effect after so many steps.
        step_lower: the limits of each.
        step_upper: see ``step_lower``.
        possible: (1 + q,), its value in the fit and in each of the fit's ``equivalents``. The
            interval covers them all. ``None`` if the fit has no such field.
        through_loops: whether a loop on the way strengthens or damps it, so that it is not the sum
            of its ``paths``, which visit no variable twice. Known only where those are.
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
    by_step: Array | None = None
    step_lower: Array | None = None
    step_upper: Array | None = None
    possible: Array | None = None
    through_loops: bool = static(default=False)

    @property
    def open(self) -> Array:
        """Whether it differs among models that fit exactly as well."""
        possible = self.status[..., None] if self.possible is None else self.possible
        return possible.max(axis=-1) > possible.min(axis=-1)

    @property
    def values(self) -> tuple[float, ...]:
        """The distinct values that an open effect could take, ``estimate`` first; else nothing."""
        self._require_single()
        return tuple(distinct(self.possible)) if self.possible is not None and self.open else ()


def effect_of(
    fit: Fit,
    samples: Fit,
    pair: tuple[Variable, Variable],
    level: float,
    scale: Array | None,
    verdicts: Array | np.ndarray,
    unit_root: Array | None,
) -> Effect:
    """Return the total effect of a (cause, effect), with an interval from the stacked ``samples``.

    ``scale`` (m,) has the variables' deviations, ``verdicts`` (m, c) each edge's `Verdict`, and
    ``unit_root`` (m,) marks those of a series that may wander.
    """
    index, i = check_pair(fit, pair)
    lag, j = divmod(index, len(fit.labels))
    # A plain name is about all steps, and "a[t]" about one.
    is_summed = fit.lags > 0 and (not isinstance(pair[0], str) or pair[0] in fit.labels)
    steps = max(_STEPS, 2 * fit.lags) if is_summed else lag
    samples = _without_paths_through_categories(samples, j, i)

    def total(fit: Fit, j: int, i: int) -> Array:
        if is_summed:
            return summed_response(fit.adjacency, fit.lagged, j, i)
        return _by_step(fit, j, i, lag)[..., lag]

    estimate, forward = total(fit, j, i), total(samples, j, i)
    lags = slice(None) if is_summed else slice(lag, lag + 1)
    edges = [_edges_by_lag(graph, j, i, steps)[..., lags] for graph in (fit, samples)]
    limits = _limits(estimate, forward, edges, samples.status, level)
    limits = widened_to_hold(limits, total(without_undirected_edges(fit), j, i))
    possible = None
    if fit.equivalents is not None:
        possible = effects_in_each_model(fit.adjacency, fit.equivalents)[1][..., i, j]
        limits = _with_equivalents(limits, fit, samples, (j, i), possible, level)
    backward = None if lag else total(samples, i, j)
    result = _measure(estimate, fit.status, limits, forward, backward, samples.status, scale, j, i)
    if is_summed:
        result = _over_time(result, fit, samples, (j, i), steps, level, unit_root)
    cause = label_at(fit, index) if is_summed or lag or not fit.lags else f"{fit.labels[j]}[t]"
    result = dataclasses.replace(
        result, cause=cause, effect=fit.labels[i], level=level, groups=fit.groups, possible=possible
    )
    if not (fit._is_single() and result._is_single()):
        return result
    if not result.resamples:
        raise ValueError("No resample of this analysis has a graph, so there is no interval.")
    delays = range(steps + 1) if is_summed else range(lag, lag + 1)
    found = _strongest_over(delays, fit, j, i)
    if is_summed and not found and np.any(estimate):  # every path takes longer than that
        found = _strongest_over(range(steps + 1, len(fit.labels) * fit.lags + 1), fit, j, i)
    paths = tuple(_path(path, start, fit, samples, np.asarray(verdicts)) for start, path in found)
    return dataclasses.replace(result, paths=paths, through_loops=_passes_a_loop(fit, j, i))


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


def _passes_a_loop(fit: Fit, cause: int, effect: int) -> bool:
    """Tell whether a path to the effect meets a loop that holding the cause does not cut."""
    if not fit.loops:
        return False
    edges = np.asarray(fit.adjacency) != 0
    edges[cause] = False
    reach = reachable(edges)
    return bool((reach[:, cause] & reach.diagonal() & reach[effect]).any())


def _without_paths_through_categories(samples: Fit, cause: int, effect: int) -> Fit:
    """Cut such paths in the resamples. The fit itself has none, or `check_pair` would refuse."""
    if not (columns := category_columns(samples)):
        return samples
    passes_on = ~np.isin(np.arange(len(samples.labels)), list(set(columns) - {cause, effect}))
    adjacency = samples.adjacency * np.broadcast_to(passes_on, samples.adjacency.shape)
    return dataclasses.replace(samples, adjacency=adjacency)


def _by_step(fit: Fit, cause: int, effect: int, steps: int) -> Array:
    """Return the total effect (..., steps + 1) after each step; a plain table has only step 0."""
    totals = fit.impulse_responses(steps) if fit.lags else equilibrium_effects(fit.adjacency)
    of_pair = namespace(totals).asarray(totals)[..., effect, cause]
    return of_pair if fit.lags else of_pair[..., None]


def _edges_by_lag(fit: Fit, cause: int, effect: int, steps: int) -> Array:
    """Return the direct effect (..., k) at each lag, and then zeros, up to at least ``steps``."""
    xp = namespace(fit)
    edges = xp.asarray(fit.effects)[..., effect, cause :: len(fit.labels)]
    return xp.pad(edges, [*[(0, 0) for _ in edges.shape[1:]], (0, max(steps - fit.lags, 0))])


def _limits(
    estimate: Array, drawn: Array, direct: Sequence[Array], status: Array, level: float
) -> tuple[Array, Array]:
    """Return the limits of total effects, from those ``drawn`` in the resamples.

    One that is all due to one of its edges gets the interval of that edge. ``direct`` has their
    strengths (..., k) in the fit, and then in the resamples.
    """
    edges, drawn_edges = direct
    xp = namespace(estimate, drawn, edges, drawn_edges)
    is_only_path = (edges == xp.asarray(estimate)[..., None]) & (edges != 0)
    is_only_path = xp.expand_dims(is_only_path, status.ndim - 1)
    of_edge = xp.where(is_only_path, drawn_edges, 0).sum(axis=-1)
    drawn = xp.where(is_only_path.any(axis=-1), of_edge, drawn)
    return widened_to_hold(resampled_limits(estimate, drawn, status, level), estimate)


def _with_equivalents(
    limits: tuple[Array, Array],
    fit: Fit,
    samples: Fit,
    pair: tuple[int, int],
    possible: Array,
    level: float,
) -> tuple[Array, Array]:
    """Widen the ``limits`` of a total effect, which has these ``possible`` values (..., 1 + q)."""
    (j, i), xp = pair, namespace(fit, samples, possible)
    edge = xp.asarray(fit.adjacency)[..., i, j]
    is_only_path = (xp.asarray(possible) == edge[..., None]).all(axis=-1) & (edge != 0)

    def figure(models: Fit) -> Array:
        """Follow the rule of `_limits`, so that copies of a model change nothing."""
        direct = xp.asarray(models.adjacency)[..., i, j]
        as_edge = xp.expand_dims(is_only_path, (0, *range(edge.ndim + 1, direct.ndim)))
        return xp.where(as_edge, direct, _by_step(models, j, i, 0)[..., 0])

    return widened_for_equivalents(limits, figure, fit, samples, level)


def _over_time(
    summed: Effect,
    fit: Fit,
    samples: Fit,
    pair: tuple[int, int],
    steps: int,
    level: float,
    unit_root: Array | None,
) -> Effect:
    """Add the terms of a sum over time, and mark a sum that does not, or may not, converge."""
    by_step, drawn = (_by_step(graph, *pair, steps) for graph in (fit, samples))
    edges = [_edges_by_lag(graph, *pair, steps)[..., None] for graph in (fit, samples)]
    step_lower, step_upper = _limits(by_step, drawn, edges, samples.status, level)
    loops = loops_between(fit.adjacency, fit.lagged, *pair)
    xp = namespace(summed, loops, unit_root)
    wanders = xp.zeros(summed.estimate.shape, bool)
    if unit_root is not None:  # then the estimates of its persistence are too low in all resamples
        marks = xp.asarray(unit_root)[..., None, :] if fit.groups else xp.asarray(unit_root)
        wanders = (xp.asarray(loops) & marks).any(axis=-1)
    estimate = xp.asarray(summed.estimate)
    farthest = xp.where(wanders, xp.copysign(np.inf, estimate), estimate).astype(estimate.dtype)
    lower, upper = widened_to_hold((summed.lower, summed.upper), farthest)
    sums = {
        "estimate": estimate,
        "lower": lower,
        "upper": upper,
        "standardized": summed.standardized,
    }
    fields = jax.tree.map(lambda value: xp.where(xp.isinf(estimate), np.nan, value), sums)
    fields |= {"by_step": by_step, "step_lower": step_lower, "step_upper": step_upper}
    return dataclasses.replace(summed, **jax.device_put(fields))


@compiled()
def _measure(
    estimate: Array,
    status: Array,
    limits: tuple[Array, Array],
    forward: Array,
    backward: Array | None,
    statuses: Array,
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

    status = worst(status, status_if(count == 0, Status.SINGULAR))
    standardized = None
    if scale is not None:
        ratio = scale[..., cause % scale.shape[-1]] / scale[..., effect]
        standardized = estimate * for_each_group(ratio)
    return Effect(
        estimate=estimate,
        lower=blank_if_invalid(limits[0], for_each_group(status)),
        upper=blank_if_invalid(limits[1], for_each_group(status)),
        standardized=standardized,
        no_effect=1 - frequency(forward),
        reverse=jnp.zeros(count.shape) if backward is None else frequency(backward),
        resamples=count,
        status=status,
    )


def _strongest_over(
    delays: range, fit: Fit, cause: int, effect: int
) -> list[tuple[int, list[Step]]]:
    """List the strongest paths that take any of these ``delays``, each after its first place."""
    effects = np.asarray(mean_effects(fit))
    starts = [delay * len(effects) + cause for delay in delays]
    found = [(k, path) for k in starts for path in strongest_paths(effects, k, effect, MOST_PATHS)]
    found.sort(key=lambda entry: -abs(effects[*np.transpose(entry[1])].prod()))
    return found[:MOST_PATHS]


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
