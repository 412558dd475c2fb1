"""Hidden causes, loops and open edges, in every printout, export and picture.

The fits are made by hand, so nothing is estimated.
"""

import dataclasses
import html
import itertools
import json
import sys

import jax
import networkx
import numpy as np
import pytest
from matplotlib.figure import Figure

import jlingam as jl
from jlingam.graphs.comparison import Choice, Comparison
from jlingam.inference.resampling.support import Support
from jlingam.inference.resampling.verdicts import Verdict

NAMES = ["cost", "price", "sales", "<b>"]


def matrix(m, edges):
    effects = np.zeros((m, m), np.float32)
    for (cause, effect), strength in edges.items():
        effects[effect, cause] = strength
    return effects


def whole_fit(adjacency, loadings, equivalent=None, names=None):
    """Return a fit whose hidden causes and equivalent models are padded, as an estimator's are."""
    graph = jl.Fit.from_adjacency(adjacency, names, feedback=True)
    loadings = np.float32(np.column_stack([np.zeros(len(adjacency)), *loadings]))
    return jl.MixedFit(
        graph.adjacency,
        graph.order,
        graph.status,
        graph.names,
        hidden=loadings.T != 0,
        loadings=loadings,
        equivalents=np.stack([adjacency if equivalent is None else equivalent, adjacency]),
    )


MARKET = matrix(4, {(0, 1): 0.7, (1, 2): -0.8, (2, 1): 0.4, (2, 3): 0.6})
WHOLE = whole_fit(
    MARKET, [[0, 0, 2, -0.5]], MARKET + matrix(4, {(2, 3): -0.25, (0, 3): 0.3}), NAMES
)
DAG = matrix(4, {(0, 1): 0.7, (1, 2): -0.4, (0, 2): 0.2})
FACTOR = whole_fit(np.diag(np.full(9, 0.5, np.float32), -1), [np.linspace(-1, 1.25, 10)])


@pytest.fixture
def analysis_of(fixtures):
    """Return a maker of analyses whose checks pass, and whose ten resamples all repeat the fit."""
    saved = jl.io.load(fixtures / "saved_v1/analysis_of_hidden_causes.json")
    checks = dataclasses.replace(saved.assumptions, names=tuple(NAMES), bows=None)

    def make(fit, choice=None, rival=DAG, **support):
        B = np.asarray(fit.adjacency)
        figures = {"verdict": np.int32(B != 0), "frequency": np.float32(B != 0)} | support
        return jl.Analysis(
            fit,
            checks,
            None,
            Support(**figures, lower=B - 0.1, upper=B + 0.1, resamples=np.int32(10)),
            samples=jax.tree.map(lambda leaf: np.stack([leaf] * 10), fit),
            scale=np.float32([1, 2, 8, 1]),
            comparison=None if choice is None else Comparison(np.int32(choice), rival),
        )

    return make


def drawn(result, **options):
    figure = Figure(figsize=(7, 7), layout="constrained")
    ax = jl.plot.graph(result, ax=figure.subplots(), **options)
    figure.draw_without_rendering()
    return ax


def test_the_first_lines_say_that_a_whole_model_was_better(analysis_of):
    analysis = analysis_of(WHOLE, Choice.WHOLE_MODEL)
    lines = str(analysis).splitlines()
    assert lines[0].startswith("A model with 1 hidden cause and 1 loop fits decisively better")
    assert lines[1:3] == [  # the loadings are ranked in standard deviations
        "- hidden 1 -> <b> (-0.50), sales (2.0); found in 100%",
        "- loop: price -> sales -> price",
    ]
    assert lines[3].startswith("Believe")
    assert "would add cost -> sales; and lack sales -> price, sales -> <b>." in analysis.text()
    page = jl.io.to_html(analysis)
    opening = html.unescape(page.partition("<svg")[0])
    assert "<b>" not in page and all(line in opening for line in lines[:4])


@pytest.mark.parametrize(
    ("choice", "words"),
    [
        (None, "were not tried, so the edges assume that there are none"),
        (Choice.NO_SIGN, "no sign of hidden causes or loops"),
        (Choice.DAG, "were tried, and fit no better"),
    ],
)
def test_one_line_says_why_the_graph_is_a_dag(analysis_of, choice, words):
    analysis = analysis_of(jl.Fit.from_adjacency(DAG, NAMES), choice)
    first, second, blank = analysis.text().splitlines()[:3]
    assert first.startswith("Believe all 3") and words in second and not blank
    checks = dataclasses.replace(analysis.assumptions, dependent=~np.eye(4, dtype=bool))
    advice = dataclasses.replace(analysis, assumptions=checks).text()
    assert ("Try discover with hidden=True" in advice) == (choice is None)


