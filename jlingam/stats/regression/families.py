"""The likelihood of a count or a category, given w predictors for each row.

- A count is negative binomial. The first predictor is the log of its mean, and the second sets its
  overdispersion.
- An unordered category is multinomial: predictor k is the log odds of level k + 1 against level 0.
- An ordered one has proportional odds. The first predictor is the log odds of any level above 0,
  and each other is the log of the fall in those odds' log from one level to the next.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jlingam.base.categories import Kind

_LEAST_DISPERSION = 1e-6
_TABULATED = 256
_NEVER = -30.0  # the log odds of a level that the category does not have


class Outcome(NamedTuple):
    """One variable's rows."""

    kind: Array  # a `Kind`, but no number
    cells: Array  # (r,) counts, or the numbers of levels
    width: Array  # a category's levels, less one

    def used(self, w: int) -> Array:
        """Mark the predictors (w,) that it has."""
        return jnp.arange(w) < jnp.where(self.kind <= Kind.COUNT, 2, self.width)

    def sloped(self, w: int) -> Array:
        """Mark those (w,) that its parents move."""
        return jnp.arange(w) < jnp.where(self.kind == Kind.UNORDERED, self.width, 1)


def losses(outcome: Outcome, predictors: Array) -> tuple[Array, Array]:
    """Return each row's negative log likelihood (r,), and its gradient (w, r)."""
    family = jnp.maximum(outcome.kind - Kind.COUNT, 0)
    return lax.switch(family, [_count, _unordered, _ordered], outcome, predictors)


def without_parents(outcome: Outcome, shares: Array, w: int) -> Array:
    """Return the predictors (w,) that fit rows of these ``shares`` (r,), or nearly so."""
    mean = outcome.cells @ shares + 1e-6
    dispersion = first_dispersion(outcome.cells, jnp.full(len(shares), mean), shares)
    count = jnp.zeros(w).at[:2].set(jnp.stack([jnp.log(mean), dispersion]))
    parts = (outcome.cells[None] == jnp.arange(w + 1)[:, None]) @ shares + 1e-5
    odds = jnp.log(jnp.cumsum(parts[::-1])[::-1][1:] / jnp.cumsum(parts)[:-1])
    ordered = jnp.append(odds[0], jnp.log(jnp.maximum(-jnp.diff(odds), 1e-5)))
    families = jnp.stack([count, jnp.log(parts[1:] / parts[0]), ordered])
    return families[jnp.maximum(outcome.kind - Kind.COUNT, 0)] * outcome.used(w)


def first_dispersion(counts: Array, means: Array, shares: Array) -> Array:
    """Guess a count's second predictor. The likelihood is flat at zero, so stay above that."""
    sizes = (counts + means) / 2 + 1  # dividing by them keeps a few large counts from deciding
    excess = (
        ((counts - means) ** 2 - counts)
        / sizes**2
        @ shares
        / (counts * means / sizes**2 @ shares + 1e-9)
    )
    return jnp.arcsinh(jnp.sqrt(jnp.clip(excess, 0.05 / (means @ shares), 100)))


def dispersion_of(predictor: Array) -> Array:
    """Return the a for which a count's variance is mean + a mean^2."""
    return jnp.sinh(predictor) ** 2 + _LEAST_DISPERSION


def level_chances(outcome: Outcome, predictors: Array) -> Array:
    """Return the probability (w + 1, r) of each level of a category."""

    def chance(level: Array) -> Array:
        cells = jnp.full(predictors.shape[1], level, float)
        return jnp.exp(-losses(outcome._replace(cells=cells), predictors)[0])

    levels = jnp.arange(len(predictors) + 1)
    return jnp.where((levels <= outcome.width)[:, None], lax.map(chance, levels), 0)


def by_count(function: Callable[[Array], Any], counts: Array) -> Any:
    """Return ``function(counts)``, from a table of its values if the ``counts`` (r,) are small."""

    def looked_up() -> Any:
        table = function(jnp.arange(_TABULATED, dtype=float))
        return jax.tree.map(lambda own: own.at[counts.astype(int)].get(mode="clip"), table)

    return lax.cond(counts.max() < _TABULATED, looked_up, lambda: function(counts))


def _count(outcome: Outcome, predictors: Array) -> tuple[Array, Array]:
    y, log_mean, size = outcome.cells, predictors[0], 1 / dispersion_of(predictors[1, 0])
    mean = jnp.exp(log_mean)
    shrunk, (rising, slope) = jnp.log1p(mean / size), by_count(lambda y: _log_rising(size, y), y)
    loss = (y + size) * shrunk - y * log_mean - rising
    pull = (mean - y) / (size + mean)
    by_size = shrunk - (y + size) * mean / (size * (size + mean)) - slope
    by_dispersion = -by_size * size**2 * jnp.sinh(2 * predictors[1, 0])
    rest = jnp.zeros((len(predictors) - 2, len(y)))
    return loss, jnp.vstack([pull * size, by_dispersion, rest])


def _log_rising(size: Array, y: Array) -> tuple[Array, Array]:
    """Return log(gamma(size + y) / (gamma(size) size^y)), and its derivative in ``size``.

    Stirling's series, two steps up. Unlike a difference of log gammas it keeps its digits near the
    Poisson limit.
    """

    def rising(size: Array) -> Array:
        z, top = size + 2, size + 2 + y
        series = (1 / top - 1 / z) / 12 - (1 / top**3 - 1 / z**3) / 360
        skipped = jnp.log1p(y * (2 * size + 1 + y) / (size * (size + 1)))
        return (top - 0.5) * jnp.log1p(y / z) + y * (jnp.log1p(2 / size) - 1) + series - skipped

    return jax.jvp(rising, (size,), (jnp.ones_like(size),))


def _unordered(outcome: Outcome, predictors: Array) -> tuple[Array, Array]:
    levels = jnp.arange(1, len(predictors) + 1)[:, None]
    logits = jnp.where(levels <= outcome.width, predictors, _NEVER)
    top = jnp.maximum(logits.max(axis=0), 0)
    odds, is_seen = jnp.exp(logits - top[None]), outcome.cells[None] == levels
    total = jnp.exp(-top) + odds.sum(axis=0)
    return jnp.log(total) + top - jnp.sum(logits * is_seen, axis=0), odds / total[None] - is_seen


def _ordered(outcome: Outcome, predictors: Array) -> tuple[Array, Array]:
    y, levels = outcome.cells, jnp.arange(1, len(predictors))[:, None]
    gaps = jnp.exp(predictors[1:, :1])
    passed, own = gaps * (levels < y[None]), gaps * ((levels == y[None]) & (levels < outcome.width))
    has_lower, has_higher, gap = y > 0, y < outcome.width, own.sum(axis=0)
    reached = predictors[0] - passed.sum(axis=0)  # the log odds of this level or a higher one
    is_inner = has_lower & has_higher
    inside = -jnp.expm1(-jnp.where(is_inner, gap, 1))
    loss = has_lower * jax.nn.softplus(-reached) + has_higher * jax.nn.softplus(reached - gap)
    beyond = has_higher * jax.nn.sigmoid(reached - gap)
    pull = beyond - has_lower * jax.nn.sigmoid(-reached)
    by_gaps = -passed * pull[None] - own * (beyond + (1 - inside) / inside)[None]
    return loss - is_inner * jnp.log(inside), jnp.vstack([pull, by_gaps])
