"""Every benchmark runs at a tiny size, beside a stand-in for the peers that finds no edges."""

import importlib
import json
import pkgutil
import subprocess
import sys
from argparse import Namespace
from pathlib import Path

import numpy as np
import pytest

import jlingam as jl
from experiments import benchmarks
from experiments.benchmarks import (
    contests,
    gradients,
    mechanisms,
    peers,
    picture,
    support,
    whole_models,
)
from experiments.benchmarks.disturbed import BY_TABLE
from experiments.harness import Run

ROOT = Path(__file__).parents[1]
PEERS = ["--peers", "true"]  # a command that takes any arguments and does nothing


def of_speed(times):
    """The stand-in takes a second, and every job of ours is warm."""
    jobs = [row for row in times if row["peer"] == 1]
    return len(jobs) == 3 and all(
        row["speed-up"] == f"{1 / row['ours, warm']:.3g}x" for row in jobs
    )


def of_shapes(times, wrong, covered):
    errors = (
        wrong[0]["ours"] < wrong[0]["no edges"] / 2 and wrong[0]["lingam"] == wrong[0]["no edges"]
    )
    return errors and covered[0]["% of those found"] > 75 and times[0]["lingam"] == 1


def of_waits(times, memory):
    """A whole fit takes far longer than the stand-in, which exits at once."""
    return all(row["ratio"] > 10 for row in times) and memory[0]["memory maps"] > 100


def of_whole_models(arrows, believed, demand, misfit):
    """The market has five arrows, which no DAG can have."""
    wrong = {row["method"]: row["wrong arrows"] for row in arrows}
    return (
        wrong["feedback"] < wrong["discover"] < wrong["FCI"] == 5
        and believed[0]["% with a loop"] == 100
        and abs(demand[0]["median"] + 0.8) < 0.2
        and not any(row["% with a hidden cause"] or row["% with a loop"] for row in misfit)
    )


def of_wide(variables, rows, analysis, flaws):
    return (
        variables[0]["wrong"] < variables[0]["FLOP, no restarts, wrong"]
        and all(row["peak MB"] > 100 for row in rows)
        and analysis[0]["% believed"] > 50
        and flaws[0]["discover"] < flaws[0]["adapt=False"] / 2
    )


def of_screens(ranked, predicted, loops, times):
    return (
        ranked[0]["edge_scores"] > 3 * ranked[0]["GENIE3"]
        and predicted[0]["intervene"] < predicted[0]["no change"] / 2
        and loops[0]["feedback"] < loops[0]["DAG"]
        and times[0]["discover"] > 0
    )


def of_interventions(covered, errors):
    """The stand-in predicts no change."""
    return all(row["% covered"] > 70 and not row["refused"] for row in covered) and all(
        row["intervene"] < row["gcm"] / 3 for row in errors
    )


def of_predictions(rows):
    """With no edges the stand-in predicts no change, which the benchmark measures on its own."""
    return all(row["ours"] < row["no change"] == pytest.approx(row["GIES"], 1e-4) for row in rows)