def test_a_model_that_is_about_as_good_is_compared_edge_by_edge(analysis_of):
    analysis = analysis_of(jl.Fit.from_adjacency(DAG, NAMES), Choice.EITHER, MARKET)
    assert "only the edges that both have" in str(analysis).splitlines()[1]
    assert "Disputed: cost -> sales. Only in the other model: sales -> price, sales -> <b>." in str(
        analysis
    )
    frame = jl.io.to_dataframe(analysis)
    assert frame[frame.disputed][["cause", "effect"]].values.tolist() == [["cost", "sales"]]
    assert frame.rival_strength.tolist() == [0.7, 0, -0.8] and frame.attrs["comparison"] == "either"
    assert "Disputed: cost -> sales" in jl.io.to_dot(analysis)


def test_an_arrow_of_a_two_way_pair_is_never_said_to_be_reversed(analysis_of):
    verdict, frequency = np.int32(MARKET != 0), np.float32(MARKET != 0)
    verdict[1, 2], frequency[1, 2] = Verdict.DIRECTION, 0.7
    fit = jl.Fit.from_adjacency(MARKET, NAMES, feedback=True)
    analysis = analysis_of(fit, verdict=verdict, frequency=frequency)
    assert "absent in 30%" in str(analysis) and "reversed in" not in str(analysis)
    assert "Hidden causes were not tried" in str(analysis)
    legend = [text.get_text() for text in drawn(analysis).get_legend().texts]
    assert "existence uncertain" in legend and "direction uncertain" not in legend


def test_a_fit_prints_its_loops_and_open_edges():
    lines = WHOLE.text().splitlines()
    assert lines[0].endswith("cost, {price, sales}, <b>")
    assert "  sales -> <b> could be 0.600 or 0.350" in lines
    assert "  cost -> <b> could be 0 or 0.300 (absent here)" in lines
    ring = matrix(4, {(0, 2): 0.5, (2, 1): 0.5, (1, 0): 0.5})
    assert "loop: x0 -> x2 -> x1 -> x0" in str(jl.Fit.from_adjacency(ring, feedback=True))
    tangle = jl.Fit.from_adjacency(ring + matrix(4, {(1, 2): 0.2}), feedback=True)
    assert "loops among x0, x1, x2" in str(tangle)


def test_an_effect_says_when_it_is_open_or_passes_a_loop(analysis_of):
    analysis = analysis_of(WHOLE, Choice.WHOLE_MODEL)
    through_loop = str(analysis.effect("cost", "sales"))
    assert f"is {0.7 * -0.8 / (1 + 0.8 * 0.4):.3f}" in through_loop
    assert "at equilibrium" in through_loop and "open" not in through_loop
    assert "Some have both, as in a loop" in str(analysis.effect("price", "sales"))
    undecided = analysis.effect("sales", "<b>")
    assert "is open: it could be 0.600 or 0.350" in str(undecided)
    assert jl.io.to_dataframe(undecided).could_be.tolist() == ["0.600 or 0.350"]


def test_the_checks_say_what_a_hidden_cause_kept_them_from_testing(analysis_of):
    checks = analysis_of(WHOLE).assumptions
    confounded = dataclasses.replace(checks, confounded=np.arange(4) > 1)
    assert "could pass unseen in sales, <b>." in confounded.verdict()
    assert "unseen" not in checks.verdict()


def test_a_factor_takes_one_line_and_the_details_have_all_its_loadings():
    assert "hidden 1 -> x9 (1.2), x0 (-1.0), x8 (1.0)," in str(FACTOR)
    assert "and 3 more" in str(FACTOR) and "loading on" not in str(FACTOR)
    rows = FACTOR.text().partition("loading on")[2].splitlines()[1:10]
    expected = np.delete(np.linspace(-1, 1.25, 10), 4)
    np.testing.assert_allclose([float(row.split()[1]) for row in rows], expected)


