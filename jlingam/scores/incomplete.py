"""One population with missing cells."""

import dataclasses
from typing import Self

import jax
import jax.numpy as jnp
from jax import Array

from jlingam.base.result import static
from jlingam.data.table import Table
from jlingam.runtime.lapack import cholesky
from jlingam.runtime.precision import steadying
from jlingam.scores.interface import Equations, Score
from jlingam.scores.linear import Linear
from jlingam.stats.regression.gaps import holes_of, slope_variances
from jlingam.stats.regression.least_squares import regress_on_parents


class Incomplete(Linear):
    """A residual's variance comes from all the rows, and its shape from those that have its family.

    Attributes:
        seen: (c, r).
        most: no row lacks more cells.
    """

    seen: Array | None = None
    most: int = static(default=0)

    @classmethod
    def of(cls, table: Table) -> Self:
        assert table.gaps
        # A pair shows its evidence only in the rows that have both.
        together = jnp.maximum(table.gaps.together(table.shares), 1 / table.n)
        markups = 1 / together[: table.variables]
        seen, most = table.gaps.seen.T, table.gaps.most
        return dataclasses.replace(super().of(table), markups=markups, seen=seen, most=most)

    def noise_costs(self, targets: Array, effects: Array) -> Array:
        fits = self.equations(targets, effects)
        costs = fits.each(self.noise.costs, targets)
        return self.n * self.noise.per_row(targets, costs, fits.n, self._variance(targets, effects))

    def equations(self, targets: Array, effects: Array) -> Equations:
        assert self.seen is not None
        family = jax.nn.one_hot(targets, len(self.gram)) + (effects != 0)
        available = family @ jnp.where(self.seen, 0, 1.0) == 0
        shares = (available + 1e-12) * self.shares[None]
        kept = shares.sum(axis=1)
        shares = jnp.where(available | (kept[:, None] < 1e-10), shares / kept[:, None], 0)
        whole = super().equations(targets, effects)
        values, fitted = (a - jnp.sum(a * shares, axis=1, keepdims=True) for a in whole[:2])
        own = jnp.sum((values - fitted) ** 2 * shares, axis=1) + 1e-12
        unit = jnp.sqrt(self._variance(targets, effects) / own)[:, None]
        rows = jnp.maximum(self.n * kept, 1)
        return Equations(values * unit, fitted * unit, whole.parents, shares, rows)

    def slopes(self, parents: Array) -> tuple[Array, Array]:
        assert self.seen is not None
        slopes = regress_on_parents(cholesky(self.gram).T, parents)
        holes = holes_of(self.seen, self.most)
        return slopes, slope_variances(self.columns, holes, self.shares, self.n, self.gram, slopes)

    def has_fair_rows(self, effects: Array) -> Array:
        """Cells that are missing by a variable's own value shift its residual's mean."""
        targets = jnp.arange(len(effects))
        own, whole = self.equations(targets, effects), super().equations(targets, effects)
        shift = jnp.sum(whole.residuals * own.shares, axis=1)
        chance = self._variance(targets, effects) * (1 / own.n - 1 / self.n) + 1e-9
        return shift**2 < chance * jnp.log(self.n * len(effects) ** 2)

    refine = Score.refine  # no one residual has a density to itself
    # The curves of a filled cell would be made up.
    with_curves, price_of_misfit = Score.with_curves, Score.price_of_misfit

    def _variance(self, targets: Array, effects: Array) -> Array:
        contrasts = jax.nn.one_hot(targets, len(self.gram)) - effects
        return jnp.maximum(jnp.sum(contrasts @ self.gram * contrasts, axis=1), steadying(1e-7))
