"""A column's scale of measurement: how coarse it is, and whether a logarithm suits it better."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jlingam.runtime.compiling import compiled
from jlingam.runtime.lapack import solve
from jlingam.runtime.staging import branch
from jlingam.runtime.workarounds import diagonal
from jlingam.stats import tuning
from jlingam.stats.scaling import unit_variance

_LEAST_ARGUMENT = 0.1  # below this the logarithm goes on as a line; saved fits depend on it
_CURVATURES = (0.0, *(2.0**k for k in range(-3, 8)))


def coarseness(values: Array, counted: Array) -> tuple[Array, Array]:
    """Find ties among the ``counted`` (r, m) cells of standardised ``values`` (r, m).

    Returns each column's step between values (m,), 0 if it is fine, and which have two values.
    """
    tied, *nothing = _is_tied_at_centre(values, counted)
    return branch(tied, lambda: _steps(values, counted), lambda: (nothing[0], nothing[1]))


@compiled()
def _is_tied_at_centre(values: Array, counted: Array) -> tuple[Array, Array, Array]:
    """Tell whether any column could be coarse, which spares a slow sort; then the answer if not."""
    m, sizes = values.shape[1], jnp.where(counted.T, jnp.abs(values.T), jnp.inf)
    tied = (sizes == sizes.min(axis=1, keepdims=True)).sum(axis=1) > 1
    return tied.any(), jnp.zeros(m), jnp.zeros(m, bool)


@compiled()
def _steps(values: Array, counted: Array) -> tuple[Array, Array]:
    place, rows = jnp.arange(1, len(values))[None], counted.sum(axis=0)[:, None]
    gaps = jnp.where(place < rows, jnp.diff(_ranked(values.T, counted.T), axis=1), 0)
    distinct = 1 + (gaps > 0).sum(axis=1)
    inner = gaps * (20 * jnp.minimum(place, rows - place) > rows)
    step = inner.sum(axis=1) / jnp.maximum((inner > 0).sum(axis=1), 1)
    is_coarse = (2 * distinct <= rows[:, 0]) & (step > tuning.FINEST_STEP)
    return jnp.where(is_coarse, step, 0), distinct == 2


def curved(columns: Array, anchor: Array, curvature: Array) -> tuple[Array, Array]:
    """Map each of ``columns`` (m, r) to log(1 + c (x - anchor)) / c, or leave it if c is 0.

    Also returns the log of that map's slope (m, r). Anchors and curvatures repeat to length m.
    """
    if (repeats := len(columns) // len(anchor)) > 1:
        anchor, curvature = jnp.tile(anchor, repeats), jnp.tile(curvature, repeats)
    bend = curvature[:, None]
    u = bend * (columns - anchor[:, None])
    inside = jnp.maximum(u, _LEAST_ARGUMENT - 1)
    log = jnp.log1p(inside)
    image = (log + (u - inside) / _LEAST_ARGUMENT) / (bend + (bend == 0))
    return jnp.where(bend == 0, columns, image), -log


def likelier_curves(
    columns: Array, shares: Array, n: Array, fixed: Array, curvature: Array
) -> tuple[Array, Array]:
    """Improve each column's ``curvature`` (m,) beside the others', by the Gaussian likelihood.

    Returns the anchors and curvatures for `curved`. Unlike Box and Cox's powers, they do not depend
    on a column's offset or sign. One that is ``fixed``, or gains too little, stays straight.
    """
    m, counted = len(columns), shares > 0
    ranked, rows = _ranked(columns, counted[None]), counted.sum()
    leans_right = jnp.tanh(unit_variance(columns, shares) / 2) @ shares < 0
    tail = rows // 100
    anchor = ranked[jnp.arange(m), jnp.where(leans_right, tail, rows - 1 - tail)]
    sign, grid = jnp.where(leans_right, 1.0, -1.0), jnp.asarray(_CURVATURES)
    current = unit_variance(curved(columns, anchor, curvature)[0], shares)
    precision = solve((current * shares[None]) @ current.T + 1e-5 * jnp.eye(m), jnp.eye(m))

    def cost(size: Array) -> Array:
        """Regress each column, so curved, on all the others as they are now."""
        values, log_slope = curved(columns, anchor, sign * size)
        values -= (values @ shares)[:, None]
        variance, cross = values**2 @ shares, (values * shares[None]) @ current.T
        slopes = cross @ precision
        explained = jnp.sum(slopes * cross, axis=1) - diagonal(slopes) ** 2 / diagonal(precision)
        return jnp.log(jnp.maximum(variance - explained, 1e-5 * variance)) - 2 * log_slope @ shares

    costs = lax.map(cost, grid)
    k = jnp.clip(jnp.argmin(costs[1:], axis=0) + 1, 2, len(grid) - 2)
    below, at, above = jnp.take_along_axis(costs, k[None] + np.arange(-1, 2)[:, None], axis=0)
    vertex = (below - above) / (2 * jnp.maximum(below - 2 * at + above, 1e-9))
    pays = (n * (costs[0] - costs.min(axis=0)) > jnp.log(n)) & ~fixed
    return anchor, jnp.where(pays, sign * grid[k] * 2 ** jnp.clip(vertex, -1, 1), 0)


def _ranked(columns: Array, counted: Array) -> Array:
    return jnp.sort(jnp.where(counted, columns, jnp.inf), axis=1)
