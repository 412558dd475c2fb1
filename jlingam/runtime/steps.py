"""A function that goes by steps on concrete values, as one program that can be found again."""

import functools
from collections.abc import Callable, Hashable, Sequence
from typing import TypeVar

from jax.extend.core import Jaxpr
from jax.typing import ArrayLike

from jlingam.runtime.compiling import compiled, nested_call
from jlingam.runtime.lanes import one_by_one

Output = TypeVar("Output")


def at_once(function: Callable[..., Output], *static: Hashable) -> Callable[..., Output]:
    """Return ``function(*static, ...)`` as one program, which `pieces` can still run by steps.

    The function goes by the steps of `staging`, and its results have the same shapes either way.
    """
    return lambda *inputs: _at_once(function, static, inputs)


def by_steps(jaxpr: Jaxpr) -> Callable[[Sequence[ArrayLike]], object] | None:
    """If ``jaxpr`` is a program of `at_once`, return its function, of the program's inputs."""
    if (arguments_of := nested_call(_at_once, jaxpr)) is None:
        return None

    def run(leaves: Sequence[ArrayLike]) -> object:
        call = arguments_of(leaves)
        return call["function"](*call["static"], *call["inputs"])

    return run


@compiled("function", "static")
def _at_once(
    function: Callable[..., Output], static: tuple[Hashable, ...], inputs: tuple[object, ...]
) -> Output:
    # In a batch each table would wait for the slowest, and take every branch that any one needs.
    return one_by_one(functools.partial(function, *static))(*inputs)
