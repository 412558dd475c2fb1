"""Least squares on a subset of columns, at one array shape.

These functions read a table through ``rows`` (r, m), any matrix with rows'rows = X'X / n. Every
regression on it has the same coefficients and mean squared residual as on the table.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jlingam.runtime.implicit import root, solved
from jlingam.runtime.lapack import invert_lower, qr_factor
from jlingam.runtime.watching import tick
from jlingam.runtime.workarounds import diagonal
from jlingam.stats.scaling import COLLINEAR, row_shares, second_moments, square_root


def compress(values: Array, weights: Array | None = None) -> Array:
    """Reduce ``values`` (n, m), whose rows may have ``weights`` (n,), to rows (min(n, m), m)."""
    n, m = values.shape
    if weights is None:
        scaled = (values - values.mean(axis=0, keepdims=True)) / n**0.5
    else:
        scaled = (values - (weights @ values)[None, :]) * square_root(weights)[:, None]
    return qr_factor(scaled) if n > m else scaled


def least_squares(rows: Array, target: Array, used: Array, ridge: Array | float = 0.0) -> Array:
    """Regress ``target`` (r,) on the ``used`` (p,) columns of ``rows`` (r, p): coefficients (p,).

    ``ridge`` is added to the diagonal of rows'rows.
    """
    problem = jnp.where(used[None, :], rows, 0), target, jnp.where(used, ridge + 1e-14, 1)
    return jnp.where(used, solved(_by_qr, _by_normal_equations, *problem), 0)


def _factored(design: Array, target: Array, ridges: Array) -> tuple[Array, Array]:
    """Return the coefficients (p,) of the whitened design, and its whitening matrix (p, p)."""
    p = len(ridges)
    stacked = jnp.vstack([design, jnp.eye(p) * jnp.sqrt(ridges)[None]])
    factor = qr_factor(jnp.column_stack([stacked, jnp.pad(target, (0, p))]))
    return factor[:p, p], invert_lower(factor[:p, :p].T)


def _by_qr(design: Array, target: Array, ridges: Array) -> Array:
    return jnp.matmul(*_factored(design, target, ridges))


def _by_normal_equations(found: Array, design: Array, target: Array, ridges: Array) -> Array:
    whitener = _factored(design, target, ridges)[1]
    return root(
        lambda slopes: (design @ slopes - target) @ design + ridges * slopes,
        found,
        lambda _, right: (whitener @ right) @ whitener,
    )


def subset(chosen: Array, width: int) -> tuple[Array, Array]:
    """List the ``chosen`` (m,) columns first: indices (width,), and which of them are chosen."""
    if width >= len(chosen):
        return jnp.arange(len(chosen)), chosen
    columns = jnp.nonzero(chosen, size=width, fill_value=0)[0]
    return columns, jnp.arange(width) < chosen.sum()


def spread(values: Array, columns: Array, used: Array, m: int) -> Array:
    """Invert `subset`: place ``values`` (width,) among zeros (m,)."""
    if len(values) == m:
        return jnp.where(used, values, jnp.zeros_like(values))
    return jnp.zeros(m, values.dtype).at[jnp.where(used, columns, m)].set(values, mode="drop")


def regress_on_parents(rows: Array, parents: Array) -> Array:
    """Regress the first k columns of ``rows`` (r, m) on ``parents`` (k, m): effects (k, m)."""
    r, m = rows.shape

    def regress(task: tuple[Array, Array]) -> Array:
        tick(f"fitting variable {{}} of {m}")
        target, chosen = task
        columns, used = subset(chosen, r)
        return spread(least_squares(rows[:, columns], target, used), columns, used, m)

    return lax.map(regress, (rows.T[: len(parents)], parents))


def white_predictors(
    values: Array, rows: Array, columns: Array, used: Array
) -> tuple[Array, Array]:
    """Whiten the ``used`` (p,) ``columns`` of centred ``values`` (r, m): (r, p), and the matrix.

    The product of the two says how each row's residual moves each slope.
    """
    design = jnp.vstack([jnp.where(used[None], rows[:, columns], 0), jnp.diag(1.0 * ~used)])
    whitener = invert_lower(qr_factor(design).T)
    predictors = values if len(columns) == values.shape[1] else values[:, columns]
    return predictors @ (whitener.T * used[:, None]), whitener


def robust_variances(
    values: Array, weights: Array | None, n: Array, slopes: Array, parents: Array
) -> Array:
    """Return the HC1 variance (k, m) of the ``slopes`` (k, m) of centred ``values`` (r, m)."""
    rows, (k, m) = compress(values, weights), slopes.shape

    @jax.checkpoint  # or a gradient would keep m^2 values for each row
    def variance_of_row(task: tuple[Array, Array]) -> Array:
        residual, chosen = task
        columns, used = subset(chosen, len(rows))
        white, whitener = white_predictors(values, rows, columns, used)
        meat = second_moments(white.T, row_shares(len(values), weights) * residual**2)
        variance = jnp.sum(whitener * (meat @ whitener), axis=0) / (n - 1 - chosen.sum())
        return spread(variance, columns, used, m)

    return lax.map(variance_of_row, (values.T[:k] - slopes @ values.T, parents))


def if_added(rows: Array, n: Array, parents: Array, offered: Array) -> tuple[Array, Array]:
    """Add each ``offered`` column (k, m) alone to the ``parents`` (k, m) of the first k columns.

    Returns its slope and the plain standard error (k, m); zeros if the parents determine it.
    """

    def of_one(task: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        target, chosen, others = task
        white = white_predictors(rows, rows, *subset(chosen, len(rows)))[0]
        left, residual = rows - white @ (white.T @ rows), target - white @ (white.T @ target)
        variances = jnp.sum(left**2, axis=0)
        is_open = others & ~chosen & (variances > COLLINEAR**2)
        variances = jnp.where(is_open, variances, 1)
        slopes = residual @ left / variances
        squares = (residual @ residual / variances - slopes**2) / (n - 2 - chosen.sum())
        return slopes * is_open, square_root(jnp.maximum(squares, 0) * is_open)

    return lax.map(of_one, (rows.T[: len(parents)], parents, offered))


def regress_in_order(rows: Array, order: Array, ridge: Array | float | None = None) -> Array:
    """Regress each column of ``rows`` (r, m) on all earlier ones in ``order``: effects (m, m)."""
    m = len(order)
    arranged = rows[:, order]
    if ridge is not None:
        arranged = jnp.vstack([arranged, jnp.sqrt(ridge) * jnp.eye(m)])
    factor = qr_factor(arranged)
    effects = -jnp.tril(diagonal(factor)[:, None] * invert_lower(factor.T), k=-1)
    position = jnp.argsort(order)
    return effects[position][:, position]


def sweep_operator(tableau: Array, k: Array, leaving: Array) -> Array:
    """Bring column k of a Gram matrix (p, p) into the regression, or take it out if ``leaving``.

    With the set A swept in, the tableau holds -G_AA^-1 on A, each other column's coefficients on A
    beside it, and their residuals' Gram matrix elsewhere.
    """
    column, at_k = tableau[k], jnp.arange(len(tableau)) == k
    inverse = 1 / column[k]
    edge = jnp.where(at_k, -inverse, jnp.where(leaving, -inverse, inverse) * column)
    inner = tableau - column[:, None] * column[None, :] * inverse
    return jnp.where(at_k[:, None], edge[None, :], jnp.where(at_k[None, :], edge[:, None], inner))


def swept_to(tableau: Array, active: Array, wanted: Array) -> Array:
    """Sweep a ``tableau`` (p, p) from the ``active`` (p,) columns to the ``wanted`` ones."""

    def change_one(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        tableau, active = carry
        # Columns leave first, so that no more are in at once than either set has.
        k = jnp.argmax((active != wanted) * (1 + active))
        return sweep_operator(tableau, k, active[k]), active ^ (jnp.arange(len(active)) == k)

    return lax.while_loop(lambda carry: (carry[1] != wanted).any(), change_one, (tableau, active))[
        0
    ]
