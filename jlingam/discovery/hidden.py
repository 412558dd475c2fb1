"""The recommended estimator of a graph with hidden common causes."""

import dataclasses
import functools
import itertools
from typing import Any

import numpy as np
from jax import Array

from jlingam.adapt.best_graph import best_graph
from jlingam.adapt.reading import trimmed
from jlingam.base.status import Status
from jlingam.data.checks import Data
from jlingam.data.door import prepare
from jlingam.data.table import Table, padded
from jlingam.discovery.mbang import one_cause_test
from jlingam.graphs.mixed import MixedFit, maximal_cliques
from jlingam.graphs.orders import obeying
from jlingam.graphs.prior import Prior, as_prior, rearranged
from jlingam.hidden.equations import EquationScore
from jlingam.hidden.orders import descend, in_order
from jlingam.hidden.outcome import Found, mixed_fit, require_concrete, with_required_paths
from jlingam.runtime.padding import padded_length
from jlingam.runtime.watching import watched

_MERGING_LEVEL = 0.002
_LEAST_LEAD = 8  # over the DAG, at up to 1,000 rows; set on simulated tables with no hidden cause


def discover_hidden(X: Data, *, key: Array | None = None, prior: Any = None) -> MixedFit:
    """Estimate a bow-free graph with hidden common causes, or a DAG if the data show none.

    Starts from the order of `discover`, without the rows that it sets aside, and tries hidden
    causes where plain regression finds a parent or leaves dependence. The search runs in Python, so
    it does not work under ``jit``; `sweep` and `bootstrap` accept it. It wants thousands of rows.

    Args:
        X: (n, m).
        key: seeds the random moves of `discover`, which makes them with few rows or a misfit.
        prior: from `jlingam.prior`. An exogenous variable has no hidden cause either.
    """
    require_concrete(X, "discover_hidden")
    table = prepare(X, "discover_hidden", weighted=False)
    n, m = table.values.shape
    if n < 10 * m:
        raise ValueError(
            f"Too few rows: discover_hidden needs at least {10 * m} for {m} variables, and "
            f"thousands to have power; X has {n}. Use discover."
        )
    known = as_prior(prior, table.names, m)
    order, kept = _start(table._anonymous, key, known)
    # The search visits the variables by number, so that must not be the columns' own.
    search = functools.partial(_search, np.asarray(table.values)[kept][:, order])
    arguments = search, rearranged(known, order), m
    found = watched("discover_hidden", (n, m), with_required_paths, *arguments).restored(order)
    # Cumulants above order 4 are too noisy to help, so a clique is judged by its triples.
    passes = functools.cache(one_cause_test(table, found.effects, 0.0, _MERGING_LEVEL, kept))
    merged = maximal_cliques(
        found.siblings, lambda clique: all(map(passes, itertools.combinations(clique, 3)))
    )
    return mixed_fit(table, found.effects, merged, found.status, "discover_hidden")


def _start(table: Table, key: Array | None, prior: Prior | None) -> tuple[np.ndarray, np.ndarray]:
    """Return the order (m,) that `discover` finds, and the rows (n,) that it keeps."""
    values = np.asarray(table.values)
    rows, weights = padded(values, padded_length(*values.shape))  # to share its programs
    table = dataclasses.replace(table, values=rows, weights=weights)
    fit = best_graph(table, "discover_hidden", key, prior, adapt=True)
    kept = np.asarray(trimmed(table, fit.adapted).weights)[: len(values)] > 0
    return np.asarray(fit.order), kept


def _search(values: np.ndarray, prior: Prior) -> Found:
    """Search from the order of the columns of ``values`` (n, m)."""
    identity = np.eye(values.shape[1])
    start = np.asarray(obeying(np.arange(len(identity)), prior.before)).tolist()
    graph, converged = descend(EquationScore(values, prior), start)
    # A few extreme rows can pass for a hidden cause. Leaving out rows by the size of each residual
    # keeps independent residuals independent, so the score stays valid without them.
    ordinary = _is_ordinary(values, identity - graph.stacked("residual"))
    if graph.stacked("siblings").any() and not ordinary.all():
        graph, converged = descend(EquationScore(values[ordinary], prior), graph.order)
    # With few rows, one of many edges may look like a hidden cause by chance, but only just.
    if graph.stacked("siblings").any():
        dag = in_order(EquationScore(values[ordinary], prior, hidden=False), start)
        if dag.score - graph.score < _LEAST_LEAD * min(1, np.sqrt(1000 / len(values))):
            graph = dag
    effects, siblings = identity - graph.stacked("residual"), graph.stacked("siblings")
    effects = np.where(graph.stacked("parents") & (effects == 0), 1e-9, effects)
    return Found(
        effects, siblings | siblings.T, Status.SUCCESS if converged else Status.NOT_CONVERGED
    )


def _is_ordinary(values: np.ndarray, effects: np.ndarray) -> np.ndarray:
    """Mark the rows (n,) with no extreme residual. One row matters less as n grows."""
    residuals = values - values @ effects.T
    limit = max(3.0, 3.5 * (len(values) / 1000) ** 0.25) * residuals.std(axis=0)
    return (np.abs(residuals - residuals.mean(axis=0)) < limit).all(axis=1)
