"""The passes of `discover`: search, look at the residuals, and search again if they say to.

Every array operation here is in a compiled step, so that with concrete data the rest runs in
Python, and a table compiles only what it turns out to need.
"""

import dataclasses
import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jlingam.adapt.choosing import score_of, score_with_default_noise, with_noise_model
from jlingam.adapt.kinds import with_counts_settled
from jlingam.adapt.last_step import final_graph, fit_kept_rows
from jlingam.adapt.misfit import judge_misfit
from jlingam.adapt.preprocessing import Preprocessing
from jlingam.adapt.repairs import (
    OutlierScan,
    find_rounding,
    fit_log_transforms,
    log_transforms_pay,
    scan_for_outliers,
)
from jlingam.base.status import Status
from jlingam.data.rows import is_judgeable
from jlingam.data.table import Table
from jlingam.graphs.adaptation import Adaptation
from jlingam.graphs.graph import Graph
from jlingam.graphs.prior import Prior
from jlingam.runtime.compiling import ahead, compiled
from jlingam.runtime.lanes import select
from jlingam.runtime.staging import branch, known, repeat, unless_zero
from jlingam.scores.interface import Noise, Score
from jlingam.search.order_search import State, initial_order, search_orders
from jlingam.stats import tuning


class Stage(enum.IntEnum):
    """What a search is for. The stage rises with every pass, so there are four at most."""

    PLAIN = 0  # the table as it was given
    WITHOUT_GROSS_ROWS = 1  # to see whether another order unmasks them as outliers
    REPAIRED = 2  # without its outliers, and on transformed scales
    FINAL = 3  # with the noise and the penalty that the misfit calls for


class Pass(NamedTuple):
    """What a search found, and what the next one will allow for."""

    default_score: Score  # of the preprocessed table, with the default noise
    found: State
    status: Array
    adapted: Adaptation
    is_outlier_row: Array  # (r,) whether it lies beyond the cutoff
    stage: Array
    goes_on: Array

    @property
    def preprocessing(self) -> Preprocessing | None:
        """``None`` if it is known to change nothing."""
        return unless_zero(
            Preprocessing(self.adapted.anchor, self.adapted.curvature, self.is_outlier_row)
        )


class _Plan(NamedTuple):
    """The fields of a `Pass` that are for the next search. A compiled step would copy the rest."""

    adapted: Adaptation
    is_outlier_row: Array
    stage: Array
    goes_on: Array


class _Scans(NamedTuple):
    """The first of some outlier scans, on the pass's own scales, and the last."""

    taken: Array | int
    first: OutlierScan
    last: OutlierScan


def search_and_adapt(
    table: Table, key: Array, user_noise: Noise | None, prior: Prior | None
) -> Graph:
    """Return the graph of a plain search, repeated after any repairs, and then for any misfit."""
    start, blank = _initial_state(table, find_rounding(table))

    def one_pass(last: Pass) -> Pass:
        adapted, is_final = last.adapted, known(last.stage) == Stage.FINAL.value
        default_score = score_with_default_noise(table, last.preprocessing, adapted)
        score = with_noise_model(default_score, adapted, user_noise)
        is_poor_start = user_noise is not None or is_final
        ahead(search_orders, score, prior, last.found.order, key, is_poor_start)
        ahead(_judge, table, last._replace(default_score=default_score))
        ahead(
            scan_for_outliers, table, adapted, last.found.order, (adapted.anchor, adapted.curvature)
        )
        ahead(fit_kept_rows, table, adapted, score, prior, last.found, last.status)

        # After a repair the last order is forgotten, since the flaw may have made it.
        order = branch(
            is_final,
            lambda: last.found.order,
            lambda: initial_order(with_noise_model(default_score, None, user_noise), prior),
        )
        found, status = search_orders(score, prior, order, key, is_poor_start)
        adapted = with_counts_settled(adapted, score, found)
        done = last._replace(
            default_score=default_score, found=found, status=status, adapted=adapted
        )
        judged, count = _judge(table, done)
        scans = _scan(table, adapted, found.order, known(count), blank)
        transforms_pay = branch(
            known(count) > 1,
            lambda: log_transforms_pay(table, adapted, found.effects, scans.first, scans.last),
            lambda: blank.may_be_masked,  # false
        )
        plan = _plan_next(
            table, done, judged, scans.first, scans.last, transforms_pay, user_noise is None
        )
        return done._replace(**plan._asdict())

    last = repeat(lambda last: last.goes_on, one_pass, start)
    score = with_noise_model(last.default_score, last.adapted, user_noise)
    return final_graph(
        table, last.preprocessing, last.adapted, score, prior, last.found, last.status
    )


def _scan(
    table: Table, adapted: Adaptation, order: Array, count: Array | int, blank: OutlierScan
) -> _Scans:
    """Scan for outliers ``count`` times, and refit the log transforms between the scans.

    They alternate, since outliers distort a scale, and skewed tails pass for outliers.
    """

    def scan_again(scans: _Scans) -> _Scans:
        scales = branch(
            scans.taken == 0,
            lambda: (adapted.anchor, adapted.curvature),
            lambda: fit_log_transforms(table, adapted, scans.last, scans.taken == 1),
        )
        new = scan_for_outliers(table, adapted, order, scales)
        return _Scans(
            scans.taken + 1, branch(scans.taken == 0, lambda: new, lambda: scans.first), new
        )

    return repeat(lambda scans: scans.taken < count, scan_again, _Scans(0, blank, blank))


