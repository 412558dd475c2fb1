"""Normal and faulty rows whose cause is known: simulated ones, and real."""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas

Generator = np.random.Generator


class Case(NamedTuple):
    normal: np.ndarray  # (n, m)
    faulty: np.ndarray  # (k, m)
    cause: int


def _noise(rng: Generator, rows: int, m: int) -> np.ndarray:
    """Give each column one of five laws, with variance 1."""
    shape = rows, m
    laws = [
        rng.laplace(size=shape) / 2**0.5,
        rng.uniform(-1, 1, shape) * 3**0.5,
        rng.exponential(size=shape) - 1,
        rng.standard_t(5, shape) * 0.6**0.5,
        rng.normal(size=shape),
    ]
    return np.choose(rng.integers(len(laws), size=m)[None], laws)


def linear(
    rng: Generator,
    rows: int,
    shift: float = 4,
    spread: float = 1,
    factor: float = 1,
    n: int = 1000,
    m: int = 20,
) -> Case:
    """Degree 3 and weights from 0.5 to 1.5. The cause's noise or incoming effects change."""
    effects = rng.uniform(0.5, 1.5, (m, m)) * rng.choice([-1, 1], (m, m))
    effects = np.tril(effects * (rng.random((m, m)) < 3 / (m - 1)), -1)
    cause = rng.choice(np.flatnonzero(effects.any(axis=1) | (factor == 1)))
    noise, changed, order = _noise(rng, n + rows, m), effects.copy(), rng.permutation(m)
    noise[n:, cause] = noise[n:, cause] * spread + shift * rng.choice([-1, 1])
    changed[cause] *= factor
    normal, faulty = (
        np.linalg.solve(np.eye(m) - B, e.T).T[:, order]
        for B, e in ((effects, noise[:n]), (changed, noise[n:]))
    )
    return Case(normal, faulty, int(np.flatnonzero(order == cause)[0]))


def services(rng: Generator, rows: int = 5, n: int = 600, m: int = 20) -> Case:
    """Latencies of services that call one another, under a hidden load, with noisy readings.

    A fault adds 3 to 100 deviations of a service's own time, in some of the rows.
    """
    calls = np.tril(rng.random((m, m)) < 3 / m, -1) * rng.uniform(0.2, 1, (m, m))
    load = np.convolve(rng.normal(size=n + rows), 0.3 * 0.95 ** np.arange(60))[: n + rows]
    logs = rng.normal(size=(n + rows, m)) + np.outer(load, rng.uniform(0, 1, m))
    own = np.exp(rng.normal(size=m) + logs * rng.uniform(0.05, 0.4, m))
    cause, order = rng.integers(m), rng.permutation(m)
    size = np.exp(rng.uniform(np.log(3), np.log(100))) * own[:n, cause].std()
    own[n:, cause] += (
        size * rng.uniform(0.5, 1.5, rows) * (np.arange(rows) >= rng.integers(rows) // 2)
    )
    # Beyond its usual range a latency passes on more or less than before, as with retries.
    X, retries = np.zeros_like(own), np.exp(rng.normal(0, 0.5, (m, m)))
    for i in range(m):
        X[:, i] = (
            own[:, i]
            + X @ calls[i]
            + np.maximum(X - X[:n].max(axis=0), 0) @ (calls[i] * (retries[i] - 1))
        )
    X += rng.normal(size=X.shape) * X[:n].std(axis=0) * rng.uniform(0, 0.7, m)
    return Case(X[:n, order], X[n:, order], int(np.flatnonzero(order == cause)[0]))


DESIGNS: dict[str, Callable[[Generator], Case]] = {
    "a shift, one row": lambda rng: linear(rng, 1),
    "a shift, ten rows": lambda rng: linear(rng, 10),
    "a huge shift, one row": lambda rng: linear(rng, 1, shift=100),
    "twice the spread, 100 rows": lambda rng: linear(rng, 100, shift=0, spread=2),
    "half the strengths, 100 rows": lambda rng: linear(rng, 100, shift=0, factor=0.5),
    "services, five rows": services,
}


def real(folder: Path, rows: int = 20) -> Iterator[tuple[str, list[Case]]]:
    """Yield five stretches of ``rows`` from each tunnel experiment, and the web shop's faults."""

    def cases(normal: pandas.DataFrame, faults: list[pandas.DataFrame], cause: str) -> list[Case]:
        names = list(np.random.default_rng(0).permutation(normal.columns.difference(["time"])))
        before = normal[names].to_numpy(float)
        return [Case(before, own[names].to_numpy(float), names.index(cause)) for own in faults]

    def read(name: str) -> pandas.DataFrame:
        return pandas.read_csv(folder / f"{name}.csv")

    tunnel, shop, reference = [], [], read("tunnel/reference")
    for table, target in read("tunnel/targets").itertuples(index=False):
        frame = read(f"tunnel/{table}")
        tunnel += cases(reference, [frame[k * rows :][:rows] for k in range(5)], target)
    for fault, normal, cause in read("petshop/causes").itertuples(index=False):
        shop += cases(read(f"petshop/{normal}"), [read(f"petshop/{fault}")], cause)
    yield from (("light tunnel", tunnel), ("web shop", shop))
