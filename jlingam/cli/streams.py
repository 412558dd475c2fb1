"""Printing into a pipe whose reader, such as ``head``, may leave early."""

import contextlib
import os
import sys
from collections.abc import Iterator
from typing import Any, TextIO


def silence(stream: TextIO) -> None:
    """Discard what ``stream`` still holds, and all that is written to it later."""
    with open(os.devnull, "w") as nowhere:
        os.dup2(nowhere.fileno(), stream.fileno())


@contextlib.contextmanager
def outliving_readers() -> Iterator[None]:
    """Let the block go on when nobody reads what it prints."""
    with (
        contextlib.redirect_stdout(_Unbreakable(sys.stdout)),
        contextlib.redirect_stderr(_Unbreakable(sys.stderr)),
    ):
        yield


class _Unbreakable:
    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def write(self, text: str) -> int:
        with self._silenced_if_broken():
            self._stream.write(text)
        return len(text)

    def flush(self) -> None:
        with self._silenced_if_broken():
            self._stream.flush()

    @contextlib.contextmanager
    def _silenced_if_broken(self) -> Iterator[None]:
        try:
            yield
        except BrokenPipeError:
            silence(self._stream)
