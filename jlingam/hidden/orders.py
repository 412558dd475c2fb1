"""A descent over the causal orders of a mixed graph, which refits only what a move disturbs."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jlingam.graphs.effects import reachable
from jlingam.hidden.equations import EarlierEquations, Equation, EquationScore
from jlingam.runtime.watching import stop_if_abandoned

_MAX_SWEEPS = 50
_NOTABLE = 5  # dependence beyond chance that is worth a move, or a new choice of edges
_LEAST_GAIN = 1
_RELATIVE_GAIN = 0.02  # a move must also gain this fraction of the dependence that is left


class OrderedGraph(NamedTuple):
    """A mixed graph, as one equation for each variable."""

    order: list[int]
    equations: list[Equation]  # by variable
    dependence: np.ndarray  # (m, m), of each residual on the earlier ones

    @property
    def score(self) -> float:
        """The equations' costs plus their dependence, which the search lowers."""
        return sum(equation.cost for equation in self.equations) + self.dependence.sum()

    def stacked(self, field: str) -> np.ndarray:
        """Return one field of all the equations, as a matrix (m, m)."""
        return np.stack([getattr(equation, field) for equation in self.equations])


def descend(score: EquationScore, order: list[int]) -> tuple[OrderedGraph, bool]:
    """Return a graph of locally least score from ``order``, and whether the search converged.

    A move swaps two variables that have an edge, or whose residuals are dependent.
    """
    graph = fit_equations_in_order(score, order)
    for _ in range(_MAX_SWEEPS):
        start = graph
        pairs = graph.stacked("parents") | graph.stacked("siblings") | (graph.dependence > _NOTABLE)
        for late, early in np.argwhere(pairs).tolist():
            for swapped in _swaps(graph, early, late):
                if np.triu(score.prior.before[np.ix_(swapped, swapped)]).any():
                    continue  # the prior forbids this order
                trial = fit_equations_in_order(score, swapped, graph)
                least_gain = _LEAST_GAIN + _RELATIVE_GAIN * graph.dependence.sum()
                if graph.score - trial.score > least_gain:
                    graph = trial
                    break
        if graph is start:
            return graph, True
    return graph, False


def _swaps(graph: OrderedGraph, early: int, late: int) -> Iterator[list[int]]:
    """Yield orders with ``late`` just before ``early``, which reverse as little else as can be."""
    order = graph.order
    first, last = order.index(early), order.index(late)
    if first > last:
        return
    between = np.array(order[first + 1 : last], int)
    reach = reachable(graph.stacked("parents"))
    causes_late, follows_early = reach[late, between], reach[between, early]

    def with_ahead(ahead: np.ndarray) -> list[int]:
        middle = [*between[ahead].tolist(), late, early, *between[~ahead].tolist()]
        return order[:first] + middle + order[last + 1 :]

    yield with_ahead(causes_late & ~follows_early)
    # What lies on a path between the two must lose a cause or an effect, so try both.
    if (causes_late & follows_early).any():
        yield with_ahead(causes_late)


def fit_equations_in_order(
    score: EquationScore, order: list[int], old: OrderedGraph | None = None
) -> OrderedGraph:
    """Return the graph in which each variable, in ``order``, takes its best equation.

    An equation of the ``old`` graph is reused, unless what has changed before it could matter.
    """
    stop_if_abandoned()
    m = len(order)
    earlier = EarlierEquations(score.columns)
    equations: dict[int, Equation] = {}
    dependence = np.zeros((m, m))
    new_residual, new_innovation = np.zeros(m, bool), np.zeros(m, bool)
    for v in order:
        reused = old and _reusable_equation(score, v, earlier, old, new_residual, new_innovation)
        equation, dependence[v] = reused or score.best(v, earlier)
        if old and not reused:
            before = old.equations[v]
            new_residual[v] = np.abs(equation.residual - before.residual).max() > 1e-7
            new_innovation[v] = np.abs(equation.innovation - before.innovation).max() > 1e-7
        equations[v] = equation
        earlier.add(v, equation, score.polynomials(equation))
    return OrderedGraph(order, [equations[v] for v in range(m)], dependence)


def _reusable_equation(
    score: EquationScore,
    v: int,
    earlier: EarlierEquations,
    old: OrderedGraph,
    new_residual: np.ndarray,
    new_innovation: np.ndarray,
) -> tuple[Equation, np.ndarray] | None:
    """Return the ``old`` equation of v with its dependence, unless it may no longer be the best.

    The two masks (m,) mark the earlier variables whose residual, or innovation, has changed.
    """
    equation, dependence = old.equations[v], old.dependence[v]
    if (
        (equation.parents & ~score.allowed(v, earlier)).any()
        or (equation.siblings & (~earlier.placed | new_residual | new_innovation)).any()
        or (dependence[new_residual] > _NOTABLE).any()
    ):
        return None
    untested = earlier.placed.copy()
    untested[old.order[: old.order.index(v)]] = False
    untested |= new_residual
    if untested.any():
        measured = score.dependence(equation, earlier, untested)
        is_correlated = score.correlation(equation, earlier)[untested] > 0.7 * score.edge_penalty
        if is_correlated.any() or (measured > _NOTABLE).any():
            return None
        dependence = np.where(untested, measured, dependence)
    return equation, np.where(earlier.placed, dependence, 0)
