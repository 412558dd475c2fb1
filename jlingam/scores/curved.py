"""What curves add to the linear score: parents whose effect has little or no linear part."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jlingam.graphs.orders import oldest_first
from jlingam.runtime.compiling import compiled
from jlingam.stats import tuning
from jlingam.stats.regression.slight import least_real_gain, on_all_earlier
from jlingam.stats.regression.smooth import with_curves


class Curves(NamedTuple):
    """A table's c columns, and two curves of each."""

    terms: Array  # (3c, r)
    gram: Array  # (3c, 3c)
    wanted: Array  # zero if they are to be ignored

    def joined(
        self, columns: Array, masks: Sequence[Array], cross: Array, start: Array, allowed: Array
    ) -> tuple[Array, list[Array]]:
        """Add to a regression's ``columns`` and ``masks`` the curves that promise most.

        The response has the products ``cross`` (3c,), and the effects ``start`` (c,) so far.
        """
        c = len(start)
        promise = jnp.abs(cross[c:] - start @ self.gram[:c, c:]) * jnp.tile(allowed, 2)
        promise, best = lax.top_k(promise * self.wanted, 2 * min(tuning.SMOOTH_PARENTS, c))
        more = promise > 0, promise < 0, promise < 0
        return jnp.append(columns, c + best), list(map(jnp.append, masks, more))


@compiled()
def curves_of(columns: Array, shares: Array, wanted: Array) -> Curves:
    """Summarise standardised ``columns`` (c, r)."""
    terms = with_curves(columns, shares)
    return Curves(terms, (terms * shares[None]) @ terms.T, wanted)


def linear_part(coefficients: Array) -> Array:
    """Turn the coefficients of terms (3c,) into effects (c,), which no parent's is zero in."""
    line, *others = coefficients.reshape(3, -1)
    return jnp.where(line == 0, sum(map(abs, others)) / 100, line)


def least_real_gain_in(order: Array, gram: Array, n: Array) -> Array:
    """Find `least_real_gain` for the linear effect of each variable on each later one.

    Each is judged beside all other earlier terms, whose ``gram`` is (3c, 3c), so no choice of
    parents biases it. Lagged effects are left out: their likeness makes real ones look slight.
    """
    m, c = len(order), len(gram) // 3
    places = (oldest_first(order, c)[:, None] + c * np.arange(3)[None]).ravel()
    own = slice(3 * (c - m), None, 3)
    gains = jnp.log1p(on_all_earlier(gram[places][:, places])[1][own, own])
    counted = jnp.asarray(np.tri(m, k=-1).ravel())
    return least_real_gain(gains.ravel(), counted, n - 3 * (c - m / 2), n)
