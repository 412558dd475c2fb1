"""Prior knowledge: what a graph must and must not contain."""

import dataclasses
import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jlingam.base.checks import MOST_VARIABLES, check_count
from jlingam.base.labels import (
    Names,
    Variable,
    arrangement,
    check_unique,
    index_of,
    labels_of,
    square,
)
from jlingam.base.result import Result, Summary, static
from jlingam.base.status import is_traced
from jlingam.graphs.effects import reachable
from jlingam.graphs.orders import with_their_past

Pairs = Iterable[Sequence[Variable]]

_ROUTES_TRIED = 20_000


class Prior(Result):
    """Consistent prior knowledge, with its consequences. Make one with `prior`.

    Each mask is (m, m), and ``[i, j]`` is about j -> i, as in an adjacency matrix.

    Attributes:
        edge: edges that must exist.
        no_edge: edges that must not.
        path: directed paths that must exist.
        no_path: directed paths that must not.
        before: where j must come before i in the order.
        exogenous: (m,), variables with no cause, observed or hidden.
        names: the variables' names, if given.
        fallback: where a required path's direct edge is banned, the same knowledge with one valid
            route required. An estimator uses it if the data suggest no route of their own.
    """

    edge: Array
    no_edge: Array
    path: Array
    no_path: Array
    before: Array
    exogenous: Array
    names: Names = static(default=None)
    fallback: "Prior | None" = None

    def _is_single(self) -> bool:
        return super()._is_single() and self.edge.ndim == 2

    def _summary(self) -> Summary:
        labels = labels_of(self.names, len(self.edge))
        kinds = {
            "required edge": self.edge,
            "required path": self.path & ~self.edge,
            "forbidden edge": self.no_edge & ~self.no_path,
            "forbidden path": self.no_path,
        }
        rows = [
            (f"{labels[j]} -> {labels[i]}", kind)
            for kind, mask in kinds.items()
            for j, i in np.argwhere(np.asarray(mask).T)
            if i != j
        ]
        return Summary(["Prior knowledge"], ("cause -> effect", "rule"), rows)


def prior(
    variables: int | Iterable[str],
    *,
    edge: Pairs = (),
    no_edge: Pairs = (),
    path: Pairs = (),
    no_path: Pairs = (),
    tiers: Iterable[Iterable[Variable]] = (),
    exogenous: Iterable[Variable] = (),
    sinks: Iterable[Variable] = (),
) -> Prior:
    """State what is known. Pairs are (cause, effect), by name or index.

    An estimator matches the names to its table's columns, in whatever order they are.

    Args:
        variables: how many there are, or their names.
        edge: direct effects that exist.
        no_edge: direct effects that do not.
        path: effects that exist, directly or through other variables.
        no_path: effects that do not, by any route.
        tiers: groups in time order; no variable affects one of an earlier group.
        exogenous: variables that nothing affects.
        sinks: variables that affect nothing.

    Raises:
        ValueError: if the knowledge contradicts itself.

    Example:
        >>> prior(["age", "dose", "outcome"], edge=[("dose", "outcome")], sinks=["dose"])
        Traceback (most recent call last):
        ValueError: Contradictory prior knowledge: dose -> outcome is required, but dose is a sink.
    """
    if isinstance(variables, str) or not isinstance(variables, Iterable):
        check_count("variables", variables, 2, MOST_VARIABLES)
        names, m = None, int(variables)
    else:
        names = tuple(map(str, variables))
        check_unique(names)
        m = len(names)
    labels = labels_of(names, m)

    def indices(group: Any) -> list[int]:
        single = isinstance(group, str) or not isinstance(group, Iterable)
        return [index_of(variable, names, m) for variable in ([group] if single else group)]

    def mask(option: str, pairs: Pairs) -> np.ndarray:
        marked = np.zeros((m, m), bool)
        for pair in pairs:
            ends = indices(pair) if isinstance(pair, Iterable) and not isinstance(pair, str) else []
            if len(ends) != 2 or ends[0] == ends[1]:
                raise ValueError(
                    f"{option} takes a list of (cause, effect) pairs of different variables, "
                    f"not {pair!r}."
                )
            marked[ends[1], ends[0]] = True
        return marked

    level = np.full(m, np.nan)
    for rank, group in enumerate(tiers):
        for variable in indices(group):
            if level[variable] < rank:
                raise _contradiction(f"{labels[variable]} is in two tiers.")
            level[variable] = rank
    first, last = (np.isin(np.arange(m), indices(group)) for group in (exogenous, sinks))
    different = ~np.eye(m, dtype=bool)
    bans = {
        "{effect} is exogenous": first[:, None] & different,
        "{cause} is a sink": last[None, :] & different,
        "{cause} is in a later tier than {effect}": level[None, :] > level[:, None],
        "any path from {cause} to {effect} is forbidden": mask("no_path", no_path),
    }
    knowledge = _Knowledge(mask("edge", edge), mask("no_edge", no_edge), mask("path", path), bans)
    if conflict := knowledge.conflict(labels):
        raise _contradiction(conflict)

    # Tiers, exogenous variables and sinks all fit one order, provided that exogenous variables
    # lead it and sinks end it whatever their tiers. A variable that is both can stand anywhere.
    stage = np.where(first, 0, np.where(last, 2, 1))
    before = (stage[None, :] < stage[:, None]) | (
        (stage[None, :] == stage[:, None]) & (level[None, :] < level[:, None])
    )
    routed = knowledge.with_routes(labels)
    fallback = None if routed is knowledge else routed.closed(before, first)
    return dataclasses.replace(knowledge.closed(before, first), names=names, fallback=fallback)


