"""What a count, a category or a two-part variable costs given its parents."""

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
from jlingam.runtime.precision import rounding_ridge
from jlingam.runtime.workarounds import diagonal, sum_by
from jlingam.stats.regression.families import Response, losses, null_predictors
from jlingam.stats.regression.generalised import (
    DesignMatrix,
    RowWeights,
    constant_losses,
    fit_glm,
    fit_glm_with_errors,
    shifted_losses,
)
from jlingam.stats.regression.two_part import Amounts, fit_amounts

CATEGORY_RIDGE = 1e-4  # on a category's terms, which others may determine


class DiscreteMechanism(NamedTuple):
    """How experiments changed one variable. All but the last are (tables,)."""

    moved: Array  # whether it was disturbed
    is_cut: Array  # off from its parents
    gains: Array  # of being moved, on the scale of twice the log likelihood
    cost: Array


class Discrete(Result):
    """One population's negative binomial, multinomial and proportional odds models.

    A two-part variable is logistic for whether it is at its point mass, and otherwise a number.

    Attributes:
        levels: the variables' cells and kinds.
        terms: the columns that may predict them.
        sample: the rows.
        steps: (m,), one count in the variable's deviations.
        seen: (r, m), if cells are missing.
        experiments: what was done in each table, if anything.
    """

    levels: Levels
    terms: DesignMatrix
    sample: RowWeights
    steps: Array
    seen: Array | None
    experiments: Experiments | None

    @staticmethod
    def of(table: Table, wide: Table) -> "Discrete":
        """Summarise a ``table``, given the ``wide`` one of its terms."""
        levels = table.levels
        assert levels
        owners = levels.blocks.owners
        rows = wide.compressed()
        ridges = jnp.where(levels.is_category[owners], CATEGORY_RIDGE, rounding_ridge(1e-6))
        gram = rows.T @ rows + jnp.diag(ridges)
        ranges = jnp.where(levels.widths > 1, 1, levels.ends[:, 1] - levels.ends[:, 0])
        units = jnp.where(levels.is_category[owners], wide.scale / ranges[owners], 1)
        return Discrete(
            levels=levels,
            terms=DesignMatrix(
                jnp.vstack([wide.values.T, jnp.ones(len(wide.values))]), gram, units
            ),
            sample=RowWeights(table.row_weights, jnp.asarray(table.n, float)),
            steps=levels.steps / table.scale,
            seen=table.gaps.seen if table.gaps else None,
            experiments=table.experiments,
        )

    @property
    def kinds(self) -> Array:
        """(c,), each variable's `Kind`, which is the same in all of a stack of populations."""
        return jnp.atleast_2d(self.levels.kinds)[0]

    def deviance(self, response: Array, parents: Array, misfit_penalty: Array) -> Array:
        """Return twice the negative log likelihood, comparable with a standardised density's.

        With experiments, it includes the penalties of the targets that are found.
        """
        is_two_part = self.levels.kinds[response] == Kind.TWO_PART
        of_amounts = lax.cond(is_two_part, self._of_amounts, lambda *_: 0.0, response, parents)
        if self.experiments:
            return self.mechanism(response, parents, misfit_penalty).cost + of_amounts
        outcome, cases = self._outcome(response), self._complete_cases(response, parents)
        _, loss = fit_glm(outcome, self.terms, self._terms_of(parents), cases, self.levels.widest)
        if self.seen is not None:
            loss += self._sampling_correction(response, parents, cases)
        return 2 * self.sample.n * (loss + self._log_step(response)) + of_amounts

    def mechanism(
        self, response: Array, parents: Array, misfit_penalty: Array
    ) -> DiscreteMechanism:
        """Find the tables in which a variable has other odds or another rate, or no parents."""
        assert self.experiments
        design = self.experiments.known_targets(response, misfit_penalty)
        source = self.experiments.source
        outcome, chosen = self._outcome(response), self._terms_of(parents)
        g, w, (weights, n) = len(design.stated), self.levels.widest, self.sample
        sizes = n * sum_by(weights, source, g)
        penalty = outcome.has_slopes(w).sum() * jnp.log1p(sizes) + design.penalty
        constants = constant_losses(outcome) + self._log_step(response)
        known, is_open = design.known, ~design.base & ~design.is_closed

        def by_table(loss: Array) -> Array:
            return 2 * n * sum_by((loss + constants) * weights, source, g)

        def if_shifted(predictors: Array) -> Array:
            return by_table(shifted_losses(outcome, predictors, self.sample, source, g))

        cut_off = if_shifted(self._intercepts(outcome, self.sample))

        def improve(
            last: tuple[Array, Array, DiscreteMechanism],
        ) -> tuple[Array, Array, DiscreteMechanism]:
            """Take two steps from the known targets alone, and two from all that may be."""
            count, moved, best = last
            moved = jnp.where(count == 2, known | is_open, moved)
            usual = self.sample.among(~moved[source])
            predictors = fit_glm(outcome, self.terms, chosen, usual, w)[0] @ self.terms.rows
            common, shifted = by_table(losses(outcome, predictors)[0]), if_shifted(predictors)
            if_moved = jnp.fmin(shifted, cut_off)
            # Set each table beside the other undisturbed ones, as if it were not among them.
            rows = jnp.maximum(usual.n + jnp.where(moved, sizes, -sizes), 1)
            gains = (common - if_moved) * usual.n / rows
            # A value that was held costs what any standardised one does.
            costs = jnp.where(design.held, sizes, if_moved + jnp.where(known, 0, penalty))
            is_cut = moved & (design.held | (cut_off + 1e-3 * sizes < shifted))
            found = DiscreteMechanism(moved, is_cut, gains, jnp.where(moved, costs, common).sum())
            best = select((count == 0) | (found.cost < best.cost), found, best)
            moved = known | ~(gains <= penalty) & is_open
            is_repeated = (count % 2 == 0) & (moved == best.moved).all()
            return count + 1 + is_repeated, moved, best

        blank = DiscreteMechanism(moved=known, is_cut=known, gains=sizes, cost=n)
        steps, start = jnp.where(design.is_closed, 1, 4), (jnp.asarray(0), known, blank)
        return lax.while_loop(lambda last: last[0] < steps, improve, start)[2]

    def estimates(self, response: Array, parents: Array) -> tuple[Array, Array]:
        """Return a variable's coefficients (w, d + 1) where it is undisturbed, and their errors."""
        chosen, cases = self._terms_of(parents), self._undisturbed_cases(response, parents)
        return fit_glm_with_errors(
            self._outcome(response), self.terms, chosen, cases, self.levels.widest
        )

    def coefficients(self, response: Array, parents: Array, cases: RowWeights) -> Array:
        """Return a variable's coefficients (w, d + 1) in these ``cases``."""
        outcome, chosen = self._outcome(response), self._terms_of(parents)
        return fit_glm(outcome, self.terms, chosen, cases, self.levels.widest)[0]

    def amounts(self, response: Array, parents: Array, cases: RowWeights) -> Amounts:
        """Regress a two-part variable's values off its point mass, in these ``cases``."""
        is_amount, terms = self.levels.cells[:, response] > 0, self.terms.rows[:-1]
        seen = None if self.seen is None else self.seen[:, response]
        return fit_amounts(terms, response, self._terms_of(parents), is_amount, seen, cases)

    def _of_amounts(self, response: Array, parents: Array) -> Array:
        """Return the deviance of a two-part variable's values off its point mass.

        It leaves out those of its stated experiments, which its parents may not have caused.
        """
        is_amount = self.levels.cells[:, response] > 0
        usual = self._undisturbed_cases(response, jnp.zeros_like(parents))
        entropy = self.amounts(
            response, parents, self._undisturbed_cases(response, parents)
        ).entropy
        rows = usual.n if self.experiments else self.sample.n
        return 2 * rows * (usual.weights @ is_amount) * entropy

    def _sampling_correction(self, response: Array, parents: Array, cases: RowWeights) -> Array:
        """Return how much more a row of the whole table loses than one of the complete ``cases``.

        They are a sample, whose luck would outweigh the evidence for a direction. A linear model
        can be fitted to every cell, so it shows how much of the parents' gain is that luck.
        """
        outcome, rows = self._outcome(response), self.terms.rows[:-1]
        identity = jnp.eye(len(rows))
        causes, effect = self._terms_of(parents), self.levels.blocks.owners == response
        masks = jnp.stack([causes, effect, causes | effect])

        def mutual_information(gram: Array) -> Array:
            steadied = gram + 1e-3 * identity
            parts = jnp.where(masks[:, :, None] & masks[:, None], steadied[None], identity[None])
            of_causes, of_effect, of_both = jnp.log(diagonal(lax.map(cholesky, parts))).sum(axis=1)
            return of_causes + of_effect - of_both

        centred = rows - (rows @ cases.weights)[:, None]
        in_cases = mutual_information((centred * cases.weights[None]) @ centred.T)
        luck = in_cases - mutual_information(self.terms.gram)
        seen = self._complete_cases(response, jnp.zeros_like(parents))
        return luck + self._null_loss(outcome, seen) - self._null_loss(outcome, cases)

    def _outcome(self, response: Array) -> Response:
        levels = self.levels
        # A number has no outcome, but a batch takes every branch.
        kind = levels.kinds[response]
        cells = jnp.where(kind > Kind.NUMBER, levels.cells[:, response], 1)
        kind = jnp.where(kind == Kind.TWO_PART, Kind.UNORDERED, kind)
        return Response(kind, cells, levels.widths[response] + 1 if levels.has_dummies else None)

    def _terms_of(self, variables: Array) -> Array:
        return variables[self.levels.blocks.owners]

    def _log_step(self, response: Array) -> Array:
        """Return what turns the log probability of a count into a log density."""
        is_count = self.levels.kinds[response] <= Kind.COUNT
        return jnp.where(is_count, jnp.log(self.steps[response]), 0)

    def _complete_cases(self, response: Array, parents: Array) -> RowWeights:
        return usual_cases(self.sample, self.seen, None, response, parents)

    def _undisturbed_cases(self, response: Array, parents: Array) -> RowWeights:
        return usual_cases(self.sample, self.seen, self.experiments, response, parents)

    def _intercepts(self, outcome: Response, sample: RowWeights) -> Array:
        """Return the linear predictors (w, r) of the model without parents."""
        null = null_predictors(outcome, sample.weights, self.levels.widest)
        return jnp.broadcast_to(null[:, None], (len(null), len(sample.weights)))

    def _null_loss(self, outcome: Response, sample: RowWeights) -> Array:
        loss = losses(outcome, self._intercepts(outcome, sample))[0] + constant_losses(outcome)
        return loss @ sample.weights


