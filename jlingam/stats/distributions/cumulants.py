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
from jlingam.base.status import is_traced
from jlingam.runtime.compiling import compiled
from jlingam.runtime.precision import as_float
from jlingam.stats.scaling import average, square_root
from jlingam.stats.weights import Sample, centred_sample, matched_rows, sample_of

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
    values, columns, sample = _checked(X, indices, weights)
    if len(columns) == 1:
        return cumulant_tensor(X, 1, weights=weights)[columns[0]]
    return cumulant_with_error(values, columns, sample)[0]


def cumulant_standard_error(
    X: ArrayLike, indices: Sequence[int] | Array, *, weights: ArrayLike | None = None
) -> Array:
    """Return the standard error of `cumulant`, by the delta method."""
    return cumulant_with_error(*_checked(X, indices, weights))[1]


def cumulant_tensor(X: ArrayLike, order: int, *, weights: ArrayLike | None = None) -> Array:
    """Return every cumulant of ``X`` (n, m) of one ``order``: (m, ..., m)."""
    if order == 1:
        weights, X = matched_rows(weights, X)
        values = as_float(X)
        return jnp.average(values, 0, sample_of(weights, len(values)).weights)
    return _tensor(*_checked_for_tensor(X, order, weights), order, 0)


def cumulant_tensor_standard_error(
    X: ArrayLike, order: int, *, weights: ArrayLike | None = None
) -> Array:
    """Return the standard error of each entry of `cumulant_tensor`."""
    return _tensor(*_checked_for_tensor(X, order, weights), order, 1)


@compiled()
def cumulant_with_error(
    values: Array, columns: Array, sample: Sample | None = None
) -> tuple[Array, Array]:
    """Return a cumulant of centred ``values`` (n, m) and its standard error."""
    weights, n = sample or (None, len(values))
    order, chosen = len(columns), values.T[columns]
    # Every product of a subset is a product from each half, so one matrix product has all means.
    high, low = _subset_products(chosen[order // 2 :]), _subset_products(chosen[: order // 2])
    means = high @ low.T / n if weights is None else (high * weights[None]) @ low.T
    value, gradient = jax.value_and_grad(_from_moments)(means.ravel())
    influence = jnp.sum(high * (gradient.reshape(len(high), len(low)) @ low), axis=0)
    variance = average((influence - average(influence, weights)) ** 2, weights) / n
    return value, square_root(variance)


def _subset_products(rows: Array) -> Array:
    """(k, n) -> (2^k, n), where bit j of the row's number says whether factor j is in."""
    products = jnp.ones((1, rows.shape[1]))
    for row in rows:
        products = jnp.concatenate([products, products * row[None, :]])
    return products


def _from_moments(moments: Array) -> Array:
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


@compiled("order", "field")
def _tensor(values: Array, sample: Sample, order: int, field: int) -> Array:
    n, m = values.shape
    distinct = np.array(list(itertools.combinations_with_replacement(range(m), order)))
    batch = max(1, min(len(distinct), _VALUES_AT_ONCE // (n << (order + 1) // 2)))
    entries = lax.map(
        lambda c: cumulant_with_error(values, c, sample)[field], distinct, batch_size=batch
    )
    shape = (m,) * order
    ascending = np.sort(np.indices(shape, np.int16).reshape(order, -1), axis=0)
    codes = np.ravel_multi_index(tuple(distinct.T), shape)
    return entries[np.searchsorted(codes, np.ravel_multi_index(tuple(ascending), shape))].reshape(
        shape
    )


def _checked(
    X: ArrayLike, indices: Sequence[int] | Array, weights: ArrayLike | None
) -> tuple[Array, Array, Sample]:
    values, sample = centred_sample(X, weights)
    check_count("The order of a cumulant", len(indices), most=HIGHEST_ORDER)
    if not is_traced(indices):
        listed = indices.tolist() if isinstance(indices, Array) else indices
        indices = [index_of(j, column_names(X), values.shape[1]) for j in listed]
    return values, jnp.asarray(indices), sample


def _checked_for_tensor(
    X: ArrayLike, order: int, weights: ArrayLike | None
) -> tuple[Array, Sample]:
    values, sample = centred_sample(X, weights)
    check_count("The order of a cumulant", order, most=HIGHEST_ORDER)
    if values.shape[1] ** order > _LARGEST_TENSOR:
        raise ValueError(
            f"A tensor of order {order} over {values.shape[1]} columns has more than "
            f"{_LARGEST_TENSOR:,} entries. Use cumulant for the entries that you need."
        )
    return values, sample
