"""What each experiment did to a system, given its graph."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jlingam.adapt.choosing import score_of
from jlingam.adapt.passes import plain_score
from jlingam.adapt.reading import needed_reading, trimmed
from jlingam.base.categories import Kind
from jlingam.base.status import blank_if_invalid
from jlingam.data.experiments import with_targets
from jlingam.data.kinds import in_terms
from jlingam.data.table import Table
from jlingam.graphs.graph import Graph
from jlingam.runtime.compiling import compiled
from jlingam.runtime.implicit import solved
from jlingam.runtime.staging import unless_zero
from jlingam.runtime.threads import on_one_thread
from jlingam.scores.categorical import Categorical
from jlingam.scores.disturbed import Disturbed
from jlingam.search.parents import RIDGE, with_edges
from jlingam.stats.dependence.measures import negentropy
from jlingam.stats.regression.disturbed import Mechanism, pooled_gram, slopes_of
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


class _Estimates(NamedTuple):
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
        targets, by_experiments = _what_they_did(table, graph, judge_edges)
        kept = with_targets(trimmed(table, graph.adapted), targets)
        describe = _described_by_level if table.levels else _described
        found = solved(describe, None, kept, graph._replace(required=None))
    disturbances = Disturbances(
        targets=targets,
        stated=table.experiments.stated,
        evidence=found.evidence,
        coupling=found.coupling,
        shift=found.shift,
        spread=found.spread,
        by_experiments=by_experiments,
    )
    return graph._replace(effects=found.effects, unpruned=found.unpruned), disturbances


def _what_they_did(table: Table, found: Graph, judge_edges: bool) -> tuple[Array, Array]:
    """Mark the graph's targets (g, m), and if asked the edges (m, m) that they direct."""
    table, found = lax.stop_gradient((table, found))
    score = plain_score(table, needed_reading(table, found.adapted))
    if found.adapted:
        score = dataclasses.replace(score, surcharge=found.adapted.price)
    flexible = unless_zero(found.adapted and found.adapted.flexible)
    marks = _marks_by_level if table.levels else _marks
    return marks(score, found.effects, flexible, judge_edges)


