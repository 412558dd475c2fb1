import importlib
import json

import jax
import pytest

import jlingam as jl
from experiments import (
    calibration,
    edge_p_values,
    learn_distortion,
    liu2020_grace,
    shimizu2012_residue,
)
from experiments.harness import Run, parser
from experiments.komatsu2010_figure1 import on_a_boundary


@pytest.mark.parametrize(
    "name",
    [
        "komatsu2010_figure1",
        "shimizu2006_figure2",
        pytest.param("shimizu2006_table1", marks=pytest.mark.slow),
        pytest.param("shimizu2006_time_series", marks=pytest.mark.slow),
        "shimizu2012_figures",
        "liu2020_figures",
    ],
)
def test_each_experiment_writes_its_numbers_and_figure(name, tmp_path, capsys, quiet):
    importlib.import_module(f"experiments.{name}").main(["--tiny", "--output", str(tmp_path)])
    (folder,) = tmp_path.iterdir()
    numbers = json.loads((folder / "numbers.json").read_text())
    assert numbers and "nan" not in str(numbers).lower()
    assert any(folder.glob("*.png")) and "paper" in capsys.readouterr().out


@pytest.mark.slow
def test_the_calibration_gives_a_rate_for_each_test(tmp_path, quiet):
    calibration.main(["--tiny", "--output", str(tmp_path)])
    (rows,) = json.loads(next(tmp_path.glob("*/numbers.json")).read_text()).values()
    rates = {row["rate"]: row["%"] for row in rows}
    assert all(0 <= rate <= 100 for rate in rates.values())
    assert rates["T2: models lacking an edge rejected"] == 100


@pytest.mark.slow
def test_the_rates_of_edge_p_values_are_percentages(tmp_path, quiet):
    edge_p_values.main(["--tiny", "--estimators", "discover", "--output", str(tmp_path)])
    (rows,) = json.loads(next(tmp_path.glob("*/numbers.json")).read_text()).values()
    assert len(rows) == 3 and all(0 <= float(row["misfit"].split()[0]) < 50 for row in rows)


@pytest.mark.slow
def test_training_through_a_fit_undoes_the_distortion(tmp_path):
    learn_distortion.main(["--output", str(tmp_path)])
    (rows,) = json.loads(next(tmp_path.glob("*/numbers.json")).read_text()).values()
    before, after = (row["correlation with the truth"] for row in rows)
    assert before < 0.9 and after > 0.99


@pytest.mark.slow
def test_rounding_residue_adds_effects_to_the_true_ones(tmp_path, quiet):
    shimizu2012_residue.main(["--tiny", "--output", str(tmp_path)])
    (rows,) = json.loads(next(tmp_path.glob("*/numbers.json")).read_text()).values()
    pairs = zip(rows[::2], rows[1::2], strict=True)
    assert len(rows) == 8 and all(paths["mean"] <= more["mean"] <= 1 for paths, more in pairs)


@pytest.mark.slow
def test_the_grace_experiment(shared, tmp_path, quiet):
    files = [str(shared / "data/grace.csv"), str(shared / "reference/grace_published.json")]
    liu2020_grace.main([*files, "--tiny", "--output", str(tmp_path)])
    causes, _, tests = json.loads(next(tmp_path.glob("*/numbers.json")).read_text()).values()
    assert sum(row["from"] == "published first stage" for row in causes) == 3
    assert min(row["p-value"] for row in tests) < 0.01


def test_a_study_draws_by_the_label_that_the_published_figures_rest_on(tmp_path):
    def trial(key, law, unnamed):
        return {"bits": jax.random.bits(key)}

    run = Run("seeds", parser(None).parse_args(["--output", str(tmp_path)]))
    study = run.study(trial, 3, {"law": {"a": 0, "b": 0}, "unnamed": [0, 1]}, seed="{law}")
    for label, cells in zip(b"ab", study["bits"], strict=True):
        key = jax.random.fold_in(jax.random.key(0), label)
        expected = [int(jax.random.bits(jax.random.fold_in(key, k))) for k in range(3)]
        assert cells.tolist() == [expected, expected]


def test_boundary_hypotheses():
    counts = [on_a_boundary(jl.simulate.komatsu2010(b).adjacency).sum() for b in (0.0, 0.5)]
    # With b = 0.5: x3 against x2, x4 and x5 either way, x1 -> x5 and x4 -> x6; two signs each.
    assert counts == [60, 16]
