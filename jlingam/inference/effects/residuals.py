"""A fit's residuals row by row: for the caller, and for a picture."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jlingam.adapt.given import by_origin, layout_of, prepare_with_fit
from jlingam.adapt.reading import reading_of, trimmed
from jlingam.base.status import blank_if_invalid, muted, report, worst
from jlingam.data.checks import Data, as_floats
from jlingam.data.several import like_each
from jlingam.data.table import Table
from jlingam.data.timeline import as_panel
from jlingam.graphs.adaptation import Adaptation, no_adaptation
from jlingam.graphs.fit import Graph
from jlingam.inference.checks.causes import fitted_equations, with_any_strays
from jlingam.runtime.compiling import compiled
from jlingam.runtime.escalation import with_enough_precision


@with_enough_precision
def residuals(X: Data, fit: Graph, *, weights: Any = None) -> Any:
    """Return what each variable's parents leave of it, in the data's units and with mean zero.

    The result has the shape, kind and labels of ``X``; any dates or group labels stay. A cell is
    NaN if it or a parent is missing, and so are the first steps of a recording. A series also loses
    its cycles, trend and factors. For experiments the equations are the undisturbed ones, so a
    target's residual shows what was done to it.

    Args:
        X: whatever the fit was given, or other rows of that kind.
        fit: of any kind.
        weights: of the rows, for the means.

    Example:
        >>> import jlingam as jl
        >>> X = np.array([[0, 1], [1, 1], [2, 3], [3, 7]])
        >>> residuals(X, jl.Fit.from_adjacency([[0, 0], [2, 0]]))[:, 1].round(3).tolist()
        [1.0, -1.0, -1.0, 1.0]
    """
    options: dict[str, Any] = {"tall": False, "gaps": True, "trim": False, "own_rows": True}
    with muted():
        table, graph = prepare_with_fit(
            X, fit, "residuals", kinds=(Graph,), weights=weights, **options
        )
    kept = trimmed(table, getattr(graph, "adapted", None))._anonymous
    noises, status = _residuals(kept, graph._strengths, graph.status)
    report(status, "residuals")
    layout = layout_of(X, fit)
    group = as_panel(X, layout.group)[1] if layout.lags else layout.group
    return like_each(X, by_origin(noises, table, X, np.nan), table.names, group)


@compiled()
def _residuals(table: Table, strengths: Array, status: Array) -> tuple[Array, Array]:
    def of_population(own: Table, effects: Array) -> Array:
        m, c = effects.shape
        contrasts = jnp.eye(m, c) - own.in_standard_units(effects)
        noises = own.values @ contrasts.T * own.scale[None, :m]
        if tried := own.experiments:
            shares = own.shares[:, None] * tried.base[tried.source]
            noises -= jnp.average(noises, 0, shares, keepdims=True)
        if own.gaps:
            noises = jnp.where(~own.gaps.seen @ (contrasts.T != 0), jnp.nan, noises)
        return noises

    status = worst(table.status, status)
    noises = table.each(of_population, strengths).reshape(len(table.values), -1)
    return blank_if_invalid(noises, status), status


class ResidualRows(NamedTuple):
    """Each array is (m, n)."""

    fitted: np.ndarray
    residuals: np.ndarray
    ordinary: np.ndarray  # the rows with no stray cell
    usable: np.ndarray  # those that have the variable and its parents


@with_enough_precision
def residual_rows(X: Data, fit: Graph) -> ResidualRows:
    """Compute them for concrete data: in its units, or with other fields in deviations."""
    table, graph = prepare_with_fit(
        X,
        fit,
        "residuals",
        tall=False,
        kinds=(Graph,),
        gaps=True,
        trim=False,
        categories=bool(fit._category_columns),
    )
    adapted = getattr(graph, "adapted", None) or no_adaptation(*graph._effects.shape)
    real = np.asarray(table.real)
    rows = ResidualRows(
        *(np.asarray(part)[:, real] for part in _rows(table._anonymous, graph, adapted))
    )
    if table.categories or not table.is_plain:
        return rows
    means = as_floats(X, table.names)[rows.ordinary[0]].mean(axis=0)
    return rows._replace(fitted=rows.fitted + means[:, None])


@compiled()
def _rows(table: Table, graph: Graph, adapted: Adaptation) -> tuple[Array, ...]:
    kept = with_any_strays(table, graph.order, adapted, reading_of(table, adapted)).table
    effects = graph._effects
    fits = fitted_equations(kept, effects if table.groups else kept.in_standard_units(effects))
    shares = fits.shares.reshape(-1, len(kept.values))
    if table.groups or table.gaps or table.experiments:
        unit = jnp.sum(fits.residuals**2 * shares, axis=1, keepdims=True) ** -0.5
    else:
        unit = kept.scale[: table.variables, None]
    ordinary = jnp.broadcast_to(kept.shares[None] > 0, fits.values.shape)
    return fits.fitted * unit, fits.residuals * unit, ordinary, (shares > 0) | ~ordinary
