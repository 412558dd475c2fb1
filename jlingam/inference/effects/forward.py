"""Running a fit's equations forward, for any number of rows at once."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jlingam.base.categories import Kind
from jlingam.graphs.effects import path_sums
from jlingam.graphs.equations import StructuralEquations
from jlingam.stats.distributions.bins import bin_probabilities
from jlingam.stats.distributions.counts import count_at
from jlingam.stats.regression.curves import corner
from jlingam.stats.regression.families import Response, dispersion_of, level_probabilities

_LARGEST_LOG = 30.0  # of a mean; a guard against overflow


class Chance(NamedTuple):
    """What decides a variable that is no number, beside its parents. Each is (n,)."""

    quantile: Array  # of a count, of a level, or of having an amount
    residual: Array  # of an amount


def run_forward(
    equations: StructuralEquations,
    inputs: Array,
    is_set: Array,
    nonlinear_part: Callable[[Array, Array], Array] | None,
) -> Array:
    """Solve t = B t + inputs + f(t) for the terms t (d, n), or for their changes.

    B has the slopes of the numbers, so one product takes the ``inputs`` (d, n) along every line and
    around any loop. f is ``nonlinear_part(i, t)`` (w, n), which is added for each variable in turn
    that has one. A variable that ``is_set`` (m,) has neither. An unstable loop gives NaN.
    """
    blocks, d = equations.blocks, len(inputs)
    has_line = (equations.kinds == Kind.NUMBER) & ~is_set
    lines = jnp.where(has_line[:, None], equations.slopes[:, 0], 0)
    lines = jnp.pad(lines, ((0, d - len(is_set)), (0, 0)))
    responses = path_sums(lines) + jnp.eye(d)
    if nonlinear_part is None:
        return responses @ inputs
    is_due = equations.is_nonlinear & ~is_set

    def add_variable(terms: Array, i: Array) -> tuple[Array, None]:
        def passed_on() -> Array:
            columns = responses[:, blocks.places[i]] * blocks.used[i][None]
            return terms + columns @ nonlinear_part(i, terms)

        return lax.cond(is_due[i], passed_on, lambda: terms), None

    return lax.scan(add_variable, responses @ inputs, equations.order)[0]


def residual_cells(equations: StructuralEquations, cells: Array, are_linear: bool) -> Array:
    """Return what the ``equations`` leave of ``cells`` (m, n); see `jlingam.residuals`."""
    m, terms = len(cells), equations.terms_of(cells)
    noises = terms[:m] - equations.constants[:, :1] - equations.slopes[:, 0] @ terms

    def of_variable(i: Array) -> Array:
        equation = Equation(equations, i, terms)

        def of_levels() -> Array:
            seen = jnp.rint(cells[i]).astype(int)[None]
            chance = jnp.take_along_axis(equation.probabilities, seen, axis=0, mode="clip")[0]
            return (1 - chance) / equations.deviations[i]

        place = (equation.kind != Kind.NUMBER).astype(int) + (equations.widths[i] > 1)
        return lax.switch(
            place,
            [
                lambda: noises[i] - equation.curves[0],
                lambda: terms[i] - equation.expected()[0],
                of_levels,
            ],
        )

    if not are_linear:
        noises = lax.map(of_variable, jnp.arange(m))
    at_the_mean = jnp.exp(equations.curvature * equations.means[:m])  # a log scale's slope there
    return noises * (equations.deviations[:m] * at_the_mean)[:, None]


class Equation(NamedTuple):
    """Variable i's equation, in rows whose parents have these ``terms`` (d, n)."""

    equations: StructuralEquations
    i: Array
    terms: Array

    @property
    def kind(self) -> Array:
        """The variable's `Kind`."""
        return self.equations.kinds[self.i]

    @property
    def predictors(self) -> Array:
        """(w, n), as `StructuralEquations` describes them."""
        equations, i, terms = self
        return equations.constants[i][:, None] + equations.slopes[i] @ terms

    @property
    def curves(self) -> Array:
        """(w, n), what a number's curves add to its term, and then zeros."""
        equations, i, terms = self
        sources, predictors = equations.curve_inputs[i], self.predictors
        inputs = jnp.where(
            (sources < len(terms))[:, None], terms.at[sources].get(mode="clip"), predictors[1:2]
        )
        curves = equations.curve_weights[i] @ corner(inputs, equations.knots[i])
        return jnp.zeros_like(predictors).at[0].set(curves)

    @property
    def predicted(self) -> Array:
        """(n,), a number's term without its noise."""
        return self.predictors[0] + self.curves[0]

    @property
    def count_law(self) -> tuple[Array, Array]:
        """A count's means (n,) and its dispersion."""
        equations, i, _ = self
        # A count that drives a count would otherwise be an exponential of an exponential.
        highest = jnp.log(jnp.maximum(equations.largest_counts[i], 1))
        log_means = jnp.clip(self.predictors[0], -_LARGEST_LOG, highest)
        means = jnp.exp(log_means) * (1 + jnp.maximum(self.predictors[0] - highest, 0))
        return means, dispersion_of(equations.constants[i, 1])

    @property
    def probabilities(self) -> Array:
        """(w + 1, n), of a category's levels; or of a two-part variable's mass and amounts."""
        kind = jnp.where(self.kind == Kind.ORDERED, Kind.ORDERED, Kind.UNORDERED)
        predictors = self.predictors
        response = Response(kind, predictors[0], self.equations.widths[self.i] + 1)
        return level_probabilities(response, predictors)

    def expected(self) -> Array:
        """Return the mean (w, n) of the terms of a variable that is no number."""
        equations, i, _ = self

        def count() -> Array:
            return self.terms_for(self.count_law[0])

        def two_parts() -> Array:
            noise, mass = equations.noise[i], equations.masses[i]
            log_mean = jax.nn.logsumexp(noise, b=bin_probabilities())
            amounts = self.amounts(jnp.where(equations.log_sides[i] == 0, 0, log_mean))
            return self.terms_for(mass + jax.nn.sigmoid(self.predictors[0]) * (amounts - mass))

        return self._by_kind(count, lambda: self._standardised(self.probabilities[1:]), two_parts)

    def cells(self, chance: Chance) -> Array:
        """Return the cells (n,) of a variable that is no number. Only amounts have a derivative."""
        fixed = lax.stop_gradient(self)

        def two_parts() -> Array:
            has_amount = chance.quantile > jax.nn.sigmoid(-self.predictors[0])
            return jnp.where(
                has_amount, self.amounts(chance.residual), self.equations.masses[self.i]
            )

        return self._by_kind(
            lambda: count_at(chance.quantile, *fixed.count_law),
            lambda: level_at(chance.quantile, fixed.probabilities),
            two_parts,
        )

    def amounts(self, residuals: Array) -> Array:
        """Return the cells (n,) that a two-part variable has off its mass."""
        equations, i, _ = self
        side, values = equations.log_sides[i], self.predictors[1] + residuals
        distances = equations.deviations[i] * jnp.exp(jnp.minimum(values * side**2, _LARGEST_LOG))
        on_a_line = jnp.clip(equations.cell_of(i, values), *equations.limits[i])
        return jnp.where(side == 0, on_a_line, equations.masses[i] + side * distances)

    def amount_residuals(self, cells: Array) -> Array:
        """Invert `amounts`."""
        equations, i, _ = self
        distances = jnp.abs(cells - equations.masses[i]) / equations.deviations[i]
        values = jnp.where(
            equations.log_sides[i] == 0, self.terms_for(cells)[0], jnp.log(distances + 1e-6)
        )
        return values - self.predictors[1]

    def terms_for(self, cells: Array) -> Array:
        """Return the terms (w, n) of ``cells`` (n,) of a variable that is no number."""
        levels = 1 + jnp.arange(self.equations.constants.shape[1])[:, None]
        has_levels = self.equations.widths[self.i] > 1
        return self._standardised(jnp.where(has_levels, cells[None] == levels, cells[None]))

    def _standardised(self, raw: Array) -> Array:
        equations, places = self.equations, self.equations.blocks.places[self.i]
        return (raw - equations.means[places, None]) / equations.deviations[places, None]

    def _by_kind(self, *branches: Callable[[], Array]) -> Array:
        """Run the first of the ``branches`` for a count, the last for two parts, or the middle."""
        place = (self.kind > Kind.COUNT).astype(int) + (self.kind == Kind.TWO_PART)
        return lax.switch(place, branches)


def level_at(quantiles: Array, weights: Array) -> Array:
    """Return the levels (n,) at ``quantiles`` of the laws that ``weights`` (levels, n) are in."""
    sums = weights.cumsum(axis=0)
    return jnp.sum(sums < (jnp.minimum(quantiles, 1) * sums[-1])[None], axis=0, dtype=float)
