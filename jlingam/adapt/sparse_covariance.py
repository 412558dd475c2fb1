"""A covariance that a wide table can estimate, for the remedies that predict a cell from its row.

Regressed on all other columns, a cell is fitted by chance unless the rows far outnumber those.
"""

from collections.abc import Callable
from functools import partial

import jax.numpy as jnp
from jax import Array, lax

from jlingam.data.table import Table
from jlingam.graphs.orders import positions
from jlingam.runtime.lapack import invert_lower
from jlingam.runtime.workarounds import diagonal
from jlingam.scores.shortlists import Regression, select_parents
from jlingam.stats import tuning

_LEAST_VARIANCE = 1e-6  # of a standardised column's residual, which rounding can take below zero


def simplifier_for(table: Table) -> Callable[[Array], Array] | None:
    """Return `sparse_covariance` for a wide table, and ``None`` for any other."""
    return partial(sparse_covariance, n=jnp.asarray(table.n, float)) if table.is_wide else None


def sparse_covariance(covariance: Array, n: Array) -> Array:
    """Return the covariance (c, c) of a sparse Gaussian model of n rows with this ``covariance``.

    As in Vecchia's (1988) approximation, each column is regressed on a few earlier ones, which the
    extended BIC chooses. The most correlated come first, so the columns' own order does not matter.
    """
    c, scale = len(covariance), jnp.sqrt(diagonal(covariance) + 1e-30)
    correlations = covariance / jnp.outer(scale, scale)
    order = jnp.argsort(-jnp.sum(correlations**2, axis=1))
    gram, penalties = correlations[order][:, order], jnp.full(c, jnp.log(n * c))

    def slopes_of(i: Array) -> Array:
        earlier, none = jnp.arange(c) < i, jnp.zeros(c, bool)
        regression = Regression(
            gram, None, gram[i], gram[i, i], n, n, penalties, earlier, required=none, favoured=none
        )
        return select_parents(regression, jnp.zeros(c), tuning.MOST_CANDIDATES)[0]

    slopes = lax.map(slopes_of, jnp.arange(c))
    variances = jnp.maximum(1 - jnp.sum(slopes * gram, axis=1), _LEAST_VARIANCE)
    mixing = invert_lower(jnp.eye(c) - slopes) * jnp.sqrt(variances)[None]
    mixing = mixing[positions(order)] * scale[:, None]
    return mixing @ mixing.T
