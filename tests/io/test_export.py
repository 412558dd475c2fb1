import csv
import io
import json
import sys

import jax
import numpy as np
import pytest

import jlingam as jl
from jlingam.base.files import atomic_write
from jlingam.base.pickling import name_of

NAMES = ['=say "a"\\', "$b_<i>$", "hidden 1"]
GRAPH = jl.MixedFit.from_edges([[0, 0, 0], [-0.25, 0, 0], [0, 0, 0]], [(1, 2)], NAMES)


def test_tables_keep_names_as_text():
    frame = jl.io.to_dataframe(GRAPH)
    assert frame.iloc[0].tolist() == [NAMES[0], NAMES[1], -0.25]
    assert frame.cause.tolist()[1:] == ["_hidden 1"] * 2
    assert list(csv.reader(io.StringIO(jl.io.to_csv(GRAPH))))[1] == [
        "'" + NAMES[0],
        NAMES[1],
        "-0.25",
    ]


def test_dot_escapes_quotes():
    assert r'"=say \"a\"\\" -> "$b_<i>$" [label="-0.25"];' in jl.io.to_dot(GRAPH)


def test_networkx_arrows_run_from_cause_to_effect():
    graph = jl.io.to_networkx(GRAPH)
    assert graph[NAMES[0]][NAMES[1]]["weight"] == -0.25
    assert (
        list(graph.successors("_hidden 1")) == NAMES[1:]
        and graph.nodes["_hidden 1"]["observed"] == "no"
    )


@pytest.mark.parametrize("seed", range(3))
def test_results_survive_json(known, seed, precision, tmp_path):
    X = known[0] * 10.0 ** np.random.default_rng(seed).uniform(-6, 6, 5)
    fit = jl.ica_lingam(X)
    failed = jax.tree.map(lambda leaf: leaf * np.nan if leaf.dtype == precision else leaf, fit)
    for result in (
        fit,
        GRAPH,
        jl.prior(3, path=[(0, 1)], no_edge=[(0, 1)]),
        jax.tree.map(lambda leaf: leaf[None], failed),
    ):
        jl.io.save(result, tmp_path / "result.json")
        assert jl.io.load(tmp_path / "result.json") == result
    assert jl.io.load(tmp_path / "result.json") != fit


def assert_holds(value, saved):
    """Every field that was saved can be read under its name."""
    if isinstance(saved, dict) and "fields" in saved:
        for name, field in saved["fields"].items():
            assert_holds(getattr(value, name), field)
    elif isinstance(saved, dict) and "values" in saved:
        assert (str(value.dtype), list(value.shape)) == (saved["dtype"], saved["shape"])
        np.testing.assert_array_equal(np.ravel(value), np.array(saved["values"], float))
    elif isinstance(saved, list):
        for item, saved_item in zip(value, saved, strict=True):
            assert_holds(item, saved_item)
    elif isinstance(saved, dict):  # a function or a psi model, which is saved by name
        assert name_of(value) in saved.values()
    else:
        assert value == saved


@pytest.mark.parametrize(
    ("name", "kinds"),
    [("results_v1", 8), ("results_v1_later_types", 5), ("results_v1_second_release", 6)],
)
def test_version_1_files_open_whole(name, kinds, fixtures):
    documents = (fixtures / f"{name}.jsonl").read_text().splitlines()
    results = [jl.io.from_json(document) for document in documents]
    assert len({json.loads(document)["result"]["type"] for document in documents}) == kinds
    for document, result in zip(documents, results, strict=True):
        assert_holds(result, json.loads(document)["result"])
        assert jl.io.from_json(jl.io.to_json(result)) == result
        assert repr(result)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('{"format_version": 99}', "version 99"),
        ('{"format_v', "not a whole"),
        ("[]", "not a whole"),
    ],
)
def test_other_json_is_refused(text, message):
    with pytest.raises(ValueError, match=message):
        jl.io.from_json(text)


def test_a_failed_write_leaves_the_old_file(tmp_path):
    path = tmp_path / "result"
    path.write_text("old")
    with pytest.raises(KeyboardInterrupt), atomic_write(path) as file:
        file.write(b"half")
        raise KeyboardInterrupt
    assert path.read_text() == "old" and list(tmp_path.iterdir()) == [path]


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "networkx", None)
    with pytest.raises(ImportError, match=r"needs networkx.*jlingam\[all\]"):
        jl.io.to_networkx(GRAPH)


def test_the_first_samples_of_backgrounds_lagged_priors_and_faults_open(fixtures):
    lines = (fixtures / "results_v1_series_and_faults.jsonl").read_text().splitlines()
    groups, analysis, test, prior, causes = map(jl.io.from_json, lines)
    assert groups.of_group("N").background.periods[0] == pytest.approx(12, abs=0.1)
    assert groups.direct_effect("a[t-1]", "b")[0] > 0 > groups.direct_effect("a[t-1]", "b")[1]
    assert analysis.response_interval(1)[0][1, 1, 0] > 0 and test.lagged.omitted_error.any()
    assert "a[t-*] -> b" in repr(prior) and causes.culprits() == ["b"]


@pytest.mark.parametrize("show", [jl.io.to_csv, jl.io.to_dot, jl.io.to_networkx, jl.plot.graph])
def test_the_tests_of_the_lags_are_refused_as_a_batch(show, fixtures):
    lines = (fixtures / "results_v1_series_and_faults.jsonl").read_text().splitlines()
    with pytest.raises(ValueError, match="one concrete result"):
        show(jl.io.from_json(lines[2]).lagged)
