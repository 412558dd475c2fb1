"""The DirectLiNGAM search: take the most exogenous variable, regress it out, and repeat."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from jlingam.graphs.prior import Prior
from jlingam.runtime.lanes import one_by_one
from jlingam.runtime.watching import tick
from jlingam.runtime.workarounds import in_whole_vectors
from jlingam.scores.interface import Noise
from jlingam.scores.kernel import Kernel
from jlingam.search.exogenous import Evidence, Tests, most_exogenous
from jlingam.search.links import Links
from jlingam.search.measures import Measure, dependence, raw_tanh_correlation
from jlingam.stats import tuning
from jlingam.stats.dependence.measures import (
    likelihood_ratio,
    residual_negentropy_gain,
    tanh_correlation,
    tanh_correlations,
)
from jlingam.stats.scaling import average, second_moments, unit_variance, weights_or_equal

_VALUES_IN_A_TILE = 8192
_CORRELATED_Z = 3.0

_TANH_MEASURES = (tanh_correlation, raw_tanh_correlation)


class _Remaining(NamedTuple):
    """The variables that have no place in the order yet."""

    residuals: Array  # (m, rows) on those that have one
    negentropies: Array  # (m,) of the residuals
    is_left: Array  # (m,)
    tests: Tests
    links: Links | None  # unless all pairs count


def peel_order(
    columns: Array,
    weights: Array | None,
    n: Array | int,
    measure: Measure,
    prior: Prior | None,
    ridge: Array | float | None = None,
    noise: Noise = Kernel(),  # noqa: B008
    is_sparse: bool = False,
) -> tuple[Array, Array]:
    """Return a causal order (m,) of ``columns`` (m, rows), and whether the measure gave NaN.

    With a ``ridge``, residuals are those of ridge regression on all the variables ordered so far,
    with that penalty on the mean square. Each step updates them by one rank. The ``noise`` is what
    `likelihood_ratio` takes its negentropies from.

    A search by that measure ``is_sparse`` if it keeps to the pairs with `Links`. Its time then
    follows the edges, and it needs fewer rows than variables, since no residual has many causes.
    """
    if measure in _TANH_MEASURES:
        columns, weights = in_whole_vectors(columns, weights_or_equal(columns.shape[1], weights))
    ridge = None if ridge is None else jnp.asarray(ridge)
    # A caller's measure holds arrays, which vmap may map, so it travels as an argument.
    recorded = measure if isinstance(measure, Partial) else None
    # The work that the bounds save differs between datasets, so a batch runs one by one.
    search = one_by_one(lambda *arrays: _peel(measure, is_sparse, *arrays))
    return search(recorded, columns, weights, jnp.asarray(n), prior, ridge, noise)


def _peel(
    measure: Measure,
    is_sparse: bool,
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
    tile = min(tuning.SHORTLIST if is_sparse else m - 1, max(3, _VALUES_IN_A_TILE // rows))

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

    def update_all(state: _Remaining, root: Array, queue: Array, count: Array) -> _Remaining:
        """Regress the ``root`` out of the first ``count`` variables of a ``queue`` (m,)."""
        of_root, queue = state.residuals[root], jnp.pad(queue, (0, tile), constant_values=m)

        def update_tile(k: Array, last: tuple[Array, Array]) -> tuple[Array, Array]:
            chosen = lax.dynamic_slice(queue, (k * tile,), (tile,))
            new = standardize(regress_out(root, of_root, last[0][chosen]))
            return jax.tree.map(lambda old, part: old.at[chosen].set(part, mode="drop"), last, new)

        tiles = (count + tile - 1) // tile
        residuals, negentropies = lax.fori_loop(0, tiles, update_tile, state[:2])
        return state._replace(residuals=residuals, negentropies=negentropies)

    def update_one(i: Array, state: _Remaining) -> _Remaining:
        """Regress the placed variables that variable i is linked to out of it."""
        assert state.links
        residual, links = state.links.regress_out(state.residuals, weights, ~state.is_left, i)
        new = standardize(residual[None])
        residuals, negentropies = jax.tree.map(
            lambda old, one: old.at[i].set(one[0]), state[:2], new
        )
        return _Remaining(
            residuals, negentropies, state.is_left, state.tests.after_change(i), links
        )

    def take_next(state: _Remaining, step: Array) -> tuple[_Remaining, Array]:
        tick(f"ordering {{}} of {m} variables", step if is_sparse else None)
        evidence = _evidence_of(recorded or measure, noise, state, weights, regress_out)
        candidates, (_, _, is_left, tests, links) = _candidates(prior, state, weights, n), state
        root, tests = most_exogenous(
            evidence, candidates, is_left, tests, links, tile, recorded is not None
        )
        state = state._replace(is_left=is_left.at[root].set(False), tests=tests.without(root))
        changes = state.is_left & links.are_linked(root) if links else state.is_left
        queue, count = lax.sort(jnp.where(changes, jnp.arange(m), m)), changes.sum()
        if links:
            return lax.fori_loop(0, count, lambda k, last: update_one(queue[k], last), state), root
        return update_all(state, root, queue, count), root

    residuals, negentropies = standardize(columns)
    links = Links.of(residuals, weights) if is_sparse else None
    start = _Remaining(residuals, negentropies, jnp.ones(m, bool), Tests.none(m), links)
    last, order = lax.scan(take_next, start, jnp.arange(m - 1))
    return jnp.append(order, jnp.argmax(last.is_left)), last.tests.gave_nan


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
        return jax.vmap(partial(dependence, measure), (None, 0))(x, left)

    return evidence


def _candidates(prior: Prior | None, state: _Remaining, weights: Array, n: Array) -> Array:
    """Mark the variables (m,) that the prior lets come next."""
    is_left = state.is_left
    if prior is None:
        return is_left
    ready = is_left & ~(prior.before & is_left[None, :]).any(axis=1)
    # A root is uncorrelated with whatever it cannot affect. If it is not, the other comes first.
    if state.links:
        correlations = state.links.correlations
    else:
        correlations = second_moments(unit_variance(state.residuals, weights), weights)
    correlated = n * correlations**2 > _CORRELATED_Z**2
    plausible = ready & ~(prior.no_path & correlated & is_left[:, None]).any(axis=0)
    return jnp.where(plausible.any(), plausible, ready)
