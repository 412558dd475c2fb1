"""Sweeps that version 0.1 left half done are resumed. Never write these checkpoints again.

Each folder of ``fixtures/checkpoints_v1`` holds the first of two trials, which returned the
result of that name in ``fixtures/saved_v1``. Here the trials return zeros, so any other value must
have come from the checkpoint. An older release's fits are not compared with a trial run again.
"""

import dataclasses
import json
import operator
import shutil
from functools import partial

import jax
import numpy as np
import pandas as pd
import pytest

import jlingam as jl
from jlingam.analysis import _fingerprint
from jlingam.inference.resampling.postponed import Postponed

ESTIMATORS = {
    "plain": jl.discover,
    "series": jl.discover_series,
    "groups": partial(jl.discover_groups, group="site"),
    "experiments": partial(
        jl.discover_experiments, group="arm", targets={"none": [], "drug": ["b"]}
    ),
}


def resumed(name, like, fixtures, tmp_path):
    """Finish the sweep with zeros shaped as ``like``; check and return the trial that was saved."""
    folder = shutil.copytree(fixtures / "checkpoints_v1" / name, tmp_path / name)
    zeros = jax.tree.map(np.zeros_like, like)
    sweep = partial(jl.sweep, jax.random.key(0), lambda key: zeros, 2, checkpoint=folder)
    results = sweep()
    first, second = (jax.tree.map(lambda a, k=k: np.asarray(a)[k], results) for k in range(2))
    with np.load(folder / "batch-000000000.npz") as batch:
        for k, leaf in enumerate(json.loads(str(batch["header"]))["result"]):
            field = leaf.removeprefix("result.").partition(":")[0]
            found = operator.attrgetter(field)(first)
            np.testing.assert_array_equal(found, batch[f"leaf_{k}"][0], err_msg=field, strict=True)
    assert second == zeros
    assert sweep() == results  # the folder now has a batch of each version
    return first


@pytest.mark.parametrize(
    "name", [*ESTIMATORS, "hidden_causes", "wald_test_of_series", "analysis_of_series"]
)
def test_a_saved_trial_comes_back_whole(name, fixtures, tmp_path):
    saved = jl.io.load(fixtures / f"saved_v1/{name}.json")
    first = resumed(name, saved, fixtures, tmp_path)
    assert first == saved
    assert first.text() + "\n" == (fixtures / f"saved_v1/{name}.txt").read_text(encoding="utf-8")


def test_a_trial_in_python_keeps_the_p_values_that_its_analysis_postponed(fixtures, tmp_path):
    saved = jl.io.load(fixtures / "saved_v1/analysis_of_series.json")
    fingerprint = _fingerprint(saved.fit, saved.scale, saved.recipe)
    postponed = Postponed(fingerprint, draw=lambda: saved.reliability)

    def trial(key):
        np.asarray(jax.random.key_data(key))  # which JAX cannot trace
        return dataclasses.replace(saved, _reliability=postponed)

    folder = shutil.copytree(fixtures / "checkpoints_v1/analysis_of_series", tmp_path / "copy")
    results = jl.sweep(jax.random.key(0), trial, 2, checkpoint=folder)
    for k in range(2):  # one from the checkpoint, and one from the trial
        assert jax.tree.map(lambda leaf, k=k: leaf[k], results) == saved


@pytest.mark.parametrize("name", ESTIMATORS)
def test_it_resumes_with_a_fit_that_is_made_today(name, fixtures, tmp_path, quiet):
    """A new fit may have leaves that a loaded one lacks."""
    fit = ESTIMATORS[name](pd.read_csv(fixtures / f"saved_v1/{name}.csv.gz"))
    first = resumed(name, fit, fixtures, tmp_path)
    np.testing.assert_allclose(first.adjacency, fit.adjacency, atol=1e-3)


def test_it_resumes_with_checks_that_are_made_today(fixtures, tmp_path, quiet):
    saved = jl.io.load(fixtures / "saved_v1/analysis_of_series.json")
    checks = jl.check_assumptions(pd.read_csv(fixtures / "saved_v1/series.csv.gz"), saved.fit)
    like = dataclasses.replace(saved, assumptions=checks)
    assert not resumed("analysis_of_series", like, fixtures, tmp_path).assumptions.untested.any()


