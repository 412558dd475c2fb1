"""Rows as they would have been, by simulating a model that has categories.

A number keeps its noise. A count or an ordered category keeps its quantile, which is drawn from
those that give the value seen. An unordered one keeps its level as often as the new odds allow.
"""

import jax
import numpy as np
import scipy  # its submodules load on first use
from jax import Array

from jlingam.base.categories import Kind
from jlingam.graphs.confounding import confounding_of
from jlingam.graphs.fit import Fit
from jlingam.graphs.mechanisms import Mechanisms
from jlingam.runtime.compiling import compiled
from jlingam.runtime.precision import as_float
from jlingam.stats.regression.families import Response, dispersion_of, level_probabilities

_LARGEST_LOG = 30.0  # of a count's mean
_TAIL = 1e-12  # keeps a quantile from 0 and 1, where no count lies


def counterfactual_rows(key: Array, rows: np.ndarray, fit: Fit, wanted: np.ndarray) -> np.ndarray:
    """Return the encoded ``rows`` (n, m) with the ``wanted`` values (n, m) set; NaN sets none."""
    model = jax.device_get(fit.mechanisms)
    moved = rows.copy()
    has_changed = np.zeros(rows.shape, bool)
    draws = np.random.default_rng(np.asarray(jax.random.key_data(key))).random((*rows.T.shape, 2))
    confounding, loop_of = confounding_of(fit), {i: loop for loop in fit.loops for i in loop}
    for i in np.asarray(fit.order).tolist():
        if confounding and confounding.on_parents[i]:  # its mechanism, a regression, is biased
            together = list(loop_of.get(i, [i]))
            moved[:, together] = _settled(rows, moved, wanted, np.asarray(fit.adjacency), together)
            has_changed[:, together] = (moved != rows)[:, together]
            continue
        used = np.flatnonzero(np.asarray(fit.adjacency)[i, model.owners])  # the parents' terms
        changed_terms = has_changed.T[model.owners[used]]
        is_set = ~np.isnan(wanted[:, i])
        is_reached = is_set | changed_terms.any(axis=0)
        if is_set.any():
            moved[:, i] = wanted[:, i]
        elif is_reached.any():
            before, after = (_centred_terms(values, model, used) for values in (rows, moved))
            slopes = model.estimate[np.ix_(model.owners == i, used)]
            if model.kinds[i] == Kind.NUMBER:  # a parent that did not move cancels, even if missing
                moved[:, i] += slopes[0] @ np.where(changed_terms, after - before, 0)
            else:
                drawn = _redraw(rows[:, i], slopes @ before, slopes @ after, model, i, draws[i])
                moved[is_reached, i] = drawn[is_reached]
        has_changed[:, i] = is_reached & (moved[:, i] != rows[:, i])
    return moved


def _settled(
    rows: np.ndarray, moved: np.ndarray, wanted: np.ndarray, adjacency: np.ndarray, loop: list[int]
) -> np.ndarray:
    """Return the new values (n, k) of a ``loop``, or of one number, once its causes ``moved``."""
    is_set = ~np.isnan(wanted[:, loop]).all(axis=0)
    from_outside = np.delete(moved - rows, loop, 1) @ np.delete(adjacency[loop], loop, 1).T
    shifts = np.where(is_set, (wanted - rows)[:, loop], from_outside)
    within = adjacency[np.ix_(loop, loop)] * ~is_set[:, None]
    changes = np.linalg.solve(np.eye(len(loop)) - within, shifts.T).T
    return np.where(is_set, wanted[:, loop], rows[:, loop] + changes)


def _centred_terms(rows: np.ndarray, model: Mechanisms, used: np.ndarray) -> np.ndarray:
    """Return the ``used`` terms (p, n), each a number or a level's indicator, less their means."""
    owners = np.asarray(model.owners)
    levels = np.array([np.sum(owners[: k + 1] == owners[k]) for k in used])
    cells = rows.T[owners[used]]
    is_level = np.bincount(owners)[owners[used]] > 1
    terms = np.where(is_level[:, None] & ~np.isnan(cells), cells == levels[:, None], cells)
    return terms - np.asarray(model.means)[used, None]


