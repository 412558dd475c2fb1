"""Runs in the peers' own environment: ``python peer_worker.py METHOD IN.npz OUT.npz``."""

import sys
import time
import warnings
from collections.abc import Callable
from typing import Any

import lingam
import numpy as np


class UnprunedICALiNGAM(lingam.ICALiNGAM):
    """ICA-LiNGAM with its lasso step removed."""

    def _estimate_adjacency_matrix(self, X: np.ndarray, prior_knowledge: Any = None) -> Any:
        self._adjacency_matrix = np.zeros((X.shape[1],) * 2)
        return self


def estimator(name: str) -> Any:
    """Make a peer's estimator, with its default settings."""
    if name.endswith("OTLiNGAM"):
        import otlingam

        return getattr(otlingam, name)()
    kind = UnprunedICALiNGAM if name == "unpruned" else getattr(lingam, name)
    return kind(random_state=0) if "ICA" in kind.__name__ else kind()


def multiscale(X: np.ndarray, sizes: np.ndarray, replicates: np.ndarray) -> None:
    """Loop the unpruned estimator over every resample."""
    generator = np.random.default_rng(0)
    for size in np.repeat(sizes, replicates):
        estimator("unpruned").fit(X[generator.integers(len(X), size=size)])


def task(method: str, X: np.ndarray, **extra: np.ndarray) -> Callable[[], Any]:
    """Return the work to time."""
    if method == "multiscale":
        return lambda: multiscale(X, **extra)
    if method == "bootstrap":
        return lambda: lingam.DirectLiNGAM().bootstrap(X, int(extra["replicates"]))
    if method == "hsic":
        fitted = lingam.DirectLiNGAM().fit(X)
        return lambda: fitted.get_error_independence_p_values(X)
    return lambda: [estimator(method).fit(table) for table in X]


def main(method: str, source: str, target: str) -> None:
    warnings.simplefilter("ignore")
    lingam.ICALiNGAM().fit(np.random.default_rng(0).laplace(size=(100, 3)))  # warms the libraries
    work = task(method, **np.load(source))
    started = time.perf_counter()
    fits = work()
    found: dict[str, Any] = {"seconds": time.perf_counter() - started}
    if isinstance(fits, list):
        found["adjacency"] = np.array([fit.adjacency_matrix_ for fit in fits])
        found["order"] = np.array([getattr(fit, "causal_order_", []) for fit in fits])
    np.savez(target, **found)


if __name__ == "__main__":
    main(*sys.argv[1:])
