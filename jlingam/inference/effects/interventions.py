"""The rows as they would have been, had some variables been set."""

from collections.abc import Mapping

import jax
import numpy as np
from jax import Array

from jlingam.base.categories import Kind
from jlingam.base.checks import as_key
from jlingam.base.labels import column_names
from jlingam.base.status import Status, concrete_only, muted, report_status
from jlingam.base.tables import Data, Tables, as_frame
from jlingam.data.arrays import as_numbers, in_place_of, with_known_values
from jlingam.data.categories import decode_categories, encode_categories
from jlingam.data.files import as_fitted
from jlingam.data.recordings import recordings
from jlingam.data.several import like_each
from jlingam.data.timeline import as_panel
from jlingam.discovery.reread import Takes, check_column_order, check_takes, group_column
from jlingam.graphs.effects import path_sums
from jlingam.graphs.equations import StructuralEquations
from jlingam.graphs.fit import Fit
from jlingam.inference.effects.counterfactuals import (
    cell_changes,
    changes_over_time,
    linear_changes,
)
from jlingam.inference.effects.fitted import equations_of, is_linear
from jlingam.inference.effects.settings import Settings, read_settings
from jlingam.runtime.compiling import compiled
from jlingam.runtime.padding import padded_length
from jlingam.runtime.precision import as_float, full_precision
from jlingam.runtime.staging import Numbers, namespace, unless_zero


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
    frame, label = as_frame(X), fit.group
    if frame is not None and isinstance(label, str) and label in frame.columns:
        # The column that names each row's experiment stays as it is.
        result = intervene(frame.drop(label).to_native(), fit, settings, key=key)
        if (variables := as_frame(result)) is None:  # under a transform
            return result
        return variables.with_columns(frame[label]).select(frame.columns).to_native()
    encoded, categories = X, fit.categories
    if categories:
        if not categories.are_named:
            raise ValueError(
                "intervene needs the levels' names. List them in categorical, or fit outside jit."
            )
        check_column_order(X, fit)
        (encoded,), _ = encode_categories([X], categories)
    rows, names = as_numbers(encoded), column_names(encoded)
    wanted, is_set = read_settings(settings, X, rows, names, fit)
    _check_equilibrium(fit, is_set)
    moved = moved_rows(rows, fit, wanted, is_set, as_key(key))
    if categories or (as_frame(X) is not None and not is_linear(fit)):  # its columns have types
        return decode_categories(X, rows, moved, categories, names)
    return in_place_of(X, moved, None)


def moved_rows(rows: Numbers, fit: Fit, wanted: Numbers, is_set: Numbers, key: Array) -> Numbers:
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
    moved = moved if cells is None else with_known_values(moved, rows, _rounding(equations))
    return xp.where(is_set[None], wanted, moved)


@compiled()
def _changes(
    equations: StructuralEquations, cells: Array | None, shifts: Array, is_set: Array, key: Array
) -> Array:
    """Return `cell_changes`. Linear equations need no ``cells``."""
    if cells is None:
        return linear_changes(equations, shifts, is_set)
    return cell_changes(equations, cells, shifts, is_set, key)


def _rounding(equations: StructuralEquations) -> Numbers:
    """Return how far rounding may move each variable (m,) off a level, a count or a limit."""
    xp = namespace(equations)
    kinds, limits, units = map(xp.asarray, (equations.kinds, equations.limits, equations.units))
    return xp.where((kinds != Kind.NUMBER) | xp.isfinite(limits).any(axis=1), 1e-5 * units, 0)


def _intervene_over_time(X: Data, fit: Fit, settings: Settings, key: Array) -> Tables:
    group = group_column(X, fit)
    with muted():  # the fit has said how it read the time
        stretches, names = recordings(X, group)
    by_time = np.concatenate([stretch.places for stretch in stretches])
    as_given = np.argsort(by_time)
    is_first = np.concatenate([np.arange(len(stretch.places)) == 0 for stretch in stretches])
    values = [stretch.values for stretch in stretches]
    rows = namespace(values).concatenate(values)[as_given]
    wanted, _ = read_settings(settings, X, rows, names, fit)

    xp = namespace(rows, wanted)
    is_set = ~xp.isnan(wanted)
    shifts = as_float(xp.where(is_set, wanted - rows, 0)[by_time])
    equations, cells = unless_zero(fit.equations), None
    if equations:
        cells = as_float(equations.cells_of(rows[by_time]).T)
    steps = shifts, is_set[by_time], is_first, cells
    changes = changes_over_time(fit.effects, fit.order, equations, *steps, key)
    xp = namespace(rows, wanted, changes)
    moved = rows + xp.asarray(changes)[as_given]
    if equations:
        moved = with_known_values(moved, rows, _rounding(equations)[: rows.shape[1]])
    return like_each(X, xp.where(is_set, wanted, moved), names or fit.names, as_panel(X, group)[1])


@concrete_only
def _check_status(status: Array) -> None:
    if int(status) >= Status.SINGULAR:
        report_status(status, "The fit that intervene was given")


@concrete_only
def _check_equilibrium(fit: Fit, is_set: np.ndarray) -> None:
    if fit.loops and np.isnan(path_sums(np.asarray(fit.adjacency) * ~is_set[:, None])).any():
        raise ValueError(
            "With these variables set, the loops among the others are unstable, and reach no "
            "equilibrium. Set a variable of those loops too."
        )
