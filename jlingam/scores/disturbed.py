"""One system in several experiments, each of which disturbed some of its variables."""

import dataclasses
from typing import Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jlingam.data.fields import Experiments
from jlingam.data.table import Table
from jlingam.runtime.compiling import compiled
from jlingam.scores.interface import Equations
from jlingam.scores.linear import Linear
from jlingam.stats import tuning
from jlingam.stats.regression.disturbed import (
    KnownTargets,
    Mechanism,
    Moments,
    centres_by_table,
    mechanism,
    moments_by_table,
    pooled_gram,
    regression,
)
from jlingam.stats.regression.feedback import pooled_returns, without_feedback
from jlingam.stats.regression.least_squares import robust_variances
from jlingam.stats.regression.smooth import with_curves
from jlingam.stats.scaling import safe_sqrt, unit_variance


class Disturbed(Linear):
    """A variable keeps its mechanism except where it is a target, and its cost finds the targets.

    The means and variances of all tables give a Gaussian cost. The noise adds its shape, from the
    rows in which the variable still has its parents. A cost reads effects only as marks.

    Attributes:
        experiments: what was done in each table.
        moments: of the columns in each table.
        curve_moments: the same with their curves, if a parent may be proposed for those.
        returns: (m, g, m), with loops, each variable's in each table; see
            `jlingam.stats.regression.feedback`.
    """

    experiments: Experiments
    moments: Moments
    curve_moments: Moments | None
    returns: Array | None = None

    @staticmethod
    def of(table: Table, penalty_per_row: Array | float = 0.0) -> "Disturbed":
        pooled, experiments = Linear.of(table, penalty_per_row), table.experiments
        assert experiments
        moments = _moments(pooled.columns, pooled.weights, pooled.n, experiments)
        return Disturbed(
            **vars(pooled), experiments=experiments, moments=moments, curve_moments=None
        )

    def with_curves(self, wanted: Array) -> Self:
        curved = super().with_curves(wanted)
        assert curved.curves
        moments = _moments(curved.curves.terms, self.weights, self.n, self.experiments)
        return dataclasses.replace(curved, curve_moments=moments)

    def propose(
        self, response: Array, allowed: Array, required: Array, start: Array, favoured: Array
    ) -> tuple[Array, Array]:
        """Alternate between finding the tables that disturbed it, and choosing its parents."""
        c = len(allowed)

        def step(_: Array, last: tuple[Array, Array]) -> tuple[Array, Array]:
            found = mechanism(self.moments, response, last[0], self._design(response))
            gram = pooled_gram(self.curve_moments or self.moments, found.moved, found.weights)
            if self.returns is not None:
                rows = self.moments.n * found.intact
                returns = pooled_returns(self.returns[response], rows, last[0])
                gram = without_feedback(gram, response, last[0], returns)
            intact = dataclasses.replace(
                self,
                gram=gram[:c, :c],
                curves=self.curves and self.curves._replace(gram=gram),
                n=self.moments.n @ found.intact,
            )
            return Linear.propose(intact, response, allowed, required, last[0], favoured)

        first = jnp.where(allowed, start, 0), jnp.asarray(True)
        return lax.fori_loop(0, tuning.STEPS, step, first)

    def refine(
        self, response: Array, allowed: Array, required: Array, start: Array
    ) -> tuple[Array, Array]:
        """As `propose`, since no one density serves all the rows."""
        return self.propose(response, allowed, required, start, required)

    def deviance(self, responses: Array, effects: Array) -> Array:
        """It includes the penalties of the targets that are found."""
        slopes, found = self.regressions(responses, effects != 0)
        fits = self.equations_of(responses, slopes, found)
        totals = fits.each(self.noise.costs, responses)
        per_row = self.noise.per_row(responses, totals, fits.n, found.variance)
        # Two directions are only comparable if each variable's shape counts for the same rows.
        return found.cost + self.n * (per_row - jnp.log(found.variance) - 1)

    def equations(self, responses: Array, effects: Array) -> Equations:
        """Each residual has the mean and the variance that it has where it is undisturbed."""
        slopes, found = self.regressions(responses, effects != 0)
        return self.equations_of(responses, slopes, found)

    def slopes(self, parents: Array) -> tuple[Array, Array]:
        m, source = len(parents), self.experiments.source
        slopes, mechanisms = self.regressions(jnp.arange(m), parents)

        def variances(task: tuple[Array, Array, Array, Mechanism]) -> Array:
            response, slopes, parents, found = task
            rows = self.columns.T - centres_by_table(self.moments, found.moved)[source]
            rows *= safe_sqrt(found.weights)[source, None]
            weights = jnp.where(found.intact[source], self.weights, 0)
            n = self.moments.n @ found.intact - jnp.sum(found.moved & found.intact)
            places = jnp.roll(jnp.arange(m), -response)  # the outcome must come first
            (rolled,) = robust_variances(
                rows[:, places],
                weights / weights.sum(),
                n,
                slopes[None, places],
                parents[None, places],
            )
            return jnp.roll(rolled, response)

        return slopes, lax.map(variances, (jnp.arange(m), slopes, parents, mechanisms))

    def regressions(
        self, responses: Array, parents: Array, tails: Array | None = None
    ) -> tuple[Array, Mechanism]:
        """Return the slopes (k, c) of ``responses`` (k,) on ``parents`` (k, c), and mechanisms.

        Any curves take part, or a parent's shift would pass for one of its child. Their slopes are
        not returned, since the noise says what a curve is worth. For ``tails``, see `mechanism`.
        """
        moments, c = self.curve_moments or self.moments, parents.shape[1]

        def of_one(response: Array, chosen: Array, tails: Array) -> tuple[Array, Mechanism]:
            return regression(moments, response, chosen, self._design(response), tails)

        if self.curves:
            parents = jnp.hstack([parents, jnp.tile(parents & (self.curves.wanted > 0), 2)])
        tails = jnp.ones(len(responses)) if tails is None else tails
        slopes, found = jax.vmap(of_one)(responses, parents, tails)
        return slopes[:, :c], found

    def equations_of(self, responses: Array, slopes: Array, found: Mechanism) -> Equations:
        """Return `equations`, given their `regressions`."""
        pooled, source = super().equations(responses, slopes), self.experiments.source
        unit = jnp.sqrt(found.weights + 1e-30)[:, source]
        weights = jnp.where(found.intact[:, source], self.weights[None], 0)
        kept = jnp.maximum(weights.sum(axis=1), 1 / self.n)
        values, fitted = pooled.values * unit, (pooled.fitted + found.centres[:, source]) * unit
        return Equations(values, fitted, pooled.parents, weights / kept[:, None], self.n * kept)

    def regimes(self, coupling: Array) -> tuple[Array, Array]:
        """Return the rows (g,) of each system, and what multiplies the slopes in it (..., g)."""
        return self.moments.n, coupling

    def find_targets(self, parents: Array, flexible: Array | None) -> Array:
        """Mark each table's targets (g, m), in the graph with these ``parents`` (m, m).

        A ``flexible`` (m,) variable's mean may be nonlinear, or a shift of its parents would pass
        for its own. A changed variance counts for less with heavy tails, which would pass for one.
        """
        responses = jnp.arange(len(parents))
        fits = self.equations(responses, parents)
        unit = jax.vmap(unit_variance)(fits.residuals, fits.weights)
        tails = jnp.maximum((jnp.sum(unit**4 * fits.weights, axis=1) - 1) / 2, 1)
        slopes, found = self.regressions(responses, parents, tails)
        if flexible is None:
            return found.moved.T

        def beside_curves(task: tuple[Array, ...]) -> Array:
            response, values, fitted, strongest, tails = task
            lines = unit_variance(jnp.vstack([strongest, fitted]), self.weights)
            terms = jnp.vstack([values, with_curves(lines, self.weights)])
            moments = _moments(terms, self.weights, self.n, self.experiments)
            used = jnp.diagonal(moments.covariances, axis1=1, axis2=2).any(axis=0).at[0].set(False)
            design = self._design(response)._replace(returns=None)  # loops have no curves
            return regression(moments, jnp.asarray(0), used, design, tails)[1].moved

        values, fitted, strongest, _, _ = super().equations(responses, slopes)
        still_moved = lax.map(beside_curves, (responses, values, fitted, strongest, tails))
        return found.moved.T & (still_moved.T | ~flexible[None])

    def has_target_for_a_curve(self, effects: Array) -> Array:
        """Mark the variables (m,) whose found target a neighbour's curve would explain as well.

        With such a target even a reversed curve fits well, so the residuals do not show it.
        """
        edges, responses = effects != 0, jnp.arange(len(effects))
        known = (self.experiments.stated | self.experiments.held).T
        found = self.regressions(responses, edges)[1].moved & ~known

        def is_explained() -> Array:
            neighbours = edges | edges.T
            by_lines = self.regressions(responses, neighbours)[1].moved
            by_curves = self.with_curves(jnp.ones(())).regressions(responses, neighbours)[1].moved
            return jnp.any(found & by_lines & ~by_curves, axis=1)

        return lax.cond(found.any(), is_explained, lambda: jnp.zeros(len(edges), bool))

    def _design(self, response: Array) -> KnownTargets:
        known = self.experiments.known_targets(response, self.misfit_penalty)
        return known if self.returns is None else known._replace(returns=self.returns[response])


@compiled()
def _moments(columns: Array, weights: Array, n: Array, experiments: Experiments) -> Moments:
    return moments_by_table(columns, weights, n, experiments.source, experiments.sizes)
