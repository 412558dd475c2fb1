"""Testing the variables whose fitted equations are not lines, each by its own equation.

A residual is taken on a scale where its distribution does not depend on the parents: a number's
own, or for a count or a level the quantile residual of Dunn and Smyth (1996).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtri

from jlingam.base.categories import Kind
from jlingam.graphs.equations import StructuralEquations
from jlingam.inference.effects.forward import Equation
from jlingam.runtime.compiling import compiled
from jlingam.runtime.lanes import select
from jlingam.runtime.staging import Numbers
from jlingam.stats.distributions.bins import bin_probabilities
from jlingam.stats.distributions.counts import quantile_of
from jlingam.stats.regression.changes import (
    LEAST_NOISE,
    LONGEST_MISSING_CHAIN,
    Changes,
    Rows,
    System,
    find_changes,
    is_ordinary,
    mean_of,
)

_AT_A_MASS = 1e-4  # in cells, which were standardised and restored in 32 bits
_FAR = 3.0  # a normal score, beyond which quantiles no longer tell how far a value lies
_RUNAWAY = 3  # times the normal spread, and times the error of a line
_GOLDEN = np.uint32(2654435769)  # 2^32 over the golden ratio


class Fitted(NamedTuple):
    """A fit's equations, and how the m standardised columns x give the cells that they read."""

    equations: StructuralEquations
    positions: Numbers  # (m,) in the fit; one past the last, for a column that is not in it
    offsets: Numbers  # (m,); a cell is offset + scale x
    scales: Numbers  # (m,)


class NonlinearChanges(NamedTuple):
    """What became of the equations that are not lines."""

    applies: Array  # (m,), the variables that have one; the other rows mean nothing
    changes: Changes  # with no slopes. The residuals' mean is that of the values less their means
    widening: Array  # (m,), how many times wider its parents have made a variable's spread


class _Reading(NamedTuple):
    """What an equation makes of each row."""

    mean: Array  # of the cell
    residual: Array
    gain: Array  # the residual's change for a unit of the predictor
    spread: Array  # in proportion to the cell's standard deviation


@compiled("width")
def find_nonlinear_changes(
    normal: Rows,
    faulty: Rows,
    system: System,
    fitted: Fitted,
    is_confounded: Array | None,
    width: int,
) -> NonlinearChanges:
    """Test each variable whose parents in the ``system`` are those of an equation that is no line.

    The last two arguments are as in `rank_variables`.
    """
    equations, positions = fitted.equations, fitted.positions
    (m, r), count = normal.values.shape, len(equations.kinds)
    values, seen = (jnp.hstack(pair) for pair in zip(normal, faulty, strict=True))
    is_faulty = jnp.arange(seen.shape[1]) >= r

    def to_fit(rows: Numbers) -> Array:
        return jnp.zeros((count, rows.shape[1]), rows.dtype).at[positions].set(rows, mode="drop")

    def to_table(rows: Array) -> Array:
        return rows.at[positions].get(mode="fill", fill_value=0)

    def among_columns(matrix: Array) -> Array:
        return to_table(to_table(matrix).T).T

    cells = fitted.offsets[:, None] + fitted.scales[:, None] * values
    terms, reading, steepness = _read_rows(equations, to_fit(cells), to_fit(seen), is_faulty)
    terms, reading = jax.tree.map(to_table, (terms, reading))
    is_log, edges = equations.curvature != 0, equations.edges
    has_mass = jnp.isfinite(equations.limits).any(axis=1) | jnp.isfinite(equations.masses)
    applies = to_table(equations.is_nonlinear | has_mass | is_log | edges @ is_log)
    applies &= (among_columns(edges) == system.parents).all(axis=1) & system.parents.any(axis=1)
    applies &= to_table(edges.sum(axis=1)) == system.parents.sum(axis=1)

    # The residuals are tested as m variables, whose causes are the terms in m further columns.
    is_used = is_ordinary(normal, system)
    is_usual = normal.seen & (jnp.abs(normal.values) <= system.limit[:, None])
    columns = jnp.vstack([reading.residual, terms]) * jnp.tile(seen, (2, 1))
    before = Rows(columns[:, :r], jnp.tile(normal.seen, (2, 1)))
    after = Rows(columns[:, r:], jnp.tile(faulty.seen & normal.seen.any(axis=1)[:, None], (2, 1)))
    gain = jnp.max(reading.gain[:, r:], axis=1, where=faulty.seen, initial=0)
    tested = system.parents if is_confounded is None else system.parents & ~is_confounded[:, None]
    of_residuals = system._replace(
        parents=jnp.pad(tested, ((0, 0), (m, 0))),
        slopes=jnp.full((m, 2 * m), jnp.nan),
        is_still=jnp.zeros(m, bool),
        limit=jnp.max(jnp.abs(before.values) * jnp.vstack([is_used, is_usual]), axis=1),
        steepness=jnp.pad(among_columns(steepness) * gain[:, None], ((0, 0), (m, 0))),
    )
    found = find_changes(before, after, of_residuals, width, in_time=False)

    # Back in standard units, a shift is that of the values, and a spread that of the residuals.
    errors = (cells - reading.mean) / fitted.scales[:, None]
    errors -= mean_of(errors[:, :r], is_used)[:, None]
    variance = jnp.maximum(mean_of(errors[:, :r] ** 2, is_used), LEAST_NOISE**2)
    deviations = found.residuals - mean_of(found.residuals, faulty.seen)[:, None]
    deviations *= jnp.sqrt(variance / found.variance)[:, None]
    residuals = (mean_of(errors[:, r:], faulty.seen)[:, None] + deviations) * after.seen[:m]
    usual_spread = mean_of(reading.spread[:, :r], is_used) + 1e-30
    widening = jnp.maximum(mean_of(reading.spread[:, r:], faulty.seen) / usual_spread, 1)
    changes = found._replace(slopes=jnp.zeros((m, m)), residuals=residuals, variance=variance)
    return NonlinearChanges(applies, changes, jnp.where(applies, widening, 1))


