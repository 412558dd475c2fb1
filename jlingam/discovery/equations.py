"""Fitting each variable's equation, in the form that the search allowed for."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jlingam.adapt.choosing import categorical_score, score_of
from jlingam.adapt.kinds import open_edges
from jlingam.adapt.preprocessing import Preprocessing, needed_preprocessing
from jlingam.base.categories import Kind
from jlingam.base.status import Status
from jlingam.data.table import Table
from jlingam.data.terms import in_terms
from jlingam.graphs.adaptation import no_adaptation
from jlingam.graphs.effects import ancestors
from jlingam.graphs.equations import StructuralEquations, blank_equations
from jlingam.graphs.graph import Graph
from jlingam.graphs.mechanisms import random_orientation
from jlingam.graphs.orders import oldest_first
from jlingam.graphs.prior import Prior
from jlingam.runtime.compiling import compiled
from jlingam.runtime.lanes import select
from jlingam.runtime.staging import branch, namespace, staged
from jlingam.runtime.steps import at_once
from jlingam.scores.discrete import Discrete, usual_cases
from jlingam.stats.distributions.bins import BINS, bin_means
from jlingam.stats.regression.curves import MOST_CURVES, corner, fit_curves
from jlingam.stats.regression.generalised import RowWeights

_CURVED_PARENTS = 6  # any further ones keep their lines


class _Equation(NamedTuple):
    """One variable's row of each of these fields of `StructuralEquations`."""

    slopes: Array
    constants: Array
    curve_inputs: Array
    knots: Array
    curve_weights: Array
    noise: Array
    log_sides: Array


def fit_equations(
    table: Table, graph: Graph, prior: Prior | None, seed: Array | None
) -> StructuralEquations | None:
    """Return the equations of a ``graph``; ``None`` if it was to be linear in any case.

    They have no derivative. A resample brings its ``seed`` (2,), and fits one of the graphs that
    differ from its own only in the edges that fit as well reversed.
    """
    if not (graph.adapted or table.levels):
        return None
    graph = Graph(
        graph.effects, graph.order, graph.status, adapted=graph.adapted, loadings=graph.loadings
    )
    seeds = np.zeros(2, np.uint32) if seed is None else seed, np.bool_(seed is not None)
    return staged(
        _fit_unless_linear,
        lambda *inputs: at_once(_fit_unless_linear)(*lax.stop_gradient(inputs)),
        table,
        graph,
        prior,
        *seeds,
    )


def _fit_unless_linear(
    table: Table, graph: Graph, prior: Prior | None, seed: Array, is_resample: Array
) -> StructuralEquations:
    adapted, levels = graph.adapted, table.levels
    signs: list[object] = [levels and levels.kinds]
    if not table.past:  # whose numbers stay linear, since their background would shift a curve
        signs += [table.hidden, adapted and (adapted.curvature, adapted.flexibility)]
    xp = namespace(signs, graph.status)
    is_nonlinear = xp.any(
        xp.array([xp.asarray(sign).any() for sign in jax.tree.leaves(signs)], bool)
    )

    def fit() -> StructuralEquations:
        preprocessing = needed_preprocessing(table, adapted)
        return _fit(table, preprocessing, graph, prior, seed, is_resample)

    return branch(
        is_nonlinear & (xp.asarray(graph.status) < Status.SINGULAR), fit, lambda: _blank_for(table)
    )


def _blank_for(table: Table) -> StructuralEquations:
    m, levels = table.values.shape[1], table.levels
    d, w = (levels.terms, levels.widest) if levels else (m, 2)
    return blank_equations(m, d, w, table.scale.shape[:-1])


@compiled()
def _fit(
    table: Table,
    preprocessing: Preprocessing | None,
    graph: Graph,
    prior: Prior | None,
    seed: Array,
    is_resample: Array,
) -> StructuralEquations:
    if table.past:
        (table, preprocessing, graph), prior = _as_one_table(table, preprocessing, graph), None
    m, edges, order = table.variables, graph.edges, graph.order
    if table.levels:
        undirected = open_edges(table, edges, prior) & is_resample
        drawn = random_orientation(edges, undirected, seed)
        edges, order = select(undirected.any(), drawn, (edges, order))
    scaled = preprocessing.apply(table) if preprocessing else table
    graph = graph._replace(order=order, adapted=graph.adapted or no_adaptation(m, m))
    found = table.each(
        lambda population, scaled: _fit_population(population, scaled, graph, edges),
        scaled.by_group() if table.groups else scaled,
    )
    return select(found.are_lines.all() & ~is_resample, _blank_for(table), found)


