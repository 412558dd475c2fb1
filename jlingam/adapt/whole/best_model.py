"""From a table and its DAG to the best model with hidden causes or loops.

As in `passes`, every array operation is in a compiled step, so a table with no sign of either
compiles the score tests alone.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jlingam.adapt.preprocessing import needed_preprocessing
from jlingam.adapt.whole.judging import Judgement, judge
from jlingam.adapt.whole.likelihood import Candidates, likeliest
from jlingam.adapt.whole.problem import Family, Problem, problem_moments, problem_of, rules_of
from jlingam.adapt.whole.signs import has_sign
from jlingam.base.status import Status
from jlingam.data.table import Table
from jlingam.graphs.adaptation import Adaptation, no_adaptation
from jlingam.graphs.comparison import Choice
from jlingam.graphs.graph import Graph
from jlingam.graphs.prior import Prior
from jlingam.runtime.compiling import SMALL_TABLE, ahead, compiled, lightly
from jlingam.runtime.staging import branch, repeat
from jlingam.search.whole.misfit import Moments
from jlingam.search.whole.moves import SLIGHT
from jlingam.search.whole.rules import Rules
from jlingam.search.whole.search import Optima, no_optima, search_whole_models, with_common_factors
from jlingam.stats import tuning

_STARTS = 10  # that `_plan_round` lists


class Scope(NamedTuple):
    """What a model may have beyond a DAG."""

    hidden: int  # at most so many hidden causes
    feedback: bool
    is_cautious: bool  # whether only a sign leads to a search, and only a decisive lead counts


class Best(NamedTuple):
    """The best whole model, and what the searches of the resamples start from."""

    choice: Array  # a `Choice`
    is_rival: Array  # whether it is about as good as the DAG, or better
    is_taken: Array  # whether it replaces the DAG
    round: Array  # which found it
    is_resampled: Array  # (rounds,) those whose models the resamples fit; the first is the DAG
    optima: Optima  # (rounds, ...)


class _Rounds(NamedTuple):
    """The searches so far: one for each `Family`, on the DAG's scales and then the table's own."""

    is_waiting: Array  # (rounds,)
    optima: Optima  # (rounds, ...)
    candidates: Candidates
    goes_on: Array
    is_transformed: Array  # for the next round


def best_whole_model(
    scope: Scope, table: Table, dag: Graph, prior: Prior | None, key: Array
) -> Best:
    """Return the best model within the ``scope``, judged against the ``dag`` and its remedies."""
    is_small = table.values.size <= SMALL_TABLE  # to read it once is mostly compiling
    preprocessing = needed_preprocessing(table, dag.adapted)
    adapted, is_valid, start, unsearched, blank = _initial_state(scope, dag)
    problem = problem_of(table, dag.effects, preprocessing, start.is_transformed)

    def one_round(rounds: _Rounds) -> _Rounds:
        on_scale = problem_of(table, dag.effects, preprocessing, rounds.is_transformed)
        moments = problem_moments(on_scale)
        rules, starts, is_used, patience, is_of_dags = _plan_round(on_scale, moments, prior, rounds)
        ahead(likeliest, on_scale, adapted.steps, moments, rules, blank, is_of_dags)
        with lightly(is_small):
            ahead(judge, problem, adapted, rounds.candidates)
        optima = search_whole_models(moments, rules, starts, is_used, key, patience)
        return _record_round(
            rounds, *likeliest(on_scale, adapted.steps, moments, rules, optima, is_of_dags)
        )

    def search() -> Best:
        rounds = repeat(lambda rounds: rounds.goes_on, one_round, start)
        with lightly(is_small):
            return _choose(scope, rounds, judge(problem, adapted, rounds.candidates))

    if scope.is_cautious:
        with lightly(is_small):
            is_valid = branch(
                is_valid, lambda: has_sign(problem, adapted.flexible), lambda: is_valid
            )
    return branch(is_valid, search, lambda: unsearched)


@compiled("scope")
def _initial_state(scope: Scope, dag: Graph) -> tuple[Adaptation, Array, _Rounds, Best, Optima]:
    """Return the DAG's adaptation and validity, and then what stands for no search at all."""
    m = len(dag.order)
    adapted = dag.adapted or no_adaptation(m, m)
    families = jnp.array(
        [True, True, scope.feedback, scope.hidden > 0, scope.feedback and scope.hidden > 0]
    )
    # A loop or a hidden cause can be the reason that log scales seemed to help the DAG.
    is_waiting = jnp.hstack([families, families & adapted.curvature.any()])
    blank = no_optima(_STARTS, m, scope.hidden)
    optima = jax.tree.map(lambda leaf: jax.lax.broadcast(leaf, is_waiting.shape), blank)
    unknown, yes = jnp.full(is_waiting.shape, jnp.inf), jnp.asarray(True)
    candidates = Candidates(optima.effects[:, 0], unknown, unknown, unknown, unknown)
    return (
        adapted,
        dag.status < Status.SINGULAR,
        _Rounds(is_waiting, optima, candidates, goes_on=yes, is_transformed=yes),
        Best(
            choice=jnp.int32(Choice.NO_SIGN),
            is_rival=~yes,
            is_taken=~yes,
            round=jnp.int32(0),
            is_resampled=jnp.arange(len(is_waiting)) == 0,
            optima=optima,
        ),
        blank,
    )


