"""Whether any DAG can meet a prior's statements, and what follows from them."""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jlingam.graphs.effects import reachable

_MOST_ROUTES = 20_000


class Statements(NamedTuple):
    """A prior as it was given. Each mask is (m, m), with j -> i at [i, j]."""

    edge: np.ndarray
    no_edge: np.ndarray
    path: np.ndarray
    bans: dict[str, np.ndarray]  # the forbidden paths, by the wording of their reason

    @property
    def no_path(self) -> np.ndarray:
        """The paths that are forbidden for any reason."""
        return np.any(list(self.bans.values()), axis=0)


def contradiction(description: str) -> ValueError:
    """Return the error for a prior that no graph can meet."""
    return ValueError(f"Contradictory prior knowledge: {description}")


def implied_paths(stated: Statements, feedback: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return every path (m, m) that the statements require, and every one that they forbid."""
    path = reachable(stated.edge | stated.path)
    reach = (path | np.eye(len(path), dtype=bool)).astype(np.float32)
    # If a may not reach b, then nothing that a must reach may reach anything that must reach b.
    banned = (stated.no_path if feedback else stated.no_path | path.T).astype(np.float32)
    return path, (reach.T @ banned @ reach.T > 0) & (reach == 0)


def find_conflict(stated: Statements, labels: Sequence[str]) -> str | None:
    """Describe the first contradiction, if there is one."""
    required = stated.edge | stated.path
    reach = reachable(required)

    def chain(cause: int, effect: int) -> str:
        from scipy.sparse.csgraph import shortest_path  # slow to import

        previous = shortest_path(required.T, indices=cause, return_predecessors=True)[1]
        steps = [effect]
        while steps[-1] != cause:
            steps.append(previous[steps[-1]])
        return " -> ".join(labels[step] for step in reversed(steps))

    for i, j in np.argwhere(stated.edge & stated.no_edge):
        return f"the edge {labels[j]} -> {labels[i]} is both required and forbidden."
    for i, j in np.argwhere(required & reach.T):
        return f"the requirements form the cycle {labels[j]} -> {chain(i, j)}."
    for reason, banned in stated.bans.items():
        for i, j in np.argwhere(reach & banned):
            why = reason.format(cause=labels[j], effect=labels[i])
            return f"{chain(j, i)} is required, but {why}."
    return None


def require_routes(stated: Statements, labels: Sequence[str]) -> Statements:
    """Add the edges of a route for each required path whose direct edge is banned.

    It backtracks over the routes. If none is needed, it returns ``stated`` itself.
    """
    banned = stated.no_edge | stated.no_path
    tries = itertools.count()

    def without_route(current: Statements) -> np.ndarray:
        return np.argwhere(current.path & ~reachable(current.edge | (current.path & ~banned)))

    def extend(current: Statements) -> Statements | None:
        if not len(pairs := without_route(current)):
            return current
        effect, cause = pairs[0]
        for route in _routes(cause, effect, ~banned):
            if next(tries) > _MOST_ROUTES:
                break
            trial = current._replace(edge=current.edge.copy())
            trial.edge[route[1:], route[:-1]] = True
            if not find_conflict(trial, labels) and (found := extend(trial)):
                return found
        return None

    if routed := extend(stated):
        return routed
    wanted = ", ".join(f"{labels[j]} -> {labels[i]}" for i, j in without_route(stated))
    raise contradiction(
        f"the path {wanted} is required and its direct edge is forbidden, but no route through "
        "other variables was found that the rest allows. State the route with edge=."
    )


def _routes(cause: int, effect: int, allowed: np.ndarray) -> Iterator[list[int]]:
    """Yield the simple routes from ``cause`` to ``effect``, shortest first."""
    leads_there = reachable(allowed)[effect]
    frontier = [[cause]]
    while frontier and len(frontier) < _MOST_ROUTES:
        yield from ([*route, effect] for route in frontier if allowed[effect, route[-1]])
        frontier = [
            [*route, step]
            for route in frontier
            for step in np.flatnonzero(allowed[:, route[-1]] & leads_there).tolist()
            if step != effect and step not in route
        ]
