"""Running tasks on every core, in order, with a progress bar."""

import collections
import contextlib
import contextvars
import functools
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import TYPE_CHECKING, ParamSpec, TypeVar

import jax
import loky
import threadpoolctl

if TYPE_CHECKING:
    from tqdm import tqdm

Arguments = ParamSpec("Arguments")
Task = TypeVar("Task")
Output = TypeVar("Output")

_GRACE = 2.0  # seconds that Ctrl-C waits for running tasks
_WORKER = "jlingam worker"
_blas_is_limited = threading.Lock()


def core_count() -> int:
    """Count the cores that this process may use, within any container's quota."""
    return loky.cpu_count()


def worker_count() -> int:
    """Choose how many batches run at once: one per core, or per accelerator."""
    devices = jax.local_device_count()
    return max(devices, core_count()) if jax.default_backend() == "cpu" else devices


@contextlib.contextmanager
def on_one_thread() -> Iterator[None]:
    """Keep the BLAS to one thread, in small work or beside other work.

    OpenBLAS's idle threads spin after even a tiny call, and would take up to half of the machine.
    """
    with contextlib.ExitStack() as undo:
        # The limit is the whole process's, so only the first block to enter sets and restores it.
        if _blas_is_limited.acquire(blocking=False):
            undo.callback(_blas_is_limited.release)
            undo.enter_context(_blas().limit(limits=1))
        yield


@functools.cache
def _blas() -> threadpoolctl.ThreadpoolController:
    """Find the BLAS libraries once, since that takes milliseconds."""
    import scipy.linalg  # noqa: F401 (JAX 0.10 calls SciPy's, which must be loaded to be found)

    return threadpoolctl.ThreadpoolController().select(user_api="blas")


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
    pool = ThreadPoolExecutor(workers, _WORKER)
    is_interrupted = False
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
        is_interrupted = True
        raise
    finally:
        pool.shutdown(wait=not is_interrupted, cancel_futures=True)


def in_this_context(function: Callable[Arguments, Output]) -> Callable[Arguments, Output]:
    """Give ``function`` this thread's JAX settings and context variables, wherever it runs."""
    settings = _jax_settings()
    context = contextvars.copy_context()

    def run(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Output:
        with contextlib.ExitStack() as stack:
            for setting, value in _jax_settings().items():
                if settings[setting] != value:
                    stack.enter_context(setting(settings[setting]))
            return context.copy().run(function, *arguments, **keywords)

    return run


def is_main_thread() -> bool:
    """Tell whether signals reach this thread."""
    return threading.current_thread() is threading.main_thread()


def is_worker() -> bool:
    """Tell whether this is a thread of `map_in_threads`."""
    return threading.current_thread().name.startswith(_WORKER)


def has_terminal() -> bool:
    """Tell whether a person is watching standard error."""
    return hasattr(sys.stderr, "isatty") and sys.stderr.isatty()


class _NoBar(contextlib.AbstractContextManager):
    """Stands in for a progress bar, without importing tqdm or taking its lock."""

    n = total = 0

    def update(self, n: int = 1) -> None:
        pass

    def __exit__(self, *_: object) -> None:
        pass


def progress_bar(
    total: int | None, unit: str, progress: bool | None, initial: int = 0
) -> "tqdm | _NoBar":
    """Make a bar with the time left. By default it shows on a terminal, after a second."""
    # Ctrl-C can leave tqdm's lock with the main thread, and then another would wait for ever.
    is_shown = is_main_thread() and has_terminal() if progress is None else progress
    if not is_shown:
        return _NoBar()
    from tqdm import tqdm  # a single fit never needs it

    return tqdm(
        total=total,
        initial=initial,
        unit=f" {unit}",
        file=sys.stderr,
        delay=0 if progress else 1,
        leave=bool(progress),
    )


def _jax_settings() -> dict[Callable[..., contextlib.AbstractContextManager[object]], object]:
    """Map each of JAX's context managers to its value in this thread."""
    managers = [value for value in vars(jax).values() if isinstance(value, type(jax.enable_x64))]
    return {manager: manager.value for manager in managers} | {
        jax.disable_jit: jax.config.values["jax_disable_jit"]
    }
