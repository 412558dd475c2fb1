"""One regression over several tables, in some of which its outcome was disturbed.

A disturbance gives the noise its own mean and variance, and may also cut the outcome off from its
predictors or multiply their effects. The Gaussian likelihood decides, from each table's moments.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jlingam.stats import tuning
from jlingam.stats.regression.least_squares import swept_to

_BLOCK = 128
_PRIOR_ROWS = 2  # of the typical variance, which give even a table of one row a variance
_TINY = 1e-9


class Moments(NamedTuple):
    """Those of c columns, in each of g tables."""

    n: Array  # (g,)
    means: Array  # (g, c)
    covariances: Array  # (g, c, c)


class Design(NamedTuple):
    """What is known of one outcome in each table. All but the last are (g,)."""

    stated: Array
    held: Array  # at one value
    base: Array  # one table, in which it is undisturbed
    price: Array  # of finding it disturbed, and of finding its slopes multiplied
    is_closed: Array  # (), whether only the stated disturbances count


class Mechanism(NamedTuple):
    """How one outcome arose in each table. All but the last two are (g,)."""

    moved: Array
    coupling: Array  # multiplies the slopes: 1 as usual, and 0 if the outcome is cut off
    centres: Array  # the noise's means
    variances: Array  # likewise
    gains: Array  # of being moved, on the scale of twice the log likelihood
    variance: Array  # where it is undisturbed
    cost: Array  # twice the negative log likelihood less a constant, and the disturbances' prices

    @property
    def weights(self) -> Array:
        """(g,), how much a row of each table says about the slopes."""
        return self.intact * self.variance[..., None] / self.variances

    @property
    def intact(self) -> Array:
        """(g,), the tables that have the usual slopes."""
        return self.coupling == 1


def moments_by_table(
    columns: Array, shares: Array, n: Array, source: Array, sizes: Array
) -> Moments:
    """Summarise ``columns`` (c, r), whose rows are tables of ``sizes`` (g,) laid end to end."""
    (c, r), g = columns.shape, len(sizes)
    totals, width = jax.ops.segment_sum(shares, source, g), min(_BLOCK, r)
    parts = shares / (totals[source] + _TINY**2)
    means = jax.ops.segment_sum(columns.T * parts[:, None], source, g)
    centred, starts = columns.T - means[source], jnp.cumsum(sizes) - sizes
    # The rows are cut at each table's start and at each block's, so no table pays for another.
    cuts = jnp.sort(jnp.append(starts, jnp.arange(0, r, width)))

    def add_piece(sums: Array, ends: tuple[Array, Array]) -> tuple[Array, None]:
        first = jnp.minimum(ends[0], r - width)
        rows, own = (lax.dynamic_slice_in_dim(a, first, width) for a in (centred, parts))
        places = first + jnp.arange(width)
        own *= (places >= ends[0]) & (places < ends[1])
        return sums.at[source[ends[0]]].add((rows.T * own[None]) @ rows), None

    sums = lax.scan(add_piece, jnp.zeros((g, c, c)), (cuts, jnp.append(cuts[1:], r)))[0]
    return Moments(n * totals, means, sums)


def means_and_spreads(moments: Moments) -> tuple[Array, Array]:
    """Return each table's means and standard deviations (g, c), of which none is zero."""
    n, variances = moments.n, jnp.diagonal(moments.covariances, axis1=1, axis2=2)
    estimates = jax.vmap(lambda own: _shrunk(n, own, _typical(n, own))[0], 1, 1)(variances)
    return moments.means, jnp.sqrt(estimates)


def own_means(moments: Moments, moved: Array) -> Array:
    """Return the means (g, c) to centre by: a ``moved`` table's own, and else those of the rest."""
    rows = moments.n * ~moved
    common = rows @ moments.means / (rows.sum() + _TINY)
    return jnp.where(moved[:, None], moments.means, common[None])


def pooled_gram(moments: Moments, moved: Array, weights: Array) -> Array:
    """Return the mean products (c, c) that give the slopes, for rows of these ``weights`` (g,)."""
    rows, offsets = moments.n * weights, moments.means - own_means(moments, moved)
    sums = jnp.tensordot(rows, moments.covariances, 1) + (offsets.T * rows[None]) @ offsets
    return sums / (moments.n @ (weights > 0) + _TINY) + 1e-7 * jnp.eye(len(sums))


def slopes_of(gram: Array, target: Array, chosen: Array) -> Array:
    """Regress column ``target`` on those ``chosen`` (c,)."""
    c, wanted = len(gram), jnp.append(chosen, False)
    steadied = gram * (1 + 4 * jnp.finfo(gram.dtype).eps * jnp.eye(c))

    # Few columns are chosen, so sweeping those in costs less than factorising all.
    def solve(_: object, cross: Array) -> Array:
        tableau = jnp.vstack([jnp.column_stack([steadied, cross]), jnp.append(cross, 0)])
        return jnp.where(chosen, swept_to(tableau, jnp.zeros_like(wanted), wanted)[c, :c], cross)

    def times(slopes: Array) -> Array:
        return jnp.where(chosen, steadied @ (slopes * chosen), slopes)

    return lax.custom_linear_solve(times, gram[target] * chosen, solve, symmetric=True)


