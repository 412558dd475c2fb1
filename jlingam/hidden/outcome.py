"""What the searches over mixed graphs share."""

import dataclasses
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import numpy as np

from jlingam.base.status import Status, is_traced, report
from jlingam.data.checks import Data
from jlingam.data.dataset import Dataset
from jlingam.graphs.effects import reachable
from jlingam.graphs.hidden import Members
from jlingam.graphs.mixed import MixedFit
from jlingam.graphs.prior import Prior
from jlingam.runtime.staging import is_staging


class Found(NamedTuple):
    """The outcome of a search."""

    effects: np.ndarray  # (m, m), standardised
    siblings: np.ndarray  # (m, m), the bidirected edges
    status: Status

    def restored(self, arranged: np.ndarray) -> "Found":
        """Undo taking the columns in the order ``arranged`` (m,)."""
        back = np.ix_(*[np.argsort(arranged)] * 2)
        return Found(self.effects[back], self.siblings[back], self.status)


def may_be_siblings(prior: Prior) -> np.ndarray:
    """Mark the pairs (m, m) that may share a hidden cause."""
    banned = np.asarray(prior.exogenous[:, None] | prior.edge)
    return ~(banned | banned.T)


def with_required_paths(search: Callable[[Prior], Found], prior: Prior | None, m: int) -> Found:
    """Run a ``search`` that honours every rule but the required paths, until it has those too.

    A path that it misses is required as an edge, or by the prior's fallback if that edge is banned.
    The search gets a prior of NumPy masks, which may be empty.
    """
    nothing: Any = np.zeros((m, m), bool)
    prior = jax.device_get(prior) or Prior(nothing, nothing, nothing, nothing, nothing, nothing[0])
    while True:
        found = search(prior)
        missed = np.asarray(prior.path) & ~reachable(found.effects != 0)
        if not missed.any():
            return found
        if prior.fallback and (missed & prior.no_edge).any():
            prior = prior.fallback
        else:  # a banned edge that is left has a route of required paths
            added = missed & ~prior.no_edge & ~prior.edge
            assert added.any()
            prior = dataclasses.replace(prior, edge=prior.edge | added)


def require_concrete(X: Data, method: str) -> None:
    """Refuse to run a Python-driven search under a transform."""
    if is_traced(X) or is_staging():
        raise ValueError(
            f"{method} searches from Python, so it cannot run under jit or vmap. jlingam.sweep and "
            "jlingam.bootstrap run it as it is."
        )


def mixed_fit(
    data: Dataset,
    effects: np.ndarray,
    multidirected: Iterable[Members],
    status: Status,
    method: str,
) -> MixedFit:
    """Package standardised ``effects`` (m, m) and the hidden causes."""
    scale = np.asarray(data.table.scale, np.float64)
    fit = MixedFit.from_edges(effects * scale[:, None] / scale[None, :], multidirected)
    fit = dataclasses.replace(fit, status=jax.device_put(np.int32(status)), names=data.names)
    report(fit.status, method)
    return fit
