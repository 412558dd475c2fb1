"""The rows as they would have been, had some variables been set."""

from collections.abc import Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jlingam.base.categories import Kind
from jlingam.base.checks import as_key
from jlingam.base.labels import Names, Variable, align_rows, column_names, index_of, labels_of
from jlingam.base.status import Status, concrete_only, is_traced, muted, report_status
from jlingam.base.tables import Data, Tables, as_frame
from jlingam.data.arrays import as_numbers, in_place_of
from jlingam.data.categories import decode_categories, encode_categories, with_codes
from jlingam.data.checks import check_finite, name_columns
from jlingam.data.files import as_fitted
from jlingam.data.levels import Cells, codes_of, number_codes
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
from jlingam.graphs.equations import StructuralEquations
from jlingam.graphs.fit import Fit, mean_effects
from jlingam.inference.effects.counterfactuals import cell_changes, linear_changes
from jlingam.inference.effects.fitted import equations_of, is_linear
from jlingam.runtime.compiling import compiled
from jlingam.runtime.padding import padded_length
from jlingam.runtime.precision import as_float, full_precision, unmasked
from jlingam.runtime.staging import Numbers, namespace

# Each variable's number or level, or one for each row.
Settings = Mapping[Variable, Data | float | str | Sequence[str]]


@full_precision
def intervene(X: Data, fit: Fit, settings: Settings, *, key: Array | None = None) -> Tables:
    """Return the rows (n, m) as they would have been with some variables set.

    Each set variable is cut off from its causes, and the change spreads through the fit's
    equations. Every row keeps its own noise, which includes any hidden causes, and any loops settle
    at their new equilibrium. A count or a category is drawn from its model, given what the row
    showed, and has the derivative of its mean. The result is the same kind of table as ``X``, with
    its labels. Under a transform it is a JAX array, with each level of text as its place among the
    fit's levels.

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
        return _intervene_over_time(X, fit, settings, as_key(key))
    encoded, categories = X, fit.categories
    if categories:
        if not categories.are_named:
            raise ValueError(
                "intervene needs the levels' names. List them in categorical, or fit outside jit."
            )
        check_column_order(X, fit)
        (encoded,), _ = encode_categories([X], categories)
    rows, names = as_numbers(encoded), column_names(encoded)
    wanted, is_set = _read_settings(settings, X, rows, names, fit)
    if fit.loops if fit._is_single() else False:
        _check_equilibrium(fit.adjacency, is_set)
    moved = _moved_rows(rows, fit, wanted, is_set, as_key(key))
    if is_traced(moved):
        return with_codes(jnp.asarray(moved), categories) if categories else moved
    if categories or (as_frame(X) is not None and not is_linear(fit)):
        return decode_categories(X, np.asarray(rows), np.asarray(moved), categories, names)
    return in_place_of(X, moved, None)


def _moved_rows(
    rows: Numbers, fit: Fit, wanted: Numbers, is_set: np.ndarray, key: Array
) -> Numbers:
    """Return the ``rows`` (n, m) with the ``wanted`` values in each column that ``is_set`` (m,).

    Only the changes are computed in JAX, since an offset such as a date may need all 64 bits.
    """
    equations, (n, m) = equations_of(fit), rows.shape
    xp = namespace(rows, wanted, equations, key)
    units = xp.asarray(equations.units)[:, None]
    shifts = xp.where(is_set[None], wanted - rows, 0).T / units
    cells = None if is_linear(fit) else equations.cells_of(rows)
    padding = (0, 0), (0, padded_length(n, m) - n if xp is np else 0)  # so that lengths share code
    cells, shifts = jax.tree.map(lambda each: as_float(xp.pad(each, padding)), (cells, shifts))
    changes = _changes(equations, cells, shifts, is_set, key)
    xp = namespace(rows, changes)
    moved = rows + (xp.asarray(changes)[:, :n] * units).T
    moved = moved if cells is None else _with_exact_values(moved, rows, equations)
    return xp.where(is_set[None], wanted, moved)


@compiled()
def _changes(
    equations: StructuralEquations, cells: Array | None, shifts: Array, is_set: Array, key: Array
) -> Array:
    """Return `cell_changes`. Linear equations need no ``cells``."""
    if cells is None:
        return linear_changes(equations, shifts, is_set)
    # A row's draws do not depend on how many rows follow it.
    uniforms = jax.random.uniform(key, (cells.shape[1], len(cells), 2), minval=1e-6)
    return cell_changes(equations, cells, shifts, is_set, jnp.moveaxis(uniforms, 0, -1))


def _with_exact_values(moved: Numbers, rows: Numbers, equations: StructuralEquations) -> Numbers:
    """Undo the rounding of a level, a count or a limit, by taking the value that ``rows`` have."""
    if is_traced(moved):
        return moved
    moved, equations = np.array(moved), jax.device_get(equations)
    has_ties = (equations.kinds != Kind.NUMBER) | np.isfinite(equations.limits).any(axis=1)
    for j in np.flatnonzero(has_ties):
        known, margin = np.unique(rows[:, j]), 1e-5 * equations.units[j]
        nearest = known[np.searchsorted(known, moved[:, j] - margin).clip(max=len(known) - 1)]
        moved[:, j] = np.where(abs(moved[:, j] - nearest) <= margin, nearest, moved[:, j])
    return moved


def _intervene_over_time(X: Data, fit: Fit, settings: Settings, key: Array) -> Tables:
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
        if (categories := fit.categories) and j in categories.columns and is_traced(given):
            codes = jnp.asarray(given, float)
            given = number_codes(
                codes.ravel(), codes_of(categories.levels[j]), True, codes
            ).reshape(codes.shape)
        elif categories and j in categories.columns:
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
def _check_equilibrium(adjacency: Array, is_set: np.ndarray) -> None:
    if np.isnan(path_sums(np.asarray(adjacency) * ~is_set[:, None])).any():
        raise ValueError(
            "With these variables set, the loops among the others are unstable, and reach no "
            "equilibrium. Set a variable of those loops too."
        )


@concrete_only
def _check_cells(rows: Numbers, names: Names, allows_nan: bool) -> None:
    check_finite(np.where(np.isnan(rows) & allows_nan, 0, rows), names)
