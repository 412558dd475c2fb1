"""A score for every arrow, whether or not a fit has it."""

import dataclasses

import jax.numpy as jnp
from jax import Array, lax

from jlingam.adapt.choosing import checked_noise, score_with_default_noise, with_noise_model
from jlingam.adapt.preprocessing import Preprocessing, needed_preprocessing
from jlingam.adapt.whole.problem import Family, problem_moments, problem_of, rules_of
from jlingam.base.status import Status, blank_if_invalid, concrete_only, worst
from jlingam.base.tables import Tables
from jlingam.data.dataset import Readable
from jlingam.data.experiments import with_targets
from jlingam.data.table import Table
from jlingam.discovery.reread import Takes, read_as_fitted
from jlingam.discovery.search import prior_for
from jlingam.graphs.confounding import confounding_of
from jlingam.graphs.fit import Fit, as_graph
from jlingam.graphs.graph import Graph, reordered
from jlingam.graphs.orders import positions
from jlingam.graphs.prior import Prior, PriorLike
from jlingam.graphs.prior_matching import add_lagged_parents, permute_variables
from jlingam.runtime.compiling import compiled
from jlingam.runtime.escalation import with_enough_precision
from jlingam.runtime.lanes import one_by_one
from jlingam.runtime.staging import branch, staged
from jlingam.scores.hedged import Hedged
from jlingam.scores.interface import Noise, Score
from jlingam.scores.penalties import final_penalties
from jlingam.search.loops.evidence import evidence_with_loops
from jlingam.search.loops.model import OfExperiments, settle
from jlingam.search.nearby import nearby_evidence, weight_of_rows
from jlingam.search.whole.evidence import whole_evidence
from jlingam.search.whole.moves import add_hidden_cause
from jlingam.stats import tuning
from jlingam.stats.scaling import canonical_column_order

_CERTAIN = 1e9


@with_enough_precision
def edge_scores(
    X: Readable,
    fit: Fit,
    *,
    prior: PriorLike | None = None,
    weights: Tables | None = None,
    score: Noise | None = None,
    by_lag: bool = False,
) -> Array:
    """Score every arrow (m, m), with j -> i at ``[i, j]``. The larger, the likelier.

    A score compares the best nearby graph that has the arrow with the best that lacks it, by twice
    the log likelihood less the penalties, with all that the fit allowed for. Nearby graphs add,
    drop, swap or reverse an arrow, and one that closes a cycle pays for breaking it. The prior odds
    follow how many effects and causes each variable has in the fit. With hidden causes or
    feedback, a score is the arrow's Wald or score statistic less its penalty. In a screen, and in
    experiments with loops, a nearby graph changes the parents of one variable, and may have loops.

    A required arrow gets 1e9. A forbidden one gets -1e9, as does the diagonal.

    Args:
        X: (n, m), or whatever the fit was given.
        fit: of any kind.
        prior: the one that the fit was given, which remembers only the edges that it required.
        weights: those that the fit was given.
        score: the one that the fit was given.
        by_lag: return a stack (1 + lags, m, m) that begins with the same step. Otherwise a pair of
            a time series has the score of its likeliest lag.

    Example:
        >>> import jax, jlingam as jl
        >>> X = jl.simulate.sample(jax.random.key(0), jnp.array([[0.0, 0.0], [0.5, 0.0]]), 1000)
        >>> (edge_scores(X, jl.discover(X)) > 0).tolist()
        [[False, False], [True, False]]
    """
    data, fit = read_as_fitted(
        X, fit, "edge_scores", Takes.ANYTHING, weights=weights, keep_outliers=True
    )
    _check_fit(fit.status)
    inputs = data.table, fit, prior_for(data, prior), checked_noise(score, data.table)
    scores = staged(_scores_by_lag, one_by_one(_scores_by_lag), *inputs)
    return scores if by_lag else _at_any_lag(scores)


@concrete_only
def _check_fit(status: Array) -> None:
    if status >= Status.SINGULAR:
        raise ValueError(f"This fit failed ({Status(int(status)).name}), so it has no scores.")


