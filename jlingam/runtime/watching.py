"""Showing that a long fit is alive, and stopping it on Ctrl-C.

Python cannot interrupt XLA, so the fit runs in a thread while the caller's thread waits. In a large
fit, and never under a transform, the long loops also `tick`, which is where an abandoned one ends.
"""

import contextlib
import contextvars
import functools
import logging
import sys
import threading
from collections.abc import Callable, Sequence
from concurrent import futures
from typing import TypeVar

import jax

from jlingam.runtime.staging import is_transformed
from jlingam.runtime.threads import (
    has_terminal,
    in_this_context,
    is_main_thread,
    is_worker,
    on_one_thread,
)

Output = TypeVar("Output")

_PATIENCE = 2.0  # seconds before a fit shows its stage
_REFRESH = 0.2  # seconds
_STEPS_IN_A_TICK = 16  # for quick steps
_LARGE = 100_000_000  # a few seconds' work, as `run_watched` counts it

ticking = contextvars.ContextVar("ticking", default=False)


class _Abandoned(Exception):
    """Nobody waits for this result any more."""


class _Watch:
    """The state of the main thread's fit. A compiled program outlives a call, so there is one."""

    def __init__(self) -> None:
        self.thread: threading.Thread | None = None  # that runs the fit
        self.abandoned = False
        self.stage = "working"
        self.done = 0  # steps of that stage

    def restart(self) -> None:
        """Wait for an abandoned fit to end, and then forget it."""
        if self.thread:
            self.thread.join()
        self.abandoned = False
        self.stage = "working"
        self.done = 0

    def count(self, stage: str, steps: int) -> None:
        """Note some ``steps`` of ``stage``, or end their program if it is abandoned."""
        if self.abandoned:
            raise _Abandoned
        self.done = self.done + steps if stage == self.stage else steps
        self.stage = stage

    def filter(self, record: logging.LogRecord) -> bool:
        """Keep JAX from logging the exception that ends an abandoned program."""
        return not self.abandoned


_watch = _Watch()


def tick(stage: str, number: jax.Array | None = None) -> None:
    """Mark one step of a long loop. ``stage`` describes so many steps, with {} for their number.

    A tick takes a millisecond. Quicker steps give their ``number``, so that only some of them tick.
    """
    if not ticking.get():
        return
    steps = 1 if number is None else _STEPS_IN_A_TICK
    mark = functools.partial(jax.debug.callback, functools.partial(_watch.count, stage, steps))
    if number is None:
        mark()
    else:
        jax.lax.cond(number % _STEPS_IN_A_TICK == 0, mark, lambda: None)


def stop_if_abandoned() -> None:
    """End a watched fit between two of its programs, if nobody waits for it."""
    if _watch.abandoned and threading.current_thread() is _watch.thread:
        raise _Abandoned


def run_watched(
    name: str, shape: Sequence[int], fit: Callable[..., Output], *arguments: object
) -> Output:
    """Return ``fit(*arguments)``, which is as much work as a table of ``shape`` (n, m)."""
    n, m = shape
    is_large = (n + 2000) * m**2 > _LARGE
    if is_transformed() or not (is_main_thread() or is_worker()):
        return fit(*arguments)

    def with_ticks() -> Output:
        ticking.set(is_large and _has_cpu_backend() and not _watch.abandoned)
        return fit(*arguments)

    if is_worker():  # nobody watches a resample, but it has the first fit's programs
        return contextvars.copy_context().run(with_ticks)

    def finish() -> Output:
        with contextlib.nullcontext() if is_large else on_one_thread():
            return jax.block_until_ready(with_ticks() if is_large else fit(*arguments))

    if not (is_large or has_terminal()):
        return finish()

    def finish_in_thread() -> Output:
        _watch.thread = threading.current_thread()
        return finish()

    _watch.restart()
    logging.getLogger("jax._src.debugging").addFilter(_watch)
    pool = futures.ThreadPoolExecutor(1)
    try:
        result = pool.submit(in_this_context(finish_in_thread))
        _show_until_done(name, result)
    except KeyboardInterrupt:
        _watch.abandoned = True
        raise
    finally:
        pool.shutdown(wait=False)
    _watch.thread = None
    return result.result()


def _has_cpu_backend() -> bool:
    """Tell whether JAX can call back to Python, which it cannot under ``JAX_PLATFORMS=cuda``."""
    try:
        return bool(jax.local_devices(backend="cpu"))
    except RuntimeError:
        return False


def _show_until_done(name: str, result: futures.Future[Output]) -> None:
    while not futures.wait([result], _PATIENCE).done and not has_terminal():
        pass  # in steps, since on Windows Ctrl-C does not end a wait
    if result.done():
        return
    from tqdm import tqdm  # a quick fit never needs it

    layout = "{desc} [{elapsed}]"
    with tqdm(file=sys.stderr, bar_format=layout, miniters=0, delay=1, leave=False) as bar:
        while not futures.wait([result], _REFRESH).done:
            bar.set_description_str(f"{name}: {_watch.stage.format(_watch.done)}", refresh=False)
            bar.update(0)
