"""The DirectLiNGAM search: take the most exogenous variable, regress it out, and repeat."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from jlingam.graphs.prior import Prior
from jlingam.runtime.compiling import compiled
from jlingam.runtime.lanes import one_by_one
from jlingam.runtime.precision import floats
from jlingam.runtime.recording import closure, is_built_in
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
from jlingam.stats.scaling import average, unit_variance, weights_or_equal

Measure = Callable[..., object]
# (candidate, others (k,)) -> (k,): the evidence from each that the candidate is not exogenous
Evidence = Callable[[Array, Array], Array]

_VALUES_IN_A_TILE = 8192
_SORTED_TILE = 16  # with wider tiles than this, sorting the pairs costs more than it saves
_CORRELATED_Z = 3.0
_PROBE_ROWS = 64

raw_tanh_correlation = partial(tanh_correlation, standardize=False)
_TANH_MEASURES = (tanh_correlation, raw_tanh_correlation)


class _Remaining(NamedTuple):
    """The variables that have no place in the order yet."""

    residuals: Array  # (m, rows) on those that have one
    negentropies: Array  # (m,) of the residuals
    is_left: Array  # (m,)
    last_evidence: Array  # (m, m) of each pair, when it was last measured


def accepts_weights(measure: Measure) -> bool:
    """Tell whether a measure can read a resample as weighted rows."""
    return measure is likelihood_ratio or measure is tanh_correlation


def checked_measure(measure: Measure) -> Measure:
    """Return `likelihood_ratio` for a mere wrapper of it, and refuse any other function of it.

    A caller's measure is given a variable and a residual, between which that ratio is always zero.
    So such a measure shows itself by its values: they vary only where the ratio does.
    """
    if is_built_in(measure):
        return measure
    try:
        values = _values_on_probes(measure)
    except Exception:  # it may read traced values, or suit the table's length only
        return measure  # a real fault is raised again on the table
    if not np.ptp(values[:3]) < 1e-3 * np.ptp(values):
        return measure
    if np.allclose(values, _values_on_probes(likelihood_ratio), atol=1e-5):
        return likelihood_ratio
    raise ValueError(
        "A measure is given a variable and a residual, between which the likelihood ratio is "
        "always zero. Pass measure=jlingam.stats.likelihood_ratio itself, or for a density of "
        "your own use discover with score=."
    )


def _values_on_probes(measure: Measure) -> np.ndarray:
    """Return a measure (5,) of fixed pairs, of which the first three have a likelihood ratio of 0.

    Two are uncorrelated and one is exchangeable. The last two are a cause and its effect.
    """
    rows = np.random.default_rng(0).exponential(size=(2, _PROBE_ROWS))
    x, noise = rows - rows.mean(axis=1, keepdims=True)
    effect = x + noise
    residual = x - effect * (x @ effect) / (effect @ effect)
    halves = np.append(x[::2], effect[::2]), np.append(effect[::2], x[::2])
    pairs = [(x, noise - x * (x @ noise) / (x @ x)), (effect, residual), halves]
    pairs += [(x, effect), (effect, x)]
    recorded = _closure_of(measure, _PROBE_ROWS)
    with jax.ensure_compile_time_eval():  # the pairs are known even under jit
        return np.asarray(_map_pairs(recorded, np.array(pairs)))


@compiled()
def _map_pairs(recorded: Partial, pairs: Array) -> Array:
    return jax.vmap(recorded)(pairs[:, 0], pairs[:, 1])


def recorded_measure(measure: Measure, rows: int) -> Partial | None:
    """Return a caller's measure as it is now, for vectors of so many ``rows``; else ``None``."""
    return None if is_built_in(measure) else _closure_of(measure, rows)


def _closure_of(measure: Measure, rows: int) -> Partial:
    recorded, result = closure(partial(_dependence, measure), floats(rows), floats(rows))
    if result.shape:
        raise ValueError(f"measure must return one number, not the shape {result.shape}.")
    return recorded


def _dependence(measure: Measure, x: Array, residual: Array) -> Array:
    value = measure(x, residual)
    return jnp.asarray(getattr(value, "statistic", value), dtype=float)


