"""Each estimator still finds the graphs that version 0.1 found, and they are the true ones.

``fixtures/released_graphs.jsonl`` holds the `figures` of that version's fits. Its seeds are the
first whose graph was true, and stayed so when the data were moved by far more than rounding.
The tables come from ``RandomState``, whose stream NumPy never changes, and have the shapes that
other tests compile.
"""

import json
from functools import partial

import jax
import numpy as np
import pandas as pd
import pytest

import jlingam as jl

CHAIN = np.diag([0.8, -0.7, 0.9], k=-1)
# region -> dose -> visits -> grade, and region -> grade
CLINIC = np.array([[0, 0, 0, 0], [1, 0, 0, 0], [0, 1, 0, 0], [1, 0, 1, 0]])


def random_effects(rng, m):
    """Return effects (m, m) on each variable from those one and three places before it."""
    strengths = rng.uniform(0.6, 1.1, (m, m)) * rng.choice([-1, 1], (m, m))
    return strengths * (np.eye(m, k=-1) + np.eye(m, k=-3))


def linear(effects, noise):
    """Return the table (n, m) that solves x = effects x + noise, for noise (m, n)."""
    return np.linalg.solve(np.eye(len(effects)) - effects, noise).T


def with_missing_cells(rng, X, rate):
    return np.where(rng.random(X.shape) < rate, np.nan, X)


# Each function from here to the cases returns data, and an array that is not zero at its edges.


def table(rng, flaw=None):
    effects, X = random_effects(rng, 5), np.zeros((1000, 5))
    for i in range(5):
        mean = X @ effects[i]
        z = (mean - mean.mean()) / (mean.std() or 1)
        noise = rng.exponential(size=1000) - 1 if i % 2 else rng.laplace(size=1000)
        if flaw == "heteroscedastic":
            noise *= np.exp(0.5 * z)
        if flaw == "nonlinear":
            mean += 0.3 * mean.std() * np.hypot(1, 2 * z)
        X[:, i] = mean + noise
        if flaw == "binary" and i in (0, 3):
            X[:, i] = 2.0 * (rng.logistic(size=1000) < 1.5 * z)
    if flaw == "outliers":
        X += np.where(rng.random(X.shape) < 0.01, rng.normal(0, 10 * X.std(axis=0), X.shape), 0)
    if flaw == "log_normal":
        X = np.exp(0.6 * X / X.std(axis=0))
    if flaw == "rounded":
        X = X.round()
    order = rng.permutation(5)
    return X[:, order], effects[order][:, order]


def gaussian(rng):
    """Two colliders, which direct every edge whatever the noise."""
    effects = np.zeros((5, 5))
    effects[[1, 1, 0, 0], [2, 4, 1, 3]] = [0.8, -0.7, 0.9, 0.6]
    return linear(effects, rng.normal(size=(5, 1000))), effects


def pair(rng):
    effects = np.array([[0, 0.8], [0, 0]])
    return linear(effects, rng.laplace(size=(2, 1000))), effects


def wide(rng):
    """Four colliders among 40 variables, in 30 rows."""
    effects, noise = np.zeros((40, 40)), rng.exponential(size=(40, 30))
    for child in (0, 10, 20, 30):
        effects[child, [child + 3, child + 7]] = [1, -1]
        noise[child] *= 0.5
    return linear(effects, noise), effects


def incomplete(rng):
    effects = random_effects(rng, 4)
    return with_missing_cells(rng, linear(effects, rng.exponential(size=(4, 1000))), 0.2), effects


def series(rng, n=1000, cycle=0.0, has_drivers=False, second_lag=0.4):
    """The effects are a stack (4, m, m): within a step, and at three lags."""
    effects, X = np.zeros((4, 4, 4)), rng.laplace(size=(n + 50, 4))
    effects[[0, 0, 1, 1, 2], [1, 3, 1, 2, 3], [0, 2, 1, 2, 1]] = [0.8, -0.7, 0.4, 0.5, second_lag]
    time = np.arange(n + 50)
    if has_drivers:
        X[:, 0], X[:, 1] = time % 7 > 4, 2 * np.sin(2 * np.pi * time / 50)
        effects[:, 1], effects[1, 2, 0] = 0, 2
    for t in time[2:]:
        X[t] = linear(effects[0], X[t] + effects[1] @ X[t - 1] + effects[2] @ X[t - 2])
    X += cycle * np.outer(np.sin(2 * np.pi * time / 24), [1, 1, -1, 1])
    return X[50:], effects


