"""The rows as they would have been, had some variables been set."""

from collections.abc import Mapping, Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jlingam.base.categories import Categories
from jlingam.base.checks import as_key
from jlingam.base.labels import Names, Variable, align_rows, column_names, index_of, labels_of
from jlingam.base.status import Status, concrete_only, muted, report_status
from jlingam.base.tables import Data, Tables
from jlingam.data.arrays import as_numbers, in_place_of
from jlingam.data.categories import decode_categories, encode_categories
from jlingam.data.checks import check_finite, name_columns
from jlingam.data.files import as_fitted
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
from jlingam.inference.effects.counterfactuals import counterfactual_rows
from jlingam.runtime.compiling import compiled
from jlingam.runtime.precision import as_float, full_precision, unmasked
from jlingam.runtime.staging import Numbers, namespace

# Each variable's number or level, or one for each row.
Settings = Mapping[Variable, Data | float | str | Sequence[str]]


@full_precision
def intervene(X: Data, fit: Fit, settings: Settings, *, key: Array | None = None) -> Tables:
    """Return the rows (n, m) as they would have been with some variables set.

    Each set variable is cut off from its causes, and the change spreads along the fit's linear
    effects. Every row keeps its own noise, which includes any hidden causes, and any loops settle
    at their new equilibrium. The result is the same kind of table as ``X``, with its labels; under
    a transform it is a JAX array.

    If the fit has categories, they and its counts are drawn from their models, given what the row
    showed. That needs concrete data.

    Args:
        X: (n, m), any rows of the fit's variables. If the fit allowed missing cells, a cell is NaN
            where it, or a value that was replaced above it, is unknown.
        fit: of one table, with or without hidden causes or loops; its ``equivalents`` are not used.
            Or the fit of a series, whose changes carry over to the later steps of each recording.
        settings: from each variable to its value, or to one (n,) for each row. In a series, NaN
            leaves the variable to its causes at that step. A category is set to a level.
        key: seeds those draws. Without one they are fixed.

    Example:
        >>> chain = Fit.from_adjacency([[0, 0, 0], [2, 0, 0], [0, 3, 0]], names=["a", "b", "c"])
        >>> intervene(np.array([[1.0, 2.5, 7.0]]), chain, {"b": 3.5}).tolist()
        [[1.0, 3.5, 10.0]]
    """
    check_takes(fit, "intervene", Takes.ANYTHING & ~Takes.GROUPS)
    _check_status(fit.status)
    if not isinstance(settings, Mapping):
        raise ValueError("settings must be a dict from variables to values, such as {'dose': 2.0}.")
    X = as_fitted(X, fit.names, fit.group)
    if fit.lags:
        return _intervene_over_time(X, fit, settings)
    if fit.categories and (fit.categories.columns or fit.categories.left_out):
        return _intervene_with_categories(X, fit, fit.categories, settings, as_key(key))
    rows = as_numbers(X)
    wanted, is_set = _read_settings(settings, X, rows, column_names(X), fit)
    return in_place_of(X, _linear_rows(rows, fit.adjacency, wanted, is_set), None)


def _linear_rows(rows: Numbers, adjacency: Array, wanted: Numbers, is_set: np.ndarray) -> Numbers:
    """Return x + T (wanted - x), where T has the total effects of the variables that are set."""
    responses = _responses(adjacency, is_set)
    _check_equilibrium(responses)
    xp = namespace(rows, wanted, responses)  # an offset such as a date may need all 64 bits
    responses = xp.asarray(responses).T
    is_unknown = xp.isnan(rows) & is_set[None]
    changes = xp.where(is_set[None] & ~is_unknown, wanted - rows, 0) @ responses
    changes += xp.where(is_unknown @ (responses != 0), np.nan, 0)
    return xp.where(is_set[None], wanted, rows + changes)


@compiled()
def _responses(adjacency: Array, is_set: Array) -> Array:
    """Return the total effects (m, m) in the graph that lacks the edges into the set variables."""
    return path_sums(adjacency * ~is_set[:, None])


def _intervene_with_categories(
    X: Data, fit: Fit, categories: Categories, settings: Settings, key: Array
) -> Data:
    if namespace(X, fit, key, *settings.values()) is not np or not categories.are_named:
        raise ValueError(
            "intervene needs the levels' names, so call it and the fit outside jit and vmap."
        )
    check_column_order(X, fit)
    (encoded,), _ = encode_categories([X], categories)
    rows, names = np.asarray(as_numbers(encoded)), column_names(encoded)
    wanted, is_set = _read_settings(settings, X, rows, names, fit)
    if categories.columns:
        if fit.loops:
            _check_equilibrium(_responses(fit.adjacency, is_set))
        moved = counterfactual_rows(key, rows, fit, np.asarray(wanted))
    else:
        moved = np.asarray(_linear_rows(rows, fit.adjacency, wanted, is_set))
    return decode_categories(X, rows, moved, categories, names)


