"""Feedback in experiments, whose noise is Gaussian, so that only they can identify it."""

import jax
import numpy as np
import pytest
import scipy

import jlingam as jl
from jlingam.stats.regression.feedback import slopes_in_loop

CHAIN = np.diag([0.8, -0.7, 0.9], k=-1)
TARGETS = [[], [1], [2], [3]]


def with_edge(effect, cause, strength):
    effects = CHAIN.copy()
    effects[effect, cause] = strength
    return effects


def tables(effects, seed=0, cut=True):
    rng, drawn = np.random.default_rng(seed), []
    for own in TARGETS:
        is_target = np.isin(np.arange(4), own)
        noise = rng.normal(size=(250, 4)) + 2 * is_target
        drawn.append(np.linalg.solve(np.eye(4) - effects * ~(cut & is_target[:, None]), noise.T).T)
    return drawn


@pytest.mark.parametrize("cut", [True, False])
@pytest.mark.parametrize("effects", [with_edge(1, 2, 0.6), with_edge(1, 3, 0.6), CHAIN])
def test_a_loop_and_its_strengths_are_found_and_no_side_effect_stands_in(effects, cut):
    fits = [jl.discover(tables(effects, k, cut), targets=TARGETS, feedback=True) for k in range(10)]
    assert np.mean([np.array_equal(fit.adjacency != 0, effects != 0) for fit in fits]) >= 0.9
    np.testing.assert_allclose(np.median([fit.adjacency for fit in fits], 0), effects, atol=0.05)
    assert sum(fit.found.any() for fit in fits) <= 1


def test_the_other_functions_take_such_a_fit():
    effects = with_edge(1, 3, 0.6)
    X = tables(effects)
    fit = jl.discover_experiments(X, targets=TARGETS, feedback=True)
    assert fit.loops == ((1, 2, 3),) and fit.coupling[1, 1] == 0 and not fit.open.any()
    assert jl.io.from_json(jl.io.to_json(fit)) == fit
    total = np.linalg.inv(np.eye(4) - effects)[3, 0]
    assert jl.total_effects(X, fit)[3, 0] == pytest.approx(total, abs=0.08)
    moved = jl.intervene(X[0], fit, {0: X[0][:, 0] + 1}) - X[0]
    assert moved[:, 3].mean() == pytest.approx(total, abs=0.08)
    np.testing.assert_array_equal(jl.edge_scores(X, fit) > 0, effects != 0)
    np.testing.assert_allclose(np.std(jl.residuals(X, fit)[0], axis=0), 1, atol=0.15)


def test_a_prior_holds():
    known = jl.prior(4, no_path=[(3, 1)], edge=[(0, 3)])
    fit = jl.discover(tables(with_edge(1, 3, 0.6)), targets=TARGETS, feedback=True, prior=known)
    assert fit.total_effect(3, 1) == 0 and fit.adjacency[3, 0] != 0


def test_hidden_causes_are_refused():
    with pytest.raises(ValueError, match="Experiments take feedback=True, but not hidden"):
        jl.discover(tables(CHAIN), targets=TARGETS, hidden=True)


def test_the_slopes_in_a_loop_maximise_the_likelihood():
    rng = np.random.default_rng(0)
    gram, returns = (
        np.cov(rng.normal(size=(4, 4)) @ rng.normal(size=(4, 50))),
        rng.normal(0, 0.3, 4),
    )
    returns[0] = 0

    def cost(slopes):
        contrast = np.array([1, -slopes[0], 0, -slopes[1]])
        return np.log(contrast @ gram @ contrast) - 2 * np.log(1 - slopes @ returns[[1, 3]])

    found = jax.jit(slopes_in_loop)(gram, 0, np.array([False, True, False, True]), returns)
    expected = scipy.optimize.minimize(cost, np.zeros(2), method="Nelder-Mead", tol=1e-8).x
    np.testing.assert_allclose(found, [0, expected[0], 0, expected[1]], atol=1e-3)


def test_the_checks_pass():
    drawn = [tables(with_edge(1, 2, 0.6), seed) for seed in range(10)]
    checks = [
        jl.check_assumptions(X, jl.discover(X, targets=TARGETS, feedback=True)) for X in drawn
    ]
    assert sum(check.dependent.any() for check in checks) <= 1
