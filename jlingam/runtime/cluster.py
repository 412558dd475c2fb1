"""Sharing work between the processes of ``jax.distributed``."""

import contextlib
from collections.abc import Iterator

import jax
import numpy as np

_MESSAGE_BYTES = 1024


def all_gather(array: np.ndarray) -> np.ndarray:
    """Stack every process's array, through one global array that is sharded over them."""
    if jax.process_count() == 1 or array.size == 0:
        return np.broadcast_to(array, (jax.process_count(), *array.shape))
    from jax.experimental import multihost_utils  # slow to import, and seldom needed

    # As bytes, so that float64 and int64 survive JAX's 32-bit mode.
    raw = multihost_utils.process_allgather(np.ascontiguousarray(array).reshape(-1).view(np.uint8))
    return np.ascontiguousarray(raw).view(array.dtype).reshape(jax.process_count(), *array.shape)


@contextlib.contextmanager
def failing_together() -> Iterator[None]:
    """If the block fails in any process, raise in all of them, so that none is left waiting.

    Every process must enter the block, and nothing in it may wait for another process.
    """
    try:
        yield
    except BaseException as error:
        kind = "V" if isinstance(error, ValueError) else "R"  # what the others will raise
        _exchange(kind + repr(error))
        raise
    for process, message in enumerate(_exchange("")):
        if message:
            error_type = ValueError if message[0] == "V" else RuntimeError
            raise error_type(f"Process {process} failed with {message[1:]}")


def _exchange(message: str) -> list[str]:
    """Send ``message`` to all processes, and return each one's."""
    sent = np.array([message.encode(errors="replace")], f"S{_MESSAGE_BYTES}")
    return [text.decode(errors="replace") for text in all_gather(sent)[:, 0]]