def _intervene_over_time(X: Data, fit: Fit, settings: Settings) -> Tables:
    group = group_column(X, fit)
    with muted():  # the fit has said how it read the time
        stretches, names = recordings(X, group)
    by_time = np.concatenate([stretch.places for stretch in stretches])
    as_given = np.argsort(by_time)
    is_first = np.concatenate([np.arange(len(stretch.places)) == 0 for stretch in stretches])
    values = [stretch.values for stretch in stretches]
    rows = namespace(values).concatenate(values)[as_given]
    wanted, _ = _read_settings(settings, X, rows, names, fit)

    xp = namespace(rows, wanted)
    is_set = ~xp.isnan(wanted)
    shifts = as_float(xp.where(is_set, wanted - rows, 0)[by_time])
    changes = _changes_over_time(mean_effects(fit), fit.order, shifts, is_set[by_time], is_first)
    xp = namespace(rows, wanted, changes)
    moved = xp.where(is_set, wanted, rows + xp.asarray(changes)[as_given])
    return like_each(X, moved, names or fit.names, as_panel(X, group)[1])


@compiled()
def _changes_over_time(
    effects: Array, order: Array, shifts: Array, is_set: Array, is_first: Array
) -> Array:
    """Return each cell's change (n, m): its shift if it is set, or else what its causes pass on.

    Nothing carries over to a step that ``is_first`` (n,) in its recording.
    """
    m, c = effects.shape

    def advance(earlier: Array, step: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        shift, is_set, is_first = step

        def update(changes: Array, i: Array) -> tuple[Array, None]:
            # An unknown change must not reach a variable that it has no edge to.
            passed_on = effects[i] @ jnp.where(effects[i] != 0, changes, 0)
            return changes.at[i].set(jnp.where(is_set[i], shift[i], passed_on)), None

        changes = lax.scan(update, jnp.pad(jnp.where(is_first, 0, earlier), (m, 0)), order)[0]
        return changes[: c - m], changes[:m]

    return lax.scan(advance, jnp.zeros(c - m), (shifts, is_set, is_first))[1]


def _read_settings(
    settings: Settings, X: Data, rows: Numbers, names: Names, fit: Fit
) -> tuple[Numbers, np.ndarray]:
    """Return the wanted values (n, m), with NaN elsewhere, and which variables (m,) are set.

    First the ``rows`` (n, m) that were read from ``X``, and their ``names``, are checked.
    """
    if rows.ndim != 2:
        raise ValueError(f"X must be a table of shape (samples, variables), not {rows.shape}.")
    n, m = rows.shape
    names = shared_names(names, (m,), fit)
    _check_cells(rows, names, allows_nan=fit.missing is not None)
    chosen: dict[int, Numbers] = {}
    for variable, given in settings.items():
        j = index_of(variable, names, m)
        label = repr(labels_of(names, m)[j])
        if j in chosen:
            raise ValueError(f"The variable {label} is set twice.")
        given = align_rows(given, X, f"the setting of {label}")
        if (categories := fit.categories) and j in categories.columns:
            cells = np.asarray(given, object)
            levels = categories.levels[j], categories.pooled[j], name_columns([j], names)
            given = Cells.of(cells.ravel().tolist()).encode(*levels).reshape(cells.shape)
        try:
            chosen[j] = namespace(given).asarray(unmasked(given), float)
            _check_cells(chosen[j].reshape(-1, 1), None, fit.lags > 0 and chosen[j].ndim > 0)
        except (TypeError, ValueError):
            raise ValueError(f"The setting of {label} must be finite numbers.") from None
        if chosen[j].shape not in ((), (n,)):
            raise ValueError(
                f"The setting of {label} must be one value, or one for each of the {n} rows, "
                f"not the shape {chosen[j].shape}."
            )
    xp = namespace(chosen)
    wanted = xp.stack([xp.broadcast_to(chosen.get(j, np.nan), n) for j in range(m)], axis=1)
    return wanted, np.isin(np.arange(m), list(chosen))


@concrete_only
def _check_status(status: Array) -> None:
    if int(status) >= Status.SINGULAR:
        report_status(status, "The fit that intervene was given")


@concrete_only
def _check_equilibrium(responses: Array) -> None:
    if np.isnan(responses).any():
        raise ValueError(
            "With these variables set, the loops among the others are unstable, and reach no "
            "equilibrium. Set a variable of those loops too."
        )


@concrete_only
def _check_cells(rows: Numbers, names: Names, allows_nan: bool) -> None:
    check_finite(np.where(np.isnan(rows) & allows_nan, 0, rows), names)
