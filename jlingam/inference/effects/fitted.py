"""The equations of any fit: its own, or those that its strengths imply."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from jlingam.base.categories import Kind
from jlingam.data.table import Table
from jlingam.graphs.confounding import confounding_of
from jlingam.graphs.equations import StructuralEquations, linear_equations
from jlingam.graphs.fit import Fit
from jlingam.graphs.mechanisms import Mechanisms
from jlingam.graphs.queries import category_columns
from jlingam.runtime.compiling import compiled
from jlingam.runtime.lanes import select
from jlingam.runtime.staging import unless_zero


def is_linear(fit: Fit) -> bool:
    """Tell whether a fit is a series', or is known to have no equation but its ``adjacency``."""
    return bool(fit.lags) or (unless_zero(fit.equations) is None and not category_columns(fit))


def equations_of(fit: Fit) -> StructuralEquations:
    """Return one fit's equations; with groups, a stack. Those of a series are linear."""
    kept = None if fit.lags else unless_zero(fit.equations)
    # A fit with categories may be from before fits kept their equations.
    saved = fit.mechanisms if kept is None and category_columns(fit) else None
    return _equations_of(kept, saved, fit.effects, fit.order, bool(saved and confounding_of(fit)))


def cells_in(table: Table, equations: StructuralEquations) -> Array:
    """Return the cells (c, r) of one population's ``table``."""
    assert table.centre is not None
    # Lines do not need a column's offset, which might swamp its digits.
    offsets = (table.centre.T - equations.origins).sum(axis=1) * ~equations.are_lines
    return (offsets[:, None] + table.values.T * table.scale[:, None]) / equations.units[:, None]


@compiled("is_confounded")
def _equations_of(
    kept: StructuralEquations | None,
    saved: Mechanisms | None,
    effects: Array,
    order: Array,
    is_confounded: bool,
) -> StructuralEquations:
    def of_population(
        k: Array | None, kept: StructuralEquations | None, effects: Array
    ) -> StructuralEquations:
        if saved:
            found = _from_mechanisms(saved if k is None else saved.of_group(k), order)
            return found.with_strengths(effects) if is_confounded else found
        linear = linear_equations(effects, order)
        if kept is None or kept.slopes.shape != linear.slopes.shape:  # levels are never linear
            return kept or linear
        return select(jnp.asarray(kept.are_blank), linear, kept)

    if effects.ndim == 2:
        return of_population(None, kept, effects)
    return jax.vmap(of_population)(jnp.arange(len(effects)), kept, effects)


def _from_mechanisms(mechanisms: Mechanisms, order: Array) -> StructuralEquations:
    """Return equations whose terms are centred, and in the data's units but for their steps."""
    (m, w), d = mechanisms.constants.shape, len(mechanisms.owners)
    widths = jnp.bincount(mechanisms.owners, length=m).astype(jnp.int32)
    origins = jnp.zeros(m) if mechanisms.origins is None else mechanisms.origins
    steps = jnp.ones(m) if mechanisms.steps is None else mechanisms.steps
    low, high = mechanisms.ends.T
    is_yes_no = (mechanisms.kinds > Kind.COUNT) & (widths == 1)
    origins, steps = jnp.where(is_yes_no, low, origins), jnp.where(is_yes_no, high - low, steps)
    equations = dataclasses.replace(
        linear_equations(jnp.zeros((m, m)), order),
        kinds=mechanisms.kinds,
        widths=widths,
        origins=jnp.stack([origins, jnp.zeros(m)], axis=1),
        units=steps,
        means=(mechanisms.means - origins[mechanisms.owners]) / steps[mechanisms.owners],
        deviations=1 / steps[mechanisms.owners],
        slopes=jnp.zeros((m, w, d)),
        constants=mechanisms.constants,
        largest_counts=(high - origins) / steps,
    )
    blocks = equations.blocks
    slopes = mechanisms.estimate[blocks.places] * blocks.used[..., None]
    return dataclasses.replace(equations, slopes=slopes)
