"""The recommended estimator of a graph with hidden common causes."""

import functools
import itertools
import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jlingam.base.checks import as_key
from jlingam.base.status import Status
from jlingam.data.checks import Data
from jlingam.data.door import prepare
from jlingam.data.table import Table
from jlingam.discovery.mbang import one_cause_test
from jlingam.graphs.effects import reachable
from jlingam.graphs.mixed import Members, MixedFit, maximal_cliques
from jlingam.graphs.prior import Prior, as_prior
from jlingam.runtime.watching import watched
from jlingam.search.mixed import mixed_fit, require_concrete
from jlingam.search.moment_score import Graphs, MomentScore, joined

# The moment matrix has C(m + 3, 3) rows, and the search's time grows with its square.
MOST_VARIABLES = 15

_BEAM = 32
_BEAM_PER_SET = 2
_SIBLING_SETS = 64
_STARTS = 4
_MAX_MOVES = 200
_MERGING_LEVEL = 0.002


class _Rules(NamedTuple):
    """Prior knowledge as NumPy masks (m, m); see `Prior`."""

    edge: np.ndarray
    no_edge: np.ndarray
    path: np.ndarray
    no_path: np.ndarray
    no_sibling: np.ndarray

    @classmethod
    def of(cls, prior: Prior | None, m: int) -> "_Rules":
        if prior is None:
            return cls(*np.zeros((5, m, m), bool))
        known = jax.device_get(prior)
        no_sibling = known.exogenous[:, None] | known.edge
        return cls(known.edge, known.no_edge, known.path, known.no_path, no_sibling | no_sibling.T)

    def allow(self, graphs: Graphs) -> np.ndarray:
        """Mark the graphs (k,) that are acyclic and obey the prior."""
        reach = reachable(graphs.parents)
        broken = (self.edge & ~graphs.parents) | (self.no_edge & graphs.parents)
        broken |= (self.path & ~reach) | (self.no_path & reach) | (reach & reach.mT)
        return ~(broken | (self.no_sibling & graphs.siblings)).any(axis=(1, 2))


def discover_hidden(X: Data, *, key: Array | None = None, prior: Any = None) -> MixedFit:
    """Estimate a bow-free graph with hidden common causes, or a DAG if the data show none.

    Minimises a score of the residuals' cross-moments up to order 4, then groups the bidirected
    edges by `multidirected_edges`. The search runs in Python, so it does not work under ``jit``;
    `sweep` and `bootstrap` accept it. It wants thousands of rows.

    Args:
        X: (n, m), with at most 15 variables.
        key: accepted as by the other estimators; the search is deterministic.
        prior: from `jlingam.prior`. An exogenous variable has no hidden cause either.
    """
    as_key(key)
    require_concrete(X, "discover_hidden")
    table = prepare(X, "discover_hidden", weighted=False)
    n, m = table.values.shape
    if m > MOST_VARIABLES:
        raise ValueError(
            f"discover_hidden handles at most {MOST_VARIABLES} variables, and X has {m}. Choose "
            "fewer, or use bang with max_set_size."
        )
    if n < 10 * m:
        raise ValueError(
            f"Too few rows: discover_hidden needs at least {10 * m} for {m} variables, and "
            f"thousands to have power; X has {n}. Use discover."
        )
    known = as_prior(prior, table.names, m)
    effects, merged, status = watched("discover_hidden", (n, m), _search, table, known)
    return mixed_fit(table, effects, merged, status, "discover_hidden")