def as_prior(knowledge: Any, names: Names, m: int) -> Prior | None:
    """Accept an estimator's ``prior=``: a `Prior`, or the ``lingam`` package's matrix."""
    if knowledge is None:
        return None
    if not isinstance(knowledge, Prior):
        matrix = np.asarray(() if is_traced(knowledge) else square(knowledge, names, "prior")[0])
        numeric = matrix.shape == (m, m) and matrix.dtype.kind in "iuf"
        if not numeric or not np.isin(np.nan_to_num(matrix), (-1, 0, 1)).all():
            raise ValueError(
                f"prior must come from jlingam.prior, or be a concrete {m} x {m} matrix whose "
                "[i, j] is 1 if j has a path to i, 0 if it has none, and -1 if unknown."
            )
        stated = np.where(np.eye(m, dtype=bool), -1, matrix).T
        labels = labels_of(names, m)
        path, no_path = (np.array(labels)[np.argwhere(stated == v)].tolist() for v in (1, 0))
        knowledge = prior(labels, path=path, no_path=no_path)._anonymous
    if knowledge.edge.shape != (m, m):
        raise ValueError(f"The prior's masks are {knowledge.edge.shape}, but X has {m} variables.")
    if names and knowledge.names and set(names) != set(knowledge.names):
        raise ValueError(
            f"The prior's variables {list(knowledge.names)} are not X's columns {list(names)}. "
            "Make it with jlingam.prior(X.columns, ...)."
        )
    places = arrangement(knowledge.names, names, "The prior")
    return knowledge._anonymous if places is None else rearranged(knowledge._anonymous, places)


def requirements(knowledge: Prior | None) -> Array | None:
    """Return the edges and the paths (2, m, m) that a fit must keep when it is pruned."""
    if knowledge is None:
        return None
    return jax.device_put(
        (jnp if is_traced(knowledge) else np).stack([knowledge.edge, knowledge.path])
    )


def rearranged(knowledge: Any, places: Any) -> Any:
    """Take the variables of a prior, or of any arrays (m,) and (m, c), in the order ``places``."""

    def taken(a: Array) -> Array:
        rows = a[places] if a.ndim else a
        return rows[:, with_their_past(places, a.shape[1])] if a.ndim > 1 else rows

    return jax.tree.map(taken, knowledge)


