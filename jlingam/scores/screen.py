"""A screen: many small experiments, in which the evidence lies between the tables."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jlingam.data.fields import Experiments
from jlingam.data.table import Table
from jlingam.runtime.lapack import solve
from jlingam.runtime.workarounds import sum_by
from jlingam.scores.interface import Equations, Score, base_score
from jlingam.scores.kernel import Kernel
from jlingam.scores.penalties import screen_penalties
from jlingam.stats import tuning
from jlingam.stats.distributions.moves import (
    find_moves,
    find_moves_on_best_scale,
    responses_to_targets,
    transmission,
)
from jlingam.stats.regression.disturbed import Mechanism
from jlingam.stats.regression.feedback import without_feedback
from jlingam.stats.regression.least_squares import scatter_subset, subset_indices
from jlingam.stats.regression.saturating import Responses, saturating_regression
from jlingam.stats.regression.stepwise import Candidates, stepwise

MOST_PARENTS = tuning.SHORTLIST
_MARGINAL_WEIGHT = 0.3  # in a shortlist, of what a column would gain alone


class _Terms(NamedTuple):
    """What the regressions read of c variables, in g tables of r rows in all."""

    outcomes: Array  # (c, g) the tables' means
    predictors: Array  # (c, g) their moves, and what passes on of the rest
    doubts: Array  # (c, g) see `Responses`
    within: Array  # (c, r) the rows about the means; (c, 0) if each table has one row


class Screen(Score):
    """A variable follows its parents' moves, and as much of their fluctuations as passes on.

    A regression on the values themselves would flatten every slope by the errors of measurement,
    and then take a real response for a side effect. A stated target is cut from its parents. A cost
    reads effects only as marks.

    Attributes:
        experiments: what was done in each table.
        sizes: (g,), the rows that each counts for.
        terms: for the regressions.
        spreads: (m,), the variables' usual ones, which are the units of the slopes.
        transmission: the fraction of a fluctuation that passes on.
        returns: (m, 1, m), with loops, each variable's; see `jlingam.stats.regression.feedback`.
    """

    experiments: Experiments
    sizes: Array
    terms: _Terms
    spreads: Array
    transmission: Array
    returns: Array | None

    @staticmethod
    def of(table: Table, *, is_for_search: bool = False) -> "Screen":
        """Summarise a table. Only a search allows for saturation, and may take another scale.

        The strengths are those that best predict the moves, in the data's own units.
        """
        base, experiments = base_score(table, Kernel(), 0.0), table.experiments
        assert experiments
        counts, source = base.n * base.weights, experiments.source
        sizes = sum_by(counts, source, len(experiments.sizes))
        stated = experiments.stated & (sizes[:, None] > 0)  # a resample may lack a table
        find = find_moves_on_best_scale if is_for_search else find_moves
        found = find(table.values, counts, source, stated)
        passing = transmission(found, counts, source, stated)
        within = (found.rows - found.means[source]) * jnp.sqrt(counts)[:, None]
        terms = _Terms(
            outcomes=found.means.T,
            predictors=(found.moves + passing * (found.means - found.moves)).T,
            doubts=((tuning.SATURATION * found.moves) ** 2 * ~stated).T * is_for_search,
            within=within.T if experiments.has_replicates else within.T[:, :0],
        )
        responds = responses_to_targets(found, stated)
        base = dataclasses.replace(
            base,
            columns=found.rows.T,
            penalties=screen_penalties(base.n, responds, stated.any(axis=0)),
            one_sided=responds > 0.5,
        )
        return Screen(
            **vars(base),
            experiments=experiments,
            sizes=sizes,
            terms=terms,
            spreads=found.spreads,
            transmission=passing,
            returns=None,
        )

    def propose(
        self, response: Array, allowed: Array, required: Array, start: Array, favoured: Array
    ) -> tuple[Array, Array]:
        """Alternate between choosing parents and weighting the tables. Edges come first."""
        is_known = self.experiments.stated.any(axis=1)

        def step(count: Array, last: tuple[Array, Array]) -> tuple[Array, Array]:
            parents = (last[0] != 0) & allowed | required
            slopes, found = self._regression(response, parents)
            weights = found.variance / found.variances
            weights = jnp.where(found.moved & is_known & (count == 0), 1, weights)
            columns, _ = self._shortlist(response, slopes, weights, allowed, parents)
            data = self._responses(response, columns)
            gram = data.gram(weights)
            if data.returns is not None:
                of_terms = jnp.append(0, slopes[columns])
                gram = without_feedback(gram, jnp.asarray(0), of_terms, data.returns)
            candidates = Candidates(allowed[columns], parents[columns], required[columns])
            penalties, n = self.penalties[response, columns], data.sizes.sum()
            chosen, converged = stepwise(
                gram[1:, 1:], gram[0, 1:], gram[0, 0], n, candidates, penalties
            )
            return jnp.zeros_like(start).at[columns].set(chosen), converged

        return lax.fori_loop(0, tuning.STEPS, step, (start, jnp.asarray(True)))

    def refine(
        self, response: Array, allowed: Array, required: Array, start: Array
    ) -> tuple[Array, Array]:
        """Take the cheapest of a proposal and the changes of one parent, until none is cheaper."""
        single = jnp.eye(len(start), dtype=bool) & (allowed & ~required)[None]

        def step(last: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            parents, _, count = last
            proposed, _ = self.propose(response, allowed, required, parents * 1.0, required)
            changed = parents[None] ^ single[self.shortlist(response, parents, allowed)[0]]
            sets = jnp.vstack([parents, (proposed != 0) | required, changed])
            responses = jnp.full(len(sets), response)
            costs = self.regressions(responses, sets)[1].cost + self.penalty(responses, sets)
            best = sets[jnp.argmin(costs)]
            return best, (best == parents).all(), count + 1

        first = (start != 0) & allowed | required, jnp.asarray(False), jnp.asarray(0)
        parents, converged, _ = lax.while_loop(
            lambda last: ~last[1] & (last[2] < 2 * MOST_PARENTS), step, first
        )
        return parents.astype(float), converged

    def deviance(self, responses: Array, effects: Array) -> Array:
        """It includes the penalties of side effects, and if all noise passes on, its shape."""
        slopes, found = self.regressions(responses, effects != 0)

        def shapes() -> Array:
            fits = self.equations_of(responses, slopes, found)
            totals = fits.each(self.noise.costs, responses)
            variances = jnp.sum(fits.residuals**2 * fits.weights, axis=1) + 1e-9
            per_row = self.noise.per_row(responses, totals, fits.n, variances)
            return self.n * (per_row - jnp.log(variances) - 1)

        return found.cost + lax.cond(self.transmission == 1, shapes, lambda: 0 * found.cost)

    def equations(self, responses: Array, effects: Array) -> Equations:
        """Each residual has the variance that it has in the tables where nothing moved."""
        return self.equations_of(responses, *self.regressions(responses, effects != 0))

    def slopes(self, parents: Array) -> tuple[Array, Array]:
        def of_one(task: tuple[Array, Array]) -> tuple[Array, Array]:
            response, parents = task
            slopes, found = self._regression(response, parents)
            columns, used = subset_indices(parents, min(len(parents), MOST_PARENTS))
            data = self._responses(response, columns)
            gram = data.gram(found.variance / found.variances)[1:, 1:] * data.sizes.sum()
            gram = jnp.where(used[:, None] & used[None], gram, jnp.eye(len(used)))
            variances = found.variance * jnp.diag(solve(gram, jnp.eye(len(used))))
            return slopes, scatter_subset(variances, columns, used, len(parents))

        slopes, variances = lax.map(of_one, (jnp.arange(len(parents)), parents))
        units = self.spreads[:, None] / self.spreads[None]
        return slopes * units, variances * units**2

    def regressions(self, responses: Array, parents: Array) -> tuple[Array, Mechanism]:
        """Return the slopes (k, m) of ``responses`` (k,) on ``parents`` (k, m), and mechanisms."""
        return jax.vmap(self._regression)(responses, parents)

    def equations_of(self, responses: Array, slopes: Array, found: Mechanism) -> Equations:
        """Return `equations`, given their `regressions`."""
        source, terms = self.experiments.source, self.terms
        shares = found.variance[:, None] / found.variances
        errors = terms.outcomes[responses] - slopes @ terms.predictors - found.centres
        within = self.columns - terms.outcomes[:, source]
        residuals = (errors * jnp.sqrt(shares))[:, source] + within[responses]
        residuals -= self.transmission * slopes @ within
        weights = jnp.where((found.intact & ~found.moved)[:, source], self.weights[None], 0)
        kept = jnp.maximum(weights.sum(axis=1), 1 / self.n)
        sizes, strongest = lax.top_k(jnp.abs(slopes), min(tuning.SMOOTH_PARENTS, len(within) - 1))
        parents = jnp.where(sizes[..., None] > 0, self.columns[strongest], 0)
        values = self.columns[responses]
        return Equations(
            values, values - residuals, parents, weights / kept[:, None], self.n * kept
        )

    def shortlist(self, response: Array, parents: Array, allowed: Array) -> tuple[Array, Array]:
        """Return the columns (k,) that are worth fitting, and each one's score statistic (m,).

        That is beside the ``parents`` (m,), and less its penalty.
        """
        slopes, found = self._regression(response, parents)
        weights = jnp.where(found.moved, 1, found.variance / found.variances)
        return self._shortlist(response, slopes, weights, allowed, parents)

    def regimes(self, coupling: Array) -> tuple[Array, Array]:
        """As `Disturbed.regimes`. Few tables cut any one loop, so one system stands for all."""
        return self.n[None], jnp.full((*coupling.shape[:-1], 1), self.transmission)

    def _regression(self, response: Array, parents: Array) -> tuple[Array, Mechanism]:
        columns, used = subset_indices(parents, min(len(parents), MOST_PARENTS))
        data = self._responses(response, columns)
        slopes, found = saturating_regression(data, jnp.append(False, used))
        return scatter_subset(slopes[1:], columns, used, len(parents)), found

    def _responses(self, response: Array, columns: Array) -> Responses:
        """Gather a variable and the ``columns`` (k,) that may predict it."""
        experiments, terms = self.experiments, self.terms
        is_cut = experiments.known_targets(response, self.misfit_penalty).known
        within = jnp.vstack([terms.within[response], self.transmission * terms.within[columns]])
        within *= ~is_cut[experiments.source[None, : within.shape[1]]]
        penalties = experiments.target_penalty + self.misfit_penalty
        returns = self.returns
        if returns is not None:
            returns = jnp.append(0, self.transmission * returns[response, 0, columns])
        return Responses(
            sizes=jnp.where(is_cut, 0, self.sizes),
            means=jnp.vstack([terms.outcomes[response], terms.predictors[columns]]),
            within=within @ within.T,
            doubts=jnp.pad(terms.doubts[columns], ((1, 0), (0, 0))),
            penalties=jnp.where(experiments.is_closed, jnp.inf, penalties),
            returns=returns,
        )

    def _shortlist(
        self, response: Array, slopes: Array, weights: Array, allowed: Array, parents: Array
    ) -> tuple[Array, Array]:
        """As `shortlist`: the ``parents``, and those that would gain most beside or for them."""
        terms, source = self.terms, self.experiments.source[: self.terms.within.shape[1]]
        is_used = ~self.experiments.stated[:, response]
        rows, within = self.sizes * weights * is_used, self.transmission * terms.within
        # The residual and then the outcome itself, between the tables and about their means.
        both = jnp.stack([slopes, jnp.zeros_like(slopes)])
        between = terms.outcomes[response, None] - both @ terms.predictors
        about = jnp.where(is_used[None, source], terms.within[response, None] - both @ within, 0)
        products = (between * rows[None]) @ terms.predictors.T + about @ within.T
        variances = (between**2 @ rows + jnp.sum(about**2, axis=1)) / self.n + 1e-9
        information = terms.predictors**2 @ rows + jnp.sum(within**2, axis=1) + 1
        beside, alone = products**2 / variances[:, None] / information[None]
        beside -= self.penalties[response]
        merits = beside + _MARGINAL_WEIGHT * alone
        merits = jnp.where(parents, jnp.inf, jnp.where(allowed, merits, -jnp.inf))
        return lax.top_k(merits, min(len(merits), MOST_PARENTS))[1], jnp.minimum(beside, 0)
