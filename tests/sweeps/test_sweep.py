import dataclasses
import errno
import os
import pathlib
import random
import shutil
import subprocess
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jlingam as jl
from jlingam.graphs.adaptation import no_adaptation

pytestmark = pytest.mark.core

KEY = jax.random.key(7)


def trial(key):
    return {"draw": jax.random.uniform(key, (2,)), "bits": jax.random.bits(key)}


def expected(count):
    return jax.vmap(lambda k: trial(jax.random.fold_in(KEY, k)))(jnp.arange(count))


def assert_same(found, wanted):
    jax.tree.map(np.testing.assert_array_equal, found, wanted)


@pytest.mark.parametrize("batch_size", [None, 1, 4, 100])
def test_trial_k_gets_the_same_key_at_any_batch_size(batch_size):
    assert_same(jl.sweep(KEY, trial, 11, batch_size=batch_size), expected(11))


def test_compiles_once_and_sees_a_changed_global(precision, compilations):
    traces, scale = [], [1.0]

    def scaled(key):
        traces.append(key)
        return scale[0] * jax.random.normal(key)

    first = jl.sweep(KEY, scaled, 10, batch_size=3)
    compilations.clear()
    assert_same(jl.sweep(KEY, scaled, 10, batch_size=3), first)
    assert not compilations and len(traces) <= 4 and first.dtype == precision
    scale[0] = 2.0
    np.testing.assert_allclose(jl.sweep(KEY, scaled, 10, batch_size=3), 2 * first, rtol=1e-6)


@pytest.mark.parametrize("implementation", ["rbg", "unsafe_rbg"])
def test_rbg_keys_give_each_trial_its_own_draws_at_any_batch_size(implementation):
    key = jax.random.key(7, impl=implementation)
    alone = [jax.random.bits(jax.random.fold_in(key, k)) for k in range(7)]
    for batch_size in (1, 3, 7):
        np.testing.assert_array_equal(
            jl.sweep(key, jax.random.bits, 7, batch_size=batch_size), alone
        )


GENERATOR = np.random.default_rng(0)


def rare_event():
    return GENERATOR.random() < 0.1


@pytest.mark.parametrize(
    "draw",
    [
        lambda key: np.random.normal(),
        lambda key: random.random(),
        lambda key: (
            jax.random.bits(KEY) + np.random.default_rng().integers(99, size=3).astype("u4")
        ),
        lambda key: rare_event(),
    ],
)
def test_a_trial_that_draws_without_its_key_draws_anew_each_time(draw):
    assert len(np.unique(jl.sweep(KEY, draw, 200), axis=0)) > 1
    with pytest.raises(ValueError, match="Use the key"):
        jax.jit(lambda key: jl.sweep(key, draw, 8))(KEY)


def test_trials_in_threads_see_the_callers_settings():
    def settings(key):
        int(jax.random.bits(key))  # so that it runs in Python
        return [
            jax.config.jax_default_matmul_precision == "bfloat16",
            jax.config.jax_numpy_dtype_promotion == "strict",
            jax.config.jax_disable_jit,
        ]

    with jax.default_matmul_precision("bfloat16"), jax.numpy_dtype_promotion("strict"):
        assert np.sum(jl.sweep(KEY, settings, 6), axis=1).tolist() == [6, 6, 0]
    with jax.disable_jit():
        assert np.sum(jl.sweep(KEY, settings, 6), axis=1).tolist() == [0, 0, 6]


def test_a_callback_is_never_that_of_an_earlier_sweep():
    for value in np.float32([1, 2]):

        def calls_back(key, value=value):
            return jax.pure_callback(lambda: value, value, vmap_method="sequential")

        assert jl.sweep(KEY, calls_back, 4).tolist() == [value] * 4


def test_a_mapped_sweep_is_one_expression():
    def row(scale):
        return jl.sweep(KEY, lambda key: scale * trial(key)["draw"], 5, batch_size=2)

    with jax.checking_leaks():
        jax.vmap(row)(jnp.ones(2))
    for grid in (jax.vmap(row), jax.jit(jax.vmap(row))):
        np.testing.assert_allclose(
            grid(jnp.array([1.0, 3.0]))[1], 3 * expected(5)["draw"], rtol=1e-6
        )


def test_a_trial_that_cannot_be_traced():
    found = jl.sweep(KEY, lambda key: (float(trial(key)["draw"][0]), 2**40), 6)
    assert_same(found, (expected(6)["draw"][:, 0], np.full(6, 2**40)))
    with pytest.raises(ValueError, match="same shapes"):
        jl.sweep(KEY, lambda key: np.zeros(int(trial(key)["bits"]) % 9), 6)


