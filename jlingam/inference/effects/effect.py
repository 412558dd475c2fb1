"""One total effect, with an interval that allows for the graph having been estimated."""

import dataclasses
import operator
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jlingam.base.categories import Kind
from jlingam.base.labels import Variable
from jlingam.base.result import Result, static
from jlingam.base.status import Status, blank_if_invalid, status_if, worst
from jlingam.graphs.effects import ancestors, reachable
from jlingam.graphs.equations import StructuralEquations
from jlingam.graphs.fit import Fit, label_at
from jlingam.graphs.mechanisms import check_paths
from jlingam.graphs.open_effects import distinct
from jlingam.graphs.queries import category_columns
from jlingam.inference.effects.over_time import loops_between
from jlingam.inference.effects.paths import Path, paths_between
from jlingam.inference.effects.questions import (
    Question,
    Setting,
    ask,
    is_outside,
    levels_of_variable,
    pair_of,
)
from jlingam.inference.effects.totals import (
    AlongLines,
    Totals,
    by_step,
    edges_by_lag,
    limits_of_totals,
    linear_total,
    linear_totals,
    may_be_reversed,
    simulated_totals,
)
from jlingam.inference.resampling.percentiles import widened_to_hold
from jlingam.runtime.compiling import compiled
from jlingam.runtime.staging import Numbers, namespace, unless_zero

_STEPS = 10  # of an effect over time that are given one by one, or twice the lags if that is more


class Basis(NamedTuple):
    """What an analysis knows of its effects."""

    fit: Fit
    samples: Fit  # the resamples' fits, stacked
    verdicts: np.ndarray  # (m, c), each edge's `Verdict`
    scale: Array | None  # (m,), the variables' deviations
    ranges: Array | None  # (m, 3), their least, mean and greatest values
    unit_root: Array | None  # (m,), those of a series that may wander
    along_lines: AlongLines | None = None  # worked out once, if many pairs are asked about


class EffectContrast(NamedTuple):
    """What one entry of an `Effect` compares."""

    baseline: str | None  # a setting of the cause; ``None`` for one unit more
    setting: str | None  # what it is set to instead
    level: str | None  # of the effect, whose probability changes; ``None`` for its mean


