"""Normal and faulty rows whose cause is known: simulated ones, and real."""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas

from experiments.benchmarks.tables import shuffled

Generator = np.random.Generator


class Case(NamedTuple):
    normal: np.ndarray  # (n, m)
    faulty: np.ndarray  # (k, m)
    cause: int
    outcome: int | None = None  # the metric that raised the alarm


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


FORMS: dict[str, Callable[[Generator, np.ndarray, np.ndarray], np.ndarray]] = {
    "curved": lambda rng, x, e: x + 0.5 * np.hypot(1, 2 * x) + 0.4 * e,
    "log-normal": lambda rng, x, e: np.exp(0.7 * x + 0.3 * e),
    "count": lambda rng, x, e: rng.poisson(np.exp(1 + 0.6 * x)),
    "yes/no": lambda rng, x, e: 2 * x + rng.logistic(size=len(x)) > 1,
    "censored": lambda rng, x, e: np.maximum(x + 0.4 * e, 0),
}


def nonlinear(
    rng: Generator, rows: int, shift: float = 2, spread: float = 1, n: int = 1000
) -> Case:
    """A chain of three variables, and then a child of one of the last two in each of the `FORMS`.

    The noise of the second in the chain changes.
    """
    noise = _noise(rng, n + rows, 3 + len(FORMS))
    noise[n:, 1] = noise[n:, 1] * spread + shift * rng.choice([-1, 1])
    columns = [noise[:, 0]]
    for j in (1, 2):
        columns.append(0.6 * columns[-1] + 0.8 * noise[:, j])
    for form, e in zip(FORMS.values(), noise.T[3:], strict=True):
        columns.append(form(rng, columns[rng.integers(1, 3)], e))
    X = np.column_stack(columns)
    return Case(X[:n], X[n:], 1)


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
    X = _latencies(rng, own, calls, n)
    X += rng.normal(size=X.shape) * X[:n].std(axis=0) * rng.uniform(0, 0.7, m)
    return Case(X[:n, order], X[n:, order], int(np.flatnonzero(order == cause)[0]))


def _wander(rng: Generator, rows: int, m: int, memory: float) -> np.ndarray:
    """Draw m series of variance 1, whose correlation falls to 1/e in ``memory`` rows."""
    series, keep = rng.normal(size=(rows, m)), np.exp(-1 / memory)
    for t in range(1, rows):
        series[t] = keep * series[t - 1] + (1 - keep**2) ** 0.5 * series[t]
    return series


def _log_uniform(rng: Generator, low: float, high: float, shape: tuple = ()) -> np.ndarray:
    return np.exp(rng.uniform(np.log(low), np.log(high), shape))


def _call_tree(rng: Generator, m: int) -> np.ndarray:
    """Give each service a later caller, and some a second. The last is the front end."""
    calls = np.tril(rng.random((m, m)) < 0.7 / m, -1)
    calls[rng.integers(np.arange(1, m), m), np.arange(m - 1)] = True
    return calls * _log_uniform(rng, 0.15, 1, (m, m))


def _latencies(rng: Generator, own: np.ndarray, calls: np.ndarray, n: int) -> np.ndarray:
    """Add to each service's ``own`` time that of its calls.

    Beyond its range in the first n rows, a latency passes on more or less, as with retries.
    """
    X, retries = np.zeros_like(own), np.exp(rng.normal(0, 0.5, calls.shape))
    for i, weights in enumerate(calls):
        beyond = np.maximum(X - X[:n].max(axis=0), 0)
        X[:, i] = own[:, i] + X @ weights + beyond @ (weights * (retries[i] - 1))
    return X


