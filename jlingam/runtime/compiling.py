"""``jax.jit`` for the library: at full precision, quick to compile, and in bounded memory."""

import collections
import contextlib
import contextvars
import functools
import inspect
import os
import threading
import weakref
from collections.abc import Callable, Hashable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax.extend.core import Jaxpr
from jax.tree_util import PyTreeDef
from jax.typing import ArrayLike

from jlingam.base.status import is_traced
from jlingam.runtime import disk
from jlingam.runtime.jaxprs import jaxpr_of, outline
from jlingam.runtime.precision import full_precision
from jlingam.runtime.staging import is_staging, is_transformed
from jlingam.runtime.threads import core_count, in_this_context
from jlingam.runtime.watching import stop_if_abandoned, ticking

Output = TypeVar("Output")

# In JAX 0.10, XLA's older kernel emitters compile this library in 60% of the time, and run it as
# fast except as `workarounds.computed_after` says. JAX 0.12 no longer has them.
_QUICK = ("xla_cpu_use_fusion_emitters", False)
# XLA leaves half of an AVX-512 register unused, which costs a fit a fifth of its speed.
_WIDE = ("xla_cpu_prefer_vector_width", 512)
# This compiles in a third of the time, and runs five times as slowly.
_LIGHT = ("xla_backend_optimization_level", 0)
# Splitting single operations across threads only adds waiting when they are small, or when there
# is a batch on every core.
_SPLITTING = "cpu-parallel-task-assigner"
_BYTES_WORTH_SPLITTING = 4 << 20  # in a program's largest array
# In a large program that is not optimised, this pass would be a third of the compiling.
_HOISTING = "while-loop-invariant-code-motion"
# More parts than cores only repeat the compiler's set-up.
_PARTS = ("xla_cpu_parallel_codegen_split_count", min(32, core_count()))
# JAX then optimises nothing, so one program serves inside and outside `lightly`.
_ALWAYS_LIGHT = os.environ.get("JAX_DISABLE_MOST_OPTIMIZATIONS") == "1"

# A program that cannot touch more than this takes microseconds, whether it is optimised or not.
_TRIVIAL_BYTES = 1 << 20
_LOOPS = {"while", "scan", "custom_vmap_call"}  # an outline does not look into the last
SMALL_TABLE = 100_000  # cells; to read so many `lightly` takes a tenth of the time of optimising

# A program's memory and memory maps grow with its equations, and a process that runs out of maps
# crashes. This keeps what `discover` needs for about a dozen shapes of table.
_EQUATIONS_KEPT = 80_000
_EQUATIONS_OF_OVERHEAD = 200
_TRACED_PER_COMPILED = 30  # equations in the same memory; a nested program is only traced


class _Signature(NamedTuple):
    """Everything about a call that its program depends on."""

    function: Callable[..., object]
    static: tuple[tuple[str, Hashable], ...]
    structure: PyTreeDef  # of the other arguments
    types: tuple[Hashable, ...]  # of their leaves
    one_core: bool
    is_light: bool
    is_nested: bool  # in a transform, whose own program will hold this one
    has_ticks: bool
    folder: Path | None

    def arguments(self, leaves: Sequence[ArrayLike]) -> dict[str, Any]:
        """Return all arguments by name, given the ``leaves`` of those that are not static."""
        return jax.tree.unflatten(self.structure, leaves) | dict(self.static)


class _Program:
    """The code for one signature, as a function of the arguments' leaves.

    JAX keeps a function's code for as long as the function lives, so each program has its own.
    """

    def __init__(self, signature: _Signature) -> None:
        self.signature = signature
        self.code: Callable[..., object] | None = None
        self.equations = 0
        self.has_run = False
        self._building = threading.Lock()

    def build(self, leaves: list[ArrayLike]) -> Callable[..., object]:
        """Return the code. Threads that need it at once wait for the first to make it."""
        with self._building:
            if self.code is None:
                self.code, self.equations = _load_or_compile(self.signature, leaves)
            return self.code


_programs: collections.OrderedDict[_Signature, _Program] = collections.OrderedDict()
_programs_lock = threading.Lock()
_nested: weakref.WeakKeyDictionary[Jaxpr, _Signature] = weakref.WeakKeyDictionary()
_last_program_was_new = False  # on any thread, since it only tells `ahead` when to start

_is_light = contextvars.ContextVar("is_light", default=False)
_compilers = ThreadPoolExecutor(core_count())