def test_a_trial_with_batched_lapack_calls_finishes():
    def solve(key):
        return jnp.linalg.qr(jax.random.normal(key, (60, 30)))[1][0, 0] ** 2

    assert jl.sweep(KEY, solve, 2000).mean() == pytest.approx(60, rel=0.03)


def test_progress_shows_the_time_left(capsys):
    jl.sweep(KEY, trial, 8, progress=True)
    assert "8/8 [" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"key": jax.random.key(8)}, "different key"),
        ({"count": 7}, "different count"),
        ({"trial": jax.random.normal}, "different result shape"),
        ({"settings": {"n": 2}}, "different settings"),
        ({"trial": lambda key: trial(key) | {"bits": jnp.uint32(0)}}, "different trial"),
    ],
)
def test_another_sweeps_checkpoint_is_refused(tmp_path, change, reason):
    call = {"key": KEY, "trial": trial, "count": 6, "checkpoint": tmp_path, "settings": {"n": 1}}
    jl.sweep(**call)
    files = sorted(tmp_path.iterdir())
    with pytest.raises(ValueError, match=reason):
        jl.sweep(**call | change)
    assert sorted(tmp_path.iterdir()) == files


def test_a_truncated_file_is_recomputed_at_another_batch_size(tmp_path):
    jl.sweep(KEY, trial, 9, batch_size=3, checkpoint=tmp_path)
    damaged = sorted(tmp_path.iterdir())[1]
    damaged.write_bytes(damaged.read_bytes()[:-40])
    with pytest.warns(jl.JlingamWarning, match="damaged"):
        assert_same(jl.sweep(KEY, trial, 9, batch_size=2, checkpoint=tmp_path), expected(9))
    assert damaged.with_name(damaged.name + ".damaged").exists()


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()}


def test_a_users_own_files_are_neither_deleted_nor_overwritten(tmp_path):
    np.savez(tmp_path / "batch-000000000.npz", mine=[1, 2])
    np.savez(tmp_path / "batch-old.npz", header="my notes")
    (tmp_path / "batch-000000003.npz").write_text("not an archive")
    (tmp_path / "batch-2.npz").write_bytes(b"PK, and cut short")
    (tmp_path / "batch-000000006.npz").mkdir()
    before = contents(tmp_path)
    for _ in range(2):  # the second resumes
        with pytest.warns(jl.JlingamWarning, match="left alone") as caught:
            assert_same(jl.sweep(KEY, trial, 9, batch_size=3, checkpoint=tmp_path), expected(9))
        assert len(caught) == 5 and before.items() <= contents(tmp_path).items()


@pytest.mark.parametrize("code", [errno.EIO, errno.EACCES])
def test_an_unreadable_batch_stops_the_sweep_and_is_kept(tmp_path, monkeypatch, code):
    jl.sweep(KEY, trial, 9, batch_size=3, checkpoint=tmp_path)
    before = contents(tmp_path)

    def fail(path):
        raise OSError(code, os.strerror(code))

    with monkeypatch.context() as patch, pytest.raises(OSError, match="not be read.*batch-0"):
        patch.setattr(pathlib.Path, "read_bytes", fail)
        jl.sweep(KEY, trial, 9, checkpoint=tmp_path)
    assert contents(tmp_path) == before


def test_a_full_disk_loses_no_finished_batch(tmp_path, monkeypatch):
    room = iter([True])

    def fill_up(descriptor):
        if not next(room, False):
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch, pytest.raises(OSError, match="No space.*resumes"):
        patch.setattr(os, "fsync", fill_up)
        jl.sweep(KEY, trial, 9, batch_size=3, checkpoint=tmp_path)
    finished = contents(tmp_path)
    assert_same(jl.sweep(KEY, trial, 9, batch_size=3, checkpoint=tmp_path), expected(9))
    assert len(finished) == 1 and finished.items() < contents(tmp_path).items()


def test_a_version_1_checkpoint_opens(tmp_path, fixtures):
    folder = shutil.copytree(fixtures / "checkpoint_v1", tmp_path / "saved")
    before = contents(folder)
    assert_same(jl.sweep(KEY, trial, 4, checkpoint=folder), expected(4))
    with pytest.raises(ValueError, match="different trial"):
        jl.sweep(KEY, lambda key: trial(key) | {"draw": jnp.zeros(2)}, 4, checkpoint=folder)
    assert contents(folder) == before


def draw(key):
    """A uniform number, by a trial that runs in Python."""
    return float(jax.random.uniform(key))


