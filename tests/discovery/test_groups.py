import functools

import jax
import numpy as np
import pandas
import polars
import pyarrow
import pytest
import scipy.stats

import jlingam as jl
from jlingam.base.spec import Design, Spec
from jlingam.data.read import Method, read
from jlingam.stats.regression.grouped import regressions

NAMES, LABELS, SIZES = list("abcd"), ["north", "east", "south"], [120, 250, 60]
EFFECTS = np.zeros((3, 4, 4))
EFFECTS[:, [0, 1, 3], [2, 0, 1]] = [0.8, -0.7, 0.6]
EFFECTS[:, 0, 2] = [0.9, -0.7, 0.9]  # cancels if the rows are pooled
EDGES = EFFECTS[0] != 0


def tables(seed, effects=EFFECTS, sizes=SIZES):
    rng = np.random.default_rng(seed)
    laws = [rng.laplace, rng.exponential, lambda size: rng.uniform(-2, 2, size)]
    return [
        np.linalg.solve(np.eye(4) - B, law(size=(4, n))).T + 10 * rng.normal(size=4)
        for B, law, n in zip(effects, laws, sizes, strict=True)
    ]


def frame(seed):
    parts = zip(tables(seed), LABELS, strict=True)
    return pandas.concat(
        pandas.DataFrame(X, columns=NAMES).assign(site=label) for X, label in parts
    )


def test_one_graph_has_each_groups_own_regressions(precision):
    groups = tables(0)
    fit = jl.discover_groups(groups)
    test = jl.wald_test(groups, fit)
    slopes = [scipy.stats.linregress(X[:, 2], X[:, 0]).slope for X in groups]
    assert ((fit.adjacency != 0) == EDGES[None]).all() and fit.adjacency.dtype == precision
    np.testing.assert_allclose(fit.direct_effect(2, 0), slopes, rtol=1e-4)
    assert np.argwhere(fit.differs).tolist() == [[0, 2]] and "groups: x2 -> x0." in repr(fit)
    assert jl.graphs.structural_hamming_distance(fit, EDGES) == 0
    alone = jl.wald_test(groups[2], fit.of_group(2))
    np.testing.assert_allclose(test.standard_error[2], alone.standard_error, rtol=1e-3)


def test_units_and_the_order_of_rows_columns_and_groups_do_not_matter():
    groups, columns = tables(1), [2, 0, 3, 1]
    fit = jl.discover_groups(groups)
    changed = [(X[::-1] * 1e3**k + 1e6)[:, columns] for k, X in enumerate(groups)][::-1]
    again = jl.discover_groups(changed).adjacency[::-1]
    np.testing.assert_allclose(again, fit.adjacency[:, columns][:, :, columns], rtol=1e-3)


def test_a_frame_is_split_by_its_column(tmp_path, quiet):
    rows = frame(0).sort_values("a")
    rows.to_csv(tmp_path / "sites.csv", index=False)
    listed = jl.discover_groups(tables(0))
    shuffled = {
        label: part[NAMES[k:] + NAMES[:k]] for k, (label, part) in enumerate(rows.groupby("site"))
    }
    for fit in (
        jl.discover_groups(rows, group="site"),
        jl.discover_groups(jl.read_table(tmp_path / "sites.csv"), group="site"),
        jl.discover_groups(shuffled),
        jl.discover_groups(polars.from_pandas(rows), group="site"),
        jl.discover_groups(pyarrow.Table.from_pandas(rows, preserve_index=False), group="site"),
    ):
        assert fit.names == tuple(NAMES)
        np.testing.assert_allclose(fit.of_group("east").adjacency, listed.adjacency[1], atol=1e-4)


def test_groups_that_agree_share_their_evidence_and_are_seldom_said_to_differ():
    weak = np.stack([EFFECTS[0]] * 3)
    weak[:, 3, 1] = 0.3
    fits = [jl.discover_groups(tables(seed, weak)) for seed in range(60)]
    assert np.mean([((f.adjacency[0] != 0) == EDGES).all() for f in fits]) >= 0.85
    assert np.mean([fit.differs.any() for fit in fits]) <= 0.12


def test_a_shared_slope_costs_one_parameter_and_opposite_ones_cost_more():
    def penalty(correlations):
        grams = np.array([[[1, r], [r, 1]] for r in correlations])
        arrays = grams, np.full(len(grams), 500.0), 1, np.array([True, False])
        return jax.jit(regressions)(*map(jax.numpy.asarray, arrays)).penalty

    assert penalty([0.3] * 8) == pytest.approx(np.log(4000) + 2 * np.log(4), abs=1)
    assert penalty([0.3, -0.3] * 4) > 3 * np.log(4000)


