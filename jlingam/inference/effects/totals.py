"""A total effect and its limits: along lines in closed form, and otherwise by simulation."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jlingam.graphs.effects import ancestors, equilibrium_effects
from jlingam.graphs.equations import StructuralEquations
from jlingam.graphs.fit import Fit
from jlingam.graphs.open_effects import effects_in_each_model
from jlingam.graphs.queries import category_columns, reversible_edges
from jlingam.inference.effects.averages import BATCHES, Model, average_changes
from jlingam.inference.effects.over_time import summed_response
from jlingam.inference.effects.questions import Question
from jlingam.inference.resampling.percentiles import (
    limits_if_nonzero,
    resampled_limits,
    widened_for_equivalents,
    widened_to_hold,
    without_undirected_edges,
)
from jlingam.runtime.compiling import compiled
from jlingam.runtime.staging import Numbers, namespace, unless_zero

_SAME = 1e-3  # a simulated effect that is this close to the lines' has met nothing else on its way


class Totals(NamedTuple):
    """k effects of one pair. Any stack and groups come first, and B resamples between those."""

    estimate: Array  # (..., k)
    lower: Array  # (..., k)
    upper: Array  # (..., k)
    drawn: Array  # (..., B, k)
    possible: Array | None  # (..., k, 1 + q), in the fit and in each of its ``equivalents``
    is_linear: Array  # (..., k), whether it is the fit's strengths multiplied along the paths

    def only(self) -> "Totals":
        """Drop the axis for the k effects, if there is just one."""
        totals = jax.tree.map(lambda figure: figure[..., 0], self._replace(possible=None))
        return totals._replace(possible=None if self.possible is None else self.possible[..., 0, :])


class AlongLines(NamedTuple):
    """The `equilibrium_effects` (..., m, m) of a fit of plain numbers, and of its resamples."""

    of_fit: Array
    of_samples: Array

    @staticmethod
    def of(fit: Fit, samples: Fit) -> "AlongLines":
        """Work out those of all pairs."""
        totals = [equilibrium_effects(graph.adjacency) for graph in (fit, samples)]
        return AlongLines._make(map(namespace(totals).asarray, totals))

    def of_pair(self, cause: int, effect: int) -> tuple[Array, Array]:
        """Return both `linear_total` of one pair."""
        return self.of_fit[..., effect, cause], self.of_samples[..., effect, cause]


def linear_totals(
    fit: Fit,
    samples: Fit,
    pair: tuple[int, int],
    steps: range,
    level: float,
    amounts: Numbers,
    known: AlongLines | None,
) -> Totals:
    """Return the effects of moving a cause by ``amounts`` (..., k), if all equations are lines.

    In a series, that is after the one of the ``steps``, or summed over all time if they are more.
    """
    j, i = pair
    samples = _without_paths_through_categories(samples, j, i)
    estimate, drawn = (
        known.of_pair(j, i) if known else (linear_total(g, j, i, steps) for g in (fit, samples))
    )
    edges = [edges_by_lag(graph, j, i, steps[-1]) for graph in (fit, samples)]
    edges = edges if len(steps) > 1 else [each[..., steps[0], None] for each in edges]
    limits = limits_of_totals(estimate, drawn, edges, samples.status, level)
    if reversible_edges(fit) is not None:
        limits = widened_to_hold(limits, linear_total(without_undirected_edges(fit), j, i, steps))
    possible = None
    if fit.equivalents is not None:
        possible = effects_in_each_model(fit.adjacency, fit.equivalents)[1][..., i, j]
        limits = _with_equivalents(limits, fit, samples, pair, possible, level)

    xp = namespace(fit, samples, amounts)

    def scaled(figure: Array) -> Array:
        figure = xp.asarray(figure)[..., None]
        return figure * _broadcastable(amounts, figure).astype(figure.dtype)

    with np.errstate(invalid="ignore"):  # a sum over time may be infinite
        ends = xp.stack([scaled(limit) for limit in limits])
        return Totals(
            estimate=scaled(estimate),
            lower=ends.min(axis=0),
            upper=ends.max(axis=0),
            drawn=scaled(drawn),
            possible=None if possible is None else scaled(possible).swapaxes(-1, -2),
            is_linear=xp.ones(ends.shape[1:], bool),
        )


def simulated_totals(
    fit: Fit, samples: Fit, question: Question, levels: slice, level: float, lines: Totals
) -> Totals:
    """Return the average changes of a ``question``, in those ``levels`` of `average_changes`.

    Where they are what the ``lines`` give, those stay: they are exact, and share an edge's limits.
    """
    assert fit.equations is not None and samples.equations is not None
    xp, axis = namespace(fit, samples, question), fit.status.ndim

    def changes(
        equations: StructuralEquations, loadings: Array | None, batches: np.ndarray | int = 0
    ) -> Numbers:
        step = _broadcastable(question.step, equations.units[..., 0], trailing=0)
        found = average_changes(Model(equations, loadings), question._replace(step=step), batches)
        return found[..., levels].reshape(*found.shape[:-2], -1)

    def copies(tree: object, count: int) -> Model:
        return jax.tree.map(
            lambda leaf: xp.repeat(xp.expand_dims(xp.asarray(leaf), axis), count, axis), tree
        )

    batches = np.arange(BATCHES) if fit.sizes is None else np.arange(BATCHES)[:, None]
    by_batch = changes(*copies(Model(fit.equations, fit.loadings), BATCHES), batches)
    estimate, rough = by_batch.mean(axis), by_batch.take(0, axis)

    def refined(values: Numbers, stacked: bool = False) -> Array:
        """Take from ``values`` the error that the first batch of rows gave the estimate."""
        exact, biased = (xp.expand_dims(v, axis) if stacked else v for v in (estimate, rough))
        return xp.where(values == 0, 0, exact + (values - biased))

    drawn = refined(changes(samples.equations, samples.loadings), stacked=True)
    drawn = xp.where(samples.equations.are_blank[..., None], lines.drawn, drawn)
    limits = widened_to_hold(resampled_limits(estimate, drawn, samples.status, level), estimate)
    is_reversible = _broadcastable(may_be_reversed(fit, question), estimate, trailing=0)
    if (undirected := reversible_edges(fit)) is not None:
        # No direction is likelier than another, so the limits must hold under each alone.
        if_ahead = limits_if_nonzero(drawn, samples.status, level)
        limits = widened_to_hold(
            limits, *(xp.where(is_reversible, end, estimate) for end in if_ahead)
        )
        cut = _broadcastable(undirected, fit.equations.constants, trailing=2)
        directed = _each_model(StructuralEquations.without_edges, fit.equations, cut)
        limits = widened_to_hold(limits, refined(changes(directed, fit.loadings)))
    possible = None
    if fit.equivalents is not None:
        others = xp.repeat(xp.expand_dims(estimate, axis), fit.equivalents.shape[-3], axis)
        if unless_zero(fit.open) is not None:
            equations, loadings = copies(Model(fit.equations, fit.loadings), others.shape[axis])
            equations = _each_model(StructuralEquations.with_strengths, equations, fit.equivalents)
            others = refined(changes(equations, loadings), stacked=True)
        possible = xp.concatenate([estimate[..., None], xp.moveaxis(others, axis, -1)], axis=-1)
        shifts = possible.min(axis=-1) - estimate, possible.max(axis=-1) - estimate
        limits = widened_to_hold(limits, limits[0] + shifts[0], limits[1] + shifts[1])

    widths = xp.asarray(fit.equations.widths)[..., np.array([question.cause, question.effect])]
    is_linear = abs(estimate - lines.estimate) < _SAME * abs(estimate)
    is_linear &= (widths == 1).all(axis=-1, keepdims=True) & ~is_reversible
    is_linear |= fit.equations.are_blank[..., None]
    return Totals(
        estimate=xp.where(is_linear, lines.estimate, estimate),
        lower=xp.where(is_linear, lines.lower, limits[0]),
        upper=xp.where(is_linear, lines.upper, limits[1]),
        drawn=xp.where(xp.expand_dims(is_linear, axis), lines.drawn, drawn),
        possible=None
        if possible is None
        else xp.where(is_linear[..., None], lines.possible, possible),
        is_linear=is_linear,
    )


def may_be_reversed(fit: Fit, question: Question) -> Numbers:
    """Tell whether an edge that fits as well reversed may lie on a path from cause to effect."""
    if fit.lags or (undirected := reversible_edges(fit)) is None:
        return np.zeros(fit.status.shape, bool)
    xp, variables = namespace(fit), np.arange(len(fit.labels))
    edges = xp.asarray(fit.adjacency) != 0
    edges = edges if fit.sizes is None else edges.any(axis=-3)
    leads_on = (variables != question.cause)[:, None] & (variables != question.effect)[None]
    leads_on = np.broadcast_to(leads_on, edges.shape)
    either_way = (xp.asarray(undirected) | xp.asarray(undirected).swapaxes(-1, -2)) & leads_on
    reach = xp.asarray(ancestors(edges & leads_on | either_way))
    reach = reach | np.broadcast_to(np.eye(len(variables), dtype=bool), edges.shape)
    on_the_way = reach[..., question.effect, :, None] & reach[..., None, :, question.cause]
    return (either_way & on_the_way).any(axis=(-2, -1))


def linear_total(fit: Fit, cause: int, effect: int, steps: range) -> Array:
    """Return the effect (...) of one unit along lines; for ``steps``, see `linear_totals`."""
    if len(steps) > 1:
        return summed_response(fit.adjacency, fit.lagged, cause, effect)
    return by_step(fit, cause, effect, steps[0])[..., -1]


def by_step(fit: Fit, cause: int, effect: int, steps: int) -> Array:
    """Return the total effect (..., steps + 1) after each step; a plain table has only step 0."""
    totals = fit.impulse_responses(steps) if fit.lags else equilibrium_effects(fit.adjacency)
    of_pair = namespace(totals).asarray(totals)[..., effect, cause]
    return of_pair if fit.lags else of_pair[..., None]


def edges_by_lag(fit: Fit, cause: int, effect: int, steps: int) -> Array:
    """Return the direct effect (..., k) at each lag, and then zeros, up to at least ``steps``."""
    xp = namespace(fit)
    edges = xp.asarray(fit.effects)[..., effect, cause :: len(fit.labels)]
    return xp.pad(edges, [*[(0, 0) for _ in edges.shape[1:]], (0, max(steps - fit.lags, 0))])


def limits_of_totals(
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
        """Follow the rule of `limits_of_totals`, so that copies of a model change nothing."""
        direct = xp.asarray(models.adjacency)[..., i, j]
        as_edge = xp.expand_dims(is_only_path, (0, *range(edge.ndim + 1, direct.ndim)))
        return xp.where(as_edge, direct, by_step(models, j, i, 0)[..., 0])

    return widened_for_equivalents(limits, figure, fit, samples, level)


def _without_paths_through_categories(samples: Fit, cause: int, effect: int) -> Fit:
    """Cut such paths in the resamples, since a product of strengths means nothing there."""
    if not (columns := category_columns(samples)):
        return samples
    passes_on = ~np.isin(np.arange(len(samples.labels)), list(set(columns) - {cause, effect}))
    adjacency = samples.adjacency * np.broadcast_to(passes_on, samples.adjacency.shape)
    return dataclasses.replace(samples, adjacency=adjacency)


def _broadcastable(values: Numbers | float, like: Numbers, trailing: int = 1) -> Numbers:
    """Give ``values`` the rank of ``like``, by new axes before the ``trailing`` ones."""
    values = namespace(values).asarray(values)
    axis = values.ndim - trailing
    return namespace(values).expand_dims(values, tuple(range(axis, like.ndim - trailing)))


@compiled("change")
def _each_model(
    change: Callable[[StructuralEquations, Array], StructuralEquations],
    equations: StructuralEquations,
    matrices: Array,
) -> StructuralEquations:
    """Apply ``change`` to each of a stack of ``equations``, with its matrix (m, m)."""
    stack = equations.units.shape[:-1]
    for _ in stack:
        change = jax.vmap(change)
    return change(equations, jnp.broadcast_to(matrices, (*stack, *matrices.shape[-2:])))
