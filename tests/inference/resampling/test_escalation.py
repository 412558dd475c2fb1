"""Resampling a series that needs 64 bits."""

import jax
import matplotlib.pyplot
import numpy as np
import pytest
import scipy.signal

import jlingam as jl

KEY = jax.random.key(0)


@pytest.fixture(scope="module")
def smooth():
    """Each value is nearly a linear function of the two before it."""
    shocks = np.random.default_rng(0).laplace(size=(1000, 4))
    shocks[:, 1] += 0.8 * shocks[:, 0]
    return scipy.signal.lfilter([1], [1, -1.996, 0.998**2], shocks, axis=0)


def test_no_exception_passes_through_the_callers_estimator(smooth):
    errors, precisions = [], set()

    def estimator(X, key=None):
        if key is not None:  # this cannot be traced, so the resamples reuse the first fit's steps
            np.asarray(jax.random.key_data(key))
        precisions.add(jax.config.jax_enable_x64)
        try:
            return jl.discover_series(X)
        except BaseException as error:
            errors.append(error)
            raise

    result = jl.bootstrap(KEY, smooth, estimator=estimator, replicates=3)
    assert not errors and precisions == {False, True}
    assert result.edge_frequency[1, 0] == 1 and result.samples.adjacency.dtype == np.float32


def test_postponed_p_values_come_back_in_32_bits(smooth, monkeypatch, quiet):
    monkeypatch.setattr("jlingam.inference.resampling.support._MOST", 3)
    monkeypatch.setattr("jlingam.inference.resampling.support._ROUND", 3)
    reliability = jl.analyze(KEY, smooth, estimator=jl.discover_series).reliability
    assert reliability.replicates[6] == 3 and reliability.p_value[0, 1, 0] > 0.5
    assert {leaf.dtype.itemsize for leaf in jax.tree.leaves(reliability)} <= {1, 4}


def test_its_graph_is_drawn_with_standardised_strengths(smooth):
    axes = jl.plot.graph(jl.discover_series(smooth), data=smooth)
    assert {"x0", "x1"} <= {text.get_text() for text in axes.texts}
    matplotlib.pyplot.close("all")
