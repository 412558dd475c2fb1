"""Sharing work between the processes of ``jax.distributed``."""

import contextlib
import threading
from collections.abc import Generator, Iterator, Sequence

import jax
import numpy as np

from jlingam.runtime.batches import Batch, Leaves, run_batches

_MESSAGE_BYTES = 1024
_in_use = threading.Lock()


@contextlib.contextmanager
def cluster_if_free() -> Iterator[bool]:
    """Tell whether there are other processes, and no outer block is sharing work with them.

    Inside a sweep's trial they are busy with other trials, and would never answer.
    """
    is_free = jax.process_count() > 1 and _in_use.acquire(blocking=False)
    try:
        yield is_free
    finally:
        if is_free:
            _in_use.release()


def run_in_turns(batches: Sequence[Batch]) -> Generator[Leaves, None, None]:
    """As `run_batches`, but the processes take the batches in turn, and each gets all results."""
    process, processes = jax.process_index(), jax.process_count()
    example = jax.tree.leaves(batches[0].job.example)
    # One record for each result, so that one exchange carries all its leaves.
    record = np.dtype([("", leaf.dtype, leaf.shape) for leaf in example])
    with contextlib.closing(run_batches(batches[process::processes])) as mine:
        for first in range(0, len(batches), processes):
            turn = batches[first : first + processes]
            records = np.zeros(max(len(batch.numbers) for batch in turn), record)
            with failing_together():
                for name, leaf in zip(record.names or (), next(mine, ()), strict=False):
                    records[name][: len(leaf)] = leaf
            for batch, found in zip(turn, all_gather(records), strict=False):
                yield [found[name][: len(batch.numbers)] for name in record.names or ()]


def all_gather(array: np.ndarray) -> np.ndarray:
    """Stack every process's array, through one global array that is sharded over them."""
    if jax.process_count() == 1 or array.nbytes == 0:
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
