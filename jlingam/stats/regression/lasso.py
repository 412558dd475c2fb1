"""The lasso and its relatives on compressed rows; see `least_squares`."""

from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaln

from jlingam.runtime.implicit import Equations, root, solved
from jlingam.stats.regression.least_squares import (
    least_squares,
    scatter_subset,
    subset_indices,
    sweep_operator,
    sweep_to,
)

_KNOTS_PER_COLUMN = 4


class PathCriterion(NamedTuple):
    """The BIC that chooses among the models on a path.

    With many candidates for the rows, plain BIC is drawn towards a saturated model. The other two
    criteria then allow n/2 predictors at most, and penalise the search among p candidates:

    - ``"extended"`` adds 2 gamma log C(p, k) (Chen and Chen 2008), if p is at least n/2;
    - ``"strict"`` always adds 2 k log p, a penalty that does not fall as k grows. It is for the
      end of a screening, whose survivors were picked for fitting the same noise.
    """

    n: Array | int  # the rows of the table
    candidates: Array | int  # the predictors that there were to choose from, before any screening
    kind: Literal["plain", "extended", "strict"] = "extended"

    @property
    def is_wide(self) -> Array:
        """Whether the criterion has to guard against a saturated model."""
        return jnp.asarray(2 * self.candidates >= self.n) & (self.kind != "plain")

    @property
    def max_size(self) -> Array:
        """How many predictors a model may have."""
        return jnp.where(self.is_wide, self.n // 2, self.candidates)

    def bic(self, mean_square: Array, size: Array) -> Array:
        """Return n log(mean_square) + size log n, and any penalty for the search."""
        fit = self.n * jnp.log(jnp.maximum(mean_square, 1e-30))
        penalty = size * jnp.log(self.n) + self._search_penalty(size)
        return jnp.where(size <= self.max_size, fit + penalty, jnp.inf)

    def _search_penalty(self, size: Array) -> Array:
        p = jnp.maximum(self.candidates, 2)
        if self.kind == "strict":
            return 2 * size * jnp.log(p)
        gamma = jnp.where(self.is_wide, jnp.maximum(0, 1 - jnp.log(self.n) / (2 * jnp.log(p))), 0)
        left_out = jnp.maximum(p - size, 0)
        log_subsets = gammaln(p + 1.0) - gammaln(size + 1.0) - gammaln(left_out + 1.0)
        return 2 * gamma * log_subsets


class Knots(NamedTuple):
    """A lasso path. It is linear between knots, and the rows after its end repeat the last."""

    penalties: Array  # (knots,)
    coefficients: Array  # (knots, p)
    bic: Array  # (knots,)
    finished: Array  # whether the path ended before the cap on knots

    @property
    def best(self) -> Array:
        """(p,), the coefficients of least BIC."""
        return self.coefficients[jnp.argmin(self.bic)]


class _Screening(NamedTuple):
    kept: Array  # (p,)
    basis: Array  # (slots, r), orthonormal, of the kept columns
    residual: Array  # (r,) of the target on them
    continues: Array


class _Knot(NamedTuple):
    tableau: Array  # (p, p) the Gram matrix, with the active columns swept in
    signs: Array  # (p,) zero outside the active set
    coefficients: Array  # (p,)
    penalty: Array
    last: Array  # the column that has just entered or left
    number: Array
    finished: Array


def lasso_knots(rows: Array, target: Array, allowed: Array, criterion: PathCriterion) -> Knots:
    """Return the exact path of min |target - rows b|^2 / 2 + penalty |b|_1, as the penalty falls.

    This is LARS with drops (Efron et al. 2004). ``rows`` is (r, p) and ``allowed`` is (p,).
    """
    # Once n - 1 predictors fit exactly, only rounding lets another in.
    max_size = jnp.minimum(criterion.max_size, criterion.n - 1)
    penalties, path, ended = solved(_homotopy, _at_knots, rows, target, allowed, max_size)
    return knots_with_bic(rows, target, penalties, path, ended, criterion)


def knots_with_bic(
    rows: Array,
    target: Array,
    penalties: Array,
    path: Array,
    ended: Array,
    criterion: PathCriterion,
) -> Knots:
    """Return a ``path`` (knots, p) of coefficients, with the BIC of each."""
    mean_squares = jnp.sum((target[None, :] - path @ rows.T) ** 2, axis=1)
    return Knots(penalties, path, criterion.bic(mean_squares, (path != 0).sum(axis=1)), ended)


def _homotopy(rows: Array, target: Array, allowed: Array, max_size: Array) -> tuple[Array, ...]:
    """Return the penalties (knots,), the coefficients (knots, p), and whether the path ended."""
    p = rows.shape[1]
    cap = _KNOTS_PER_COLUMN * p + 2
    gram = rows.T @ rows
    resolution = 10 * jnp.finfo(rows.dtype).eps * jnp.diag(gram)
    column = jnp.arange(p)

    def advance(carry: tuple[_Knot, Array, Array]) -> tuple[_Knot, Array, Array]:
        knot, penalties, path = carry
        active = knot.signs != 0
        correlation = (target - rows @ knot.coefficients) @ rows
        # Per unit fall of the penalty, active coefficients rise and other correlations fall by:
        rate = knot.tableau @ knot.signs * jnp.where(active, -1, 1)
        # A column enters when its correlation meets the penalty, on the upper or the lower side.
        sides = jnp.array([[1.0], [-1.0]])
        closing = 1 - sides * rate[None]
        gaps = jnp.maximum(knot.penalty - sides * correlation[None], 0)
        meets = jnp.where(closing > 1e-6, gaps / closing, jnp.inf)
        can_enter = allowed & (jnp.diag(knot.tableau) > resolution)
        until_entry = jnp.where(can_enter, meets.min(axis=0), jnp.inf)
        # It leaves when its coefficient reaches zero.
        is_shrinking = (rate * knot.signs < 0) & (column != knot.last)
        until_exit = jnp.where(is_shrinking, -knot.coefficients / rate, jnp.inf)
        events = jnp.where(active, until_exit, until_entry)
        k = jnp.argmin(events)
        fall = jnp.clip(events[k], 0, knot.penalty)
        at_zero = events[k] >= knot.penalty
        changes = (column == k) & ~at_zero
        coefficients = jnp.where(active & ~changes, knot.coefficients + fall * rate, 0)
        signs = jnp.where(active[k], 0, sides[jnp.argmin(meets[:, k]), 0])
        following = _Knot(
            tableau=sweep_operator(knot.tableau, k, active[k]),
            signs=jnp.where(changes, signs, knot.signs),
            coefficients=coefficients,
            penalty=knot.penalty - fall,
            last=k,
            number=knot.number + 1,
            finished=at_zero | ((active.sum() >= max_size) & ~active[k]),
        )
        at = knot.number
        return following, penalties.at[at].set(following.penalty), path.at[at].set(coefficients)

    largest = jnp.where(allowed, jnp.abs(target @ rows), 0).max()
    zeros = jnp.zeros(p)
    start = _Knot(gram, zeros, zeros, largest, jnp.asarray(-1), jnp.asarray(0), ~(largest > 0))
    end, penalties, path = lax.while_loop(
        lambda carry: ~carry[0].finished & (carry[0].number < cap),
        advance,
        (start, jnp.zeros(cap), jnp.zeros((cap, p))),
    )
    reached = jnp.arange(cap) < end.number
    path = jnp.where(reached[:, None], path, end.coefficients[None, :])
    return jnp.where(reached, penalties, end.penalty), path, end.finished


def _at_knots(
    solution: tuple[Array, ...], rows: Array, target: Array, allowed: Array, _: Array
) -> tuple[Array, ...]:
    """Restate `_homotopy`, keeping each knot's signs and the column that enters or leaves there."""
    penalties, path, finished = solution
    signs = jnp.sign(path)
    gram, cross = rows.T @ rows, target @ rows

    def by_sweeps(linear: Equations, right: Array) -> Array:
        """Neighbouring knots differ by a column or two, so one tableau serves them in turn."""

        def at_knot(
            carry: tuple[Array, Array], knot: tuple[Array, Array]
        ) -> tuple[tuple[Array, Array], Array]:
            active, right = knot
            tableau = sweep_to(*carry, active)
            return (tableau, active), jnp.where(active, -tableau @ (active * right), right)

        def solve(_: Equations, right: Array) -> Array:
            return lax.scan(at_knot, (gram, jnp.zeros_like(allowed)), (signs != 0, right))[1]

        return lax.custom_linear_solve(linear, right, solve, symmetric=True)

    def on_active(path: Array) -> Array:
        return jnp.where(signs != 0, (path * jnp.abs(signs)) @ gram, path)

    balance = jnp.abs(signs) * cross[None] - penalties[:, None] * signs
    path = root(lambda path: on_active(path) - balance, path, by_sweeps)
    # That is at fixed penalties. But a knot moves, to where its column's correlation meets it.
    correlations = cross[None] - path @ gram
    rates = by_sweeps(on_active, signs)
    waiting = jnp.where(allowed[None] & (signs == 0), jnp.abs(correlations), -1)
    sides = jax.nn.one_hot(waiting.argmax(axis=1), len(gram)) * jnp.sign(correlations)
    closing = 1 - jnp.sum(sides * (rates @ gram), axis=1)
    moves = (penalties > 0) & (closing != 0)
    gaps = jnp.sum(sides * correlations, axis=1) - penalties
    rise = jnp.where(moves, gaps / jnp.where(moves, closing, 1), 0)
    return penalties + rise, path - rise[:, None] * rates, finished


def adaptive_knots(
    rows: Array,
    target: Array,
    allowed: Array,
    criterion: PathCriterion,
    ridge: Array | float,
    required: Array | None = None,
) -> Knots:
    """Return the adaptive lasso's path (Zou 2006): each |b_j| is over a ridge estimate's size."""
    weights = jnp.abs(least_squares(rows, target, allowed, ridge))
    if required is not None:  # all but unpenalised, so that the others are judged beside them
        weights = jnp.where(required, 100 * weights.max(), weights)
    knots = lasso_knots(rows * weights[None, :], target, allowed & (weights > 0), criterion)
    return knots._replace(coefficients=knots.coefficients * weights[None, :])


def screen(
    rows: Array,
    target: Array,
    allowed: Array,
    criterion: PathCriterion,
    size: Array | int,
    slots: int,
) -> Array:
    """Mark at most ``size`` of the ``allowed`` (p,) columns, by ISIS (Fan and Lv 2008).

    Each round runs the lasso on the n / log n columns most correlated with the residual. It ends
    early when the lasso keeps none of them. Columns have equal variances, and ``slots`` is a static
    bound on the size.
    """
    r, p = rows.shape
    sizes = np.arange(slots + 1)
    batches = np.minimum(np.minimum(p, sizes), np.maximum(1, (sizes + 1) // np.log(sizes + 2)))
    batch = jnp.asarray(batches, int)[size]
    widest = int(batches[-1])

    def one_round(state: _Screening) -> _Screening:
        correlations = jnp.where(allowed & ~state.kept, jnp.abs(state.residual @ rows), -1)
        largest, columns = lax.top_k(correlations, widest)
        offered = (largest >= 0) & (jnp.arange(widest) < batch)
        knots = lasso_knots(
            rows[:, columns], state.residual, offered, PathCriterion(criterion.n, batch)
        )
        chosen = knots.best != 0
        chosen &= jnp.cumsum(chosen) + state.kept.sum() <= size

        def project_out(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            basis, residual = carry
            new = rows[:, columns[k]] - (basis @ rows[:, columns[k]]) @ basis
            new = jnp.where(chosen[k], new * lax.rsqrt(new @ new + 1e-12), 0)
            slot = state.kept.sum() + jnp.cumsum(chosen)[k] - 1
            return basis.at[slot].add(new), residual - new * (new @ residual)

        basis, residual = lax.fori_loop(0, batch, project_out, (state.basis, state.residual))
        kept = state.kept.at[columns].max(chosen)
        return _Screening(kept, basis, residual, continues=chosen.any() & (kept.sum() < size))

    is_needed = allowed.sum() > size
    start = _Screening(allowed & ~is_needed, jnp.zeros((slots, r)), target, is_needed)
    return lax.while_loop(lambda state: state.continues, one_round, start).kept


def select_predictors(
    rows: Array,
    target: Array,
    allowed: Array,
    required: Array,
    n: Array | int,
    ridge: Array | float,
    real_rows: Array | int,
) -> tuple[Array, Array]:
    """Choose among the ``allowed`` (m,) columns by adaptive lasso: step 4 of Shimizu (2012).

    Too many candidates for the table's ``real_rows``, which padding does not add to, are first
    cut down by ISIS and the lasso.

    Returns:
        The chosen columns (m,), ``required`` ones included, and whether every path finished.
    """
    r, m = rows.shape
    criterion = PathCriterion(n, allowed.sum())
    if r >= m:
        knots = adaptive_knots(rows, target, allowed, criterion, ridge, required)
        return (knots.best != 0) | required, knots.finished
    columns, used = subset_indices(
        screen(rows, target, allowed, criterion, real_rows - 1, r - 1), r - 1
    )
    screened = allowed.sum() >= real_rows
    first = lasso_knots(rows[:, columns], target, used & screened, PathCriterion(n, used.sum()))
    survivors = scatter_subset(jnp.where(screened, first.best != 0, used), columns, used, m)
    columns, used = subset_indices(survivors | required, r - 1)
    used &= jnp.arange(r - 1) < real_rows - 1
    strict = criterion._replace(kind="strict")
    knots = adaptive_knots(rows[:, columns], target, used, strict, ridge, required[columns] & used)
    return scatter_subset(
        knots.best != 0, columns, used, m
    ) | required, first.finished & knots.finished
