import dataclasses

import jax
import numpy as np
import pytest

import jlingam as jl
from jlingam.adapt.best_graph import best_graph
from jlingam.data.fields import Past
from jlingam.data.groups import joined
from jlingam.data.incomplete import incomplete_table
from jlingam.runtime.jaxprs import opened, outline


@pytest.mark.core
def test_the_traced_program_stays_small():
    """Compile time goes with the number of equations."""
    traced = jax.make_jaxpr(jl.discover)(jax.ShapeDtypeStruct((1000, 10), np.float32))
    assert outline(opened(traced)).equations <= 4000


def test_a_table_may_have_a_past_groups_and_gaps_together():
    def recording(seed, slope, n):
        rng = np.random.default_rng(seed)
        X = rng.exponential(size=(n + 1, 2))
        X[1:, 1] += slope * X[1:, 0] + 0.6 * X[:-1, 0]
        X[rng.random(X.shape) < 0.1] = np.nan
        table = incomplete_table(np.hstack([X[1:], X[:-1]]), None)
        return dataclasses.replace(table, past=Past(np.zeros(len(table.values), np.float32), 1))

    table = joined([recording(0, 0.8, 900), recording(1, -0.8, 700)], ("up", "down"))
    expected = [[[0, 0, 0, 0], [slope, 0, 0.6, 0]] for slope in (0.8, -0.8)]
    fit = best_graph(table, "test", None, None, True)
    np.testing.assert_array_equal(fit.adjacency != 0, np.array(expected) != 0)
    np.testing.assert_allclose(fit.adjacency, expected, atol=0.1)

    resample = table._anonymous.resampled(np.uint32([1, 2]), 1600)
    counts = np.rint(1600 * np.asarray(resample.weights)).reshape(2, -1)
    assert counts.sum(axis=1).tolist() == [900, 700]
    assert np.corrcoef(counts[0, :899], counts[0, 1:900])[0, 1] > 0.7  # in runs of steps
    variances = (np.asarray(resample.compressed()) ** 2).sum(axis=1)
    np.testing.assert_allclose(variances, 1, atol=1e-4)
