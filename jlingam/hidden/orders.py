"""A descent over the causal orders of a mixed graph, which refits only what a move disturbs."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jlingam.graphs.effects import reachable
from jlingam.hidden.equations import Equation, EquationScore, Settled
from jlingam.runtime.watching import stop_if_abandoned

_MAX_SWEEPS = 50
_NOTABLE = 5  # dependence beyond chance that is worth a move, or a new choice of edges
_LEAST_GAIN = 1
_ROUGHNESS = 0.02  # the share of the dependence left by which a move must also gain


class Ordered(NamedTuple):
    """A mixed graph, as one equation for each variable."""

    order: list[int]
    equations: list[Equation]  # by variable
    dependence: np.ndarray  # (m, m), of each residual on the earlier ones

    @property
    def score(self) -> float:
        """What the search lowers."""
        return sum(equation.cost for equation in self.equations) + self.dependence.sum()

    def stacked(self, field: str) -> np.ndarray:
        """Stack a field of the equations: (m, m)."""
        return np.stack([getattr(equation, field) for equation in self.equations])


def descend(score: EquationScore, order: list[int]) -> tuple[Ordered, bool]:
    """Swap joined or dependent pairs for as long as that pays. Also tells if it converged."""
    graph = in_order(score, order)
    for _ in range(_MAX_SWEEPS):
        start = graph
        pairs = graph.stacked("parents") | graph.stacked("siblings") | (graph.dependence > _NOTABLE)
        for late, early in np.argwhere(pairs).tolist():
            for swapped in _swaps(graph, early, late):
                if not np.triu(score.prior.before[np.ix_(swapped, swapped)]).any():
                    trial = in_order(score, swapped, graph)
                    least = _LEAST_GAIN + _ROUGHNESS * graph.dependence.sum()
                    if graph.score - trial.score > least:
                        graph = trial
                        break
        if graph is start:
            return graph, True
    return graph, False


def _swaps(graph: Ordered, early: int, late: int) -> Iterator[list[int]]:
    """Yield orders with ``late`` just before ``early``, which reverse as little else as can be."""
    order, reach = graph.order, reachable(graph.stacked("parents"))
    first, last = order.index(early), order.index(late)
    if first > last:
        return
    between = np.array(order[first + 1 : last], int)
    above, below = reach[late, between], reach[between, early]
    # What lies on a path between the two must lose a cause or an effect, so both are tried.
    for ahead in (above & ~below, above)[: 1 + (above & below).any()]:
        middle = [*between[ahead].tolist(), late, early, *between[~ahead].tolist()]
        yield order[:first] + middle + order[last + 1 :]


def in_order(score: EquationScore, order: list[int], old: Ordered | None = None) -> Ordered:
    """Give each variable in turn its best equation, or its ``old`` one if that is undisturbed."""
    stop_if_abandoned()
    m, earlier = len(order), Settled(score.columns)
    equations: dict[int, Equation] = {}
    dependence = np.zeros((m, m))
    changed = np.zeros((2, m), bool)  # whose residual has, and whose innovation
    for v in order:
        kept = _undisturbed(score, v, earlier, old, changed) if old else None
        equation, dependence[v] = kept or score.best(v, earlier)
        if old and not kept:
            was = old.equations[v]
            shifts = [equation.residual - was.residual, equation.innovation - was.innovation]
            changed[:, v] = np.abs(shifts).max(axis=1) > 1e-7
        equations[v] = equation
        earlier.add(v, equation, score.polynomials(equation))
    return Ordered(order, [equations[v] for v in range(m)], dependence)


def _undisturbed(
    score: EquationScore, v: int, earlier: Settled, old: Ordered, changed: np.ndarray
) -> tuple[Equation, np.ndarray] | None:
    """Return the old equation of v with its dependence, unless it may no longer be the best."""
    equation, dependence = old.equations[v], old.dependence[v]
    if (
        (equation.parents & ~score.allowed(v, earlier)).any()
        or (equation.siblings & (~earlier.placed | changed.any(axis=0))).any()
        or (dependence[changed[0]] > _NOTABLE).any()
    ):
        return None
    fresh = earlier.placed.copy()
    fresh[old.order[: old.order.index(v)]] = False
    fresh |= changed[0]
    if fresh.any():
        found = score.dependence(equation, earlier, fresh)
        correlated = score.correlation(equation, earlier)[fresh] > 0.7 * score.price
        if correlated.any() or (found > _NOTABLE).any():
            return None
        dependence = np.where(fresh, found, dependence)
    return equation, dependence * earlier.placed
