"""A fit's residuals row by row, for a picture."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jlingam.data.checks import Data, as_floats
from jlingam.data.layouts import Gaps, Groups
from jlingam.data.table import Table
from jlingam.graphs.adaptation import Adaptation, no_adaptation
from jlingam.graphs.fit import Graph
from jlingam.inference.causes import fitted_equations, with_any_strays
from jlingam.runtime.compiling import compiled
from jlingam.search.given import prepare_with_fit
from jlingam.search.reading import without_strays
from jlingam.stats.scaling import row_shares


class ResidualRows(NamedTuple):
    """Each array is (m, n)."""

    fitted: np.ndarray
    residuals: np.ndarray
    ordinary: np.ndarray  # the rows with no stray cell
    usable: np.ndarray  # those that have the variable and its parents


def residual_rows(X: Data, fit: Graph) -> ResidualRows:
    """Compute them for concrete data: in its units, or with groups or gaps in deviations."""
    table, graph = prepare_with_fit(
        X, fit, "residuals", tall=False, kinds=(Graph,), gaps=True, trim=False
    )
    adapted = getattr(graph, "adapted", None) or no_adaptation(len(graph.order))
    real = np.asarray(table.layout.real(len(table.values), table.rows))
    rows = ResidualRows(
        *(np.asarray(part)[:, real] for part in _rows(table._anonymous, graph, adapted))
    )
    if not table.layout.is_plain:
        return rows
    means = as_floats(X, table.names)[rows.ordinary[0]].mean(axis=0)
    return rows._replace(fitted=rows.fitted + means[:, None])


@compiled()
def _rows(table: Table, graph: Graph, adapted: Adaptation) -> tuple[Array, ...]:
    layout, m = table.layout, table.variables
    kept = without_strays(table, with_any_strays(table, graph.order, adapted))
    is_grouped = isinstance(layout, Groups)
    fits = fitted_equations(
        kept, graph._effects if is_grouped else kept.in_standard_units(graph._effects)
    )
    unit = 1 if isinstance(layout, Groups | Gaps) else kept.scale[:m, None]
    ordinary = jnp.broadcast_to(
        row_shares(len(kept.values), kept.weights)[None] > 0, fits.values.shape
    )
    return (
        fits.fitted * unit,
        fits.residuals * unit,
        ordinary,
        (fits.shares.reshape(-1, len(kept.values)) > 0) | ~ordinary,
    )
