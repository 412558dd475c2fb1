"""BFGS for the many small convex problems of a search, where each evaluation counts."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jlingam.runtime.lanes import select

_MOST_UPDATES = 64
_MOST_EVALUATIONS = 200
_BACK_OFF = 0.3


class _Point(NamedTuple):
    place: Array
    value: Array
    gradient: Array
    pull: Array  # the inverse Hessian times the gradient


def minimised(
    objective: Callable[[Array], tuple[Array, Array]],
    start: Array,
    inverse: Callable[[Array], Array],
    tolerance: Array,
) -> tuple[Array, Array]:
    """Descend until less than ``tolerance`` is left to gain. Returns the place and its value.

    The ``objective`` gives a value and a gradient, and ``inverse`` multiplies a gradient by a first
    guess at the inverse Hessian. The updates are kept as vectors, so many parameters cost little.
    """

    def evaluate(carry: tuple) -> tuple:  # type: ignore[type-arg]
        last, updates, kept, length, count = carry
        step = -length * last.pull
        value, gradient = objective((last.place + step).reshape(start.shape))
        gradient = gradient.ravel()
        along = updates @ gradient
        pull = inverse(gradient.reshape(start.shape)).ravel()
        pull += jnp.tensordot(along[:, ::-1], updates, 2)
        change, turn = gradient - last.gradient, pull - last.pull
        is_better = (value <= last.value + 0.1 * step @ last.gradient) & jnp.isfinite(pull).all()
        learns = is_better & (step @ change > 0) & (kept < _MOST_UPDATES)
        curvature = jnp.where(learns, step @ change, 1)
        other = ((1 + change @ turn / curvature) / 2 * step - turn) / curvature
        other = jnp.where(learns, other, 0)
        pull += step * (other @ gradient) + other * (step @ gradient)
        updates = updates.at[kept].set(jnp.stack([step, other]), mode="drop")
        point = select(is_better, _Point(last.place + step, value, gradient, pull), last)
        return point, updates, kept + learns, jnp.where(is_better, 1, _BACK_OFF * length), count + 1

    def goes_on(carry: tuple) -> Array:  # type: ignore[type-arg]
        last, _, _, length, count = carry
        may_gain = length * (last.gradient @ last.pull) > 2 * tolerance * length**0.5
        return (count == 0) | may_gain & (count < _MOST_EVALUATIONS)

    zeros, zero = jnp.zeros(start.size), jnp.asarray(0)
    first = _Point(start.ravel(), jnp.full((), jnp.inf, float), zeros, zeros)
    updates = jnp.zeros((_MOST_UPDATES, 2, start.size))
    found = lax.while_loop(goes_on, evaluate, (first, updates, zero, jnp.ones(()), zero))[0]
    return found.place.reshape(start.shape), found.value
