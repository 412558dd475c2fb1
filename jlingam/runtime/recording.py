"""A caller's function, as it behaves now.

JAX reuses a program for as long as a function is the same object, and so misses a change in a value
that the function reads. Here a caller's function is traced at every call, and programs are looked
up by what it computes. A changed global is never stale, and an equal lambda compiles nothing.
"""

import dataclasses
import functools
import inspect
import pickle
import random
import types
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.tree_util import Partial

from jlingam.base.status import is_traced
from jlingam.runtime.jaxprs import digest_of, outline, pruned
from jlingam.runtime.precision import full_precision

_GENERATORS = (np.random.Generator, np.random.RandomState, random.Random)


class UnkeyedDraws(ValueError):
    """A function drew random numbers while it was traced, so a program would repeat them."""


class Recording:
    """The operations that ``function`` applies to arguments like ``examples``.

    Recordings are equal if they do the same to their arguments and their ``constants``.

    Attributes:
        constants: the arrays that the function read from elsewhere.
        result: the shapes and types that it returns.
    """

    def __init__(self, function: Callable[..., Any], *examples: Any) -> None:
        anew = jax.make_jaxpr(lambda *arguments: function(*arguments), return_shape=True)
        closed, self.result = anew(*examples)
        self._jaxpr, constants = pruned(closed)
        # While JAX's own copy of a NumPy array lives, JAX reuses it even if the array has changed.
        self.constants = [c if isinstance(c, jax.Array) else np.array(c) for c in constants]
        self.outline = outline(self._jaxpr)

    @classmethod
    def repeatable(cls, name: str, function: Callable[..., Any], *examples: Any) -> "Recording":
        """Record ``function``, raising `UnkeyedDraws` if it has randomness of its own."""
        generators = _generators(function, set())
        before = _states(generators)
        first, second = cls(function, *examples), cls(function, *examples)
        if not first.computes_as(second) or _states(generators) != before:
            raise UnkeyedDraws(
                f"{name} draws random numbers that do not come from its key, so compiled code "
                "would repeat one draw. Use the key, with jax.random."
            )
        return first

    def computes_as(self, other: "Recording") -> bool:
        """Tell whether the two have the same operations and, as far as is known, constants."""
        return self.outline.digest == other.outline.digest and all(
            a is b or is_traced(a, b) or digest_of(a) == digest_of(b)
            for a, b in zip(self.constants, other.constants, strict=True)
        )

    def replay(self, constants: Sequence[Any], *arguments: Any) -> list[Any]:
        """Apply the operations, and return the leaves of the result."""
        return jax.core.eval_jaxpr(self._jaxpr, (), *constants, *jax.tree.leaves(arguments))

    def __repr__(self) -> str:
        return f"Recording({object.__repr__(self) if self.outline.opaque else self.outline.digest})"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Recording) and repr(self) == repr(other)

    def __hash__(self) -> int:
        return hash(self.outline.digest)


@dataclasses.dataclass(frozen=True)
class _Snapshot:
    """A recording together with its constants, which can be called and can be a static argument."""

    recording: Recording
    structure: Any
    identity: tuple[object, ...]

    def __call__(self, *arguments: Any) -> Any:
        leaves = self.recording.replay(self.recording.constants, *arguments)
        return jax.tree.unflatten(self.structure, leaves)


def snapshot(
    function: Callable[..., Any],
    *examples: Any,
    smooth: bool = False,
    keyed: str | None = None,
    guard: Callable[[Any], Any] | None = None,
) -> Callable[..., Any]:
    """Return ``function`` as it is now, for arguments like ``examples``, as a static argument.

    Args:
        function: a pluggable part. One of the library's own comes back as it is.
        examples: arrays, or their shapes and types.
        smooth: whether it will be differentiated, so that a custom derivative counts too.
        keyed: for a function that must draw from its key alone, what an error calls it.
        guard: applied to each traced value that it reads, such as `without_derivative`.
    """
    if is_own(function):
        return function
    record = Recording if keyed is None else functools.partial(Recording.repeatable, keyed)
    recording = full_precision(record)(function, *examples)
    recordings = [recording]
    if smooth:
        replay = functools.partial(recording.replay, recording.constants)
        recordings += [full_precision(Recording)(lambda *x: jax.jvp(replay, x, x), *examples)]
    read = [constant for each in recordings for constant in each.constants]
    identity = (*recordings[1:], *(object() if is_traced(c) else digest_of(c) for c in read))
    if guard:
        recording.constants = [guard(c) if is_traced(c) else c for c in recording.constants]
    return _Snapshot(recording, jax.tree.structure(recording.result), identity)