def with_nonlinear(lines: Changes, nonlinear: NonlinearChanges) -> Changes:
    """Return the changes with the equations in place of the ``lines``, wherever they apply.

    Far beyond the normal rows an exponential may run away from a variable that stays on its line.
    """
    by_equation = nonlinear.changes._replace(slopes=lines.slopes)
    error, of_line = (jnp.abs(found.residuals.sum(axis=1)) for found in (by_equation, lines))
    has_run_away = (nonlinear.widening > _RUNAWAY) & (error > _RUNAWAY * of_line)
    either = lines._replace(evidence=jnp.minimum(by_equation.evidence, lines.evidence))
    return select(nonlinear.applies, select(has_run_away, either, by_equation), lines)


def _read_rows(
    equations: StructuralEquations, cells: Array, seen: Array, is_faulty: Array
) -> tuple[Array, _Reading, Array]:
    """Return the terms (m, n) of ``cells`` (m, n), their readings, and their mean |slopes| (m, m).

    A cell that was not ``seen`` is as its parents predict it.
    """
    m, in_use = len(cells), seen.any(axis=0)

    def read_variable(i: Array, terms: Array) -> tuple[_Reading, Array]:
        def predict(terms: Array) -> Array:
            return Equation(equations, i, terms).predicted

        equation, (predictor, pull_back) = Equation(equations, i, terms), jax.vjp(predict, terms)
        sizes = jnp.abs(pull_back(jnp.ones_like(predictor))[0])
        before, after = (mean_of(sizes, (in_use & rows)[None]) for rows in (~is_faulty, is_faulty))
        steepness = jnp.maximum(before, after)  # a curve is no surer where it has gone flat
        steepness += jnp.abs(equations.slopes[i, 1]) * (equation.kind == Kind.TWO_PART)
        uniforms = _even_uniforms(predictor, cells[i], 2 * seen[i] + is_faulty)
        family = (
            equation.kind >= np.array([Kind.MAYBE_COUNT, Kind.UNORDERED, Kind.TWO_PART])
        ).sum()
        readers = [_read_number, _read_count, _read_yes_no, _read_two_parts]
        inputs = equation, predictor, cells[i], uniforms
        return lax.switch(family, readers, *inputs), steepness[:m]

    def read_all(_: Array, last: tuple[Array, _Reading, Array]) -> tuple[Array, _Reading, Array]:
        terms = equations.terms_of(jnp.where(seen, cells, last[1].mean))
        reading, steepness = lax.map(lambda i: read_variable(i, terms), jnp.arange(m))
        return terms[:m], reading, steepness

    rounds = jnp.where((in_use[None] & ~seen).any(), 1 + LONGEST_MISSING_CHAIN, 1)
    return lax.fori_loop(0, rounds, read_all, (cells, _Reading(*[cells] * 4), jnp.zeros((m, m))))


