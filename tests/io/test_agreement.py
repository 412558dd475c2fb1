"""An analysis's text, exports, page, picture and effects say the same of every edge.

The analyses are the saved ones of each kind, so nothing is fitted.
"""

import csv
import dataclasses
import html
import io
import json
import re

import numpy as np
import pytest
from matplotlib.figure import Figure

import jlingam as jl
from jlingam.graphs.fit import mean_effects
from jlingam.inference.lags import split_by_lag
from jlingam.inference.resampling.percentiles import figure_limits

KINDS = ("series", "groups", "experiments", "categories", "hidden_causes")
CONCLUSIONS = {
    "Edges to believe": "believe",
    "Edges to believe, with caution": "believe with caution",
    "Edges that a hidden cause could explain": "hidden cause possible",
    "Uncertain edges": "uncertain",
}


def with_todays_limits(analysis):
    """Version 0.1 stored Wald's."""
    samples = analysis.samples or analysis.reliability.samples
    lower, upper = figure_limits(mean_effects, analysis.fit, samples)
    support = dataclasses.replace(analysis.support._by_edge(), lower=lower, upper=upper)
    if analysis.fit.lags:
        support = split_by_lag(support, ("verdict", "frequency", "lower", "upper"))
    return dataclasses.replace(analysis, support=support)


def printed_edges(analysis):
    """Read the report: {(cause, effect): (conclusion, lower, upper, verdict)}.

    An edge that is given by level has no limits.
    """
    edges = {}
    for block in analysis.text().split("\n\n"):
        heading, *lines = block.splitlines()
        for line in lines[1:] if heading in CONCLUSIONS else ():
            edge, strength, *figures, verdict = re.split(r"\s{2,}", line)
            limits = () if strength == "by level" else figures[:2]
            edges[tuple(edge.split(" -> "))] = CONCLUSIONS[heading], *limits, verdict
    return edges


def assert_all_agree(analysis):
    fit, printed = analysis.fit, printed_edges(analysis)
    assert len(printed) == len(fit.edges()) > 0
    for records in (
        json.loads(jl.io.to_json(analysis))["edges"],
        jl.io.to_dataframe(analysis).to_dict("records"),
        csv.DictReader(io.StringIO(jl.io.to_csv(analysis))),
        [{"cause": j, "effect": i} | e for j, i, e in jl.io.to_networkx(analysis).edges(data=True)],
    ):
        by_edge = {(edge["cause"], edge["effect"]): edge for edge in records}
        for pair, (conclusion, *limits, verdict) in printed.items():
            edge = by_edge[pair]
            assert (edge["conclusion"], edge["verdict"]) == (conclusion, verdict)
            exported = [float(edge["lower_95"]), float(edge["upper_95"])]
            assert (str(edge.get("unsigned")) == "True") == (not limits)
            if limits:
                np.testing.assert_allclose(exported, np.float64(limits), atol=0.006, rtol=0.006)

    believed = [pair for pair, row in printed.items() if row[0].startswith("believe")]
    within_a_step = [[fit.index(i), fit.index(j)] for j, i in believed if "[t-" not in j]
    assert np.argwhere(analysis.believed).tolist() == sorted(within_a_step)
    is_cautious = any("caution" in row[0] for row in printed.values())
    ax, dot = jl.plot.graph(analysis, ax=Figure().subplots()), jl.io.to_dot(analysis)
    legend = " ".join(text.get_text() for text in ax.get_legend().texts)
    hidden_arrows = sum(map(len, fit.multidirected))
    assert sum(line.get_linestyle() == "-" for line in ax.lines) == len(believed) + hidden_arrows
    lines = analysis.text().splitlines()
    for words in (lines[0], lines[-1], legend, dot):
        assert ("with caution" in words) == is_cautious

    contrasts = json.loads(jl.io.to_json(analysis)).get("level_effects", [])
    for (cause, outcome), (conclusion, *_) in printed.items():
        assert re.search(f'{re.escape(cause)}" -> "{outcome}".*conclusion="{conclusion}"', dot)
        support = analysis.support._by_edge()
        at = fit.index(outcome), fit.index(cause)
        limits = [support.lower[at], support.upper[at]]
        if own := [c for c in contrasts if (c["cause"], c["effect"]) == (cause, outcome)]:
            if own[0]["measure"] == "difference" and not fit.groups:
                assert any(
                    np.allclose(sorted(np.abs([c["lower"], c["upper"]])), limits) for c in own
                )
        elif not fit.groups:  # where an edge has their mean, and an effect a value for each
            effect = analysis.effect(cause + "[t]" * (fit.lags and "[" not in cause), outcome)
            if len(effect.paths) == 1:
                assert [effect.lower, effect.upper] == limits
                assert effect.paths[0].conclusion == conclusion


@pytest.mark.parametrize("kind", KINDS)
def test_every_output_agrees(kind, fixtures):
    analysis = with_todays_limits(jl.io.load(fixtures / f"saved_v1/analysis_of_{kind}.json"))
    serial = np.ones(len(analysis.fit.order), bool)
    for checks in (analysis.assumptions, dataclasses.replace(analysis.assumptions, serial=serial)):
        assert_all_agree(dataclasses.replace(analysis, assumptions=checks))
    cautious = dataclasses.replace(analysis, assumptions=checks)
    page = html.unescape(jl.io.to_html(cautious))
    assert "with caution" in cautious.text() and cautious.text().splitlines()[0] in page
    assert all(f">{cell}<" in page for row in printed_edges(cautious).values() for cell in row[1:])
    unchecked = dataclasses.replace(analysis, assumptions=None)
    assert_all_agree(unchecked)
    assert not unchecked.believed.any()


def test_the_limits_of_an_edge_that_fits_as_well_reversed_hold_no_effect(fixtures):
    analysis = jl.io.load(fixtures / "saved_v1/analysis_of_categories.json")
    mechanisms = dataclasses.replace(analysis.fit.mechanisms, undirected=np.ones((4, 4), bool))
    fit = dataclasses.replace(analysis.fit, mechanisms=mechanisms)
    undirected = with_todays_limits(dataclasses.replace(analysis, fit=fit))
    assert (jl.io.to_dataframe(undirected).lower_95 == 0).all()
    assert undirected.effect("dose", "visits").lower == 0 < analysis.effect("dose", "visits").lower
    for own in json.loads(jl.io.to_json(undirected))["level_effects"]:
        assert own["lower"] <= (own["measure"] != "difference") <= own["upper"]
