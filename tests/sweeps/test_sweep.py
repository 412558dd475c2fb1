import os
import shutil
import socket
import subprocess
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jlingam as jl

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


def test_traces_once_and_sees_a_changed_global(precision, compilations):
    traces, scale = [], [1.0]

    def scaled(key):
        traces.append(key)
        return scale[0] * jax.random.normal(key)

    first = jl.sweep(KEY, scaled, 10, batch_size=3)
    compilations.clear()
    assert_same(jl.sweep(KEY, scaled, 10, batch_size=3), first)
    assert not compilations and len(traces) == 2 and first.dtype == precision
    scale[0] = 2.0
    np.testing.assert_allclose(jl.sweep(KEY, scaled, 10, batch_size=3), 2 * first, rtol=1e-6)


def test_a_grid_is_one_expression():
    def row(scale):
        return jl.sweep(KEY, lambda key: scale * trial(key)["draw"], 5, batch_size=2)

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


def test_a_version_1_checkpoint_opens(tmp_path, fixtures):
    folder = shutil.copytree(fixtures / "checkpoint_v1", tmp_path / "saved")
    found = jl.sweep(
        KEY, lambda key: {"draw": jnp.zeros(2), "bits": jnp.uint32(0)}, 4, checkpoint=folder
    )
    assert_same(found, expected(4))  # the saved values, not this trial's zeros


SLOW_SWEEP = """
import sys, time, jax, jlingam as jl
def trial(key):
    value = int(jax.random.bits(key))
    print(value, file=open(sys.argv[2], "a"), flush=True)
    time.sleep(0.05)
    return value
print(jl.sweep(jax.random.key(7), trial, 40, checkpoint=sys.argv[1]).tolist())
"""


def test_a_killed_process_resumes_with_nothing_lost_or_repeated(tmp_path):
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
        v for k, v in enumerate(values) if k not in saved
    )


DISTRIBUTED_SWEEP = """
import sys, jax
address, process, folder = sys.argv[1:]
jax.distributed.initialize(
    address, 2, int(process), coordinator_bind_address=address,
    cluster_detection_method="deactivate",
)
import jlingam as jl
for _ in range(2):  # the second call reads the checkpoint
    found = jl.sweep(jax.random.key(7), jax.random.bits, 11, batch_size=2, checkpoint=folder)
    print("result", found.tolist())
print("result", jl.sweep(jax.random.key(7), lambda key: int(jax.random.bits(key)), 11).tolist())
"""


def test_two_processes_with_two_devices_each_agree_with_one(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    environment = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    processes = [
        subprocess.Popen(
            [sys.executable, "-c", DISTRIBUTED_SWEEP, address, str(k), tmp_path],
            stdout=subprocess.PIPE,
            text=True,
            env=environment | {"JAX_NUM_CPU_DEVICES": "2"},
        )
        for k in range(2)
    ]
    try:
        outputs = [process.communicate(timeout=120)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()
    assert [output.count(f"result {expected(11)['bits'].tolist()}") for output in outputs] == [3, 3]
