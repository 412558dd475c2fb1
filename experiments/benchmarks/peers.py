"""Running another package on the same arrays, in its own environment."""

import argparse
import hashlib
import subprocess
import tempfile
from pathlib import Path
from typing import Any

import numpy as np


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


def run_once(folder: Path, python: str, method: str, X: np.ndarray) -> dict[str, np.ndarray]:
    """As `run_peer`, but keep the result in ``folder``, and read it there for the same tables."""
    path = folder / f"{method}-{hashlib.sha256(X.tobytes()).hexdigest()[:16]}.npz"
    if not path.exists():
        folder.mkdir(parents=True, exist_ok=True)
        np.savez(path, allow_pickle=False, **run_peer(python, method, X))
    with np.load(path) as found:
        return dict(found)
