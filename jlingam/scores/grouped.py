"""Several populations that share their parents, each with its own strengths and noise."""

import dataclasses
from typing import Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jlingam.data.table import Table
from jlingam.scores.interface import Equations, Score, base_score
from jlingam.scores.kernel import Kernel
from jlingam.scores.linear import Linear
from jlingam.stats.regression.grouped import Regressions, regressions, stepwise_groups
from jlingam.stats.regression.stepwise import Candidates


class Grouped(Score):
    """The sum of the groups' costs, and a penalty for their slopes. Effects only mark the parents.

    Attributes:
        members: the groups' own scores, stacked. They give the `slopes`.
    """

    members: Linear

    @staticmethod
    def of(table: Table, members: Linear, penalty_per_row: Array | float = 0.0) -> "Grouped":
        """Join the ``members`` that summarise the groups of a table."""
        return Grouped(**vars(base_score(table, Kernel(), penalty_per_row)), members=members)

    def propose(
        self, response: Array, allowed: Array, required: Array, start: Array, favoured: Array
    ) -> tuple[Array, Array]:
        candidates, penalties = Candidates(allowed, start != 0, required), self.penalties[response]
        grams, n = self.members.gram, self.members.n
        parents, converged = stepwise_groups(grams, n, response, candidates, penalties)
        if self.members.curves:
            task = response, allowed, parents, parents.astype(float), favoured
            by_group = lax.map(lambda member: member.propose(*task)[0] != 0, self.members)
            parents |= self._in_most_rows(by_group) & (self.members.curves.wanted[0] > 0)
        return parents.astype(float), converged

    def with_curves(self, wanted: Array) -> Self:
        """Return a score that also proposes the parents whose curves show in most of the rows."""
        members = jax.vmap(lambda member: member.with_curves(wanted))(self.members)
        one_sided = None if members.one_sided is None else self._in_most_rows(members.one_sided)
        return dataclasses.replace(self, members=members, one_sided=one_sided)

    def _in_most_rows(self, by_group: Array) -> Array:
        """Return the marks that groups with over half of the rows have in ``by_group`` (g, ...)."""
        return 2 * jnp.tensordot(self.members.n, by_group, 1) > self.members.n.sum()

    def penalty(self, responses: Array, effects: Array) -> Array:
        return self.regressions(responses, effects != 0).penalty + super().penalty(
            responses, effects
        )

    def deviance(self, responses: Array, effects: Array) -> Array:
        return self._deviance_of(responses, self.regressions(responses, effects != 0))

    def equations(self, responses: Array, effects: Array) -> Equations:
        """Pool the groups' rows, with each residual at the geometric mean of their variances."""
        fits = self.regressions(responses, effects != 0)
        each = jax.vmap(lambda member, b: member.equations(responses, b))(self.members, fits.slopes)
        logs = jnp.log(fits.variances)
        unit = jnp.exp(((self.members.n / self.n @ logs)[None] - logs) / 2)[..., None]
        n = each.n.sum(axis=0)
        weights = end_to_end(each.weights * (each.n / n[None])[..., None])
        values, fitted = end_to_end(each.values * unit), end_to_end(each.fitted * unit)
        return Equations(values, fitted, end_to_end(each.parents), weights, n)

    def regressions(self, responses: Array, parents: Array) -> Regressions:
        """Regress ``responses`` (k,) on ``parents`` (k, c). All but the penalty are (g, k, ...)."""
        grams, n = self.members.gram, self.members.n
        found = jax.vmap(regressions, (None, None, 0, 0))(grams, n, responses, parents)
        return jax.tree.map(lambda stack: stack.swapaxes(0, 1) if stack.ndim > 1 else stack, found)

    def _deviance_of(self, responses: Array, fits: Regressions) -> Array:
        def of_group(task: tuple[Linear, Array]) -> Array:
            member, slopes = task
            return dataclasses.replace(member, noise=self.noise).deviance(responses, slopes)

        # Each group has spent a row on its mean.
        deviances = lax.map(of_group, (self.members, fits.slopes)) - jnp.log(fits.variances)
        # One that is too small for these parents would fit by chance, so the others speak for it.
        total, sizes = deviances.sum(axis=0, where=fits.has_room), self.members.n
        return total * sizes.sum() / (sizes @ fits.has_room)


def end_to_end(groups: Array) -> Array:
    """Join the groups' rows: (g, ..., length) -> (..., g * length)."""
    return jnp.moveaxis(groups, 0, -2).reshape(*groups.shape[1:-1], -1)