def without_derivative(part: str, value: Any) -> Any:
    """Return a ``value`` that a pluggable ``part`` closes over, refusing to differentiate it."""

    def refuse(*_: Any) -> Any:
        raise ValueError(
            f"A value that {part} closes over cannot be differentiated. Pass it through "
            "jax.lax.stop_gradient, or take finite differences."
        )

    same = jax.custom_jvp(lambda value: value)
    same.defjvp(refuse)
    return same(value)


def without_batch(part: str, value: Any) -> Any:
    """As `without_derivative`, but refusing ``vmap`` too."""

    def refuse(*_: Any) -> Any:
        raise ValueError(
            f"vmap cannot map a value that {part} closes over. Use jax.lax.map, or a loop."
        )

    same = jax.custom_batching.custom_vmap(lambda value: value)
    same.def_vmap(refuse)
    return same(without_derivative(part, value))


@dataclasses.dataclass(frozen=True)
class _Replay:
    """A recording of one result, as a function of its constants and then its arguments."""

    recording: Recording

    def __call__(self, constants: Sequence[Any], *arguments: Any) -> Any:
        return self.recording.replay(constants, *arguments)[0]


def closure(function: Callable[..., Any], *examples: Any) -> tuple[Partial, Any]:
    """Return ``function`` as it is now, as a pytree of the arrays that it reads; and its result.

    Unlike a `snapshot`, it shares its programs with the same function of other arrays.
    """
    recording = full_precision(Recording)(function, *examples)
    constants, recording.constants = recording.constants, []
    return Partial(_Replay(recording), constants), recording.result


def is_own(value: object) -> bool:
    """Tell whether ``value`` is made of numbers and the library's code alone, so cannot change."""
    if isinstance(value, tuple):
        return all(map(is_own, value))
    if isinstance(value, types.FunctionType):
        held = [cell.cell_contents for cell in value.__closure__ or () if cell != types.CellType()]
        if not value.__globals__.get("__name__", "").startswith("jlingam."):
            return False
        only_wraps = len(held) == 1 and held[0] is getattr(value, "__wrapped__", None)
        return is_own(held[0]) if only_wraps else not value.__closure__
    if dataclasses.is_dataclass(value) and type(value).__module__.startswith("jlingam."):
        return isinstance(value, _Snapshot) or is_own(tuple(vars(value).values()))
    return isinstance(value, int | float | str | frozenset)


def _generators(value: object, seen: set[int]) -> list[Any]:
    """Find the random generators that a function names, directly or through its helpers.

    Two traces alone would miss a coin that falls the same way twice.
    """
    if id(value) in seen:
        return []
    seen.add(id(value))
    if isinstance(value, _GENERATORS):
        return [] if isinstance(value, random.SystemRandom) else [value]
    if isinstance(value, functools.partial):
        named = [value.func, *value.args, *value.keywords.values()]
    elif isinstance(value, types.MethodType):
        named = [value.__func__, value.__self__]
    elif isinstance(value, types.FunctionType):
        named = [inspect.getattr_static(value, "__wrapped__", None), *_named_by(value)]
    elif isinstance(value, tuple):
        named = list(value[:16])
    elif isinstance(value, type | types.ModuleType | jax.Array):
        named = []
    else:
        named = [v for v in getattr(value, "__dict__", {}).values() if _may_draw(v)]
    return [generator for item in named for generator in _generators(item, seen)]


def _may_draw(value: object) -> bool:
    return isinstance(value, (*_GENERATORS, types.FunctionType, functools.partial))


def _named_by(function: types.FunctionType) -> list[object]:
    named = [*(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values()]
    for cell in function.__closure__ or ():
        named += [cell.cell_contents] if cell != types.CellType() else []
    if not function.__globals__.get("__name__", "").startswith(("jlingam.", "jax.")):
        named += [function.__globals__.get(name) for name in function.__code__.co_names]
    return named


def _states(generators: list[Any]) -> bytes:
    return pickle.dumps([np.random.get_state(), random.getstate(), *generators])
