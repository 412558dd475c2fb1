"""How far a whole model's cumulants lie from the table's, and the strengths that fit them best.

This is the generalised method of moments. The table is read once, so a step's time does not depend
on its rows. The sources' own cumulants enter linearly, and are projected out (Golub and Pereyra
1973).
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jlingam.runtime.lanes import select
from jlingam.runtime.lapack import eigh, solve
from jlingam.stats import tuning
from jlingam.stats.distributions.pair_cumulants import (
    ORDER,
    cumulant_whiteners,
    mixture_terms,
    pair_cumulants,
)

_FREE_FOR_EACH_VARIABLE, _FURTHER_FREE = 4, 16  # entries that one step can change
_PAIRS_FOR_EACH_VARIABLE = 16
_MOST_STEPS = 12
_TOLERANCE = 0.3  # of chi-square; a penalty is about 10
_STIFF = 1e10  # the precision of a prior that fixes a value
_AT_FLOOR = 1e4  # and of one that holds a noise's variance up


class Moments(NamedTuple):
    """What the search knows of a table: the cumulants of pairs of its whitened residuals."""

    covariance: Array  # (m, m) of the variables
    basis: Array  # (m, m) from them to those residuals
    pairs: Array  # (2, pairs) of those residuals
    cumulants: Array  # (6, pairs)
    whiteners: Array  # (6, 6, pairs) which give the cumulants' errors the covariance I
    size: Array  # the number of distinct cumulants
    others: Array | None  # (m, m) the precision of each other pair's covariance, which is zero


class Fitted(NamedTuple):
    """A model, and chi-square around it as a quadratic in p of its entries."""

    effects: Array  # (m, m + k)
    variances: Array  # (m,) of the noises e
    chi_square: Array
    by_pair: Array  # (pairs,) its parts
    entries: Array  # (p,) flat positions: the model's own, and the absent ones of steepest slope
    gradient: Array  # (p,) of half of chi-square
    hessian: Array  # (p, p) likewise


def moments_of(
    columns: Array, weights: Array, n: Array, adjacency: Array, is_dependent: Array
) -> Moments:
    """Summarise standardised ``columns`` (m, r) by the residuals of a DAG's ``adjacency`` (m, m).

    Those are nearly independent, so the errors of different pairs' cumulants are nearly
    uncorrelated, and larger sets of them add little. Of the pairs that are ``is_dependent`` (m, m)
    in any model, only the covariance counts.
    """
    m = len(columns)
    covariance = (columns * weights[None]) @ columns.T
    unmixing = jnp.eye(m) - adjacency
    residuals = unmixing @ columns
    deviations = jnp.sqrt(residuals**2 @ weights)[:, None]
    residuals /= deviations
    values, vectors = eigh((residuals * weights[None]) @ residuals.T)
    whitening = (vectors * lax.rsqrt(values)[None]) @ vectors.T
    white = whitening @ residuals

    first, second = pairs = _nearest_pairs(adjacency)
    # A whitener is lower triangular, so its first row is about the covariance alone.
    is_used = (ORDER == 2)[:, None] | ~(is_dependent | is_dependent.T)[first, second][None]
    whiteners = cumulant_whiteners(white, weights, pairs).transpose(1, 2, 0) * is_used[:, None]
    others = n * (1 - jnp.zeros((m, m)).at[first, second].set(1).at[second, first].set(1))
    other_count = m * (m + 1) // 2 - len(first)
    return Moments(
        covariance=covariance,
        basis=whitening @ (unmixing / deviations),
        pairs=pairs,
        cumulants=pair_cumulants(white, weights, pairs),
        whiteners=jnp.sqrt(n) * whiteners,
        size=is_used.sum() + other_count - 3.0 * m,
        others=others if other_count else None,
    )


def residual_covariance(moments: Moments, effects: Array) -> Array:
    """Return the covariance (m, m) of (I - B) x."""
    m = len(effects)
    unmixing = jnp.eye(m) - effects[:, :m]
    return unmixing @ moments.covariance @ unmixing.T


def dispersion(moments: Moments, chi_square: Array) -> Array:
    """Return how many times larger ``chi_square`` is than chance would make it, or 1."""
    return jnp.maximum(chi_square / moments.size, 1)


def fit_strengths(moments: Moments, effects: Array, may_add: Array) -> Fitted:
    """Minimise chi-square over the nonzero ``effects`` (m, m + k), by Levenberg and Marquardt.

    The result's quadratic also covers some of the entries that one ``may_add`` (m, m + k).
    """
    Carry = tuple[Fitted, Array, Array, Array, Array]

    def step(carry: Carry) -> Carry:
        best, trial, damping, steps, _ = carry
        new = expand_around(moments, trial, may_add)
        is_better = (new.chi_square < best.chi_square) | (steps == 0)
        best = select(is_better, new, best)
        damping = jnp.where(is_better, damping / 10, jnp.maximum(damping * 10, 0.01))

        is_free = best.effects.ravel()[best.entries] != 0
        system = jnp.where(is_free[:, None] & is_free[None], best.hessian, 0)
        system += jnp.diag(jnp.where(is_free, damping * jnp.diag(system), 1))
        change = -solve(system, jnp.where(is_free, best.gradient, 0))
        least = _TOLERANCE * dispersion(moments, best.chi_square)
        goes_on = (-best.gradient @ change >= least) | (damping >= 0.01)
        trial = best.effects.ravel().at[best.entries].add(change).reshape(effects.shape)
        return best, trial, damping, steps + 1, goes_on & jnp.isfinite(best.chi_square)

    start = blank_fit(effects), effects, jnp.asarray(0.01), jnp.int32(0), jnp.asarray(True)
    return lax.while_loop(lambda carry: carry[4] & (carry[3] < _MOST_STEPS), step, start)[0]


def blank_fit(effects: Array) -> Fitted:
    """Return a `Fitted` of ``effects`` (m, m + k) that any other beats."""
    m, p = len(effects), _free_entries(effects)
    return Fitted(
        effects,
        variances=jnp.ones(m),
        chi_square=jnp.asarray(jnp.inf),
        by_pair=jnp.ones(_pair_count(m)),
        entries=jnp.arange(p, dtype=jnp.int32),
        gradient=jnp.zeros(p),
        hessian=jnp.eye(p),
    )


def expand_around(moments: Moments, effects: Array, may_add: Array) -> Fitted:
    """Return the model's chi-square, with its gradient and its Gauss-Newton Hessian."""
    m, s = effects.shape
    first, second = moments.pairs
    total = solve(jnp.eye(m) - effects[:, :m], jnp.eye(m))
    # Each noise is in units of its equation's residual, so its variance is its share of that.
    spreads = jnp.diag(residual_covariance(moments, effects))
    mixing = total @ jnp.hstack([jnp.diag(jnp.sqrt(spreads)), effects[:, m:]])
    terms = mixture_terms(moments.basis @ mixing, moments.pairs)

    design = jnp.concatenate([_whiten(moments, terms.values, order) for order in (2, 3, 4)], axis=1)
    target = _whiten(moments, moments.cumulants[..., None])[:, 0]
    sources, information, of_priors = _source_cumulants(design, target, m)
    errors = design @ sources.ravel() - target

    # The effect of q on p changes the residuals' mixing matrix by outer(reached[:, p], causes[q]).
    reached, causes = moments.basis @ total, jnp.vstack([mixing, jnp.eye(s)[m:]])
    by_first, by_second = (slopes * sources[ORDER - 2][:, None] for slopes in terms[1:])
    pulls = jnp.sum(moments.whiteners * errors.reshape(6, 1, -1), axis=0)[..., None]
    by_mixing = jnp.eye(m)[:, first] @ jnp.sum(pulls * by_first, axis=0)
    by_mixing += jnp.eye(m)[:, second] @ jnp.sum(pulls * by_second, axis=0)
    of_others = jnp.zeros(())
    if moments.others is not None:  # or one hidden cause could stand for two that lie far apart
        weighted = moments.basis @ mixing * sources[:1]
        covariances = weighted @ (moments.basis @ mixing).T
        of_others = jnp.sum(moments.others * covariances**2) / 2
        by_mixing += (moments.others * covariances) @ weighted
    gradient = reached.T @ by_mixing @ causes.T

    # The model's entries come first. If even they are too many, the steps take them in turns.
    steepness = gradient**2 * spreads[:, None]
    ranks = jnp.select([effects != 0, may_add], [4.0, 2.0]) + jnp.log1p(steepness) / 100
    entries = lax.top_k(ranks.ravel(), _free_entries(effects))[1]
    rows, columns = reached[:, entries // s], causes[entries % s].T
    through_first, through_second = by_first @ columns, by_second @ columns
    jacobian = _whiten(
        moments, rows[first][None] * through_first + rows[second][None] * through_second
    )
    cross, gram = design.T @ jacobian, jacobian.T @ jacobian
    if moments.others is not None:  # of their part in the Hessian, the diagonal is cheap
        moved = weighted @ columns
        curvatures = rows**2 * (moments.others @ moved**2)
        curvatures += rows * moved * (moments.others @ (rows * moved))
        gram += jnp.diag(curvatures.sum(axis=0))
    # The ridge keeps finite the steps along what the data leave open.
    ridge = jnp.diag(1 + 1e-5 * jnp.diag(gram))
    return Fitted(
        effects,
        variances=jnp.maximum(sources[0, :m], tuning.LEAST_NOISE_SHARE / 2) * spreads,
        chi_square=jnp.nan_to_num(
            errors @ errors + of_priors + of_others, nan=jnp.inf, posinf=jnp.inf
        ),
        by_pair=jnp.sum(errors.reshape(6, -1) ** 2, axis=0),
        entries=entries,
        gradient=gradient.ravel()[entries],
        hessian=gram - cross.T @ solve(information, cross) + ridge,
    )


def _pair_count(m: int) -> int:
    return min(_PAIRS_FOR_EACH_VARIABLE * m, m * (m + 1) // 2)


def _nearest_pairs(adjacency: Array) -> Array:
    """Return the pairs (2, pairs) that short, strong trails join, each variable with itself too.

    Up to 31 variables these are all. Beyond that, only the covariances of the rest are worth it.
    """
    m = len(adjacency)
    pairs = jnp.asarray(np.triu_indices(m))
    if pairs.shape[1] == _pair_count(m):
        return pairs
    links = jnp.minimum(jnp.abs(adjacency) + jnp.abs(adjacency.T), 1)
    nearness = (
        jnp.tanh(jnp.linalg.matrix_power(jnp.eye(m) + links / 2, 4) / m)
        + 2 * jnp.eye(m)
        + (links > 0)
    )
    return pairs[:, lax.top_k(nearness[pairs[0], pairs[1]], _pair_count(m))[1]]


def _free_entries(effects: Array) -> int:
    return min(_FREE_FOR_EACH_VARIABLE * len(effects) + _FURTHER_FREE, effects.size)


def _whiten(moments: Moments, values: Array, order: int | None = None) -> Array:
    """Whiten ``values`` (6, pairs, t) to (6 pairs, t), taking all but any one ``order`` as zero."""
    kept = range(6) if order is None else np.flatnonzero(order == ORDER)
    parts = [moments.whiteners[:, c, :, None] * values[c][None] for c in kept]
    return sum(parts[1:], parts[0]).reshape(-1, values.shape[-1])


def _source_cumulants(design: Array, target: Array, m: int) -> tuple[Array, Array, Array]:
    """Return the sources' cumulants (3, s), their information (3s, 3s), and their priors' misfit.

    Without priors, a hidden cause could be a few outlying rows, or all of a variable's noise.
    """
    is_hidden = np.arange(design.shape[1] // 3) >= m
    of_hidden = [_STIFF, tuning.HIDDEN_SKEWNESS**-2, tuning.HIDDEN_KURTOSIS**-2]
    precisions = jnp.asarray(np.where(is_hidden[None], np.c_[of_hidden], 1e-3).ravel())
    means = np.outer([1, 0, 0], np.where(is_hidden, 1, tuning.LEAST_NOISE_SHARE)).ravel()
    gram, cross = design.T @ design, target @ design
    gram += 1e-6 * jnp.diag(jnp.diag(gram))

    def estimate(precisions: Array) -> Array:
        return solve(gram + jnp.diag(precisions), cross + precisions * means)

    is_low = (np.arange(len(means)) < m) & (estimate(precisions) < means)
    precisions = jnp.where(is_low, _AT_FLOOR, precisions)
    sources = estimate(precisions)
    return sources.reshape(3, -1), gram + jnp.diag(precisions), precisions @ (sources - means) ** 2
