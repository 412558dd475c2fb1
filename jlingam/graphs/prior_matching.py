"""Matching a prior to a table's columns, lags and drivers."""

import dataclasses
from collections.abc import Collection
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jlingam.base.labels import Names, align_matrix, labels_of, match_names
from jlingam.base.status import concrete_only
from jlingam.graphs.consistency import (
    contradiction,
)
from jlingam.graphs.orders import Order, pad_for_lags, repeat_for_lags
from jlingam.graphs.prior import Prior, PriorLike, prior
from jlingam.runtime.staging import Numbers, namespace

Tree = TypeVar("Tree")


def as_prior(
    knowledge: PriorLike | None, names: Names, m: int, lags: int = 0, left_out: Collection[str] = ()
) -> Prior | None:
    """Return an estimator's ``prior=`` for a table's m columns, in their order and without names.

    Any masks of lagged edges are (m, lags m), and include the bans for every lag. The prior may
    also name the columns that were ``left_out``.
    """
    if knowledge is None:
        return None
    known = knowledge if isinstance(knowledge, Prior) else _from_matrix(knowledge, names, m)
    if known.names and set(known.names) & set(left_out):
        kept = np.flatnonzero([name not in left_out for name in known.names])
        known = dataclasses.replace(_subset(known, kept), names=tuple(known.names[j] for j in kept))
    if known.edge.shape != (m, m):
        raise ValueError(f"The prior's masks are {known.edge.shape}, but X has {m} variables.")
    if names and known.names and set(names) != set(known.names):
        raise ValueError(
            f"The prior's variables {list(known.names)} are not X's columns {list(names)}. "
            "Make it with jlingam.prior(X.columns, ...)."
        )
    if (order := match_names(known.names, names, "The prior")) is not None:
        known = permute_variables(known, order)
    return _for_lags(dataclasses.replace(known, names=None), lags)  # names would compile anew


def _from_matrix(knowledge: ArrayLike, names: Names, m: int) -> Prior:
    """Read the ``lingam`` package's matrix of paths."""
    refusal = ValueError(
        f"prior must come from jlingam.prior, or be a concrete {m} x {m} matrix whose "
        "[i, j] is 1 if j has a path to i, 0 if it has none, and -1 if unknown."
    )
    try:
        matrix = np.asarray(align_matrix(knowledge, names, "prior")[0])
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


def add_drivers(known: Prior | None, drivers: Numbers, lags: int) -> Prior:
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


def add_lagged_parents(
    known: Prior | None, targets: Array, allowed: Array, required: Array, c: int
) -> tuple[Array, Array]:
    """Extend the ``allowed`` and ``required`` parents (..., m) of ``targets`` to all c columns."""
    if known is None or known.lagged_edge is None or known.lagged_no_edge is None:
        return pad_for_lags(allowed, c, True), pad_for_lags(required, c, False)
    return (
        jnp.concatenate([allowed, ~known.lagged_no_edge[targets]], axis=-1),
        jnp.concatenate([required, known.lagged_edge[targets]], axis=-1),
    )


def required_masks(known: Prior | None) -> Array | None:
    """Return the edges and the paths (2, m, m) that a fit must keep when it is pruned."""
    if known is None:
        return None
    return jax.device_put(namespace(known).stack([known.edge, known.path]))


def restrict_prior(known: Prior, kept: np.ndarray) -> Prior:
    """Return what is known of the ``kept`` variables, less any path that could use the others."""
    part, is_whole = _subset(known, kept), len(kept) == len(known.edge)
    return (
        part
        if is_whole
        else dataclasses.replace(part, path=part.edge, fallback=None, with_loops=None)
    )


def _subset(known: Prior, kept: np.ndarray) -> Prior:
    """Return the rows and the columns of the ``kept`` variables, at every lag."""
    m = len(known.edge)

    def take(mask: Array) -> Numbers:
        rows = namespace(mask).asarray(mask)[kept]
        return (
            rows
            if mask.ndim == 1
            else rows.reshape(len(kept), -1, m)[..., kept].reshape(len(kept), -1)
        )

    return jax.tree.map(take, known)


def permute_variables(tree: Tree, order: Order) -> Tree:
    """Return a prior, or any arrays (m,) and (m, c), with the variables in this ``order`` (m,)."""

    def permute(array: Array) -> Array:
        rows = array[order] if array.ndim else array
        return rows[:, repeat_for_lags(order, array.shape[1])] if array.ndim > 1 else rows

    return jax.tree.map(permute, tree)
