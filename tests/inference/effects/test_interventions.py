import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import jlingam as jl

NAMES = ["c", "a", "d", "b"]
EFFECTS = np.array([[0, 0.5, 0, -2], [0, 0, 0, 0], [3, 0, 0, 0.25], [0, 1.5, 0, 0]])
FIT = jl.Fit.from_adjacency(EFFECTS, NAMES)
NOISE = np.random.default_rng(0).laplace(size=(50, 4)) + 7
X = np.linalg.solve(np.eye(4) - EFFECTS, NOISE.T).T


def simulated(settings):
    """Run the equations again, with the same noise."""
    effects, noise = EFFECTS.copy(), NOISE.copy()
    for name, value in settings.items():
        effects[NAMES.index(name)], noise[:, NAMES.index(name)] = 0, value
    return np.linalg.solve(np.eye(4) - effects, noise.T).T


@pytest.mark.parametrize("settings", [{}, {"b": 2}, {"c": -1.0, "a": np.arange(50)}, {"d": 0}])
def test_each_row_keeps_its_noise(settings):
    expected = simulated(settings)
    np.testing.assert_allclose(jl.intervene(X, FIT, settings), expected, atol=1e-4)
    jitted = jax.jit(lambda X, settings: jl.intervene(X, FIT, settings))(X, settings)
    np.testing.assert_allclose(jitted, expected, atol=1e-3)


def test_what_is_set_or_upstream_is_exact_even_for_one_row():
    row = X[:1] + 1e9
    found = jl.intervene(row, FIT, {"b": 1e9 + 0.1})
    assert found[0, 3] == 1e9 + 0.1 and found[0, 1] == row[0, 1]


def test_a_hidden_cause_stays_in_the_noise():
    mixed = jl.MixedFit.from_edges(EFFECTS, [("a", "d")], NAMES)
    np.testing.assert_allclose(jl.intervene(X, mixed, {"a": 1}), simulated({"a": 1}), atol=1e-4)


def test_tables_keep_their_kind_and_labels(tmp_path):
    frame = pd.DataFrame(X, columns=NAMES, index=np.arange(100, 150))
    frame.to_csv(tmp_path / "table.csv", index=False)
    columns = dict(zip(NAMES, X.T, strict=True))
    tables = frame, pl.DataFrame(columns), pa.table(columns), jl.read_table(tmp_path / "table.csv")
    for table in tables:
        found = jl.intervene(table, jl.Fit.from_adjacency(EFFECTS), {"b": 2})
        assert type(found) is type(table)
        assert list(getattr(found, "column_names", found.columns)) == NAMES
        np.testing.assert_allclose(np.asarray(found), simulated({"b": 2}), atol=1e-4)
    assert jl.intervene(frame, FIT, {"b": 2}).index.equals(frame.index)


def test_the_gradient_is_the_total_effect():
    frame = pd.DataFrame(X, columns=NAMES)
    slope = jax.grad(lambda b: jl.intervene(frame, FIT, {"b": b})[:, 2].mean())
    np.testing.assert_allclose(jax.vmap(slope)(jnp.arange(3.0)), -2 * 3 + 0.25, rtol=1e-6)


def test_derivatives_in_the_rows_and_the_strengths(check_derivatives):
    def moved(X, effects, value):
        return jl.intervene(X, dataclasses.replace(FIT, adjacency=effects), {"b": value})

    check_derivatives(moved, X, EFFECTS, NOISE[:, 0], step=1e-4)


def test_a_missing_cell_spoils_only_what_depends_on_it():
    gaps = X.copy()
    gaps[0, 0] = gaps[1, 3] = np.nan
    found = jl.intervene(gaps, dataclasses.replace(FIT, missing=np.ones(4)), {"c": 1})
    assert np.argwhere(np.isnan(found)).tolist() == [[0, 2], [1, 3]]
    with pytest.raises(ValueError, match="Missing value"):
        jl.intervene(gaps, FIT, {"c": 1})


@pytest.mark.parametrize(
    ("rows", "settings", "message"),
    [
        (X, {"e": 1}, "no variable named 'e'"),
        (X, {"a": 1, 1: 2}, "'a' is set twice"),
        (X, {"a": [1, 2]}, "each of the 50 rows"),
        (X, {"a": np.nan}, "'a' must be finite"),
        (X, {"a": "high"}, "'a' must be finite"),
        (X, [("a", 1)], "must be a dict"),
        (X[0], {"a": 1}, "must be a table"),
        (X[:, :3], {"a": 1}, "X has 3 columns"),
        (pd.DataFrame(X, columns=sorted(NAMES)), {"a": 1}, "but the fit has"),
    ],
)
def test_bad_input_is_named(rows, settings, message):
    with pytest.raises(ValueError, match=message):
        jl.intervene(rows, FIT, settings)
