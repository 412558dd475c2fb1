"""Series as they are recorded, with cycles, hidden drivers and holes: simulated ones, and real."""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas
import scipy.signal

from experiments.benchmarks.shapes import LAGS
from experiments.benchmarks.tables import listed_edges

Generator = np.random.Generator
_BURN_IN, _LARGEST_ROOT = 300, 0.95


class Case(NamedTuple):
    X: np.ndarray  # (n, m)
    edges: np.ndarray  # (m, m), at any lag and without a variable's own past


def system(rng: Generator, m: int) -> np.ndarray:
    """Draw stable effects (3, m, m): one a variable within a step, as many lagged, and its past."""
    effects = rng.uniform(0.2, 0.6, (3, m, m)) * rng.choice([-1, 1], (3, m, m))
    effects *= rng.random((3, m, m)) < np.array([2, 0.5, 0.5])[:, None, None] / m
    order = rng.permutation(m)
    effects[0] = np.tril(effects[0], -1)[order][:, order]
    np.fill_diagonal(effects[1], rng.uniform(0.3, 0.6, m))
    reduced = np.hstack(np.linalg.inv(np.eye(m) - effects[0]) @ effects[1:])
    root = np.abs(np.linalg.eigvals(np.vstack([reduced, np.eye(m, 2 * m)]))).max()
    return effects if root < _LARGEST_ROOT else system(rng, m)


def run_of(effects: np.ndarray, shocks: np.ndarray) -> Case:
    """Feed ``shocks`` (n, m) through the ``effects`` (1 + lags, m, m), and drop the first steps."""
    lags, m = len(effects) - 1, shocks.shape[1]
    X, at_once = np.zeros((lags + len(shocks), m)), np.linalg.inv(np.eye(m) - effects[0])
    past = np.hstack(list(effects[:0:-1]))
    for t, shock in enumerate(shocks):
        X[t + lags] = at_once @ (past @ X[t : t + lags].ravel() + shock)
    return Case(
        X[lags + _BURN_IN :], (effects[: LAGS + 1] != 0).any(axis=0) & ~np.eye(m, dtype=bool)
    )


def noise(rng: Generator, n: int, m: int) -> np.ndarray:
    """Draw Laplace or uniform shocks of variance 1, with those that are dropped."""
    shape = n + _BURN_IN, m
    return np.where(
        rng.random(m) < 0.5, rng.laplace(size=shape) / 2**0.5, rng.uniform(-1, 1, shape) * 3**0.5
    )


def persistent(shocks: np.ndarray, rho: float) -> np.ndarray:
    """Filter ``shocks`` (n, k) into autoregressions of the same variance."""
    return scipy.signal.lfilter([(1 - rho**2) ** 0.5], [1, -rho], shocks, axis=0)


def clean(rng: Generator, n: int = 1000, m: int = 10) -> Case:
    return run_of(system(rng, m), noise(rng, n, m))


def one_cycle(rng: Generator, n: int = 1000, m: int = 3) -> Case:
    """Unrelated series share a sine of period 24, of one to three deviations."""
    cycle = np.sin(2 * np.pi * np.arange(n) / 24 + rng.uniform(0, 7))
    return Case(
        noise(rng, n, m)[:n] + np.outer(cycle, rng.uniform(1, 3, m)), np.zeros((m, m), bool)
    )


def calendar(rng: Generator, n: int = 1000, m: int = 10) -> Case:
    """A week of any shape, a slower cycle of any period, and a curved trend."""
    (X, edges), time = clean(rng, n, m), np.arange(n)
    slow = np.sin(2 * np.pi * time[:, None] / rng.uniform(20, n / 5) + rng.uniform(0, 1.5, m))
    week = np.outer(rng.normal(size=7)[time % 7], rng.uniform(0.5, 2, m))
    return Case(X + 2 * slow + week + np.outer((time / n) ** 2, rng.normal(0, 6, m)), edges)