def regression(
    moments: Moments, target: Array, chosen: Array, design: Design, tails: Array | float = 1.0
) -> tuple[Array, Mechanism]:
    """Fit column ``target`` on those ``chosen`` (c,): the slopes (c,), and their `mechanism`."""

    def improve(_: Array, last: tuple[Array, Mechanism]) -> tuple[Array, Mechanism]:
        slopes = slopes_of(pooled_gram(moments, last[1].moved, last[1].weights), target, chosen)
        return slopes, mechanism(moments, target, slopes, design, tails)

    # No shift can bias the first slopes, since they come from within the tables. A stated target's
    # own count only where the others show nothing.
    ones, variances = jnp.ones(len(moments.n)), jnp.where(design.stated & ~design.base, 1e3, 1.0)
    first = Mechanism(
        ~design.base, ones * ~design.held, ones, ones * variances, ones, ones[0], ones[0]
    )
    return lax.fori_loop(0, 1 + tuning.STEPS, improve, (jnp.zeros(len(chosen)), first))


def mechanism(
    moments: Moments, target: Array, slopes: Array, design: Design, tails: Array | float = 1.0
) -> Mechanism:
    """Decide where and how the outcome was disturbed, given its ``slopes`` (c,).

    Chance changes a variance ``tails`` times as much as it would for Gaussian noise.
    """
    n, contrast = moments.n, jax.nn.one_hot(target, len(slopes)) - slopes
    both, own = jnp.stack([contrast, slopes]), moments.covariances[:, target]
    # One long product for each table is several times as fast as c short ones.
    variance, of_fit = jnp.tensordot(
        both[:, :, None] * both[:, None], moments.covariances, ((1, 2), (1, 2))
    )
    mean, variance, alone = moments.means @ contrast, jnp.maximum(variance, _TINY), own[:, target]
    is_set = design.stated & ~design.base | design.held
    typical = _typical(n * ~is_set, variance)
    shifted, shifted_cost = _shrunk(n, variance, typical)
    free, free_cost = _shrunk(n, alone, _typical(n * ~design.held, alone))
    with_fit = own @ slopes
    factor = with_fit / (of_fit + _TINY)
    left = jnp.maximum(alone - factor * with_fit, _TINY)
    scaled, scaled_cost = _shrunk(n, left, typical)
    # Where no disturbance is known, a factor would excuse false parents.
    scaled_cost += jnp.where(design.stated, jnp.log1p(n) + design.price, jnp.inf)
    # With no predictors all three are the same, and that counts as a shift.
    options = jnp.stack([shifted_cost, free_cost + 1e-3 * n, scaled_cost])
    way, own_cost = jnp.where(design.held, 1, options.argmin(axis=0)), options.min(axis=0)
    price = jnp.where(design.is_closed, jnp.inf, 2 * jnp.log1p(n) + design.price)

    def pool(members: Array) -> tuple[Array, Array, Array]:
        """Return the ``members``' rows, their mean, and each table's squares about it (g,)."""
        rows = n @ members + _TINY
        centre = (n * members) @ mean / rows
        return rows, centre, n * (variance + (mean - centre) ** 2)

    def moved_by(gains: Array) -> Array:
        return is_set | (gains > price) & ~design.base

    def judge(count: Array, gains: Array) -> Array:
        """Set each table beside the other undisturbed ones."""
        members = jnp.where(count == 0, design.base, ~moved_by(gains))
        rows, centre, squares = pool(members)
        others = jnp.maximum(rows - n * members, _TINY)
        between = jnp.where(members, rows / others, rows / (rows + n)) * n * (mean - centre) ** 2
        theirs = jnp.maximum(squares @ members - members * (n * variance + between), 0)
        within, both = theirs + n * variance, others + n
        apart = _shrunk(others, theirs / others, typical)[1]
        level, joint = (_shrunk(both, s / both, typical)[1] for s in (within, within + between))
        return joint - level + (level - apart - shifted_cost) / tails + shifted_cost - own_cost

    gains = lax.fori_loop(0, tuning.STEPS, judge, 0 * n)
    moved = moved_by(gains)
    rows, centre, squares = pool(~moved)
    common, common_cost = _shrunk(rows, squares @ ~moved / rows, typical)
    coupling = jnp.where(moved, jnp.choose(way, [1, 0, factor], mode="clip"), 1)
    centres = moments.means[:, target] - coupling * (moments.means @ slopes)
    # A value that was held costs what any standardised one does, whatever the predictors.
    costs = jnp.where(design.held, n, own_cost + jnp.where(is_set, 0, price))
    return Mechanism(
        moved,
        coupling,
        jnp.where(moved, centres, centre),
        jnp.where(moved, jnp.choose(way, [shifted, free, scaled], mode="clip"), common),
        gains,
        common,
        common_cost + jnp.sum(costs, where=moved),
    )


def _typical(n: Array, variances: Array) -> Array:
    """Pool the ``variances`` (g,) within tables of ``n`` (g,) rows."""
    return (n @ variances + _TINY) / (jnp.maximum(n - 1, 0).sum() + _TINY) + _TINY


def _shrunk(n: Array, variance: Array, typical: Array) -> tuple[Array, Array]:
    """Estimate the variance of ``n`` rows, and give their cost at it."""
    estimate = (n * variance + _PRIOR_ROWS * typical) / (jnp.maximum(n - 1, 0) + _PRIOR_ROWS)
    return estimate, n * (jnp.log(estimate) + variance / estimate)
