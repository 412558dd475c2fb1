"""A local search over graphs with loops, from a DAG.

A step fits one variable again. A jump turns an edge round, or doubles it, and lets its ends adjust.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jlingam.runtime.lanes import select
from jlingam.runtime.watching import tick
from jlingam.search.loops.model import Model, OfExperiments, refit_variable
from jlingam.search.whole.rules import Rules, obeys, on_forbidden_paths

_MOST_SWEEPS = 50
_LEAST_GAIN = 0.1
_STEPS_OF_A_JUMP = 5  # of which the last two are free to undo it


class _Descent(NamedTuple):
    model: Model
    is_still: Array  # whether the last sweep gained nothing, so that the next one jumps
    converged: Array
    sweeps: Array


def search_loops(
    score: OfExperiments, rules: Rules, dag: Array, has_paths: bool
) -> tuple[Model, Array]:
    """Return a local minimum of the cost, from the edges (m, m) of a ``dag``; and if it converged.

    A side effect can stand in for the edge that closes a loop, so the first descent allows none,
    except in a screen, whose proposals put edges first already.
    The ``rules`` on paths are slow to check, so they count only if the caller ``has_paths``.
    """
    variables, experiments = jnp.arange(len(dag)), score.experiments
    slopes, found = score.regressions(variables, dag)
    start = Model(slopes, found.coupling, found.cost, jnp.zeros(()))
    first = experiments.without_side_effects(not experiments.is_screen).target_penalty

    def descend(model: Model, penalty: Array) -> tuple[Model, Array]:
        allowing = dataclasses.replace(experiments, target_penalty=penalty)
        return _descend(dataclasses.replace(score, experiments=allowing), rules, model, has_paths)

    model, converged = lax.scan(descend, start, jnp.stack([first, experiments.target_penalty]))
    return model, converged[-1]


def _descend(
    score: OfExperiments, rules: Rules, start: Model, has_paths: bool
) -> tuple[Model, Array]:
    """Sweep over the variables until that gains nothing, then over the edges, and so on."""
    m = len(start.slopes)

    def sweep(last: _Descent) -> _Descent:
        tick("looking for loops, step {}")
        edges = (last.model.slopes != 0) & rules.allowed.T
        is_task = jnp.eye(m, dtype=bool) | last.is_still & edges
        effects, causes = jnp.nonzero(is_task, size=m * m)

        def visit(k: Array, model: Model) -> Model:
            i, j, keeps_edge = effects[k // 2], causes[k // 2], k % 2 == 1
            return lax.cond(
                keeps_edge & ((i == j) | (model.slopes[j, i] != 0)),
                lambda: model,
                lambda: _jump(score, rules, has_paths, model, (i, j), keeps_edge),
            )

        model = lax.fori_loop(0, 2 * is_task.sum(), visit, last.model)
        is_still = jnp.abs(model.cost - last.model.cost) < _LEAST_GAIN * m
        return _Descent(model, is_still, is_still & last.is_still, last.sweeps + 1)

    first = _Descent(start, jnp.asarray(False), jnp.asarray(False), jnp.asarray(0))
    last = lax.while_loop(lambda last: ~last.converged & (last.sweeps < _MOST_SWEEPS), sweep, first)
    return last.model, last.converged


def _jump(
    score: OfExperiments,
    rules: Rules,
    has_paths: bool,
    model: Model,
    pair: tuple[Array, Array],
    keeps_edge: Array,
) -> Model:
    """Try i -> j beside or in place of the edge j -> i, as both adjust. If j is i, just step."""
    (i, j), m = pair, len(model.slopes)

    def step(count: Array, model: Model) -> Model:
        v, other = jnp.where(count % 2 == 0, jnp.stack([i, j]), jnp.stack([j, i]))
        is_forced = (jnp.arange(m) == other) & (count < _STEPS_OF_A_JUMP - 2) & (i != j)
        allowed, required = rules.allowed[v], rules.required[v]
        allowed &= ~(is_forced & (v == i) & ~keeps_edge & ~required)
        if has_paths:
            allowed &= ~on_forbidden_paths(rules, model.slopes.at[v].set(0) != 0)[v]
        return refit_variable(score, model, v, allowed, required | is_forced & (v == j) & allowed)

    moved = lax.fori_loop(0, jnp.where(i == j, 1, _STEPS_OF_A_JUMP), step, model)
    # A step is always taken, since it brings the slopes up to date.
    is_better = moved.cost < jnp.where(i == j, jnp.inf, model.cost - _LEAST_GAIN)
    if has_paths:
        is_better &= obeys(rules, moved.slopes != 0)
    return select(is_better, moved, model)
