import dataclasses
import functools

import jax
import numpy as np
import pytest
import scipy.stats

import jlingam as jl


@pytest.fixture(scope="module")
def repeated(known):
    """Tests on 400 datasets of one model with a mix of noise laws, under vmap."""
    laws = [jl.simulate.uniform, jl.simulate.laplace, jl.simulate.exponential]
    model = jl.simulate.model(known[1], noise=laws + laws[1:])

    def trial(key):
        X = jl.simulate.sample(key, model, 2000)
        fit = jl.ica_lingam(X, restarts=2)
        return (
            jl.wald_test(X, fit),
            jl.model_fit_test(X, jl.Fit.from_adjacency(known[1])),
            jl.prune_by_tests(X, fit),
        )

    return jl.sweep(jax.random.key(0), trial, 400)


def test_wald_test_has_its_size_and_coverage(known, repeated):
    truth, wald = known[1], jax.device_get(repeated[0])
    allowed = np.asarray(jl.graphs.ancestors(truth))
    assert 0.035 < np.mean(wald.p_value[:, allowed & (truth == 0)] < 0.05) < 0.065
    low, high = map(np.asarray, wald.interval())
    assert 0.93 < np.mean(((low < truth) & (truth < high))[:, allowed]) < 0.97
    np.testing.assert_allclose(
        wald.standard_error.mean(axis=0)[allowed], wald.estimate.std(axis=0)[allowed], rtol=0.15
    )


def test_fit_test_has_its_size_and_algorithm_d_keeps_true_edges(known, repeated):
    _, test, pruned = repeated
    assert (test.df == 4).all() and 0.025 < np.mean(test.p_value < 0.05) < 0.08
    edges = np.asarray(pruned.adjacency) != 0
    assert edges[:, known[1] != 0].all() and edges[:, known[1] == 0].sum() / (400 * 4) < 0.15


def test_regression_errors_are_the_robust_ones(known):
    X, truth = known
    wald = jl.wald_test(X, jl.Fit.from_adjacency(truth), correction=jl.inference.bonferroni)
    design = np.column_stack([np.ones(1000), X[:, truth[2] != 0]])
    inverse = np.linalg.pinv(design)
    residual = X[:, 2] - design @ inverse @ X[:, 2]
    expected = np.sqrt((inverse**2 @ residual**2) * 1000 / 997)[1:]
    np.testing.assert_allclose(wald.standard_error[2, truth[2] != 0], expected, rtol=1e-3)
    assert (wald.p_value[truth == 0] == 1).all() and "standard error" in repr(wald)
    assert jl.io.from_json(jl.io.to_json(wald)) == wald


def test_t1_is_equation_4(known, precision):
    X, truth = known[0] - known[0].mean(axis=0), known[1]
    edges, lower = truth != 0, np.tril_indices(5)
    effects = np.zeros((5, 5))
    for i in range(5):
        effects[i, edges[i]] = np.linalg.lstsq(X[:, edges[i]], X[:, i])[0]
    tau = np.concatenate([effects[edges], (X - X @ effects.T).var(axis=0)])

    def implied(tau):
        matrix = np.eye(5)
        matrix[edges] = -tau[:-5]
        mixing = np.linalg.inv(matrix)
        return (mixing * tau[-5:] @ mixing.T)[lower]

    jacobian = np.transpose(
        [(implied(tau + d) - implied(tau - d)) / 2e-6 for d in 1e-6 * np.eye(len(tau))]
    )
    products = X[:, lower[0]] * X[:, lower[1]]
    weight, residual = (
        np.linalg.inv(np.cov(products.T, bias=True)),
        products.mean(axis=0) - implied(tau),
    )
    weight -= (
        weight @ jacobian @ np.linalg.solve(jacobian.T @ weight @ jacobian, jacobian.T @ weight)
    )
    distance = residual @ weight @ residual
    test = jl.model_fit_test(X, jl.Fit.from_adjacency(truth))
    np.testing.assert_allclose(
        [test.t1, test.statistic], [1000 * distance, 1000 * distance / (1 + distance)], rtol=1e-3
    )


def test_missing_edges_complete_graphs_and_limits(known):
    X, truth = known
    larger, smaller = jl.Fit.from_adjacency(truth), jl.Fit.from_adjacency(truth * (truth != 0.6))
    difference = jl.difference_test(X, larger, smaller)
    assert (
        jl.model_fit_test(X, smaller).p_value < 1e-6
        and difference.p_value < 1e-6
        and difference.df == 1
    )
    complete = jl.model_fit_test(X, jl.ica_lingam(X))
    assert (complete.df, complete.statistic, complete.p_value) == (
        0,
        0,
        1,
    ) and "nothing is testable" in repr(complete)
    with pytest.raises(ValueError, match="not nested"):
        jl.difference_test(X, smaller, larger)
    with pytest.raises(ValueError, match="more than 15 rows"):
        jl.prune_by_tests(X[:15], larger)
    with pytest.raises(ValueError, match="at most 40 variables"):
        jl.model_fit_test(np.zeros((5000, 41)), larger)


