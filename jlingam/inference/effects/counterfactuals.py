"""Rows as they would have been, by simulating a model that has categories.

A number keeps its noise. A count or an ordered category keeps its quantile, which is drawn from
those that give the value seen. An unordered one keeps its level as often as the new odds allow.
"""

import jax
import numpy as np
import scipy  # its submodules load on first use
from jax import Array

from jlingam.base.categories import Kind
from jlingam.graphs.fit import Fit
from jlingam.graphs.mechanisms import Mechanisms
from jlingam.runtime.compiling import compiled
from jlingam.runtime.precision import as_float
from jlingam.stats.regression.families import Outcome, dispersion_of, level_chances

_LARGEST_LOG = 30.0  # of a count's mean
_SURE = 1e-12


def simulated_rows(
    key: Array, rows: np.ndarray, fit: Fit, chosen: dict[int, np.ndarray]
) -> np.ndarray:
    """Set the ``chosen`` variables in ``rows`` (n, m), whose categories are numbered."""
    assert fit.mechanisms
    model, moved, is_touched = (
        jax.device_get(fit.mechanisms),
        rows.copy(),
        np.zeros(rows.shape, bool),
    )
    draws = np.random.default_rng(np.asarray(jax.random.key_data(key))).random((*rows.T.shape, 2))
    for i in np.asarray(fit.order).tolist():
        used = np.flatnonzero(np.asarray(fit.adjacency)[i, model.owners])
        touched = is_touched.T[model.owners[used]]
        reached = touched.any(axis=0) | (i in chosen)
        if i in chosen:
            moved[:, i] = chosen[i]
        elif reached.any():
            before, after = (_terms(own, model, used) for own in (rows, moved))
            slopes = np.asarray(model.estimate)[np.ix_(model.owners == i, used)]
            if model.kinds[i] == Kind.NUMBER:  # a parent that did not move cancels, even if missing
                moved[:, i] += slopes[0] @ np.where(touched, after - before, 0)
            else:
                drawn = _drawn(rows[:, i], (slopes @ before, slopes @ after), model, i, draws[i])
                moved[reached, i] = drawn[reached]
        is_touched[:, i] = reached & (moved[:, i] != rows[:, i])
    return moved


def _terms(rows: np.ndarray, model: Mechanisms, used: np.ndarray) -> np.ndarray:
    """Return the ``used`` terms (p, n), less their means."""
    owners = np.asarray(model.owners)
    levels = np.array([np.sum(owners[: k + 1] == owners[k]) for k in used])
    cells, is_level = rows.T[owners[used]], np.bincount(owners)[owners[used]] > 1
    terms = np.where(is_level[:, None] & ~np.isnan(cells), cells == levels[:, None], cells)
    return terms - np.asarray(model.means)[used, None]


def _drawn(
    cells: np.ndarray,
    effects: tuple[np.ndarray, np.ndarray],
    model: Mechanisms,
    i: int,
    draws: np.ndarray,
) -> np.ndarray:
    """Move variable i's ``cells`` (n,), given its parents' old and new ``effects`` (width, n)."""
    kind, constants, width = int(model.kinds[i]), np.asarray(model.constants)[i], len(effects[0])
    is_lost, rest = np.isnan(cells + sum(effects)[0]), ((0, len(constants) - width), (0, 0))  # type: ignore[index]
    old, new = (constants[:, None] + np.pad(np.nan_to_num(own), rest) for own in effects)
    (low, high), is_yes_no = np.asarray(model.ends, float)[i], kind != Kind.COUNT and width == 1
    seen = np.nan_to_num(cells > (low + high) / 2 if is_yes_no else cells).astype(int)
    if kind == Kind.COUNT:
        drawn = _counts(seen, old, new, draws[:, 0])
    else:
        was, now = (np.asarray(_chances(kind, width, as_float(own)), float) for own in (old, new))
        drawn = (_by_quantile if kind == Kind.ORDERED else _by_level)(seen, was, now, draws)
    values = np.where(drawn, high, low) if is_yes_no else drawn
    return np.where(is_lost, np.nan, np.where(drawn == seen, cells, values))


@compiled()
def _chances(kind: Array, width: Array, predictors: Array) -> Array:
    return level_chances(Outcome(kind, predictors[0], width), predictors)


def _counts(seen: np.ndarray, old: np.ndarray, new: np.ndarray, draws: np.ndarray) -> np.ndarray:
    size = 1 / float(dispersion_of(as_float(old[1, 0])))
    was, now = (
        scipy.stats.nbinom(
            size, size / (size + np.exp(np.clip(own[0], -_LARGEST_LOG / 2, _LARGEST_LOG)))
        )
        for own in (old, new)
    )
    return now.ppf(np.clip(was.cdf(seen - 1) + draws * was.pmf(seen), _SURE, 1 - _SURE))


def _by_quantile(
    seen: np.ndarray, old: np.ndarray, new: np.ndarray, draws: np.ndarray
) -> np.ndarray:
    rows = np.arange(len(seen))
    return _level_at(old.cumsum(axis=0)[seen, rows] - draws[:, 0] * old[seen, rows], new)


def _by_level(seen: np.ndarray, old: np.ndarray, new: np.ndarray, draws: np.ndarray) -> np.ndarray:
    rows, gained = np.arange(len(seen)), np.maximum(new - old, 0)
    stays = (draws[:, 0] * old[seen, rows] <= new[seen, rows]) | ~gained.any(axis=0)
    return np.where(stays, seen, _level_at(draws[:, 1], gained))


def _level_at(quantiles: np.ndarray, chances: np.ndarray) -> np.ndarray:
    sums = chances.cumsum(axis=0)
    return np.sum(sums < np.minimum(quantiles, 1) * sums[-1], axis=0)
