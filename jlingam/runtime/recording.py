"""A caller's function, as it behaves now.

JAX reuses a program for as long as a function is the same object, and so misses a change in a value
that the function reads; ``jax.closure_convert`` does too. Here a caller's function is traced at
every call, and programs are looked up by what it computes. A changed global is never stale, and an
equal lambda compiles nothing.
"""

import dataclasses
import functools
import hashlib
import types
from collections.abc import Callable, Sequence
from typing import Generic, NoReturn, TypeVar

import jax
import numpy as np
from jax import Array
from jax.tree_util import Partial, PyTreeDef
from jax.typing import ArrayLike

from jlingam.base.status import is_traced
from jlingam.runtime.generators import closed_over, generator_states
from jlingam.runtime.jaxprs import digest_of, operations, outline, prune
from jlingam.runtime.precision import full_precision
from jlingam.runtime.staging import is_staging

Output = TypeVar("Output")


class UnkeyedDraws(ValueError):
    """A function drew random numbers while it was traced, so a program would repeat them."""


class Recording:
    """The operations that ``function`` applies to arguments like ``examples``.

    Recordings are equal if they do the same to their arguments and their ``constants``.

    Attributes:
        jaxpr: its program, whose first arguments are the ``constants``.
        constants: the arrays that the function read from elsewhere.
        result: the shapes and types that it returns.
        is_concrete: whether replaying it here on ``examples`` would give values, and not tracers.
    """

    def __init__(self, function: Callable[..., object], *examples: object) -> None:
        # A new lambda, for which JAX has no earlier trace.
        trace = jax.make_jaxpr(lambda *arguments: function(*arguments), return_shape=True)
        closed, self.result = trace(*examples)
        self.jaxpr, constants = prune(closed)
        # While JAX's own copy of a NumPy array lives, JAX reuses it even if the array has changed.
        self.constants = [c if isinstance(c, Array) else np.array(c) for c in constants]
        self.is_concrete = not (is_traced(examples, constants) or is_staging())
        self.outline = outline(self.jaxpr)
        self._operations = operations(self.jaxpr)

    @classmethod
    def repeatable(
        cls, name: str, function: Callable[..., object], *examples: object
    ) -> "Recording":
        """Record ``function``, raising `UnkeyedDraws` if it has randomness of its own."""
        states = generator_states(function)
        before = states()
        first, second = cls(function, *examples), cls(function, *examples)
        if not first.computes_as(second) or states() != before:
            raise UnkeyedDraws(
                f"{name} draws random numbers that do not come from its key, so compiled code "
                "would repeat one draw. Use the key, with jax.random."
            )
        return first

    def computes_as(self, other: "Recording") -> bool:
        """Tell whether the two have the same steps and, as far as is known, constants."""
        return self._operations.steps == other._operations.steps and all(
            a is b or is_traced(a, b) or digest_of(a) == digest_of(b)
            for a, b in zip(self.constants, other.constants, strict=True)
        )

    def replay(self, constants: Sequence[ArrayLike], *arguments: object) -> list[Array]:
        """Apply the operations, and return the leaves of the result."""
        return jax.core.eval_jaxpr(self.jaxpr, (), *constants, *jax.tree.leaves(arguments))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Recording) and self._operations == other._operations

    def __hash__(self) -> int:
        return hash(self.outline)

    def __repr__(self) -> str:
        return f"Recording({self._digest})"

    @functools.cached_property
    def _digest(self) -> str:
        """The hash by which `disk` knows this in any process.

        The text that XLA would compile has every parameter in full. From JAX 0.12 it leaves out an
        inner program's large constants, which the steps have.
        """
        replay = jax.jit(lambda *inputs: self.replay(inputs), keep_unused=True)
        text = replay.lower(*(variable.aval for variable in self.jaxpr.invars)).as_text()
        return hashlib.sha256(f"{text}{self._operations.steps}".encode()).hexdigest()


