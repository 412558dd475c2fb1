"""What an analysis tells its reader: the conclusion, a total effect, and the page."""

import dataclasses
import functools
import html
import html.parser
import pickle
import re

import jax
import networkx
import numpy as np
import pandas
import pytest
from matplotlib.figure import Figure

import jlingam as jl
from jlingam.graphs.paths import strongest_paths
from jlingam.io.page import page
from jlingam.report.summary import format_interval, format_number

KEY = jax.random.key(0)
NAMES = ["<script>alert(1)</script>", "a & b", "$x$", "身長", "</svg>\x1b"]
UNITS = np.array([1e-4, 1, 1e5, 3, 0.01])


def totals(effects):
    return np.linalg.inv(np.eye(effects.shape[-1]) - np.float64(effects))


@pytest.fixture(scope="module")
def analysed(known):
    frame = pandas.DataFrame(known[0] * UNITS, columns=NAMES)
    analysis = jl.analyze(KEY, frame)
    return frame, analysis, known[1] * UNITS[:, None] / UNITS[None]


@pytest.fixture(scope="module")
def confounded():
    """x0 -> x1 is real, and a hidden cause alone joins x2 and x3."""
    rng = np.random.default_rng(0)
    a, b, hidden, other = rng.exponential(size=(4, 1000))
    c, d = rng.uniform(-1, 1, size=(2, 1000))
    return jl.analyze(
        KEY, np.column_stack([a, a + b, hidden + 0.5 * c, hidden + 2 * d, other]), replicates=10
    )


def test_a_clean_table_is_believed_from_the_first_line_to_the_last(analysed):
    frame, analysis, effects = analysed
    for lines in (repr(analysis).splitlines(), analysis.text().splitlines()):
        assert lines[0] == "Believe all 6 edges. The checks of the assumptions pass."
        assert lines[-1].startswith("Report the 6 edges to believe")
    assert "Causal order" in analysis.text() and "Causal order" not in repr(analysis)
    np.testing.assert_array_equal(analysis.believed, effects != 0)
    scale = frame.std(ddof=0).to_numpy()
    expected = np.asarray(analysis.fit.adjacency) * scale[None] / scale[:, None]
    np.testing.assert_allclose(analysis.standardized, expected, rtol=1e-4)
    rows = [line.split("  ") for line in analysis.text().splitlines() if " -> " in line][1:]
    printed = [float(next(filter(None, row[1:]))) for row in rows]
    np.testing.assert_allclose(printed, [edge[2] for edge in analysis.fit.edges()], rtol=5e-3)


def test_an_edge_of_a_hidden_cause_is_supported_and_set_apart_everywhere(confounded):
    assert np.argwhere(confounded.believed).tolist() == [[1, 0]] and confounded.supported[3, 2]
    lines = repr(confounded).splitlines()
    assert "Believe 1 of the 2 edges" in lines[0] and "hidden cause could explain 1" in lines[0]
    assert "only the 1 edge to believe" in lines[-1]
    assert lines[lines.index("Edges that a hidden cause could explain") + 2].startswith("x2 -> x3")
    ax = jl.plot.graph(confounded, ax=Figure().subplots())
    assert sorted(line.get_linestyle() == "-" for line in ax.lines) == [False, True]
    assert "a hidden cause could explain it" in [own.get_text() for own in ax.get_legend().texts]
    assert jl.io.to_dot(confounded).count("dotted") == 1
    assert "Do not trust it as causal" in repr(confounded.effect(2, 3))
    assert "trust" not in repr(confounded.effect(0, 1))


@pytest.mark.parametrize("mark", ["trend", "directed", "untested"])
def test_hidden_causes_are_advised_only_for_the_tables_that_allow_them(confounded, mark):
    checks = dataclasses.replace(confounded.assumptions, dependent=~np.eye(5, dtype=bool))
    assert "Try discover with hidden=True" in checks.verdict()
    marks = (np.arange(5) == 4) & (mark == "untested")  # every table has that field
    advice = dataclasses.replace(checks, **{mark: marks}).verdict()
    assert "hidden=True" not in advice and "Add any measured cause" in advice


