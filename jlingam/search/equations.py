"""Variables beside what their parents predict, in the rows that can show it; and their cost."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jlingam.data.layouts import Gaps, Groups
from jlingam.graphs.adaptation import no_adaptation
from jlingam.search.problem import Problem
from jlingam.search.scores import costs
from jlingam.stats.distributions.density import entropy
from jlingam.stats.regression.grouped import regressions

_ROWS_FOR_A_SHAPE = 30  # with so many rows, the shape of a density counts for half
_GAUSSIAN_COST = math.log(2 * math.pi * math.e)


class Equations(NamedTuple):
    """k of them. With groups or gaps, each is divided by its residual's deviation."""

    values: Array  # (k, r)
    fitted: Array  # (k, r)
    shares: Array  # (r,), or with gaps (k, r)
    n: Array  # (), or with gaps (k,)
    log_variance: Array | float = 0.0  # (k,), of what they were divided by, averaged over the rows
    price: Array | float = 0.0  # (k,), of the groups' slopes

    @property
    def residuals(self) -> Array:
        """(k, r)."""
        return self.values - self.fitted

    def rescaled(self, lengths: Array) -> Array:
        """Convert ``lengths`` (k,), given in the columns' deviations, to the units of these."""
        return lengths * jnp.exp(-jnp.asarray(self.log_variance) / 2)

    def each(self, function: Callable[..., Any], *stacks: Array) -> Any:
        """Return ``function(*stacks, shares, n)``, with each equation's own rows."""
        if self.shares.ndim == 1:
            return function(*stacks, self.shares, self.n)

        def of_one(task: tuple[Any, ...]) -> Any:
            found = function(*(row[None] for row in task[0]), *task[1:])
            return jax.tree.map(lambda stack: stack[0], found)

        return lax.map(of_one, (stacks, self.shares, self.n))


def equations(problem: Problem, targets: Array, effects: Array) -> Equations:
    """Set ``targets`` (k,) beside the parents that they have in ``effects`` (k, c)."""
    if isinstance(problem.layout, Groups):
        return _in_groups(problem, targets, effects != 0)
    n = jnp.asarray(problem.criterion.n)
    whole = Equations(problem.columns[targets], effects @ problem.columns, problem.shares, n)
    return (
        _where_seen(problem, targets, effects, whole) if isinstance(problem.layout, Gaps) else whole
    )


def equation_costs(problem: Problem, targets: Array, effects: Array) -> Array:
    """Score the residuals of ``targets`` (k,) with these ``effects`` (k, c)."""
    adapted, n = problem.adapted, problem.criterion.n

    found, allowed = (
        equations(problem, targets, effects),
        adapted or no_adaptation(problem.variables),
    )
    binary, steps = allowed.binary[targets], found.rescaled(allowed.steps[targets])

    def cost(
        binary: Array, steps: Array, values: Array, fitted: Array, shares: Array, n: Array
    ) -> Array:
        if adapted is None:
            return 2 * n * entropy(values - fitted, shares, n)
        return costs(adapted, binary, steps, values, fitted, shares, n)

    if isinstance(problem.layout, Groups):  # each has a noise of its own
        g, rows = len(problem.gram), problem.group_rows
        blocks = (a.reshape(len(a), g, -1).swapaxes(0, 1) for a in (found.values, found.fitted))
        shares = found.shares.reshape(g, -1) * n / rows[:, None]
        total = lax.map(lambda group: cost(binary, steps, *group), (*blocks, shares, rows)).sum(
            axis=0
        )
    else:
        total = found.each(cost, binary, steps, found.values, found.fitted)
    if isinstance(problem.layout, Gaps):
        usual = jnp.where(binary, 2 * math.log(2), _GAUSSIAN_COST)
        total = n * (total + _ROWS_FOR_A_SHAPE * usual) / (found.n + _ROWS_FOR_A_SHAPE)
    return total + jnp.where(binary, 0, n * found.log_variance) + found.price


def _in_groups(problem: Problem, targets: Array, parents: Array) -> Equations:
    (g, c, _), rows, n = problem.gram.shape, problem.group_rows, jnp.asarray(problem.criterion.n)
    slopes, _, variances, price = jax.vmap(regressions, (None, None, 0, 0))(
        problem.gram, rows, targets, parents
    )
    blocks = problem.columns.reshape(c, g, -1)
    values, fitted = (
        (side * lax.rsqrt(variances)[..., None]).reshape(len(targets), -1)
        for side in (blocks[targets], jnp.einsum("kgc,cgr->kgr", slopes, blocks))
    )
    return Equations(values, fitted, problem.shares, n, jnp.log(variances) @ (rows - 1) / n, price)


def _where_seen(problem: Problem, targets: Array, effects: Array, whole: Equations) -> Equations:
    """Take the shape from the rows that have a variable and its parents; the variance from all."""
    assert isinstance(problem.layout, Gaps)
    contrasts = jax.nn.one_hot(targets, len(problem.gram)) - effects
    available = jnp.where(contrasts != 0, 1.0, 0) @ jnp.where(problem.layout.seen.T, 0, 1.0) == 0
    shares = (available + 1e-12) * whole.shares[None]
    kept = shares.sum(axis=1)
    shares = jnp.where(available | (kept[:, None] < 1e-10), shares / kept[:, None], 0)
    values, fitted = (a - jnp.sum(a * shares, axis=1, keepdims=True) for a in whole[:2])
    unit = lax.rsqrt(jnp.sum((values - fitted) ** 2 * shares, axis=1, keepdims=True) + 1e-12)
    variance = jnp.maximum(jnp.sum(contrasts @ problem.gram * contrasts, axis=1), 1e-7)
    return Equations(
        values * unit, fitted * unit, shares, jnp.maximum(whole.n * kept, 1), jnp.log(variance)
    )
