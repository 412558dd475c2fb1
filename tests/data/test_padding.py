import functools

import jax
import numpy as np
import pytest

import jlingam as jl
from jlingam.runtime.padding import padded_length

KEY = jax.random.key(0)


def table(n, m, seed=0):
    rng = np.random.default_rng(seed)
    effects = np.tril(rng.uniform(0.5, 1, (m, m)) * (rng.random((m, m)) < 2.5 / m), -1)
    return np.linalg.solve(np.eye(m) - effects, rng.laplace(size=(m, n))).T


def for_any_table(X):
    fit = jl.discover(X)
    return fit, jl.highdim_lingam(X), jl.wald_test(X, fit), jl.total_effects(X, fit)


def plain_discover(X):
    return jl.discover(X, adapt=False)


def in_order(X):
    fit = jl.discover(X)
    return fit, jl.wald_test(X, fit)


def for_a_tall_table(X):
    full, fit = jl.ica_lingam(X), jl.direct_lingam(X)
    pruned = jl.prune_by_tests(X, full), jl.prune_by_lasso(X, full)
    tests = jl.wald_test(X, full), jl.model_fit_test(X, fit), jl.check_assumptions(X, fit)
    resampled = jl.prune_by_resampling(KEY, X, full, replicates=10)
    counts = jl.multiscale_bootstrap(KEY, X, sizes=(1000, 150), replicates=20).counts
    return fit, pruned, tests, resampled, counts, jl.discover(X)


@pytest.mark.parametrize(
    ("analysis", "shape"),
    [
        (in_order, (137, 5)),
        (for_a_tall_table, (137, 5)),
        (for_any_table, (17, 24)),
        (plain_discover, (131, 18)),
    ],
)
def test_padding_changes_no_graph_and_no_p_value(analysis, shape, monkeypatch):
    assert padded_length(*shape) > shape[0]
    tables = [table(*shape, seed) for seed in range(4)]
    with jax.enable_x64(True):
        padded = list(map(analysis, tables))
        monkeypatch.setattr("jlingam.data.population.padded_length", lambda n, m: n)
        plain = list(map(analysis, tables))
    jax.tree.map(functools.partial(np.testing.assert_allclose, rtol=1e-6, atol=1e-9), padded, plain)


def test_a_new_length_compiles_nothing(compilations):
    for_a_tall_table(table(137, 5))
    compilations.clear()
    for_a_tall_table(table(201, 5))
    assert not compilations


def test_lengths_are_few_and_add_little_where_work_is_dear():
    assert len({padded_length(n, 8) for n in range(100, 4001)}) == 2
    rng = np.random.default_rng(0)
    for n, m in np.rint(np.exp(rng.uniform(1.4, (14, 7), (3000, 2)))).astype(int).tolist():
        length = padded_length(n, m)
        assert n <= length <= max(1.25 * n, n + 32_768 / m) + 16
        assert n <= padded_length(n, m, fits=10**7) <= min(length, 1.25 * n + 16)
        assert all((n > limit) == (length > limit) for limit in (m - 1, m + 1, 2 * m))
