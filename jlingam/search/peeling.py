"""The DirectLiNGAM search: take the most exogenous variable, regress it out, and repeat."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from jlingam.graphs.prior import Prior
from jlingam.runtime.lanes import one_by_one
from jlingam.runtime.precision import floats
from jlingam.runtime.recording import Recording, closure, is_own
from jlingam.runtime.watching import tick
from jlingam.runtime.workarounds import in_whole_vectors
from jlingam.scores.interface import Noise
from jlingam.scores.kernel import Kernel
from jlingam.stats.dependence.measures import (
    likelihood_ratio,
    residual_negentropy_gain,
    tanh_correlation,
    tanh_correlations,
)
from jlingam.stats.scaling import average, row_shares, unit_variance

Measure = Callable[..., object]
# (candidate, others (k,)) -> (k,), none negative: the evidence from each that it is not exogenous
Evidence = Callable[[Array, Array], Array]

_VALUES_IN_A_TILE = 8192
_SORTED_TILE = 16  # with wider tiles than this, sorting the pairs costs more than it saves
_CORRELATED_Z = 3.0


raw_tanh_correlation = partial(tanh_correlation, standardize=False)
_TANH_MEASURES = (tanh_correlation, raw_tanh_correlation)


def accepts_weights(measure: Measure) -> bool:
    """Tell whether a measure can read a resample as weighted rows."""
    return measure is likelihood_ratio or measure is tanh_correlation


def current_measure(measure: Measure) -> Measure:
    """Recognise `likelihood_ratio` inside a wrapper, where it would be given residuals."""
    if is_own(measure):
        return measure
    try:
        pair = floats(8), floats(8)
        own, given = (
            Recording(partial(_dependence, f), *pair) for f in (likelihood_ratio, measure)
        )
    except Exception:  # it may suit the table's length only; a real fault is raised again there
        return measure
    if given == own:
        return likelihood_ratio
    if "jit _likelihood_ratio" in given.outline.primitives:
        raise ValueError(
            "A measure is given a variable and a residual, between which the likelihood ratio is "
            "always zero. Pass measure=jlingam.stats.likelihood_ratio itself, or for a density of "
            "your own use discover with score=."
        )
    return measure


def recorded_measure(measure: Measure, rows: int) -> Partial | None:
    """Return a caller's measure as it is now, for vectors of so many ``rows``; else ``None``."""
    if is_own(measure):
        return None
    recorded, result = closure(partial(_dependence, measure), floats(rows), floats(rows))
    if result.shape:
        raise ValueError(f"measure must return one number, not the shape {result.shape}.")
    return recorded


