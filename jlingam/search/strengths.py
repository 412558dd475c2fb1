"""A fit's strengths as smooth functions of its table, with its order and edges held fixed.

These are the restatements that give the estimators their derivatives; see `runtime.implicit`.
"""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array

from jlingam.data.table import Table
from jlingam.graphs.fit import Fit
from jlingam.runtime.compiling import compiled
from jlingam.search.parents import RIDGE, pruned_effects, unpruned_effects
from jlingam.stats.ica.fastica import at_optimum


def by_regression(fit: Fit, table: Table, *_: Any) -> Fit:
    """Restate `fit_in_order`, for an estimator that uses a ridge only if the table is wide."""
    return by_ridge(fit, table, None if table.is_tall else RIDGE)


@compiled()
def by_ridge(fit: Fit, table: Table, ridge: Array | float | None, prior: Any = None) -> Fit:
    """Restate `fit_in_order`, whose unpruned effects had this ``ridge`` on X'X."""
    edges = (fit.adjacency != 0).reshape(-1, *fit.adjacency.shape[-2:]).any(axis=0)
    penalty = None if ridge is None else ridge / table.n
    rows = table.compressed()
    adjacency = table.in_data_units(pruned_effects(rows, edges))
    unpruned = table.in_data_units(unpruned_effects(rows, fit.order, penalty))
    return dataclasses.replace(fit, adjacency=adjacency, unpruned=unpruned * (fit.unpruned != 0))


@compiled()
def by_ica(fit: Fit, table: Table, start: Any = None, prior: Any = None) -> Fit:
    """Restate the strengths that were read from ICA's unmixing matrix."""
    assert fit.ica is not None
    # Restated in the data's units, so that the scales' own changes cancel.
    found = at_optimum(fit.ica, table.values * table.scale[None], table.weights)
    effects = -found.unmixing / jnp.diag(found.unmixing)[:, None]
    return dataclasses.replace(fit, adjacency=effects * (fit.adjacency != 0), ica=found)
