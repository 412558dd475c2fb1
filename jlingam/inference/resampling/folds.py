"""Leaving experiments out of a table. Their rows get no weight, so its programs serve again."""

import dataclasses
from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np
from jax import lax

from jlingam.data.fields import Experiments
from jlingam.data.table import Table
from jlingam.runtime.precision import as_float
from jlingam.runtime.staging import Numbers, known, namespace, staged
from jlingam.runtime.threads import map_in_threads

Output = TypeVar("Output")

_MOST_FOLDS = 10


def deal_folds(is_wanted: Numbers) -> Numbers:
    """Deal the tables that are wanted (g,) into folds in turn, and mark each one's (folds, g)."""
    xp, folds = namespace(is_wanted), min(len(is_wanted), _MOST_FOLDS)
    fold = (xp.cumsum(is_wanted) - 1) % folds
    return is_wanted[None] & (fold[None] == np.arange(folds)[:, None])


def without_tables(table: Table, is_left_out: Numbers) -> Table:
    """Return the ``table`` without the weights or the targets of the experiments left out (g,)."""
    assert table.experiments
    xp = namespace(table, is_left_out)
    experiments = jax.tree.map(xp.asarray, table.experiments)
    weights = xp.where(
        is_left_out[experiments.source], 0, 1 if table.weights is None else table.weights
    )
    n = known(xp.where(is_left_out, 0, experiments.sizes).sum())
    kept = table.weighted(as_float(weights / weights.sum()), n)
    if kept.hidden is not None:  # the draws came from all the tables
        kept = kept.redrawn(np.zeros(2, np.uint32))
    experiments = jax.device_put(_without_targets(experiments, is_left_out))
    return dataclasses.replace(kept, n=n, rows=table.rows, experiments=experiments)


def _without_targets(experiments: Experiments, is_left_out: Numbers) -> Experiments:
    """Forget what was done in the tables left out (g,), and replace any that was a base."""
    xp, is_kept = namespace(experiments, is_left_out), ~is_left_out[:, None]
    stated, held, base = (
        marks & is_kept for marks in (experiments.stated, experiments.held, experiments.base)
    )
    # The largest table that spares the variable, and if possible one whose targets are known.
    merit = stated.any(axis=1) + experiments.sizes / (experiments.sizes.max() + 1)
    best = xp.argmax(xp.where(is_kept, merit[:, None] - 4 * stated - 8 * held, -np.inf), axis=0)
    base |= (np.arange(len(base))[:, None] == best[None]) & ~base.any(axis=0, keepdims=True)
    return dataclasses.replace(experiments, stated=stated, held=held, base=base)


def stacked(
    function: Callable[..., Output], count: int, *inputs: object, workers: int = 1
) -> Output:
    """Stack ``function(k)`` for k below ``count``; in Python, unless the ``inputs`` are traced."""

    def in_python(*_: object) -> Output:
        results = map_in_threads(function, range(count), workers)
        return jax.tree.map(lambda *leaves: np.stack(leaves), *results)

    return staged(in_python, lambda *_: lax.map(function, np.arange(count)), *inputs)
