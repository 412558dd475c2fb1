"""Runs in the peers' own environment: ``python fault_worker.py METHOD IN.npz OUT.npz``."""

import contextlib
import sys
import time
import warnings
from typing import Any

import numpy as np
import pandas


def baro(normal: Any, faulty: Any) -> str:
    from baro.root_cause_analysis import robust_scorer

    return robust_scorer(timed(normal, faulty), inject_time=len(normal))["ranks"][0]


def circa(normal: Any, faulty: Any) -> str:
    """PyRCA's version, in DirectLiNGAM's graph."""
    from pyrca.analyzers.ht import HT, HTConfig

    model = HT(HTConfig(graph=edges_of(normal)))
    model.train(normal)
    return model.find_root_causes(faulty, adjustment=True).root_cause_nodes[0][0]


def rcd(normal: Any, faulty: Any) -> str:
    from pyrca.analyzers.rcd import RCD, RCDConfig

    return RCD(RCDConfig()).find_root_causes(normal, faulty).root_cause_nodes[0][0]


def dowhy(normal: Any, faulty: Any) -> str:
    """Attribute the anomaly of the most anomalous variable, in DirectLiNGAM's graph; roughly."""
    import networkx
    from dowhy import gcm

    gcm.config.disable_progress_bars()
    gcm.config.set_default_n_jobs(1)
    graph = networkx.from_pandas_adjacency(edges_of(normal), networkx.DiGraph)
    model = gcm.InvertibleStructuralCausalModel(graph)
    for node, degree in graph.in_degree:
        linear = gcm.AdditiveNoiseModel(gcm.ml.create_linear_regressor())
        model.set_causal_mechanism(node, linear if degree else gcm.EmpiricalDistribution())
    gcm.fit(model, normal)
    target = ((faulty.mean() - normal.mean()) / normal.std()).abs().idxmax()
    few = gcm.shapley.ShapleyConfig(gcm.shapley.ShapleyApproximationMethods.PERMUTATION, 10)
    parts = gcm.attribute_anomalies(
        model, target, faulty[:10], num_distribution_samples=200, shapley_config=few
    )
    return max(parts, key=lambda node: parts[node].mean())


def edges_of(normal: Any) -> Any:
    """Return DirectLiNGAM's graph, with the causes in the rows."""
    import lingam

    edges = lingam.DirectLiNGAM().fit(normal).adjacency_matrix_.T != 0
    return pandas.DataFrame(1 * edges, normal.columns, normal.columns)


def timed(normal: Any, faulty: Any) -> Any:
    both = pandas.concat([normal, faulty], ignore_index=True)
    return both.assign(time=both.index)


def main(method: str, source: str, target: str) -> None:
    """Each of X is ``n`` normal rows and then the faulty ones. A failure names no cause.

    No case is begun after so many ``seconds``.
    """
    warnings.simplefilter("ignore")
    arrays, firsts = np.load(source), []
    n = int(arrays["n"])
    rank = {"BARO": baro, "CIRCA": circa, "RCD": rcd, "DoWhy": dowhy}[method]
    end = time.perf_counter() + arrays["seconds"]
    for X in arrays["X"]:
        if time.perf_counter() > end:
            break
        frame = pandas.DataFrame(X).add_prefix("v")
        frame = frame.fillna(frame[:n].mean()).dropna(axis=1)
        frame = frame.loc[:, frame.std() > 0]
        jitter = np.random.default_rng(0).normal(size=frame.shape)  # the peers refuse constants
        frame += 1e-6 * jitter * frame.std().to_numpy()
        firsts.append(-1)
        with contextlib.suppress(ValueError, IndexError, np.linalg.LinAlgError):
            firsts[-1] = int(rank(frame[:n], frame[n:])[1:])
    np.savez(target, first=firsts)


if __name__ == "__main__":
    main(*sys.argv[1:])
