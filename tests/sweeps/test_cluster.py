"""Sweeps and bootstraps in two processes of `jax.distributed`."""

import os
import socket
import subprocess
import sys

import jax
import pytest

pytestmark = pytest.mark.core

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
grid = {"form": [int, jax.numpy.asarray]}  # one cell runs in Python, and one is compiled
for _ in range(2):
    study = jl.sweep(
        jax.random.key(7), lambda key, form: form(jax.random.bits(key)), 11,
        grid=grid, checkpoint=folder + "/grid",
    )
    print(*(f"result {cell.tolist()}" for cell in study.cells))

first, second = jax.local_devices()
key, one = jax.device_put(jax.random.key(7), first), jax.device_put(jax.numpy.uint32([1]), second)
print("result", jl.sweep(key, lambda key: jax.random.bits(key) * one[0], 11).tolist())

import numpy as np
devices = []

def slope(X):
    X = np.asarray(X)
    devices.append(jax.numpy.zeros(()).device)
    return jl.Fit.from_adjacency([[0, 0], [np.polyfit(*X.T, 1)[0], 0]])

def slopes(seed):
    X = np.random.default_rng(seed).laplace(size=(50, 2))
    return jl.bootstrap(jax.random.key(7), X, estimator=slope, replicates=20).samples.adjacency

shared = slopes(0)
print("fits", len(devices) < 15, "on devices", len(set(devices)))
alone = jl.sweep(jax.random.key(7), lambda key: slopes(0 * int(jax.random.bits(key))), 3)
print("resamples", all(np.array_equal(shared, each) for each in alone), len(np.unique(shared)))
print("own table", np.array_equal(slopes(int(process)), shared))

def fails_in(process):
    def trial(key):
        if int(jax.random.bits(key)) != first and jax.process_index() == process:
            raise KeyError("broken trial")
        return 0
    return trial

first = int(jax.random.bits(jax.random.fold_in(jax.random.key(7), 0)))
for trial, checkpoint in [
    (fails_in(0), None), (fails_in(1), None), (jax.random.bits, folder + "/batch-000000000.npz/x")
]:
    try:
        jl.sweep(jax.random.key(7), trial, 11, checkpoint=checkpoint)
    except Exception as error:
        print("failure", repr(error))
"""


def test_two_processes_with_two_devices_each_agree_with_one_and_fail_together(tmp_path):
    bits = [int(jax.random.bits(jax.random.fold_in(jax.random.key(7), k))) for k in range(11)]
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
    assert [output.count(f"result {bits}") for output in outputs] == [8, 8]
    for process, output in enumerate(outputs):
        assert "fits True on devices 2" in output and "resamples True 21" in output
        assert f"own table {process == 0}" in output
    for output in outputs:  # each hears of every failure, wherever it was
        assert output.count("broken trial") == 2 and output.count("NotADirectoryError") == 1
