"""Showing that a long fit is alive, and stopping it on Ctrl-C.

Python cannot interrupt XLA, so the fit runs in a thread while the caller's thread waits. In a large
fit, and never under a transform, the long loops also `tick`, which is where an abandoned one ends.
"""

import contextlib
import contextvars
import functools
import logging
from collections.abc import Callable, Sequence
from concurrent import futures
from typing import TypeVar

import jax
from jax.extend.core import get_opaque_trace_state

from jlingam.runtime.threads import (
    has_terminal,
    in_this_context,
    is_main_thread,
    on_one_thread,
    progress_bar,
)

Output = TypeVar("Output")

_PATIENCE, _REFRESH = 2.0, 0.2  # seconds
_SPARSE = 16
_LARGE = 100_000_000  # a few seconds' work, as `watched` counts it

with jax.core.eval_context():
    _UNTRANSFORMED = get_opaque_trace_state()

ticking = contextvars.ContextVar("ticking", default=False)
_is_watched = contextvars.ContextVar("is_watched", default=False)


class _Abandoned(Exception):
    """Nobody waits for this result any more."""


class _Watch:
    """The state of the main thread's fit. A compiled program outlives a call, so there is one."""

    def __init__(self) -> None:
        self.worker: futures.Future[object] | None = None
        self.abandoned = False
        self.stage, self.done = "working", 0

    def count(self, stage: str) -> None:
        if self.abandoned:
            raise _Abandoned
        self.stage, self.done = stage, self.done * (stage == self.stage) + 1

    def filter(self, record: logging.LogRecord) -> bool:
        """Keep JAX from logging the exception that ends an abandoned program."""
        return not self.abandoned


_watch = _Watch()


def is_transformed() -> bool:
    """Tell whether this runs inside any transform or traced loop."""
    return get_opaque_trace_state() != _UNTRANSFORMED


def tick(stage: str, number: jax.Array | None = None) -> None:
    """Mark one step of a long loop. ``stage`` describes so many steps, with {} for their number.

    A tick takes a millisecond. Quicker steps give their ``number``, so that only some of them tick.
    """
    if not ticking.get():
        return
    mark = functools.partial(jax.debug.callback, functools.partial(_watch.count, stage))
    if number is None:
        mark()
    else:
        jax.lax.cond(number % _SPARSE == 0, mark, lambda: None)


def stop_if_abandoned() -> None:
    """End a watched fit between two of its programs, if nobody waits for it."""
    if _watch.abandoned and _is_watched.get():
        raise _Abandoned


def watched(
    name: str, shape: Sequence[int], fit: Callable[..., Output], *arguments: object
) -> Output:
    """Return ``fit(*arguments)``, which is as much work as a table of ``shape`` (n, m)."""
    n, m = shape
    large = (n + 2000) * m**2 > _LARGE
    if not is_main_thread() or is_transformed():
        return fit(*arguments)

    def finish() -> Output:
        with contextlib.nullcontext() if large else on_one_thread():
            return jax.block_until_ready(fit(*arguments))

    if not (large or has_terminal()):
        return finish()

    def run() -> Output:
        ticking.set(large)
        _is_watched.set(True)
        return finish()

    if _watch.worker:
        futures.wait([_watch.worker])
    _watch.abandoned, _watch.stage, _watch.done = False, "working", 0
    logging.getLogger("jax._src.debugging").addFilter(_watch)
    pool = futures.ThreadPoolExecutor(1)
    try:
        worker = pool.submit(in_this_context(run))
        _watch.worker = worker  # type: ignore[assignment]
        _show_until_done(name, worker)
    except KeyboardInterrupt:
        _watch.abandoned = True
        raise
    finally:
        pool.shutdown(wait=False)
    _watch.worker = None
    return worker.result()


def _show_until_done(name: str, worker: futures.Future[Output]) -> None:
    while not futures.wait([worker], _PATIENCE).done and not has_terminal():
        pass  # in steps, since on Windows Ctrl-C does not end a wait
    if worker.done():
        return
    with progress_bar(None, "", None) as bar:
        bar.bar_format, bar.miniters = "{desc} [{elapsed}]", 0
        while not futures.wait([worker], _REFRESH).done:
            bar.set_description_str(f"{name}: {_watch.stage.format(_watch.done)}", refresh=False)
            bar.update(0)
