"""Testing a graph by how it predicts experiments that it has not seen."""

import contextlib
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jlingam.base.checks import as_key
from jlingam.base.result import Result, static
from jlingam.base.status import Degenerate, Status, muted
from jlingam.base.tables import Tables
from jlingam.data.files import as_fitted
from jlingam.data.several import read_several
from jlingam.discovery.discover import discover
from jlingam.graphs.fit import Fit
from jlingam.inference.effects.interventions import moved_rows
from jlingam.inference.resampling.folds import deal_folds, stacked, without_tables
from jlingam.inference.resampling.resamples import Estimator, Resamples
from jlingam.runtime.compiling import compiled
from jlingam.runtime.precision import as_float
from jlingam.runtime.staging import Numbers, branch, may_be_nonzero, namespace, without_derivative
from jlingam.runtime.threads import worker_count
from jlingam.stats.distributions.normality import FEWEST_ROWS
from jlingam.stats.distributions.tails import student_tails

_NEEDS_TARGETS = (
    "check_predictions needs experiments, one of which has stated targets and leaves some variable "
    "alone. State them, as in targets={'control': [], 'drug': ['mek']}."
)


class Predictions(Result):
    """How well each of g experiments was predicted by a graph that was found without it.

    An error is the mean square of how far a predicted mean missed, in standard deviations of all
    the rows, over the variables that were neither stated targets nor held at one value. Each level
    of a category but its baseline counts as one. It is NaN for a table that has no prediction.

    Attributes:
        error: (g,), of the graph.
        no_change: (g,), the error of predicting that every variable keeps its usual mean.
        change: (g, m), the predicted change in each mean, in the data's units. For a category it is
            that in the frequency of its second level.
        left_out: (g,), the tables that were not skipped.
        p_value: of the hypothesis that the graph and "no change" do equally well.
        experiments: the tables' labels.
    """

    error: Array
    no_change: Array
    change: Array
    left_out: Array
    p_value: Array
    experiments: tuple[str, ...] = static()

    @property
    def mean_error(self) -> Array:
        """The mean of ``error`` over the experiments that were predicted."""
        return jnp.nanmean(self.error, axis=-1)

    @property
    def mean_no_change(self) -> Array:
        """The mean of ``no_change`` over the same experiments."""
        return jnp.nanmean(self.no_change, axis=-1)

    def _is_single(self) -> bool:
        return super()._is_single() and np.ndim(self.p_value) == 0


class _Changes(NamedTuple):
    """How far an experiment moved the means of d terms, in the data's units."""

    predicted: Numbers
    observed: Numbers


class _Tables(NamedTuple):
    """The caller's n rows of m variables. Their d terms have a column for each level."""

    rows: Numbers  # (n, m), with the g tables end to end
    source: np.ndarray  # (n,), each row's table
    means: Numbers  # (g, d), of the terms
    owners: Numbers  # (d,), each term's variable
    levels: Numbers  # (d,), the level that it indicates; 0 for a variable's own values
    stated: Numbers  # (g, m), the targets
    is_fixed: Numbers  # (g, m), those and any other variables that were held at one value
    is_control: Numbers  # (g,), if it is large enough to show the usual means alone


def check_predictions(
    X: Tables, *, estimator: Estimator = discover, **options: object
) -> Predictions:
    """Leave out each experiment in turn, and predict its means by a graph found from the others.

    The prediction is that of `intervene` on the control's rows. Each stated target takes the values
    that it had in the experiment, rank for rank, so one that was only shifted moves by its shift.
    Nothing else of the experiment is used. The control, and any table whose targets are unknown,
    are skipped. Beyond 10 experiments, they are left out in 10 folds.

    If the control has under 8 rows, or there is none, a variable's usual rows are those of all the
    remaining tables that leave it alone, both for the graph and for "no change".

    Args:
        X: the experiments, as `discover` takes them.
        estimator: any function that passes them unchanged to `discover`.
        **options: for the estimator, such as ``targets``, ``group`` and ``prior``.

    Example:
        >>> import jlingam as jl
        >>> model = jl.simulate.model(jnp.eye(4, k=-1))
        >>> targets = [[], [0], [1], [2]]
        >>> tables = jl.simulate.experiments(jax.random.key(0), model, 250, targets)
        >>> check = check_predictions(tables, targets=targets)
        >>> bool(check.mean_error < check.mean_no_change / 5), check.left_out.tolist()
        (True, [False, True, True, True])
    """
    options = {name: option for name, option in options.items() if option is not None}
    if estimator is discover and "targets" not in options:
        raise ValueError(_NEEDS_TARGETS)
    resamples = Resamples(as_key(None), X, estimator, "check_predictions", **options)
    if (predictions := predict_left_out(X, resamples)) is None:
        raise ValueError(_NEEDS_TARGETS)
    return predictions


