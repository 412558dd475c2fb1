"""Running a traced program on a batch: whole, or in pieces that compile less.

A traced `discover` holds every remedy that any table might need, and takes many seconds to compile.
By steps it compiles only what its tables turn out to need. So a program can be cut at each call of
`at_once`, which then goes by steps on one member after another. It is also cut around other large
calls, so that programs which differ elsewhere, as the cells of a grid do, compile those only once.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var
from jax.typing import ArrayLike

from jlingam.runtime.compiling import compiled
from jlingam.runtime.jaxprs import jaxpr_of, outline, prune, results_reading
from jlingam.runtime.recording import Recording
from jlingam.runtime.steps import by_steps

Arrays = TypeVar("Arrays")

# The primitives that only call a program, and the parameter that holds it.
_CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr"}
_LARGE = 200  # equations; they compile for half a second, and a piece's own cost is a tenth of that


class Value(NamedTuple):
    """What a variable of a program holds for a batch."""

    array: ArrayLike
    is_stacked: bool  # if not, all members of the batch share it


class Layout(NamedTuple):
    """How a batch runs."""

    members: int
    size: int  # with padding, a multiple of ``lanes``
    lanes: int  # how many are vectorised together
    is_alone: bool  # and so may use every core
    device: jax.Device | None  # if there are several

    def place(self, arrays: Arrays) -> Arrays:
        """Return the ``arrays`` on the batch's device."""
        return jax.device_put(arrays, self.device) if self.device else arrays


Program = Callable[[list[Value], Layout], list[Value]]


def whole(recording: Recording) -> Program:
    """Return a ``recording`` as one compiled program."""

    def run(arguments: list[Value], layout: Layout) -> list[Value]:
        stacks = {k: value.array for k, value in enumerate(arguments) if value.is_stacked}
        shared = {k: value.array for k, value in enumerate(arguments) if not value.is_stacked}
        replay = _on_all_cores if layout.is_alone else _on_one_core
        if not recording.is_concrete:  # the cache of programs would keep its tracers alive
            replay = _replay
        inputs = layout.place((recording.constants, stacks, shared))
        varying, same = replay(recording, layout.lanes, *inputs)
        return [Value(array, k in varying) for k, array in sorted((varying | same).items())]

    return run


def in_pieces(recording: Recording) -> Program:
    """Return a ``recording`` as a row of programs, cut at its fits and its other large calls."""
    jaxpr = recording.jaxpr
    if _holds_only_arrays(jaxpr) and any(map(_is_cut, jaxpr.eqns)):
        return _cut(jaxpr, recording.constants)
    return whole(recording)


class _Piece(NamedTuple):
    run: Program
    inputs: Sequence[Var | Literal]
    outputs: Sequence[Var]


def _cut(jaxpr: Jaxpr, constants: Sequence[ArrayLike]) -> Program:
    """Return `in_pieces` for a ``jaxpr`` whose first arguments are these ``constants``."""
    cuts = [k + side for k, each in enumerate(jaxpr.eqns) if _is_cut(each) for side in (0, 1)]
    ends = sorted({0, *cuts, len(jaxpr.eqns)})
    pieces = [
        _opened(first) if _has_steps(first := jaxpr.eqns[start]) else _compiled(jaxpr, start, end)
        for start, end in itertools.pairwise(ends)
    ]

    def run(arguments: list[Value], layout: Layout) -> list[Value]:
        shared = [Value(constant, False) for constant in constants]
        known = dict(zip(jaxpr.invars, [*shared, *arguments], strict=True))

        def read(variable: Var | Literal) -> Value:
            if isinstance(variable, Literal):
                return Value(np.asarray(variable.val, _shaped(variable).dtype), False)
            return known[variable]

        for piece in pieces:
            results = piece.run(list(map(read, piece.inputs)), layout)
            known.update(zip(piece.outputs, results, strict=True))
        return list(map(read, jaxpr.outvars))

    return run


def _opened(call: JaxprEqn) -> _Piece:
    """Return the piece of a call that `_has_steps`."""
    called = call.params[_CALLS[call.primitive.name]]
    if function := by_steps(jaxpr_of(called)):
        run = functools.partial(_run_each, function, list(map(_shaped, call.outvars)))
        return _Piece(run, call.invars, call.outvars)
    return _Piece(_cut(*prune(called)), call.invars, call.outvars)


