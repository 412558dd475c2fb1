"""Branches and loops that run in Python when their condition is known, and are traced when not.

In Python, a compiled step that is never reached is never compiled. The two ways share their code,
so that code must leave every array operation to compiled steps, and only compare their results.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jax import lax

from jlingam.base.status import is_traced
from jlingam.runtime.compiling import is_staging

State = TypeVar("State")


def branch(condition: Any, if_true: Callable[[], State], if_false: Callable[[], State]) -> State:
    """As ``lax.cond``."""
    if is_traced(condition):
        return lax.cond(condition, if_true, if_false)
    return if_true() if condition else if_false()


def repeat(
    condition: Callable[[State], Any], step: Callable[[State], State], state: State
) -> State:
    """As ``lax.while_loop``."""
    if is_traced(state) or is_staging():
        return lax.while_loop(condition, step, state)
    while condition(state):
        state = step(state)
    return state


def known(value: Any) -> Any:
    """Return a concrete scalar as a Python number, since comparing that compiles nothing."""
    return value if is_traced(value) else value.item()


def unless_zero(tree: State | None) -> State | None:
    """Return ``None`` for arrays that are known to be all zero, so that a plainer program runs."""
    in_use = is_traced(tree) or any(np.asarray(leaf).any() for leaf in jax.tree.leaves(tree))
    return tree if in_use else None
