"""The text for dagitty and lavaan, read back by the rules of their grammars. Nothing is fitted."""

import dataclasses
import itertools
import re

import networkx
import numpy as np
import pytest

import jlingam as jl

NAMES = ["a b", "a.b", "a-b", 'q"x', "it's", "a\\", 'b\\"c', "x\nv ~ w", "#c", "p+q", "u -> v"]
NAMES += ["{z}", "1st", "体重", "if", "efa", "hidden.1", "node", "node_", "__proto__"]
CHAIN = np.eye(len(NAMES), k=-1)
QUOTED = r'"((?:\\"|[^"\x00-\x1f])++)"'  # only a quote has an escape


def model(edges, loadings=None, names=None):
    fit = jl.Fit.from_adjacency(edges, names or list("abcde")[: len(edges)], feedback=True)
    if loadings is None:
        return fit
    loadings = np.array(loadings, float)
    return dataclasses.replace(fit, hidden=loadings != 0, loadings=loadings.T)


def read_dagitty(result):
    first, *lines, last = jl.io.to_dagitty(result).splitlines()
    assert (first, last) == ("dag {", "}")
    graph = networkx.DiGraph()
    for line in lines:
        *ends, marks = re.fullmatch(rf"  {QUOTED}(?: -> {QUOTED})?(?: \[(.*)\])?", line).groups()
        cause, effect = (end and end.replace('\\"', '"') for end in ends)
        if effect:
            graph.add_edge(cause, effect, marks=marks)
        else:
            graph.add_node(cause, marks=marks)
    return graph


def read_lavaan(result):
    """Return {(left, operator, right): modifier}."""
    terms = {}
    for line in jl.io.to_lavaan(result).splitlines():
        if statement := line.partition("#")[0].strip():
            left, operator, right = statement.split(" ", 2)
            for term in right.split(" + "):
                modifier, _, name = term.rpartition("*")
                assert all(re.fullmatch(r"[^\W\d_][\w.]*", own) for own in (left, name))
                terms.setdefault((left, operator, name), modifier)
    return terms


def test_no_name_changes_the_graph_for_dagitty():
    graph = read_dagitty(model(CHAIN, [np.arange(len(NAMES)) < 3], NAMES))
    *observed, hidden = graph
    assert set(graph.edges) == {*itertools.pairwise(observed), *((hidden, v) for v in observed[:3])}
    assert graph.nodes[hidden]["marks"] == "latent"
    renamed = [old for old, new in zip(NAMES, observed, strict=True) if old != new]
    assert renamed == ["a\\", "x\nv ~ w", "node", "__proto__"]


def test_no_name_changes_the_model_for_lavaan():
    fit = model(CHAIN, [np.arange(len(NAMES)) < 3], NAMES)
    terms = read_lavaan(fit)
    hidden, *observed = [left for left, kind, right in terms if kind == "~~" and left == right]
    assert len({hidden, *observed} - {"if", "efa"}) == len(NAMES) + 1
    assert [(j, i) for i, kind, j in terms if kind == "~"] == list(itertools.pairwise(observed))
    assert [key for key in terms if key[1] == "=~"] == [(hidden, "=~", v) for v in observed[:3]]
    kept = [old for old, new in zip(NAMES, observed, strict=True) if old == new]
    assert kept == ["a.b", "体重", "hidden.1", "node", "node_"]
    text = jl.io.to_lavaan(fit)
    assert "# X1st is 1st\n" in text and not set(text) & set("\"'\\")


def test_lavaan_is_kept_from_adding_covariances():
    edges = np.zeros((5, 5))
    edges[2, :2] = edges[3, 1] = 1  # a -> c <- b -> d, and e is alone
    zeros = {i + j for (i, _, j), value in read_lavaan(model(edges)).items() if value == "0"}
    assert zeros == {"ab", "ae", "be", "cd"}


@pytest.mark.parametrize(
    ("edges", "loadings", "count"),
    [
        ([[0, 0], [0.5, 0]], [[1, 1]], 1),  # a bow
        ([[0, 0, 0], [1, 0, 0], [0, 0.5, 0]], [[0, 1, 1]], 0),  # the same, with an instrument
        ([[0, 0.5], [0.5, 0]], None, 1),  # a loop
        ([[0, 0.5, 1, 0], [0.5, 0, 0, 1], [0] * 4, [0] * 4], None, 0),  # with two instruments
        (np.zeros((3, 3)), [[1, 1, 1]], 0),  # a factor of three indicators
        (np.zeros((5, 5)), [[1] * 5, [1, 2, 3, 4, 5]], 1),  # two factors, which can be rotated
    ],
)
def test_lavaan_gets_a_value_only_for_what_covariances_cannot_identify(edges, loadings, count):
    terms = read_lavaan(model(np.array(edges), loadings))
    modifiers = [value for (_, kind, _), value in terms.items() if kind != "~~"]
    assert sum(bool(re.fullmatch(r"[\d.]+", value)) for value in modifiers) == count


def test_earlier_values_depend_on_each_other():
    plain = model(np.array([[0, 0], [1.0, 0]]))
    series = dataclasses.replace(plain, lagged=np.eye(2)[None] / 2)
    graph = read_dagitty(series)
    assert not networkx.is_d_separator(graph, "a[t-1]", "b[t-1]", set())
    assert networkx.is_d_separator(graph, "a[t-1]", "b", {"a", "b[t-1]"})
    regressions = {(i, j) for i, kind, j in read_lavaan(series) if kind == "~"}
    assert regressions == {("b", "a"), ("a", "a_lag1"), ("b", "b_lag1")}


def test_an_analysis_of_categories_is_saved_for_both(fixtures, tmp_path):
    analysis = jl.io.load(fixtures / "saved_v1/analysis_of_categories.json")
    assert read_dagitty(analysis)["visits"]["grade"]["marks"] == 'conclusion="uncertain"'
    terms = read_lavaan(analysis)
    assert {j for i, kind, j in terms if (i, kind) == ("dose", "~")} == {
        "region_south",
        "region_west",
    }
    assert terms["region_south", "~~", "region_west"] == ""
    for name, write in (("a.dagitty", jl.io.to_dagitty), ("a.lav", jl.io.to_lavaan)):
        jl.io.save(analysis, tmp_path / name)
        assert (tmp_path / name).read_text() == write(analysis)