def _as_one_table(
    series: Table, preprocessing: Preprocessing | None, graph: Graph
) -> tuple[Table, Preprocessing | None, Graph]:
    """Make a series' earlier values variables without parents, and all its numbers plain."""
    m, c = graph.edges.shape
    table = dataclasses.replace(series, past=None, hidden=None, masses=None)
    rows = preprocessing and Preprocessing(jnp.zeros(c), jnp.zeros(c), preprocessing.is_outlier_row)
    edges = jnp.pad(graph.edges, ((0, c - m), (0, 0))).astype(float)
    return table, rows, Graph(edges, oldest_first(graph.order, c), graph.status)


def _fit_population(table: Table, scaled: Table, graph: Graph, edges: Array) -> StructuralEquations:
    """Fit one population's ``table``, which is ``scaled`` on the search's scales and rows."""
    assert graph.adapted
    wide = in_terms(scaled) if scaled.has_dummies else scaled
    equations = _with_terms(table, wide, graph)
    if scaled.has_dummies:
        slopes = categorical_score(scaled).term_slopes(edges)[0][: table.variables]
    else:
        slopes = score_of(scaled).slopes(edges)[0]
    may_bend = (graph.adapted.flexibility > 0) | (graph.adapted.curvature != 0).any()
    may_bend &= not table.gaps  # as in the search
    if graph.loadings is not None:  # a hidden cause or a loop would bias a regression
        is_whole = (graph.loadings != 0).any() | jnp.diag(ancestors(edges)).any()
        slopes = jnp.where(is_whole, equations.with_strengths(graph.effects).slopes[:, 0], slopes)
        may_bend &= ~is_whole
    terms, w = wide.values.T, equations.constants.shape[1]
    discrete = scaled.levels and Discrete.of(scaled, wide)
    sample = RowWeights(scaled.row_weights, jnp.asarray(scaled.n, float))
    seen = scaled.gaps.seen if scaled.gaps else None

    def fit_variable(i: Array) -> _Equation:
        parents = edges[i][equations.blocks.owners]
        cases = usual_cases(sample, seen, scaled.experiments, i, edges[i])

        def as_number() -> _Equation:
            return _fit_number(terms, i, parents, slopes[i], cases, may_bend, w)

        if not discrete:
            return as_number()
        is_number = equations.kinds[i] == Kind.NUMBER
        return lax.cond(is_number, as_number, lambda: _fit_discrete(discrete, i, edges[i], cases))

    fitted = lax.map(fit_variable, jnp.arange(table.variables))
    return dataclasses.replace(equations, **fitted._asdict())


def _with_terms(table: Table, wide: Table, graph: Graph) -> StructuralEquations:
    """Return equations that are blank but for how they turn values into the terms of ``wide``."""
    assert graph.adapted and table.centre is not None
    m, levels = table.variables, table.levels
    cells, origins, units = table.values.T, table.centre.T, table.scale
    floors, ceilings, masses = jnp.full((3, m), jnp.nan)
    if table.masses is not None:
        floors, ceilings, masses = (table.masses - table.centre[1:]) / table.scale[None]
    if levels:
        has_steps = (levels.kinds != Kind.NUMBER) & (levels.kinds != Kind.TWO_PART)
        cells = jnp.where(has_steps[:, None], levels.cells.T, cells)
        origins = jnp.where(
            has_steps[:, None], jnp.pad(levels.origins[:, None], ((0, 0), (0, 1))), origins
        )
        units = jnp.where(has_steps, levels.steps, units)
        is_mass = (levels.kinds == Kind.TWO_PART)[:, None] & (levels.cells.T == 0)
        is_mass &= table.gaps.seen.T if table.gaps else True
        of_two_part = jnp.max(cells, axis=1, where=is_mass, initial=-jnp.inf)
        masses = jnp.where(is_mass.any(axis=1), of_two_part, masses)
        floors = jnp.where(of_two_part == cells.min(axis=1), of_two_part, floors)
        ceilings = jnp.where(of_two_part == cells.max(axis=1), of_two_part, ceilings)

    blank = _blank_for(table)
    equations = dataclasses.replace(
        blank,
        kinds=levels.kinds if levels else blank.kinds,
        widths=levels.widths if levels else blank.widths + 1,
        order=graph.order.astype(jnp.int32),
        origins=origins,
        units=units,
        anchor=graph.adapted.anchor,
        curvature=graph.adapted.curvature,
        limits=jnp.stack([jnp.fmax(floors, -jnp.inf), jnp.fmin(ceilings, jnp.inf)], axis=1),
        masses=jnp.fmin(masses, jnp.inf),
    )
    largest = jnp.max(cells, axis=1, where=wide.row_weights[None] > 0, initial=1)
    largest_counts = jnp.where(equations.kinds == Kind.COUNT, largest, 0)
    deviations = wide.scale / units[equations.blocks.owners]
    equations = dataclasses.replace(equations, deviations=deviations, largest_counts=largest_counts)
    counted = jnp.where(wide.gaps.seen.T if wide.gaps else True, wide.row_weights[None], 0)
    shifts = equations.terms_of(cells) - wide.values.T
    means = deviations * jnp.sum(shifts * counted, axis=1) / counted.sum(axis=1)
    return dataclasses.replace(equations, means=means)