def _even_uniforms(*keys: Array) -> Array:
    """Return uniforms (n,) that are spread evenly over rows whose ``keys`` (n,) are alike.

    Unlike random ones, they add little noise, and do not depend on the order of the rows.
    """
    ranks = jnp.argsort(jnp.lexsort(keys)).astype(jnp.uint32)
    return (((ranks * _GOLDEN) >> 12) + 0.5).astype(float) / 2**20


def _read_number(equation: Equation, predictor: Array, cells: Array, uniforms: Array) -> _Reading:
    """At a floor or a ceiling, the residual is drawn from those that would reach it."""
    equations, i, terms = equation
    noise, (floor, ceiling) = equations.noise[i], equations.limits[i]
    outcomes = equations.cell_of(i, predictor[None] + noise[:, None])
    mean = bin_probabilities() @ jnp.clip(outcomes, floor, ceiling)

    residual = terms[i] - predictor
    below, at_floor = jnp.interp(residual, noise, _bin_quantiles()), _is_at(cells, floor)
    quantiles = jnp.where(at_floor, uniforms * below, 1 - uniforms * (1 - below))
    drawn = jnp.interp(quantiles, _bin_quantiles(), noise)
    residual = jnp.where(at_floor, jnp.minimum(drawn, residual), residual)
    residual = jnp.where(_is_at(cells, ceiling), jnp.maximum(drawn, residual), residual)
    # A dropout does not depend on the parents, so it is held against the variable's usual value.
    is_lost = _is_at(cells, equations.masses[i])
    return _Reading(
        mean=jnp.where(is_lost, equations.cell_of(i, jnp.zeros(1)), mean),
        residual=jnp.where(is_lost, terms[i], residual),
        gain=jnp.ones_like(cells),
        spread=outcomes[-1] - outcomes[0],
    )


def _read_count(equation: Equation, _: Array, cells: Array, uniforms: Array) -> _Reading:
    means, dispersion = equation.count_law
    spread = jnp.sqrt(1 + means + dispersion * means**2)  # the 1, for the step between counts
    quantiles = quantile_of(jnp.maximum(jnp.rint(cells), 0), uniforms, means, dispersion)
    distances = (cells - means) / spread
    residual = _normal_score(quantiles, distances) + jnp.minimum(cells, 0)
    return _Reading(means, residual, means / spread, spread)


def _read_yes_no(_: Equation, log_odds: Array, cells: Array, uniforms: Array) -> _Reading:
    chance = jax.nn.sigmoid(log_odds)
    quantiles = jnp.where(cells > 0.5, 1 - uniforms * chance, uniforms * (1 - chance))
    beyond = cells - jnp.clip(cells, 0, 1)  # a value that is neither, which cannot happen normally
    residual = _normal_score(quantiles, 3 * _FAR * beyond)
    return _Reading(chance, residual, jnp.sqrt(chance * (1 - chance)), jnp.ones_like(cells))


def _read_two_parts(equation: Equation, log_odds: Array, cells: Array, uniforms: Array) -> _Reading:
    """The mass has the lowest quantiles, and the amounts follow."""
    equations, i, _ = equation
    noise, mass, chance = equations.noise[i], equations.masses[i], jax.nn.sigmoid(log_odds)
    deviation = jnp.sqrt(bin_probabilities() @ noise**2) + LEAST_NOISE
    residual, at_mass = equation.amount_residuals(cells), _is_at(cells, mass)
    above = 1 - jnp.interp(residual, noise, _bin_quantiles())
    quantiles = jnp.where(at_mass, uniforms * (1 - chance), 1 - above * chance)
    mean = equations.cell_of(i, equation.expected()[0])
    residual = _normal_score(quantiles, jnp.where(at_mass, 0, residual / deviation))
    return _Reading(mean, residual, jnp.full_like(cells, 1 / deviation), jnp.abs(mean - mass))


def _normal_score(quantiles: Array, distances: Array) -> Array:
    """Return the scores (n,) of ``quantiles``, which in the tails grow with the ``distances``."""
    scores = ndtri(jnp.clip(quantiles, 1e-6, 1 - 1e-6))
    return scores + distances - jnp.clip(distances, -_FAR, _FAR)


def _bin_quantiles() -> np.ndarray:
    """Return the quantile (b,) in the middle of each bin of a noise."""
    return bin_probabilities().cumsum() - bin_probabilities() / 2


def _is_at(cells: Array, mass: Array) -> Array:
    return jnp.abs(cells - mass) < _AT_A_MASS
