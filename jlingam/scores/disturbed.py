"""One system in several experiments, each of which disturbed some of its variables."""

import dataclasses
from typing import Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jlingam.data.fields import Experiments
from jlingam.data.table import Table
from jlingam.runtime.compiling import compiled
from jlingam.scores.curved import curves_of
from jlingam.scores.interface import Equations, Score
from jlingam.scores.linear import Linear
from jlingam.stats import tuning
from jlingam.stats.regression.disturbed import (
    Design,
    Mechanism,
    Moments,
    means_and_spreads,
    mechanism,
    moments_by_table,
    own_means,
    pooled_gram,
    regression,
)
from jlingam.stats.regression.least_squares import robust_variances
from jlingam.stats.regression.smooth import with_curves
from jlingam.stats.scaling import square_root, unit_variance


class Disturbed(Score):
    """A variable keeps its mechanism except where it is a target, and its cost finds the targets.

    The means and variances of all tables give a Gaussian cost. The noise adds its shape, from the
    rows in which the variable still has its parents. Effects only mark the parents.

    Attributes:
        whole: the score of the pooled rows.
        tried: what was done in each table.
        moments: of the columns in each table.
        of_terms: the same with their curves, if a parent may be proposed for those.
    """

    whole: Linear
    tried: Experiments
    moments: Moments
    of_terms: Moments | None = None

    @classmethod
    def of(cls, table: Table) -> Self:
        """Summarise a table."""
        whole, tried = Linear.of(table), table.experiments
        assert tried
        common = {field.name: getattr(whole, field.name) for field in dataclasses.fields(Score)}
        return cls(
            **common, whole=whole, tried=tried, moments=_moments(whole.columns, whole, tried)
        )

    def propose(
        self, target: Array, allowed: Array, required: Array, start: Array, favoured: Array
    ) -> tuple[Array, Array]:
        """Alternate between choosing the targets and choosing the parents."""

        def step(_: Array, last: tuple[Array, Array]) -> tuple[Array, Array]:
            found = mechanism(self.moments, target, last[0], self._design(target))
            gram = pooled_gram(self.of_terms or self.moments, found.moved, found.weights)
            c, curves = len(allowed), self.whole.curves
            own = dataclasses.replace(
                self.whole,
                gram=gram[:c, :c],
                curves=curves and curves._replace(gram=gram),
                n=self.moments.n @ found.intact,
                price=self.price + self.n * self.surcharge,
            )
            return own.propose(target, allowed, required, last[0], favoured)

        return lax.fori_loop(0, tuning.STEPS, step, (start * allowed, jnp.asarray(True)))

    def cost(self, targets: Array, effects: Array) -> Array:
        prices = self.criterion.penalty((effects != 0).sum(axis=1))
        return self.noise_costs(targets, effects) + prices

    def noise_costs(self, targets: Array, effects: Array) -> Array:
        """As `cost`, without the edges."""
        slopes, found = self.regressions(targets, effects != 0)
        fits = self.equations_of(targets, slopes, found)
        totals = fits.each(self.noise.costs, targets)
        costs = self.noise.per_row(targets, totals, fits.n, found.variance)
        # Two directions are only comparable if each variable's shape counts for the same rows.
        shapes = self.n * (costs - jnp.log(found.variance) - 1)
        return found.cost + shapes

    def equations(self, targets: Array, effects: Array) -> Equations:
        """Each residual has the mean and the variance that it has where it is undisturbed."""
        return self.equations_of(targets, *self.regressions(targets, effects != 0))

    def pooled(self) -> tuple[Array, Array]:
        return self.whole.pooled()

    def within_tables(self) -> Array:
        means, spreads = (own[self.tried.source].T for own in means_and_spreads(self.moments))
        return (self.whole.columns - means) / spreads

    def innovations(self) -> tuple[Array, Array]:
        return self.whole.innovations()

    def with_curves(self, wanted: Array) -> Self:
        whole = self.whole.with_curves(wanted)
        assert whole.curves
        of_terms = _moments(whole.curves.terms, whole, self.tried)
        return dataclasses.replace(self, whole=whole, of_terms=of_terms)

    def hides_curves(self, effects: Array) -> Array:
        """A reversed curve can fit well, beside a false target that the curve would explain."""
        edges, targets = effects != 0, jnp.arange(len(effects))
        found = self.regressions(targets, edges)[1].moved & ~(self.tried.stated | self.tried.held).T

        def explained() -> Array:
            both, curved = edges | edges.T, self.with_curves(jnp.ones(()))
            lines, curves = (own.regressions(targets, both)[1].moved for own in (self, curved))
            return jnp.any(found & lines & ~curves, axis=1)

        return lax.cond(found.any(), explained, lambda: found.any(axis=1))

    def price_of_misfit(self, order: Array, effects: Array, gram: Array) -> Array:
        """Judge it in one table, since pooling disturbed ones makes slight effects of its own."""
        largest = jnp.argmax(self.moments.n * (1 + self.n * ~self.tried.stated.any(axis=1)))
        n, shares = self.moments.n[largest], self.whole.shares * (self.tried.source == largest)
        shares /= shares.sum()
        own = curves_of(unit_variance(self.whole.columns, shares), shares, jnp.ones(())).gram
        price = dataclasses.replace(self.whole, n=n).price_of_misfit(order, effects, own)
        return jnp.where(n > 2 * len(own), price * self.n / n, 0)

    def for_last_choice(self, edges: Array) -> Self:
        return dataclasses.replace(self, price=self.whole.for_last_choice(edges).price)

    def regressions(
        self, targets: Array, parents: Array, tails: Array | None = None
    ) -> tuple[Array, Mechanism]:
        """Regress ``targets`` (k,) on ``parents`` (k, c), with noises of these ``tails`` (k,).

        Any curves take part, or a parent's shift would pass for one of its child. Only the lines'
        slopes (k, c) are returned, since the noise says what a curve is worth.
        """
        moments, c = self.of_terms or self.moments, parents.shape[1]

        def of_one(target: Array, chosen: Array, tails: Array) -> tuple[Array, Mechanism]:
            return regression(moments, target, chosen, self._design(target), tails)

        if curves := self.whole.curves:
            parents = jnp.hstack([parents, jnp.tile(parents & (curves.wanted > 0), 2)])
        tails = jnp.ones(len(targets)) if tails is None else tails
        slopes, found = jax.vmap(of_one)(targets, parents, tails)
        return slopes[:, :c], found

    def slopes(self, parents: Array) -> tuple[Array, Array]:
        m, source, moments = len(parents), self.tried.source, self.moments
        slopes, found = self.regressions(jnp.arange(m), parents)

        def variances(task: tuple[Array, Array, Array, Mechanism]) -> Array:
            target, slopes, parents, own = task
            rows = self.whole.columns.T - own_means(moments, own.moved)[source]
            rows *= square_root(own.weights)[source, None]
            shares, kept = self.whole.shares * own.intact[source], moments.n @ own.intact
            places, n = jnp.roll(jnp.arange(m), -target), kept - jnp.sum(own.moved & own.intact)
            first = slopes[None, places], parents[None, places]
            (rolled,) = robust_variances(rows[:, places], shares / shares.sum(), n, *first)
            return jnp.roll(rolled, target)

        return slopes, lax.map(variances, (jnp.arange(m), slopes, parents, found))

    def moved(self, parents: Array, flexible: Array | None) -> Array:
        """Mark the targets (g, m) of the graph with these ``parents`` (m, m).

        A ``flexible`` (m,) variable's mean may bend, or a shift of its parents would pass for its
        own. A changed spread counts for less with heavy tails, which would pass for one.
        """
        targets, shares = jnp.arange(len(parents)), self.whole.shares
        fits = self.equations(targets, parents)
        fourth = jnp.sum(jax.vmap(unit_variance)(fits.residuals, fits.shares) ** 4 * fits.shares, 1)
        tails = jnp.maximum((fourth - 1) / 2, 1)
        slopes, found = self.regressions(targets, parents, tails)
        if flexible is None:
            return found.moved.T

        def beyond_curves(task: tuple[Array, ...]) -> Array:
            target, values, fitted, strongest, tails = task
            lines = unit_variance(jnp.vstack([strongest, fitted]), shares)
            moments = _moments(
                jnp.vstack([values, with_curves(lines, shares)]), self.whole, self.tried
            )
            used = jnp.diagonal(moments.covariances, axis1=1, axis2=2).any(axis=0).at[0].set(False)
            return regression(moments, jnp.asarray(0), used, self._design(target), tails)[1].moved

        bent = lax.map(beyond_curves, (targets, *self.whole.equations(targets, slopes)[:3], tails))
        return found.moved.T & (bent.T | ~flexible[None])

    def _design(self, target: Array) -> Design:
        # A misfit can pass for a target as well as for an edge, so neither may be the cheaper.
        tried, misfit = self.tried, self.n * self.surcharge
        marks = (mask[:, target] for mask in (tried.stated, tried.held, tried.base))
        return Design(*marks, tried.doubt + misfit, tried.is_closed)  # type: ignore[call-arg]

    def equations_of(self, targets: Array, slopes: Array, found: Mechanism) -> Equations:
        """As `equations`, given their `regressions`."""
        pooled, source = self.whole.equations(targets, slopes), self.tried.source
        unit, centres = jnp.sqrt(found.weights + 1e-30), found.centres
        shares = found.intact[:, source] * pooled.shares[None]
        kept = jnp.maximum(shares.sum(axis=1), 1 / self.n)
        values, fitted = pooled.values, pooled.fitted + centres[:, source]
        scaled = (rows * unit[:, source] for rows in (values, fitted))
        return Equations(*scaled, pooled.parents, shares / kept[:, None], self.n * kept)  # type: ignore[call-arg]


@compiled()
def _moments(columns: Array, whole: Linear, tried: Experiments) -> Moments:
    return moments_by_table(columns, whole.shares, whole.n, tried.source, tried.sizes)
