"""Running NumPy code on every core. Its many small calls would make threads wait for each other.

``multiprocessing`` cannot serve: a fork deadlocks JAX, and a spawn runs the caller's script again.
"""

import multiprocessing
from collections.abc import Callable
from typing import TypeVar

import loky

from jlingam.runtime.threads import core_count, is_main_thread

Output = TypeVar("Output")

_ENVIRONMENT = {"JAX_PLATFORMS": "cpu", "OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}
_IDLE_SECONDS = 60  # after which a process ends


def in_a_process(function: Callable[..., Output], *arguments: object) -> Output:
    """Return ``function(*arguments)``. On a worker thread, another process computes it."""
    # A daemon, such as a worker of a multiprocessing.Pool, may not start processes.
    if is_main_thread() or multiprocessing.current_process().daemon:
        return function(*arguments)
    pool = loky.get_reusable_executor(core_count(), timeout=_IDLE_SECONDS, env=_ENVIRONMENT)
    return pool.submit(function, *arguments).result()