@compiled()
def _marks(
    score: Disturbed, adjacency: Array, flexible: Array | None, judge_edges: Array
) -> tuple[Array, Array]:
    m, edges = len(adjacency), adjacency != 0
    tried, moved = score.tried, score.moved(edges, flexible)
    is_reference = 2 * tried.base.sum(axis=1, keepdims=True) > m  # it may keep a setting fixed
    places = jnp.nonzero(edges.ravel(), size=m * (m - 1) // 2)[0]

    def judge(k: Array, marks: Array) -> Array:
        i, j = jnp.divmod(places[k], m)
        return marks.at[i, j].set(_rests_on_experiments(score, edges, i, j))

    marks = lax.fori_loop(0, edges.sum() * judge_edges, judge, jnp.zeros_like(edges))
    return moved & ~(tried.held & is_reference) | tried.stated, marks


@compiled()
def _marks_by_level(
    score: Categorical, adjacency: Array, flexible: Array | None, judge_edges: Array
) -> tuple[Array, Array]:
    """As `_marks`. Any target at an end directs an edge between categories."""
    m, edges, owners = len(adjacency), adjacency != 0, score.blocks.owners
    of_terms: Any = dataclasses.replace(score.of_terms, surcharge=score.surcharge)
    bends = None if flexible is None else flexible[owners]
    numbers, marks = _marks(of_terms, score.term_parents(edges), bends, judge_edges)
    found = score.moved(edges)
    targets = jnp.where(
        score.kinds[None] > 0, found.moved.T | of_terms.tried.stated[:, :m], numbers[:, :m]
    )
    is_category, is_moved = score.kinds >= Kind.UNORDERED, targets.any(axis=0)
    by_targets = is_category[:, None] & is_category[None] & (is_moved[:, None] | is_moved[None])
    return targets, marks[:m, :m] | edges & by_targets


def _rests_on_experiments(score: Disturbed, edges: Array, i: Array, j: Array) -> Array:
    """Weigh the evidence against reversing j -> i, when both ends get the parents of either.

    Without experiments the two graphs then have one Gaussian likelihood, so what it still says
    comes from them. The rest is the noises' shapes, and the price of the further parents.
    """
    ends = jnp.stack([i, j, i, j])
    of_i, of_j = jax.nn.one_hot(ends[:2], len(edges), dtype=bool)
    others = (edges[i] | edges[j]) & ~of_j
    parents = jnp.stack([others | of_j, others, others, others | of_i])
    slopes, found = score.regressions(ends, parents)
    fits, signs = score.equations_of(ends, slopes, found), jnp.array([-1, -1, 1, 1])
    shapes = jax.vmap(lambda r, w: negentropy(unit_variance(r, w), w))(fits.residuals, fits.shares)
    further = 2 * others.sum() + 1 - edges[i].sum() - edges[j].sum()
    rest = further * score.criterion.price - 2 * score.n * shapes @ signs
    return found.cost @ signs > jnp.maximum(rest, jnp.log(score.n))


@compiled()
def _described(table: Table, found: Graph) -> _Estimates:
    """Fit the graph's strengths on the table's own scales, and measure each disturbance."""
    score, m, edges = Disturbed.of(table), table.variables, found.effects != 0
    slopes, own = score.regressions(jnp.arange(m), edges)
    tried, moments = score.tried, score.moments

    def unpruned(task: tuple[Array, Array, Mechanism]) -> Array:
        gram = pooled_gram(moments, task[2].moved, task[2].weights)
        return slopes_of(gram + (not table.is_tall) * RIDGE / table.n * jnp.eye(m), *task[:2])

    residuals = moments.means - moments.means @ slopes.T
    usual = jnp.sum(own.centres.T * tried.base, axis=0, keepdims=True)
    spread = jnp.sqrt(own.variances / own.variance[:, None]).T * ~tried.held
    adjacency, everything = (
        blank_if_invalid(table.in_data_units(effects), found.status)
        for effects in (
            with_edges(slopes, edges),
            lax.map(unpruned, (jnp.arange(m), found.unpruned != 0, own)),
        )
    )
    return _Estimates(
        adjacency,
        everything,
        found.status,
        evidence=jnp.maximum(own.gains.T, 0) * ~tried.base,
        coupling=jnp.where(tried.stated, own.coupling.T, 1),
        shift=jnp.where(tried.stated, (residuals - usual) * table.scale[None], 0),
        spread=jnp.where(tried.stated, spread, 1),
    )


@compiled()
def _described_by_level(table: Table, found: Graph) -> _Estimates:
    """As `_described`, but for the strengths. A category has neither a shift nor a spread."""
    score: Any = score_of(table)
    m, edges, tried = table.variables, found.effects != 0, table.experiments
    assert tried
    marks = 1.0 * score.term_parents(edges)
    fit = _described(in_terms(table), found._replace(effects=marks, unpruned=marks))
    own = {name: getattr(fit, name)[:, :m] for name in ("evidence", "coupling", "shift", "spread")}
    moved, is_discrete, is_category = (
        score.moved(edges),
        score.kinds[None] > 0,
        score.kinds[None] >= Kind.UNORDERED,
    )
    own["evidence"] = jnp.where(
        is_discrete, jnp.maximum(moved.gains.T, 0) * ~tried.base, own["evidence"]
    )
    own["coupling"] = jnp.where(is_discrete, ~moved.is_cut.T, own["coupling"])
    own["shift"] = jnp.where(is_category, 0, own["shift"])
    own["spread"] = jnp.where(is_category, ~tried.held, own["spread"])
    return fit._replace(effects=found.effects, unpruned=found.unpruned, **own)
