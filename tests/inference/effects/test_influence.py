import dataclasses
import functools

import jax
import matplotlib.pyplot
import numpy as np
import pytest

import jlingam as jl


def slope(X, cause, effect, parents):
    design = np.column_stack([X[:, parents], np.ones(len(X))])
    return np.linalg.lstsq(design, X[:, effect])[0][list(parents).index(cause)]


def leaning_on_three_rows():
    """x0 -> x1 is real, and x0 -> x2 is made by rows 4, 5 and 6, which hide one another."""
    X = np.random.default_rng(0).uniform(-1.7, 1.7, (300, 3))
    X[4:7, 0], X[4:7, 2] = 9, 9
    X[:, 1] += X[:, 0]
    return X, jl.Fit.from_adjacency([[0, 0, 0], [1, 0, 0], [0.4, 0, 0]])


def test_for_regression_it_equals_leaving_each_row_out(known, precision):
    X, truth = known[0][:150] * [1, 10, 0.1, 1, 3], known[1]
    effect = np.count_nonzero(truth, axis=1).argmax()
    parents = np.flatnonzero(truth[effect])
    refit = functools.partial(slope, cause=parents[0], effect=effect, parents=parents)
    expected = np.array([refit(np.delete(X, row, axis=0)) - refit(X) for row in range(len(X))])
    found = jl.influence(X, jl.Fit.from_adjacency(truth), parents[0], effect)
    np.testing.assert_allclose(found, expected, atol=1e-3 * np.abs(expected).max())


@pytest.mark.parametrize("kind", ["ica", "gaps"])
def test_otherwise_it_is_close(kind, known):
    X, (effect, cause) = known[0].copy(), np.argwhere(known[1])[0]
    estimator = functools.partial(jl.ica_lingam, tolerance=1e-5)
    if kind == "gaps":
        X[np.random.default_rng(0).uniform(size=X.shape) < 0.1] = np.nan
        estimator = functools.partial(jl.discover, missing=True)
    fit = estimator(X)
    found = np.asarray(jl.influence(X, fit, cause, effect))
    rows = np.r_[np.argsort(-np.abs(found))[:5], :25]
    refits = [estimator(np.delete(X, row, axis=0)).direct_effect(cause, effect) for row in rows]
    expected = np.array(refits) - float(fit.direct_effect(cause, effect))
    assert np.linalg.norm(found[rows] - expected) < 0.1 * np.linalg.norm(expected)


def test_rows_that_were_set_aside_have_none(known):
    X, (effect, cause) = known[0].copy(), np.argwhere(known[1])[0]
    X[10:20, cause] += 40
    found = np.asarray(jl.influence(X, jl.discover(X), cause, effect))
    assert not found[10:20].any() and np.count_nonzero(found) > 950


def test_under_transforms():
    X, fit = leaning_on_three_rows()
    broken = np.where(X == 9, np.inf, X)
    found = jax.jit(jax.vmap(lambda X: jl.influence(X, fit, 0, 2)))(np.stack([X, broken]))
    np.testing.assert_allclose(found[0], jl.influence(X, fit, 0, 2), atol=1e-5)
    assert np.isnan(found[1]).all()


def test_an_absent_edge_or_an_unconverged_fit_is_an_error():
    X, fit = leaning_on_three_rows()
    with pytest.raises(ValueError, match="no edge x1 -> x0. It has x0 -> x1"):
        jl.influence(X, fit, 1, 0)
    with pytest.raises(ValueError, match="needs a fit that converged"):
        jl.influence(X, dataclasses.replace(fit, status=np.int32(1)), 0, 1)


def test_analyze_names_an_edge_that_rests_on_a_few_rows(known):
    X, fit = leaning_on_three_rows()
    analysis = jl.analyze(jax.random.key(0), X, estimator=lambda X: fit, replicates=0)
    assert np.argwhere(analysis.fragile).tolist() == [[2, 0]]
    assert "rests on a few rows, which plot.influence shows: x0 -> x2." in analysis.text()
    assert jl.io.from_json(jl.io.to_json(analysis)) == analysis
    assert not jl.analyze(jax.random.key(0), known[0], replicates=0).fragile.any()


def test_the_picture_numbers_the_rows_that_matter():
    ax = jl.plot.influence(*leaning_on_three_rows(), 0, 2)
    assert {"4", "5", "6"} == {text.get_text() for text in ax.texts[:3]}
    assert "x0 -> x2" in ax.get_title()
    matplotlib.pyplot.close(ax.figure)
