"""Tables with more variables than any one can have as parents: remedies, reports and pictures."""

import argparse

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jlingam as jl
from jlingam.adapt.preprocessing import Preprocessing, with_cells_replaced
from jlingam.adapt.sparse_covariance import sparse_covariance
from jlingam.base.spec import Spec
from jlingam.cli.fit import _text_of
from jlingam.data.read import Method, read


def sparse_effects(rng, m):
    edges = np.tril(rng.random((m, m)) < 2 / m, -1)
    return rng.uniform(0.5, 1, (m, m)) * rng.choice([-1, 1], (m, m)) * edges


@pytest.mark.parametrize("flaw", ["none", "outlier cells", "log scales"])
def test_a_table_with_under_two_rows_a_variable_gets_the_remedies(flaw):
    n, m, rng = 340, 171, np.random.default_rng(0)
    effects = sparse_effects(rng, m)
    X = np.linalg.solve(np.eye(m) - effects, rng.uniform(-1, 1, (m, n)) ** 3).T
    scale = X.std(axis=0)
    if flaw == "outlier cells":  # in over half of the rows
        X = X + (rng.random(X.shape) < 0.005) * 10 * scale * rng.choice([-1, 1], X.shape)
    fit = jl.discover(np.exp(0.8 * X / scale) if flaw == "log scales" else X)

    is_edge = effects != 0
    assert ((np.asarray(fit.adjacency) != 0) != is_edge).sum() < 0.1 * is_edge.sum()
    assert fit.adapted.rows_set_aside < n / 4
    assert (np.mean(fit.adapted.curvature != 0) > 0.5) == (flaw == "log scales")
    assert ("those cells were replaced" in fit.text()) == (flaw == "outlier cells")
    if flaw != "log scales":  # outliers would shrink the slopes by a third
        assert np.median(fit.adjacency[is_edge] / effects[is_edge]) == pytest.approx(1, abs=0.03)


def test_the_rare_values_of_a_coarse_column_are_not_replaced():
    n, m, rng = 400, 65, np.random.default_rng(0)
    X = rng.normal(size=(n, m))
    X[:, 0] = np.isin(np.arange(n), [1, 2, 3]) + 1.0 * np.isin(np.arange(n), [3])  # 0, 1 or 2
    X[5, 1] = 12
    table = read(X, Spec(), Method("test", assumes_continuous=False)).table
    most_rows = Preprocessing(np.zeros(m), np.zeros(m), np.ones(len(table.values), bool))
    cleaned, set_aside = jax.jit(with_cells_replaced)(table, most_rows)
    is_replaced = np.asarray(cleaned.values != table.values)[:n]
    assert np.argwhere(is_replaced).tolist() == [[5, 1]] and not set_aside.any()


def test_a_sparse_covariance_is_near_the_truth_in_any_order_of_the_columns():
    n, m, rng = 60, 80, np.random.default_rng(0)
    mixing = np.linalg.inv(np.eye(m) - np.diag(np.tile([0.9, 0.0], m // 2)[:-1], -1))
    truth, sample = mixing @ mixing.T, np.cov(mixing @ rng.normal(size=(m, n)))
    order = rng.permutation(m)
    both = jnp.stack([sample, sample[order][:, order]])
    found, shuffled = jax.jit(jax.vmap(sparse_covariance, (0, None)))(both, float(n))
    np.testing.assert_allclose(shuffled, found[order][:, order], atol=1e-4)
    assert np.linalg.norm(found - truth) < np.linalg.norm(sample - truth) / 2
    assert np.linalg.eigvalsh(found).min() > 0.05  # where the sample's is singular


@pytest.fixture(scope="module")
def large():
    """An analysis, without resamples, of 100 variables among which x0 affects the last 12."""
    effects = sparse_effects(np.random.default_rng(0), 100)
    effects[-12:, 0] = 2 + np.arange(12)
    return jl.Analysis(jl.Fit.from_adjacency(effects), None, None, None, scale=np.ones(100))


def test_the_report_of_a_large_graph_is_short_and_starts_with_the_strongest(large):
    edges = len(large.fit.edges())
    for result in large, large.fit:
        short = _text_of(result, argparse.Namespace(details=False))
        whole = _text_of(result, argparse.Namespace(details=True))
        assert f"... and {edges - 40} more rows" in short and "Causal order" not in short
        assert "Most direct effects: x0 (" in short
        assert whole.count(" -> x") == edges and "Causal order" in whole
    rows = [line.split()[:3] for line in str(large).splitlines() if " -> x" in line]
    assert rows[:2] == [["x0", "->", "x99"], ["x0", "->", "x98"]]


def test_the_picture_of_a_large_graph_shows_a_part_and_says_so(large):
    pyplot = pytest.importorskip("matplotlib.pyplot")

    def texts(**options):
        ax = jl.plot.graph(large, **options)
        pyplot.close(ax.figure)
        return {text.get_text() for text in ax.texts} & set(large.fit.labels), ax.get_xlabel()

    names, caption = texts()
    assert len(names) == 30 and "x0" in names and "30 best connected of 100" in caption
    names, caption = texts(variables=range(100))
    assert len(names) == 100 and "best connected" not in caption
