"""A series' effects over time, from stated graphs, so that nothing is fitted."""

import json

import jax
import numpy as np
import pytest

import jlingam as jl
from jlingam.inference.effects.effect import Basis, effect_of

NAMES = tuple("abcd")


def series(edges):
    """The graph (3, 4, 4) of edges {(cause, lag, effect): strength}."""
    effects = np.zeros((3, 4, 4), np.float32)
    for (cause, lag, effect), strength in edges.items():
        effects[lag, NAMES.index(effect), NAMES.index(cause)] = strength
    return effects


def effect(effects, pair, *, unit_root=None, groups=()):
    """Take for resamples 39 copies of a graph, scaled by 0.9 to 1.1."""

    def fit_of(effects):
        sizes = np.ones(len(groups), int) if groups else None
        within, lagged = effects[..., 0, :, :], effects[..., 1:, :, :]
        return jl.Fit(
            within, np.arange(4), np.array(0), NAMES, lagged=lagged, groups=groups, sizes=sizes
        )

    fits = [fit_of(effects * scale) for scale in np.linspace(0.9, 1.1, 39, dtype=np.float32)]
    samples = jax.tree.map(lambda *leaves: np.stack(leaves), *fits)
    basis = Basis(fit_of(effects), samples, np.ones((4, 12), int), None, None, unit_root)
    return effect_of(basis, pair, None, 0.95)


def test_a_lagged_edge_is_an_effect():
    effects = series({("a", 1, "b"): 0.8})
    found = effect(effects, "ab")
    np.testing.assert_allclose([found.estimate, found.lower, found.upper], [0.8, 0.72, 0.88], 1e-5)
    np.testing.assert_allclose(found.by_step, 0.8 * np.eye(11)[1])
    assert [path.variables for path in found.paths] == [("a[t-1]", "b")] and found.no_effect == 0
    assert "summed over time, is 0.800" in str(found) and "steps later" in str(found)
    assert effect(effects, ("a[t-1]", "b")).upper == found.upper == found.step_upper[1]
    assert effect(effects, (0, 1)) == found == jl.io.from_json(jl.io.to_json(found))
    within = effect(effects, ("a[t]", "b"))
    assert (within.estimate, within.cause, within.paths) == (0, "a[t]", ())
    assert effect(effects, "ba").reverse == 1


def test_the_sum_is_the_long_run_multiplier_though_an_unrelated_variable_explodes():
    edges = {("a", 1, "a"): 0.5, ("a", 0, "b"): 0.7, ("b", 2, "c"): -0.6, ("c", 1, "a"): 0.3}
    expected = np.linalg.inv(np.eye(4) - series(edges).sum(axis=0))[2, 0]
    found = effect(series(edges | {("c", 1, "d"): 1, ("d", 1, "d"): 3}), "ac")
    assert found.estimate == pytest.approx(expected, rel=1e-4)
    assert found.lower < expected < found.upper < 0
    assert [path.variables for path in found.paths[:2]] == [
        ("a[t-2]", "b[t-2]", "c"),
        ("a[t-3]", "a[t-2]", "b[t-2]", "c"),
    ]


def test_a_path_that_takes_longer_than_the_listed_steps_is_found(monkeypatch):
    monkeypatch.setattr("jlingam.inference.effects.effect._STEPS", 0)
    found = effect(series({("a", 2, "b"): 1, ("b", 2, "c"): 1, ("c", 2, "d"): 0.5}), "ad")
    assert found.estimate == 0.5 and not found.by_step.any()
    assert found.paths[0].variables == ("a[t-6]", "b[t-4]", "c[t-2]", "d")


def test_each_group_has_its_sum():
    slow = {("a", 1, "b"): 1, ("b", 1, "b"): 0.5}
    stack = np.stack([series(slow), series(slow | {("b", 1, "b"): 1.5})])
    found = effect(stack, "ab", groups=("calm", "wild"), unit_root=np.zeros(4, bool))
    np.testing.assert_allclose(found.estimate, [2, np.nan], rtol=1e-5)
    assert found.by_step.shape == (2, 11) and "no sum" in str(found)


@pytest.mark.parametrize("persistence", [1, 1.2, -1.2])
def test_a_sum_that_does_not_converge_is_no_number(persistence):
    found = effect(series({("a", 1, "a"): persistence, ("a", 1, "b"): 0.8}), "ab")
    assert np.isnan([found.estimate, found.lower, found.upper]).all()
    assert "does not converge" in str(found) and "nan" not in str(found)
    assert found.by_step[2] == pytest.approx(0.8 * persistence)
    assert json.loads(jl.io.to_json(found))["effects"][0]["estimate"] is None


def test_a_sum_that_may_not_converge_has_no_upper_limit():
    def with_persistence(persistence, **options):
        return effect(series({("a", 1, "a"): persistence, ("a", 1, "b"): 0.8}), "ab", **options)

    for found in (with_persistence(0.95), with_persistence(0.9, unit_root=np.arange(4) == 0)):
        assert 0 < found.lower < found.estimate < found.upper == np.inf
        assert "may not converge" in str(found) and jl.io.from_json(jl.io.to_json(found)) == found
    elsewhere = with_persistence(0.9, unit_root=np.arange(4) > 0)
    assert elsewhere.upper == pytest.approx(0.88 / (1 - 0.99), rel=1e-3)
    assert "converge" not in str(elsewhere)
