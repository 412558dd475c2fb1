"""One regression over several tables, in some of which its outcome was disturbed.

A disturbance gives the noise its own mean and variance, and may also cut the outcome off from its
predictors or multiply their effects. The Gaussian likelihood decides, from each table's moments.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jlingam.runtime.workarounds import sum_by
from jlingam.stats import tuning
from jlingam.stats.distributions.normality import FEWEST_ROWS
from jlingam.stats.regression.feedback import jacobian, pooled_returns, slopes_in_loop

_ROWS_IN_A_PIECE = 128
_PRIOR_ROWS = 2  # of the typical variance, which give even a table of one row a variance
_TINY = 1e-9
_SHIFTED, _CUT_OFF, _SCALED = range(3)  # the ways of being disturbed


class Moments(NamedTuple):
    """The moments of c columns, in each of g tables."""

    n: Array  # (g,)
    means: Array  # (g, c)
    covariances: Array  # (g, c, c)


class KnownTargets(NamedTuple):
    """What is known of one outcome in each table. All but the last two are (g,)."""

    stated: Array  # to be a target
    held: Array  # at one value
    base: Array  # one table, in which it is undisturbed
    penalty: Array  # of finding it disturbed, and of finding its slopes multiplied
    is_closed: Array  # (), whether only the stated disturbances count
    returns: Array | None = None  # (g, c), with loops; see `jlingam.stats.regression.feedback`

    @property
    def known(self) -> Array:
        """(g,), the tables in which it is disturbed whatever the data say."""
        return self.stated & ~self.base | self.held


class Mechanism(NamedTuple):
    """How one outcome arose in each table. All but the last two are (g,)."""

    moved: Array  # whether it was disturbed
    coupling: Array  # multiplies the slopes: 1 as usual, and 0 if the outcome is cut off
    centres: Array  # the noise's means
    variances: Array  # likewise
    gains: Array  # of being moved, on the scale of twice the log likelihood
    variance: Array  # where it is undisturbed
    cost: Array  # twice the negative log likelihood less a constant, and the penalties

    @property
    def weights(self) -> Array:
        """(g,), how much a row of each table says about the slopes."""
        return self.intact * self.variance[..., None] / self.variances

    @property
    def intact(self) -> Array:
        """(g,), the tables that have the usual slopes."""
        return self.coupling == 1


def moments_by_table(
    columns: Array, weights: Array, n: Array, source: Array, sizes: Array
) -> Moments:
    """Return the moments of ``columns`` (c, r), whose rows are tables of ``sizes`` (g,) in turn.

    ``source`` (r,) is each row's table.
    """
    (c, r), g = columns.shape, len(sizes)
    totals, within, means = _means_by_table(columns, weights, source, g)
    centred = columns.T - means[source]
    # The rows are cut into pieces that each lie in one table, so none is padded to the longest.
    width = min(_ROWS_IN_A_PIECE, r)
    cuts = jnp.sort(jnp.append(jnp.cumsum(sizes) - sizes, jnp.arange(0, r, width)))

    def add_piece(sums: Array, ends: tuple[Array, Array]) -> tuple[Array, None]:
        start, stop = ends
        first = jnp.minimum(start, r - width)
        rows, counted = (lax.dynamic_slice_in_dim(a, first, width) for a in (centred, within))
        places = first + jnp.arange(width)
        counted = jnp.where((places >= start) & (places < stop), counted, 0)
        return sums.at[source[start]].add((rows.T * counted[None]) @ rows), None

    sums, _ = lax.scan(add_piece, jnp.zeros((g, c, c)), (cuts, jnp.append(cuts[1:], r)))
    return Moments(n * totals, means, sums)


def standardize_by_table(columns: Array, weights: Array, n: Array, source: Array, g: int) -> Array:
    """Return ``columns`` (c, r) standardised within each of g tables, by shrunk variances."""
    totals, within, means = _means_by_table(columns, weights, source, g)
    centred, sizes = columns.T - means[source], n * totals

    def shrink(variances: Array) -> Array:
        return _shrunk_variance(sizes, variances, _pooled_variance(sizes, variances))[0]

    variances = sum_by(centred**2 * within[:, None], source, g)
    return (centred / jnp.sqrt(jax.vmap(shrink, 1, 1)(variances))[source]).T


def _means_by_table(
    columns: Array, weights: Array, source: Array, g: int
) -> tuple[Array, Array, Array]:
    """Return each table's weight (g,), each row's within its table (r,), and the means (g, c)."""
    totals = sum_by(weights, source, g)
    within = weights / (totals[source] + _TINY**2)
    return totals, within, sum_by(columns.T * within[:, None], source, g)


def centres_by_table(moments: Moments, moved: Array) -> Array:
    """Return the means (g, c) to centre by: a ``moved`` table's own, and else those of the rest."""
    rows = jnp.where(moved, 0, moments.n)
    common = rows @ moments.means / (rows.sum() + _TINY)
    return jnp.where(moved[:, None], moments.means, common[None])