def another_day(rng: Generator, rows: int = 5, n: int = 600, m: int = 30) -> Case:
    """Latencies of services, some of them also timed by a client, long after the normal rows.

    The load is another by then, a quarter of the services have drifted, and any may have a spike.
    The fault lasts for all the rows, or in half of the draws for some of them.
    """
    s = 3 * m // 4
    calls, usual = _call_tree(rng, s), np.exp(rng.normal(size=s))
    load = np.vstack([_wander(rng, n, 1, 40), _wander(rng, rows, 1, 40) + rng.normal()])
    logs = rng.standard_t(5, (n + rows, s)) + load * rng.uniform(-0.5, 1.5, s)
    logs[n:] += (rng.random(s) < 0.25) * rng.standard_t(3, s) * 4
    spreads = _log_uniform(rng, 0.01, 0.2, (s,))
    own = usual * np.exp(np.minimum(logs * spreads, 2))
    own *= 1 + (rng.random(own.shape) < 0.002) * rng.exponential(10, own.shape) * spreads
    cause, start = rng.integers(s - 1), rng.integers(2) * rng.integers(1, (rows + 3) // 2)
    size = _log_uniform(rng, 5, 100) * _latencies(rng, own, calls, n)[:n, cause].std()
    own[n + start :, cause] += size * rng.uniform(0.6, 1.4, rows - start)
    X = _latencies(rng, own, calls, n)
    clients = X[:, rng.choice(s, m - s, replace=False)]
    errors = rng.laplace(size=clients.shape) * _log_uniform(rng, 0.03, 2, (m - s,))
    X = np.hstack([X, clients * rng.uniform(0.8, 1.5, m - s) + errors * clients[:n].std(axis=0)])
    order = rng.permutation(m)
    return Case(X[:n, order], X[n:, order], *np.argsort(order)[np.r_[cause, s - 1]].tolist())


def containers(rng: Generator, rows: int = 200, n: int = 300, s: int = 10) -> Case:
    """The latency, processor time and memory of s services, as rates over a moving window.

    A hog takes one's processor or its memory, or its replies are delayed. It then slows its
    callers, so the load falls. Memory wanders, and now and then steps up.
    """
    total, calls = n + rows, _call_tree(rng, s)
    kind, service = rng.integers(3), rng.integers(s - 1)
    ramp = np.clip((np.arange(total) - n) / rng.uniform(1, 40), 0, 1)
    hog = np.outer(ramp * (1 + 0.1 * _wander(rng, total, 1, 10)[:, 0]), np.arange(s) == service)
    load = 1 + 0.05 * _wander(rng, total, 1, 20) - rng.uniform(0, 0.3) * ramp[:, None]

    def noise(low: float, high: float) -> np.ndarray:
        return np.exp(_wander(rng, total, s, 8) * _log_uniform(rng, low, high, (s,)))

    cpu = load ** rng.uniform(0.2, 1, s) * noise(0.02, 0.2)
    cpu += hog * _log_uniform(rng, 1, 30) * (1, 0.2, 0)[kind]
    steps = (rng.random((total, s)) < 0.004) * rng.exponential(3, (total, s))
    memory = _wander(rng, total, s, 200) + steps.cumsum(axis=0) + 0.1 * rng.normal(size=(total, s))
    memory = memory * _log_uniform(rng, 0.001, 0.03, (s,)) + 0.003 * cpu
    memory += hog * _log_uniform(rng, 0.5, 10) * (kind == 1)
    own = np.exp(rng.normal(size=s)) * noise(0.03, 0.3) * cpu ** rng.uniform(0, 0.7, s)
    delay = _log_uniform(rng, 10, 300) * _latencies(rng, own, calls, n)[:n, service].std()
    latency = _latencies(rng, own + hog * delay * (kind == 2), calls, n) * noise(0.01, 0.1)
    X, order = np.hstack([cpu, memory, latency]), rng.permutation(3 * s)
    return Case(
        X[:n, order], X[n:, order], *np.argsort(order)[np.r_[kind * s + service, -1]].tolist()
    )


DESIGNS: dict[str, Callable[[Generator], Case]] = {
    "a shift, one row": lambda rng: linear(rng, 1),
    "a shift, ten rows": lambda rng: linear(rng, 10),
    "a huge shift, one row": lambda rng: linear(rng, 1, shift=100),
    "twice the spread, 100 rows": lambda rng: linear(rng, 100, shift=0, spread=2),
    "half the strengths, 100 rows": lambda rng: linear(rng, 100, shift=0, factor=0.5),
    "a shift, nonlinear children, 50 rows": lambda rng: nonlinear(rng, 50, shift=3),
    "twice the spread, nonlinear children, 200 rows": lambda rng: nonlinear(rng, 200, 0, 2),
    "services, five rows": services,
    "services on another day, five rows": another_day,
    "containers, 200 rows": containers,
}


def real(folder: Path, rows: int = 20) -> Iterator[tuple[str, list[Case]]]:
    """Yield five stretches of ``rows`` from each tunnel experiment, and the web shop's faults."""

    def cases(normal: pandas.DataFrame, faults: list[pandas.DataFrame], cause: str) -> list[Case]:
        names = shuffled(normal.columns.difference(["time"]))
        before = normal[names].to_numpy(float)
        known = names.index(cause), names.index("PetSite") if "PetSite" in names else None
        return [Case(before, rows[names].to_numpy(float), *known) for rows in faults]

    def read(name: str) -> pandas.DataFrame:
        return pandas.read_csv(folder / f"{name}.csv")

    tunnel, shop, reference = [], [], read("tunnel/reference")
    for table, target in read("tunnel/targets").itertuples(index=False):
        frame = read(f"tunnel/{table}")
        tunnel += cases(reference, [frame[k * rows :][:rows] for k in range(5)], target)
    for fault, normal, cause in read("petshop/causes").itertuples(index=False):
        shop += cases(read(f"petshop/{normal}"), [read(f"petshop/{fault}")], cause)
    yield from (("light tunnel", tunnel), ("web shop", shop))
