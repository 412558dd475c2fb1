"""The rows as they would have been, had some variables been set."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jlingam.base.checks import as_key
from jlingam.base.labels import Names, Variable, by_index, column_names, index_of, labels_of
from jlingam.base.status import Status, is_traced, muted, report
from jlingam.data.categories import coded, decoded
from jlingam.data.checks import Data, as_floats, check_finite, named
from jlingam.data.frames import like
from jlingam.data.levels import Cells
from jlingam.data.recordings import recordings
from jlingam.data.several import like_each
from jlingam.data.timeline import as_panel
from jlingam.discovery.reread import (
    Takes,
    check_column_order,
    check_takes,
    group_column,
    shared_names,
)
from jlingam.graphs.effects import path_sums
from jlingam.graphs.fit import Fit, mean_effects
from jlingam.inference.effects.counterfactuals import simulated_rows
from jlingam.runtime.compiling import compiled
from jlingam.runtime.precision import as_float, full_precision, unmasked
from jlingam.runtime.staging import is_staging


@full_precision
def intervene(
    X: Data,
    fit: Fit,
    settings: Mapping[Variable, Any],
    *,
    key: Array | None = None,
) -> Any:
    """Return the rows (n, m) as they would have been with some variables set.

    Each set variable is cut off from its causes, and the change spreads along the fit's linear
    effects. Every row keeps its own noise, which includes any hidden causes. The result is the same
    kind of table as ``X``, with its labels; under a transform it is a JAX array.

    If the fit has categories, they and its counts are drawn from their models, given what the row
    showed. That needs concrete data.

    Args:
        X: (n, m), any rows of the fit's variables. If the fit allowed missing cells, a cell is NaN
            where it, or a value that was replaced above it, is unknown.
        fit: a DAG, with or without hidden causes; or the fit of a series, whose changes carry over
            to the later steps of each recording.
        settings: from each variable to its value, or to one (n,) for each row. In a series, NaN
            leaves the variable to its causes at that step. A category is set to a level.
        key: seeds those draws. Without one they are fixed.

    Example:
        >>> chain = Fit.from_adjacency([[0, 0, 0], [2, 0, 0], [0, 3, 0]], names=["a", "b", "c"])
        >>> intervene(np.array([[1.0, 2.5, 7.0]]), chain, {"b": 3.5}).tolist()
        [[1.0, 3.5, 10.0]]
    """
    check_takes(fit, "intervene", Takes.ANYTHING & ~Takes.GROUPS)
    if not is_traced(fit.status) and int(fit.status) >= Status.SINGULAR:
        report(fit.status, "The fit that intervene was given")
    if fit.lags:
        return _over_time(X, fit, settings)
    if fit.categories and (fit.categories.columns or fit.categories.left_out):
        return _with_categories(X, fit, settings, as_key(key))
    own = column_names(X)
    rows: Any = jnp.asarray(X, float) if is_traced(X) else as_floats(X, own)
    if rows.ndim != 2:
        raise ValueError(f"X must be a table of shape (samples, variables), not {rows.shape}.")
    n, m = rows.shape
    names = shared_names(own, (m,), fit)
    if not is_traced(X):
        _check_cells(rows, names, fit)
    chosen = _checked(settings, X, names, n, m)
    is_set = np.isin(np.arange(m), list(chosen))
    # On the host the rows keep their 64 bits, which an offset such as a date may need.
    xp: Any = jnp if is_traced(X, fit, chosen) or is_staging() else np
    responses = xp.asarray(_responses(fit.adjacency, is_set))
    wanted = xp.stack([xp.broadcast_to(chosen.get(j, 0.0), n) for j in range(m)], axis=1)
    lost = xp.isnan(rows) & is_set[None]
    changes = xp.where(is_set[None] & ~lost, wanted - rows, 0) @ responses.T
    unknown = xp.where(lost @ (responses.T != 0), np.nan, 0)
    moved = xp.where(is_set[None], wanted, rows + changes + unknown)
    return like(X, moved) if xp is np else moved


def _with_categories(X: Data, fit: Fit, settings: Any, key: Array) -> Any:
    categories = fit.categories
    assert categories
    if is_traced(X, fit, settings, key) or not categories.are_named:
        raise ValueError(
            "intervene needs the levels' names, so call it and the fit outside jit and vmap."
        )
    check_column_order(X, fit)
    (numbers,), _ = coded([X], categories)
    rows = as_floats(numbers, own := column_names(numbers))
    if rows.ndim != 2:
        raise ValueError(f"X must be a table of shape (samples, variables), not {rows.shape}.")
    (n, m), names = rows.shape, shared_names(own, rows.shape[1:], fit)
    _check_cells(rows, names, fit)

    def numbered(variable: Variable, given: Any) -> Any:
        if (j := index_of(variable, names, m)) not in categories.columns:
            return given
        cells = np.asarray(by_index(given, X, f"the setting of {named([j], names)}"), object)
        levels = categories.levels[j], categories.pooled[j], named([j], names)
        return Cells.of(cells.ravel().tolist()).numbered(*levels).reshape(cells.shape)

    if isinstance(settings, Mapping):
        settings = {variable: numbered(variable, given) for variable, given in settings.items()}
    chosen = _checked(settings, X, names, n, m)
    if categories.columns:
        moved = simulated_rows(key, rows, fit, chosen)
    else:
        moved = intervene(
            rows,
            dataclasses.replace(fit, spec=dataclasses.replace(fit.spec, categorical=None)),
            settings,
        )
    return decoded(X, rows, moved, categories, own)


def _over_time(X: Data, fit: Fit, settings: Any) -> Any:
    group = group_column(X, fit)
    with muted():  # the fit has said how it read the time
        found, own = recordings(X, group)
    rows = (jnp if is_traced(X) else np).concatenate([part.values for part in found])
    places = np.concatenate([part.places for part in found])
    (n, m), names = rows.shape, shared_names(own, rows.shape[1:], fit)
    if not is_traced(rows):
        _check_cells(np.asarray(rows)[np.argsort(places)], names, fit)
    chosen = _checked(settings, X, names, n, m, may_skip=True)
    xp: Any = jnp if is_traced(X, fit, chosen) or is_staging() else np
    wanted = xp.stack([xp.broadcast_to(chosen.get(j, np.nan), n) for j in range(m)], axis=1)[places]
    is_first = np.concatenate([np.arange(len(part.places)) == 0 for part in found])
    is_set = ~xp.isnan(wanted)
    pushes = as_float(xp.where(is_set, wanted - rows, 0))
    changes = _carried(mean_effects(fit), fit.order, pushes, is_set, is_first)
    moved = xp.where(is_set, wanted, rows + xp.asarray(changes))[np.argsort(places)]
    return like_each(X, moved, names, as_panel(X, group)[1])


@compiled()
def _carried(effects: Array, order: Array, pushes: Array, is_set: Array, is_first: Array) -> Array:
    """Return each cell's change (n, m), given the ``pushes`` (n, m) of the cells that are set."""
    m, c = effects.shape

    def advance(earlier: Array, step: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        def settle(changes: Array, i: Array) -> tuple[Array, None]:
            # An unknown change must not reach a variable that it has no edge to.
            passed = effects[i] @ jnp.where(effects[i] != 0, changes, 0)
            return changes.at[i].set(jnp.where(step[1][i], step[0][i], passed)), None

        changes = lax.scan(settle, jnp.pad(jnp.where(step[2], 0, earlier), (m, 0)), order)[0]
        return changes[: c - m], changes[:m]

    return lax.scan(advance, jnp.zeros(c - m), (pushes, is_set, is_first))[1]


def _check_cells(rows: np.ndarray, names: Names, fit: Any) -> None:
    has_gaps = fit.missing is not None
    check_finite(np.where(np.isnan(rows) & has_gaps, 0, rows), names)


def _checked(
    settings: Any, X: Data, names: Names, n: int, m: int, may_skip: bool = False
) -> dict[int, Any]:
    if not isinstance(settings, Mapping):
        raise ValueError("settings must be a dict from variables to values, such as {'dose': 2.0}.")
    chosen: dict[int, Any] = {}
    for variable, given in settings.items():
        j = index_of(variable, names, m)
        label = repr(labels_of(names, m)[j])
        if j in chosen:
            raise ValueError(f"The variable {label} is set twice.")
        given = by_index(given, X, f"the setting of {label}")
        try:
            value = jnp.asarray(given, float) if is_traced(given) else _on_host(given, may_skip)
        except (TypeError, ValueError):
            raise ValueError(f"The setting of {label} must be finite numbers.") from None
        if value.shape not in ((), (n,)):
            raise ValueError(
                f"The setting of {label} must be one value, or one for each of the {n} rows, "
                f"not the shape {value.shape}."
            )
        chosen[j] = value
    return chosen


def _on_host(given: Any, may_skip: bool) -> np.ndarray:
    value = np.asarray(unmasked(given), np.float64)
    np.asarray_chkfinite(np.where(np.isnan(value) & may_skip & (value.ndim > 0), 0, value))
    return value


@compiled()
def _responses(adjacency: Array, is_set: Array) -> Array:
    """Return the total effects (m, m) in the graph that lacks the edges into the set variables."""
    return path_sums(adjacency * ~is_set[:, None])
