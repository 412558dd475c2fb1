import itertools
import sys

import numpy as np
import pytest
from matplotlib.figure import Figure

import jlingam as jl

CHAIN = jl.Fit.from_adjacency(np.diag([0.5, -2, 300], -1), list("abcd"))


def drawn(result, size=(6, 6), **options):
    figure = Figure(figsize=size, layout="constrained")
    ax = jl.plot.graph(result, ax=figure.subplots(), **options)
    figure.draw_without_rendering()
    return ax


def places(ax):
    return {text.get_text(): np.array(text.get_position()) for text in ax.texts}


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def random_fit(m, degree=3):
    rng = np.random.default_rng(m)
    order = rng.permutation(m)
    effects = np.tril(rng.random((m, m)) < degree / m, -1) * rng.normal(size=(m, m))
    return jl.Fit.from_adjacency(effects[np.ix_(order, order)])


def points_of(line):
    return line.get_transform().transform(line.get_xydata())


def crosses(points, text):
    return text.get_window_extent().count_contains(points) > 0


@pytest.mark.parametrize("m", [5, 20, 50])
def test_edges_go_around_nodes_and_labels_lie_clear(m):
    fit = random_fit(m)
    ax = drawn(fit, size=(9, 7))
    nodes, labels = ax.texts[:m], ax.texts[m:]
    lines = list(map(points_of, ax.lines))
    assert len(lines) == len(fit.edges()) and len(labels) == len(lines) * (m < 50)
    assert not any(crosses(line, node) for line in lines for node in nodes)
    assert not any(
        a.get_window_extent().overlaps(b.get_window_extent())
        for a, b in itertools.combinations(ax.texts, 2)
    )
    for (k, label), (other, line) in itertools.product(enumerate(labels), enumerate(lines)):
        assert other == k or not crosses(line, label)
    for (cause, effect, _), line in zip(fit.edges(), ax.lines, strict=True):
        start, end = line.get_xydata()[[0, -1]]
        assert start[1] > end[1] - 12
        assert np.abs(start - nodes[cause].get_position()).max() < 20
        assert np.abs(end - nodes[effect].get_position()).max() < 30


def test_width_follows_the_standardized_strength_and_a_head_gives_the_sign(known):
    X, effects = known
    units = np.array([1e-3, 1, 1e4, 5, 0.1])
    fit = jl.Fit.from_adjacency(effects * units[:, None] / units[None])
    ax = drawn(fit, data=X * units, edge_labels="standardized")
    sizes = np.array([effects[i, j] * X[:, j].std() / X[:, i].std() for j, i, _ in fit.edges()])
    widths = [line.get_linewidth() for line in ax.lines]
    assert np.corrcoef(widths, np.minimum(np.abs(sizes), 1))[0, 1] > 0.9999
    written = [float(text.get_text().replace("−", "-")) for text in ax.texts[5:]]
    np.testing.assert_allclose(written, sizes, rtol=0.05)
    assert [head.get_facecolor() == (1, 1, 1, 1) for head in ax.patches[5:]] == list(sizes < 0)
    assert len({line.get_linewidth() for line in drawn(fit).lines}) == 1


def test_tiers_positions_labels_and_subsets():
    at = places(drawn(CHAIN, tiers=[["d"], ["a", "b"]], labels={"c": "the\nthird"}))
    assert at["d"][1] > at["a"][1] == at["b"][1] and "the\nthird" in at
    given = {"a": (0, 0), "b": (2, 0), "c": (1, 0), 3: (1, 1)}
    ax = drawn(CHAIN, positions=given)
    at = places(ax)
    unit = at["c"][0] - at["a"][0]
    np.testing.assert_allclose(
        [(at[name] - at["a"]) / unit for name in "abcd"], list(given.values()), atol=1e-3
    )
    assert not crosses(points_of(ax.lines[0]), ax.texts[2])  # a -> b goes around c
    ax = drawn(CHAIN, variables=["a", "b", "d"], edge_labels=False, legend=False)
    assert list(places(ax)) == ["a", "b", "d"] and len(ax.lines) == 1 and not ax.get_legend()


def test_separate_parts_keep_their_positions():
    given = {0: (0, 0), 1: (9, 0), 2: (0, 3)}
    at = np.array(
        list(places(drawn(jl.Fit.from_adjacency(np.zeros((3, 3))), positions=given)).values())
    )
    np.testing.assert_allclose(
        9 * (at - at[0]) / (at[1, 0] - at[0, 0]), [*given.values()], atol=0.01
    )


def test_two_graphs_are_compared_by_name():
    other = np.zeros((4, 4))
    other[[2, 2, 0], [3, 1, 3]] = 1  # a -> b, c -> b, a -> d
    ax = drawn(CHAIN, compare=jl.Fit.from_adjacency(other, list("dcba")), titles=("ours", "theirs"))
    kinds = ["in both", "only in ours", "only in theirs", "as in ours; reversed in theirs"]
    handles = ax.get_legend().legend_handles
    colours = {handle.get_color(): kind for handle, kind in zip(handles, kinds, strict=True)}
    assert (
        legend(ax) == kinds and len({handle._unscaled_dash_pattern[1] for handle in handles}) == 4
    )
    assert [colours[line.get_color()] for line in ax.lines] == [kinds[k] for k in (0, 3, 1, 2)]
    assert legend(drawn(CHAIN, compare=jl.simulate.model(CHAIN.adjacency))) == ["in both"]


def test_without_graphviz_causes_still_stand_above_their_effects(monkeypatch):
    monkeypatch.setitem(sys.modules, "pygraphviz", None)
    fit = random_fit(12)
    with pytest.warns(jl.JlingamWarning, match="pip install pygraphviz"):
        at = places(drawn(fit))
    assert all(at[f"x{cause}"][1] > at[f"x{effect}"][1] for cause, effect, _ in fit.edges())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"variables": ["a", "e"]}, "no variable named 'e'"),
        ({"variables": "ab"}, "must be a list"),
        ({"variables": []}, "at least one"),
        ({"tiers": [["a"], ["a", "b"]]}, "a is listed twice"),
        ({"positions": {"a": (0, 0)}}, "lacks b, c, d"),
        ({"positions": dict.fromkeys("abcd", (0, 0))}, "the same"),
        ({"positions": dict.fromkeys("abcd", (0, np.nan))}, "finite"),
        ({"labels": ["A"]}, "must be a dict"),
        ({"edge_labels": "standardized"}, "data="),
        ({"compare": np.zeros((3, 3))}, "no variable in common"),
        ({"compare": CHAIN, "titles": "one"}, "two different names"),
        ({"merge_lags": True}, "time series"),
    ],
)
def test_a_bad_choice_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        drawn(CHAIN, **options)
