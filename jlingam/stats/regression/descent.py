"""BFGS for the many small convex problems of a search, where each evaluation counts."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jlingam.runtime.lanes import select

_MOST_UPDATES = 64
_MOST_EVALUATIONS = 200
_SUFFICIENT_DECREASE = 0.1  # Armijo's constant
_BACKTRACK = 0.3


class _Point(NamedTuple):
    x: Array  # (p,)
    value: Array
    gradient: Array  # (p,)
    newton: Array  # (p,) the inverse Hessian times the gradient


class _State(NamedTuple):
    best: _Point
    updates: Array  # (most, 2, p); each pair (s, v) adds s v' + v s' to the inverse Hessian
    n_updates: Array
    step_length: Array
    evaluations: Array


def minimise(
    objective: Callable[[Array], tuple[Array, Array]],
    start: Array,
    precondition: Callable[[Array], Array],
    tolerance: Array,
) -> tuple[Array, Array]:
    """Return the minimiser of an ``objective``, and its value to within about ``tolerance``.

    The objective gives a value and a gradient, and ``precondition`` multiplies a gradient by a
    first guess at the inverse Hessian. The updates are kept as vectors, so many parameters cost
    little.
    """

    def try_step(state: _State) -> _State:
        best = state.best
        step = -state.step_length * best.newton
        value, gradient = objective((best.x + step).reshape(start.shape))
        newton = precondition(gradient).ravel()
        gradient = gradient.ravel()
        newton += jnp.tensordot((state.updates @ gradient)[:, ::-1], state.updates, 2)
        target = best.value + _SUFFICIENT_DECREASE * step @ best.gradient
        is_accepted = (value <= target) & jnp.isfinite(newton).all()

        # With s the step and y the gradient's change, v = ((1 + y'Hy / s'y) s / 2 - Hy) / s'y.
        y = gradient - best.gradient
        hy = newton - best.newton
        is_updated = is_accepted & (step @ y > 0) & (state.n_updates < _MOST_UPDATES)
        curvature = jnp.where(is_updated, step @ y, 1)
        v = jnp.where(is_updated, ((1 + y @ hy / curvature) / 2 * step - hy) / curvature, 0)
        newton += step * (v @ gradient) + v * (step @ gradient)
        return _State(
            best=select(is_accepted, _Point(best.x + step, value, gradient, newton), best),
            updates=state.updates.at[state.n_updates].set(jnp.stack([step, v]), mode="drop"),
            n_updates=jnp.where(is_updated, state.n_updates + 1, state.n_updates),
            step_length=jnp.where(is_accepted, 1, _BACKTRACK * state.step_length),
            evaluations=state.evaluations + 1,
        )

    def continues(state: _State) -> Array:
        expected_gain = state.step_length * (state.best.gradient @ state.best.newton)
        may_gain = expected_gain > 2 * tolerance * state.step_length**0.5
        return (state.evaluations == 0) | (may_gain & (state.evaluations < _MOST_EVALUATIONS))

    # The first step is zero and evaluates the start, so the objective is compiled only once.
    zeros = jnp.zeros(start.size)
    initial = _State(
        best=_Point(start.ravel(), jnp.full((), jnp.inf, float), zeros, zeros),
        updates=jnp.zeros((_MOST_UPDATES, 2, start.size)),
        n_updates=jnp.asarray(0),
        step_length=jnp.ones(()),
        evaluations=jnp.asarray(0),
    )
    best = lax.while_loop(continues, try_step, initial).best
    return best.x.reshape(start.shape), best.value
