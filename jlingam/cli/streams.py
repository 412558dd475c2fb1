"""Printing into a pipe whose reader, such as ``head``, may leave early."""

import contextlib
import errno
import os
import sys
from collections.abc import Iterator
from typing import TextIO


@contextlib.contextmanager
def handle_closed_pipes(*, go_on: bool) -> Iterator[None]:
    """Discard what is printed into a closed pipe, and raise `BrokenPipeError` unless ``go_on``."""
    with (
        contextlib.redirect_stdout(_GuardedStream(sys.stdout, go_on)),
        contextlib.redirect_stderr(_GuardedStream(sys.stderr, go_on)),
    ):
        yield


class _GuardedStream:
    def __init__(self, stream: TextIO, go_on: bool) -> None:
        self._stream = stream
        self._go_on = go_on

    def __getattr__(self, name: str) -> object:
        return getattr(self._stream, name)

    def write(self, text: str) -> int:
        with self._guard():
            self._stream.write(text)
        return len(text)

    def flush(self) -> None:
        with self._guard():
            self._stream.flush()

    @contextlib.contextmanager
    def _guard(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            # Windows reports a closed pipe as EINVAL, which only a stream can tell from a bad path.
            if not isinstance(error, BrokenPipeError) and error.errno != errno.EINVAL:
                raise
            with open(os.devnull, "w") as nowhere:  # or the flush at exit would fail again
                os.dup2(nowhere.fileno(), self._stream.fileno())
            if not self._go_on:
                raise BrokenPipeError from error