# name -> its options, and what must hold of its tables
RUNS = {
    "accuracy": (PEERS, lambda wrong, *_: float(wrong[0]["300 x 10"].split()[0]) < 3),
    "categories": (
        PEERS,
        lambda wrong, others: (
            float(wrong[0]["discover"][:4]) < 4
            and wrong[0]["LiM"][:2] == "15"
            and others[0]["% of true edges supported"] > 50
        ),
    ),
    "disturbed": (
        PEERS,
        lambda rows: float(rows[0]["targets stated"][:4]) < 5 and rows[0]["FLOP"][:2] == "19",
    ),
    "effects": (
        [],
        lambda *tables: all(
            rows[0]["% covered"] > 70 and 0 < rows[0]["median width"] < 0.6 for rows in tables
        ),
    ),
    "faults": (
        PEERS,
        lambda _, alarms, first: alarms[0]["% named"] < 50 and int(first[0]["root_causes"]) > 50,
    ),
    "flawed": (
        PEERS,
        lambda wrong, named: (
            float(wrong[0]["discover"][:3]) < 3
            and wrong[0]["FLOP"] == wrong[0]["no edges"]
            and named[0]["any"] == 0
        ),
    ),
    "gradients": (["--only", "ridge"], lambda times: [row["call"] for row in times] == ["ridge"]),
    "point_masses": ([], lambda rows: rows[0]["Laplace"] >= 80),
    "hidden": (PEERS, lambda rows, *_: rows[0]["F1 of bidirected edges"] > 0.5),
    "interventions": ([*PEERS, "--only", "coverage", "predictions"], of_interventions),
    "predictions": (PEERS, of_predictions),
    "ranking": (
        PEERS,
        lambda *tables: all(
            rows[0]["edge_scores"] > rows[0]["strengths"] > "0.5"
            and rows[0]["GENIE3"][:5] == "0.500"
            for rows in tables
        ),
    ),
    "recordings": (
        PEERS,
        lambda rows: [rows[0][way][0] for way in ("discover_series", "adapt=False")] == ["0", "1"],
    ),
    "remedies": ([], lambda rows, constants: rows[0]["with"] < rows[0]["without"]),
    # A Gram matrix of these 100,000 rows would take 40,000 MB.
    "scale": ([], lambda rows: 100 < rows[0]["peak MB"] < 2000),
    "screens": (PEERS, of_screens),
    "shapes": (PEERS, of_shapes),
    "speed": ([*PEERS, "--groups", "bootstrap", "reading"], of_speed),
    "support": (
        [],
        lambda rows, _: (
            rows[0]["% of true edges supported"] > 80 and rows[0]["% of them false"] == 0
        ),
    ),
    "varied": (
        PEERS,
        lambda *parts: all(rows[-1]["discover"] < rows[-1]["BOSS"] for rows in parts),
    ),
    "waits": ([*PEERS, "--file", "examples/garden.csv"], of_waits),
    "whole_models": ([*PEERS, "--designs", "market", "none"], of_whole_models),
    "wide": (PEERS, of_wide),
}


def no_edges(python, method, X, *_, **extra):
    if "n" in extra:
        return {"first": np.full(len(X), -1)}
    if "causes" in extra:
        means = np.hstack(mechanisms.column_means(X, extra["levels"]))
        return {"means": np.tile(means, (len(extra["causes"]), 1)), "cpu_seconds": np.array(1.0)}
    count, m = len(X), np.shape(X)[-1] - 2 * (method in BY_TABLE)  # their marks are columns
    lags = (4,) * (method == "VARLiNGAM")
    times = dict.fromkeys(["seconds", "cpu_seconds"], np.array(1.0))
    return {**times, "adjacency": np.zeros((count, *lags, m, m))}


@pytest.mark.slow
@pytest.mark.parametrize("name", RUNS)
def test_a_tiny_run(name, tmp_path, monkeypatch, request, quiet):
    if name in ("scale", "waits", "wide") and sys.platform != "linux":
        pytest.skip("reads /proc")
    if name == "support":  # thousands of refits, which outweigh their compiling
        request.getfixturevalue("optimized")
    monkeypatch.chdir(ROOT)
    monkeypatch.setattr(peers, "run_peer", no_edges)
    options, is_right = RUNS[name]
    benchmark = importlib.import_module(f"experiments.benchmarks.{name}")
    benchmark.main(["--tiny", "--output", str(tmp_path), *options])
    tables = json.loads(next(tmp_path.glob("*/numbers.json")).read_text())
    assert all(tables.values()) and "nan" not in str(tables).lower()
    assert is_right(*tables.values())


def test_no_benchmark_is_left_out():
    names = {module.name for module in pkgutil.iter_modules(benchmarks.__path__)}
    assert names - set(RUNS) == {
        "category_worker",
        "command",
        "contests",
        "dowhy_worker",
        "fault_worker",
        "faulty_tables",
        "gene_networks",
        "mechanisms",
        "peer_worker",
        "peers",
        "picture",
        "recorded_series",
        "scoring",
        "tables",
        "timing",
        "varied_tables",
        "whole_tables",
        "worker",
    }