def usual_cases(
    sample: RowWeights,
    seen: Array | None,
    experiments: Experiments | None,
    response: Array,
    parents: Array,
) -> RowWeights:
    """Return the rows of a ``sample`` that show a variable's usual equation.

    Those are the rows in which no stated experiment acted on it; or if only some cells were
    ``seen`` (r, m), the rows that have it and its ``parents`` (m,).
    """
    if experiments:
        is_disturbed = experiments.known_targets(response, jnp.zeros(())).known
        return sample.among(~is_disturbed[experiments.source])
    if seen is None:
        return sample
    return sample.among((seen | ~parents.at[response].set(True)[None]).all(axis=1))


def discrete_models(table: Table, wide: Table) -> Discrete:
    """Return those of a ``table`` and its ``wide`` terms, for g groups or one population."""
    if table.groups:
        return jax.vmap(Discrete.of)(table.by_group(), wide.by_group())
    return jax.tree.map(lambda field: field[None], Discrete.of(table, wide))


def experiment_mechanisms(
    models: Discrete, parents: Array, misfit_penalty: Array
) -> DiscreteMechanism:
    """Return how experiments changed each variable of the ``models``, given its ``parents``."""
    discrete = jax.tree.map(lambda stack: stack[0], models)
    tasks = jnp.arange(len(parents)), parents
    return lax.map(lambda task: discrete.mechanism(*task, misfit_penalty), tasks)