def test_a_resample_has_a_hidden_cause_if_it_has_most_of_its_variables(analysis_of):
    analysis = analysis_of(WHOLE, Choice.WHOLE_MODEL)
    hidden, status = np.array(analysis.samples.hidden), np.zeros(10, int)
    hidden[:3, 1], hidden[3:5, 1], status[8:] = [0, 1, 1, 1], [1, 1, 1, 0], 2
    samples = dataclasses.replace(analysis.samples, hidden=hidden, status=status)
    assert "found in 75%" in str(dataclasses.replace(analysis, samples=samples))


def test_exports_have_the_loadings_loops_and_open_values(analysis_of):
    analysis = analysis_of(WHOLE, Choice.WHOLE_MODEL)
    frame = jl.io.to_dataframe(analysis).set_index(["cause", "effect"])
    assert frame.loc["hidden 1"][["strength", "standardized"]].values.tolist() == [
        [2, 0.25],
        [-0.5, -0.5],
    ]
    assert set(frame[frame.in_loop].index) == {("price", "sales"), ("sales", "price")}
    assert frame[frame.open].could_be.tolist() == ["0.600 or 0.350", "0 or 0.300"]
    assert len(frame[frame.supported]) == 4

    document = json.loads(jl.io.to_json(analysis))
    assert document["hidden_causes"][0]["loadings"] == [2, -0.5]
    assert (document["loops"], document["comparison"]) == ([["price", "sales"]], "whole_model")
    assert {"cause": "cost", "effect": "<b>", "values": [0, 0.3]} in document["open_edges"]

    graph = networkx.parse_gml(networkx.generate_gml(jl.io.to_networkx(analysis)))
    assert graph["hidden 1"]["sales"]["weight"] == 2 and not graph.has_edge("cost", "<b>")
    assert len(graph.graph["open_edges"]) == 2 and len(list(networkx.simple_cycles(graph))) == 1
    dot = jl.io.to_dot(analysis)
    assert '"hidden 1" -> "<b>" [label="-0.5", style=dashed]' in dot
    assert '"cost" -> "<b>" [label="0 or 0.300", style=dotted, color=gray50' in dot


@pytest.mark.parametrize("has_graphviz", [True, False])
@pytest.mark.parametrize("fit", [WHOLE, FACTOR], ids=["market", "factor"])
def test_every_arrow_and_label_can_be_seen(fit, has_graphviz, monkeypatch, quiet):
    if not has_graphviz:
        monkeypatch.setitem(sys.modules, "pygraphviz", None)
    ax = drawn(fit)
    assert len(ax.lines) == len(jl.io.to_dataframe(fit))
    assert len(ax.texts) == len(fit.labels) + 1 + len(ax.lines)
    for a, b in itertools.combinations(ax.texts, 2):
        assert not a.get_window_extent().overlaps(b.get_window_extent())
    for node, line in itertools.product(ax.texts[: len(fit.labels) + 1], ax.lines):
        assert not node.get_window_extent().count_contains(
            ax.transData.transform(line.get_xydata())
        )
    pair = jl.Fit.from_adjacency(MARKET[1:3, 1:3], feedback=True)
    for options in ({}, {"tiers": [[0, 1]]}, {"positions": {0: (0, 0), 1: (1, 0)}}):
        one, other = (line.get_xydata() for line in drawn(pair, **options).lines)
        assert np.hypot(*(one[len(one) // 2] - other).T).min() > 8


def test_pictures_mark_what_is_open_and_give_the_loadings(analysis_of):
    ax = drawn(analysis_of(WHOLE, Choice.WHOLE_MODEL), edge_labels="standardized")
    assert {"4.8 or 2.8", "0 or 0.30", "0.25", "−0.50"} <= {text.get_text() for text in ax.texts}
    assert sum(line.get_linestyle() != "-" for line in ax.lines) == 2
    assert [text.get_text() for text in drawn(WHOLE, compare=MARKET).get_legend().texts] == [
        "in both",
        "only in the first",
    ]
    ax = jl.plot.effects(WHOLE, ax=Figure().subplots())
    order = np.asarray(WHOLE.order)
    np.testing.assert_array_equal(
        ax.images[0].get_array().filled(0)[:, 4], WHOLE.loadings[order, 1]
    )
    assert sum(text.get_text() == "?" for text in ax.texts) == 2