def factors(rng: Generator, n: int = 2000, m: int = 20) -> Case:
    """One to three factors, from white to persistent, enter the equations or the measurements."""
    k, effects, shocks = int(rng.integers(1, 4)), system(rng, m), noise(rng, n, m)
    common = persistent(noise(rng, n, k), rng.uniform(0, 0.8)) @ rng.normal(0.6, 0.8, (k, m))
    if rng.random() < 0.5:
        return run_of(effects, shocks + common)
    X, edges = run_of(effects, shocks)
    return Case(X + common[_BURN_IN:], edges)


def storms(rng: Generator, n: int = 3000, m: int = 20) -> Case:
    """Now and then all noises grow together, and a burst reaches each variable at its own time."""
    effects, length = system(rng, m), n + _BURN_IN
    shocks = noise(rng, n, m) * np.exp(0.7 * persistent(rng.normal(size=(length, 1)), 0.98))
    for start in rng.integers(0, length - 40, n // 300):
        burst = rng.normal(0, 10, 10) + 10
        for j in range(m):
            shocks[start + rng.integers(20) :, j][:10] += burst * rng.exponential()
    return run_of(effects, shocks)


def late_drivers(rng: Generator, n: int = 3000, m: int = 20) -> Case:
    """Three hidden drivers reach each variable after a delay of its own, of up to ten steps."""
    effects, shocks = system(rng, m), noise(rng, n, m)
    for driver in persistent(noise(rng, n, 3), 0.5).T:
        delayed = np.transpose([np.roll(driver, k) for k in rng.integers(11, size=m)])
        shocks += delayed * rng.normal(0, 0.4, m)
    return run_of(effects, shocks)


def smooth(rng: Generator, n: int = 2000, m: int = 10) -> Case:
    """Each variable is the double sum of its shocks, nearly; and others pass on theirs."""
    effects = np.zeros((4, m, m))
    effects[1], effects[2] = 2 * 0.998 * np.eye(m), -(0.998**2) * np.eye(m)
    links = np.tril(rng.random((m, m)) < 2 / m, -1) * rng.uniform(0.2, 0.6, (m, m))
    effects[1:] += np.multiply.outer([1, -2 * 0.998, 0.998**2], links)
    return run_of(effects, noise(rng, n, m))


def gauges(rng: Generator, n: int = 3000, m: int = 20) -> Case:
    """Water runs down a tree of slow reservoirs, after showers that drift. Readings are rounded."""
    effects, length = np.zeros((4, m, m)), n + _BURN_IN
    leak = rng.uniform(0.01, 0.1, m)
    effects[1] = np.diag(1 - leak)
    for j in range(m - 1):
        effects[rng.integers(1, 4), rng.integers(j + 1, min(j + 6, m)), j] = leak[j]
    rain = np.zeros((length, m))
    for start in rng.integers(_BURN_IN, length - 80, 6):
        for j in range(m):
            rain[start + rng.integers(30) :, j][:50] += (
                rng.exponential() * rng.exponential(1, 50) ** 2
            )
    X, edges = run_of(effects, persistent(rain, 0.6))
    step = X.std(axis=0) * rng.uniform(0.01, 0.1, m)
    return Case(np.round(X / step) * step, edges)


def holes(rng: Generator, n: int = 1000, m: int = 10) -> Case:
    """The calendar, with a tenth of the cells missing."""
    X, edges = calendar(rng, n, m)
    return Case(np.where(rng.random(X.shape) < 0.1, np.nan, X), edges)


DESIGNS: dict[str, Callable[[Generator], Case]] = {
    "one cycle": one_cycle,
    "clean": clean,
    "calendar": calendar,
    "factors": factors,
    "storms": storms,
    "late drivers": late_drivers,
    "smooth": smooth,
    "gauges": gauges,
    "calendar and holes": holes,
}


def real(folder: Path) -> Iterator[tuple[str, Case]]:
    """Yield each series NAME.csv that has a NAME_edges.csv, with ``cause`` and ``effect``."""
    for file in sorted(folder.glob("*_edges.csv")):
        name = file.stem.removesuffix("_edges")
        frame = pandas.read_csv(folder / f"{name}.csv").select_dtypes("number")
        edges = (listed_edges(file, frame.columns) > 0) & ~np.eye(frame.shape[1], dtype=bool)
        yield name, Case(frame.to_numpy(float), edges)