def test_a_resample_keeps_each_groups_share():
    table = read(tables(0, sizes=[12, 20, 8]), Spec(Design.GROUPS), Method("test")).table
    counts = 80 * np.asarray(table.resampled(np.uint32([1, 2]), 80).weights).reshape(3, -1)
    np.testing.assert_allclose(counts, counts.round(), atol=1e-5)
    assert counts.round().sum(axis=1).tolist() == [24, 40, 16] and not counts[2, 8:].any()


def test_the_analysis_supports_an_edge_of_either_sign(quiet, ten_resamples):
    rows = frame(0)
    analysis = jl.analyze(
        jax.random.key(0),
        rows,
        estimator=lambda X: jl.discover_groups(X, group="site"),
    )
    np.testing.assert_array_equal(analysis.supported, EDGES)
    edge = jl.io.to_dataframe(analysis).iloc[0]
    assert edge.differs and edge["strength in east"] < -0.6 and abs(edge.strength) < 0.2
    effect, east = analysis.effect("c", "a"), analysis.fit.groups.index("east")
    assert effect.upper[east] < -0.5 and effect.lower.max() > 0.5 and "in east" in repr(effect)
    assert analysis.assumptions.trustworthy and "c -> a." in repr(analysis)
    assert jl.io.from_json(jl.io.to_json(analysis)) == analysis
    assert sum(text.get_text().endswith("*") for text in jl.plot.graph(analysis).texts) == 1


def test_under_vmap_a_bad_group_spoils_only_its_own_fit():
    stack = np.stack([tables(0, sizes=[100] * 3)] * 2)
    stack[1, 2, :, 3] = 1
    plain = functools.partial(jl.discover_groups, adapt=False)  # test_recordings maps the remedies
    fits = jax.vmap(plain)(stack)
    np.testing.assert_allclose(fits.adjacency[0], plain(stack[0]).adjacency, atol=1e-3)
    assert fits.status.tolist() == [0, 2] and fits.differs[0].sum() == 1


def test_simulated_groups_have_their_own_models_and_lengths():
    groups = jl.simulate.groups(jax.random.key(0), EFFECTS[:2], [5000, 4000])
    slopes = [np.polyfit(X[:, 2], X[:, 0], 1)[0] for X in groups]
    assert list(map(len, groups)) == [5000, 4000] and slopes == pytest.approx([0.9, -0.7], abs=0.06)


@pytest.mark.parametrize(
    ("data", "group", "message"),
    [
        ([tables(0)[0], tables(0)[1][:, :3]], None, "same columns"),
        ([frame(0)[list("abc")], frame(0)[list("abd")]], None, "columns 'c', 'd'"),
        (
            frame(0).assign(b=lambda f: f.b.where(f.site != "east", 1)),
            "site",
            "group 'east': Constant column 'b'",
        ),
        (frame(0).iloc[:125], "site", "group 'east': Too few rows"),
        (frame(0).replace("east", None), "site", "no value in 'site'"),
        (frame(0), "sight", "Did you mean 'site'"),
        (tables(0)[0], None, "list of tables"),
    ],
)
def test_bad_input_is_named(data, group, message):
    with pytest.raises(ValueError, match=message):
        jl.discover_groups(data, group=group)


def test_a_small_group_does_not_cap_the_parents_of_a_large_one():
    rng = np.random.default_rng(0)
    effects = np.zeros((3, 4, 4))
    effects[:, 3, :3] = 0.8
    groups = [rng.laplace(size=(n, 4)) @ (np.eye(4) + effects[0]).T for n in (250, 240, 8)]
    assert ((jl.discover_groups(groups).adjacency != 0) == (effects != 0)).all()


def test_groups_that_disagree_are_not_exported_as_their_mean():
    fit = jl.discover_groups(dict(zip(["north side", "1.0", "007"], tables(0), strict=True)))
    low, high = fit.direct_effect(2, 0).min(), fit.direct_effect(2, 0).max()
    assert f'"x2" -> "x0" [label="{low:.3g} to {high:.3g} (differs)"]' in jl.io.to_dot(fit)
    edge = jl.io.to_networkx(fit).edges["x2", "x0"]
    assert edge["strength_in_north_side"] > 0
    assert fit.of_group("007") == fit.of_group(2) == fit.of_group("7")