def test_when_many_other_pairs_are_dependent_both_ends_of_the_report_say_do_not_trust(analysed):
    analysis = analysed[1]
    joined = np.asarray(analysis.supported | analysis.supported.T)
    checks = dataclasses.replace(analysis.assumptions, dependent=~(joined | np.eye(5, dtype=bool)))
    for changes in ({"assumptions": checks}, {"fragile": np.ones((5, 5), bool)}):
        doubted = dataclasses.replace(analysis, **changes)
        lines = doubted.text().lower().splitlines()
        assert "do not trust any" in lines[0] and "do not trust any" in lines[-1]
        assert doubted.supported.sum() == 6 and not doubted.believed.any()


def test_the_report_and_an_effect_pass_on_what_the_checks_could_not_see(analysed):
    analysis, everywhere = analysed[1], np.ones((5, 5), bool)
    blind = dataclasses.replace(analysis.assumptions, untested=everywhere[0])
    assert not blind.trustworthy
    for checks in (blind, None):
        unchecked = dataclasses.replace(analysis, assumptions=checks)
        assert "were not checked" in str(unchecked) and not unchecked.believed.any()
        assert str(unchecked).startswith("Do not trust any") and unchecked.supported.sum() == 6
    checks = dataclasses.replace(analysis.assumptions, untested=np.arange(5) == 2)
    partly = dataclasses.replace(analysis, assumptions=checks)
    assert partly.text().startswith(
        "Believe all 6 edges, with caution. The checks found nothing, but cannot test 2 edges."
    )
    for edge in jl.io.to_dataframe(partly).itertuples():
        assert ("caution" in edge.conclusion) == (edge.effect == NAMES[2])
    adapted = dataclasses.replace(analysis.fit.adapted, nonlinear=everywhere)
    curved = dataclasses.replace(analysis, fit=dataclasses.replace(analysis.fit, adapted=adapted))
    assert "not linear" in str(curved.effect(1, 2)) and "linear" not in str(analysis.effect(1, 2))


def test_numbers_keep_their_digits_at_any_scale():
    rng = np.random.default_rng(0)
    for value in rng.normal(size=300) * 10.0 ** rng.integers(-12, 12, 300):
        assert float(format_number(value)) == pytest.approx(value, rel=5e-3)
        margin = abs(value) * 10 ** rng.uniform(-5, 1)
        estimate, lower, upper = map(float, format_interval(value, value - margin, value + margin))
        assert lower < estimate < upper and upper - lower == pytest.approx(2 * margin, rel=0.11)


def test_an_effect_is_the_fits_and_its_interval_holds_the_truth(analysed):
    _, analysis, effects = analysed
    drawn = totals(analysis.samples.adjacency)
    covered = []
    for i, j in np.argwhere(~np.eye(5, dtype=bool)).tolist():
        found = analysis.effect(NAMES[j], NAMES[i])
        assert found == analysis.effect(j, i) and found.resamples == 50
        assert found.estimate == analysis.fit.total_effect(j, i)
        np.testing.assert_allclose(sum(p.strength for p in found.paths), found.estimate, rtol=1e-4)
        if found.paths:
            assert (found.no_effect, found.reverse) == (0, 0)
            is_an_edge = [len(path.variables) for path in found.paths] == [2]
            values = (analysis.samples.adjacency if is_an_edge else drawn)[:, i, j]
            limits = np.quantile(np.asarray(values), [0.025, 0.975], method="weibull")
            np.testing.assert_allclose([found.lower, found.upper], limits, rtol=1e-3)
            covered.append(found.lower < totals(effects)[i, j] < found.upper)
        else:
            assert (found.lower, found.upper, found.no_effect, found.reverse) == (0, 0, 1, 1)
    assert len(covered) == 10 and sum(covered) >= 9


