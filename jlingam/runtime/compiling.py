"""``jax.jit`` for the library: at full precision, quick to compile, and in bounded memory."""

import collections
import contextlib
import contextvars
import functools
import inspect
import threading
from collections.abc import Callable, Hashable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import numpy as np

from jlingam.base.status import is_traced
from jlingam.runtime import disk
from jlingam.runtime.jaxprs import opened, outline
from jlingam.runtime.precision import full_precision
from jlingam.runtime.threads import core_count, in_this_context
from jlingam.runtime.watching import is_transformed, stop_if_abandoned, ticking

Output = TypeVar("Output")
_Builder = Callable[[], Callable[..., Any]]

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

# A program's memory and memory maps grow with its equations, and a process that runs out of maps
# crashes. This keeps what `discover` needs for about a dozen shapes of table.
_EQUATIONS_KEPT = 80_000
_EQUATIONS_OF_OVERHEAD = 200


class _Program:
    """One function, for one set of static values and argument shapes.

    JAX keeps a function's code for as long as the function lives, so each program has its own.
    """

    def __init__(self) -> None:
        self.run: Callable[..., Any] | None = None
        self.equations, self.has_run = 0, False
        # Threads that need the same program wait for the first to compile it.
        self.building = threading.Lock()


_programs: collections.OrderedDict[Hashable, _Program] = collections.OrderedDict()
_programs_lock = threading.Lock()

_UNOPTIMISED = "jax_disable_most_optimizations"
_is_light = contextvars.ContextVar("is_light", default=False)
_was_new = contextvars.ContextVar("was_new", default=False)  # the program that ran last
_compilers = ThreadPoolExecutor(core_count())


def compiled(
    *static: str, one_core: bool = False
) -> Callable[[Callable[..., Output]], Callable[..., Output]]:
    """Decorate as ``jax.jit`` does, with the arguments named in ``static`` static.

    A caller's function must pass through `recording.snapshot` before it is a static argument.
    """

    def decorate(function: Callable[..., Output]) -> Callable[..., Output]:
        parameters = tuple(inspect.signature(function).parameters)
        precise = full_precision(function)

        def looked_up(*arguments: Any, **keywords: Any) -> tuple[_Program, list[Any], _Builder]:
            if len(arguments) > len(parameters):
                raise TypeError(f"{function.__name__} takes {len(parameters)} arguments at most.")
            given = dict(zip(parameters, arguments, strict=False), **keywords)
            fixed = {name: given.pop(name) for name in static}
            leaves, structure = jax.tree.flatten(given)
            # JAX accepts compiler options on the outermost jit only.
            nested = is_traced(leaves) or is_staging()
            leaves = leaves if nested else list(map(_typed, leaves))
            folder = None if nested or ticking.get() else disk.folder  # ticks cannot be saved
            is_light = not nested and (_is_light.get() or jax.config.read(_UNOPTIMISED))
            signature = (function, is_light, *fixed.values(), structure, *map(jax.typeof, leaves))
            program = _remembered((signature, nested, folder, ticking.get()))

            def on_leaves(*leaves: Any) -> Any:
                output = precise(**jax.tree.unflatten(structure, leaves), **fixed)
                return output if nested else jax.tree.map(_typed, output)

            def build() -> Callable[..., Any]:
                on_leaves.__name__ = function.__name__
                entry = disk.Entry(folder, (function.__module__, signature)) if folder else None
                options = None if nested else (one_core, is_light)
                with program.building:
                    program.run = program.run or _built(program, on_leaves, leaves, entry, options)
                    return program.run

            return program, leaves, build

        @functools.wraps(function)
        def call(*arguments: Any, **keywords: Any) -> Any:
            stop_if_abandoned()
            program, leaves, build = looked_up(*arguments, **keywords)
            is_new, run = not program.has_run, program.run or build()
            program.has_run = True
            _was_new.set(is_new)
            return run(*leaves)

        call.looked_up = looked_up  # type: ignore[attr-defined]
        return call

    return decorate


def _typed(leaf: Any) -> Any:
    """Give a number or a traced value a definite type, or each would have programs of its own."""
    if isinstance(leaf, jax.core.Tracer) and jax.typeof(leaf).weak_type:
        return jax.lax.convert_element_type(leaf, leaf.dtype)
    return np.asarray(leaf, jax.typeof(leaf).dtype) if type(leaf) in (int, float) else leaf


def ahead(step: Any, *arguments: Any) -> None:
    """Start to compile, on another core, a `compiled` ``step`` for arguments like these.

    It does so only after a step that was new itself, so a warm call pays nothing.
    """
    if _was_new.get() and core_count() > 1 and not is_transformed():
        program, _, build = step.looked_up(*arguments)
        if not program.run:  # an error is raised again when the step is called
            _compilers.submit(in_this_context(build))


@contextlib.contextmanager
def lightly(is_wanted: bool) -> Iterator[None]:
    """Compile the block's programs quickly, since they will run once on a small table."""
    token = _is_light.set(is_wanted)
    try:
        yield
    finally:
        _is_light.reset(token)


def is_staging() -> bool:
    """Tell whether an enclosing ``jit`` or loop is recording operations instead of running them."""
    return is_transformed() and is_traced(jax.device_put(np.int32(0)))


def compiler_options(one_core: bool, is_light: bool = False) -> dict[str, Any]:
    """Return those of the settings that this XLA knows; on an accelerator, none."""
    skipped = [_SPLITTING] * one_core + [_HOISTING] * is_light
    wanted: list[tuple[str, Any]] = [_QUICK, _WIDE, _PARTS, *[_LIGHT] * is_light]
    wanted += [("xla_disable_hlo_passes", ",".join(skipped))] * bool(skipped)
    return dict(filter(_is_known, wanted)) if jax.default_backend() == "cpu" else {}


@functools.cache
def _is_known(option: tuple[str, Any]) -> bool:
    try:
        jax.jit(lambda: None, compiler_options=dict([option])).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


def _remembered(key: Hashable) -> _Program:
    """Return the program of ``key``. A new one displaces those that were used longest ago."""
    with _programs_lock:
        if (program := _programs.get(key)) is not None:
            _programs.move_to_end(key)
            return program
        total = sum(kept.equations + _EQUATIONS_OF_OVERHEAD for kept in _programs.values())
        while total > _EQUATIONS_KEPT:
            total -= _programs.popitem(last=False)[1].equations + _EQUATIONS_OF_OVERHEAD
        program = _programs[key] = _Program()
        return program


def _built(
    program: _Program,
    function: Callable[..., Any],
    leaves: list[Any],
    entry: disk.Entry | None,
    options: tuple[bool, bool] | None,
) -> Callable[..., Any]:
    """Load or compile a ``program``, and note its size. With no ``options`` it is only traced."""
    if entry and (stored := entry.load()):
        run, program.equations = stored
        return run
    run = jax.jit(function)
    facts = outline(opened(run.trace(*leaves).jaxpr))
    program.equations = facts.equations
    if options is not None:
        one_core = options[0] or facts.largest_array < _BYTES_WORTH_SPLITTING
        run = jax.jit(function, compiler_options=compiler_options(one_core, options[1]))
        code = run.lower(*leaves).compile()  # JAX keeps the trace, and this for the calls
        if entry:
            entry.save(code, program.equations)
    return run