def pooled_gram(moments: Moments, moved: Array, weights: Array) -> Array:
    """Return the mean products (c, c) that give the slopes, for rows of these ``weights`` (g,)."""
    rows, offsets = moments.n * weights, moments.means - centres_by_table(moments, moved)
    sums = jnp.tensordot(rows, moments.covariances, 1) + (offsets.T * rows[None]) @ offsets
    return sums / (moments.n @ (weights > 0) + _TINY) + 1e-7 * jnp.eye(len(sums))


def regression(
    moments: Moments, target: Array, chosen: Array, design: KnownTargets, tails: Array | float = 1.0
) -> tuple[Array, Mechanism]:
    """Return the slopes (c,) of column ``target`` on those ``chosen`` (c,), and their `mechanism`.

    It alternates between the two.
    """

    def improve(_: Array, last: tuple[Array, Mechanism]) -> tuple[Array, Mechanism]:
        gram = pooled_gram(moments, last[1].moved, last[1].weights)
        returns = design.returns
        if returns is not None:
            returns = pooled_returns(returns, moments.n * last[1].intact, last[0])
        slopes = slopes_in_loop(gram, target, chosen, returns)
        return slopes, mechanism(moments, target, slopes, design, tails)

    # No shift can bias the first slopes, since they come from within the tables. A stated target's
    # tables count only where the others show nothing.
    ones = jnp.ones(len(moments.n))
    first = Mechanism(
        moved=~design.base,
        coupling=jnp.where(design.held, 0, ones),
        centres=ones,
        variances=jnp.where(design.stated & ~design.base, 1e3, ones),
        gains=ones,
        variance=jnp.ones(()),
        cost=jnp.ones(()),
    )
    return lax.fori_loop(0, 1 + tuning.STEPS, improve, (jnp.zeros(len(chosen)), first))


