"""Learning from a fitted graph what the plain linear model gets wrong about a table.

`with_strays` and `with_curves` repair how the table is read, and `tempered` changes the score. Each
leaves a table that fits the plain model as it is.
"""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array, lax

from jlingam.data.layouts import Gaps, Groups
from jlingam.data.table import Table
from jlingam.graphs.adaptation import Adaptation, no_adaptation
from jlingam.graphs.orders import oldest_first, precedence
from jlingam.runtime.compiling import compiled
from jlingam.search.equations import equation_costs, equations
from jlingam.search.order_search import State
from jlingam.search.problem import Problem, effects_of, problem_of
from jlingam.search.reading import extremes_of, has_few_values, on_scales
from jlingam.search.scores import flexible_price, noise_costs
from jlingam.stats.dependence.misfit import dependence, signs_and_sizes
from jlingam.stats.distributions.normality import gaussian_p_value
from jlingam.stats.distributions.scales import coarseness, curved, likelier_curves
from jlingam.stats.distributions.strays import FAR, stray_cells
from jlingam.stats.regression.curves import bend_and_scale
from jlingam.stats.regression.grouped import overdispersion
from jlingam.stats.scaling import row_shares

# These were chosen with simulated flaws and the real tables of the benchmarks both in view.
_DENSITY_ERROR = 0.02  # for each row, about how far an estimated sharp-edged density errs
_PRICE_OF_MISFIT, _HIGHEST_PRICE = 0.4, 0.05
_SLIGHT_MISFIT = 0.01
_LEAST_FLEXIBILITY = 0.5
_GAUSSIAN_CHI_SQUARE = 3.5  # the mean of a statistic whose expectation is then 2
_CURVING_ROUNDS = 5
_PRICE_OF_A_CURVE = 0.005  # low, since the graph that judges it was chosen for straight scales
_PRICE_IN_DOUBT = 0.05


def first_impression(table: Table) -> Adaptation:
    """Allow for what needs no graph to see: coarse and yes/no columns."""
    steps, binary = coarseness(*_comparable_cells(table))
    return dataclasses.replace(no_adaptation(len(steps)), steps=steps, binary=binary)


@compiled()
def _comparable_cells(table: Table) -> tuple[Array, Array]:
    values = table.values[:, : table.variables]
    return values, table.layout.comparable(values.shape, table.rows)


def tempered(problem: Problem, found: State, adapted: Adaptation) -> Adaptation:
    """Fit the score to the misfit that the residuals of ``found`` show.

    The flexible model's gain counts as far as it makes the residuals independent. Whatever
    dependence is left would buy false edges in proportion to the rows, so it raises their price.
    """
    m, n = problem.variables, jnp.asarray(problem.criterion.n)
    fits = equations(problem, jnp.arange(m), found.effects)

    def judged(
        residuals: Array, fitted: Array, steps: Array, shares: Array, n: Array
    ) -> tuple[Array, ...]:
        scaled, log_scale = bend_and_scale(residuals, fitted, shares)
        plain, flexible = noise_costs(
            jnp.vstack([residuals, scaled]),
            jnp.append(jnp.zeros(len(steps)), log_scale @ shares),
            jnp.tile(steps, 2),
            shares,
            n,
            adapted.gaussian,
        ).reshape(2, -1)
        return (
            scaled,
            plain - flexible - flexible_price(n),
            gaussian_p_value(residuals, shares, n),
        )

    scaled, gain, gaussian = fits.each(
        judged, fits.residuals, fits.fitted, fits.rescaled(adapted.steps)
    )
    gain = jnp.where(adapted.binary, 0, gain)
    # Of many variables one may gain a little, by chance or through the density estimate's error.
    gains = (gain > 0) & (gain.max() > 2 * jnp.log(m) + jnp.maximum(jnp.log(n), _DENSITY_ERROR * n))
    both = jnp.stack([fits.residuals, jnp.where(gains[:, None], scaled, fits.residuals)])

    def dependence_of(residuals: Array) -> Array:
        signs, sizes = fits.each(signs_and_sizes, residuals)
        return dependence(signs, sizes, problem.shares, n, ~adapted.binary)

    before, after = lax.map(dependence_of, both)
    explained = jnp.clip(1 - after / (before + _SLIGHT_MISFIT), _LEAST_FLEXIBILITY, 1)
    price = jnp.minimum(_PRICE_OF_MISFIT * after, _HIGHEST_PRICE)
    if isinstance(problem.layout, Groups):
        price += _price_of_scatter(problem, found) / n
    return dataclasses.replace(
        adapted,
        flexible=gains,
        flexibility=jnp.where(gains.any(), explained, 0),
        price=jnp.where(n * price > 2, price, 0),
        gaussian=-2 * jnp.log(gaussian + 1e-7).mean() < _GAUSSIAN_CHI_SQUARE,
    )


