"""What each experiment did to a system, given its graph."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jlingam.adapt.choosing import score_of, score_with_default_noise
from jlingam.adapt.preprocessing import needed_preprocessing, table_kept_by_fit
from jlingam.base.categories import Kind
from jlingam.base.status import blank_if_invalid
from jlingam.data.experiments import with_targets
from jlingam.data.table import Table
from jlingam.graphs.graph import Graph
from jlingam.graphs.orders import same_loop
from jlingam.runtime.compiling import compiled
from jlingam.runtime.implicit import solved
from jlingam.runtime.staging import unless_zero
from jlingam.runtime.threads import on_one_thread
from jlingam.scores.categorical import Categorical
from jlingam.scores.discrete import experiment_mechanisms
from jlingam.scores.disturbed import Disturbed
from jlingam.scores.interface import Score
from jlingam.search.loops.model import allow_for_loops
from jlingam.search.parents import RIDGE, with_edges
from jlingam.stats.dependence.measures import negentropy
from jlingam.stats.regression.disturbed import Mechanism, pooled_gram
from jlingam.stats.regression.least_squares import slopes_of
from jlingam.stats.scaling import unit_variance


class Disturbances(NamedTuple):
    """What the experiments did. `Fit` documents the fields."""

    targets: Array
    stated: Array
    evidence: Array
    coupling: Array
    shift: Array
    spread: Array
    by_experiments: Array
    control: Array


class Estimates(NamedTuple):
    """A graph's strengths in the undisturbed system, and the last four as in `Disturbances`."""

    effects: Array
    unpruned: Array
    status: Array
    evidence: Array
    coupling: Array
    shift: Array
    spread: Array


def estimate_disturbances(
    table: Table, graph: Graph, judge_edges: bool
) -> tuple[Graph, Disturbances]:
    """Return the graph with its undisturbed strengths, and what each experiment did.

    Unless asked to ``judge_edges``, it marks none as resting on the experiments.
    """
    assert table.experiments
    with on_one_thread():
        # The targets are those that the search saw, and have no derivative.
        searched, fixed = lax.stop_gradient((table, graph._replace(required=None)))
        adapted = fixed.adapted
        score = score_with_default_noise(searched, needed_preprocessing(searched, adapted), adapted)
        flexible = unless_zero(adapted.flexible) if adapted else None
        targets, by_experiments, control = _find_targets(score, fixed, flexible, judge_edges)
        kept = with_targets(table_kept_by_fit(table, graph.adapted), targets)
        found = solved(_estimate, None, kept, graph._replace(required=None))
    disturbances = Disturbances(
        targets=targets,
        stated=table.experiments.stated,
        evidence=found.evidence,
        coupling=found.coupling,
        shift=found.shift,
        spread=found.spread,
        by_experiments=by_experiments,
        control=control,
    )
    return graph._replace(effects=found.effects, unpruned=found.unpruned), disturbances


def _in_terms(score: Score, graph: Graph) -> tuple[Disturbed, Array]:
    """Return the score of the d terms, and their parents (d, d). Term j < m is variable j's."""
    if isinstance(score, Categorical):
        assert isinstance(score.of_terms, Disturbed)
        return score.of_terms, score.term_parents(graph.edges)
    assert isinstance(score, Disturbed)
    return allow_for_loops(score, graph), graph.edges


@compiled()
def _find_targets(
    score: Score, graph: Graph, flexible: Array | None, judge_edges: Array
) -> tuple[Array, Array, Array]:
    """Mark the targets (g, m), if asked the edges (m, m) that they direct, and the control (g,)."""
    m, edges = len(graph.order), graph.edges
    of_terms, parents = _in_terms(score, graph)
    d, experiments = len(parents), of_terms.experiments
    if isinstance(score, Categorical) and flexible is not None:
        flexible = flexible[score.blocks.owners]
    is_reference = experiments.is_reference[:, None]  # it may fix a setting
    found = of_terms.find_targets(parents, flexible) & ~(experiments.held & is_reference)
    stated, found = experiments.stated[:, :m], found[:, :m]
    effect, cause = jnp.nonzero(parents, size=d * (d - 1))

    def judge(k: Array, directed: Array) -> Array:
        i, j = effect[k], cause[k]
        return directed.at[i, j].set(_rests_on_experiments(of_terms, parents, i, j))

    count = jnp.where(judge_edges, parents.sum(), 0)
    directed = lax.fori_loop(0, count, judge, jnp.zeros_like(parents))[:m, :m]
    if graph.equivalents is not None:  # only they tell a loop from the other ways round it
        directed |= edges & same_loop(edges) & judge_edges
    if score.discrete:
        is_category = score.discrete.levels.is_category[0]
        moved = experiment_mechanisms(score.discrete, edges, score.misfit_penalty).moved
        found = jnp.where(score.discrete.kinds[None] > Kind.NUMBER, moved.T, found)
        # Any target at an end directs an edge between categories.
        is_target = (found | stated).any(axis=0)
        has_target = is_target[:, None] | is_target[None]
        directed |= edges & is_category[:, None] & is_category[None] & has_target
    return found | stated, directed, experiments.is_reference & ~stated.any(axis=1)


