import numpy as np
import pytest

import jlingam as jl


def series(lagged, within=0.0, names=None):
    within = np.array([[0, 0], [within, 0]])
    return jl.Fit(within, np.arange(2), np.int32(0), names, lagged=np.array(lagged))


FORWARDS, BACKWARDS = series([[[0, 0], [0.8, 0]]]), series([[[0, 0.5], [0, 0]]])


def test_metrics_count_lagged_edges():
    distance, longer = jl.graphs.structural_hamming_distance, [[[0, 0], [1, 0]], np.eye(2)]
    assert distance(FORWARDS, BACKWARDS) == 2 and jl.graphs.f1_score(FORWARDS, FORWARDS) == 1
    assert jl.graphs.recall(FORWARDS, series(longer)) == pytest.approx(1 / 3)
    assert distance(FORWARDS, np.array([np.zeros((2, 2)), *longer])) == 2
    named = series(FORWARDS.lagged, names=("a", "b")), series(BACKWARDS.lagged, names=("b", "a"))
    assert distance(*named) == 0
    with pytest.warns(jl.JlingamWarning, match="lagged edges are not counted"):
        assert distance(FORWARDS, np.zeros((2, 2))) == 0


def test_every_printed_label_is_accepted_back():
    for fit in (FORWARDS, series([np.eye(2), [[0, 0.3], [0, 0]]], 0.5, ("a", "b"))):
        for edge in jl.io.to_dataframe(fit).itertuples():
            assert fit.direct_effect(edge.cause, edge.effect) == pytest.approx(edge.strength)
            assert fit.precedes(edge.cause, edge.effect)
    with pytest.raises(ValueError, match="present step"):
        FORWARDS.direct_effect("x0", "x1[t-1]")


def test_a_total_effect_says_what_it_leaves_out():
    with pytest.warns(jl.JlingamWarning, match="impulse_responses"):
        assert FORWARDS.total_effect(0, 1) == 0
    assert FORWARDS.total_effect(1, 0) == 0  # no path at any lag, so no warning
    fit = series([[[0.5, 0], [0.8, 0.25]]], 2.0)
    assert fit.total_effect("x0[t-1]", "x1") == pytest.approx(0.5 * 2 + 0.8 + 2 * 0.25)
