"""A fit's residuals row by row, for a picture."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jlingam.adapt.given import prepare_with_fit
from jlingam.adapt.reading import reading_of
from jlingam.data.checks import Data, as_floats
from jlingam.data.table import Table
from jlingam.graphs.adaptation import Adaptation, no_adaptation
from jlingam.graphs.fit import Graph
from jlingam.inference.causes import fitted_equations, with_any_strays
from jlingam.runtime.compiling import compiled


class ResidualRows(NamedTuple):
    """Each array is (m, n)."""

    fitted: np.ndarray
    residuals: np.ndarray
    ordinary: np.ndarray  # the rows with no stray cell
    usable: np.ndarray  # those that have the variable and its parents


def residual_rows(X: Data, fit: Graph) -> ResidualRows:
    """Compute them for concrete data: in its units, or with other fields in deviations."""
    table, graph = prepare_with_fit(
        X, fit, "residuals", tall=False, kinds=(Graph,), gaps=True, trim=False
    )
    adapted = getattr(graph, "adapted", None) or no_adaptation(*graph._effects.shape)
    real = np.asarray(table.real)
    rows = ResidualRows(
        *(np.asarray(part)[:, real] for part in _rows(table._anonymous, graph, adapted))
    )
    if not table.is_plain:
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
