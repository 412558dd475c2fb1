"""A table with categories of many levels, which may also have groups, experiments or missing cells.

A category is one variable, and a yes/no term for each level but its baseline. A number costs what
the score of the terms says, given its parents' terms.
"""

import dataclasses
from collections.abc import Callable
from typing import Self

import jax.numpy as jnp
from jax import Array, lax

from jlingam.base.categories import Kind
from jlingam.data.table import Table
from jlingam.data.terms import in_terms
from jlingam.runtime.lanes import one_by_one
from jlingam.runtime.workarounds import diagonal
from jlingam.scores.discrete import CATEGORY_RIDGE, Discrete, discrete_models
from jlingam.scores.disturbed import Disturbed
from jlingam.scores.grouped import Grouped
from jlingam.scores.interface import Equations, Score
from jlingam.scores.linear import Linear
from jlingam.scores.penalties import search_penalties
from jlingam.stats.regression.blocks import Blocks, distinct_columns, stepwise_blocks
from jlingam.stats.regression.disturbed import pooled_gram
from jlingam.stats.regression.least_squares import slopes_of
from jlingam.stats.regression.stepwise import Candidates

_PASSES_OVER_THE_ROWS = 10  # in the fit of a generalised linear model


class Categorical(Score):
    """Effects only mark the parents. The `columns` are each variable's first term.

    Attributes:
        of_terms: the score of the table of d terms.
        blocks: which terms stand for which variable.
        units: (d,), each term's deviation in those of its variable; with groups, (g, d).
        curves_wanted: whether parents are proposed for their curves too, if they can be.
    """

    of_terms: Linear | Grouped
    discrete: Discrete
    blocks: Blocks
    units: Array
    curves_wanted: Array | None = None

    @staticmethod
    def of(table: Table, score_of_terms: Callable[[Table], Linear | Grouped]) -> "Categorical":
        """Summarise a table, given how to summarise one of numbers."""
        assert table.levels
        wide, levels, blocks = in_terms(table), table.levels, table.levels.blocks
        of_terms = score_of_terms(wide)
        discrete = discrete_models(table, wide)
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
            work=_PASSES_OVER_THE_ROWS * of_terms.work,
            of_terms=of_terms,
            discrete=discrete,
            one_sided=None,
            blocks=blocks,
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
        if self.curves_wanted is not None:  # a number may have more parents by their curves alone
            owners, is_number = self.blocks.owners, self.discrete.kinds <= Kind.COUNT
            chosen, may_bend = parents[owners], (allowed & is_number)[owners]
            terms = may_bend | chosen, chosen, chosen.astype(float), favoured[owners]
            more = self.of_terms.propose(response, *terms)[0][: len(parents)] != 0
            parents |= more & (self.discrete.kinds[response] == Kind.NUMBER) & self.curves_wanted
        return parents.astype(float), converged

    def with_curves(self, wanted: Array) -> Self:
        """Return a score that proposes a number's parents for their curves too, if it can."""
        of_terms, m = self.of_terms.with_curves(wanted), len(self.columns)
        if of_terms.one_sided is None:
            return self
        return dataclasses.replace(
            self, of_terms=of_terms, one_sided=of_terms.one_sided[:m, :m], curves_wanted=wanted > 0
        )

    def penalty(self, responses: Array, effects: Array) -> Array:
        return jnp.sum(self.penalties[responses], axis=1, where=effects != 0)

    def deviance(self, responses: Array, effects: Array) -> Array:
        """It is not worked out for a variable that is known to be no number."""

        def of_one(task: tuple[Array, Array]) -> Array:
            response, parents = (row[None] for row in task)
            return lax.cond(
                self.discrete.kinds[response[0]] <= Kind.MAYBE_COUNT,
                lambda: self._numeric.deviance(response, self._term_effects(response, parents))[0],
                lambda: jnp.full((), jnp.inf, float),
            )

        return lax.map(of_one, (responses, effects != 0))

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
        may_repeat = self.discrete.levels.is_category[0, owners]
        return lax.map(lambda row: distinct_columns(gram, row[owners], may_repeat), parents)[owners]

    @property
    def contrasts(self) -> Array:
        """(m, m), how many slopes an edge's terms have."""
        is_present = diagonal(self.discrete.terms.gram).max(axis=0) > 0.5
        widths = (is_present[self.blocks.places] & self.blocks.used).sum(axis=1)
        return jnp.maximum(widths[:, None] * widths[None], 1)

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
        return (gram + CATEGORY_RIDGE * jnp.eye(len(gram)))[None], (moments.n @ is_left_alone)[None]

    def _term_effects(self, responses: Array, parents: Array) -> Array:
        """Return the effects (k, d) that the score of the terms takes for ``parents`` (k, m)."""
        chosen, gram = parents[:, self.blocks.owners], self.discrete.terms.gram[0]
        if isinstance(self.of_terms, Grouped | Disturbed):
            return chosen.astype(float)
        return lax.map(lambda task: slopes_of(gram, *task), (responses, chosen))
