"""A table with categories or counts, which may also have groups, experiments or missing cells.

A category is one variable, and a yes/no term for each level but its baseline. A number costs what
the score of the terms says, given its parents' terms. A category or a count has a `Discrete` cost.
"""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jlingam.base.categories import Kind
from jlingam.data.kinds import in_terms
from jlingam.data.table import Table
from jlingam.runtime.lanes import one_by_one
from jlingam.runtime.precision import rounding_ridge
from jlingam.runtime.workarounds import diagonal
from jlingam.scores.discrete import Discrete, DiscreteMechanism
from jlingam.scores.disturbed import Disturbed
from jlingam.scores.grouped import Grouped
from jlingam.scores.interface import Equations, Score
from jlingam.scores.linear import Linear
from jlingam.scores.penalties import search_penalties
from jlingam.stats.regression.blocks import Blocks, distinct_columns, stepwise_blocks
from jlingam.stats.regression.disturbed import pooled_gram, slopes_of
from jlingam.stats.regression.stepwise import Candidates

_RIDGE = 1e-4  # on a category's terms, which others may determine
_PASSES_OVER_THE_ROWS = 10  # in the fit of a generalised linear model


class Categorical(Score):
    """Effects only mark the parents. The `columns` are each variable's first term.

    Attributes:
        of_terms: the score of the table of d terms.
        discrete: the models of categories and counts, stacked over g groups or one population.
        blocks: which terms stand for which variable.
        kinds: (m,).
        units: (d,), each term's deviation in those of its variable; with groups, (g, d).
    """

    of_terms: Linear | Grouped
    discrete: Discrete
    blocks: Blocks
    kinds: Array
    units: Array

    @staticmethod
    def of(table: Table, score_of_terms: Callable[[Table], Linear | Grouped]) -> "Categorical":
        """Summarise a table, given how to summarise one of numbers."""
        assert table.levels
        wide, levels, blocks = in_terms(table), table.levels, table.levels.blocks
        of_terms = score_of_terms(wide)
        ridges = jnp.diag(
            jnp.where(levels.is_category[blocks.owners], _RIDGE, rounding_ridge(1e-6))
        )

        def of_population(population: Table, terms: Table) -> Discrete:
            rows = terms.compressed()
            return Discrete.of(population, terms, rows.T @ rows + ridges)

        if table.groups:
            discrete = jax.vmap(of_population)(table.by_group(), wide.by_group())
        else:
            discrete = jax.tree.map(lambda field: field[None], of_population(table, wide))
        # An edge has a parameter for each pair of terms that a population has rows for.
        is_present = (diagonal(discrete.terms.gram) > 0.5)[:, blocks.places] & blocks.used[None]
        as_cause = is_present.sum(axis=2, dtype=float)
        as_effect = jnp.where(levels.kinds[None] == Kind.UNORDERED, as_cause, 1)
        parameters = jnp.maximum(as_effect.T @ as_cause, 1)
        return Categorical(
            columns=of_terms.columns[: table.variables],
            weights=of_terms.weights,
            n=of_terms.n,
            rows=of_terms.rows,
            noise=of_terms.noise,
            penalties=search_penalties(table, of_terms.misfit_penalty, parameters),
            misfit_penalty=of_terms.misfit_penalty,
            # With missing cells, other parents would be judged in other rows.
            has_exact_likelihood=None if table.gaps else levels.kinds > Kind.NUMBER,
            work=_PASSES_OVER_THE_ROWS * of_terms.work,
            of_terms=of_terms,
            discrete=discrete,
            blocks=blocks,
            kinds=levels.kinds,
            units=wide.scale / table.scale[..., blocks.owners],
        )

    def propose(
        self, response: Array, allowed: Array, required: Array, start: Array, favoured: Array
    ) -> tuple[Array, Array]:
        grams, n = self._grams(response)
        candidates, penalties = Candidates(allowed, start != 0, required), self.penalties[response]
        # In a batch, every proposal would take the sweeps of all the others.
        choose = one_by_one(stepwise_blocks)
        parents, converged = choose(grams, n, self.blocks, response, candidates, penalties)
        return parents.astype(float), converged

    def cost(self, responses: Array, effects: Array) -> Array:
        parents = effects != 0
        deviances = lax.map(lambda task: self._deviances(*task), (responses, parents))
        return deviances.min(axis=1) + jnp.sum(self.penalties[responses], axis=1, where=parents)

    def equations(self, responses: Array, effects: Array) -> Equations:
        """Those of a category are of its first term."""
        return self._numeric.equations(responses, self._term_effects(responses, effects != 0))

    def slopes(self, parents: Array) -> tuple[Array, Array]:
        """Of an edge's several slopes, take the size of the one that explains most variance."""
        slopes, variances = self.term_slopes(parents)
        chosen = jnp.abs(self.blocks.gathered(slopes)).argmax(axis=2, keepdims=True)
        units = self.units[:, None] / self.units[None]
        slope, variance = (
            jnp.take_along_axis(self.blocks.gathered(figures), chosen, axis=2)[..., 0]
            for figures in (slopes * units, variances * units**2)
        )
        return jnp.where(self.contrasts > 1, jnp.abs(slope), slope), variance

    def term_slopes(self, parents: Array) -> tuple[Array, Array]:
        """Return `slopes` of the terms: (d, d) each."""
        return self.of_terms.slopes(self.term_parents(parents))

    def term_parents(self, parents: Array) -> Array:
        """Mark for each term the distinct terms (d, d) of its variable's ``parents`` (m, m)."""
        owners, gram = self.blocks.owners, self.discrete.terms.gram.mean(axis=0)
        may_repeat = (self.kinds >= Kind.UNORDERED)[owners]
        return lax.map(lambda row: distinct_columns(gram, row[owners], may_repeat), parents)[owners]

    @property
    def contrasts(self) -> Array:
        """(m, m), how many slopes an edge's terms have."""
        is_present = diagonal(self.discrete.terms.gram).max(axis=0) > 0.5
        widths = (is_present[self.blocks.places] & self.blocks.used).sum(axis=1)
        return jnp.maximum(widths[:, None] * widths[None], 1)

    def decide_kinds(self, parents: Array) -> Array:
        """Return each `Kind` (m,). A possible count is one if that costs less than a number."""

        def kind_of(task: tuple[Array, Array]) -> Array:
            def cheaper() -> Array:
                return jnp.array([Kind.NUMBER, Kind.COUNT], jnp.int32)[
                    self._deviances(*task).argmin()
                ]

            kind = self.kinds[task[0]]
            return lax.cond(kind == Kind.MAYBE_COUNT, cheaper, lambda: kind)

        return lax.map(kind_of, (jnp.arange(len(parents)), parents))

    def discrete_mechanisms(self, parents: Array) -> DiscreteMechanism:
        """Return how experiments changed each count and category, given the ``parents`` (m, m)."""
        discrete = jax.tree.map(lambda stack: stack[0], self.discrete)
        tasks = jnp.arange(len(parents)), parents
        return lax.map(lambda task: discrete.mechanism(*task, self.misfit_penalty), tasks)

    @property
    def _numeric(self) -> Linear | Grouped:
        """The score of the terms, with any changes that were made to this one."""
        return dataclasses.replace(
            self.of_terms, noise=self.noise, misfit_penalty=self.misfit_penalty
        )

    def _grams(self, response: Array) -> tuple[Array, Array]:
        """Return the terms' mean products (g, d, d) to choose parents by, and their rows (g,).

        In experiments, only what varies within the tables that leave the response alone counts.
        """
        if not isinstance(self.of_terms, Disturbed):
            return self.discrete.terms.gram, self.discrete.sample.n
        experiments, moments = self.of_terms.experiments, self.of_terms.moments
        base = experiments.base[:, response]
        is_left_alone = base | ~(experiments.stated | experiments.held)[:, response]
        gram = pooled_gram(moments, ~base, is_left_alone.astype(float))
        return (gram + _RIDGE * jnp.eye(len(gram)))[None], (moments.n @ is_left_alone)[None]

    def _term_effects(self, responses: Array, parents: Array) -> Array:
        """Return the effects (k, d) that the score of the terms takes for ``parents`` (k, m)."""
        chosen, gram = parents[:, self.blocks.owners], self.discrete.terms.gram[0]
        if isinstance(self.of_terms, Grouped | Disturbed):
            return chosen.astype(float)
        return lax.map(lambda task: slopes_of(gram, *task), (responses, chosen))

    def _deviances(self, response: Array, parents: Array) -> Array:
        """Return that as a number and the `Discrete` one (2,); infinity for what it cannot be."""

        def as_number() -> Array:
            effects = self._term_effects(response[None], parents[None])
            return self._numeric.deviance(response[None], effects)[0]

        def as_discrete() -> Array:
            arguments = response, parents, self.misfit_penalty
            return lax.map(lambda population: population.deviance(*arguments), self.discrete).sum()

        def impossible() -> Array:
            return jnp.full((), jnp.inf, float)

        kind = self.kinds[response]
        number = lax.cond(kind <= Kind.MAYBE_COUNT, as_number, impossible)
        return jnp.stack([number, lax.cond(kind > Kind.NUMBER, as_discrete, impossible)])
