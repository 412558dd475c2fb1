"""Joint cumulants of any order, from the sample moments.

Any ``weights`` (n,) say how much each row counts.
"""

import functools
import itertools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jlingam.base.checks import check_count
from jlingam.base.labels import column_names, index_of
from jlingam.base.status import concrete_only
from jlingam.runtime.compiling import compiled
from jlingam.runtime.precision import as_float
from jlingam.stats.scaling import average, safe_sqrt
from jlingam.stats.weights import Sample, align_with_weights, centred_sample, normalise_weights

# A cumulant of order k combines 2^k moments in 3^k products.
HIGHEST_ORDER = 12
_LARGEST_TENSOR = 1 << 24
_VALUES_AT_ONCE = 1 << 20


def cumulant(
    X: ArrayLike, indices: Sequence[int] | Array, *, weights: ArrayLike | None = None
) -> Array:
    """Return the joint cumulant of the columns ``indices`` of ``X`` (n, m); they may repeat.

    The order is the number of indices, at most 12. Sample moments stand in for the expectations
    in Definition 2 of Liu et al. (2020).

    Example:
        >>> X = jax.random.exponential(jax.random.key(0), (100_000, 1))
        >>> round(float(cumulant(X, (0, 0, 0))))
        2
    """
    values, columns, sample = _read_cumulant(X, indices, weights)
    if len(columns) == 1:
        return cumulant_tensor(X, 1, weights=weights)[columns[0]]
    return cumulant_with_error(values, columns, sample)[0]


def cumulant_standard_error(
    X: ArrayLike, indices: Sequence[int] | Array, *, weights: ArrayLike | None = None
) -> Array:
    """Return the standard error of `cumulant`, by the delta method."""
    return cumulant_with_error(*_read_cumulant(X, indices, weights))[1]


def cumulant_tensor(X: ArrayLike, order: int, *, weights: ArrayLike | None = None) -> Array:
    """Return every cumulant of ``X`` (n, m) of one ``order``: (m, ..., m)."""
    if order == 1:
        weights, X = align_with_weights(weights, X)
        values = as_float(X)
        return jnp.average(values, 0, normalise_weights(weights, len(values)).weights)
    return _tensor(*_read_tensor(X, order, weights), order, of_errors=False)


def cumulant_tensor_standard_error(
    X: ArrayLike, order: int, *, weights: ArrayLike | None = None
) -> Array:
    """Return the standard error of each entry of `cumulant_tensor`."""
    return _tensor(*_read_tensor(X, order, weights), order, of_errors=True)


@compiled()
def cumulant_with_error(
    values: Array, columns: Array, sample: Sample | None = None
) -> tuple[Array, Array]:
    """Return the joint cumulant of ``columns`` (k,) of centred ``values`` (n, m), and its error.

    The standard error is sqrt(var(influence) / n), where a row's influence is the gradient of the
    cumulant in the moments, times that row's products.
    """
    weights, n = sample or (None, len(values))
    order = len(columns)
    chosen = values.T[columns]
    # Every product of a subset is a product from each half, so one matrix product has all means.
    high, low = _subset_products(chosen[order // 2 :]), _subset_products(chosen[: order // 2])
    means = high @ low.T / n if weights is None else (high * weights[None]) @ low.T
    value, gradient = jax.value_and_grad(_cumulant_from_moments)(means.ravel())
    influence = jnp.sum(high * (gradient.reshape(len(high), len(low)) @ low), axis=0)
    variance = average((influence - average(influence, weights)) ** 2, weights) / n
    return value, safe_sqrt(variance)


def _subset_products(rows: Array) -> Array:
    """Return the product (2^k, n) of each subset of ``rows`` (k, n); bit j marks row j as in."""
    products = jnp.ones((1, rows.shape[1]))
    for row in rows:
        products = jnp.concatenate([products, products * row[None, :]])
    return products


def _cumulant_from_moments(moments: Array) -> Array:
    """Turn the moments (2^k,) of all subsets into the cumulant of the whole set.

    A set's moment is the sum, over the subsets T that hold its first member, of T's cumulant
    times the moment of the rest. That is solved for the sets of each size in turn.
    """
    cumulants = moments
    for sets, parts in _splits(len(moments).bit_length() - 1):
        smaller = jnp.sum(cumulants[parts] * moments[sets[:, None] ^ parts], axis=1)
        cumulants = cumulants.at[sets].add(-smaller)
    return cumulants[-1]


@functools.cache
def _splits(order: int) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each size from 2: the sets with member 0, and their proper subsets with member 0."""
    with_first = np.arange(1, 1 << order, 2, dtype=np.int32)  # the same in both precisions
    layers = []
    for size in range(2, order + 1):
        sets = with_first[np.bitwise_count(with_first) == size]
        parts = [with_first[(with_first & s == with_first) & (with_first != s)] for s in sets]
        layers.append((sets, np.stack(parts)))
    return layers


@compiled("order", "of_errors")
def _tensor(values: Array, sample: Sample, order: int, of_errors: bool) -> Array:
    """Return all cumulants (m, ..., m), or their errors. Each distinct entry is computed once."""
    n, m = values.shape

    def entry(columns: Array) -> Array:
        value, error = cumulant_with_error(values, columns, sample)
        return error if of_errors else value

    distinct = np.array(list(itertools.combinations_with_replacement(range(m), order)))
    values_per_entry = n * 2 ** ((order + 1) // 2)
    batch = max(1, min(len(distinct), _VALUES_AT_ONCE // values_per_entry))
    entries = lax.map(entry, distinct, batch_size=batch)
    # By symmetry, an entry equals the one that has its indices in ascending order.
    shape = (m,) * order
    ascending = np.sort(np.indices(shape, np.int16).reshape(order, -1), axis=0)
    computed = np.ravel_multi_index(tuple(distinct.T), shape)
    wanted = np.ravel_multi_index(tuple(ascending), shape)
    return entries[np.searchsorted(computed, wanted)].reshape(shape)


def _read_cumulant(
    X: ArrayLike, indices: Sequence[int] | Array, weights: ArrayLike | None
) -> tuple[Array, Array, Sample]:
    """Check a caller's arguments, and return those of `cumulant_with_error`."""
    values, sample = centred_sample(X, weights)
    check_count("The order of a cumulant", len(indices), most=HIGHEST_ORDER)
    m = values.shape[1]
    # JAX arrays hold positions, and anything else may be a label.
    if not isinstance(indices, Array):
        indices = [j if isinstance(j, Array) else index_of(j, column_names(X), m) for j in indices]
    _check_positions(indices, m)
    return values, jnp.asarray(indices), sample


@concrete_only
def _check_positions(positions: Sequence[int] | Array, m: int) -> None:
    for position in np.asarray(positions).tolist():
        index_of(position, None, m)


def _read_tensor(X: ArrayLike, order: int, weights: ArrayLike | None) -> tuple[Array, Sample]:
    values, sample = centred_sample(X, weights)
    check_count("The order of a cumulant", order, most=HIGHEST_ORDER)
    if values.shape[1] ** order > _LARGEST_TENSOR:
        raise ValueError(
            f"A tensor of order {order} over {values.shape[1]} columns has more than "
            f"{_LARGEST_TENSOR:,} entries. Use cumulant for the entries that you need."
        )
    return values, sample
