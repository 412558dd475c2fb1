import jax
import numpy as np
import pytest

import jlingam as jl
from experiments.benchmarks import recorded_series
from jlingam.base.spec import Spec
from jlingam.data.read import Method, read
from jlingam.stats.dependence.time_series import placebo_inflation


def read_series(X):
    return read(X, Spec(lags=1, finds_background=True), Method("test"))


def test_two_factors_are_found_and_leave_uncorrelated_noises():
    rng = np.random.default_rng(0)
    loadings = np.column_stack([rng.uniform(1, 2, 16), np.resize([1, -1], 16)])
    X = 10 * (rng.laplace(size=(1000, 16)) + rng.normal(size=(1000, 2)) @ loadings.T)
    data = read_series(X)
    found = np.asarray(data.removed.loadings) / 10
    assert found.any(axis=0).tolist() == [True, True, False]
    assert np.abs(found @ found.T - loadings @ loadings.T).mean() < 0.25
    left = np.corrcoef(np.asarray(data.table.values)[:999, :16].T) - np.eye(16)
    # Regressing them out would leave -0.06. The share 16/999 that the past fits by chance stays.
    assert np.abs(left).max() < 0.15 and 0 < left.mean() < 0.03


def test_neither_a_hub_nor_a_sparse_graph_passes_for_a_factor():
    rng = np.random.default_rng(0)
    hub = rng.laplace(size=(1000, 16))
    hub[:, 1:] += hub[:, :1]
    for X in [hub, *(recorded_series.clean(rng, m=16).X for _ in range(10))]:
        assert not read_series(X).removed.loadings.any()


def test_placebo_lags_show_shared_bursts_but_not_one_long_effect():
    rng = np.random.default_rng(0)
    plain = rng.laplace(size=(8, 2000))
    late = plain + np.outer(np.eye(8)[0], np.roll(plain[1], 5))
    bursts = plain * np.where(np.arange(2000) < 200, 30, 1)  # a tenth of the rows hold all evidence
    found = [
        jax.jit(placebo_inflation)(e, np.full(2000, 1 / 2000), 2000, 3)
        for e in (plain, late, bursts)
    ]
    assert found[:2] == [1, 1] and found[2] == pytest.approx(10, rel=0.3)


def test_factors_are_reported_in_place_of_a_dense_graph():
    cases = [recorded_series.factors(np.random.default_rng(seed)) for seed in range(6)]
    for adapt, least, most in ((True, 0.85, 1), (False, 0, 0.6)):
        fits = [jl.discover_series(X, adapt=adapt) for X, _ in cases]
        found = [
            (fit.lagged.any(axis=0) | (fit.adjacency != 0)) & ~np.eye(20, dtype=bool)
            for fit in fits
        ]
        assert (
            least < np.mean(list(map(jl.graphs.f1_score, found, [c.edges for c in cases]))) <= most
        )
        assert all(("hidden common factor" in repr(fit)) == adapt for fit in fits)
