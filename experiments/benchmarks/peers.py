"""Running another package on the same arrays, in its own environment."""

import argparse
import hashlib
import subprocess
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from experiments.harness import Run


def add_option(arguments: argparse.ArgumentParser) -> None:
    """Ask for the peers' interpreter, since lingam pins SciPy below what JAX needs."""
    arguments.add_argument(
        "--peers",
        metavar="PYTHON",
        required=True,
        help="a Python with lingam, otlingam, flopsearch and the other peers",
    )


def run_peer(
    python: str,
    method: str,
    X: Any,
    patience: float | None = None,
    worker: str = "peer_worker",
    **extra: Any,
) -> dict[str, np.ndarray]:
    """Return the ``seconds`` that ``method`` took and, for a stack of tables, its graphs.

    It is stopped after ``patience`` seconds.
    """
    with tempfile.TemporaryDirectory() as folder:
        source, target = Path(folder, "in.npz"), Path(folder, "out.npz")
        np.savez(source, X=np.asarray(X, np.float64), **extra)
        subprocess.run(
            [python, Path(__file__).with_name(f"{worker}.py"), method, source, target],
            check=True,
            timeout=patience,
        )
        with np.load(target) as found:
            return dict(found)


def run_once(run: Run, method: str, X: Any, **extra: Any) -> dict[str, np.ndarray]:
    """As `run_peer`, but keep the result with the ``run``, and read it for the same input."""
    given = b"".join(np.asarray(array).tobytes() for array in (X, *extra.values()))
    path = run.folder / "peers" / f"{method}-{hashlib.sha256(given).hexdigest()[:16]}.npz"
    if not path.exists():
        path.parent.mkdir(exist_ok=True)
        np.savez(path, allow_pickle=False, **run_peer(run.options.peers, method, X, **extra))
    with np.load(path) as found:
        return dict(found)


def graphs(
    run: Run, method: str, tables: Sequence[Any], patience: float | None = None, once: bool = False
) -> list[np.ndarray]:
    """Return each table's graph, from one process for each shape. RCD's NaN is no edge here."""
    found: dict[int, np.ndarray] = {}
    for shape in dict.fromkeys(map(np.shape, tables)):
        alike = {k: X for k, X in enumerate(tables) if np.shape(X) == shape}
        X = list(alike.values())
        own = run_once(run, method, X) if once else run_peer(run.options.peers, method, X, patience)
        found |= zip(alike, np.nan_to_num(own["adjacency"]), strict=True)
    return [found[k] for k in range(len(tables))]
