"""``jax.jit`` for the library: at full precision, quick to compile, and in bounded memory."""

import collections
import functools
import inspect
import threading
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax
import numpy as np

from jlingam.base.status import is_traced
from jlingam.runtime import disk
from jlingam.runtime.jaxprs import opened, outline
from jlingam.runtime.precision import full_precision
from jlingam.runtime.threads import core_count
from jlingam.runtime.watching import is_transformed, stop_if_abandoned, ticking

Output = TypeVar("Output")

# In JAX 0.10, XLA's older kernel emitters compile this library in 60% of the time, and run it as
# fast except as `workarounds.computed_after` says. JAX 0.12 has no such option, and is as quick.
_QUICK = ("xla_cpu_use_fusion_emitters", False)
# Splitting single operations across threads only adds waiting when they are small, or when there
# is a batch on every core.
_ONE_CORE = ("xla_disable_hlo_passes", "cpu-parallel-task-assigner")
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
        self.equations = 0
        # Threads that need the same program wait for the first to compile it.
        self.first_call = threading.Lock()


_programs: collections.OrderedDict[Hashable, _Program] = collections.OrderedDict()
_programs_lock = threading.Lock()


def compiled(
    *static: str, one_core: bool = False
) -> Callable[[Callable[..., Output]], Callable[..., Output]]:
    """Decorate as ``jax.jit`` does, with the arguments named in ``static`` static.

    A caller's function must pass through `recording.snapshot` before it is a static argument.
    """

    def decorate(function: Callable[..., Output]) -> Callable[..., Output]:
        parameters = tuple(inspect.signature(function).parameters)
        precise = full_precision(function)

        @functools.wraps(function)
        def call(*arguments: Any, **keywords: Any) -> Any:
            if len(arguments) > len(parameters):
                raise TypeError(f"{function.__name__} takes {len(parameters)} arguments at most.")
            given = dict(zip(parameters, arguments, strict=False), **keywords)
            fixed = {name: given.pop(name) for name in static}
            leaves, structure = jax.tree.flatten(given)
            # JAX accepts compiler options on the outermost jit only.
            nested = is_traced(leaves) or is_staging()
            stop_if_abandoned()
            folder = None if nested or ticking.get() else disk.folder.get()  # ticks cannot be saved
            signature = (function, *fixed.values(), structure, *map(jax.typeof, leaves))
            program = _remembered((signature, nested, folder, ticking.get()))
            if program.run:
                return program.run(*leaves)

            def on_leaves(*leaves: Any) -> Any:
                return precise(**jax.tree.unflatten(structure, leaves), **fixed)

            on_leaves.__name__ = function.__name__
            with program.first_call:
                entry = disk.Entry(folder, (function.__module__, signature)) if folder else None
                run = program.run or _built(program, on_leaves, leaves, entry, nested, one_core)
                output = run(*leaves)
                program.run = run
            return output

        return call

    return decorate


def is_staging() -> bool:
    """Tell whether an enclosing ``jit`` or loop is recording operations instead of running them."""
    return is_transformed() and is_traced(jax.device_put(np.int32(0)))


def compiler_options(one_core: bool) -> dict[str, Any]:
    """Return those of the settings that this XLA knows; on an accelerator, none."""
    wanted = [_QUICK, _PARTS, _ONE_CORE] if one_core else [_QUICK, _PARTS]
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
    nested: bool,
    one_core: bool,
) -> Callable[..., Any]:
    """Load or trace the code of a ``program``, and note its size."""
    if entry and (stored := entry.load()):
        run, program.equations = stored
        return run
    run = jax.jit(function, compiler_options=None if nested else compiler_options(one_core))
    traced = run.trace(*leaves)
    program.equations = outline(opened(traced.jaxpr)).equations
    if entry:
        run = traced.lower().compile()
        entry.save(run, program.equations)
    return run
