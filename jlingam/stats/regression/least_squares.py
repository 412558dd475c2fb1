"""Least squares on a subset of columns, at one array shape.

These functions read a table through ``rows`` (r, m), any matrix with rows'rows = X'X / n. Every
regression on it has the same coefficients and mean squared residual as on the table.
"""

import functools
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jlingam.runtime.implicit import root, solved
from jlingam.runtime.lapack import invert_lower, qr_factor
from jlingam.stats.scaling import COLLINEAR, safe_sqrt, second_moments, weights_or_equal

Output = TypeVar("Output")

# The first holds most variables' parents, and the second nearly all.
_SUBSET_WIDTHS = 8, 64


def compress(values: Array, weights: Array | None = None) -> Array:
    """Return ``rows`` (min(n, m), m) for ``values`` (n, m): the R of the centred table's QR.

    A table that is not tall is only centred and scaled.
    """
    n, m = values.shape
    if weights is None:
        scaled = (values - values.mean(axis=0, keepdims=True)) / n**0.5
    else:
        scaled = (values - (weights @ values)[None, :]) * safe_sqrt(weights)[:, None]
    return qr_factor(scaled) if n > m else scaled


def least_squares(rows: Array, target: Array, used: Array, ridge: Array | float = 0.0) -> Array:
    """Return the slopes (p,) of ``target`` (r,) on the ``used`` (p,) columns of ``rows`` (r, p).

    They minimise |target - rows b|^2 + ridge |b|^2, and are zero for the other columns.
    """
    design = jnp.where(used[None, :], rows, 0)
    ridges = jnp.where(used, ridge + 1e-14, 1)
    return jnp.where(used, solved(_by_qr, _by_normal_equations, design, target, ridges), 0)


def _whitened_fit(design: Array, target: Array, ridges: Array) -> tuple[Array, Array]:
    """Return the coefficients (p,) of the whitened design, and its whitening matrix (p, p)."""
    p = len(ridges)
    stacked = jnp.vstack([design, jnp.eye(p) * jnp.sqrt(ridges)[None]])
    factor = qr_factor(jnp.column_stack([stacked, jnp.pad(target, (0, p))]))
    return factor[:p, p], invert_lower(factor[:p, :p].T)


def _by_qr(design: Array, target: Array, ridges: Array) -> Array:
    white_slopes, whitener = _whitened_fit(design, target, ridges)
    return white_slopes @ whitener


def _by_normal_equations(found: Array, design: Array, target: Array, ridges: Array) -> Array:
    """Restate `_by_qr`: its slopes solve the normal equations."""
    whitener = _whitened_fit(design, target, ridges)[1]
    return root(
        lambda slopes: (design @ slopes - target) @ design + ridges * slopes,
        found,
        lambda _, right: (whitener @ right) @ whitener,
    )


def subset_indices(chosen: Array, width: int) -> tuple[Array, Array]:
    """Return indices (width,) that cover the ``chosen`` (m,) columns, and mark those that count."""
    if width >= len(chosen):
        return jnp.arange(len(chosen)), chosen
    columns = jnp.nonzero(chosen, size=width, fill_value=0)[0]
    return columns, jnp.arange(width) < chosen.sum()


def on_subset(
    function: Callable[[Array, Array], Output],
    chosen: Array,
    most: int,
    widths: Sequence[int] = _SUBSET_WIDTHS,
) -> Output:
    """Return ``function(*subset_indices(chosen, width))``, at a small width, up to ``most``.

    So the time of a regression follows its own predictors, and not the table's columns. Each of the
    ``widths`` that is well below the most is compiled too.
    """

    def at_width(width: int) -> Output:
        return function(*subset_indices(chosen, width))

    narrower = [width for width in widths if 2 * width < min(most, len(chosen))]
    if not narrower:
        return at_width(most)
    too_narrow = jnp.sum(chosen.sum() > jnp.array(narrower))
    return lax.switch(too_narrow, [functools.partial(at_width, w) for w in (*narrower, most)])


def scatter_subset(values: Array, columns: Array, used: Array, m: int) -> Array:
    """Return ``values`` (width,) at their `subset_indices`, among zeros (m,)."""
    if len(values) == m:
        return jnp.where(used, values, jnp.zeros_like(values))
    return jnp.zeros(m, values.dtype).at[jnp.where(used, columns, m)].set(values, mode="drop")


def regress_on_parents(rows: Array, parents: Array) -> Array:
    """Return the slopes (k, m) of the first k columns of ``rows`` (r, m) on ``parents`` (k, m)."""
    r, m = rows.shape

    def regress(regression: tuple[Array, Array]) -> Array:
        target, chosen = regression

        def slopes_on(columns: Array, used: Array) -> Array:
            return scatter_subset(least_squares(rows[:, columns], target, used), columns, used, m)

        return on_subset(slopes_on, chosen, r)

    return lax.map(regress, (rows.T[: len(parents)], parents))


def white_predictors(
    values: Array, rows: Array, columns: Array, used: Array
) -> tuple[Array, Array]:
    """Return the ``used`` (p,) ``columns`` of centred ``values`` whitened (r, p), and the whitener.

    Their product is X (X'X / n)^-1, which says how each row's residual moves each slope.
    """
    design = jnp.vstack(
        [jnp.where(used[None], rows[:, columns], 0), jnp.diag(jnp.where(used, 0.0, 1.0))]
    )
    whitener = invert_lower(qr_factor(design).T)
    predictors = values if len(columns) == values.shape[1] else values[:, columns]
    return predictors @ (whitener.T * used[:, None]), whitener


