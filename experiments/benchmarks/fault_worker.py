"""BARO, the peer for faults."""

import contextlib
import itertools
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas
from baro.root_cause_analysis import robust_scorer
from worker import serve


def first_cause(X: np.ndarray, n: int) -> int:
    """Return the cause in ``n`` normal rows and then the faulty ones, or -1 for a failure."""
    frame = pandas.DataFrame(X).add_prefix("v")
    frame = frame.fillna(frame[:n].mean()).dropna(axis=1)
    frame = frame.loc[:, frame.std() > 0]
    jitter = np.random.default_rng(0).normal(size=frame.shape)  # it refuses constants
    frame += 1e-6 * jitter * frame.std().to_numpy()
    with contextlib.suppress(ValueError, IndexError, np.linalg.LinAlgError):
        return int(robust_scorer(frame.assign(time=frame.index), inject_time=n)["ranks"][0][1:])
    return -1


def task(method: str, X: np.ndarray, n: int, seconds: float) -> Callable[[], Any]:
    """No case is begun after so many ``seconds``."""
    end = time.perf_counter() + seconds
    in_time = itertools.takewhile(lambda _: time.perf_counter() <= end, X)
    return lambda: {"first": [first_cause(rows, int(n)) for rows in in_time]}


if __name__ == "__main__":
    serve(task)
