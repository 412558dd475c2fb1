"""Time and memory. Reading the memory needs Linux."""

import re
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import jax
import numpy as np


def clocked(
    work: Callable[..., Any], *arguments: Any, clock: Callable[[], float] = time.perf_counter
) -> tuple[Any, float]:
    """Return ``work(*arguments)``, and the seconds that it took."""
    started = clock()
    return jax.block_until_ready(work(*arguments)), clock() - started


def timed(work: Callable[[], Any], repeats: int = 3) -> tuple[float, float]:
    """Return the median warm time, and how much longer the first call took."""
    times = [clocked(work)[1] for _ in range(1 + repeats)]
    warm = float(np.median(times[1:] or times))
    return warm, max(times[0] - warm, 0)


def megabytes(kind: str = "VmHWM") -> int:
    """Return the most memory that this process has held; or with "VmRSS", what it holds now."""
    return int(re.findall(rf"{kind}:\s*(\d+)", Path("/proc/self/status").read_text())[0]) // 1024


def in_new_process(job: Callable[..., Any], *arguments: Any) -> Any:
    """Return ``job(*arguments)`` from a process that has compiled nothing and held nothing."""
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(job, *arguments).result()