def test_an_effect_prints_saves_and_maps(analysed, precision):
    analysis = analysed[1]
    found = analysis.effect(1, 2, level=0.5)
    wide = analysis.effect(1, 2)
    assert wide.lower < found.lower < found.upper < wide.upper and "50% interval" in repr(found)
    assert jl.io.from_json(jl.io.to_json(found)) == found == pickle.loads(pickle.dumps(found))
    assert jl.io.to_dataframe(found).estimate[0] == pytest.approx(float(found.estimate))
    assert "<table" in found._repr_html_() and "<script" not in found._repr_html_()
    batch = jax.tree.map(lambda leaf: np.stack([leaf, leaf]), analysis)
    mapped = jax.jit(jax.vmap(lambda own: (own.effect(1, 2), own.believed)))(batch)
    for effect, believed in (mapped, (batch.effect(1, 2), batch.believed)):
        np.testing.assert_allclose(effect.upper, [wide.upper] * 2, rtol=1e-5)
        np.testing.assert_array_equal(believed[1], analysis.believed)


@pytest.mark.parametrize("lag", [0, 1, 3])
def test_the_strongest_paths_are_those_of_a_full_enumeration(lag):
    rng = np.random.default_rng(lag)
    within = np.tril(rng.normal(size=(5, 5)), -1) * (rng.random((5, 5)) < 0.8)
    effects = np.hstack([within, rng.normal(size=(5, 10)) * (rng.random((5, 10)) < 0.2)])
    unrolled = networkx.DiGraph()
    for k in range(lag + 1):
        for i, j in np.argwhere(effects):
            unrolled.add_edge((k + j // 5, j % 5), (k, i), weight=effects[i, j])
    every = [
        np.prod([unrolled.edges[edge]["weight"] for edge in path])
        for path in networkx.all_simple_edge_paths(unrolled, (lag, 0), (0, 4))
    ]
    found = [
        effects[*np.transpose(path)].prod() for path in strongest_paths(effects, 5 * lag, 4, 6)
    ]
    assert found and np.allclose(np.abs(found), np.sort(np.abs(every))[::-1][:6])
    assert len(strongest_paths(np.tril(np.ones((60, 60)), -1), 0, 59, 10)) == 10  # of 2^58


def test_an_effect_that_cannot_be_given_names_the_reason(analysed, known, fixtures):
    analysis = analysed[1]
    lines = (fixtures / "results_v1_second_release.jsonl").read_text().splitlines()
    old = next(own for own in map(jl.io.from_json, lines) if hasattr(own, "believed"))
    assert "edge" in old.text().splitlines()[0] and "<svg" in jl.io.to_html(old)
    failed = dataclasses.replace(analysis.samples, status=np.full(50, 2))
    for call, message in (
        (lambda: analysis.effect("a & c", 0), "Did you mean 'a & b'"),
        (lambda: analysis.effect(1, "a & b"), "both 'a & b'"),
        (lambda: analysis.effect(1, 2, level=95), "level"),
        (lambda: analysis.effect(1, 2, level=0.999), "1,999 resamples, and there are 50.* 0.9607"),
        (lambda: jl.analyze(KEY, known[0], replicates=0).effect(1, 2), "drew none"),
        (lambda: old.effect(0, 1), "earlier release"),
        (lambda: dataclasses.replace(analysis, samples=failed).effect(1, 2), "No resample"),
    ):
        with pytest.raises(ValueError, match=message):
            call()


def test_an_interval_of_a_matrix_takes_a_pair_by_name(analysed):
    frame, analysis, _ = analysed
    test = jl.wald_test(frame, analysis.fit)
    assert test.interval(NAMES[1], NAMES[4], level=0.9) == tuple(
        e[4, 1] for e in test.interval(0.9)
    )


def test_a_saved_analysis_of_this_format_gives_its_effects(fixtures):
    analysis, effect = map(
        jl.io.from_json, (fixtures / "results_v1_effects.jsonl").read_text().splitlines()
    )
    again = analysis.effect("dose", "response")
    # It was saved with the range of its few resamples, which a 95% interval must exceed.
    assert again.estimate == effect.estimate and again.resamples < 39
    assert again.lower <= effect.lower < effect.upper < again.upper
    assert effect.paths[0].variables == ("dose", "response") and "key(7)" in analysis.recipe.code()


def test_a_checkpoint_of_analyses_opens_though_they_have_gained_fields(analysed, tmp_path):
    new = analysed[1]
    old = dataclasses.replace(new, samples=None, scale=None, recipe=None)
    jl.sweep(KEY, lambda key: old, 1, checkpoint=tmp_path)
    with pytest.warns(jl.JlingamWarning, match="earlier release"):
        batch = jl.sweep(KEY, lambda key: new, 1, checkpoint=tmp_path)
    found = jax.tree.map(lambda leaf: leaf[0], batch)
    assert found.text() == old.text() and np.isnan(batch.effect(1, 2).lower).all()


class Page(html.parser.HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.links, self.words = [], [], {}
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.links += [value for name, value in attributes if name.endswith(("href", "src"))]

    def handle_data(self, data):
        self.words.setdefault(self.lasttag, []).append(data)


def test_the_page_stands_alone_keeps_names_as_text_and_repeats_the_run(analysed, tmp_path):
    frame = analysed[0]
    analysis = jl.analyze(
        jax.random.split(KEY)[1], frame, estimator=functools.partial(jl.discover, adapt=True)
    )
    jl.io.save(analysis, tmp_path / "report.html", data=frame)
    text = (tmp_path / "report.html").read_text("utf-8")
    page = Page(text)
    assert "script" not in page.tags and page.tags.count("svg") == 4
    assert all(link.startswith(("#", "data:")) for link in page.links)
    assert not re.search(r"https?:|@import|url\((?!#)|\x1b", text)
    assert {"a & b", "$x$", "身長", "</svg>\\x1b"} <= set(page.words["text"])
    assert any(NAMES[0] in cell for cell in page.words["td"])
    assert page.words["p"][0] == analysis.text().splitlines()[0]
    exec(page.words["pre"][0], scope := {"data": frame})
    assert scope["analysis"].samples == analysis.samples != analysed[1].samples


def test_the_pictures_of_total_effects_follow_the_true_lines(analysed):
    frame, analysis, effects = analysed
    scale, ranking = frame.std(ddof=0), analysis.effects_on(NAMES[2])
    truth = pandas.Series(totals(effects)[2], NAMES)
    ranked = (truth * scale / scale[NAMES[2]])[[effect.cause for effect in ranking.effects]]
    for given in ([analysis, NAMES[2]], [ranking]):
        ax = jl.plot.effects_on(*given, ax=Figure().subplots())
        ends = np.array([bar.get_segments()[0][:, 0] for bar in ax.collections])
        np.testing.assert_allclose(ends.mean(axis=1), ranked, atol=0.1)
        assert (ends[:, 0] < ranked).all() and (ranked < ends[:, 1]).all()
    ax = jl.plot.response(analysis, NAMES[1], NAMES[2], ax=Figure().subplots())
    x, y = ax.lines[-1].get_xydata().T
    np.testing.assert_allclose(x[[0, -1]], frame[NAMES[1]].agg(["min", "max"]), rtol=1e-4)
    np.testing.assert_allclose(y, truth[NAMES[1]] * (x - frame[NAMES[1]].mean()), rtol=0.1)


def test_a_curved_edge_has_a_response_and_no_slope(analysed):
    analysis = analysed[1]
    cause, effect, strength = analysis.fit.edges()[0]
    marks = np.zeros((5, 5), bool)
    marks[NAMES.index(effect), NAMES.index(cause)] = True
    adapted = dataclasses.replace(analysis.fit.adapted, nonlinear=marks)
    curved = dataclasses.replace(analysis, fit=dataclasses.replace(analysis.fit, adapted=adapted))
    assert format_number(strength) in analysis.text()
    assert format_number(strength) not in curved.text() and "plot.response" in curved.text()
    assert jl.io.to_dot(curved).count('label="curved"') == 1
    text = page(curved, None, [analysis.effects_on("$x$")], "", [])
    assert text.count(">curved<") == 3  # in the table, on the arrow and in the legend
    assert f">{html.escape(cause)} is set to<" in text and ">total effects on $x$<" in text
    assert "<script" not in text
