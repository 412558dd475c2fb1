"""The passes of `discover`: search, look at the residuals, and search again if they say to.

Every array operation here is in a compiled step, so that with concrete data the rest runs in
Python, and a table compiles only what it turns out to need.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jlingam.adapt.choosing import allowing_for, score_of
from jlingam.adapt.last_step import as_read, graph_of
from jlingam.adapt.misfit import tempered
from jlingam.adapt.reading import Reading, is_judgeable
from jlingam.adapt.repairs import (
    Survey,
    curves_pay,
    first_impression,
    likelier_scales,
    surveyed,
)
from jlingam.data.table import Table
from jlingam.graphs.adaptation import Adaptation
from jlingam.graphs.fit import Fit
from jlingam.graphs.prior import Prior
from jlingam.runtime.compiling import ahead, compiled
from jlingam.runtime.lanes import select
from jlingam.runtime.staging import branch, known, repeat, unless_zero
from jlingam.scores.interface import Noise, Score
from jlingam.search.order_search import State, first_order, search_orders
from jlingam.stats import tuning

_PLAIN, _ON_TRIAL, _REPAIRED, _TEMPERED = range(4)


class Pass(NamedTuple):
    """What a search found, and what the next one will allow for."""

    plain: Score  # of the table as it was read
    found: State
    status: Array
    adapted: Adaptation
    aside: Array  # (r,) the rows beyond the cutoff
    stage: Array
    afresh: Array  # whether the next search forgets the order found
    again: Array

    @property
    def reading(self) -> Reading | None:
        """``None`` if it is known to change nothing."""
        return unless_zero(Reading(self.adapted.anchor, self.adapted.curvature, self.aside))


@compiled()
def plain_score(table: Table, reading: Reading | None) -> Score:
    """Summarise the table as it is read."""
    return score_of(reading.curved(table) if reading else table)


def search_and_adapt(table: Table, key: Array, given: Noise | None, prior: Prior | None) -> Fit:
    """Search by the plain model, again if the table needs repairs, and again if it misfits."""
    start, blank = _before_any(table, first_impression(table))

    def one_pass(last: Pass) -> Pass:
        plain, adapted = plain_score(table, last.reading), last.adapted
        first, score = (allowing_for(plain, record, given) for record in (None, adapted))
        is_poor = given is not None or known(last.stage) == _TEMPERED
        ahead(search_orders, score, prior, last.found.order, key, is_poor)
        ahead(_judged, table, last._replace(plain=plain))
        ahead(surveyed, table, adapted, last.found.order, (adapted.anchor, adapted.curvature))
        ahead(graph_of, table, adapted, score, prior, last.found, last.status)
        order = branch(last.afresh, lambda: first_order(first, prior), lambda: last.found.order)
        found, status = search_orders(score, prior, order, key, is_poor)
        done = last._replace(plain=plain, found=found, status=status)
        judged, count = _judged(table, done)
        surveys = _surveys(table, adapted, found.order, known(count), blank)
        pays = branch(
            known(count) > 1,
            lambda: curves_pay(table, adapted, found.effects, surveys),
            lambda: blank.doubt,
        )
        return _revised(table, done, judged, surveys, pays, given is None)

    last = repeat(lambda last: last.again, one_pass, start)
    score = allowing_for(last.plain, last.adapted, given)
    kept = as_read(table, last.reading, last.adapted)
    return graph_of(*kept, score, prior, last.found, last.status)


def _surveys(
    table: Table, adapted: Adaptation, order: Array, count: Any, blank: Survey
) -> tuple[Survey, Survey]:
    """Take ``count`` surveys, each on likelier scales, and return the first and the last.

    They alternate, since stray cells bend the curves, and skewed tails pass for strays.
    """

    def survey(carry: tuple[Any, Survey, Survey]) -> tuple[Any, Survey, Survey]:
        taken, first, last = carry
        scales = branch(
            taken == 0,
            lambda: (adapted.anchor, adapted.curvature),
            lambda: likelier_scales(table, adapted, last, taken == 1),
        )
        new = surveyed(table, adapted, order, scales)
        return taken + 1, branch(taken == 0, lambda: new, lambda: first), new

    return repeat(lambda carry: carry[0] < count, survey, (0, blank, blank))[1:]


@compiled()
def _before_any(table: Table, adapted: Adaptation) -> tuple[Pass, Survey]:
    (r, c), m, yes = table.values.shape, table.variables, jnp.asarray(True)
    nothing = State(jnp.arange(m), jnp.zeros((m, c)), adapted.anchor)
    unread, zero = jax.tree.map(jnp.zeros_like, jax.eval_shape(score_of, table)), jnp.int32(0)
    start = Pass(unread, nothing, zero, adapted, jnp.zeros(r, bool), zero + _PLAIN, yes, yes)
    blank = adapted.anchor, adapted.curvature, jnp.zeros(r), adapted.cutoff, adapted.stray, ~yes
    return start, Survey(*blank)


@compiled()
def _judged(table: Table, done: Pass) -> tuple[Adaptation, Array]:
    """Say what the residuals call for, and how many surveys to take: more than 1 try curves."""
    judged = tempered(done.plain, done.found, done.adapted, table)
    surveys = 1 + tuning.STEPS * judged.flexible.any()
    return judged, _may_revise(table, done, _REPAIRED) * surveys


@compiled("may_bend")
def _revised(
    table: Table,
    done: Pass,
    judged: Adaptation,
    surveys: tuple[Survey, Survey],
    curves: Array,
    may_bend: bool,
) -> Pass:
    """Decide what follows the pass ``done``: a repair, another score, or the end."""
    # Gross rows may have made the order that excuses them, so one is found without them.
    trial = (done.stage == _PLAIN) & select(curves, surveys[1].doubt, surveys[0].doubt)
    adapted, survey = done.adapted, select(curves & ~trial, surveys[1], surveys[0])
    cutoff = jnp.where(trial, tuning.GROSS, survey.cutoff)
    mend = curves | (cutoff > 0) | (done.stage == _ON_TRIAL)
    mended = dataclasses.replace(
        adapted,
        stray=survey.stray,
        cutoff=cutoff,
        curvature=survey.curvature,
        anchor=survey.anchor * (survey.curvature != 0),
    )
    if not may_bend:
        judged = dataclasses.replace(adapted, price=judged.price, nonlinear=judged.nonlinear)
    misfits = (judged.flexibility > 0) | (judged.price > 0) | judged.gaussian
    temper = _may_revise(table, done, _TEMPERED) & misfits
    flexible = judged.flexible & (adapted.flexibility > 0)  # in the graph as it now is
    final = dataclasses.replace(adapted, flexible=flexible, nonlinear=judged.nonlinear)
    return done._replace(
        adapted=select(mend, mended, select(temper, judged, final)),
        aside=select(mend, (survey.distances >= cutoff) & (cutoff > 0), done.aside),
        stage=jnp.int32(_TEMPERED) - mend - trial,
        afresh=mend,
        again=mend | temper,
    )


def _may_revise(table: Table, done: Pass, before: int) -> Array:
    is_valid = (table.status == 0) & (done.status <= 1)
    return is_judgeable(table.n, table.variables) & is_valid & (done.stage < before)
