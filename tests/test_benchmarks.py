"""Every benchmark runs at a tiny size, beside a stand-in for the peers that finds no edges."""

import importlib
import json
import pkgutil
import sys
from pathlib import Path

import numpy as np
import pytest

from experiments import benchmarks
from experiments.benchmarks import peers, support

ROOT = Path(__file__).parents[1]
PEERS = ["--peers", "true"]  # a command that takes any arguments and does nothing
# name -> its options, and what its first row must show
RUNS = {
    "accuracy": (PEERS, lambda row: float(row["300 x 10"].split()[0]) < 3),
    "flawed": (
        PEERS,
        lambda row: float(row["discover"][:3]) < 3 and row["FLOP"] == row["no edges"],
    ),
    "gradients": (
        ["--only", "ridge"],
        lambda row: row["ratio"] == pytest.approx(row["with gradient"] / row["value"]),
    ),
    "hidden": (PEERS, lambda row: row["F1 of bidirected edges"] > 0.5),
    "scale": ([], lambda row: row["peak MB"] > 50),
    "shapes": (PEERS, lambda row: row["speed-up"] == pytest.approx(1 / row["ours"])),
    "speed": (
        [*PEERS, "--groups", "bootstrap", "reading"],
        lambda row: row["speed-up"] == f"{1 / row['ours, warm']:.3g}x",
    ),
    "support": ([], lambda row: row["% of true edges supported"] > 50),
    "waits": (
        [*PEERS, "--file", "examples/garden.csv"],
        lambda row: row["ratio"] == pytest.approx(row["ours"] / row["lingam"]),
    ),
}


def no_edges(python, method, X, **extra):
    count, m = len(X), np.shape(X)[-1]
    lags = (4,) * (method == "VARLiNGAM")
    return {"seconds": np.array(1.0), "adjacency": np.zeros((count, *lags, m, m))}


@pytest.mark.slow
@pytest.mark.parametrize("name", RUNS)
def test_a_tiny_run(name, tmp_path, monkeypatch, quiet):
    if name in ("scale", "waits") and sys.platform != "linux":
        pytest.skip("reads /proc")
    monkeypatch.chdir(ROOT)
    monkeypatch.setattr(peers, "run_peer", no_edges)
    options, is_right = RUNS[name]
    benchmark = importlib.import_module(f"experiments.benchmarks.{name}")
    benchmark.main(["--tiny", "--output", str(tmp_path), *options])
    tables = json.loads(next(tmp_path.glob("*/numbers.json")).read_text())
    assert all(tables.values()) and "nan" not in str(tables).lower()
    assert is_right(next(iter(tables.values()))[0])


def test_no_benchmark_is_left_out():
    names = {module.name for module in pkgutil.iter_modules(benchmarks.__path__)}
    assert names - set(RUNS) == {"peer_worker", "peers", "tables"}


@pytest.mark.slow
def test_supported_edges_are_counted_against_the_truth(known):
    X, truth = known
    counts = [support.support_counts(X, graph) for graph in (truth, truth.T)]
    assert support.support_row(counts) == [12, 50, 50, 650]
