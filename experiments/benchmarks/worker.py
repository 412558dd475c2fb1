"""What the workers share. Each runs in the peers' environment: ``python FILE METHOD IN OUT``."""

import contextlib
import io
import sys
import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np


def serve(task: Callable[..., Callable[[], Any]]) -> None:
    """Time the work that ``task(method, **arrays)`` returns, and save any dict that it gives."""
    method, source, target = sys.argv[1:]
    warnings.simplefilter("ignore")
    work = task(method, **np.load(source))
    with contextlib.redirect_stdout(io.StringIO()):  # some peers print their graphs
        started, cpu_started = time.perf_counter(), time.process_time()
        found = work()
        seconds, cpu_seconds = time.perf_counter() - started, time.process_time() - cpu_started
    arrays = found if isinstance(found, dict) else {}
    np.savez(target, seconds=seconds, cpu_seconds=cpu_seconds, **arrays)


def directed(arrows: np.ndarray, undirected: np.ndarray) -> np.ndarray:
    """Join the ``arrows`` (m, m) with the ``undirected`` edges, each directed by a coin."""
    coins = np.triu(np.random.default_rng(0).random(undirected.shape) < 0.5, 1)
    return arrows | undirected & (coins | np.tril(~coins.T, -1))
