"""What is printed and exported of total effects. They are made by hand, so nothing is fitted."""

import dataclasses

import numpy as np
import pytest
from matplotlib.figure import Figure

import jlingam as jl
from jlingam.inference.effects.paths import Path

ZERO = np.int32(0)


def effect_of(cause, estimate, is_linear=True, conclusion="believe", **fields):
    """Return an effect on y along one edge, whose interval is a tenth of it either way."""
    estimate = np.float32(estimate)
    margin, share = 0.1 * abs(estimate), np.float32(0)
    path = Path(np.float32(77), np.float32(1), (cause, "y"), conclusion, is_linear)
    figures = estimate, estimate - margin, estimate + margin, 2 * estimate, share, share
    effect = jl.Effect(
        *figures, np.int32(50), ZERO, (path,), cause, "y", standardizer=np.float32(2)
    )
    return dataclasses.replace(effect, **fields)


EITHER_WAY = effect_of("u", 0, paths=(), upper=np.float32(0.4), undirected=np.True_)


@pytest.mark.parametrize(
    ("fields", "said", "unsaid"),
    [
        ({}, ["on y is 0.000250", "77"], ["on average", "between="]),
        ({"is_linear": False}, ["one unit more of x, on average", "between="], ["77"]),
        ({"levels": ("sick",)}, ["probability that y is sick is 0.000250"], ["own units"]),
        ({"step": np.float32(0.02)}, ["measured over 0.0200 and scaled to a unit"], []),
        (
            {"settings": (("1", "9"),), "outside": np.True_, "is_linear": False},
            ["x, from 1 to 9, on y", "outside the range"],
            ["one unit", "between="],
        ),
    ],
)
def test_it_says_what_was_compared(fields, said, unsaid):
    text = effect_of("x", 2.5e-4, **fields).text()
    assert [words for words in said + unsaid if words in text] == said


def test_an_arbitrary_directions_zero_is_no_answer():
    first, _, row = EITHER_WAY.text().splitlines()[:3]
    assert "cannot be told" in first and "from 0 to 0.400" in first and " is 0" not in first
    assert row.split() == ["?", "0", "0.400", "?"]


def test_each_figure_keeps_its_group_and_its_contrast():
    labels = {"groups": ("g", "h"), "settings": (("a", "b"), ("a", "c")), "levels": tuple("pqr")}
    effect = effect_of("x", np.arange(1, 13).reshape(2, 6), is_linear=False, **labels)
    frame = jl.io.to_dataframe(effect).set_index(["group", "setting", "level"])
    assert len(frame) == 12 and frame.estimate["h", "b", "r"] == 9
    (row,) = (line for line in effect.text().splitlines() if " 9.00 " in line)
    assert row.split()[:5] == ["h", "a", "to", "b", "r"]


def test_a_ranking_has_a_conclusion_for_each_cause_in_every_output(tmp_path):
    effects = (
        effect_of("=$a$", [3, -2], settings=(("<b>", "$c$"), ("<b>", "d"))),
        effect_of("b", 1, conclusion="hidden cause possible"),
        effect_of("c", 0.5, lower=np.float32(-0.1)),
        effect_of("d", 0.2, possible=np.float32([0.2, 0])),
        EITHER_WAY,
        effect_of("e", 0, paths=()),
    )
    ranking = jl.Effects(effects, ZERO, "y")
    frame = jl.io.to_dataframe(ranking)
    assert frame.estimate.tolist() == [3, -2, 1, 0.5, 0.2, 0, 0] and frame.open.sum() == 1
    words = "believe", "believe", "hidden", "may be zero", "0.200 or 0", "be told", "no effect"
    lines = ranking.text().splitlines()[2:9]
    for expected, line, conclusion in zip(words, lines, frame.conclusion, strict=True):
        assert expected in conclusion and line.endswith(conclusion)
    assert jl.io.to_csv(ranking).splitlines()[1].startswith("'=$a$,y,<b>,$c$,3.0,")
    jl.io.save(ranking, tmp_path / "a.json")
    assert jl.io.load(tmp_path / "a.json").text() == ranking.text()
    page = jl.io.to_html(ranking)
    assert ">=$a$, &lt;b&gt; to $c$<" in page and "<b>" not in page
    ax = jl.plot.effects_on(ranking, ax=Figure().subplots())
    assert [line.get_ydata()[0] for line in ax.lines[1:]] == [0, 1, 2, 3, 4, 6]
    np.testing.assert_allclose(ax.collections[1].get_segments()[0][:, 0], [-4.4, -3.6], rtol=1e-6)
