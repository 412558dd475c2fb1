"""What a search asks of a score, and what a score asks of a model of the noise.

Of a table's c columns the first m are variables; any others are their past, which may affect them.
A variable's ``effects`` (c,) are nonzero for its parents. Their values are slopes in some scores,
and mere marks in others.
"""

from collections.abc import Callable
from typing import ClassVar, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jlingam.base.result import Result, static
from jlingam.data.table import Table
from jlingam.scores.discrete import Discrete
from jlingam.scores.penalties import search_penalties, total_penalty
from jlingam.stats.scaling import unit_variance

Output = TypeVar("Output")

_RESOLUTION = 2.0**-14  # well above float32's rounding of a mean cost


class Equations(NamedTuple):
    """k variables beside what their parents predict."""

    values: Array  # (k, r)
    fitted: Array  # (k, r)
    parents: Array  # (k, p, r) each one's strongest parents; rows of zeros if it has fewer
    weights: Array  # (r,), or (k, r) if each equation holds in rows of its own
    n: Array  # (), or (k,)

    @property
    def residuals(self) -> Array:
        """(k, r)."""
        return self.values - self.fitted

    def each(self, function: Callable[..., Output], *stacks: Array) -> Output:
        """Return ``function(*stacks, equations)``, for a function that needs common weights (r,).

        If the weights differ, it is called on one equation at a time, with its row of each stack.
        """
        if self.weights.ndim == 1:
            return function(*stacks, self)

        def of_one(task: tuple[tuple[Array, ...], Equations]) -> Output:
            rows, (values, fitted, parents, weights, n) = task
            single = Equations(values[None], fitted[None], parents[None], weights, n)
            found = function(*(row[None] for row in rows), single)
            return jax.tree.map(lambda stack: stack[0], found)

        return lax.map(of_one, (stacks, self))


class Noise(Result):
    """How a variable scatters about what its parents predict. A new one needs `costs` alone."""

    # An estimated density is slow and rewards chance. So with one, the last choice of parents is by
    # stepwise regression (`Score.refine`), and not by comparing `costs`.
    is_estimated: ClassVar[bool] = False

    def costs(self, responses: Array, fits: Equations) -> Array:
        """Return -2 log likelihood (k,) of ``responses`` (k,), by ``fits`` with common weights."""
        raise NotImplementedError

    def for_lengths(self, *lengths: int) -> "Noise":
        """Return this noise, ready for residuals of these lengths. A fit calls it first."""
        return self

    def negentropy(self, unit: Array, weights: Array) -> Array:
        """Return the mean log density of each row (..., r) as noise, up to a constant."""
        rows = unit_variance(unit.reshape(-1, len(weights)), weights)
        zeros = jnp.zeros_like(rows)
        without_parents = Equations(rows, zeros, zeros[:, None], weights, jnp.asarray(0.5))
        means = self.costs(jnp.zeros(len(rows), int), without_parents)  # since 2n is 1
        # Rounding must not choose between directions that tie.
        return -(jnp.rint(means / _RESOLUTION) * _RESOLUTION).reshape(unit.shape[:-1])

    def per_row(self, responses: Array, costs: Array, n: Array, variance: Array) -> Array:
        """Estimate the cost (k,) of a row of the whole table, from the ``costs`` of n (k,) rows."""
        return costs / n


class Score(Result):
    """A summary of a table, which can `propose` a variable's parents and judge them.

    Attributes:
        columns: (c, r), standardised.
        weights: (r,), which sum to 1.
        n: the size of the sample.
        rows: the table's rows, whatever their weights. The effort of a search follows it.
        noise: what judges a residual.
        penalties: (m, c), of each edge; see `jlingam.scores.penalties`.
        misfit_penalty: the part of each that is due to the model's misfit.
        discrete: the models of any variables that are not plain numbers, stacked over g groups or
            one population.
        one_sided: (m, m), any pairs in which j seems to affect i, and no edge i -> j would show it.
            A line shows from either end; a U does not, nor a response to a knock-out.
        work: about how many values one cost reads.
    """

    columns: Array
    weights: Array
    n: Array
    rows: Array
    noise: Noise
    penalties: Array
    misfit_penalty: Array
    discrete: Discrete | None
    one_sided: Array | None
    work: int = static()

    def propose(
        self, response: Array, allowed: Array, required: Array, start: Array, favoured: Array
    ) -> tuple[Array, Array]:
        """Choose parents quickly: their effects (c,), and whether the choice converged.

        The masks and the effects to ``start`` from are (c,). If only some columns can be tried,
        the ``favoured`` are among them.
        """
        raise NotImplementedError

    def refine(
        self, response: Array, allowed: Array, required: Array, start: Array
    ) -> tuple[Array, Array]:
        """As `propose`, with the care that the last choice of parents deserves."""
        return self.propose(response, allowed, required, start, required)

    def deviance(self, responses: Array, effects: Array) -> Array:
        """Return -2 log likelihood (k,) of ``responses`` (k,) as numbers, given ``effects``."""
        raise NotImplementedError

    def penalty(self, responses: Array, effects: Array) -> Array:
        """Return what those edges add (k,) to the cost; see `jlingam.scores.costs`."""
        return total_penalty(self.penalties[responses], effects != 0, self.n)

    def equations(self, responses: Array, effects: Array) -> Equations:
        """Return ``responses`` (k,) beside what their proposed ``effects`` (k, c) predict."""
        raise NotImplementedError

    def slopes(self, parents: Array) -> tuple[Array, Array]:
        """Return one population's slopes on ``parents`` (m, c), and their robust variances."""
        raise NotImplementedError


def base_score(table: Table, noise: Noise, penalty_per_row: Array | float) -> Score:
    """Return the fields that every score has. Each edge costs n * ``penalty_per_row`` more."""
    n = jnp.asarray(table.n, float)
    return Score(
        columns=table.values.T,
        weights=table.row_weights,
        n=n,
        rows=jnp.asarray(table.rows, int),
        noise=noise,
        penalties=search_penalties(table, n * penalty_per_row),
        misfit_penalty=n * penalty_per_row,
        discrete=None,
        one_sided=None,
        work=len(table.values),
    )