@pytest.mark.slow
def test_supported_edges_are_counted_against_the_truth(known):
    X, truth = known
    table = support.support_table({"half reversed": [(X, truth), (X, truth.T)]})
    assert list(table.iloc[0]) == [12, 50, 50, 12, 50, 50]


@pytest.mark.slow
def test_influence_is_set_beside_true_refits(known):
    X, truth = known[0], jl.Fit.from_adjacency(known[1])
    assert gradients.influence_costs(X, truth, jl.direct_lingam)[-1] < 1


def test_a_reversed_arrow_is_wrong_twice_and_half_a_loop_once():
    truth, found = np.zeros((2, 4, 4))
    truth[[1, 0, 2], [0, 1, 1]] = 1  # 0 <-> 1 -> 2
    found[[1, 1, 3], [0, 2, 0]] = 1  # 3 <- 0 -> 1 <- 2
    *figures, _ = whole_models.arrow_figures((found, 0), (None, truth)).values()
    assert figures == pytest.approx([4, 2, 2, 1, 1 / 3, 1 / 3])
    assert whole_models.between_tiers(found, np.array([0, 1, 2, 2])) == [3, 2, 1]


@pytest.mark.slow
@pytest.mark.parametrize("design", mechanisms.DESIGNS)
def test_setting_a_variable_without_causes_is_conditioning_on_it(design):
    case = mechanisms.draw(design, 0)
    root = np.argmax(case.paths.sum(axis=0))
    value = np.quantile(case.population[root], 0.8, method="nearest")
    rows = case.population.T[abs(case.population[root] - value) < 0.05 * case.scale[root]]
    seen = mechanisms.column_means(np.maximum(rows, case.floors), case.levels)
    for true, mean, scale in zip(case.means(root, value), seen, case.scale, strict=True):
        assert true == pytest.approx(mean, abs=5 * scale / len(rows) ** 0.5)


@pytest.fixture
def run(tmp_path):
    return Run("test", Namespace(output=tmp_path, size="tiny", seed=0, peers="python"))


def test_a_peer_runs_once_for_the_same_tables(run, monkeypatch):
    calls = []
    monkeypatch.setattr(peers, "run_peer", lambda _, __, X: calls.append(X) or {"adjacency": X})
    for value in (1, 2, 1):
        assert peers.run_once(run, "RCD", np.full(1, value))["adjacency"] == value
    assert len(calls) == 2


def test_a_peer_gets_each_shape_together_and_its_graphs_keep_their_order(run, monkeypatch):
    calls = []
    monkeypatch.setattr(peers, "run_peer", lambda *a: calls.append(a) or {"adjacency": a[2]})
    tables = [np.full((m, m), k) for k, m in enumerate((3, 2, 3))]
    assert [graph[0, 0] for graph in peers.graphs(run, "FLOP", tables)] == [0, 1, 2]
    assert len(calls) == 2


def test_a_contest_keeps_its_order_and_says_why_a_cell_is_empty(run):
    def estimates(run, method, cases):
        if method == "peer" and len(cases) == 3:
            raise subprocess.TimeoutExpired(method, 5)
        if method == "broken":
            raise subprocess.CalledProcessError(1, method)
        return {"twice": [2 * x for x in cases], "peer": cases[:1], "absent": []}[method]

    designs, methods = {"z": [1, 2, 6], "a": [10, 20]}, ["twice", "peer", "broken", "absent"]
    found = contests.contest(run, designs, methods, estimates, lambda x, case: {"sum": x + case})
    table = contests.by_method(found, "sum")
    assert list(table) == methods and table.reset_index().to_numpy().tolist() == [
        ["z", 9, "over 5 s", "fails", "not run"],
        ["a", 45, 20, "fails", "not run"],
    ]


def test_the_readmes_plot_shows_the_manuals_figures():
    text = (ROOT / "docs/benchmarks.md").read_text()
    left, right = picture.picture().axes
    assert f"| outliers | {left.containers[0][3].get_width():.1f} |" in text
    assert all(f"| {bar.get_width():g} |\n" in text for bar in right.patches) and right.patches
