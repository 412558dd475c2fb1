"""`discover` reads a series, groups and experiments by its options, and the fit keeps how."""

import jax
import numpy as np
import pandas
import pytest

import jlingam as jl

NAMES = list("abcd")
CHAIN = np.diag([0.8, -0.7, 0.6], -1)


def rows(seed, n, effects=CHAIN):
    noise = np.random.default_rng(seed).laplace(size=(4, n))
    return pandas.DataFrame(np.linalg.solve(np.eye(4) - effects, noise).T, columns=NAMES)


def labelled(tables):
    return pandas.concat([X.assign(site=f"s{k}") for k, X in enumerate(tables)], ignore_index=True)


def test_lags_make_a_series_whose_effects_stand_side_by_side():
    X = rows(0, 1000)
    X["d"] += 0.5 * np.roll(X.a, 2)
    fit = jl.discover(X, lags=3)
    assert fit == jl.discover_series(X) and type(fit) is jl.Fit and fit.lags == 3
    np.testing.assert_array_equal(fit.effects, np.hstack([fit.adjacency, *fit.lagged]))
    assert fit.effects[3, fit.index("a[t-2]")] == pytest.approx(0.5, abs=0.1)


def test_a_group_column_or_several_tables_make_groups():
    tables = [rows(k, 250, sign * CHAIN) for k, sign in enumerate([1, -1, 1])]
    by_column, by_list = jl.discover(labelled(tables), group="site"), jl.discover(tables)
    assert by_list == jl.discover_groups(tables) and by_column.groups == ("s0", "s1", "s2")
    np.testing.assert_array_equal(by_column.adjacency, by_list.adjacency)
    np.testing.assert_allclose(by_list.direct_effect("a", "b"), [0.8, -0.8, 0.8], atol=0.2)
    # The fit knows its column, and that tables which are split already lack it.
    for X in (labelled(tables), dict(zip(by_column.groups, tables, strict=True))):
        estimate = jl.wald_test(X, by_column).estimate
        np.testing.assert_allclose(estimate, by_column.adjacency, atol=1e-4)


def test_targets_make_experiments():
    targets = [[], [1], [2], [3]]
    tables = jl.simulate.experiments(jax.random.key(0), jl.simulate.model(CHAIN), 250, targets)
    stated, found = jl.discover(tables, targets=targets), jl.discover(tables, targets="find")
    assert stated == jl.discover_experiments(tables, targets=targets)
    assert found == jl.discover_experiments(tables)
    np.testing.assert_array_equal(found.found, stated.stated)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"lags": -1}, "lags must be"),
        ({"periods": 12}, "need lags"),
        ({"drivers": "a"}, "need lags"),
        ({"lags": 1, "categorical": "a"}, "cannot have categories"),
        ({"lags": 1, "categorical": 0}, "cannot have categories"),
        ({"group": "site", "own_strengths": False}, "needs lags"),
        ({"group": "site", "targets": "find", "lags": 1}, "Experiments take no"),
        ({"group": "site", "targets": "find", "missing": True}, "Experiments take no"),
        ({"group": "site", "targets": "find", "weights": np.ones(100)}, "Experiments take no"),
        ({"group": "site", "targets": "find", "own_strengths": True}, "share their strengths"),
        ({"group": "site", "targets": "a"}, "targets must be"),
        ({"targets": "find"}, "list of tables"),
    ],
)
def test_options_that_do_not_combine_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        jl.discover(labelled([rows(0, 50), rows(1, 50)]), **options)


def test_a_mask_of_drivers_must_fit_the_table():
    with pytest.raises(ValueError, match="must have 4 entries, not 2"):
        jl.discover(rows(0, 100), lags=1, drivers=np.array([False, True]))


def test_a_plain_fit_has_none_of_the_further_parts():
    fit = jl.Fit.from_adjacency(CHAIN)
    assert fit.lagged is fit.differs is fit.found is fit.group is fit.categories is None
    assert fit.multidirected == () and fit.bows() == [] and not fit.bidirected.any()
    with pytest.raises(ValueError, match="no groups"):
        fit.of_group(0)
    with pytest.raises(ValueError, match="time series"):
        fit.impulse_responses()