def _redraw(
    cells: np.ndarray,
    before: np.ndarray,
    after: np.ndarray,
    model: Mechanisms,
    i: int,
    draws: np.ndarray,
) -> np.ndarray:
    """Return variable i's new ``cells`` (n,), from uniform ``draws`` (n, 2).

    ``before`` and ``after`` (terms, n) are what its parents add to its linear predictors.
    """
    kind, width = int(model.kinds[i]), len(before)
    constants = np.asarray(model.constants)[i]
    padding = (0, len(constants) - width), (0, 0)
    old, new = (
        constants[:, None] + np.pad(np.nan_to_num(sum_), padding) for sum_ in (before, after)
    )
    low, high = np.asarray(model.ends, float)[i]
    is_yes_no = kind != Kind.COUNT and width == 1
    origin = 0 if model.origins is None else float(model.origins[i])
    step = 1 if model.steps is None else float(model.steps[i])
    steps = cells > (low + high) / 2 if is_yes_no else np.rint((cells - origin) / step)
    seen = np.nan_to_num(steps).astype(int)
    if kind == Kind.COUNT:
        drawn = _new_counts(seen, old, new, draws)
    else:
        old, new = (np.asarray(_probabilities(kind, width, as_float(a)), float) for a in (old, new))
        drawn = (_new_ordered if kind == Kind.ORDERED else _new_unordered)(seen, old, new, draws)
    values = np.where(drawn, high, low) if is_yes_no else origin + step * drawn
    is_unknown = np.isnan(cells + before[0] + after[0])
    return np.where(is_unknown, np.nan, np.where(drawn == seen, cells, values))


@compiled()
def _probabilities(kind: Array, width: Array, predictors: Array) -> Array:
    return level_probabilities(Response(kind, predictors[0], width + 1), predictors)


def _new_counts(
    seen: np.ndarray, old: np.ndarray, new: np.ndarray, draws: np.ndarray
) -> np.ndarray:
    """Keep each negative binomial quantile, from predictors of the log mean and the dispersion."""
    size = 1 / float(dispersion_of(as_float(old[1, 0])))
    means = np.exp(np.clip([old[0], new[0]], -_LARGEST_LOG / 2, _LARGEST_LOG))
    was, now = (scipy.stats.nbinom(size, size / (size + mean)) for mean in means)
    return now.ppf(np.clip(was.cdf(seen - 1) + draws[:, 0] * was.pmf(seen), _TAIL, 1 - _TAIL))


def _new_ordered(
    seen: np.ndarray, old: np.ndarray, new: np.ndarray, draws: np.ndarray
) -> np.ndarray:
    """Keep each quantile, from the ``old`` to the ``new`` probabilities (levels, n)."""
    rows = np.arange(len(seen))
    return _level_at(old.cumsum(axis=0)[seen, rows] - draws[:, 0] * old[seen, rows], new)


def _new_unordered(
    seen: np.ndarray, old: np.ndarray, new: np.ndarray, draws: np.ndarray
) -> np.ndarray:
    """Keep a level with probability min(1, new / old), or else go to one whose chance has grown."""
    rows = np.arange(len(seen))
    gained = np.maximum(new - old, 0)
    stays = (draws[:, 0] * old[seen, rows] <= new[seen, rows]) | ~gained.any(axis=0)
    return np.where(stays, seen, _level_at(draws[:, 1], gained))


def _level_at(quantiles: np.ndarray, weights: np.ndarray) -> np.ndarray:
    sums = weights.cumsum(axis=0)
    return np.sum(sums < np.minimum(quantiles, 1) * sums[-1], axis=0)
