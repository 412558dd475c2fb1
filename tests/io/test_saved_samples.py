"""Results that version 0.1 saved open whole. Never write these samples again.

In ``fixtures/saved_v1``, NAME.json is a result, NAME.txt its printout, and NAME.csv.gz the table
of a fit. ``later_calls.json`` has what that version computed from the loaded results.
"""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.stats

import jlingam as jl

FOLDER = Path(__file__).parents[1] / "fixtures/saved_v1"
NAMES = sorted(path.stem for path in FOLDER.glob("*.txt"))
LATER_CALLS = json.loads((FOLDER / "later_calls.json").read_text())


def load(name):
    return jl.io.load(FOLDER / f"{name}.json")


def document(name):
    return json.loads((FOLDER / f"{name}.json").read_text())


def assert_holds(value, stored, place="result"):
    """Hold a loaded value to the JSON that it came from, reading each field as an attribute."""
    match stored:
        case {"type": "Recipe", "fields": {"key": key, "options": {"remark": options}}}:
            assert_holds(value.key, key, f"{place}.key")
            assert options in value.code(), place
        case {"fields": fields}:
            for name, field in fields.items():
                assert_holds(getattr(value, name), field, f"{place}.{name}")
        case {"dtype": dtype, "shape": shape, "values": values}:
            expected = np.array(list(map(float, values)), dtype).reshape(shape)
            np.testing.assert_array_equal(value, expected, err_msg=place, strict=True)
        case {"psi": name}:
            assert value.name == name, place
        case {"contrast": name}:
            assert value is getattr(jl.stats, name), place
        case list():
            for k, (member, item) in enumerate(zip(value, stored, strict=True)):
                assert_holds(member, item, f"{place}[{k}]")
        case _:
            assert value == stored, place


def restate_limits(edges, bootstrap):
    """Version 0.1 gave percentiles even from ten resamples, which are too few for 95%."""
    effects, sizes = np.asarray(bootstrap.samples.effects), bootstrap.fit.sizes
    if sizes is not None:
        effects = np.average(effects, axis=1, weights=sizes)
    for edge in edges:
        i, j = map(bootstrap.fit.index, (edge["effect"], edge["cause"]))
        drawn = effects[:, i, j]
        margin = scipy.stats.t.ppf(0.975, 10) * np.sqrt(np.mean((drawn - edge["strength"]) ** 2))
        ends = [*drawn, edge["strength"] - margin, edge["strength"] + margin]
        for key, share, end in (("lower_95", 0.025, min(ends)), ("upper_95", 0.975, max(ends))):
            assert edge[key] == pytest.approx(np.quantile(drawn, share), abs=1e-6)
            edge[key] = pytest.approx(end, abs=1e-6)


def restate_conclusions(document):
    """Version 0.1 believed the edges into a category or a count, though no check sees those."""
    for edge in document["edges"]:
        if edge["effect"] == "grade":
            edge.update(conclusion="uncertain", verdict="supported, but it could not be checked")
        elif edge["effect"] == "visits":
            edge["conclusion"] = "believe with caution"
            edge["verdict"] = "supported; its effect has no residual to check"
    document["level_effects"] = [pytest.approx(own, abs=1e-3) for own in document["level_effects"]]


def results_in(stored):
    """Yield a stored result, and every one that is nested in it."""
    if isinstance(stored, list):
        for item in stored:
            yield from results_in(item)
    elif isinstance(stored, dict) and "fields" in stored:
        yield stored
        yield from results_in(list(stored["fields"].values()))


@pytest.mark.parametrize("name", NAMES)
def test_every_field_is_read_back_and_survives_saving_again(name):
    result, stored = load(name), document(name)["result"]
    assert_holds(result, stored)
    again = jl.io.from_json(jl.io.to_json(result))
    assert_holds(again, stored)
    assert again == result


@pytest.mark.parametrize("name", NAMES)
def test_it_prints_as_it_did(name):
    assert load(name).text() + "\n" == (FOLDER / f"{name}.txt").read_text(encoding="utf-8")


@pytest.mark.parametrize("name", [name for name in NAMES if not name.startswith("command")])
def test_saving_again_keeps_the_readable_keys(name):
    """The command's files are left out, since their readable keys describe more than is stored."""
    old, new = document(name), json.loads(jl.io.to_json(load(name)))
    if name.startswith("bootstrap"):
        restate_limits(old["edges"], load(name))
    if name == "analysis_of_categories":
        restate_conclusions(old)
    for edge in new.get("edges", []):  # version 0.1 had no such mark
        assert edge.pop("unsigned", False) == bool({"region", "grade"} & {*edge.values()})
    for effect in new.get("effects", []):  # nor a conclusion on an effect
        assert effect.pop("conclusion") == "believe"
    for key in old.keys() - {"result", "format_version"}:
        assert new[key] == old[key], key


