"""Whether large experiments can tell a side effect from an edge."""

import dataclasses

from jax import Array, lax

from jlingam.data.table import Table
from jlingam.runtime.compiling import compiled
from jlingam.stats.distributions.moves import find_moves, responses_to_targets, transmission

_FEWEST_TARGETS = 3  # that move something; one or two may well have nothing but side effects
_LEAST_TRANSMISSION = 0.15  # simulated side effects leave over 0.3, and chance alone about 0.05


def with_edges_first(table: Table) -> Table:
    """Rule out side effects if the stated targets move others, but their fluctuations do not.

    The noise is then mostly error of measurement. Each table's own rows deny every edge, so that
    all regulation would pass for side effects.
    """
    experiments = table.experiments
    if not experiments or table.is_screen or table.has_dummies:
        return table
    if len(experiments.sizes) < _FEWEST_TARGETS:
        return table
    penalties = _target_penalties(table)
    return dataclasses.replace(
        table, experiments=dataclasses.replace(experiments, target_penalty=penalties)
    )


@compiled()
def _target_penalties(table: Table) -> Array:
    table = lax.stop_gradient(table)
    assert table.experiments
    design = table.n * table.row_weights, table.experiments.source, table.experiments.stated
    found = find_moves(table.values, *design)
    targets = (responses_to_targets(found, table.experiments.stated) > 0.5).any(axis=0).sum()
    passing = transmission(found, *design, at_most=True)
    is_blurred = (targets >= _FEWEST_TARGETS) & (passing < _LEAST_TRANSMISSION)
    return table.experiments.without_side_effects(is_blurred).target_penalty