@pytest.mark.parametrize(
    ("first", "second"),
    [
        (draw, lambda key: 1.01 * draw(key)),
        (lambda key: draw(key) < 0.95, lambda key: draw(key) < 0.7),
        (
            lambda key: (time.perf_counter(), draw(key)),
            lambda key: (time.perf_counter(), -draw(key)),
        ),
        (lambda key: [np.nan, draw(key)], lambda key: [np.nan, -draw(key)]),
    ],
)
def test_a_changed_trial_is_told_from_the_same_one(first, second, tmp_path):
    stored = jl.sweep(KEY, first, 40, checkpoint=tmp_path)
    assert_same(jl.sweep(KEY, first, 40, checkpoint=tmp_path), stored)
    with pytest.raises(ValueError, match="different trial"):
        jl.sweep(KEY, second, 40, checkpoint=tmp_path)


def test_a_checkpoint_resumes_through_rounding_and_a_decision_that_it_tips(tmp_path):
    stored = jl.sweep(KEY, lambda key: (draw(key), True), 20, checkpoint=tmp_path)

    def elsewhere(key):
        return draw(key) * (1 + 1e-5), bool(draw(key) != stored[0][0])

    assert_same(jl.sweep(KEY, elsewhere, 20, checkpoint=tmp_path), stored)


def test_a_trial_that_times_itself_or_draws_without_its_key_resumes(tmp_path):
    def timed(key):
        start = time.perf_counter()
        return draw(key), time.perf_counter() - start

    for folder, run in {"timed": timed, "unkeyed": lambda key: random.random() < 0.5}.items():
        stored = jl.sweep(KEY, run, 20, checkpoint=tmp_path / folder)
        assert_same(jl.sweep(KEY, run, 20, checkpoint=tmp_path / folder), stored)


def test_a_checkpoint_of_fits_opens_though_fits_have_gained_fields(tmp_path):
    plain = jl.Fit.from_adjacency(np.array([[0, 0], [2.0, 0]]))
    jl.sweep(KEY, lambda key: plain, 2, batch_size=2, checkpoint=tmp_path)
    newer = jl.Fit(0 * plain.adjacency, plain.order, plain.status, adapted=no_adaptation(2, 2))
    with pytest.warns(jl.JlingamWarning, match="earlier release"):
        found = jl.sweep(KEY, lambda key: newer, 2, checkpoint=tmp_path)
    assert (found.adjacency[:, 1, 0] == 2).all() and not found.adapted.stray.any()


def test_checks_resume_without_the_bows_that_a_fit_now_has_itself(fixtures, tmp_path):
    earlier = jl.io.load(fixtures / "saved_v1/analysis_of_hidden_causes.json").assumptions
    later = dataclasses.replace(earlier, bows=None, confounded=earlier.gaussian)
    jl.sweep(jax.random.key(0), lambda key: earlier, 2, checkpoint=tmp_path)
    with pytest.warns(jl.JlingamWarning, match="earlier release"):
        found = jl.sweep(jax.random.key(0), lambda key: later, 2, checkpoint=tmp_path)
    np.testing.assert_array_equal(found.gaussian_p_value[1], earlier.gaussian_p_value)
    without_bows = dataclasses.replace(earlier, bows=None)
    with pytest.raises(ValueError, match="result shape"):
        jl.sweep(jax.random.key(0), lambda key: without_bows, 2, checkpoint=tmp_path)


SLOW_SWEEP = """
import sys, time, jax, jlingam as jl
def trial(key):
    value = int(jax.random.bits(key))
    print(value, file=open(sys.argv[2], "a"), flush=True)
    time.sleep(0.05)
    return value
print(jl.sweep(jax.random.key(7), trial, 40, checkpoint=sys.argv[1]).tolist())
"""


def test_a_killed_process_resumes_with_nothing_lost_and_one_trial_repeated(tmp_path):
    folder, log = tmp_path / "checkpoint", tmp_path / "log"
    command = [sys.executable, "-c", SLOW_SWEEP, folder, log]
    with subprocess.Popen(command) as process:
        while len(list(folder.glob("batch-*"))) < 5 and process.poll() is None:
            time.sleep(0.01)
        process.kill()
    saved = {int(path.stem[6:]) for path in folder.glob("batch-*")}
    assert 5 <= len(saved) < 40
    log.unlink()
    values = expected(40)["bits"].tolist()
    assert (
        subprocess.run(command, capture_output=True, text=True, timeout=120).stdout == f"{values}\n"
    )
    assert sorted(map(int, log.read_text().split())) == sorted(
        v for k, v in enumerate(values) if k not in saved or k == min(saved)
    )