def _search(table: Table, known: Prior | None) -> tuple[np.ndarray, list[Members], Status]:
    """Return the standardised effects (m, m), the multidirected edges, and a status."""
    n, m = table.values.shape
    values, rules = np.asarray(table.values), _Rules.of(known, m)
    score = MomentScore(values, np.ones(n, bool))
    starts = _build(score, _Rules.of(known and (known.fallback or known), m))
    found, status = _climb(score, starts, rules)
    # A few extreme rows can pass for a hidden cause. Leaving out rows by the size of each residual
    # keeps independent residuals independent, so the score stays valid without them.
    residuals = values @ (np.eye(m) - found.effects[0]).T
    ordinary = (np.abs(residuals) < _outlier_limit(n) * residuals.std(axis=0)).all(axis=1)
    if found.siblings[0].any() and not ordinary.all():
        score = MomentScore(values, ordinary)
        found, status = _climb(score, joined([found, starts]), rules)
    effects = np.where(found.parents[0] & (found.effects[0] == 0), 1e-9, found.effects[0])
    # Cumulants above order 4 are too noisy to help, so a clique is judged by its triples.
    passes = functools.cache(one_cause_test(table, effects, 0.0, _MERGING_LEVEL))
    merged = maximal_cliques(
        found.siblings[0], lambda clique: all(map(passes, itertools.combinations(clique, 3)))
    )
    return effects, merged, status


def _outlier_limit(n: int) -> float:
    """Return how many deviations a residual may reach. One row matters less as n grows."""
    return max(3.0, 3.5 * (n / 1000) ** 0.25)


def _build(score: MomentScore, rules: _Rules) -> Graphs:
    """Beam search over causal orders, giving each variable in turn its parents and siblings."""
    m = len(rules.edge)
    # Here a required path is simply a required edge; the climb may then find it another route.
    rules = rules._replace(edge=rules.edge | (rules.path & ~rules.no_edge))
    beam = Graphs(
        np.zeros((1, m, m), bool), np.zeros((1, m, m), bool), np.zeros((1, m, m)), np.zeros(1)
    )
    placed = np.zeros((1, m), bool)
    for _ in range(m):
        parts = [
            _extend(score, rules, beam.take(slice(k, k + 1)), placed[k]) for k in range(len(placed))
        ]
        grown, placed = (
            joined([part[0] for part in parts]),
            np.concatenate([part[1] for part in parts]),
        )
        # Sets of variables compete as wholes, so that the beam keeps several beginnings alive.
        kept: dict[bytes, dict[bytes, int]] = {}
        per_set = _BEAM if placed[0].all() else _BEAM_PER_SET
        for k in np.argsort(grown.scores).tolist():
            rivals = kept.setdefault(placed[k].tobytes(), {})
            if len(rivals) < per_set:
                rivals.setdefault(grown.signature(k), k)
        by_rank = itertools.zip_longest(*(rivals.values() for rivals in kept.values()))
        chosen = np.array([k for rank in by_rank for k in rank if k is not None][:_BEAM])
        beam, placed = grown.take(chosen), placed[chosen]
    return beam


def _extend(
    score: MomentScore, rules: _Rules, graph: Graphs, placed: np.ndarray
) -> tuple[Graphs, np.ndarray]:
    """Add each variable that can come next to one partial graph, with each set of siblings."""
    m, earlier = len(placed), np.flatnonzero(placed)
    sizes = np.cumsum([math.comb(len(earlier), size) for size in range(len(earlier) + 1)])
    sets = [
        s
        for size in range(np.count_nonzero(sizes <= _SIBLING_SETS))
        for s in itertools.combinations(earlier, size)
    ]
    options = np.zeros((len(sets), m), bool)
    for row, members in enumerate(sets):
        options[row, list(members)] = True
    ready = np.flatnonzero(~placed & ~(rules.path & ~placed).any(axis=1))
    child, siblings = np.repeat(ready, len(sets)), np.tile(options, (len(ready), 1))
    possible = ~(siblings & (rules.no_sibling | rules.edge)[child]).any(axis=1)
    child, siblings = child[possible], siblings[possible]

    lineage = reachable(graph.parents[0]) | np.eye(m, dtype=bool)
    tested = placed & ~siblings
    parents = tested & ~rules.no_edge[child] & ~(rules.no_path @ lineage.T)[child]
    effects, parents, misfit = _fit_rows(
        score, graph.effects[0], child, tested, parents, rules.edge[child]
    )

    grown = graph.take(np.zeros(len(child), int))
    every = np.arange(len(child))
    grown.parents[every, child], grown.effects[every, child] = parents, effects
    grown.siblings[every, child] = grown.siblings[every, :, child] = siblings
    scores = grown.scores + misfit + score.price(grown) - score.price(graph)
    return grown._replace(scores=scores), placed | (np.arange(m) == child[:, None])


