"""What a count or a category costs given its parents, in one population."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jlingam.base.categories import Kind
from jlingam.base.result import Result
from jlingam.data.fields import Experiments, Levels
from jlingam.data.table import Table
from jlingam.runtime.lanes import select
from jlingam.runtime.lapack import cholesky
from jlingam.runtime.workarounds import diagonal
from jlingam.stats.regression.families import Outcome, losses, without_parents
from jlingam.stats.regression.generalised import (
    Sample,
    Terms,
    coefficients,
    constant_losses,
    shifted_losses,
    with_errors,
)


class Moved(NamedTuple):
    """How experiments changed one variable. All but the last are (tables,)."""

    moved: Array
    is_cut: Array
    gains: Array  # of being moved, on the scale of twice the log likelihood
    cost: Array


class Discrete(Result):
    """Generalised linear models: negative binomial, multinomial and proportional odds.

    Attributes:
        levels: the variables' cells and kinds.
        terms: the columns that may predict them.
        sample: the rows.
        steps: (m,), one count in the variable's deviations.
        seen: (r, m), if cells are missing.
        tried: what was done in each table, if there were experiments.
    """

    levels: Levels
    terms: Terms
    sample: Sample
    steps: Array
    seen: Array | None
    tried: Experiments | None

    @classmethod
    def of(cls, table: Table, wide: Table, gram: Array) -> "Discrete":
        """Summarise a ``table``, given it `in_terms` and those terms' ``gram`` (d, d)."""
        assert table.levels
        is_category = table.levels.is_category[table.levels.blocks.owners]
        ranges = jnp.where(table.levels.widths > 1, 1, table.levels.ends @ jnp.array([-1.0, 1.0]))
        units = jnp.where(is_category, wide.scale / ranges[table.levels.blocks.owners], 1)
        terms = Terms(jnp.vstack([wide.values.T, jnp.ones(len(wide.values))]), gram, units)
        sample, seen = (
            Sample(table.shares, jnp.asarray(table.n, float)),
            table.gaps.seen if table.gaps else None,
        )
        return cls(table.levels, terms, sample, 1 / table.scale, seen, table.experiments)

    def cost(self, target: Array, parents: Array, misfit: Array) -> Array:
        """Return twice the negative log likelihood, comparable with a standardised density's.

        A ``misfit`` is the further price of finding the variable moved by an experiment.
        """
        if self.tried:
            return self.moved(target, parents, misfit).cost
        outcome, own = self._outcome(target), self._rows(target, parents)
        loss = coefficients(outcome, self.terms, self._chosen(parents), own, self.levels.widest)[1]
        if self.seen is not None:
            loss += self._beyond_its_rows(target, parents, own)
        return 2 * self.sample.n * (loss + self._log_step(target))

    def moved(self, target: Array, parents: Array, misfit: Array) -> Moved:
        """Find the tables in which a variable has other odds or another rate, or no parents."""
        assert self.tried
        outcome, tried, (shares, n) = self._outcome(target), self.tried, self.sample
        g, w, chosen = len(tried.sizes), self.levels.widest, self._chosen(parents)
        stated, held, base = (mask[:, target] for mask in (tried.stated, tried.held, tried.base))
        rows, is_set = n * jax.ops.segment_sum(shares, tried.source, g), stated & ~base | held
        price = outcome.sloped(w).sum() * jnp.log1p(rows) + tried.doubt + misfit
        constants = constant_losses(outcome) + self._log_step(target)

        def by_table(loss: Array) -> Array:
            return 2 * n * jax.ops.segment_sum((loss + constants) * shares, tried.source, g)

        def shifted(predictors: Array) -> Array:
            return by_table(shifted_losses(outcome, predictors, self.sample, tried.source, g))

        alone = shifted(self._constant(outcome, self.sample))

        def judge(count: Array, last: tuple[Array, Moved]) -> tuple[Array, Moved]:
            """Improve two starts: that no table was moved unless known to be, and that all were."""
            moved = jnp.where(count == 2, is_set | ~base & ~tried.is_closed, last[0])
            usual = self._among(~moved[tried.source])
            predictors = coefficients(outcome, self.terms, chosen, usual, w)[0] @ self.terms.rows
            common, coupled = by_table(losses(outcome, predictors)[0]), shifted(predictors)
            own = jnp.fmin(coupled, alone)
            # Set each table beside the other undisturbed ones, as if it were not among them.
            gains = (common - own) * usual.n / jnp.maximum(usual.n + (2 * moved - 1) * rows, 1)
            # A value that was held costs what any standardised one does.
            costs = jnp.where(held, rows, own + jnp.where(is_set, 0, price))
            is_cut = moved & (held | (alone + 1e-3 * rows < coupled))
            found = Moved(moved, is_cut, gains, jnp.where(moved, costs, common).sum())
            best = select((count == 0) | (found.cost < last[1].cost), found, last[1])
            return is_set | ~(gains <= price) & ~base & ~tried.is_closed, best

        steps = jnp.where(tried.is_closed, 1, 4)
        return lax.fori_loop(0, steps, judge, (is_set, Moved(is_set, is_set, rows, n)))[1]

    def estimates(self, target: Array, parents: Array) -> tuple[Array, Array]:
        """Return a variable's coefficients (w, d + 1) where it is undisturbed, and their errors."""
        own = self._rows(target, parents)
        if tried := self.tried:
            is_set = tried.stated & ~tried.base | tried.held
            own = self._among(~is_set[tried.source, target])
        chosen = self._chosen(parents)
        return with_errors(self._outcome(target), self.terms, chosen, own, self.levels.widest)

    def _beyond_its_rows(self, target: Array, parents: Array, own: Sample) -> Array:
        """Say how much more a row of the whole table loses than one of a family's ``own``.

        Its rows are a sample, whose luck would outweigh the evidence for a direction. A linear
        model can be fitted to every cell, so it shows how much of the parents' gain is that luck.
        """
        outcome, owners, rows = (
            self._outcome(target),
            self.levels.blocks.owners,
            self.terms.rows[:-1],
        )
        centred = rows - (rows @ own.shares)[:, None]
        seen = (centred * own.shares[None]) @ centred.T + 1e-3 * jnp.eye(len(rows))

        def gain(gram: Array) -> Array:
            given, itself = parents[owners], owners == target
            masks = jnp.stack([given, itself, given | itself])
            parts = jnp.where(
                masks[:, :, None] & masks[:, None], gram[None], jnp.eye(len(gram))[None]
            )
            return jnp.log(diagonal(lax.map(cholesky, parts))).sum(axis=1) @ jnp.array([1.0, 1, -1])

        luck = gain(seen) - gain(self.terms.gram + 1e-3 * jnp.eye(len(rows)))
        whole = self._rows(target, parents & False)
        return luck + self._alone(outcome, whole) - self._alone(outcome, own)

    def _outcome(self, target: Array) -> Outcome:
        levels = self.levels
        # A number has no outcome, but a batch takes every branch.
        cells = jnp.where(levels.kinds[target] > Kind.NUMBER, levels.cells[:, target], 1)
        return Outcome(levels.kinds[target], cells, levels.widths[target])

    def _chosen(self, parents: Array) -> Array:
        return parents[self.levels.blocks.owners]

    def _log_step(self, target: Array) -> Array:
        return jnp.where(self.levels.is_category[target], 0, jnp.log(self.steps[target]))

    def _rows(self, target: Array, parents: Array) -> Sample:
        """Return those that have the variable and its ``parents``."""
        if self.seen is None:
            return self.sample
        return self._among((self.seen | ~parents.at[target].set(True)[None]).all(axis=1))

    def _among(self, kept: Array) -> Sample:
        shares = self.sample.shares * (kept + 1e-12)
        return Sample(shares / shares.sum(), jnp.maximum(self.sample.n * shares.sum(), 1))

    def _constant(self, outcome: Outcome, sample: Sample) -> Array:
        null = without_parents(outcome, sample.shares, self.levels.widest)
        return jnp.broadcast_to(null[:, None], (len(null), len(sample.shares)))

    def _alone(self, outcome: Outcome, sample: Sample) -> Array:
        loss = losses(outcome, self._constant(outcome, sample))[0] + constant_losses(outcome)
        return loss @ sample.shares