def mechanism(
    moments: Moments, target: Array, slopes: Array, design: KnownTargets, tails: Array | float = 1.0
) -> Mechanism:
    """Decide where and how the outcome was disturbed, given its ``slopes`` (c,).

    Chance changes a variance ``tails`` times as much as it would for Gaussian noise.
    """
    n, known = moments.n, design.known
    contrast = jax.nn.one_hot(target, len(slopes)) - slopes
    forms = jnp.stack([contrast, slopes])
    # Each table's variances of the residual and of the prediction. One long product for each table
    # is several times as fast as c short ones.
    variance, of_prediction = jnp.tensordot(
        forms[:, :, None] * forms[:, None], moments.covariances, ((1, 2), (1, 2))
    )
    mean, variance = moments.means @ contrast, jnp.maximum(variance, _TINY)
    typical = _pooled_variance(jnp.where(known, 0, n), variance)

    # Each table's cost if the noise was shifted, the outcome cut off, or its slopes scaled.
    shifted, shifted_cost = _shrunk_variance(n, variance, typical)
    with_outcome = moments.covariances[:, target]
    of_outcome, with_prediction = with_outcome[:, target], with_outcome @ slopes
    typical_outcome = _pooled_variance(jnp.where(design.held, 0, n), of_outcome)
    cut_off, cut_off_cost = _shrunk_variance(n, of_outcome, typical_outcome)
    factor = with_prediction / (of_prediction + _TINY)
    left = jnp.maximum(of_outcome - factor * with_prediction, _TINY)
    scaled, scaled_cost = _shrunk_variance(n, left, typical)
    # Where no disturbance is known, a factor would excuse false parents.
    scaled_cost += jnp.where(design.stated, jnp.log1p(n) + design.penalty, jnp.inf)
    # With no predictors all three are the same, and that counts as a shift.
    options = jnp.stack([shifted_cost, cut_off_cost + 1e-3 * n, scaled_cost])
    couplings = jnp.stack([jnp.ones_like(n), jnp.zeros_like(n), factor])
    # Other slopes change the Jacobian of a loop. That decides here, but the whole graph pays it.
    gain = 0 * n if design.returns is None else design.returns @ slopes
    of_loops = 2 * n[None] * jnp.log(jacobian(gain)[None] / jacobian(couplings * gain[None]))
    is_too_small = design.stated & (n < FEWEST_ROWS)  # to tell a cut from a shift
    way = jnp.where(design.held | is_too_small, _CUT_OFF, (options + of_loops).argmin(axis=0))
    moved_cost, of_loop, way_coupling = (
        jnp.choose(way, each, mode="clip") for each in (options, of_loops, couplings)
    )
    penalty = jnp.where(design.is_closed, jnp.inf, 2 * jnp.log1p(n) + design.penalty)

    def pool(members: Array) -> tuple[Array, Array, Array]:
        """Return the ``members``' rows, their mean, and each table's squares about it (g,)."""
        rows = n @ members + _TINY
        centre = (n * members) @ mean / rows
        return rows, centre, n * (variance + (mean - centre) ** 2)

    def moved_by(gains: Array) -> Array:
        return known | (gains > penalty) & ~design.base

    def cost_of(rows: Array, squares: Array) -> Array:
        return _shrunk_variance(rows, squares / rows, typical)[1]

    def compare(count: Array, gains: Array) -> Array:
        """Return what each table gains (g,) by being parted from the other undisturbed ones."""
        members = jnp.where(count == 0, design.base, ~moved_by(gains))
        rows, centre, squares = pool(members)
        others = jnp.maximum(rows - n * members, _TINY)
        between = jnp.where(members, rows / others, rows / (rows + n)) * n * (mean - centre) ** 2
        of_others = jnp.maximum(squares @ members - members * (n * variance + between), 0)
        within = of_others + n * variance
        two_means, one_mean = cost_of(others + n, within), cost_of(others + n, within + between)
        by_variance = two_means - cost_of(others, of_others) - shifted_cost
        return one_mean - two_means + by_variance / tails + shifted_cost - moved_cost - of_loop

    gains = lax.fori_loop(0, tuning.STEPS, compare, jnp.zeros_like(n))
    moved = moved_by(gains)
    rows, centre, squares = pool(~moved)
    common, common_cost = _shrunk_variance(rows, squares @ ~moved / rows, typical)
    coupling = jnp.where(moved, way_coupling, 1)
    centres = moments.means[:, target] - coupling * (moments.means @ slopes)
    # A value that was held costs what any standardised one does, whatever the predictors.
    costs = jnp.where(design.held, n, moved_cost + jnp.where(known, 0, penalty))
    return Mechanism(
        moved=moved,
        coupling=coupling,
        centres=jnp.where(moved, centres, centre),
        variances=jnp.where(
            moved, jnp.choose(way, [shifted, cut_off, scaled], mode="clip"), common
        ),
        gains=gains,
        variance=common,
        cost=common_cost + jnp.sum(costs, where=moved),
    )


def _pooled_variance(n: Array, variances: Array) -> Array:
    """Pool the ``variances`` (g,) within tables of ``n`` (g,) rows."""
    return (n @ variances + _TINY) / (jnp.maximum(n - 1, 0).sum() + _TINY) + _TINY


def _shrunk_variance(n: Array, variance: Array, typical: Array) -> tuple[Array, Array]:
    """Return v, the variance of n rows shrunk to the ``typical``; and n (log v + variance / v)."""
    estimate = (n * variance + _PRIOR_ROWS * typical) / (jnp.maximum(n - 1, 0) + _PRIOR_ROWS)
    return estimate, n * (jnp.log(estimate) + variance / estimate)
