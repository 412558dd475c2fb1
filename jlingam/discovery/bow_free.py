"""What the searches over mixed graphs share."""

import dataclasses
from collections.abc import Callable, Iterable
from typing import NamedTuple

import jax
import numpy as np

from jlingam.base.status import Status, report_status
from jlingam.data.dataset import Dataset
from jlingam.graphs.effects import reachable
from jlingam.graphs.fit import with_notices
from jlingam.graphs.hidden import Members
from jlingam.graphs.mixed import MixedFit
from jlingam.graphs.prior import Prior
from jlingam.graphs.prior import prior as stated_prior


class MixedGraph(NamedTuple):
    """What a search found."""

    effects: np.ndarray  # (m, m), standardised
    siblings: np.ndarray  # (m, m), the bidirected edges
    status: Status

    def in_given_order(self, arranged: np.ndarray) -> "MixedGraph":
        """Undo taking the columns in the order ``arranged`` (m,)."""
        back = np.ix_(*[np.argsort(arranged)] * 2)
        return MixedGraph(self.effects[back], self.siblings[back], self.status)


def may_be_siblings(prior: Prior) -> np.ndarray:
    """Mark the pairs (m, m) that may share a hidden cause."""
    banned = np.asarray(prior.exogenous[:, None] | prior.edge)
    return ~(banned | banned.T)


def with_required_paths(
    search: Callable[[Prior], MixedGraph], prior: Prior | None, m: int
) -> MixedGraph:
    """Run a ``search`` that honours every rule but the required paths, until it has those too.

    A path that it misses is required as an edge, or by the prior's fallback if that edge is banned.
    The search gets a prior of NumPy masks, which may be empty.
    """
    known: Prior = jax.device_get(prior or stated_prior(m))
    while True:
        found = search(known)
        missed = np.asarray(known.path) & ~reachable(found.effects != 0)
        if not missed.any():
            return found
        if known.fallback and (missed & known.no_edge).any():
            known = known.fallback
        else:  # a banned edge that is left has a route of required paths
            added = missed & ~known.no_edge & ~known.edge
            assert added.any()
            known = dataclasses.replace(known, edge=known.edge | added)


def mixed_fit(
    data: Dataset,
    effects: np.ndarray,
    multidirected: Iterable[Members],
    status: Status,
    method: str,
) -> MixedFit:
    """Return the fit of standardised ``effects`` (m, m) and the hidden causes."""
    scale = np.asarray(data.table.scale, np.float64)
    fit = MixedFit.from_edges(effects * scale[:, None] / scale[None, :], multidirected)
    fit = dataclasses.replace(fit, status=jax.device_put(np.int32(status)), names=data.names)
    report_status(fit.status, method)
    return with_notices(fit, data.notices)