def groups(rng):
    """The first edge has the other sign in the second group."""
    effects = np.array([CHAIN, CHAIN * [-1, 1, 1, 1], CHAIN])
    noises = [rng.exponential(size=(4, n)) for n in (120, 250, 60)]
    tables = [linear(B, noise + rng.normal()) for B, noise in zip(effects, noises, strict=True)]
    return tables, CHAIN


def groups_of_series(rng):
    (first, effects), (second, _) = series(rng, 300, cycle=3), series(rng, 250, second_lag=-0.4)
    return [with_missing_cells(rng, X, 0.05) for X in (first, second)], effects


def experiments(rng):
    """A Gaussian chain: undisturbed; x1 shifted and widened; x2 cut off; x3 held at one value."""
    noises = [rng.normal(size=(4, n)) for n in (400, 200, 200, 200)]
    effects = np.array([CHAIN] * 4)
    noises[1][1] = 2 + 2 * noises[1][1]
    effects[2, 2], noises[2][2] = 0, noises[2][2] + 2
    tables = [linear(B, noise) for B, noise in zip(effects, noises, strict=True)]
    tables[3][:, 3] = 3
    return tables, CHAIN


def categories(rng, n=1000, shift=0.0, slope=0.5, region=None, visits=None):
    region = rng.choice(3, n, p=[0.5, 0.3, 0.2]) if region is None else np.full(n, region)
    dose = np.array([0, 1.5, -1])[region] + rng.uniform(-1.5, 1.5, n)
    if visits is None:
        visits = rng.poisson(np.exp(0.5 + shift + slope * dose) * rng.gamma(5, 0.2, n))
    latent = np.array([0, -1.5, 1])[region] + 0.4 * visits + rng.logistic(size=n)
    grades = ["low", "middle", "high"]
    grade = pd.Categorical.from_codes(np.digitize(latent, [0, 1.5]), grades, ordered=True)
    names = np.array(["north", "south", "west"])[region]
    return pd.DataFrame({"region": names, "dose": dose, "visits": visits, "grade": grade}), CLINIC


def counts(rng):
    X = categories(rng)[0][["dose", "visits"]]
    return X.assign(cost=X.visits + rng.laplace(size=1000)), np.eye(3, k=-1)


def groups_with_categories(rng):
    up, down = categories(rng)[0], categories(rng, slope=-0.5)[0]
    return {"up": up, "down": down.query("region != 'west'")}, CLINIC


def experiments_with_categories(rng):
    changes = [{"region": 2}, {"shift": 0.7}, {"visits": rng.poisson(4, 300)}]
    disturbed = [categories(rng, 300, **change)[0] for change in changes]
    return [categories(rng, 500)[0], *disturbed], CLINIC


def confounded(rng):
    """x0 -> x1, and one hidden cause of x1, x2 and x3."""
    effects, noise = np.diag([0.8, 0, 0], k=-1), rng.exponential(size=(5, 30_000))
    return linear(effects, noise[:4] + np.outer([0, 0.9, 0.8, -0.9], noise[4])), effects


def with_prior(X):
    """Give a prior that leaves the true graph of `gaussian` possible."""
    return jl.discover(X, prior=jl.prior(5, edge=[(3, 0)], no_edge=[(2, 4)], sinks=[0]))


def laplace_cost(residual, weights):
    return jax.numpy.log(weights @ abs(residual))


