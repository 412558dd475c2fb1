"""What a search over orders works on, and how a variable chooses its parents in it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jlingam.data.layouts import Gaps, Groups, Layout
from jlingam.data.table import Table
from jlingam.graphs.adaptation import Adaptation
from jlingam.graphs.orders import oldest_first, positions, widened
from jlingam.graphs.prior import Prior
from jlingam.runtime.compiling import compiled
from jlingam.runtime.lapack import cholesky, invert_lower
from jlingam.search.reading import reading
from jlingam.stats.regression.grouped import shared_predictors
from jlingam.stats.regression.least_squares import regress_on_parents, spread
from jlingam.stats.regression.stepwise import Criterion, stepwise
from jlingam.stats.scaling import row_shares

_LENIENCE = 0.6
_CLEAR = 1.5  # standard errors
_SHORTEST_LIST, _LONGEST_LIST = 16, 64


class Problem(NamedTuple):
    """Standardised data, and the rules of the search.

    The first m of the c columns are variables. Any others are their past, which may affect them.
    """

    columns: Array  # (c, r)
    weights: Array | None  # (r,)
    rows: Array  # how many of the r are not padding
    gram: Array  # (c, c), or with groups (g, c, c)
    criterion: Criterion
    prior: Prior | None
    adapted: Adaptation | None  # None for the plain model
    layout: Layout
    markups: Array | None  # (m, c), how many times the price each edge costs

    @property
    def variables(self) -> int:
        """m."""
        return self.layout.variables(len(self.columns))

    @property
    def shares(self) -> Array:
        """(r,), the weights, even if they are equal."""
        return row_shares(self.columns.shape[1], self.weights)

    @property
    def group_rows(self) -> Array:
        """(g,), how many rows count in each group."""
        return self.criterion.n * self.shares.reshape(len(self.gram), -1).sum(axis=1)


@compiled()
def problem_of(table: Table, prior: Prior | None, adapted: Adaptation | None) -> Problem:
    """Read the table for a search."""
    table = reading(table, adapted) if adapted else table
    n, rows, layout = jnp.asarray(table.n).astype(int), table.compressed(), table.layout
    # The first term is for the slope, which in groups has a price of its own.
    price = (0 if isinstance(layout, Groups) else jnp.log(n)) + jnp.log(table.values.shape[1])
    criterion = Criterion(n, price + (n * adapted.price if adapted else 0))
    markups = None
    if isinstance(layout, Gaps):  # a pair shows its evidence only in the rows that have both
        markups = 1 / jnp.maximum(
            layout.together(row_shares(len(layout.seen), table.weights)), 1 / n
        )
    columns, gram = table.values.T, rows.mT @ rows
    return Problem(
        columns, table.weights, table.rows, gram, criterion, prior, adapted, layout, markups
    )


def refit(problem: Problem, effects: Array, targets: Array, allowed: Array, mover: Array) -> Array:
    """Choose parents for ``targets`` (k,) among ``allowed`` (k, m), and return effects (k, c).

    In groups an effect is just 1 for a parent, since each group has its own.
    """
    c, prior = len(problem.columns), problem.prior
    # An order hardly depends on the weakest of a series' many lagged parents.
    longest = _LONGEST_LIST if c == problem.variables else _LONGEST_LIST // 2
    family = (effects[mover] != 0) | (jnp.arange(c) == mover)

    def choose(target: Array, allowed: Array) -> Array:
        required = jnp.zeros_like(allowed)
        if prior is not None:
            allowed &= ~prior.no_edge[target]
            required = prior.edge[target] & allowed
        allowed, required = widened(allowed, c, True), widened(required, c, False)
        current = effects[target] != 0
        masks = allowed, current, required
        if isinstance(problem.layout, Groups):
            return regress_in_groups(problem, target, masks).astype(float)
        listed = shortlist(
            problem, target, effects[target], allowed, 2 * (current | required) + family, longest
        )
        return regress(problem, target, own_products(problem, target), listed, masks)[1]

    return jax.vmap(choose)(targets, allowed)


def prices(problem: Problem, targets: Array, effects: Array) -> Array:
    """Price the parents that ``targets`` (k,) have in ``effects`` (k, c)."""
    sizes = (effects != 0).sum(axis=1)
    if problem.markups is None:
        return problem.criterion.penalty(sizes)
    markups = jnp.sum(problem.markups[targets], axis=1, where=effects != 0)
    return problem.criterion.penalty(sizes) * markups / jnp.maximum(sizes, 1)


def effects_of(table: Table, parents: Array) -> Array:
    """Return the effects (m, c) that a search would hold for ``parents`` (m, c)."""
    if isinstance(table.layout, Groups):
        return parents.astype(float)
    return regress_on_parents(table.compressed(), parents)


def clear_effects(problem: Problem, order: Array) -> Array | None:
    """Regress each variable on all that precedes it, and keep the effects (m, c) that stand out.

    They are a start for a time series with enough rows, and otherwise ``None``. Its past values
    resemble one another, so adding them one by one can settle on a proxy.
    """
    c, length = problem.columns.shape
    if c == len(order) or length <= 2 * c:
        return None
    places = oldest_first(order, c)
    whitener = invert_lower(cholesky(problem.gram[places][:, places] + 1e-5 * jnp.eye(c)))
    squares = whitener**2
    is_clear = jnp.tril(
        problem.criterion.n * squares > _CLEAR**2 * (squares.cumsum(axis=0) - squares), -1
    )
    effects, back = (
        jnp.where(is_clear, -whitener / jnp.diag(whitener)[:, None], 0),
        positions(places),
    )
    return effects[back[: len(order)]][:, back]


def own_products(problem: Problem, target: Array) -> Array:
    """Return a variable's mean products (c + 1,) with every column, and with itself."""
    return jnp.append(problem.gram[target], problem.gram[target, target])