def _rests_on_experiments(score: Disturbed, edges: Array, i: Array, j: Array) -> Array:
    """Tell whether the experiments speak against reversing j -> i more than all else does.

    Both ends get the parents of either. Without experiments the two directions then have one
    Gaussian likelihood, so what it still says comes from them. All else is the noises' shapes, and
    the penalties of the further parents.
    """
    ends, signs = jnp.stack([i, j, i, j]), jnp.array([-1, -1, 1, 1])  # as it is, and reversed
    is_i, is_j = jax.nn.one_hot(ends[:2], len(edges), dtype=bool)
    others = (edges[i] | edges[j]) & ~is_j
    slopes, found = score.regressions(
        ends, jnp.stack([others | is_j, others, others, others | is_i])
    )
    fits = score.equations_of(ends, slopes, found)
    shapes = jax.vmap(lambda r, w: negentropy(unit_variance(r, w), w))(fits.residuals, fits.weights)
    further_parents = 2 * others.sum() + 1 - edges[i].sum() - edges[j].sum()
    all_else = further_parents * score.penalties[i, j] - 2 * score.n * shapes @ signs
    return found.cost @ signs > jnp.maximum(all_else, jnp.log(score.n))


@compiled()
def _estimate(table: Table, graph: Graph) -> Estimates:
    """Measure each stated disturbance, and fit the strengths unless the table has levels."""
    assert table.experiments and graph.unpruned is not None
    score, m, experiments = score_of(table), table.variables, table.experiments
    of_terms, parents = _in_terms(score, graph)
    slopes, found = of_terms.regressions(jnp.arange(m), parents[:m])
    moments, stated = of_terms.moments, experiments.stated

    residuals = moments.means[:, :m] - moments.means @ slopes.T
    usual = jnp.sum(found.centres.T, axis=0, where=experiments.base, keepdims=True)
    shift = jnp.where(stated, (residuals - usual) * table.scale[None], 0)
    deviations = jnp.sqrt(found.variances / found.variance[:, None]).T
    spread = jnp.where(stated, jnp.where(experiments.held, 0, deviations), 1)
    gains, coupling = found.gains.T, jnp.where(stated, found.coupling.T, 1)

    def on_all_earlier(task: tuple[Array, Array, Mechanism]) -> Array:
        target, earlier, mechanism = task
        gram = pooled_gram(moments, mechanism.moved, mechanism.weights)
        ridge = 0 if table.is_tall else RIDGE / table.n
        return slopes_of(gram + ridge * jnp.eye(m), target, earlier)

    if score.discrete:
        is_discrete = score.discrete.kinds[None] > Kind.NUMBER
        is_category = score.discrete.levels.is_category
        models = lax.stop_gradient(score.discrete)
        discrete = experiment_mechanisms(models, graph.edges, score.misfit_penalty)
        gains = jnp.where(is_discrete, discrete.gains.T, gains)
        coupling = jnp.where(is_discrete, ~discrete.is_cut.T, coupling)
        # A category has neither a shift nor a spread.
        shift = jnp.where(is_category, 0, shift)
        spread = jnp.where(is_category, ~experiments.held, spread)
    if isinstance(score, Categorical):
        effects, unpruned = graph.effects, graph.unpruned
    else:
        unpruned = lax.map(on_all_earlier, (jnp.arange(m), graph.unpruned != 0, found))
        unpruned = unpruned if graph.equivalents is None else slopes  # a loop has no order
        effects, unpruned = (
            blank_if_invalid(table.in_data_units(matrix), graph.status)
            for matrix in (with_edges(slopes, parents), unpruned)
        )
    evidence = jnp.where(experiments.base, 0, jnp.maximum(gains, 0))
    return Estimates(effects, unpruned, graph.status, evidence, coupling, shift, spread)