def peel_order(
    columns: Array,
    weights: Array | None,
    n: Array | int,
    measure: Measure,
    prior: Prior | None,
    ridge: Array | float | None = None,
    noise: Noise = Kernel(),  # noqa: B008
) -> tuple[Array, Array]:
    """Return a causal order (m,) of ``columns`` (m, rows), and whether the measure gave NaN.

    With a ``ridge``, residuals are those of ridge regression on all the variables ordered so far,
    with that penalty on the mean square. Each step updates them by one rank. The ``noise`` is what
    `likelihood_ratio` takes its negentropies from.
    """
    if measure in _TANH_MEASURES:
        columns, weights = in_whole_vectors(columns, weights_or_equal(columns.shape[1], weights))
    ridge = None if ridge is None else jnp.asarray(ridge)
    # A caller's measure holds arrays, which vmap may map, so it travels as an argument.
    recorded = measure if isinstance(measure, Partial) else None
    # The work that the bounds save differs between datasets, so a batch runs one by one.
    search = one_by_one(lambda *arrays: _peel(measure, *arrays))
    return search(recorded, columns, weights, jnp.asarray(n), prior, ridge, noise)


def _peel(
    measure: Measure,
    recorded: Partial | None,
    columns: Array,
    weights: Array | None,
    n: Array,
    prior: Prior | None,
    ridge: Array | None,
    noise: Noise,
) -> tuple[Array, Array]:
    m, rows = columns.shape
    columns = columns - average(columns, weights)[:, None]
    weights = weights_or_equal(rows, weights)
    tile = min(m - 1, max(3, _VALUES_IN_A_TILE // rows))

    def standardize(residuals: Array) -> tuple[Array, Array]:
        """Return residuals (k, rows) as the next step reads them, and their negentropies (k,)."""
        if ridge is None:
            residuals = unit_variance(residuals, weights)
        if measure is not likelihood_ratio:
            return residuals, jnp.zeros(len(residuals))
        return residuals, noise.negentropy(residuals[:, None], weights)[:, 0]

    def regress_out(cause: Array, residual: Array, others: Array) -> Array:
        """Take the variable ``cause``, which has this ``residual``, out of ``others`` (k, rows)."""
        instrument, penalty = (residual, 1e-30) if ridge is None else (columns[cause], ridge)
        variance = average(instrument * residual, weights) + penalty
        return others - (others @ (weights * instrument) / variance)[:, None] * residual[None]

    def take_next(state: _Remaining, _: None) -> tuple[_Remaining, tuple[Array, Array]]:
        tick(f"ordering variable {{}} of {m}")
        evidence = _evidence_of(recorded or measure, noise, state, weights, regress_out)
        candidates = _candidates(prior, state, weights, n)
        root, last_evidence = _most_exogenous(
            evidence, candidates, state, tile, recorded is not None
        )
        is_left, of_root = state.is_left.at[root].set(False), state.residuals[root]
        # The variables that are left, and then indices out of bounds.
        queue = jnp.pad(
            lax.sort(jnp.where(is_left, jnp.arange(m), m)), (0, tile), constant_values=m
        )

        def update_tile(k: Array, last: tuple[Array, Array]) -> tuple[Array, Array]:
            chosen = lax.dynamic_slice(queue, (k * tile,), (tile,))
            new = standardize(regress_out(root, of_root, last[0][chosen]))
            return jax.tree.map(lambda old, part: old.at[chosen].set(part, mode="drop"), last, new)

        tiles = (is_left.sum() + tile - 1) // tile
        residuals, negentropies = lax.fori_loop(0, tiles, update_tile, state[:2])
        is_nan = jnp.isnan(last_evidence)
        state = _Remaining(residuals, negentropies, is_left, jnp.where(is_nan, 0, last_evidence))
        return state, (root, is_nan.any())

    residuals, negentropies = standardize(columns)
    start = _Remaining(residuals, negentropies, jnp.ones(m, bool), jnp.zeros((m, m)))
    last, (order, gave_nan) = lax.scan(take_next, start, length=m - 1)
    return jnp.append(order, jnp.argmax(last.is_left)), gave_nan.any()


def _evidence_of(
    measure: Measure,
    noise: Noise,
    state: _Remaining,
    weights: Array,
    regress_out: Callable[[Array, Array, Array], Array],
) -> Evidence:
    """Return the measure between a candidate and the others' residuals on it.

    For the likelihood ratio R of the two directions, it is min(R, 0)^2 (Hyvärinen and Smith 2013).
    """
    residuals, negentropies = state.residuals, state.negentropies

    def evidence(cause: Array, others: Array) -> Array:
        x, ys = residuals[cause], residuals[others]
        if measure is likelihood_ratio:
            gain = residual_negentropy_gain(x, ys, weights, noise.negentropy)
            return jnp.minimum(negentropies[cause] - negentropies[others] + gain, 0) ** 2
        left = regress_out(cause, x, ys)
        if measure in _TANH_MEASURES:  # the same measure, without centring again
            return tanh_correlations(x, left, weights, measure is tanh_correlation)
        return jax.vmap(partial(_dependence, measure), (None, 0))(x, left)

    return evidence


def _candidates(prior: Prior | None, state: _Remaining, weights: Array, n: Array) -> Array:
    """Mark the variables (m,) that the prior lets come next."""
    is_left = state.is_left
    if prior is None:
        return is_left
    ready = is_left & ~(prior.before & is_left[None, :]).any(axis=1)
    # A root is uncorrelated with whatever it cannot affect. If it is not, the other comes first.
    unit = unit_variance(state.residuals, weights)
    correlated = n * ((unit * weights[None]) @ unit.T) ** 2 > _CORRELATED_Z**2
    plausible = ready & ~(prior.no_path & correlated & is_left[:, None]).any(axis=0)
    return jnp.where(plausible.any(), plausible, ready)


def _most_exogenous(
    evidence: Evidence, candidates: Array, state: _Remaining, tile: int, may_be_negative: bool
) -> tuple[Array, Array]:
    """Return the candidate with the least total evidence against it, and `last_evidence` anew.

    It is found exactly, by branch and bound. The last evidence brings up first the likely winner,
    and each other candidate's most damaging pairs, so most are beaten after one ``tile`` of pairs.
    """
    is_left = state.is_left
    m, count = len(is_left), is_left.sum()
    expected = jnp.where(is_left[None, :], state.last_evidence, 0).sum(axis=1)
    queue = jnp.argsort(jnp.where(candidates, expected, jnp.inf))
    left_first = jnp.argsort(~is_left)

    def try_candidate(k: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        winner, least, last_evidence = carry
        cause = queue[k]
        # A part of a total bounds it only if no evidence is negative, as a caller's measure may be.
        is_unbounded = may_be_negative and (last_evidence < 0).any()
        if tile <= _SORTED_TILE:
            others = jnp.argsort(
                jnp.where(is_left.at[cause].set(False), -last_evidence[cause], jnp.inf)
            )
        else:
            others = jnp.where(left_first == cause, left_first[count - 1], left_first)

        def may_win(carry: tuple[Array, Array, Array]) -> Array:
            done, total, _ = carry
            return (done < count - 1) & ((total < least) | is_unbounded)

        def add_tile(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            done, total, row = carry
            places = done + jnp.arange(tile)
            partners, is_real = others[jnp.minimum(places, m - 1)], places < count - 1
            found = jnp.where(is_real, jnp.clip(evidence(cause, partners), -1e30, 1e30), 0)
            row = row.at[jnp.where(is_real, partners, m)].set(found, mode="drop")
            return done + tile, total + jnp.nansum(found), row

        start = jnp.asarray(0), jnp.zeros(()), last_evidence[cause]
        _, total, row = lax.while_loop(may_win, add_tile, start)
        winner = jnp.where(total < least, cause, winner)
        return winner, jnp.minimum(total, least), last_evidence.at[cause].set(row)

    to_test = jnp.where(candidates.sum() > 1, candidates.sum(), 0)  # a lone one wins untested
    winner, _, last_evidence = lax.fori_loop(
        0, to_test, try_candidate, (queue[0], jnp.inf, state.last_evidence)
    )
    return winner, last_evidence