@dataclasses.dataclass(frozen=True)
class _Knowledge:
    """The statements as given. ``bans`` maps the wording of a reason to the paths it forbids."""

    edge: np.ndarray
    no_edge: np.ndarray
    path: np.ndarray
    bans: dict[str, np.ndarray]

    def conflict(self, labels: Sequence[str]) -> str | None:
        """Describe a contradiction, if there is one."""
        required = self.edge | self.path
        reach = reachable(required)

        def chain(cause: int, effect: int) -> str:
            from scipy.sparse.csgraph import (
                shortest_path,  # slow to import, and only errors need it
            )

            previous = shortest_path(required.T, indices=cause, return_predecessors=True)[1]
            steps = [effect]
            while steps[-1] != cause:
                steps.append(previous[steps[-1]])
            return " -> ".join(labels[step] for step in reversed(steps))

        for i, j in np.argwhere(self.edge & self.no_edge):
            return f"the edge {labels[j]} -> {labels[i]} is both required and forbidden."
        for i, j in np.argwhere(required & reach.T):
            return f"the requirements form the cycle {labels[j]} -> {chain(i, j)}."
        for reason, banned in self.bans.items():
            for i, j in np.argwhere(reach & banned):
                why = reason.format(cause=labels[j], effect=labels[i])
                return f"{chain(j, i)} is required, but {why}."
        return None

    def with_routes(self, labels: Sequence[str]) -> "_Knowledge":
        """Require a route for each required path whose direct edge is banned."""
        banned = self.no_edge | np.any(list(self.bans.values()), axis=0)
        tries = itertools.count()

        def unrouted(knowledge: _Knowledge) -> np.ndarray:
            usable = reachable(knowledge.edge | (knowledge.path & ~banned))
            return np.argwhere(knowledge.path & ~usable)

        def extend(knowledge: _Knowledge) -> _Knowledge | None:
            for effect, cause in unrouted(knowledge)[:1]:
                for route in _routes(cause, effect, ~banned):
                    if next(tries) > _ROUTES_TRIED:
                        return None
                    edge = knowledge.edge.copy()
                    edge[route[1:], route[:-1]] = True
                    trial = dataclasses.replace(knowledge, edge=edge)
                    if not trial.conflict(labels) and (found := extend(trial)):
                        return found
                return None
            return knowledge

        if routed := extend(self):
            return routed
        wanted = ", ".join(f"{labels[j]} -> {labels[i]}" for i, j in unrouted(self))
        raise _contradiction(
            f"the path {wanted} is required and its direct edge is forbidden, but no route through "
            "other variables was found that the rest allows. State the route with edge=."
        )

    def closed(self, before: np.ndarray, exogenous: np.ndarray) -> Prior:
        """Add every consequence that the estimators rely on."""
        path = reachable(self.edge | self.path)
        reach = (path | np.eye(len(path), dtype=bool)).astype(np.float32)
        # If a may not reach b, then nothing that a must reach may reach anything that must reach b.
        banned = np.any(list(self.bans.values()), axis=0) | path.T
        no_path = (reach.T @ banned.astype(np.float32) @ reach.T > 0) & (reach == 0)
        masks = self.edge, self.no_edge | no_path, self.path | self.edge, no_path
        return Prior(*jax.device_put((*masks, reachable(before | path), exogenous)))


def _routes(cause: int, effect: int, allowed: np.ndarray) -> Iterator[list[int]]:
    """Yield the simple routes from ``cause`` to ``effect``, shortest first."""
    leads_there = reachable(allowed)[effect]
    frontier = [[cause]]
    while frontier and len(frontier) < _ROUTES_TRIED:
        yield from ([*route, effect] for route in frontier if allowed[effect, route[-1]])
        frontier = [
            [*route, step]
            for route in frontier
            for step in np.flatnonzero(allowed[:, route[-1]] & leads_there).tolist()
            if step != effect and step not in route
        ]


def _contradiction(description: str) -> ValueError:
    return ValueError(f"Contradictory prior knowledge: {description}")