def _fit_number(
    terms: Array,
    i: Array,
    parents: Array,
    slopes: Array,
    cases: RowWeights,
    may_bend: Array,
    w: int,
) -> _Equation:
    """Add any curves to the ``slopes`` (d,) of term i on its ``parents`` (d,), and its noise."""
    d = len(terms)
    no_curves = jnp.zeros(MOST_CURVES, jnp.int32), jnp.zeros(MOST_CURVES), jnp.zeros(MOST_CURVES)

    def with_curves() -> tuple[Array, Array, tuple[Array, Array, Array]]:
        # A parent of little slope is there for its curve.
        _, chosen = lax.top_k(
            parents * (1 + (jnp.abs(slopes) < 0.05) + jnp.abs(slopes)), min(d, _CURVED_PARENTS)
        )
        inputs, others = terms[chosen] * parents[chosen, None], slopes.at[chosen].set(0)
        fit = fit_curves(terms[i] - others @ terms, inputs, slopes[chosen], *cases)
        combination = jnp.zeros(d).at[chosen].set(fit.combination * fit.weights.any())
        sources = jnp.append(chosen, d)[fit.sources].astype(jnp.int32)
        return others.at[chosen].set(fit.slopes), combination, (sources, fit.knots, fit.weights)

    slopes, combination, (sources, knots, weights) = lax.cond(
        may_bend & parents.any(), with_curves, lambda: (slopes, jnp.zeros(d), no_curves)
    )
    curves = weights @ corner(jnp.vstack([terms, combination @ terms])[sources], knots)
    residuals = terms[i] - slopes @ terms - curves
    constant = residuals @ cases.weights
    return _Equation(
        slopes=jnp.zeros((w, d)).at[:2].set(jnp.stack([slopes, combination])),
        constants=jnp.zeros(w).at[0].set(constant),
        curve_inputs=sources,
        knots=knots,
        curve_weights=weights,
        noise=bin_means(residuals - constant, cases.weights),
        log_sides=jnp.zeros(()),
    )


def _fit_discrete(models: Discrete, i: Array, parents: Array, cases: RowWeights) -> _Equation:
    """Fit a count, a category or a two-part variable to its ``parents`` (m,)."""
    estimate, nothing = models.coefficients(i, parents, cases), jnp.zeros(MOST_CURVES)

    def with_amounts() -> tuple[Array, Array, Array]:
        amounts = models.amounts(i, parents, cases)
        noise = bin_means(amounts.residuals, amounts.weights)
        return estimate.at[1].set(amounts.coefficients), noise, amounts.log_side

    estimate, noise, log_side = lax.cond(
        models.levels.kinds[i] == Kind.TWO_PART,
        with_amounts,
        lambda: (estimate, jnp.zeros(BINS), jnp.zeros(())),
    )
    no_inputs = nothing.astype(jnp.int32)
    return _Equation(
        estimate[:, :-1], estimate[:, -1], no_inputs, nothing, nothing, noise, log_side
    )
