"""Tables whose whole character is drawn at random: size, density, noise laws and flaws.

A table has its family's flaw, and now and then others. The flaws are in two parts. `discover` is
tuned on the first alone, so the second tells how it does on what it has not met.
"""

from collections.abc import Callable, Mapping

import numpy as np
from numpy.random import Generator
from scipy.signal import lfilter
from scipy.special import expit

TUNED = (
    *("none", "heteroscedasticity", "nonlinear sum", "curved effects", "non-monotone effects"),
    *("outliers", "rounding", "measurement noise", "log-normal scale", "yes/no columns"),
    *("serial rows", "common factors", "feedback", "mixed populations"),
)
UNTUNED = ("saturating effects", "products", "noise after a curve", "leaks", "selection")

_CHANCE_OF_ANOTHER_FLAW = 0.08
_LAWS: tuple[Callable[[Generator, int], np.ndarray], ...] = (
    lambda rng, n: rng.laplace(size=n),
    lambda rng, n: rng.uniform(size=n),
    lambda rng, n: rng.standard_t(rng.uniform(4, 10), n),
    lambda rng, n: rng.gamma(rng.uniform(1, 6), size=n) * rng.choice([-1, 1]),
    lambda rng, n: rng.normal(size=n) + rng.uniform(2, 4) * (rng.random(n) < rng.uniform(0.2, 0.8)),
)

Curve = Callable[[np.ndarray], np.ndarray]
Strengths = Mapping[str, float]  # of each flaw, from 0 to 1


def varied_table(rng: Generator, family: str, m: int) -> tuple[np.ndarray, np.ndarray]:
    """Draw a standardised, shuffled table (n, m) of a ``family``, and its edges (m, m)."""
    n = int(rng.choice([200, 500, 1000, 3000]))
    others = () if family == "none" else TUNED + UNTUNED * (family in UNTUNED)
    present = {family, *(flaw for flaw in others if rng.random() < _CHANCE_OF_ANOTHER_FLAW)}
    flaws = {flaw: rng.uniform(0.3, 1) * (flaw in present) for flaw in TUNED + UNTUNED}
    edges = np.tril(rng.random((m, m)) < rng.uniform(1.5, 4) / (m - 1), -1)
    X, edges = _system(rng, edges, _noises(rng, 4 * n, m, flaws), flaws)
    odds = 4 * flaws["selection"] * X[:, rng.integers(m)] + rng.logistic(size=len(X))
    X, order = _measured(rng, _unit(X[odds > np.median(odds)][:n]), flaws), rng.permutation(m)
    return _unit(X)[:, order], edges[order][:, order]


def _unit(values: np.ndarray) -> np.ndarray:
    return (values - values.mean(axis=0)) / (values.std(axis=0) + 1e-12)


def _signed(rng: Generator, low: float, high: float, *shape: int) -> np.ndarray:
    return rng.uniform(low, high, shape) * rng.choice([-1, 1], shape)


def _noises(rng: Generator, n: int, m: int, flaws: Strengths) -> np.ndarray:
    """Draw all (n, m) that moves the variables from outside."""
    is_gaussian = rng.random(m) < rng.choice([0, 0.3, 1], p=[0.5, 0.35, 0.15])
    laws = [_LAWS[k] for k in rng.integers(len(_LAWS), size=m)]
    noise = np.where(is_gaussian, rng.normal(size=(n, m)), np.transpose([f(rng, n) for f in laws]))
    noise = _unit(lfilter([1], [1, -0.9 * flaws["serial rows"]], _unit(noise), axis=0))
    factors = rng.laplace(size=(n, rng.integers(1, 4)))
    loadings = _signed(rng, 0.3, 0.7, factors.shape[1], m) * (rng.random(m) < 0.8)
    population = rng.integers(rng.integers(2, 5), size=n)
    shifts = rng.normal(0, 2, (4, m)) * (rng.random((4, m)) < 0.3)
    noise += flaws["common factors"] * factors @ loadings
    return _unit(noise + flaws["mixed populations"] * shifts[population])


