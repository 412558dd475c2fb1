import numpy as np
import pytest

import jlingam as jl
from jlingam.graphs.prior import as_prior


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