def _price_of_scatter(problem: Problem, found: State) -> Array:
    """Return about what an absent edge gains if the groups vary more than their rows explain."""
    parents, rows = found.effects != 0, problem.group_rows
    ratio = overdispersion(problem.gram, rows, parents, precedence(found.order) & ~parents)
    usual = jnp.log(problem.criterion.n) + jnp.log(len(parents)) + 3
    return (ratio - 1) * usual + len(rows) * (ratio - 1 - jnp.log(ratio))


def with_strays(table: Table, adapted: Adaptation, order: Array) -> tuple[Adaptation, Array]:
    """Find the stray cells, on the scales of ``adapted``; and whether ``order`` may hide some."""
    places = oldest_first(order, table.values.shape[1])
    table = on_scales(table, adapted.anchor, adapted.curvature).taking(places)
    found = extremes_of(table, has_few_values(adapted)[order])
    cutoff, stray, doubt = stray_cells(found, row_shares(len(table.values), table.weights), table.n)
    stray = stray[-len(order) :][jnp.argsort(order)]
    return dataclasses.replace(adapted, stray=stray, cutoff=cutoff), doubt


def with_curves(
    table: Table, adapted: Adaptation, found: State, flexibility: Array
) -> tuple[Adaptation, Array]:
    """Curve the skewed columns, and tell whether the graph ``found`` is likelier for it.

    The flexible model competes on both scales, or a curve would pass for a cure of changing spread.
    """
    m, exempt, n = table.variables, has_few_values(adapted), jnp.asarray(table.n)
    columns, shares = table.values.T[:m], row_shares(len(table.values), table.weights)
    seen = table.layout.seen.T if isinstance(table.layout, Gaps) else None

    def ordinary(anchor: Array, curvature: Array) -> Array:
        return extremes_of(on_scales(table, anchor, curvature), exempt).distances < FAR

    def improve(_: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        """Alternate, since stray cells bend the curves, and skewed tails pass for strays."""
        kept, _, curvature = carry
        anchor, curvature = _likelier(columns, seen, shares * kept, n, exempt, curvature)
        return ordinary(anchor, curvature), anchor, curvature

    straight = jnp.zeros(m)
    start = (jnp.ones(len(shares), bool), straight, straight)
    kept, anchor, curvature = lax.fori_loop(0, _CURVING_ROUNDS, improve, start)
    common = shares * (kept & ordinary(straight, straight))
    common /= common.sum()
    flexible = dataclasses.replace(adapted, flexibility=flexibility)

    def loss(curvature: Array) -> Array:
        read = on_scales(table, anchor, curvature).reweighted(common, n)
        problem = problem_of(read, None, None)._replace(adapted=flexible)
        scores = equation_costs(problem, jnp.arange(m), effects_of(read, found.effects != 0))
        stretch = jnp.log(read.scale / table.scale)[..., :m]
        stretch = problem.group_rows @ stretch / n if stretch.ndim == 2 else stretch
        counted = jnp.broadcast_to(common[None], columns.shape) * (1 if seen is None else seen)
        log_slope = jnp.average(curved(columns, anchor, curvature)[1], axis=1, weights=counted)
        return jnp.sum(scores / (2 * n) + jnp.where(adapted.binary, 0, stretch) - log_slope)

    before, after = lax.map(loss, jnp.stack([straight, curvature]))
    adapted = dataclasses.replace(
        adapted, curvature=curvature, anchor=jnp.where(curvature == 0, 0, anchor)
    )
    adapted, doubt = with_strays(table, adapted, found.order)
    # Gross rows that are left may have made the graph, and a slight curve would end the inquiry.
    price = jnp.where(doubt & (adapted.cutoff == 0), _PRICE_IN_DOUBT, _PRICE_OF_A_CURVE)
    return adapted, curvature.any() & (before - after > price * jnp.sum(curvature != 0))


def _likelier(
    columns: Array, seen: Array | None, weights: Array, n: Array, exempt: Array, curvature: Array
) -> tuple[Array, Array]:
    """Run `likelier_curves`; with gaps, on each column's own cells alone."""
    if seen is None:
        return likelier_curves(columns, weights / weights.sum(), n, exempt, curvature)

    def of_one(column: Array, seen: Array, exempt: Array, curvature: Array) -> tuple[Array, Array]:
        return _likelier(column, None, weights * seen, n, exempt, curvature)

    anchor, curvature = jax.vmap(of_one)(
        columns[:, None], seen, exempt[:, None], curvature[:, None]
    )
    return anchor[:, 0], curvature[:, 0]
