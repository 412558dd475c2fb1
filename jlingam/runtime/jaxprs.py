"""Reading a traced program: what it calls, how large it is, and whether it equals another."""

import hashlib
import math
import weakref
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, Literal

# The other parameters of these are rules for transforming the call, which compute nothing new.
_CUSTOM_CALLS = ("custom_jvp_call", "custom_vjp_call", "custom_vmap_call")


class Outline(NamedTuple):
    """The facts about a program, its inner programs included."""

    digest: str  # equal for programs that compute the same from their arguments and constants
    opaque: bool  # whether it holds something that the digest cannot cover, such as a callback
    equations: int
    key_types: frozenset[str]
    # These two are of what vmap would batch, so not of a call that has a vmap rule of its own.
    largest_array: int  # in bytes
    primitives: frozenset[str]  # a call is followed by its function's name, as in "jit sort"


# JAX reuses the program of an inner jit, so most of a large program has been read before.
_outlines: weakref.WeakKeyDictionary[Jaxpr, Outline] = weakref.WeakKeyDictionary()


def outline(jaxpr: Jaxpr) -> Outline:
    """Read a program."""
    if (known := _outlines.get(jaxpr)) is None:
        known = _outlines[jaxpr] = _read(jaxpr)
    return known


def opened(closed: Any) -> Jaxpr:
    """Return the program of a closed one. Later versions of JAX have one type for both."""
    return closed if isinstance(closed, Jaxpr) else closed.jaxpr


def pruned(closed: Any) -> tuple[Jaxpr, list[Any]]:
    """Drop the steps that nothing reads, and make the remaining constants the first arguments."""
    jaxpr = opened(closed)
    read, equations = set(map(id, jaxpr.outvars)), []
    for equation in reversed(jaxpr.eqns):
        if equation.effects or not read.isdisjoint(map(id, equation.outvars)):
            equations.append(equation)
            read.update(map(id, equation.invars))
    used = [
        pair for pair in zip(jaxpr.constvars, closed.consts, strict=True) if id(pair[0]) in read
    ]
    inputs = [variable for variable, _ in used] + list(jaxpr.invars)
    return jaxpr.replace(constvars=[], invars=inputs, eqns=equations[::-1]), [c for _, c in used]


def digest_of(value: Any) -> str:
    """Identify a concrete array by its type and contents."""
    if jnp.issubdtype(jax.typeof(value).dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    array = np.asarray(value)
    return f"{array.dtype}{array.shape}{hashlib.sha256(array.tobytes()).hexdigest()}"


def _read(jaxpr: Jaxpr) -> Outline:
    numbers: dict[Any, int] = {}
    words: list[str] = []
    parts: list[Outline] = []
    batched: list[Outline] = []
    opaque = False

    def name(variable: Any) -> str:
        if isinstance(variable, Literal):
            return f"{variable.aval}={np.asarray(variable.val).tobytes().hex()}"
        return str(numbers.setdefault(variable, len(numbers)))

    words += [f"{name(v)}:{v.aval}" for v in (*jaxpr.constvars, *jaxpr.invars)]
    for equation in jaxpr.eqns:
        primitive = equation.primitive.name
        words += [primitive, *map(name, equation.invars), "->", *map(name, equation.outvars)]
        for parameter, value in equation.params.items():
            words.append(parameter)
            for item in _items(value):
                if hasattr(item, "eqns"):
                    parts.append(outline(opened(item)))
                    constants = getattr(item, "consts", ())
                    concrete = [c for c in constants if not isinstance(c, jax.core.Tracer)]
                    opaque |= len(concrete) < len(constants)
                    words += [parts[-1].digest, *map(digest_of, concrete)]
                    batched += parts[-1:] if primitive != "custom_vmap_call" else []
                elif isinstance(item, np.ndarray | jax.Array):
                    words.append(digest_of(item))
                elif primitive not in _CUSTOM_CALLS:
                    text = str(item)
                    unreadable = parameter == "callback" or " at 0x" in text
                    opaque |= unreadable
                    words.append("?" if unreadable else text)
    words += map(name, jaxpr.outvars)
    arrays: list[Any] = [v.aval for e in jaxpr.eqns for v in e.outvars if hasattr(v.aval, "dtype")]
    sizes = [math.prod(array.shape) * array.dtype.itemsize for array in arrays]
    keys = {str(a.dtype) for a in arrays if jnp.issubdtype(a.dtype, jax.dtypes.prng_key)}
    names = {f"{e.primitive.name} {e.params.get('name', '')}".strip() for e in jaxpr.eqns}
    return Outline(
        hashlib.sha256(" ".join(words).encode()).hexdigest(),
        opaque or any(part.opaque for part in parts),
        len(jaxpr.eqns) + sum(part.equations for part in parts),
        frozenset(keys).union(*(part.key_types for part in parts)),
        max([0, *sizes, *(part.largest_array for part in batched)]),
        frozenset(names).union(*(p.primitives for p in batched)),
    )


def _items(value: Any) -> Iterator[Any]:
    """Flatten a parameter that holds several programs or arrays; yield any other whole."""
    if isinstance(value, tuple | list) and any(map(_holds_arrays, value)):
        for item in value:
            yield from _items(item)
    else:
        yield value


def _holds_arrays(value: Any) -> bool:
    if isinstance(value, tuple | list):
        return any(map(_holds_arrays, value))
    return hasattr(value, "eqns") or isinstance(value, np.ndarray | jax.Array)
