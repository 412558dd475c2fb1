import numpy as np
import pytest

import jlingam as jl
from jlingam.base.spec import Design, Spec
from jlingam.data.depth import find_depth
from jlingam.data.read import Method, read

M = 12
EFFECTS = np.zeros((M, M))
EFFECTS[[1, 2, 4, 5], [0, 0, 3, 3]] = [0.9, -0.9, 0.9, 0.9]
TARGETS = [[], [0], [3], [1], [4]]


def cells(depth):
    """Log counts of two regulators, their four targets and six other genes."""
    rng = np.random.default_rng(0)

    def table(targets):
        noise = rng.normal(0, 0.4, (800, M)) - np.isin(np.arange(M), targets)[None]
        logs = np.linalg.solve(np.eye(M) - EFFECTS, noise.T).T
        return np.log1p(rng.poisson(5 * np.exp(logs + rng.normal(0, depth, (800, 1)))))

    return list(map(table, TARGETS))


def test_the_depth_of_cells_makes_no_edges_and_hides_none():
    tables = cells(0.5)
    fit = jl.discover_experiments(tables, targets=TARGETS)
    # The noise of counting hides part of a regulator, so its two targets may be joined.
    siblings = abs(EFFECTS) @ abs(EFFECTS).T > 0
    np.testing.assert_array_equal(np.sign(fit.adjacency) * ~siblings, np.sign(EFFECTS))
    assert "That factor was subtracted" in repr(fit) and not fit.found.any()
    np.testing.assert_allclose(jl.wald_test(tables, fit).estimate, fit.adjacency, atol=1e-4)


@pytest.mark.parametrize("tables", [cells(0), [t + np.sin(np.c_[:800]) for t in cells(0.5)]])
def test_none_is_found_if_there_is_none_or_the_columns_are_no_counts(tables):
    spec = Spec(Design.EXPERIMENTS, finds_kinds=False)
    assert find_depth(read(tables, spec, Method("test"), targets=TARGETS).table) is None
