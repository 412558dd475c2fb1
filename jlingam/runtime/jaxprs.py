"""Reading a traced program: how large it is, what it calls, and whether it equals another."""

import enum
import functools
import hashlib
import math
import weakref
from collections.abc import Callable, Iterable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, Var, jaxprs_in_params
from jax.typing import ArrayLike

Facts = TypeVar("Facts")

# The other parameters of these are rules for transforming the call, which compute nothing new.
_CUSTOM_CALLS = ("custom_jvp_call", "custom_vjp_call", "custom_vmap_call")


class Outline(NamedTuple):
    """The size of a program and what it uses, its inner programs included."""

    equations: int
    key_types: frozenset[str]
    # These two are of what vmap would batch, so not of a call that has a vmap rule of its own.
    largest_array: int  # in bytes
    primitives: frozenset[str]


class Operations(NamedTuple):
    """A program as a value. Two that are equal compute the same from their arguments."""

    steps: tuple[object, ...]  # the equations, with their numbers and other plain parameters
    objects: tuple[object, ...]  # the rest, such as callbacks, which each trace may make anew


def _once_each(read: Callable[[Jaxpr], Facts]) -> Callable[[Jaxpr], Facts]:
    """Cache ``read`` while a program lives. JAX reuses inner programs, so most have been read."""
    cache: weakref.WeakKeyDictionary[Jaxpr, Facts] = weakref.WeakKeyDictionary()

    @functools.wraps(read)
    def cached(jaxpr: Jaxpr) -> Facts:
        if (facts := cache.get(jaxpr)) is None:
            facts = cache[jaxpr] = read(jaxpr)
        return facts

    return cached


@_once_each
def outline(jaxpr: Jaxpr) -> Outline:
    """Return the `Outline` of a program."""
    inner: list[Outline] = []
    batched: list[Outline] = []
    for equation in jaxpr.eqns:
        called = [outline(program) for program in jaxprs_in_params(equation.params)]
        inner += called
        if equation.primitive.name != "custom_vmap_call":
            batched += called
    types = {variable.aval for equation in jaxpr.eqns for variable in equation.outvars}
    arrays = [array for array in types if isinstance(array, jax.core.ShapedArray)]
    sizes = [math.prod(array.shape) * array.dtype.itemsize for array in arrays]
    keys = {str(a.dtype) for a in arrays if jnp.issubdtype(a.dtype, jax.dtypes.prng_key)}
    names = {equation.primitive.name for equation in jaxpr.eqns}
    return Outline(
        equations=len(jaxpr.eqns) + sum(part.equations for part in inner),
        key_types=frozenset(keys).union(*(part.key_types for part in inner)),
        largest_array=max([0, *sizes, *(part.largest_array for part in batched)]),
        primitives=frozenset(names).union(*(part.primitives for part in batched)),
    )


@_once_each
def operations(jaxpr: Jaxpr) -> Operations:
    """Return the `Operations` of a program. Nothing is printed, so nothing can be abbreviated."""
    numbers: dict[Var, int] = {}
    objects: list[object] = []

    def operand(variable: Var | Literal) -> object:
        if isinstance(variable, Literal):
            return variable.aval, np.asarray(variable.val).tobytes()
        return numbers.setdefault(variable, len(numbers))

    def parameter(value: object, is_rule: bool) -> object:
        if isinstance(value, Jaxpr | ClosedJaxpr):
            inner = operations(jaxpr_of(value))
            objects.append(inner.objects)
            return inner.steps, *map(digest_of, getattr(value, "consts", ()))
        if is_rule:
            return None
        if isinstance(value, tuple | list):
            return tuple(parameter(item, is_rule) for item in value)
        if isinstance(value, int | str | enum.Enum | np.dtype | None):
            return value
        if isinstance(value, float | np.number | np.ndarray | jax.Array):  # NaN must equal NaN
            return digest_of(value)
        objects.append(value)
        return type(value)

    steps: list[object] = [(operand(v), v.aval) for v in (*jaxpr.constvars, *jaxpr.invars)]
    for equation in jaxpr.eqns:
        has_rules = equation.primitive.name in _CUSTOM_CALLS
        parameters = {name: parameter(value, has_rules) for name, value in equation.params.items()}
        operands = list(map(operand, (*equation.invars, *equation.outvars)))
        steps.append((equation.primitive, parameters, operands))
    return Operations((*steps, *map(operand, jaxpr.outvars)), tuple(objects))


def jaxpr_of(program: Jaxpr | ClosedJaxpr) -> Jaxpr:
    """Return a program without its constants. Later versions of JAX have one type for both."""
    return program if isinstance(program, Jaxpr) else program.jaxpr


def prune(closed: ClosedJaxpr) -> tuple[Jaxpr, list[ArrayLike]]:
    """Return a program without the steps that nothing reads, and the constants that it needs.

    The constants become its first arguments.
    """
    jaxpr = jaxpr_of(closed)
    read = set(map(id, jaxpr.outvars))
    equations = []
    for equation in reversed(jaxpr.eqns):
        if equation.effects or not read.isdisjoint(map(id, equation.outvars)):
            equations.append(equation)
            read.update(map(id, equation.invars))
    used = {v: c for v, c in zip(jaxpr.constvars, closed.consts, strict=True) if id(v) in read}
    program = jaxpr.replace(constvars=[], invars=[*used, *jaxpr.invars], eqns=equations[::-1])
    return program, list(used.values())


def results_reading(jaxpr: Jaxpr, arguments: Iterable[int]) -> set[int]:
    """Return the places of the results that may change with the ``arguments`` at these places."""
    changed = {id(jaxpr.invars[k]) for k in arguments}
    for equation in jaxpr.eqns:
        if equation.effects or not changed.isdisjoint(map(id, equation.invars)):
            changed.update(map(id, equation.outvars))
    return {k for k, variable in enumerate(jaxpr.outvars) if id(variable) in changed}


def digest_of(value: ArrayLike) -> str:
    """Return a hash of a concrete array's type and contents."""
    if isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    array = np.asarray(value)
    return f"{array.dtype}{array.shape}{hashlib.sha256(array.tobytes()).hexdigest()}"
