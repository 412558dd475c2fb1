"""Several populations that share their parents, each with its own strengths and noise."""

import dataclasses
from typing import Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jlingam.data.table import Table
from jlingam.graphs.orders import precedence, widened
from jlingam.scores.interface import Equations, Score
from jlingam.scores.kernel import Kernel
from jlingam.scores.linear import Linear
from jlingam.stats import tuning
from jlingam.stats.regression.grouped import (
    Regressions,
    overdispersion,
    regressions,
    shared_predictors,
)


class Grouped(Score):
    """An effect is just 1 for a parent, and its slopes have a price of their own.

    Attributes:
        members: the groups' own scores, stacked.
    """

    members: Linear

    @classmethod
    def of(cls, table: Table, members: Linear) -> Self:
        """Join the ``members`` that summarise the groups of a table."""
        (r, c), n, rows = table.values.shape, jnp.asarray(table.n, float), table.rows
        price, surcharge = jnp.log(jnp.asarray(c, float)), jnp.zeros(())
        return cls(Kernel(), n, jnp.asarray(rows, int), price, surcharge, members.shape, r, members)

    def propose(
        self, target: Array, allowed: Array, required: Array, start: Array, favoured: Array
    ) -> tuple[Array, Array]:
        masks, price = (allowed, start != 0, required), jnp.asarray(self.criterion.price)
        parents = shared_predictors(self.members.gram, self.members.n, target, masks, price)
        return parents.astype(float), jnp.asarray(True)

    def cost(self, targets: Array, effects: Array) -> Array:
        fits = self.regressions(targets, effects != 0)
        prices = self.criterion.penalty((effects != 0).sum(axis=1))
        return self._noise_costs(targets, fits) + fits.price + prices

    def noise_costs(self, targets: Array, effects: Array) -> Array:
        """As `cost`, without the edges and their slopes."""
        return self._noise_costs(targets, self.regressions(targets, effects != 0))

    def _noise_costs(self, targets: Array, fits: Regressions) -> Array:
        def of_group(task: tuple[Linear, Array]) -> Array:
            return dataclasses.replace(task[0], noise=self.noise).noise_costs(targets, task[1])

        # Each group has spent a row on its mean.
        own = lax.map(of_group, (self.members, fits.slopes)) - jnp.log(fits.variances)
        # One that is too small for these parents would fit by chance, so the others speak for it.
        return (
            own.sum(axis=0, where=fits.has_room)
            * self.members.n.sum()
            / (self.members.n @ fits.has_room)
        )

    def equations(self, targets: Array, effects: Array) -> Equations:
        """Pool the groups' rows, with each residual at the variance that they have on average."""
        fits, parts = self.regressions(targets, effects != 0), self.members.n / self.n
        own = jax.vmap(lambda member, b: member.equations(targets, b))(self.members, fits.slopes)
        logs = jnp.log(fits.variances)
        unit = jnp.exp(((parts @ logs)[None] - logs) / 2)[..., None]
        n = own.n.sum(axis=0)
        shares = own.shares * (own.n / n[None])[..., None]
        rows = own.values * unit, own.fitted * unit, own.parents, shares
        return Equations(*map(_pooled, rows), n)  # type: ignore[call-arg]

    def price_of_misfit(self, order: Array, effects: Array, gram: Array) -> Array:
        """An absent edge gains if the groups vary more than their rows explain."""
        (m, c), parents, rows = self.shape, effects != 0, self.members.n
        absent = widened(precedence(order), c, True) & ~parents
        ratio = overdispersion(self.members.gram, rows, parents, absent)
        scatter = len(rows) * (ratio - 1 - jnp.log(ratio))
        return (ratio - 1) * (jnp.log(self.n * m) + tuning.EXTRA_PRICE) + scatter

    def pooled(self) -> tuple[Array, Array]:
        shares = self.members.shares * (self.members.n / self.n)[:, None]
        return _pooled(self.members.columns), _pooled(shares)

    def innovations(self) -> tuple[Array, Array]:
        return _pooled(jax.vmap(Linear.innovations)(self.members)[0]), self.pooled()[1]

    def regressions(self, targets: Array, parents: Array) -> Regressions:
        """Regress ``targets`` (k,) on ``parents`` (k, c). All but the price are (g, k, ...)."""
        fit = jax.vmap(regressions, (None, None, 0, 0), Regressions(1, 1, 1, 0, 1))  # type: ignore[arg-type]
        return fit(self.members.gram, self.members.n, targets, parents)


def _pooled(blocks: Array) -> Array:
    """Lay the groups' rows (g, ..., length) end to end."""
    return jnp.moveaxis(blocks, 0, -2).reshape(*blocks.shape[1:-1], -1)
