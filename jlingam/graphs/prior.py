"""Prior knowledge: what a graph must and must not contain."""

import dataclasses
import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jlingam.base.checks import MOST_VARIABLES, check_count
from jlingam.base.labels import (
    Names,
    Variable,
    arrangement,
    check_unique,
    labels_of,
    square,
)
from jlingam.base.result import Result, static
from jlingam.base.status import is_traced
from jlingam.graphs.effects import reachable
from jlingam.graphs.lag_rules import LagRules
from jlingam.graphs.orders import widened, with_their_past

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
        lagged_edge: (m, lags m), the lagged edges that must exist, the lags side by side.
        lagged_no_edge: (m, lags m), those that must not.
        at_no_lag: those that must not at any lag. All three are ``None`` if it names no lag.
    """

    edge: Array
    no_edge: Array
    path: Array
    no_path: Array
    before: Array
    exogenous: Array
    names: Names = static(default=None)
    fallback: "Prior | None" = None
    lagged_edge: Array | None = None
    lagged_no_edge: Array | None = None
    at_no_lag: Array | None = None

    def _is_single(self) -> bool:
        return super()._is_single() and self.edge.ndim == 2


# An estimator's ``prior=``: a `Prior`, or the ``lingam`` package's matrix.
Knowledge = Prior | ArrayLike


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

    For a time series a plain name is about one step. The cause of an ``edge`` or ``no_edge`` may be
    an earlier value, such as ``"rain[t-2]"``. In ``no_edge``, ``exogenous`` and ``sinks``,
    ``"rain[t-*]"`` stands for the same step and every lag.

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
    labels, rules = labels_of(names, m), LagRules(names, m)

    def mask(option: str, pairs: Pairs) -> np.ndarray:
        marked = np.zeros((m, m), bool)
        for cause, effect in filter(None, [rules.pair(option, pair) for pair in pairs]):
            marked[effect, cause] = True
        return marked

    level = np.full(m, np.nan)
    for rank, group in enumerate(tiers):
        for variable in rules.variables("tiers", group):
            if level[variable] < rank:
                raise _contradiction(f"{labels[variable]} is in two tiers.")
            level[variable] = rank
    ends = rules.variables("exogenous", exogenous), rules.variables("sinks", sinks)
    first, last = (np.isin(np.arange(m), positions) for positions in ends)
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
    closed = dataclasses.replace(knowledge.closed(before, first), names=names, fallback=fallback)
    lagged = rules.masks(labels)
    return closed if lagged is None else _with_lagged(closed, *jax.device_put(lagged))


def _with_lagged(known: Prior, edge: Any, no_edge: Any, at_no_lag: Any = None) -> Prior:
    masks = {"lagged_edge": edge, "lagged_no_edge": no_edge, "at_no_lag": at_no_lag}
    fallback = known.fallback and dataclasses.replace(known.fallback, **masks)
    return dataclasses.replace(known, fallback=fallback, **masks)


def as_prior(knowledge: Any, names: Names, m: int, lags: int = 0) -> Prior | None:
    """Accept an estimator's ``prior=``: a `Prior`, or the ``lingam`` package's matrix.

    Any masks of lagged edges come back for so many ``lags``, with those for every lag in them.
    """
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
        knowledge = prior(labels, path=path, no_path=no_path)
        knowledge = dataclasses.replace(knowledge, names=None)
    if knowledge.edge.shape != (m, m):
        raise ValueError(f"The prior's masks are {knowledge.edge.shape}, but X has {m} variables.")
    if names and knowledge.names and set(names) != set(knowledge.names):
        raise ValueError(
            f"The prior's variables {list(knowledge.names)} are not X's columns {list(names)}. "
            "Make it with jlingam.prior(X.columns, ...)."
        )
    places = arrangement(knowledge.names, names, "The prior")
    knowledge = dataclasses.replace(knowledge, names=None)  # which are static
    knowledge = knowledge if places is None else rearranged(knowledge, places)
    return knowledge if knowledge.lagged_edge is None else _for_lags(knowledge, m, lags)


def _for_lags(known: Any, m: int, lags: int) -> Prior:
    xp: Any = jnp if is_traced(known) else np
    if not lags:
        raise ValueError("The prior is about lags, so it needs discover_series, or lags=.")
    if not is_traced(known) and np.asarray(known.lagged_edge)[:, lags * m :].any():
        raise ValueError(f"The prior requires an edge at a longer lag than lags={lags}.")
    edge, no_edge = (
        xp.pad(xp.asarray(mask), ((0, 0), (0, lags * m)))[:, : lags * m]
        for mask in (known.lagged_edge, known.lagged_no_edge)
    )
    return _with_lagged(known, edge, no_edge | xp.tile(xp.asarray(known.at_no_lag), (1, lags)))


def with_drivers(known: Any, drivers: Any, lags: int) -> Prior:
    """Add to what `as_prior` gave that the ``drivers`` (m,) have no parents at any lag."""
    m = len(drivers)
    known, none = known or prior(m), np.zeros((m, lags * m), bool)
    known, drivers = (
        (known, drivers) if is_traced(known, drivers) else jax.device_get((known, drivers))
    )
    edge, no_edge = (
        none if mask is None else mask for mask in (known.lagged_edge, known.lagged_no_edge)
    )
    rows = drivers[:, None]
    if not is_traced(known, drivers) and (np.hstack([known.path, edge]) & rows).any():
        raise _contradiction("it requires an effect on one of the drivers.")

    def within_a_step(own: Prior) -> Prior:
        bans = rows & ~np.eye(m, dtype=bool)
        return dataclasses.replace(
            own,
            no_edge=own.no_edge | bans,
            no_path=own.no_path | bans,
            before=(own.before | drivers[None]) & ~rows,
            fallback=own.fallback and within_a_step(own.fallback),
        )

    return _with_lagged(within_a_step(known), edge, no_edge | rows)


def with_past(known: Prior | None, targets: Array, allowed: Array, required: Array, c: int) -> Any:
    """Extend the ``allowed`` and ``required`` parents (..., m) of ``targets`` to all c columns."""
    if known is None or known.lagged_edge is None or known.lagged_no_edge is None:
        return widened(allowed, c, True), widened(required, c, False)
    return (
        jnp.concatenate([allowed, ~known.lagged_no_edge[targets]], axis=-1),
        jnp.concatenate([required, known.lagged_edge[targets]], axis=-1),
    )


def requirements(knowledge: Prior | None) -> Array | None:
    """Return the edges and the paths (2, m, m) that a fit must keep when it is pruned."""
    if knowledge is None:
        return None
    return jax.device_put(
        (jnp if is_traced(knowledge) else np).stack([knowledge.edge, knowledge.path])
    )


def among(known: Prior, kept: np.ndarray) -> Prior:
    """Keep what is known of some variables. A required path may pass through others, so it goes."""
    part = jax.tree.map(lambda mask: np.asarray(mask)[np.ix_(*[kept] * mask.ndim)], known)
    return (
        part
        if len(kept) == len(known.edge)
        else dataclasses.replace(part, path=part.edge, fallback=None)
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