def _compiled(jaxpr: Jaxpr, start: int, end: int) -> _Piece:
    """Return the piece of a program's equations from ``start`` to ``end``."""
    equations = jaxpr.eqns[start:end]
    made = dict.fromkeys(v for equation in equations for v in equation.outvars)
    read = (v for equation in equations for v in equation.invars if isinstance(v, Var))
    read_later = {id(v) for equation in jaxpr.eqns[end:] for v in equation.invars}
    read_later.update(map(id, jaxpr.outvars))
    inputs = [v for v in dict.fromkeys(read) if v not in made]
    outputs = [v for v in made if id(v) in read_later]
    debug_info = jaxpr.debug_info._replace(arg_names=None, result_paths=None)
    part = Jaxpr([], inputs, outputs, equations, jaxpr.effects, debug_info)
    replay = functools.partial(jax.core.eval_jaxpr, part, ())
    return _Piece(whole(Recording(replay, *(v.aval for v in inputs))), inputs, outputs)


def _shaped(variable: Var | Literal) -> jax.core.ShapedArray:
    assert isinstance(variable.aval, jax.core.ShapedArray)
    return variable.aval


def _called_by(equation: JaxprEqn) -> Jaxpr | None:
    """Return the program that an equation only calls, if it does."""
    name = equation.primitive.name
    return jaxpr_of(equation.params[_CALLS[name]]) if name in _CALLS else None


def _has_steps(equation: JaxprEqn) -> bool:
    """Tell whether this is a call of `at_once`, or of a program that always makes one."""
    called = _called_by(equation)
    if called is None:
        return False
    if by_steps(called):
        return True
    return any(map(_has_steps, called.eqns)) and _holds_only_arrays(called)


def _holds_only_arrays(jaxpr: Jaxpr) -> bool:
    """Tell whether a program has no mutable reference, which could not pass between pieces."""
    variables = (*jaxpr.invars, *(v for equation in jaxpr.eqns for v in equation.outvars))
    return all(isinstance(v.aval, jax.core.ShapedArray) for v in variables)


def _is_cut(equation: JaxprEqn) -> bool:
    """Tell whether this is a call that gets a piece of its own."""
    called = _called_by(equation)
    return called is not None and (outline(called).equations >= _LARGE or _has_steps(equation))


def _run_each(
    function: Callable[[Sequence[ArrayLike]], object],
    types: list[jax.core.ShapedArray],
    arguments: list[Value],
    layout: Layout,
) -> list[Value]:
    """Call ``function`` on each member in turn, and stack its results, which have these types."""
    results = [np.zeros((layout.size, *each.shape), each.dtype) for each in types]
    members = zip(*(_members(value, layout) for value in arguments), strict=True)
    for k, leaves in enumerate(members):
        for result, leaf in zip(results, jax.tree.leaves(function(leaves)), strict=True):
            result[k] = leaf
    for result in results:  # on zeros, a later loop might run to its cap
        result[layout.members :] = result[0]
    return [Value(result, True) for result in results]


def _members(value: Value, layout: Layout) -> list[ArrayLike]:
    """List the members of a value, without the padding."""
    if not value.is_stacked:
        return [layout.place(value.array)] * layout.members
    is_key = jnp.issubdtype(jax.typeof(value.array).dtype, jax.dtypes.prng_key)
    stack = jnp.asarray(value.array) if is_key else np.asarray(value.array)
    return [stack[k, ...] for k in range(layout.members)]


def _replay(
    recording: Recording,
    lanes: int,
    constants: Sequence[ArrayLike],
    stacks: dict[int, Array],
    shared: dict[int, Array],
) -> tuple[dict[int, Array], dict[int, Array]]:
    """Return a recording's results that are stacked, and those that all members share.

    Like the arguments, both are by their places.
    """

    def of_member(member: dict[int, Array]) -> list[Array]:
        return [jnp.asarray(leaf) for leaf in recording.replay(constants, member | shared)]

    if not stacks:
        return {}, dict(enumerate(of_member({})))
    size = len(next(iter(stacks.values())))
    if lanes == 1:  # unbatched, loops and branches do only the work that they need
        results = lax.map(of_member, stacks)
    else:
        chunks = {k: x.reshape(size // lanes, lanes, *x.shape[1:]) for k, x in stacks.items()}
        results = [x.reshape(size, *x.shape[2:]) for x in lax.map(jax.vmap(of_member), chunks)]
    varying = results_reading(recording.jaxpr, [len(constants) + k for k in stacks])
    return (
        {k: result for k, result in enumerate(results) if k in varying},
        {k: result[0] for k, result in enumerate(results) if k not in varying},
    )


_on_all_cores = compiled("recording", "lanes")(_replay)
_on_one_core = compiled("recording", "lanes", one_core=True)(_replay)