def _curve(rng: Generator, flaws: Strengths) -> Curve:
    """Draw the shape of one effect. A flaw's strength is the share of the edges that it takes."""
    rate, shift, kind = _signed(rng, 0.6, 1.2), rng.normal(0, 0.5), rng.integers(2)
    shapes: dict[str, tuple[Curve, Curve]] = {
        "curved effects": (
            lambda z: np.exp(rate * np.clip(z, -3, 3)),
            lambda z: (z - shift) * np.abs(np.clip(z - shift, -3, 3)) ** (1.5 * abs(rate)),
        ),
        "non-monotone effects": (
            lambda z: np.clip(z - shift, -3, 3) ** 2,
            lambda z: np.cos(1.5 * rate * z + 3 * shift),
        ),
        "saturating effects": (
            lambda z: expit(4 * rate * (z - shift)),
            lambda z: np.minimum(rate * z, shift),
        ),
    }
    return next((own[kind] for flaw, own in shapes.items() if rng.random() < flaws[flaw]), np.array)


def _system(
    rng: Generator, edges: np.ndarray, noise: np.ndarray, flaws: Strengths
) -> tuple[np.ndarray, np.ndarray]:
    """Run the equations, each variable standardised. Feedback adds to the ``edges``."""
    (n, m), X = noise.shape, noise.copy()
    weights, scales = _signed(rng, 0.4, 1.2, m, m) * edges, np.ones(m)
    noisiness = rng.choice([1, 1, 2, 3])
    for i in range(m):
        causes = X[:, edges[i]].T
        mean, spread = np.zeros(n), np.full(n, noisiness * rng.uniform(0.4, 1.2))
        for cause, weight in zip(causes, weights[i, edges[i]], strict=True):
            mean += weight * _unit(_curve(rng, flaws)(cause))
            change = np.clip(cause, -3, 3) if rng.random() < 0.7 else np.hypot(1, cause.clip(-3, 3))
            spread *= np.exp(flaws["heteroscedasticity"] * _signed(rng, 0, 0.7) * change)
        bend = mean.std() * np.hypot(1, 2 * _unit(mean))
        mean += flaws["nonlinear sum"] * _signed(rng, 0.1, 0.5) * bend
        if len(causes) > 1 and rng.random() < flaws["products"]:
            factors = causes[rng.permutation(len(causes))[:2]].clip(-3, 3)
            mean += _signed(rng, 0.4, 1.2) * _unit(factors.prod(axis=0))
        X[:, i] = mean + spread * noise[:, i]
        scales[i], X[:, i] = X[:, i].std(), _unit(X[:, i])
        if m > 2 and rng.random() < 0.4 * flaws["yes/no columns"]:
            X[:, i] = _unit(1.0 * (X[:, i] > rng.normal(0, 0.4)))
    onward = np.linalg.inv(np.eye(m) - weights / scales[:, None])
    is_loop = (np.abs(onward.T) > 0.05) & ~edges.T & ~np.eye(m, dtype=bool)
    back = _signed(rng, 0.3, 0.6, m, m) * (is_loop & (rng.random((m, m)) < 0.3 * flaws["feedback"]))
    back /= max(1, np.abs(np.linalg.eigvals(onward @ back)).max() / 0.8)
    return _unit(np.linalg.solve(np.eye(m) - onward @ back, X.T).T), edges | (back != 0)


def _measured(rng: Generator, X: np.ndarray, flaws: Strengths) -> np.ndarray:
    """Spoil a standardised table (n, m) as instruments and records do."""
    m = X.shape[1]

    def in_some_columns(flaw: str, changed: np.ndarray) -> np.ndarray:
        return _unit(np.where(rng.random(m) < flaws[flaw], changed, X))

    X = _unit(X + flaws["leaks"] * rng.uniform(0.1, 0.4, m) * X[:, rng.permutation(m)])
    response = _unit(np.tanh(rng.uniform(0.3, 0.9, m) * X + rng.normal(0, 0.8, m)))
    X = in_some_columns("noise after a curve", response + rng.normal(0, 0.15, X.shape))
    X = in_some_columns("measurement noise", X + rng.normal(0, rng.uniform(0.1, 0.5, m), X.shape))
    X = in_some_columns("log-normal scale", np.exp(rng.uniform(0.4, 1, m) * X.clip(-4, 4)))
    X = in_some_columns("rounding", np.round(X / rng.uniform(0.2, 1, m)))
    is_stray = rng.random(X.shape) < 0.01 * flaws["outliers"]
    return X + is_stray * rng.normal(0, rng.uniform(4, 12), X.shape)
