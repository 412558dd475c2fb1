"""Sharing a sweep between the processes of ``jax.distributed``."""

from collections.abc import Callable

import jax
import numpy as np
from jax.experimental import multihost_utils


def gathered(array: np.ndarray) -> np.ndarray:
    """Stack every process's array, through one global array that is sharded over them."""
    if jax.process_count() == 1 or array.size == 0:
        return np.broadcast_to(array, (jax.process_count(), *array.shape))
    # As bytes, so that float64 and int64 survive JAX's 32-bit mode.
    raw = multihost_utils.process_allgather(np.ascontiguousarray(array).reshape(-1).view(np.uint8))
    return np.ascontiguousarray(raw).view(array.dtype).reshape(jax.process_count(), *array.shape)


def on_leader(action: Callable[[], object]) -> None:
    """Run ``action`` in process 0 only. If it refuses, all raise, so that none is left waiting."""
    refusal = None
    if jax.process_index() == 0:
        try:
            action()
        except ValueError as error:
            refusal = error
    refused = gathered(np.array(refusal is not None))[0]
    if refused:
        raise refusal or ValueError("Process 0 refused the checkpoint; its error gives the reason.")