def _fit_rows(
    score: MomentScore,
    known: np.ndarray,
    child: np.ndarray,
    tested: np.ndarray,
    parents: np.ndarray,
    required: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Fit each ``child`` (k,) to be independent of the ``tested`` (k, m) residuals of ``known``.

    Starts from all the ``parents`` (k, m), and drops those that are not worth their price.
    Returns the effects (k, m), the remaining parents, and the sums of squared z-scores (k,).
    """
    m = len(known)
    identity, every = np.eye(m), np.arange(len(child))
    others = score.moments.of(identity - known)

    def inverse_over(hessian: np.ndarray) -> np.ndarray:
        both = parents[:, :, None] & parents[:, None, :]
        return np.linalg.inv(np.where(both, hessian + 1e-6 * score.n * identity, identity)) * both

    # The moments that are linear in the effects give a start.
    instruments = score.moments.with_columns(others)
    linear = score.n * np.tensordot(tested, instruments.mT @ instruments, 1)
    effects = (inverse_over(linear) @ linear[every, child][..., None])[..., 0]

    z, jacobian = score.linearise(score.moments.of(identity[child] - effects), others)
    z, jacobian = (
        (z * tested[..., None]).reshape(len(z), -1),
        (jacobian * tested[..., None, None]).reshape(len(z), -1, m),
    )
    covariance = inverse_over(jacobian.mT @ jacobian)
    effects += (covariance @ (z[:, None] @ jacobian).mT)[..., 0]
    for _ in range(m):
        variances = np.maximum(np.einsum("kii->ki", covariance), 1e-30)
        losses = np.where(parents & ~required, effects**2 / variances, np.inf)
        weakest = losses.argmin(axis=1)
        drop = losses[every, weakest] < score.directed_price
        if not drop.any():
            break
        shift = covariance[every, weakest] * (drop / variances[every, weakest])[:, None]
        effects -= shift * effects[every, weakest, None]
        covariance -= shift[:, :, None] * covariance[every, weakest][:, None, :]
        parents[every, weakest] &= ~drop
    effects *= parents
    z, _ = score.linearise(score.moments.of(identity[child] - effects), others)
    return effects, parents, np.sum(z**2 * tested[..., None], axis=(1, 2))


def _climb(score: MomentScore, starts: Graphs, rules: _Rules) -> tuple[Graphs, Status]:
    """Expand the best few graphs by changing one pair's edge, until all of them have been."""
    leaders, expanded = score.fit(starts, 3).best(_STARTS), set()
    seen = set(map(leaders.signature, range(len(leaders.scores))))
    for _ in range(_MAX_MOVES):
        waiting = [k for k in range(len(leaders.scores)) if leaders.signature(k) not in expanded]
        if not waiting:
            return score.fit(leaders, 3).best(_STARTS), Status.SUCCESS
        expanded.add(leaders.signature(waiting[0]))
        near = _neighbours(leaders.take(waiting[0]))
        fresh = [near.signature(k) not in seen for k in range(len(near.scores))]
        near = near.take(rules.allow(near) & fresh)
        seen.update(map(near.signature, range(len(near.scores))))
        if len(near.scores):
            leaders = joined([leaders, score.fit(near, 3)]).best(_STARTS)
    return leaders, Status.NOT_CONVERGED


def _neighbours(graph: Graphs) -> Graphs:
    """Give each pair of one unstacked graph, in turn, each of its four possible relations."""
    first, second = (np.repeat(ends, 4) for ends in np.triu_indices(len(graph.parents), k=1))
    every = np.arange(len(first))
    near = Graphs(*(np.repeat(field[None], len(every), axis=0) for field in graph))
    near.parents[every, first, second], near.parents[every, second, first] = (
        every % 4 == 1,
        every % 4 == 2,
    )
    near.siblings[every, first, second] = near.siblings[every, second, first] = every % 4 == 3
    return near._replace(effects=near.effects * near.parents)