def compiled(
    *static: str, one_core: bool = False
) -> Callable[[Callable[..., Output]], Callable[..., Output]]:
    """Decorate as ``jax.jit`` does, with the arguments named in ``static`` static.

    A caller's function must pass through `recording.snapshot` before it is a static argument.
    With ``one_core``, no operation is split across threads.
    """

    def decorate(function: Callable[..., Output]) -> Callable[..., Output]:
        parameters = tuple(inspect.signature(function).parameters)

        def look_up(*arguments: object, **keywords: object) -> tuple[_Program, list[ArrayLike]]:
            if len(arguments) > len(parameters):
                raise TypeError(f"{function.__name__} takes {len(parameters)} arguments at most.")
            given = dict(zip(parameters, arguments, strict=False), **keywords)
            fixed = tuple((name, given.pop(name)) for name in static)
            leaves, structure = jax.tree.flatten(given)
            is_nested = is_traced(leaves) or is_staging()
            if not is_nested:
                leaves = list(map(_strongly_typed, leaves))
            signature = _Signature(
                function,
                static=fixed,
                structure=structure,
                types=tuple(map(jax.typeof, leaves)),
                one_core=one_core,
                is_light=not is_nested and (_ALWAYS_LIGHT or _is_light.get()),
                is_nested=is_nested,
                has_ticks=ticking.get(),
                folder=None if is_nested or ticking.get() else disk.folder,  # ticks cannot be saved
            )
            return _program_of(signature), leaves

        @functools.wraps(function)
        def call(*arguments: object, **keywords: object) -> Output:
            global _last_program_was_new
            stop_if_abandoned()
            program, leaves = look_up(*arguments, **keywords)
            is_new = not program.has_run
            code: Callable = program.code or program.build(leaves)
            program.has_run = True
            _last_program_was_new = is_new
            return code(*leaves)

        vars(call)["look_up"] = look_up  # for `ahead`
        return call

    return decorate


def ahead(step: Callable[..., object], *arguments: object) -> None:
    """Start to compile, on another core, a `compiled` ``step`` for arguments like these.

    It does so only after a step that was new itself, so a warm call pays nothing.
    """
    if _last_program_was_new and not is_transformed() and core_count() > 1:
        program, leaves = vars(step)["look_up"](*arguments)
        if program.code is None:  # an error is raised again when the step is called
            _compilers.submit(in_this_context(program.build), leaves)


def nested_call(
    step: Callable[..., object], jaxpr: Jaxpr
) -> Callable[[Sequence[ArrayLike]], dict[str, Any]] | None:
    """If ``jaxpr`` is that of a `compiled` ``step``, return what makes arguments of its inputs."""
    signature = _nested.get(jaxpr)
    is_step = signature is not None and signature.function is inspect.unwrap(step)
    return signature.arguments if signature and is_step else None


@contextlib.contextmanager
def lightly(is_wanted: bool) -> Iterator[None]:
    """Compile the block's programs quickly, since they will run once on a small table."""
    token = _is_light.set(is_wanted)
    try:
        yield
    finally:
        _is_light.reset(token)


def compiler_options(one_core: bool, is_light: bool = False) -> dict[str, object]:
    """Return those of the settings that this XLA knows; on an accelerator, none."""
    if jax.default_backend() != "cpu":
        return {}
    options: list[tuple[str, object]] = [_QUICK, _WIDE, _PARTS]
    skipped_passes = [_SPLITTING] if one_core else []
    if is_light:
        options.append(_LIGHT)
        skipped_passes.append(_HOISTING)
    if skipped_passes:
        options.append(("xla_disable_hlo_passes", ",".join(skipped_passes)))
    return dict(filter(_is_known, options))


@functools.cache
def _is_known(option: tuple[str, object]) -> bool:
    try:
        jax.jit(lambda: None, compiler_options=dict([option])).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


def _strongly_typed(leaf: ArrayLike) -> ArrayLike:
    """Give a number or a traced value a definite type, or each would have programs of its own."""
    if isinstance(leaf, jax.core.Tracer) and jax.typeof(leaf).weak_type:
        return jax.lax.convert_element_type(leaf, leaf.dtype)
    return np.asarray(leaf, jax.typeof(leaf).dtype) if type(leaf) in (int, float) else leaf


def _program_of(signature: _Signature) -> _Program:
    """Return the program of ``signature``. A new one displaces those that were used longest ago."""
    with _programs_lock:
        if (program := _programs.get(signature)) is not None:
            _programs.move_to_end(program.signature)
            return program
        total = sum(kept.equations + _EQUATIONS_OF_OVERHEAD for kept in _programs.values())
        while total > _EQUATIONS_KEPT:
            total -= _programs.popitem(last=False)[1].equations + _EQUATIONS_OF_OVERHEAD
        program = _programs[signature] = _Program(signature)
        return program


def _load_or_compile(signature: _Signature, leaves: list[ArrayLike]) -> disk.Stored:
    """Return a signature's code, and its size in compiled equations."""
    function, entry = signature.function, None
    if signature.folder:
        entry = disk.Entry(signature.folder, (function.__module__, signature._replace(folder=None)))
        if stored := entry.load():
            return stored

    def on_leaves(*leaves: ArrayLike) -> object:
        output = full_precision(function)(**signature.arguments(leaves))
        return output if signature.is_nested else jax.tree.map(_strongly_typed, output)

    on_leaves.__name__ = function.__name__
    code = jax.jit(on_leaves)
    jaxpr = jaxpr_of(code.trace(*leaves).jaxpr)
    size = outline(jaxpr)
    if signature.is_nested:
        _nested[jaxpr] = signature
        return code, size.equations // _TRACED_PER_COMPILED
    # JAX accepts compiler options on the outermost jit only.
    one_core = signature.one_core or size.largest_array < _BYTES_WORTH_SPLITTING
    has_loop = not size.primitives.isdisjoint(_LOOPS)
    is_trivial = not has_loop and size.equations * size.largest_array < _TRIVIAL_BYTES
    options = compiler_options(one_core, signature.is_light or is_trivial)
    code = jax.jit(on_leaves, compiler_options=options)
    executable = code.lower(*leaves).compile()  # JAX keeps the trace, and this for the calls
    if entry:
        entry.save(executable, size.equations)
    return code, size.equations
