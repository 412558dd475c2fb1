"""Prior knowledge: what a graph must and must not contain."""

import dataclasses
from collections.abc import Iterable, Sequence

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jlingam.base.checks import MOST_VARIABLES, check_count
from jlingam.base.labels import Names, Variable, check_unique, labels_of
from jlingam.base.result import Result, static
from jlingam.graphs.consistency import (
    Statements,
    contradiction,
    find_conflict,
    implied_paths,
    require_routes,
)
from jlingam.graphs.effects import reachable
from jlingam.graphs.lag_rules import LagRules

Pairs = Iterable[Sequence[Variable]]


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
        with_loops: the same knowledge, in which a required path bans no path back.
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
    with_loops: "Prior | None" = None

    def _is_single(self) -> bool:
        return super()._is_single() and self.edge.ndim == 2


# An estimator's ``prior=``: a `Prior`, or the ``lingam`` package's matrix.
PriorLike = Prior | ArrayLike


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

    An estimator matches the names to its table's columns, in whatever order they are. Pruning
    keeps what is required. If a required path's direct edge is banned and the data suggest no
    route, one is imposed, so state the route if you know it. An exogenous variable has no hidden
    cause. With ``feedback`` a required edge allows a path back, but requirements may form no cycle.

    For a time series a plain name is about one step. The cause of an ``edge`` or ``no_edge`` may be
    an earlier value, such as ``"rain[t-2]"``. In ``no_edge``, ``exogenous`` and ``sinks``,
    ``"rain[t-*]"`` stands for the same step and every lag, apart from a variable's own past in the
    last two.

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

    tier = np.full(m, np.nan)
    for rank, group in enumerate(tiers):
        for j in rules.variables("tiers", group):
            if tier[j] < rank:
                raise contradiction(f"{labels[j]} is in two tiers.")
            tier[j] = rank
    is_exogenous = np.isin(np.arange(m), rules.variables("exogenous", exogenous))
    is_sink = np.isin(np.arange(m), rules.variables("sinks", sinks))
    different = ~np.eye(m, dtype=bool)
    bans = {
        "{effect} is exogenous": is_exogenous[:, None] & different,
        "{cause} is a sink": is_sink[None, :] & different,
        "{cause} is in a later tier than {effect}": tier[None, :] > tier[:, None],
        "any path from {cause} to {effect} is forbidden": mask("no_path", no_path),
    }
    stated = Statements(mask("edge", edge), mask("no_edge", no_edge), mask("path", path), bans)
    if conflict := find_conflict(stated, labels):
        raise contradiction(conflict)
    routed = require_routes(stated, labels)
    lagged = rules.masks(labels)

    # Tiers, exogenous variables and sinks all fit one order, provided that exogenous variables
    # lead it and sinks end it whatever their tiers. A variable that is both can stand anywhere.
    stage = np.select([is_exogenous, is_sink], [0, 2], 1)
    before = (stage[None, :] < stage[:, None]) | (
        (stage[None, :] == stage[:, None]) & (tier[None, :] < tier[:, None])
    )

    def with_consequences(statements: Statements, feedback: bool = False) -> Prior:
        required, forbidden = implied_paths(statements, feedback)
        masks = {
            "edge": statements.edge,
            "no_edge": statements.no_edge | forbidden,
            "path": statements.path | statements.edge,
            "no_path": forbidden,
            "before": reachable(before | required),
            "exogenous": is_exogenous,
        }
        return Prior(**jax.device_put(masks | lagged))

    fallback = None if routed is stated else with_consequences(routed)
    with_loops = with_consequences(stated, feedback=True)
    return dataclasses.replace(
        with_consequences(stated), names=names, fallback=fallback, with_loops=with_loops
    )
