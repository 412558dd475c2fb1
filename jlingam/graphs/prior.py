"""Prior knowledge: what a graph must and must not contain."""

import dataclasses
from collections.abc import Iterable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jlingam.base.checks import MOST_VARIABLES, check_count
from jlingam.base.labels import Names, Variable, arrangement, check_unique, labels_of, square
from jlingam.base.result import Result, static
from jlingam.base.status import concrete_only
from jlingam.graphs.consistency import (
    Statements,
    contradiction,
    find_conflict,
    implied_paths,
    require_routes,
)
from jlingam.graphs.effects import reachable
from jlingam.graphs.lag_rules import LagRules
from jlingam.graphs.orders import Order, widened, with_their_past
from jlingam.runtime.host import Numbers, namespace

Pairs = Iterable[Sequence[Variable]]
Tree = TypeVar("Tree")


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

    def with_consequences(statements: Statements) -> Prior:
        required, forbidden = implied_paths(statements)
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
    return dataclasses.replace(with_consequences(stated), names=names, fallback=fallback)


def as_prior(knowledge: Knowledge | None, names: Names, m: int, lags: int = 0) -> Prior | None:
    """Return an estimator's ``prior=`` for a table's m columns, in their order and without names.

    Any masks of lagged edges are (m, lags m), and include the bans for every lag.
    """
    if knowledge is None:
        return None
    known = knowledge if isinstance(knowledge, Prior) else _from_matrix(knowledge, names, m)
    if known.edge.shape != (m, m):
        raise ValueError(f"The prior's masks are {known.edge.shape}, but X has {m} variables.")
    if names and known.names and set(names) != set(known.names):
        raise ValueError(
            f"The prior's variables {list(known.names)} are not X's columns {list(names)}. "
            "Make it with jlingam.prior(X.columns, ...)."
        )
    if (order := arrangement(known.names, names, "The prior")) is not None:
        known = rearranged(known, order)
    return _for_lags(dataclasses.replace(known, names=None), lags)  # names would compile anew


def _from_matrix(knowledge: ArrayLike, names: Names, m: int) -> Prior:
    """Read the ``lingam`` package's matrix of paths."""
    refusal = ValueError(
        f"prior must come from jlingam.prior, or be a concrete {m} x {m} matrix whose "
        "[i, j] is 1 if j has a path to i, 0 if it has none, and -1 if unknown."
    )
    try:
        matrix = np.asarray(square(knowledge, names, "prior")[0])
    except jax.errors.TracerArrayConversionError:
        raise refusal from None
    is_numeric = matrix.shape == (m, m) and matrix.dtype.kind in "iuf"
    if not is_numeric or not np.isin(np.nan_to_num(matrix), (-1, 0, 1)).all():
        raise refusal
    by_cause = np.where(np.eye(m, dtype=bool), -1, matrix).T
    labels = labels_of(names, m)
    path, no_path = (np.array(labels)[np.argwhere(by_cause == code)].tolist() for code in (1, 0))
    return dataclasses.replace(prior(labels, path=path, no_path=no_path), names=None)


def _for_lags(known: Prior, lags: int) -> Prior:
    """Cut or pad any masks of lagged edges to so many ``lags``."""
    if known.lagged_edge is None:
        return known
    if not lags:
        raise ValueError("The prior is about lags, so it needs discover_series, or lags=.")
    _check_longest_lag(known.lagged_edge, lags)
    xp, width = namespace(known), lags * len(known.edge)
    edge, no_edge = (
        xp.pad(xp.asarray(mask), ((0, 0), (0, width)))[:, :width]
        for mask in (known.lagged_edge, known.lagged_no_edge)
    )
    return dataclasses.replace(
        known,
        lagged_edge=edge,
        lagged_no_edge=no_edge | xp.tile(xp.asarray(known.at_no_lag), (1, lags)),
        at_no_lag=None,
        fallback=known.fallback and _for_lags(known.fallback, lags),
    )


@concrete_only
def _check_longest_lag(lagged_edge: Array, lags: int) -> None:
    if np.asarray(lagged_edge)[:, lags * len(lagged_edge) :].any():
        raise ValueError(f"The prior requires an edge at a longer lag than lags={lags}.")


def with_drivers(known: Prior | None, drivers: Numbers, lags: int) -> Prior:
    """Add to what `as_prior` gave that the ``drivers`` (m,) have no parents at any lag."""
    m = len(drivers)
    base = known or prior(m)
    xp = namespace(base, drivers)
    base, is_driver = jax.tree.map(xp.asarray, base), xp.asarray(drivers)[:, None]
    edge, no_edge = (
        xp.zeros((m, lags * m), bool) if mask is None else mask
        for mask in (base.lagged_edge, base.lagged_no_edge)
    )
    _check_drivers(base.path & is_driver, edge & is_driver)
    banned = is_driver & ~np.eye(m, dtype=bool)

    def add_bans(known: Prior) -> Prior:
        return dataclasses.replace(
            known,
            no_edge=known.no_edge | banned,
            no_path=known.no_path | banned,
            before=(known.before | is_driver.T) & ~is_driver,
            lagged_edge=edge,
            lagged_no_edge=no_edge | is_driver,
            fallback=known.fallback and add_bans(known.fallback),
        )

    return add_bans(base)


@concrete_only
def _check_drivers(paths_to_drivers: Numbers, lagged_edges_to_drivers: Numbers) -> None:
    if paths_to_drivers.any() or lagged_edges_to_drivers.any():
        raise contradiction("it requires an effect on one of the drivers.")


def with_past(
    known: Prior | None, targets: Array, allowed: Array, required: Array, c: int
) -> tuple[Array, Array]:
    """Extend the ``allowed`` and ``required`` parents (..., m) of ``targets`` to all c columns."""
    if known is None or known.lagged_edge is None or known.lagged_no_edge is None:
        return widened(allowed, c, True), widened(required, c, False)
    return (
        jnp.concatenate([allowed, ~known.lagged_no_edge[targets]], axis=-1),
        jnp.concatenate([required, known.lagged_edge[targets]], axis=-1),
    )


def requirements(known: Prior | None) -> Array | None:
    """Return the edges and the paths (2, m, m) that a fit must keep when it is pruned."""
    if known is None:
        return None
    return jax.device_put(namespace(known).stack([known.edge, known.path]))


def restrict_prior(known: Prior, kept: np.ndarray) -> Prior:
    """Return what is known of the ``kept`` variables, less any path that could use the others."""
    part = jax.tree.map(lambda mask: np.asarray(mask)[np.ix_(*[kept] * mask.ndim)], known)
    is_whole = len(kept) == len(known.edge)
    return part if is_whole else dataclasses.replace(part, path=part.edge, fallback=None)


def rearranged(tree: Tree, order: Order) -> Tree:
    """Return a prior, or any arrays (m,) and (m, c), with the variables in this ``order`` (m,)."""

    def permute(array: Array) -> Array:
        rows = array[order] if array.ndim else array
        return rows[:, with_their_past(order, array.shape[1])] if array.ndim > 1 else rows

    return jax.tree.map(permute, tree)