def test_each_part_of_every_sample_opens_on_its_own(fixtures):
    """A part, such as ``fit.adapted``, can be saved alone; so each type is opened at top level."""
    files = [*FOLDER.glob("*.json"), *fixtures.glob("results_v1*")]
    lines = [line for file in files for line in file.read_text().splitlines()]
    parts = list(results_in([json.loads(line).get("result") for line in lines]))
    assert len({part["type"] for part in parts}) == 25  # all that version 0.1 could save
    for part in parts:
        assert_holds(jl.io.from_json(json.dumps({"format_version": 1, "result": part})), part)


@pytest.mark.parametrize("name", LATER_CALLS["residuals"])
def test_a_loaded_fit_still_reads_its_table(name, quiet):
    """The call is told nothing of groups, lags, cycles, missing cells or levels: the fit knows."""
    residuals = jl.residuals(pd.read_csv(FOLDER / f"{name}.csv.gz"), load(name))
    for column, expected in LATER_CALLS["residuals"][name].items():
        assert residuals[column].isna().sum() == expected["missing"], column
        assert residuals[column].std() == pytest.approx(expected["std"], rel=1e-3), column


@pytest.mark.parametrize("name", [name for name in NAMES if f"wald_test_of_{name}" in NAMES])
def test_a_loaded_fit_gives_the_saved_wald_test(name, quiet):
    test = jl.wald_test(pd.read_csv(FOLDER / f"{name}.csv.gz"), load(name))
    expected = load(f"wald_test_of_{name}")
    np.testing.assert_allclose(test.estimate, expected.estimate, atol=1e-4)
    np.testing.assert_allclose(test.standard_error, expected.standard_error, rtol=1e-3)


@pytest.mark.parametrize("name", LATER_CALLS["effects"])
def test_a_loaded_analysis_gives_the_same_effect(name, quiet):
    """Version 0.1 meant one step of a series, and gave only the range of its ten resamples."""
    expected, analysis = LATER_CALLS["effects"][name], load(name)
    cause, outcome = expected["pair"]
    effect = analysis.effect(f"{cause}[t]" if analysis.fit.lags else cause, outcome)
    np.testing.assert_allclose(effect.estimate, expected["estimate"], atol=1e-4)
    ends = np.array([expected["lower"], expected["upper"]])
    assert np.all(effect.lower < ends[0] + 1e-4) and np.all(ends[1] - 1e-4 < effect.upper)
    assert np.all(effect.upper - effect.lower < 2 * (ends[1] - ends[0]))


def test_results_with_hidden_causes_loops_and_equivalent_models_open(fixtures):
    """These are later than version 0.1, and are never written again either."""
    lines = (fixtures / "results_whole_models.jsonl").read_text().splitlines()
    analysis, effect, fit = results = list(map(jl.io.from_json, lines))
    for result, line in zip(results, lines, strict=True):
        assert_holds(result, json.loads(line)["result"])
        assert jl.io.from_json(jl.io.to_json(result)) == result
    assert analysis.fit.loops == ((2, 3),) and analysis.comparison.choice == 3
    demand = analysis.effect("price", "quantity")
    assert demand.lower < -0.8 < demand.upper < -0.3
    assert effect.values == pytest.approx((0.8, 1.8), abs=0.1)
    assert np.argwhere(fit.open).tolist() == [[1, 0]] and fit.bows() == [(0, 1)]


def test_results_with_equations_open_and_answer_as_they_did(fixtures):
    """An analysis of a U-shaped effect and a yes/no column, and its effects on that column."""
    lines = (fixtures / "results_equations.jsonl").read_text().splitlines()
    analysis, ranking = map(jl.io.from_json, lines)
    stored, of_ranking = (json.loads(line)["result"] for line in lines)
    assert_holds(analysis.samples, stored["fields"]["samples"])
    assert_holds(ranking, of_ranking)
    for saved, found in zip(ranking.effects, analysis.effects_on("yes").effects, strict=True):
        figures = [[each.estimate, each.lower, each.upper] for each in (found, saved)]
        np.testing.assert_allclose(*figures, rtol=0.02)