def predict_left_out(X: Tables, resamples: Resamples) -> Predictions | None:
    """Return `check_predictions` of an estimator's ``resamples``, if any table can be left out."""
    if not resamples.table.experiments:
        return None
    table, tables = jax.tree.map(without_derivative, resamples.table), _read_tables(X, resamples)
    xp = namespace(tables)
    is_wanted = xp.any(tables.stated, axis=1) & ~xp.all(tables.is_fixed, axis=1)
    if len(is_wanted) < 2 or not may_be_nonzero(is_wanted).any():
        return None
    folds, g = deal_folds(is_wanted), len(is_wanted)
    unknown = _Changes(*np.full((2, *tables.means.shape), np.nan, tables.means.dtype))

    def predict_fold(is_left_out: Numbers) -> _Changes:
        # Without some tables a column may be constant, and the estimator then refuses the rest.
        with muted(), contextlib.suppress(Degenerate):
            fit = resamples.fit_afresh(without_tables(table, is_left_out))
            return _predict_tables(tables, fit, is_left_out)
        return unknown

    def of_fold(k: Array | int) -> _Changes:
        is_left_out = namespace(folds, k).asarray(folds)[k]
        return branch(is_left_out.any(), lambda: predict_fold(is_left_out), lambda: unknown)

    workers = worker_count() if resamples.is_repeatable else 1
    by_fold = stacked(of_fold, len(folds), table, workers=workers)
    predicted, observed = (changes[folds.argmax(axis=0), np.arange(g)] for changes in by_fold)

    xp = namespace(tables, predicted)
    deviations = _terms(tables.rows, tables.owners, tables.levels).std(axis=0, keepdims=True)
    is_judged = ~tables.is_fixed[:, tables.owners] & (deviations > 0)
    unit = xp.where(deviations > 0, deviations, 1)
    error, no_change, p_value = _compare(
        as_float(predicted / unit), as_float(observed / unit), is_judged
    )
    change, labels = as_float(predicted[:, : table.variables]), resamples.data.table_labels
    return Predictions(error, no_change, change, jax.device_put(is_wanted), p_value, labels)


def _read_tables(X: Tables, resamples: Resamples) -> _Tables:
    """Read the caller's own values, since the standardised table has draws for any hidden ones."""
    data, m = resamples.data, resamples.table.variables
    with muted():  # the fit has said how it read them
        parts = read_several(as_fitted(X, data.names, data.spec.group), data.spec, "experiment")
    xp = namespace(parts.tables, data.table)
    experiments, levels = data.table.experiments, data.table.levels
    assert experiments
    owners, indicated = np.arange(m), np.zeros(m, int)
    if levels and levels.has_dummies:
        owners = xp.asarray(levels.blocks.owners)
        indicated = (xp.asarray(levels.widths)[owners] > 1) * (1 + xp.asarray(levels.blocks.slots))
    values = [without_derivative(xp.asarray(rows, float)) for rows in parts.tables]
    sizes, stated = np.array(list(map(len, values))), xp.asarray(experiments.stated)
    is_control = xp.asarray(experiments.base).any(axis=1) & ~stated.any(axis=1)
    return _Tables(
        rows=xp.concatenate(values),
        source=np.repeat(np.arange(len(sizes)), sizes),
        means=xp.stack([_terms(rows, owners, indicated).mean(axis=0) for rows in values]),
        owners=owners,
        levels=indicated,
        stated=stated,
        is_fixed=stated | xp.asarray(experiments.held),
        is_control=is_control & (sizes >= FEWEST_ROWS),
    )


