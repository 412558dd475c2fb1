"""Which score a table gets."""

import dataclasses

import jax
import numpy as np
from jax import Array

from jlingam.adapt.preprocessing import Preprocessing
from jlingam.data.table import Table
from jlingam.graphs.adaptation import Adaptation
from jlingam.runtime.compiling import compiled
from jlingam.runtime.staging import unless_zero
from jlingam.scores.categorical import Categorical
from jlingam.scores.discrete import discrete_models
from jlingam.scores.disturbed import Disturbed
from jlingam.scores.flexible import Flexible
from jlingam.scores.grouped import Grouped
from jlingam.scores.incomplete import Incomplete
from jlingam.scores.interface import Noise, Score
from jlingam.scores.kernel import Kernel
from jlingam.scores.linear import Linear
from jlingam.scores.screen import MOST_PARENTS, Screen
from jlingam.scores.shortlists import longest_list
from jlingam.stats import tuning
from jlingam.stats.regression.least_squares import regress_on_parents


def score_of(table: Table, penalty_per_row: Array | float = 0.0) -> Score:
    """Return a table's plain score, in which each edge costs n * ``penalty_per_row`` more."""
    if table.is_screen:
        return Screen.of(table)
    if table.has_dummies:
        return categorical_score(table, penalty_per_row)
    score = _score_of_numbers(table, penalty_per_row)
    discrete = discrete_models(table, table) if table.levels else None
    return dataclasses.replace(score, discrete=discrete)


def categorical_score(table: Table, penalty_per_row: Array | float = 0.0) -> Categorical:
    """Return `score_of` a table with levels, as if some category had many."""
    return Categorical.of(table, lambda terms: _score_of_numbers(terms, penalty_per_row))


def _score_of_numbers(table: Table, penalty_per_row: Array | float) -> Linear | Grouped:
    if table.experiments:
        return Disturbed.of(table, penalty_per_row)
    of_population = Incomplete.of if table.gaps else Linear.of
    if table.groups:
        return Grouped.of(table, jax.vmap(of_population)(table.by_group()), penalty_per_row)
    return of_population(table, penalty_per_row)


def score_with_default_noise(
    table: Table, preprocessing: Preprocessing | None, adapted: Adaptation | None
) -> Score:
    """Return `score_of` the table after ``preprocessing``, with the adaptation's penalty."""
    return _preprocessed_score(table, preprocessing, adapted.price if adapted else 0.0)


@compiled()
def _preprocessed_score(
    table: Table, preprocessing: Preprocessing | None, penalty_per_row: Array
) -> Score:
    if table.is_screen:
        return Screen.of(table, is_for_search=True)
    return score_of(preprocessing.apply(table) if preprocessing else table, penalty_per_row)


def with_noise_model(base: Score, adapted: Adaptation | None, user_noise: Noise | None) -> Score:
    """Return the ``base`` score with the ``user_noise``, or else with the adaptation's."""
    if adapted and (discrete := base.discrete):
        settled = dataclasses.replace(discrete, levels=discrete.levels.settled(adapted.kinds))
        base = dataclasses.replace(base, discrete=settled)
    if user_noise or adapted is None or isinstance(base, Screen):  # which has no remedies
        return dataclasses.replace(base, noise=user_noise or Kernel())
    if unless_zero(adapted.flexibility) is not None:
        base = _with_curves(base, adapted.flexibility)
    flexible = Flexible(adapted.steps, adapted.flexibility, adapted.gaussian)
    return dataclasses.replace(base, noise=unless_zero(flexible) or Kernel())


@compiled()
def _with_curves(score: Score, wanted: Array) -> Score:
    assert isinstance(score, Linear | Grouped | Categorical)
    return score.with_curves(wanted)


def checked_noise(score: object, table: Table) -> Noise | None:
    """Return an estimator's ``score=``, ready for the rows of a table and of its groups."""
    if score is None:
        return None
    if not isinstance(score, Noise):
        raise ValueError(
            f"score must be jlingam.scores.gaussian or jlingam.scores.additive(noise_cost), "
            f"not {score!r}."
        )
    length = len(table.values)
    if table.groups:
        return score.for_lengths(length, length // len(table.groups.sizes))
    return score.for_lengths(length)


def most_parents(table: Table) -> int:
    """Return how many parents `score_of` a concrete table can give a variable."""
    if table.groups:
        return int(np.max(np.asarray(table.groups.sizes))) // 2 - 1
    if table.is_screen:
        return MOST_PARENTS
    if table.has_dummies:
        return int(table.rows) // 2
    return longest_list(int(table.rows), tuning.MOST_CANDIDATES)


def effects_of(table: Table, parents: Array) -> Array:
    """Return the effects (m, c) that `score_of` the table takes for ``parents`` (m, c)."""
    if table.groups or table.experiments or table.has_dummies:  # those fit their own slopes
        return parents.astype(float)
    return regress_on_parents(table.compressed(), parents)
