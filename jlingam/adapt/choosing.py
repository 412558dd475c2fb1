"""Which score a table gets."""

import dataclasses

import jax
import numpy as np
from jax import Array

from jlingam.data.table import Table
from jlingam.graphs.adaptation import Adaptation
from jlingam.runtime.staging import unless_zero
from jlingam.scores.categorical import Categorical
from jlingam.scores.disturbed import Disturbed
from jlingam.scores.flexible import Flexible
from jlingam.scores.grouped import Grouped
from jlingam.scores.incomplete import Incomplete
from jlingam.scores.interface import Noise, Score
from jlingam.scores.kernel import Kernel
from jlingam.scores.linear import Linear, list_length
from jlingam.stats import tuning
from jlingam.stats.regression.least_squares import regress_on_parents


def score_of(table: Table) -> Score:
    """Summarise a table for a search, by the plain model."""
    if table.levels:
        return Categorical.of(table, score_of)
    if table.experiments:
        return Disturbed.of(table)
    population = Incomplete if table.gaps else Linear
    if table.groups:
        return Grouped.of(table, jax.vmap(population.of)(table.by_group()))
    return population.of(table)


def most_parents(table: Table) -> int:
    """Return how many parents `score_of` a concrete table can give a variable."""
    if table.groups:
        return int(np.max(np.asarray(table.groups.sizes))) // 2 - 1
    if table.levels:
        return int(table.rows) // 2
    return int(list_length(int(table.rows), tuning.LONGEST_LIST))


def allowing_for(score: Score, adapted: Adaptation | None, given: Noise | None) -> Score:
    """Give a plain ``score`` the noise and price that a table needs. A ``given`` noise stays."""
    if adapted is None:
        return dataclasses.replace(score, noise=given or score.noise)
    needed = Flexible(adapted.steps, adapted.binary, adapted.flexibility, adapted.gaussian)
    noise = given or unless_zero(needed) or Kernel()
    if not given and unless_zero(adapted.flexibility) is not None:
        score = score.with_curves(adapted.flexibility)
    return dataclasses.replace(score, noise=noise, surcharge=adapted.price)


def checked_noise(score: object, table: Table) -> Noise | None:
    """Accept an estimator's ``score=``."""
    if score is None:
        return None
    if not isinstance(score, Noise):
        raise ValueError(
            f"score must be jlingam.scores.gaussian or jlingam.scores.additive(noise_cost), "
            f"not {score!r}."
        )
    length = len(table.values)
    return score.for_lengths(*{length, length // (len(table.scale) if table.groups else 1)})


def effects_of(table: Table, parents: Array) -> Array:
    """Return the effects (m, c) that `score_of` the table would propose for ``parents`` (m, c)."""
    are_marks = table.groups or table.experiments or table.levels
    return 1.0 * parents if are_marks else regress_on_parents(table.compressed(), parents)