def shortlist(
    problem: Problem,
    target: Array,
    effects: Array,
    allowed: Array,
    wanted: Array,
    longest: int = _LONGEST_LIST,
) -> tuple[Array, Array]:
    """Choose the columns for a stepwise regression: ``wanted`` ones, then promising ones.

    Returns their indices (k,), and which of them count: padding lengthens k, but not the list.
    """
    m, length = problem.columns.shape
    room = min(m, max(_SHORTEST_LIST, min(longest, length // 8)))
    if m <= _SHORTEST_LIST:
        return jnp.arange(m), jnp.ones(m, bool)
    width = jnp.clip(problem.rows // 8, _SHORTEST_LIST, longest)

    def ranked() -> Array:
        correlations = problem.gram[target]
        promise = jnp.abs(correlations - effects @ problem.gram) + 0.1 * jnp.abs(correlations)
        return lax.top_k(jnp.where(allowed, promise + 4 * wanted, -1), room)[1]

    if room < m:
        return ranked(), jnp.arange(room) < width
    everyone = jnp.ones(m, bool)
    return jnp.arange(m), lax.cond(
        width < m, lambda: everyone.at[ranked()].set(jnp.arange(m) < width), lambda: everyone
    )


def regress(
    problem: Problem,
    target: Array,
    cross: Array,
    listed: tuple[Array, Array],
    masks: tuple[Array, Array, Array],
) -> tuple[Array, Array, Array]:
    """Run `stepwise` on a `shortlist`, and return its results at full width (c,).

    ``cross`` is as `own_products`, and ``masks`` are the allowed, starting and required columns.
    """
    gram, c, (columns, counted) = problem.gram, len(problem.gram), listed
    block = gram if len(columns) == c else gram[columns][:, columns]
    edge = cross[jnp.append(columns, c)]
    tableau = jnp.vstack([jnp.column_stack([block, edge[:-1]]), edge])
    allowed, start, required = (mask[columns] & counted for mask in masks)
    markups = None if problem.markups is None else problem.markups[target][columns]
    chosen, effects, ended = stepwise(
        tableau, allowed, start, required, problem.criterion, _LENIENCE, markups
    )
    return spread(chosen, columns, chosen, c) | masks[2], spread(effects, columns, chosen, c), ended


def regress_in_groups(problem: Problem, target: Array, masks: tuple[Array, Array, Array]) -> Array:
    """As `regress`, for the parents (c,) that all groups share."""
    price = jnp.asarray(problem.criterion.price)
    return shared_predictors(problem.gram, problem.group_rows, target, masks, price)
