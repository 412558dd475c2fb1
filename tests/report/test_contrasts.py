"""What is printed of categories can be quoted. The results are saved ones, so nothing is fitted."""

import dataclasses
import re

import jax
import numpy as np
import pytest
from matplotlib.figure import Figure

import jlingam as jl


@pytest.fixture
def analysis(fixtures):
    return jl.io.load(fixtures / "saved_v1/analysis_of_categories.json")


def test_no_output_for_people_has_a_size_without_a_sign(analysis):
    size = float(analysis.fit.direct_effect("region", "grade"))
    assert jl.io.to_dataframe(analysis).unsigned.tolist() == [True, True, False, True]
    page = jl.io.to_html(analysis)
    assert page.count(">by level<") == 6  # in the picture and in the tables
    assert "dose → visits" in page and "region → grade" not in page  # the plot of intervals
    strengths = jl.plot.effects(analysis, ax=Figure().subplots()).images[0].get_array()
    assert strengths.compressed().tolist() == [analysis.fit.direct_effect("dose", "visits")]
    for text in (analysis.text(), analysis.fit.text(), jl.io.to_dot(analysis)):
        assert text.count("by level") == 3 and f"{size:.2f}" not in re.sub(".* vs .*", "", text)


@pytest.mark.parametrize(("unit", "per"), [(1e3, "1,000"), (1e-6, "1e-06")])
def test_a_ratio_has_the_same_digits_in_any_units(analysis, unit, per):
    fit, model = analysis.fit, jax.device_get(analysis.fit.mechanisms)
    units = np.where(model.owners == fit.index("dose"), unit, 1)
    scaled = dataclasses.replace(
        model,
        ends=model.ends * units[:4, None],
        estimate=model.estimate / units[None],
        standard_error=model.standard_error / units[None],
    )
    text = dataclasses.replace(fit, mechanisms=scaled).text()
    label, *figures = re.search(r"per (\S+) +rate ratio +(\S+) +(\S+) +(\S+)", text).groups()
    (ratio,) = (own for own in fit.level_effects() if own.cause == "dose")
    assert label == per
    np.testing.assert_allclose(np.float64(figures), ratio[7:10], atol=1e-3)