@compiled()
def _plan_round(
    problem: Problem, moments: Moments, prior: Prior | None, rounds: _Rounds
) -> tuple[Rules, Array, Array, Array, Array]:
    """Return a round's rules, starts, those to use and patience, and whether it is of DAGs."""
    scale, family = jnp.divmod(rounds.is_waiting.argmax(), len(Family))
    m, s = rounds.candidates.effects.shape[-2:]
    dag = jnp.pad(problem.dag, ((0, 0), (0, s - m)))
    earlier = scale * len(Family) + jnp.arange(Family.DAGS, Family.BOTH)
    both_ways = jnp.where(
        dag != 0, dag, jnp.pad(SLIGHT * (problem.dag.T != 0), ((0, 0), (0, s - m)))
    )
    starts_and_uses = [
        (dag[None], family != Family.BOTH),
        (jnp.stack([both_ways, 0 * dag]), family == Family.LOOPS),
        (with_common_factors(moments, dag), family == Family.HIDDEN_CAUSES),
        (rounds.candidates.effects[earlier], jnp.isfinite(rounds.candidates.deviances[earlier])),
    ]
    starts = jnp.concatenate([models for models, _ in starts_and_uses])
    is_used = jnp.hstack([jnp.broadcast_to(use, len(models)) for models, use in starts_and_uses])
    patience = jnp.select(
        [family == Family.GIVEN_DAG, family == Family.DAGS],
        [0, tuning.SHORT_PATIENCE],
        tuning.PATIENCE * max(10 // m, 1),
    )
    return rules_of(problem, prior, family, s - m), starts, is_used, patience, family <= Family.DAGS


@compiled()
def _record_round(rounds: _Rounds, optima: Optima, candidate: Candidates) -> _Rounds:
    place = rounds.is_waiting.argmax()
    is_waiting, all_optima, candidates = jax.tree.map(
        lambda stack, new: stack.at[place].set(new),
        (rounds.is_waiting, rounds.optima, rounds.candidates),
        (False, optima, candidate),
    )
    return _Rounds(
        is_waiting, all_optima, candidates, is_waiting.any(), is_waiting[: len(Family)].any()
    )


@compiled("scope")
def _choose(scope: Scope, rounds: _Rounds, judgement: Judgement) -> Best:
    is_rival = judgement.choice >= Choice.EITHER
    if scope.is_cautious:
        is_taken, is_in_play = judgement.choice == Choice.WHOLE_MODEL, is_rival
    else:
        is_taken = is_in_play = judgement.is_ahead
    is_resampled = (judgement.is_close & is_in_play).at[0].set(~is_taken)
    best = judgement.best.astype(jnp.int32)
    return Best(judgement.choice, is_rival, is_taken, best, is_resampled, rounds.optima)