def with_empty_fields(fit):
    """Give a fit, or a stack of them, the empty fields of one that allows hidden causes."""
    *batch, m = fit.order.shape
    return dataclasses.replace(
        fit,
        unpruned=fit.adjacency,
        hidden=np.zeros((*batch, 8, m), bool),
        loadings=np.zeros((*batch, m, 8), np.float32),
        equivalents=np.zeros((*batch, 3, m, m), np.float32),
    )


def test_an_analysis_resumes_with_no_hidden_cause_and_nothing_open(fixtures, tmp_path, quiet):
    saved = jl.io.load(fixtures / "saved_v1/analysis_of_hidden_causes.json")
    dag, samples = (
        jl.Fit(fit.adjacency, fit.order, fit.status)
        for fit in (saved.fit, saved.reliability.samples)
    )
    earlier = jl.Analysis(dag, None, None, None, samples=samples)
    sweep = partial(jl.sweep, jax.random.key(0), count=2, checkpoint=tmp_path)
    sweep(lambda key: earlier)
    comparison = jl.Comparison(np.int32(3), 0 * dag.adjacency)
    later = dataclasses.replace(
        earlier,
        fit=with_empty_fields(dag),
        samples=with_empty_fields(samples),
        comparison=comparison,
    )
    found = sweep(lambda key: later)
    for fit in (found.fit, found.samples):
        assert fit.adjacency.any() and not fit.hidden.any() and not fit.open.any()
    np.testing.assert_array_equal(found.comparison.rival, found.fit.adjacency)
    assert "not tried" in jax.tree.map(lambda leaf: leaf[0], found).text()


def test_hidden_causes_resume_with_other_padding(fixtures, tmp_path, quiet):
    saved = jl.io.load(fixtures / "saved_v1/hidden_causes.json")
    folder = shutil.copytree(fixtures / "checkpoints_v1/hidden_causes", tmp_path / "copy")
    found = jl.sweep(jax.random.key(0), lambda key: with_empty_fields(saved), 2, checkpoint=folder)
    first = jax.tree.map(lambda leaf: leaf[0], found)
    assert first.multidirected == saved.multidirected != ()
    assert first.hidden.shape != saved.hidden.shape and not first.open.any()


def test_fits_with_and_without_hidden_causes_are_refused_with_the_remedy():
    dag = jl.Fit.from_adjacency(np.eye(4, k=-1))

    def trial(key):
        return with_empty_fields(dag) if jax.random.bernoulli(key) else dag

    with pytest.raises(ValueError, match="Return the analysis"):
        jl.sweep(jax.random.key(0), trial, 20)


def test_the_analyses_of_dags_and_of_whole_models_stack(fixtures):
    whole = jl.io.from_json((fixtures / "results_whole_models.jsonl").read_text().splitlines()[0])

    def as_dag(fit):
        fields = dict.fromkeys(("hidden", "loadings", "equivalents"))
        return jl.Fit(**vars(fit) | fields | {"adjacency": fit.adjacency * (fit.adjacency > 0)})

    dag = dataclasses.replace(
        whole,
        fit=as_dag(whole.fit),
        samples=as_dag(whole.samples),
        _reliability=dataclasses.replace(whole.reliability, fit=as_dag(whole.fit)),
    )

    def trial(key):
        is_whole = bool(jax.random.bernoulli(key))
        return is_whole, whole if is_whole else dag

    is_whole, analyses = jl.sweep(jax.random.key(0), trial, 10)
    assert 0 < is_whole.sum() < 10 and not analyses.fit.open.any()
    np.testing.assert_array_equal(analyses.fit.hidden.any(axis=(1, 2)), is_whole)
    upper = jax.jit(lambda analyses: analyses.effect("price", "quantity").upper)(analyses)
    np.testing.assert_array_equal(upper < 0, is_whole)