FLAWS = ("outliers", "nonlinear", "heteroscedastic", "log_normal", "binary", "rounded")
# kind -> how to draw its data, and its estimator
PLAIN_TABLES = {
    "plain": (table, jl.discover),
    **{flaw: (partial(table, flaw=flaw), jl.discover) for flaw in FLAWS},
    "gaussian": (gaussian, jl.discover),
    "wide": (wide, jl.discover),
    "weights": (table, partial(jl.discover, weights=np.linspace(0.2, 2, 1000))),
    "prior": (gaussian, with_prior),
    "gaussian_score": (gaussian, partial(jl.discover, score=jl.scores.gaussian)),
    "callers_score": (pair, partial(jl.discover, score=jl.scores.additive(laplace_cost))),
    "ica_lingam": (table, lambda X: jl.prune_by_lasso(X, jl.ica_lingam(X))),
    "direct_lingam": (table, jl.direct_lingam),
    "highdim_lingam": (table, jl.highdim_lingam),
}
OTHER_DATA = {
    "missing_cells": (incomplete, partial(jl.discover, missing=True)),
    "series": (series, jl.discover_series),
    "cycles": (partial(series, cycle=4), jl.discover_series),
    "drivers": (partial(series, has_drivers=True), partial(jl.discover_series, drivers=[0, 1])),
    "groups": (groups, jl.discover_groups),
    "groups_of_series": (
        groups_of_series,
        partial(jl.discover_groups, lags=3, missing=True, weights=np.linspace(1, 2, 550)),
    ),
    "experiments": (experiments, jl.discover_experiments),
    "categories": (categories, jl.discover),
    "counts": (counts, jl.discover),
    "groups_with_categories": (groups_with_categories, jl.discover_groups),
    "experiments_with_categories": (experiments_with_categories, jl.discover_experiments),
    "discover_hidden": (confounded, jl.discover_hidden),
    "bang": (confounded, jl.bang),
    "mbang": (confounded, jl.mbang),
}


def effects_of(fit):
    """Return the adjacency, stacked on a series' lagged effects."""
    if getattr(fit, "lagged", None) is None:
        return np.asarray(fit.adjacency)
    return np.concatenate([np.expand_dims(fit.adjacency, -3), fit.lagged], axis=-3)


def figures(fit):
    """Return what must stay exactly as it is, and what may move by rounding."""
    effects = effects_of(fit)
    exact = {"edges": np.argwhere(effects).tolist()}
    close = {"strengths": effects[effects != 0].tolist()}
    for name in ("targets", "differs"):
        if (marks := getattr(fit, name, None)) is not None:
            exact[name] = np.argwhere(marks).tolist()
    if causes := getattr(fit, "multidirected", None):
        exact["hidden_causes"] = [list(members) for members in causes]
    if (adapted := getattr(fit, "adapted", None)) is not None:
        for name in ("binary", "flexible", "curvature"):
            exact[name] = np.argwhere(getattr(adapted, name)).tolist()
        exact["has_outliers"] = bool(np.any(adapted.rows_set_aside))
    if contrasts := fit.level_effects():
        close["level_effects"] = [contrast.estimate for contrast in contrasts]
    return exact, close


def check(kind, draw, estimator, fixtures):
    lines = (fixtures / "released_graphs.jsonl").read_text().splitlines()
    records = [record for record in map(json.loads, lines) if record["kind"] == kind]
    assert records
    for record in records:
        data, truth = draw(np.random.RandomState(record["seed"]))
        fit = estimator(data)
        assert ((effects_of(fit) != 0) == (truth != 0)).all()
        exact, close = figures(fit)
        for name, expected in record["exact"].items():
            assert exact[name] == expected, name
        for name, expected in record["close"].items():
            np.testing.assert_allclose(close[name], expected, rtol=2e-3, atol=1e-3, err_msg=name)


@pytest.mark.parametrize("kind", PLAIN_TABLES)
def test_released_graphs_of_plain_tables(kind, fixtures, quiet):
    check(kind, *PLAIN_TABLES[kind], fixtures)


@pytest.mark.parametrize("kind", OTHER_DATA)
def test_released_graphs_of_other_data(kind, fixtures, quiet):
    check(kind, *OTHER_DATA[kind], fixtures)
