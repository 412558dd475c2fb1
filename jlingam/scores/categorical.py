"""A table with categories or counts, in any layout.

A category is one variable, and a term for each level but its baseline. A number costs what the
layout's own score says, given its parents' terms. A category or a count has a `Discrete` cost.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jlingam.base.categories import Kind
from jlingam.data.kinds import in_terms
from jlingam.data.table import Table
from jlingam.runtime.lanes import one_by_one
from jlingam.runtime.precision import steadying
from jlingam.runtime.workarounds import diagonal
from jlingam.scores.discrete import Discrete, Moved
from jlingam.scores.disturbed import Disturbed
from jlingam.scores.interface import Equations, Score
from jlingam.scores.linear import Linear
from jlingam.stats import tuning
from jlingam.stats.regression.blocks import Blocks, chosen_blocks, distinct_columns
from jlingam.stats.regression.disturbed import pooled_gram, slopes_of

_RIDGE = 1e-4  # on a category's terms, which others may determine


class Categorical(Score):
    """Effects only mark the parents.

    Attributes:
        of_terms: the layout's score of the d terms.
        discrete: the models of categories and counts, stacked over g groups or one population.
        blocks: which terms stand for which variable.
        kinds: (m,).
        further: (m, m), each edge's parameters beyond the first.
        markups: (m, m), how many times the price each edge costs, if cells are missing.
        units: (d,), each term's deviation in those of its variable; with groups, (g, d).
    """

    of_terms: Score
    discrete: Discrete
    blocks: Blocks
    kinds: Array
    further: Array
    markups: Array | None
    units: Array

    @classmethod
    def of(cls, table: Table, score_of: Callable[[Table], Score]) -> Self:
        """Summarise a table, whose terms get the ``score_of`` their layout."""
        assert table.levels
        wide, levels, m = in_terms(table), table.levels, table.variables
        of_terms, blocks = score_of(wide), levels.blocks
        ridges = jnp.diag(jnp.where(levels.is_category[blocks.owners], _RIDGE, steadying(1e-6)))

        def of_population(own: Table, terms: Table) -> Discrete:
            rows = terms.compressed()
            return Discrete.of(own, terms, rows.T @ rows + ridges)

        if table.groups:
            discrete = jax.vmap(of_population)(table.by_group(), wide.by_group())
        else:
            discrete = jax.tree.map(lambda a: a[None], of_population(table, wide))
        is_present = (diagonal(discrete.terms.gram) > 0.5)[:, blocks.places] & blocks.used[None]
        as_cause = is_present.sum(axis=2, dtype=float)
        as_effect = jnp.where(levels.kinds[None] == Kind.UNORDERED, as_cause, 1)
        further = jnp.maximum(as_effect.T @ as_cause - 1, 0)
        markups = table.gaps and 1 / jnp.maximum(table.gaps.together(table.shares), 1 / table.n)
        common = {field.name: getattr(of_terms, field.name) for field in dataclasses.fields(Score)}
        common |= {"shape": (m, m), "price": jnp.log(of_terms.n * m)}
        units = wide.scale / table.scale[..., blocks.owners]
        return cls(
            *common.values(), of_terms, discrete, blocks, levels.kinds, further, markups, units
        )  # type: ignore[call-arg]

    def propose(
        self, target: Array, allowed: Array, required: Array, start: Array, favoured: Array
    ) -> tuple[Array, Array]:
        masks, prices = (allowed, start != 0, required), self._prices(target)
        # In a batch, every proposal would take the sweeps of all the others.
        choose = one_by_one(functools.partial(chosen_blocks, lenience=tuning.LENIENCE))
        parents, ended = choose(*self._grams(target), self.blocks, target, masks, prices)
        return parents.astype(float), ended

    def cost(self, targets: Array, effects: Array) -> Array:
        parents = effects != 0
        costs = lax.map(lambda task: self._both_costs(*task), (targets, parents))
        return costs.min(axis=1) + jnp.sum(self._prices(targets), axis=1, where=parents)

    def equations(self, targets: Array, effects: Array) -> Equations:
        """Those of a category are of its first term."""
        return self._inner.equations(targets, self._term_effects(targets, effects != 0))

    def pooled(self) -> tuple[Array, Array]:
        columns, shares = self.of_terms.pooled()
        return columns[: len(self.kinds)], shares

    def within_tables(self) -> Array | None:
        columns = self.of_terms.within_tables()
        return None if columns is None else columns[: len(self.kinds)]

    def innovations(self) -> tuple[Array, Array]:
        return self.pooled()

    def slopes(self, parents: Array) -> tuple[Array, Array]:
        """Of several, take the size of the one that accounts for most variance."""
        slopes, variances = self.term_slopes(parents)
        chosen = jnp.abs(self.blocks.gathered(slopes)).argmax(axis=2, keepdims=True)
        units = self.units[:, None] / self.units[None]
        slope, variance = (
            jnp.take_along_axis(self.blocks.gathered(figures), chosen, axis=2)[..., 0]
            for figures in (slopes * units, variances * units**2)
        )
        return jnp.where(self.contrasts > 1, jnp.abs(slope), slope), variance

    def term_slopes(self, parents: Array) -> tuple[Array, Array]:
        """As `slopes`, for the terms: (d, d) each."""
        return self.of_terms.slopes(self.term_parents(parents))

    def term_parents(self, parents: Array) -> Array:
        """Give each term the distinct terms (d, d) of its variable's ``parents`` (m, m)."""
        owners, gram = self.blocks.owners, self.discrete.terms.gram.mean(axis=0)
        may_repeat = (self.kinds >= Kind.UNORDERED)[owners]
        return lax.map(lambda own: distinct_columns(gram, own[owners], may_repeat), parents)[owners]

    @property
    def contrasts(self) -> Array:
        """(m, m), how many slopes an edge's terms have."""
        is_present = diagonal(self.discrete.terms.gram).max(axis=0) > 0.5
        widths = (is_present[self.blocks.places] & self.blocks.used).sum(axis=1)
        return jnp.maximum(widths[:, None] * widths[None], 1)

    def settled_kinds(self, effects: Array) -> Array:
        """Return each variable's `Kind` (m,), with any count decided by its ``effects`` (m, m)."""

        def settled(task: tuple[Array, Array]) -> Array:
            def likelier() -> Array:
                return jnp.int32(Kind.COUNT * self._both_costs(*task).argmin())

            return lax.cond(
                self.kinds[task[0]] == Kind.MAYBE_COUNT, likelier, lambda: self.kinds[task[0]]
            )

        return lax.map(settled, (jnp.arange(len(effects)), effects != 0))

    def moved(self, parents: Array) -> Moved:
        """Say how experiments changed each count and category, given the ``parents`` (m, m)."""
        own, misfit = jax.tree.map(lambda stack: stack[0], self.discrete), self.n * self.surcharge
        return lax.map(lambda task: own.moved(*task, misfit), (jnp.arange(len(parents)), parents))

    def is_exact(self, target: Array) -> Array | bool:
        # With gaps, other parents would be judged in other rows.
        is_discrete = (self.kinds[target] > Kind.NUMBER) & (self.markups is None)
        return super().is_exact(target) or is_discrete

    def for_last_choice(self, edges: Array) -> Self:
        odds = super().for_last_choice(edges).price
        return dataclasses.replace(self, price=jnp.log(self.n) + tuning.EXTRA_PRICE + odds)

    @property
    def work(self) -> int:
        return 10 * self.length

    @property
    def _inner(self) -> Any:
        return dataclasses.replace(self.of_terms, noise=self.noise, surcharge=self.surcharge)

    def _prices(self, targets: Array) -> Array:
        prices = self.criterion.price + tuning.PRICE_OF_A_LEVEL * self.further[targets]
        return prices if self.markups is None else prices * self.markups[targets]

    def _grams(self, target: Array) -> tuple[Array, Array]:
        """In experiments, only what varies within the tables that leave the target alone counts."""
        grams, n = self.discrete.terms.gram, self.discrete.sample.n
        if not isinstance(own := self.of_terms, Disturbed):
            return grams, n
        base = own.tried.base[:, target]
        is_free = base | ~(own.tried.stated | own.tried.held)[:, target]
        gram = pooled_gram(own.moments, ~base, 1.0 * is_free) + _RIDGE * jnp.eye(grams.shape[1])
        return gram[None], (own.moments.n @ is_free)[None]

    def _term_effects(self, targets: Array, parents: Array) -> Array:
        chosen = parents[:, self.blocks.owners]
        if not isinstance(self.of_terms, Linear):
            return 1.0 * chosen
        return lax.map(lambda own: slopes_of(self.discrete.terms.gram[0], *own), (targets, chosen))

    def _both_costs(self, target: Array, parents: Array) -> Array:
        """Return the cost as a number and the `Discrete` one; infinity for one that cannot be."""

        def as_number() -> Array:
            effects = self._term_effects(target[None], parents[None])
            return self._inner.noise_costs(target[None], effects)[0]

        def as_discrete() -> Array:
            misfit = self.n * self.surcharge
            return lax.map(lambda own: own.cost(target, parents, misfit), self.discrete).sum()

        kind, never = self.kinds[target], lambda: jnp.full((), jnp.inf, float)
        number = lax.cond(kind <= Kind.MAYBE_COUNT, as_number, never)
        return jnp.stack([number, lax.cond(kind > Kind.NUMBER, as_discrete, never)])
