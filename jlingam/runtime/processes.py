"""Running NumPy code on every core. Its many small calls would make threads wait for each other.

``multiprocessing`` cannot serve: a fork deadlocks JAX, and a spawn runs the caller's script again.
"""

import contextlib
import os
import pickle
import subprocess
import sys
import threading
import weakref
from collections.abc import Callable
from typing import Any, TypeVar

from jlingam.runtime.threads import is_main_thread

Output = TypeVar("Output")

_SERVER = """
import pickle, sys
while True:
    function, arguments = pickle.load(sys.stdin.buffer)
    pickle.dump(function(*arguments), sys.stdout.buffer)
    sys.stdout.flush()
"""
_helpers = threading.local()


class _Helper:
    """A process that lives as long as this object."""

    def __init__(self) -> None:
        settings = {"PYTHONPATH": os.pathsep.join(sys.path), "JAX_PLATFORMS": "cpu"}
        settings |= dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"), "1")
        self.process: Any = subprocess.Popen(
            [sys.executable, "-P", "-c", _SERVER],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            env=os.environ | settings,
        )
        weakref.finalize(self, _stop, self.process)


def in_a_process(function: Callable[..., Output], *arguments: Any) -> Output:
    """Return ``function(*arguments)``; on a worker thread, from a process of that thread's own.

    If the process fails in any way, the call is made here, where an error can be seen.
    """
    if not is_main_thread():
        with contextlib.suppress(Exception):
            _helpers.own = getattr(_helpers, "own", None) or _Helper()
            process = _helpers.own.process
            pickle.dump((function, arguments), process.stdin)
            process.stdin.flush()
            return pickle.load(process.stdout)
    return function(*arguments)


def _stop(process: Any) -> None:
    process.kill()
    with contextlib.suppress(OSError), process:  # closes its pipes, and waits
        pass