def peel_order(
    columns: Array,
    weights: Array | None,
    n: Array | int,
    measure: Measure,
    prior: Prior | None,
    ridge: Array | float | None = None,
    noise: Noise = Kernel(),  # noqa: B008
) -> tuple[Array, Array]:
    """Find a causal order (m,) for ``columns`` (m, rows), and whether the measure gave NaN.

    With a ``ridge``, residuals are those of ridge regression on all the variables ordered so far,
    with that penalty on the mean square. Each step updates them by one rank. The ``noise`` is what
    `likelihood_ratio` takes its negentropies from.
    """

    # The work that the bounds save differs between datasets, so a batch runs one by one.
    @one_by_one
    def search(
        columns: Array,
        weights: Array | None,
        n: Array,
        prior: Prior | None,
        ridge: Array | None,
        noise: Noise,
        recorded: Partial | None,
    ) -> tuple[Array, Array]:
        m, rows = columns.shape
        columns = columns - average(columns, weights)[:, None]
        shares = row_shares(rows, weights)
        tile = min(m - 1, max(3, _VALUES_IN_A_TILE // rows))

        def settled(residuals: Array) -> tuple[Array, Array]:
            """Return residuals (k, rows) as the next step reads them, and their negentropies."""
            if ridge is None:
                residuals = unit_variance(residuals, weights)
            if measure is not likelihood_ratio:
                return residuals, jnp.zeros(len(residuals))
            return residuals, noise.negentropy(residuals[:, None], shares)[:, 0]

        def regressed(cause: Array, own: Array, others: Array) -> Array:
            """Take the variable ``cause``, whose residual is ``own``, out of ``others``."""
            anchor, penalty = (own, 1e-30) if ridge is None else (columns[cause], ridge)
            spread = average(anchor * own, weights) + penalty
            return others - (others @ (shares * anchor) / spread)[:, None] * own[None]

        def take_next(carry: tuple[Array, ...], _: None) -> tuple[tuple[Array, ...], Any]:
            tick(f"ordering variable {{}} of {m}")
            residuals, negentropies, left, history = carry
            evidence = _evidence(
                recorded or measure, noise, residuals, negentropies, weights, regressed
            )
            candidates = _candidates(prior, left, residuals, weights, n)
            root, history = _least_evidence(
                evidence, candidates, left, history, tile, recorded is not None
            )
            left, own = left.at[root].set(False), residuals[root]
            in_play = jnp.pad(
                lax.sort(lax.select(left, jnp.arange(m), jnp.full(m, m))),
                (0, tile),
                constant_values=m,
            )

            def update(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
                chosen = lax.dynamic_slice(in_play, (k * tile,), (tile,))
                new = settled(regressed(root, own, state[0][chosen]))
                return jax.tree.map(
                    lambda all, part: all.at[chosen].set(part, mode="drop"), state, new
                )

            updated = lax.fori_loop(0, -(-left.sum() // tile), update, (residuals, negentropies))
            failed = jnp.isnan(history)
            return (*updated, left, jnp.where(failed, 0, history)), (root, failed.any())

        start: tuple[Array, ...] = (*settled(columns), jnp.ones(m, bool), jnp.zeros((m, m)))
        (_, _, left, _), (order, failed) = lax.scan(take_next, start, length=m - 1)
        return jnp.append(order, jnp.argmax(left)), failed.any()

    if measure in _TANH_MEASURES:
        columns, weights = in_whole_vectors(columns, row_shares(columns.shape[1], weights))
    ridge = None if ridge is None else jnp.asarray(ridge)
    recorded = measure if isinstance(measure, Partial) else None
    return search(columns, weights, jnp.asarray(n), prior, ridge, noise, recorded)


def _evidence(
    measure: Measure,
    noise: Noise,
    residuals: Array,
    negentropies: Array,
    weights: Array | None,
    regressed: Callable[[Array, Array, Array], Array],
) -> Evidence:
    """Return the evidence function for ``residuals`` (m, rows) with ``negentropies`` (m,)."""
    length = residuals.shape[1]
    if measure is likelihood_ratio:  # it compares two directions, so it reads both variables

        def against_direction(cause: Array, others: Array) -> Array:
            pair, shares = (residuals[cause], residuals[others]), row_shares(length, weights)
            gain = residual_negentropy_gain(*pair, shares, noise.negentropy)
            return jnp.minimum(negentropies[cause] - negentropies[others] + gain, 0) ** 2

        return against_direction
    if measure in _TANH_MEASURES:  # the same, without centring again
        return lambda cause, others: tanh_correlations(
            residuals[cause],
            regressed(cause, residuals[cause], residuals[others]),
            weights,
            measure is tanh_correlation,
        )
    return lambda cause, others: jax.vmap(partial(_dependence, measure), (None, 0))(
        residuals[cause], regressed(cause, residuals[cause], residuals[others])
    )


def _dependence(measure: Measure, x: Array, residual: Array) -> Array:
    value = measure(x, residual)
    return jnp.asarray(getattr(value, "statistic", value), dtype=float)


def _candidates(
    prior: Prior | None, left: Array, residuals: Array, weights: Array | None, n: Array
) -> Array:
    """Mark the variables (m,) that the prior lets come next."""
    if prior is None:
        return left
    ready = left & ~(prior.before & left[None, :]).any(axis=1)
    # A root is uncorrelated with whatever it cannot affect. If it is not, the other comes first.
    unit = unit_variance(residuals, weights)
    shares = row_shares(unit.shape[1], weights)
    correlated = n * ((unit * shares[None]) @ unit.T) ** 2 > _CORRELATED_Z**2
    plausible = ready & ~(prior.no_path & correlated & left[:, None]).any(axis=0)
    return jnp.where(plausible.any(), plausible, ready)


def _least_evidence(
    evidence: Evidence,
    candidates: Array,
    left: Array,
    history: Array,
    tile: int,
    may_be_negative: bool,
) -> tuple[Array, Array]:
    """Find the candidate with the least total evidence against it, exactly, by branch and bound.

    ``history`` (m, m) holds each pair's latest evidence. It brings the likely winner, and each
    rival's most damaging pairs, up first, so most rivals are beaten after one tile of pairs.
    """
    m, count = len(left), left.sum()
    expected = jnp.where(left[None, :], history, 0).sum(axis=1)
    queue = jnp.argsort(jnp.where(candidates, expected, jnp.inf))
    in_play = jnp.argsort(~left)

    def try_candidate(k: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        winner, least, history = carry
        # A total bounds the rest only if no evidence is negative, as a caller's measure may be.
        cause, is_unbounded = queue[k], may_be_negative and (history < 0).any()
        if tile <= _SORTED_TILE:
            others = jnp.argsort(jnp.where(left.at[cause].set(False), -history[cause], jnp.inf))
        else:
            others = jnp.where(in_play == cause, in_play[count - 1], in_play)

        def add_tile(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            first, total, row = carry
            places = first + jnp.arange(tile)
            partners, real = others[jnp.minimum(places, m - 1)], places < count - 1
            found = jnp.where(real, jnp.clip(evidence(cause, partners), -1e30, 1e30), 0)
            row = row.at[jnp.where(real, partners, m)].set(found, mode="drop")
            return first + tile, total + jnp.nansum(found), row

        _, total, row = lax.while_loop(
            lambda carry: (carry[0] < count - 1) & ((carry[1] < least) | is_unbounded),
            add_tile,
            (jnp.asarray(0), jnp.zeros(()), history[cause]),
        )
        winner = jnp.where(total < least, cause, winner)
        return winner, jnp.minimum(total, least), history.at[cause].set(row)

    rivals = jnp.where(candidates.sum() > 1, candidates.sum(), 0)
    winner, _, history = lax.fori_loop(0, rivals, try_candidate, (queue[0], jnp.inf, history))
    return winner, history