def _terms(rows: Numbers, owners: Numbers, levels: Numbers) -> Numbers:
    """Return the terms (n, d) of ``rows`` (n, m); see `_Tables`."""
    values = rows[:, owners]
    return namespace(values, levels).where(levels[None] > 0, values == levels[None], values)


def _predict_tables(tables: _Tables, fit: Fit, is_left_out: Numbers) -> _Changes:
    """Return the changes (g, d) in the tables that the ``fit`` left out (g,); NaN in the others."""
    xp = namespace(tables, fit, is_left_out)
    is_usual = xp.where(tables.is_control.any(), tables.is_control, ~is_left_out)
    # (g, d); a variable that no such table spares has nothing better than all of them.
    spares = is_usual[:, None] & ~tables.stated[:, tables.owners]
    spares |= is_usual[:, None] & ~spares.any(axis=0, keepdims=True)
    weights = spares[tables.source] / spares[tables.source].sum(axis=0, keepdims=True)
    terms = _terms(tables.rows, tables.owners, tables.levels)
    usual = xp.sum(weights * terms, axis=0)
    unknown = _Changes(*np.full((2, len(usual)), np.nan, usual.dtype))

    def predict(k: Array | int) -> _Changes:
        wanted = _target_values(tables, k, is_usual[tables.source])
        moved = moved_rows(tables.rows, fit, wanted, tables.stated[k], as_key(None))
        changes = _terms(moved, tables.owners, tables.levels) - terms
        return _Changes(xp.sum(weights * changes, axis=0), tables.means[k] - usual)

    def of_table(k: Array | int) -> _Changes:
        is_due = is_left_out[k] & (xp.asarray(fit.status) < Status.SINGULAR)
        return branch(is_due, lambda: predict(k), lambda: unknown)

    return stacked(of_table, len(is_left_out), tables, fit, is_left_out)


def _target_values(tables: _Tables, k: Array | int, is_usual: Numbers) -> Numbers:
    """Return the rows (n, m), with the values of table k's targets in those that are usual (n,).

    Each row keeps its rank, which is taken about the mean of its own table.
    """
    xp = namespace(tables, k, is_usual)
    is_own, columns = tables.source == k, list(tables.rows.T)
    for j in np.flatnonzero(may_be_nonzero(tables.stated[k])):
        centred = columns[j] - xp.where(tables.levels[j] == 0, tables.means[tables.source, j], 0)
        ranks = xp.argsort(xp.argsort(xp.where(is_usual, centred, np.inf), stable=True))
        places = xp.where(is_usual, (ranks + 0.5) / is_usual.sum() * is_own.sum(), 0).astype(int)
        values = xp.sort(xp.where(is_own, columns[j], np.inf))[places]
        columns[j] = xp.where(is_usual, values, columns[j])
    return xp.stack(columns, axis=1)


@compiled()
def _compare(predicted: Array, observed: Array, is_judged: Array) -> tuple[Array, Array, Array]:
    """Return the errors (g,) of the ``predicted`` changes (g, d) and of none, and the p-value.

    An experiment gains p'p + 2 p'(o - p), for the predicted p and the observed o. The second part
    is its luck, and the squares of those give the variance of the total gain. So each experiment
    counts as one observation, however many rows it has, since all of them may share a drift.
    """
    error, no_change, luck = (
        jnp.mean(cells, axis=1, where=is_judged)
        for cells in (
            (observed - predicted) ** 2,
            observed**2,
            2 * predicted * (observed - predicted),
        )
    )
    no_change = jnp.where(jnp.isnan(error), jnp.nan, no_change)
    count = jnp.sum(jnp.abs(no_change - error) > 0)
    statistic = jnp.nansum(no_change - error) * lax.rsqrt(jnp.nansum(luck**2))
    return error, no_change, jnp.where(count > 0, student_tails(statistic, count), 1)
