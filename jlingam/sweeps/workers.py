"""Running batches on every core, in order, with a progress bar."""

import collections
import os
import sys
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

import jax
from jax.extend.core import Jaxpr, jaxprs_in_params
from tqdm import tqdm

from jlingam.stats.arrays import is_64_bit

Task = TypeVar("Task")
Output = TypeVar("Output")

_LAPACK_PRIMITIVES = frozenset(
    [
        "cholesky",
        "eig",
        "eigh",
        "geqp3",
        "geqrf",
        "hessenberg",
        "householder_product",
        "lu",
        "ormqr",
        "qr",
        "schur",
        "svd",
        "triangular_solve",
        "tridiagonal",
        "tridiagonal_solve",
    ]
)


def core_count() -> int:
    """Count the cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def worker_count() -> int:
    """Choose how many batches run at once: one per core, or per accelerator."""
    devices = jax.local_device_count()
    return max(devices, core_count()) if jax.default_backend() == "cpu" else devices


def may_deadlock(jaxpr: Jaxpr) -> bool:
    """Tell whether a caller's code reaches LAPACK, and so must not run in several threads.

    See `jlingam.stats.linalg`, whose own calls are safe.
    """
    return any(
        equation.primitive.name in _LAPACK_PRIMITIVES
        or (
            equation.primitive.name != "custom_vmap_call"
            and any(map(may_deadlock, jaxprs_in_params(equation.params)))
        )
        for equation in jaxpr.eqns
    )


def map_in_threads(
    function: Callable[[Task], Output], tasks: Iterable[Task], workers: int
) -> Iterator[Output]:
    """Yield ``function(task)`` in order, with only a few tasks in flight at a time.

    XLA releases the interpreter's lock, so compiled functions do run side by side.
    """
    if workers == 1:
        yield from map(function, tasks)
        return
    x64 = is_64_bit()

    def run(task: Task) -> Output:
        with jax.enable_x64(x64):  # a thread does not inherit the caller's context
            return jax.block_until_ready(function(task))

    pool = ThreadPoolExecutor(workers)
    running: collections.deque[Future[Output]] = collections.deque()
    try:
        for task in tasks:
            running.append(pool.submit(run, task))
            if len(running) >= 4 * workers:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)


def progress_bar(total: int | None, unit: str, progress: bool | None, initial: int = 0) -> tqdm:
    """Make a bar with the time left. By default it shows on a terminal, after a second."""
    return tqdm(
        total=total,
        initial=initial,
        unit=f" {unit}",
        file=sys.stderr,
        disable=None if progress is None else not progress,
        delay=0 if progress else 1,
        leave=bool(progress),
    )


def try_tracing(function: Callable[..., object], *arguments: object) -> Jaxpr | None:
    """Trace ``function``, or return ``None`` if JAX cannot.

    Any error counts: libraries wrap JAX's tracing errors in their own, and a real bug raises
    again when the function is called plainly.
    """
    try:
        return jax.make_jaxpr(function)(*arguments).jaxpr
    except Exception:
        return None