@dataclasses.dataclass(frozen=True)
class _Snapshot(Generic[Output]):
    """A recording together with its constants, which can be called and can be a static argument."""

    recording: Recording
    structure: PyTreeDef  # of the result
    identity: tuple[object, ...]  # what else must be equal: the constants, and any derivative

    def __call__(self, *arguments: object) -> Output:
        leaves = self.recording.replay(self.recording.constants, *arguments)
        return jax.tree.unflatten(self.structure, leaves)


@full_precision
def snapshot(
    function: Callable[..., Output],
    *examples: object,
    smooth: bool = False,
    keyed: str | None = None,
    guard: Callable[[Array], Array] | None = None,
) -> Callable[..., Output]:
    """Return ``function`` as it is now, for arguments like ``examples``, as a static argument.

    Args:
        function: a pluggable part. One of the library's own comes back as it is.
        examples: arrays, or their shapes and types.
        smooth: whether it will be differentiated, so that a custom derivative counts too.
        keyed: for a function that must draw from its key alone, what an error calls it.
        guard: applied to each traced value that it reads, such as `without_derivative`.
    """
    if is_built_in(function):
        return function
    if keyed is None:
        recording = Recording(function, *examples)
    else:
        recording = Recording.repeatable(keyed, function, *examples)
    constants = list(recording.constants)
    identity: list[object] = []
    if smooth:
        replay = functools.partial(recording.replay, recording.constants)
        derivative = Recording(lambda *x: jax.jvp(replay, x, x), *examples)
        constants += derivative.constants
        identity.append(derivative)
    # A traced constant has no value to compare, so its snapshot equals no other.
    identity += [object() if is_traced(c) else digest_of(c) for c in constants]
    if guard:
        recording.constants = [
            guard(c) if isinstance(c, jax.core.Tracer) else c for c in recording.constants
        ]
    return _Snapshot(recording, jax.tree.structure(recording.result), tuple(identity))


def without_derivative(part: str, value: Array) -> Array:
    """Return a ``value`` that a pluggable ``part`` closes over, refusing to differentiate it."""

    def refuse(*_: object) -> NoReturn:
        raise ValueError(
            f"A value that {part} closes over cannot be differentiated. Pass it through "
            "jax.lax.stop_gradient, or take finite differences."
        )

    same = jax.custom_jvp(lambda value: value)
    same.defjvp(refuse)
    return same(value)


@dataclasses.dataclass(frozen=True)
class _Replay:
    """A recording of one result, as a function of its constants and then its arguments."""

    recording: Recording

    def __call__(self, constants: Sequence[ArrayLike], *arguments: object) -> Array:
        return self.recording.replay(constants, *arguments)[0]


@full_precision
def closure(
    function: Callable[..., object], *examples: object
) -> tuple[Partial, jax.ShapeDtypeStruct]:
    """Return ``function`` as it is now, as a pytree of the arrays it reads; and its result's type.

    Unlike a `snapshot`, it shares its programs with the same function of other arrays.
    """
    recording = Recording(function, *examples)
    constants = recording.constants
    recording.constants = []  # a program would keep them alive
    return Partial(_Replay(recording), constants), recording.result


def as_pytree(function: Callable[..., Array]) -> Partial:
    """Return a `snapshot` of one result as a pytree of the arrays that it reads.

    ``vmap`` can map those through a rule of our own only if they are among its arguments.
    """
    if isinstance(function, _Snapshot):
        return Partial(_Replay(function.recording), function.recording.constants)
    return Partial(function)


def is_built_in(value: object) -> bool:
    """Tell whether ``value`` is made of numbers and the library's code alone, so cannot change."""
    if isinstance(value, tuple):
        return all(map(is_built_in, value))
    if isinstance(value, types.FunctionType):
        if not value.__globals__.get("__name__", "").startswith("jlingam."):
            return False
        held = closed_over(value)
        only_wraps = len(held) == 1 and held[0] is getattr(value, "__wrapped__", None)
        return is_built_in(held[0]) if only_wraps else not value.__closure__
    if dataclasses.is_dataclass(value) and type(value).__module__.startswith("jlingam."):
        return isinstance(value, _Snapshot) or is_built_in(tuple(vars(value).values()))
    return isinstance(value, int | float | str | frozenset)
