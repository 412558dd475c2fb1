"""What the later steps ask about a fit's edges and columns."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array

from jlingam.base.labels import listed
from jlingam.base.spec import Design
from jlingam.graphs.fit import Fit, as_fit, as_graph, mean_effects, with_notices
from jlingam.graphs.open_effects import distinct, effects_in_each_model
from jlingam.graphs.orders import pad_for_lags
from jlingam.runtime.staging import unless_zero


def category_columns(fit: Fit) -> list[int]:
    """List the positions of the variables that are categories."""
    return fit.categories.columns if fit.categories else []


def refuse_categories(fit: Fit, method: str) -> None:
    """Refuse a fit with categories, for a ``method`` that needs linear equations."""
    if columns := category_columns(fit):
        raise ValueError(
            f"{method} needs linear equations, so it takes no category, such as "
            f"{listed([fit.labels[j] for j in columns])}. Use fit.level_effects for direct "
            "effects, and analysis.effect or intervene for total ones."
        )


def unsigned_pairs(fit: Fit) -> np.ndarray:
    """Mark the pairs (m, c) whose strength is a size, since one has three levels or more."""
    has_many = np.bincount(fit.mechanisms.owners) > 1 if fit.mechanisms else np.zeros(1, bool)
    return np.broadcast_to(has_many[:, None] | has_many[None], mean_effects(fit).shape)


def nonlinear_edges(fit: Fit) -> np.ndarray:
    """Mark the edges (m, c) that the fit found to be far from linear."""
    edges = np.asarray(mean_effects(fit)) != 0
    if fit.adapted is None or fit.adapted.nonlinear is None:
        return np.zeros_like(edges)
    return edges & np.asarray(fit.adapted.nonlinear)


def reversible_edges(fit: Fit) -> Array | None:
    """Mark the edges (m, c) between categories that would fit as well reversed, if any may be."""
    record = fit.mechanisms or fit.adapted
    if record is None or record.undirected is None or unless_zero(record.undirected) is None:
        return None
    return pad_for_lags(record.undirected, fit.effects.shape[-1], False)


def possible_direct_effects(fit: Fit, cause: int, effect: int) -> list[float]:
    """List an edge's distinct strengths in a fit and its ``equivalents``, the fit's own first."""
    direct = effects_in_each_model(fit.adjacency, fit.equivalents)[0]
    return distinct(np.asarray(direct)[:, effect, cause])


def is_unpruned(fit: Fit) -> bool:
    """Tell whether an estimator left an edge between every pair, with no attempt to choose."""
    m = len(fit.order)
    is_complete = np.count_nonzero(fit.adjacency) == m * (m - 1) // 2
    return fit.hidden is None and fit.unpruned is None and bool(is_complete) and not fit.loops


def undisturbed(fit: Fit) -> Fit:
    """Return the fit of experiments as that of one table, in which nothing was disturbed."""
    spec = dataclasses.replace(fit.spec, design=Design.ONE_POPULATION, group=None)
    labelled = with_notices(as_fit(as_graph(fit), spec, fit.names), fit.notices)
    return dataclasses.replace(labelled, mechanisms=fit.mechanisms, equations=fit.equations)


def also_for_a_pair(
    method: Callable[..., tuple[Array, Array]],
) -> Callable[..., tuple[Array, Array]]:
    """Let a ``method`` that gives limits (m, m) for a result's ``fit`` take a pair first."""

    @functools.wraps(method)
    def limits(result: Any, *arguments: Any, **options: Any) -> tuple[Array, Array]:
        if len(arguments) < 2:
            return method(result, *arguments, **options)
        j, i = map(result.fit.index, arguments[:2])
        if max(j, i) >= result.fit.order.shape[-1]:
            raise ValueError(
                f"{method.__name__} is about one step. For an earlier cause, use the result's "
                "lagged or lagged_interval, or an analysis's effect."
            )
        lower, upper = method(result, *arguments[2:], **options)
        return lower[..., i, j], upper[..., i, j]

    return limits