def _scores_by_lag(table: Table, fit: Fit, prior: Prior | None, noise: Noise | None) -> Array:
    """Return the scores (1 + lags, m, m), from the evidence that suits the kind of fit."""
    graph = as_graph(fit)._replace(ica=None, loadings=fit.loadings, equivalents=fit.equivalents)
    allowed, required = _allowed_and_required(graph, prior)
    preprocessing = needed_preprocessing(table, fit.adapted)

    def of_dag() -> Array:
        default_score = score_with_default_noise(table, preprocessing, fit.adapted)
        score = with_noise_model(default_score, fit.adapted, noise)
        return _dag_evidence(table, score, graph, allowed)

    def of_whole_model() -> Array:
        return _whole_evidence(table, preprocessing, graph, fit.hidden)

    def of_experiments() -> Array:
        # With side effects allowed, no arrow could gain more than their penalty.
        assert fit.stated is not None and fit.targets is not None
        is_unknown = ~fit.stated.any(axis=1, keepdims=True)
        searched = with_targets(table, fit.stated | fit.targets & is_unknown)
        score = score_with_default_noise(searched, preprocessing, fit.adapted)
        return _loop_evidence(searched, score, graph.edges)

    is_given = fit.adapted is None and fit.unpruned is None and fit.ica is None  # it may have loops
    may_be_whole = is_given or fit.hidden is not None or fit.equivalents is not None
    if table.is_screen:  # whose arrows show one by one, whatever cycles they close
        evidence = of_experiments()
    elif may_be_whole and (table.is_tall or table.experiments) and (found := confounding_of(fit)):
        of_loops = of_experiments if table.experiments else of_whole_model
        evidence = branch(found.variables.any(), of_loops, of_dag)
    else:
        evidence = of_dag()
    return _within_prior(evidence, allowed, required, worst(table.status, fit.status))


@compiled()
def _allowed_and_required(graph: Graph, prior: Prior | None) -> tuple[Array, Array]:
    """Mark the arrows (m, c) that may exist, and those that must."""
    m, c = graph.edges.shape
    required = jnp.zeros((m, m), bool) if graph.required is None else graph.required[0]
    banned = jnp.eye(m, dtype=bool)
    if prior is not None:
        required, banned = required | prior.edge, banned | prior.no_edge
    if graph.equivalents is None:  # it has no loops
        banned |= required.T
    return add_lagged_parents(prior, jnp.arange(m), ~banned, required, c)


@compiled()
def _dag_evidence(table: Table, score: Score, graph: Graph, allowed: Array) -> Array:
    """Return `nearby_evidence` (m, c), with the penalties of the last choice of parents."""
    # With gaps, another parent means other complete rows, whose shape differs by chance.
    gaps = table.missing_cells().mean() / tuning.GAPS_TO_DOUBT_A_SHAPE
    weight = weight_of_rows(score) / jnp.sqrt(1 + gaps)
    noise = Hedged(score.noise, weight) if score.noise.is_estimated else score.noise
    penalties = final_penalties(table, score.penalties, graph.edges)
    score = dataclasses.replace(score, noise=noise, penalties=penalties)
    return nearby_evidence(score, graph.edges, allowed)


@compiled()
def _loop_evidence(table: Table, score: Score, edges: Array) -> Array:
    """Return `evidence_with_loops` (m, m), likewise."""
    assert isinstance(score, OfExperiments)
    score = dataclasses.replace(score, penalties=final_penalties(table, score.penalties, edges))
    return evidence_with_loops(settle(score, edges), edges)


@compiled()
def _whole_evidence(
    table: Table, preprocessing: Preprocessing | None, graph: Graph, hidden: Array | None
) -> Array:
    """Return `whole_evidence` (m, m), and none either way for an edge that is open."""
    m, order = table.variables, canonical_column_order(table.values, table.weights)
    if preprocessing:
        preprocessing = preprocessing._replace(
            anchor=preprocessing.anchor[order], curvature=preprocessing.curvature[order]
        )
    table, graph = table.take_columns(order), reordered(graph, order)
    problem = problem_of(table, graph.effects, preprocessing, jnp.asarray(True))
    effects = graph.effects * problem.scale[None] / problem.scale[:, None]
    moments = problem_moments(problem._replace(dag=effects))
    if graph.loadings is not None:
        effects = jnp.hstack([effects, graph.loadings / problem.scale[:, None]])
    elif hidden is not None:  # the estimator found only which variables they affect
        effects, _ = lax.scan(
            lambda effects, children: (add_hidden_cause(moments, effects, children), None),
            jnp.pad(effects, ((0, 0), (0, len(hidden)))),
            hidden[:, order],
        )
    rules = rules_of(problem, None, jnp.asarray(Family.BOTH), effects.shape[1] - m)
    evidence = whole_evidence(moments, rules, effects)
    if graph.equivalents is not None:
        has_edge = graph.equivalents != 0
        evidence = jnp.where(has_edge.any(axis=0) & ~has_edge.all(axis=0), 0, evidence)
    return permute_variables(evidence, positions(order))


@compiled()
def _within_prior(evidence: Array, allowed: Array, required: Array, status: Array) -> Array:
    """Return the ``evidence`` (m, c) as a stack (1 + lags, m, m), with what is certain."""
    m = len(evidence)
    scores = jnp.select([required, allowed], [_CERTAIN, evidence], -_CERTAIN)
    return (
        blank_if_invalid(scores.clip(-_CERTAIN, _CERTAIN), status).reshape(m, -1, m).swapaxes(0, 1)
    )


@compiled()
def _at_any_lag(scores: Array) -> Array:
    return jnp.where(jnp.eye(scores.shape[1], dtype=bool), scores[0], scores.max(axis=0))
