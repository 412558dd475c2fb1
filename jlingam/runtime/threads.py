"""Running tasks on every core, in order, with a progress bar."""

import collections
import contextlib
import contextvars
import ctypes
import functools
import os
import sys
import threading
import types
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import Any, TypeVar

import jax
from scipy.linalg import cython_lapack

Task = TypeVar("Task")
Output = TypeVar("Output")

_GRACE = 2.0  # seconds
_blas_is_limited = threading.Lock()


def core_count() -> int:
    """Count the cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def worker_count() -> int:
    """Choose how many batches run at once: one per core, or per accelerator."""
    devices = jax.local_device_count()
    return max(devices, core_count()) if jax.default_backend() == "cpu" else devices


@contextlib.contextmanager
def on_one_thread() -> Iterator[None]:
    """Keep OpenBLAS, if that is the LAPACK, to one thread, in small work or beside other work.

    Its idle threads spin after even a tiny call, and would take up to half of the machine.
    """
    count, limit = _blas_threads()
    with contextlib.ExitStack() as undo:
        if (before := count()) > 1 and _blas_is_limited.acquire(blocking=False):
            undo.callback(_blas_is_limited.release)
            undo.callback(limit, before)
            limit(1)
        yield


@functools.cache
def _blas_threads() -> tuple[Callable[[], int], Callable[[int], object]]:
    """Return the functions that read and set the number of threads of SciPy's OpenBLAS."""
    for stem in ("scipy_openblas", "openblas"):
        with contextlib.suppress(OSError, AttributeError):
            library = ctypes.CDLL(cython_lapack.__file__)
            return library[f"{stem}_get_num_threads"], library[f"{stem}_set_num_threads"]
    return lambda: 1, lambda _: None


def map_in_threads(
    function: Callable[[Task], Output], tasks: Iterable[Task], workers: int
) -> Iterator[Output]:
    """Yield ``function(task)`` in order, with only a few tasks in flight at a time.

    XLA releases the interpreter's lock, so compiled functions do run side by side.
    """
    if workers == 1:
        yield from map(function, tasks)
        return
    run = in_this_context(lambda task: jax.block_until_ready(function(task)))
    pool, patient = ThreadPoolExecutor(workers), True
    running: collections.deque[Future[Output]] = collections.deque()
    try:
        for task in tasks:
            running.append(pool.submit(run, task))
            if len(running) >= 4 * workers:
                yield running[0].result()
                running.popleft()
        while running:
            yield running[0].result()
            running.popleft()
    except KeyboardInterrupt:  # a task cannot be stopped, but a long one need not be waited for
        wait([future for future in running if not future.cancel()], _GRACE)
        patient = False
        raise
    finally:
        pool.shutdown(patient, cancel_futures=True)


def in_this_context(function: Callable[..., Output]) -> Callable[..., Output]:
    """Give ``function`` this thread's JAX settings and context variables, wherever it runs."""
    settings, context = _jax_settings(), contextvars.copy_context()

    def run(*arguments: Any) -> Output:
        with contextlib.ExitStack() as stack:
            for setting, value in _jax_settings().items():
                if settings[setting] != value:
                    stack.enter_context(setting(settings[setting]))
            return context.copy().run(function, *arguments)

    return run


def is_main_thread() -> bool:
    """Tell whether signals reach this thread."""
    return threading.current_thread() is threading.main_thread()


def has_terminal() -> bool:
    """Tell whether a person is watching standard error."""
    return getattr(sys.stderr, "isatty", bool)()


def progress_bar(total: int | None, unit: str, progress: bool | None, initial: int = 0) -> Any:
    """Make a bar with the time left. By default it shows on a terminal, after a second."""
    # Ctrl-C can leave tqdm's lock with the main thread, and then another would wait for ever.
    if not (is_main_thread() and has_terminal() if progress is None else progress):
        return contextlib.nullcontext(types.SimpleNamespace(n=0, total=0, update=lambda n=1: None))
    from tqdm import tqdm  # a single fit never needs it

    return tqdm(
        total=total,
        initial=initial,
        unit=f" {unit}",
        file=sys.stderr,
        delay=0 if progress else 1,
        leave=bool(progress),
    )


def _jax_settings() -> dict[Any, Any]:
    """Map each of JAX's context managers to its value in this thread."""
    managers = [value for value in vars(jax).values() if isinstance(value, type(jax.enable_x64))]
    return {manager: manager.value for manager in managers} | {
        jax.disable_jit: jax.config.values["jax_disable_jit"]
    }