@compiled()
def _initial_state(table: Table, adapted: Adaptation) -> tuple[Pass, OutlierScan]:
    """Return a pass and a scan that have found nothing."""
    (r, c), m = table.values.shape, table.variables
    start = Pass(
        default_score=jax.tree.map(jnp.zeros_like, jax.eval_shape(score_of, table)),
        found=State(jnp.arange(m), jnp.zeros((m, c)), jnp.zeros(m)),
        status=jnp.int32(Status.SUCCESS),
        adapted=adapted,
        is_outlier_row=jnp.zeros(r, bool),
        stage=jnp.int32(Stage.PLAIN),
        goes_on=jnp.asarray(True),
    )
    blank = OutlierScan(
        anchor=adapted.anchor,
        curvature=adapted.curvature,
        distances=jnp.zeros(r),
        cutoff=adapted.cutoff,
        has_outliers=adapted.stray,
        may_be_masked=jnp.asarray(False),
    )
    return start, blank


@compiled()
def _judge(table: Table, done: Pass) -> tuple[Adaptation, Array]:
    """Return the adaptation that the residuals call for, and how many outlier scans to take.

    The count is a switch: 0 if no repair can follow, 1 to look for outliers alone, and more, if
    there is nonlinearity, to try log transforms as well.
    """
    judged = judge_misfit(
        table.with_kinds(done.adapted.kinds), done.default_score, done.found, done.adapted
    )
    scans = jnp.where(judged.flexible.any(), 1 + tuning.STEPS, 1)
    return judged, jnp.where(_may_reach(Stage.REPAIRED, table, done), scans, 0)


@compiled("has_default_noise")
def _plan_next(
    table: Table,
    done: Pass,
    judged: Adaptation,
    as_given: OutlierScan,
    transformed: OutlierScan,
    transforms_pay: Array,
    has_default_noise: bool,
) -> _Plan:
    """Return the stage and the adaptation of the search after the one ``done``, if there is any.

    The first of these that applies is taken:

        PLAIN -> WITHOUT_GROSS_ROWS    if outliers may be masked
        PLAIN -> REPAIRED              if there are outliers, or log transforms pay
        WITHOUT_GROSS_ROWS -> REPAIRED always
        PLAIN or REPAIRED -> FINAL     if the residuals misfit
        any -> no further search

    ``judged`` is what the residuals call for. The scans are of the table ``as_given`` and
    ``transformed``.
    """
    current = done.adapted
    # Masking: gross rows can pull the search to an order in which they look like heavy tails.
    needs_unmasking = (done.stage == Stage.PLAIN) & jnp.where(
        transforms_pay, transformed.may_be_masked, as_given.may_be_masked
    )
    scan = select(transforms_pay & ~needs_unmasking, transformed, as_given)
    cutoff = jnp.where(needs_unmasking, tuning.GROSS_OUTLIER_Z, scan.cutoff)
    needs_repair = transforms_pay | (cutoff > 0) | (done.stage == Stage.WITHOUT_GROSS_ROWS)
    if_repaired = dataclasses.replace(
        current,
        stray=scan.has_outliers,
        cutoff=cutoff,
        curvature=scan.curvature,
        anchor=jnp.where(scan.curvature != 0, scan.anchor, 0),
    )

    if not has_default_noise:  # the caller's is never replaced
        judged = dataclasses.replace(current, price=judged.price, nonlinear=judged.nonlinear)
    has_misfit = (judged.flexibility > 0) | (judged.price > 0) | judged.gaussian
    has_misfit &= _may_reach(Stage.FINAL, table, done)
    flexible = judged.flexible & (current.flexibility > 0)  # in the graph as it now is
    if_finished = dataclasses.replace(current, flexible=flexible, nonlinear=judged.nonlinear)

    stage = jnp.select(
        [needs_unmasking, needs_repair], [Stage.WITHOUT_GROSS_ROWS, Stage.REPAIRED], Stage.FINAL
    )
    return _Plan(
        adapted=select(needs_repair, if_repaired, select(has_misfit, judged, if_finished)),
        is_outlier_row=jnp.where(
            needs_repair, (scan.distances >= cutoff) & (cutoff > 0), done.is_outlier_row
        ),
        stage=stage.astype(jnp.int32),
        goes_on=needs_repair | has_misfit,
    )


def _may_reach(stage: Stage, table: Table, done: Pass) -> Array:
    """Tell whether a ``stage`` is still to come, and the search ``done`` can be judged for it."""
    is_valid = (table.status == Status.SUCCESS) & (done.status <= Status.NOT_CONVERGED)
    has_rows = is_judgeable(table.n, min(table.variables, tuning.MOST_CANDIDATES))
    return has_rows & is_valid & (done.stage < stage)