class Effect(Result):
    """How far a change in the cause moves the effect on average, along all paths.

    With loops, it is how far the effect settles while the cause is held. With groups, the first
    four and the figures by step have a leading axis for them. If there are several `contrasts`, as
    for a category of three levels, the first four have a last axis for those.

    Attributes:
        estimate: the change in the effect's mean, in the data's units, or in a level's probability.
            In a series it may be summed over time. That and its limits are NaN if the sum does not
            converge, and a limit is infinite if it may not.
        lower: the limits of its interval.
        upper: see ``lower``.
        standardized: the estimate in standard deviations of the effect. If it is for one unit more,
            then for one standard deviation of the cause.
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
        settings: the pairs of the cause's settings that are compared; none for one unit more.
        levels: those of the effect whose probabilities change; none if its mean does.
        outside: whether a setting lies outside the range of the data.
        step: the change in the cause that an effect for one unit was measured over. It is less than
            1 if the effect is no line, and a whole unit would leave the range of the data.
        undirected: whether an edge on the way may fit as well reversed. The interval allows for it.
        standardizer: the factor that gives ``standardized``, and standardizes the limits too.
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
    settings: tuple[tuple[str, str], ...] = static(default=())
    levels: tuple[str, ...] = static(default=())
    outside: Array | None = None
    step: Array | None = None
    undirected: Array | None = None
    standardizer: Array | None = None

    @property
    def contrasts(self) -> tuple[EffectContrast, ...]:
        """What each entry of the estimate compares."""
        pairs: Sequence[tuple[str | None, str | None]] = self.settings or [(None, None)]
        levels: Sequence[str | None] = self.levels or [None]
        return tuple(EffectContrast(a, b, level) for a, b in pairs for level in levels)

    @property
    def open(self) -> Array:
        """Whether it differs among models that fit exactly as well."""
        possible = self.status[..., None] if self.possible is None else self.possible
        return possible.max(axis=-1) > possible.min(axis=-1)

    @property
    def values(self) -> tuple[float, ...]:
        """The distinct values that an open effect could take, ``estimate`` first; else nothing."""
        self._require_single()
        if self.possible is None or self.possible.ndim > 1 or not self.open:
            return ()
        return tuple(distinct(self.possible))


class Effects(Result):
    """Every other variable's total effect on one outcome.

    Attributes:
        effects: an `Effect` for each cause, the largest in standard deviations first. In a batch or
            under a transform they are in the order of the columns.
        status: 0 on success.
        outcome: its label.
    """

    effects: tuple[Effect, ...]
    status: Array
    outcome: str = static()


def effects_on(basis: Basis, outcome: Variable, level: float) -> Effects:
    """Return `effect_of` each other variable on the ``outcome``."""
    fit = basis.fit
    i = fit._present_index(outcome)
    if not (fit.lags or category_columns(fit)):
        basis = basis._replace(along_lines=AlongLines.of(fit, basis.samples))
    effects = [effect_of(basis, (j, i), None, level) for j in range(len(fit.labels)) if j != i]

    def size(effect: Effect) -> tuple[float, float]:
        """Of those with no effect in the fit, first come those that have one in resamples."""
        sizes = np.abs(effect.estimate if effect.standardized is None else effect.standardized)
        return float(np.nan_to_num(sizes, nan=np.inf).max()), -float(effect.no_effect)

    if all(effect._is_single() for effect in effects):
        effects.sort(key=size, reverse=True)
    return Effects(tuple(effects), effects[0].status, fit.labels[i])


def effect_of(
    basis: Basis, pair: tuple[Variable, Variable], between: Sequence[Setting] | None, level: float
) -> Effect:
    """Return the total effect of a (cause, effect): of one unit, or ``between`` two settings."""
    fit, samples, verdicts, scale, ranges, *_ = basis
    index, i = pair_of(fit, *pair)
    lag, j = divmod(index, len(fit.labels))
    # A plain name is about all steps, and "a[t]" about one.
    is_summed = fit.lags > 0 and (not isinstance(pair[0], str) or pair[0] in fit.labels)
    steps = range(max(_STEPS, 2 * fit.lags) + 1) if is_summed else range(lag, lag + 1)
    question, settings = ask(fit, (j, i), between, ranges, scale)
    amounts = np.nan_to_num(np.diff(question.settings)[:, 0], nan=1)
    totals, levels = measure_totals(basis, question, steps, amounts, level)

    result = _summarise(
        basis, question, totals, None if lag else steps, is_per_unit=between is None
    )
    if is_summed:
        result = _over_time(result, basis, (j, i), steps[-1], level, amounts[0])
    cause = label_at(fit, index) if is_summed or lag or not fit.lags else f"{fit.labels[j]}[t]"
    result = dataclasses.replace(
        result,
        cause=cause,
        effect=fit.labels[i],
        level=level,
        groups=fit.groups,
        settings=settings,
        levels=levels,
    )
    if not (fit._is_single() and result._is_single()):
        return result
    if not result.resamples:
        raise ValueError("No resample of this analysis has a graph, so there is no interval.")
    paths = paths_between(fit, samples, (j, i), steps, verdicts)
    if is_summed and not paths and np.any(totals.estimate):  # every path takes longer than that
        longer = range(len(steps), len(fit.labels) * fit.lags + 1)
        paths = paths_between(fit, samples, (j, i), longer, verdicts)
    return dataclasses.replace(result, paths=paths, through_loops=_passes_a_loop(fit, j, i))


def measure_totals(
    basis: Basis, question: Question, steps: range, amounts: Numbers, level: float
) -> tuple[Totals, tuple[str, ...]]:
    """Return the answers to a ``question``, and any levels of the effect that they are about.

    Its settings move the cause by ``amounts`` (k,). For ``steps``, see `linear_totals`.
    """
    fit, samples, pair = basis.fit, basis.samples, (question.cause, question.effect)
    levels = () if fit.lags else levels_of_variable(fit, pair[1])
    has_many = len(levels) > 2
    amounts = amounts.repeat(len(levels) if has_many else 1)
    totals = linear_totals(fit, samples, pair, steps, level, amounts, basis.along_lines)
    if unless_zero(samples.equations) is not None:
        wanted = slice(len(levels)) if has_many else slice(1, 2)
        totals = simulated_totals(fit, samples, question, wanted, level, totals)
    elif fit.categories and category_columns(fit):
        remedy = "An earlier release saved this analysis without equations, so run analyze again."
        check_paths(fit.adjacency, fit.categories, fit.labels, *pair, remedy)
    return totals, levels if has_many else levels[1:]


def _summarise(
    basis: Basis, question: Question, totals: Totals, steps: range | None, is_per_unit: bool
) -> Effect:
    """Return an unlabelled `Effect`. Without ``steps``, no path can lead the other way."""
    fit, samples, _, scale, ranges, *_ = basis
    j, i, xp = question.cause, question.effect, namespace(basis, totals)
    backward, known = None, basis.along_lines
    if steps is not None:
        backward = known.of_pair(i, j)[1] if known else linear_total(samples, i, j, steps)
    if steps is not None and (equations := unless_zero(samples.equations)) is not None:
        backward = xp.where(equations.are_blank, backward, _has_path(equations, i, j))
    undirected = may_be_reversed(fit, question)
    if totals.estimate.shape[-1] == 1:
        totals = totals.only()
    result = _measure(totals, fit.status, backward, samples.status)
    extras = {"undirected": undirected, "possible": totals.possible}
    if scale is not None:
        extras["standardizer"] = factor = _standardizer(basis, (j, i), is_per_unit)
        further_axes = tuple(range(factor.ndim, totals.estimate.ndim))
        extras["standardized"] = totals.estimate * xp.expand_dims(factor, further_axes)
    if scale is not None and ranges is not None:
        extras["outside"] = is_outside(question, ranges, scale)
        is_exact = totals.is_linear.reshape(*fit.status.shape, -1).all(axis=-1)
        is_exact |= bool(levels_of_variable(fit, j)) or not is_per_unit
        extras["step"] = xp.where(is_exact, 1, question.step).astype(scale.dtype)
    return dataclasses.replace(result, **jax.device_put(extras))


def _standardizer(basis: Basis, pair: tuple[int, int], is_per_unit: bool) -> Numbers:
    """Return what puts an effect in deviations, for one of the cause if it ``is_per_unit``."""
    (j, i), fit, xp = pair, basis.fit, namespace(basis)
    scale = xp.asarray(basis.scale)
    # The levels of a category are one unit apart, so its effects rank among those of numbers.
    of_cause = scale[..., j] if is_per_unit or j in category_columns(fit) else 1
    ratio = of_cause / scale[..., i]
    if (equations := unless_zero(fit.equations)) is not None and not fit.lags:
        kinds, units = (xp.asarray(field)[..., i] for field in (equations.kinds, equations.units))
        steps = xp.where(kinds == Kind.UNORDERED, units, 1)  # a probability's, in the data's units
        ratio = ratio * (steps if fit.sizes is None else steps[..., 0])
    return xp.asarray(ratio)


@compiled()
def _has_path(equations: StructuralEquations, cause: Array, effect: Array) -> Array:
    """Tell whether each of a stack of ``equations`` has a path from ``cause`` to ``effect``."""
    edges = operator.attrgetter("edges")
    for _ in equations.units.shape[:-1]:
        edges = jax.vmap(edges)
    return ancestors(edges(equations))[..., effect, cause]


def _passes_a_loop(fit: Fit, cause: int, effect: int) -> bool:
    """Tell whether a path to the effect meets a loop that holding the cause does not cut."""
    if not fit.loops:
        return False
    edges = np.asarray(fit.adjacency) != 0
    edges[cause] = False
    reach = reachable(edges)
    return bool((reach[:, cause] & reach.diagonal() & reach[effect]).any())


def _over_time(
    summed: Effect, basis: Basis, pair: tuple[int, int], steps: int, level: float, amount: float
) -> Effect:
    """Add the terms of a sum over time, and mark a sum that does not, or may not, converge."""
    fit, samples, unit_root = basis.fit, basis.samples, basis.unit_root
    terms, drawn = (by_step(graph, *pair, steps) * float(amount) for graph in (fit, samples))
    edges = [
        edges_by_lag(graph, *pair, steps)[..., None] * float(amount) for graph in (fit, samples)
    ]
    step_lower, step_upper = limits_of_totals(terms, drawn, edges, samples.status, level)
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
    fields |= {"by_step": terms, "step_lower": step_lower, "step_upper": step_upper}
    return dataclasses.replace(summed, **jax.device_put(fields))


@compiled()
def _measure(totals: Totals, status: Array, backward: Array | None, statuses: Array) -> Effect:
    """Return the figures of an `Effect`, given the resamples' effects the other way."""
    is_good = statuses == 0
    count = is_good.sum(axis=-1)

    def frequency(effects: Array) -> Array:
        has_path = (effects != 0).reshape(*statuses.shape, -1).any(axis=-1)
        return (has_path & is_good).sum(axis=-1) / count

    status = worst(status, status_if(count == 0, Status.SINGULAR))
    for_each = jnp.expand_dims(status, range(status.ndim, totals.estimate.ndim))
    return Effect(
        estimate=totals.estimate,
        lower=blank_if_invalid(totals.lower, for_each),
        upper=blank_if_invalid(totals.upper, for_each),
        standardized=None,
        no_effect=1 - frequency(totals.drawn),
        reverse=jnp.zeros(count.shape) if backward is None else frequency(backward),
        resamples=count,
        status=status,
    )