def robust_variances(
    values: Array, weights: Array | None, n: Array, slopes: Array, parents: Array
) -> Array:
    """Return the HC1 variance (k, m) of the ``slopes`` (k, m) of centred ``values`` (r, m).

    It is the diagonal of S^-1 E[e^2 x x'] S^-1 / (n - 1 - p), for p parents x of covariance S.
    """
    k, m = slopes.shape
    rows = compress(values, weights)

    @jax.checkpoint  # or a gradient would keep m^2 values for each row
    def variance_of_row(regression: tuple[Array, Array]) -> Array:
        residual, chosen = regression

        def variances_of(columns: Array, used: Array) -> Array:
            white, whitener = white_predictors(values, rows, columns, used)
            meat = second_moments(white.T, weights_or_equal(len(values), weights) * residual**2)
            variance = jnp.sum(whitener * (meat @ whitener), axis=0) / (n - 1 - chosen.sum())
            return scatter_subset(variance, columns, used, m)

        return on_subset(variances_of, chosen, len(rows))

    return lax.map(variance_of_row, (values.T[:k] - slopes @ values.T, parents))


def added_variable_slopes(
    rows: Array, n: Array, parents: Array, offered: Array
) -> tuple[Array, Array]:
    """Return the slope (k, m) and plain standard error (k, m) of each ``offered`` column (k, m).

    Each is added alone to the ``parents`` (k, m) of one of the first k columns. Both are zero if
    those parents determine it.
    """

    def add_each(regression: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        target, chosen, others = regression

        def residuals_on(columns: Array, used: Array) -> tuple[Array, Array]:
            white = white_predictors(rows, rows, columns, used)[0]
            return rows - white @ (white.T @ rows), target - white @ (white.T @ target)

        # By Frisch, Waugh and Lovell, it is enough to regress residuals on residuals.
        candidates, residual = on_subset(residuals_on, chosen, len(rows))
        variances = jnp.sum(candidates**2, axis=0)
        can_enter = others & ~chosen & (variances > COLLINEAR**2)
        variances = jnp.where(can_enter, variances, 1)
        slopes = residual @ candidates / variances
        squared_errors = (residual @ residual / variances - slopes**2) / (n - 2 - chosen.sum())
        squared_errors = jnp.where(can_enter, jnp.maximum(squared_errors, 0), 0)
        return jnp.where(can_enter, slopes, 0), safe_sqrt(squared_errors)

    return lax.map(add_each, (rows.T[: len(parents)], parents, offered))


def regress_in_order(rows: Array, order: Array, ridge: Array | float | None = None) -> Array:
    """Return the slopes (m, m) of each column of ``rows`` (r, m) on all before it in ``order``."""
    m = len(order)
    arranged = rows[:, order]
    if ridge is not None:
        arranged = jnp.vstack([arranged, jnp.sqrt(ridge) * jnp.eye(m)])
    factor = qr_factor(arranged)
    effects = -jnp.tril(jnp.diag(factor)[:, None] * invert_lower(factor.T), k=-1)
    position = jnp.argsort(order)
    return effects[position][:, position]


def sweep_operator(tableau: Array, k: Array, leaving: Array | bool) -> Array:
    """Return a ``tableau`` (p, p) with column k in the regression, or out of it if ``leaving``.

    A tableau starts as a Gram matrix G (Goodnight 1979). With the set A swept in, it holds -G_AA^-1
    on A, each other column's slopes on A beside it, and their residuals' Gram matrix elsewhere.
    """
    column = tableau[k]
    at_k = jnp.arange(len(tableau)) == k
    inverse = 1 / column[k]
    edge = jnp.where(at_k, -inverse, jnp.where(leaving, -inverse, inverse) * column)
    inner = tableau - column[:, None] * column[None, :] * inverse
    return jnp.where(at_k[:, None], edge[None, :], jnp.where(at_k[None, :], edge[:, None], inner))


def sweep_to(tableau: Array, active: Array, wanted: Array) -> Array:
    """Return a ``tableau`` (p, p) swept from the ``active`` (p,) columns to the ``wanted`` ones."""

    def change_one(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        tableau, active = carry
        # Columns leave first, so that no more are in at once than either set has.
        k = jnp.argmax(jnp.where(active == wanted, 0, jnp.where(active, 2, 1)))
        return sweep_operator(tableau, k, active[k]), active ^ (jnp.arange(len(active)) == k)

    def differs(carry: tuple[Array, Array]) -> Array:
        return (carry[1] != wanted).any()

    return lax.while_loop(differs, change_one, (tableau, active))[0]


def slopes_of(gram: Array, target: Array, chosen: Array) -> Array:
    """Return the slopes (c,) of column ``target`` of a ``gram`` (c, c) on those ``chosen`` (c,)."""
    c, wanted = len(gram), jnp.append(chosen, False)
    steadied = gram * (1 + 4 * jnp.finfo(gram.dtype).eps * jnp.eye(c))

    # Few columns are chosen, so sweeping those in costs less than factorising all.
    def solve(_: object, cross: Array) -> Array:
        tableau = jnp.vstack([jnp.column_stack([steadied, cross]), jnp.append(cross, 0)])
        return jnp.where(chosen, sweep_to(tableau, jnp.zeros_like(wanted), wanted)[c, :c], cross)

    def times(slopes: Array) -> Array:
        return jnp.where(chosen, steadied @ (slopes * chosen), slopes)

    return lax.custom_linear_solve(times, gram[target] * chosen, solve, symmetric=True)
