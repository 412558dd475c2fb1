import numpy as np
import pytest

import jlingam as jl
from jlingam.graphs.prior_matching import as_prior


@pytest.mark.parametrize(
    ("rules", "message"),
    [
        ({"edge": [("a", "b")], "no_edge": [("a", "b")]}, "a -> b is both required and forbidden"),
        ({"edge": [("a", "b")], "path": [("b", "c"), ("c", "a")]}, "cycle c -> a -> b -> c"),
        (
            {"edge": [("a", "b"), ("b", "c")], "no_path": [("a", "c")]},
            "a -> b -> c is required, but any path",
        ),
        ({"path": [("b", "a")], "tiers": [["a"], ["b"]]}, "b is in a later tier than a"),
        ({"edge": [("a", "b")], "exogenous": ["b"]}, "b is exogenous"),
        ({"tiers": [["a"], ["a", "b"]]}, "a is in two tiers"),
        ({"path": [("a", "b")], "no_edge": [("a", "b")], "sinks": ["c"]}, "no route"),
        ({"edge": [("a", "bb")]}, "Did you mean 'b'"),
        ({"edge": ("a", "b")}, "list of .cause, effect. pairs"),
    ],
)
def test_contradictions_are_named(rules, message):
    with pytest.raises(ValueError, match=message):
        jl.prior(["a", "b", "c"], **rules)


def test_a_ban_spreads_along_required_edges():
    known = jl.prior(4, edge=[(1, 2), (0, 3)], no_path=[(0, 2)])
    assert known.no_path[1, 0] and known.no_path[1, 3] and not known.no_path[0, 1]


def test_the_lingam_matrix_has_the_effect_in_its_rows():
    matrix = np.array([[-1, 0, 0], [1, -1, -1], [-1, -1, 0]])
    assert as_prior(matrix, None, 3) == jl.prior(3, path=[(0, 1)], no_path=[(1, 0), (2, 0)])
    with pytest.raises(ValueError, match="not X's columns"):
        as_prior(jl.prior(["a", "b"]), ("b", "c"), 2)


def test_labels_of_earlier_values():
    known = jl.prior(
        ["a", "b", "c"], edge=[("a[t-2]", "b")], no_edge=[("b[t-1]", "b"), ("c[t-*]", "b[t]")]
    )
    assert np.argwhere(known.lagged_edge).tolist() == [[1, 3]] and not known.edge.any()
    assert np.argwhere(known.lagged_no_edge).tolist() == [[1, 1]]
    assert np.argwhere(known.at_no_lag).tolist() == np.argwhere(known.no_edge).tolist() == [[1, 2]]
    assert "a[t-2] -> b" in repr(known) and jl.io.from_json(jl.io.to_json(known)) == known
    ends = jl.prior(3, exogenous=["x0[t-*]"], sinks=["x2[t-*]"])
    assert np.argwhere(ends.at_no_lag).tolist() == [[0, 1], [0, 2], [1, 2]]
    windows = jl.prior(["a[t-1]", "a[t]"], edge=[("a[t-1]", "a[t]")])
    assert windows.edge[1, 0] and windows.lagged_edge is None
    with pytest.raises(ValueError, match="about lags"):
        jl.discover(np.random.default_rng(0).random((20, 3)), prior=ends)


@pytest.mark.parametrize(
    ("rules", "message"),
    [
        ({"edge": [("x0", "x1[t-1]")]}, "effect is at the present"),
        ({"no_path": [("x0[t-1]", "x1")]}, "only edge and no_edge"),
        ({"edge": [("x0[t-*]", "x1")]}, "Only a ban"),
        ({"tiers": [["x0[t-1]"], ["x1"]]}, "past always comes first"),
        ({"edge": [("x0[t-1]", "x1")], "sinks": ["x0[t-*]"]}, "both required and forbidden"),
        ({"no_edge": [("x0[t-99999999]", "x1")]}, "at most"),
    ],
)
def test_rules_about_lags_that_mean_nothing_are_refused(rules, message):
    with pytest.raises(ValueError, match=message):
        jl.prior(2, **rules)