def test_corrections():
    p, tested = np.array([0.04, 0.01, 1e-9, 0.03, 0.045]), np.array([1, 1, 0, 1, 1], bool)
    expected = {
        jl.inference.bonferroni: [0.16, 0.04, 0.12, 0.18],
        jl.inference.holm: [0.09, 0.04, 0.09, 0.09],
        jl.inference.hochberg: [0.045, 0.04, 0.045, 0.045],
        jl.inference.benjamini_hochberg: scipy.stats.false_discovery_control(p[tested]),
    }
    for correction, values in expected.items():
        np.testing.assert_allclose(
            jax.jit(correction)(p, tested), np.insert(values, 2, 1), rtol=1e-5
        )


def test_total_effects_by_back_door_adjustment(known):
    X, truth = known
    fit = jl.Fit.from_adjacency(truth, list("daecb"))
    expected, found = (
        np.linalg.inv(np.eye(5) - truth) - np.eye(5),
        np.asarray(jl.total_effects(X, fit)),
    )
    np.testing.assert_allclose(found, expected, atol=0.15)
    assert not found[np.abs(expected) < 1e-9].any()
    effect, cause = np.unravel_index(
        np.abs(found * X.std(axis=0) / X.std(axis=0)[:, None]).argmax(), (5, 5)
    )
    assert jl.strongest_effects(X * [1, 1e3, 1, 1e-3, 1], fit)[0][:2] == (
        "daecb"[cause],
        "daecb"[effect],
    )


def test_a_weak_path_keeps_its_total_effect():
    chain = np.array([[0, 0, 0], [0.25, 0, 0], [0, 0.25, 0]])
    noise = np.random.default_rng(0).uniform(-1, 1, (40, 1000, 3))
    tables, fit = noise @ np.linalg.inv(np.eye(3) - chain).T, jl.Fit.from_adjacency(chain)
    found = np.array([jl.total_effects(X, fit)[2, 0] for X in tables])
    np.testing.assert_allclose(found, [np.polyfit(*X.T[::2], 1)[0] for X in tables], atol=1e-5)
    assert found.mean() == pytest.approx(0.0625, abs=3 * 0.032 / 40**0.5)
    assert sum(jl.total_effects(X, fit, select=True)[2, 0] == 0 for X in tables) > 20
    assert all(len(jl.strongest_effects(X, fit)) == 3 for X in tables[:5])


def test_total_effects_with_more_parents_than_rows():
    truth = np.zeros((30, 30))
    truth[28, :2], truth[29, [0, 28]] = [1, -1], [2, 3]
    X = (
        np.random.default_rng(0).laplace(size=(25, 30))
        * np.r_[np.ones(29), 0.1]
        @ np.linalg.inv(np.eye(30) - truth).T
    )
    claimed = truth != 0
    claimed[28, :28] = True
    assert jl.total_effects(X, jl.Fit.from_adjacency(claimed))[29, 28] == pytest.approx(3, abs=0.1)


def test_curves_do_not_hide_a_hidden_cause(known):
    """The score takes it for a slight curve, which would leave the residuals independent."""
    X, rng = known[0], np.random.default_rng(1)
    tables = [X + np.outer(rng.laplace(size=1000), [1, 1, 0, 0, 0]) for _ in range(10)]
    assert sum(bool(jl.check_assumptions(X, jl.discover(X)).trustworthy) for X in tables) <= 2


def test_check_assumptions_raises_each_alarm_and_only_then(known):
    X, truth = known
    rng = np.random.default_rng(0)
    confounded = X + np.outer(rng.laplace(size=1000), [1, 1, 0, 0, 0])
    gaussian = rng.normal(size=(1000, 5)) @ np.linalg.inv(np.eye(5) - truth).T
    valid, hidden, normal = (
        jl.check_assumptions(table, jl.discover(table)) for table in (X, confounded, gaussian)
    )
    assert valid.trustworthy and "as assumed" in repr(valid)
    assert not hidden.trustworthy and "hidden=True" in hidden.verdict()
    assert not normal.trustworthy and "look Gaussian" in normal.verdict()


@pytest.mark.parametrize("rule", ["edge", "path"])
def test_a_prior_survives_pruning(rule, known):
    X = np.column_stack([known[0][:, :4], known[0][::-1, 4]])  # the last is now unrelated
    fit = jl.discover(X, prior=jl.prior(5, **{rule: [(1, 4)]}))
    plain = dataclasses.replace(fit, required=None)
    by_resampling = functools.partial(jl.prune_by_resampling, jax.random.key(0))
    for prune in (jl.prune_by_lasso, jl.prune_by_tests, by_resampling):
        assert prune(X, fit).total_effect(1, 4) != 0
    assert jl.prune_by_lasso(X, plain).total_effect(1, 4) == 0
