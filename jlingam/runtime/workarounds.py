"""Plain sums and products, in the forms that XLA runs fast on a CPU."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

_FUSED_WIDTH = 12
_FUSED_ROWS = 8
_LONG_ROWS = 256
_VECTOR = 8
_UNCHECKED: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


def weighted_sum(values: Array, weights: Array) -> Array:
    """Contract (..., n) with (n,), as a matrix-vector product, which beats a reduction."""
    return (values.reshape(-1, len(weights)) @ weights).reshape(values.shape[:-1])


def weighted_sum_per_lane(terms: Array, weights: Array) -> Array:
    """Contract (lanes, i, n) with (lanes, n)."""
    return weighted_sum(terms * weights[:, None, :], jnp.ones(terms.shape[-1]))


def diagonal(matrix: Array) -> Array:
    """Return the diagonal (..., m) as one slice, where ``jnp.diag`` traces twenty equations."""
    flat = matrix.reshape(*matrix.shape[:-2], -1)
    return lax.slice_in_dim(flat, 0, None, matrix.shape[-1] + 1, flat.ndim - 1)


def small_matmul(a: Array, b: Array) -> Array:
    """Multiply (..., i, k) by (..., k, j). For a small k, a fused sum beats a library call."""
    if a.shape[-1] > _FUSED_WIDTH:
        return a @ b
    b = lax.broadcast_to_rank(b, a.ndim)
    terms = [a[..., :, k, None] * b[..., None, k, :] for k in range(a.shape[-1])]
    return sum(terms[1:], terms[0])


def matmul_to_map(a: Array, b: Array) -> Array:
    """As `small_matmul` for stacks, where an elementwise function will read the product."""
    if a.shape[-1] <= _FUSED_WIDTH:
        return small_matmul(a, b)
    # A spare row stops XLA from working on the product in place, which it does not vectorise.
    return (jnp.pad(a, ((0, 0), (0, 1), (0, 0))) @ b)[:, :-1]


def row_products(a: Array, b: Array) -> Array:
    """Multiply (..., i, n) by the transpose of (..., j, n), fused when b is a stack of small j."""
    if b.ndim < a.ndim:
        return a @ b.mT
    if b.shape[-2] > _FUSED_ROWS:  # with a stack, b.mT would be copied
        return jnp.einsum("...in,...jn->...ij", a, b)
    if a.shape[-1] > _LONG_ROWS:  # a long reduction would wake the thread pool, at a loss
        return jnp.stack(
            [jnp.einsum("...in,...n->...i", a, row) for row in jnp.unstack(b, axis=-2)], -1
        )
    return jnp.sum(a[..., :, None, :] * b[..., None, :, :], axis=-1)


def matmul_per_lane(a: Array, b: Array) -> Array:
    """Multiply (i, k, lanes) by (k, j, lanes). With the lanes last, small products vectorise."""
    if a.shape[1] > _FUSED_WIDTH:
        return jnp.einsum("ikl,kjl->ijl", a, b)
    terms = [a[:, k, None] * b[None, k] for k in range(a.shape[1])]
    return sum(terms[1:], terms[0])


def add_at(totals: Array, places: Array, amounts: Array) -> Array:
    """Add ``amounts`` (k, r) into each row of ``totals`` (k, bins), at valid ``places`` (k, r).

    As one flat scatter with no checks; a batched one would build an index for the batch too.
    """
    k, bins = totals.shape
    flat = (places + bins * jnp.arange(k, dtype=places.dtype)[:, None]).ravel()
    added = totals.ravel().at[flat].add(amounts.ravel(), **_UNCHECKED)
    return added.reshape(k, bins)


def take_columns(matrix: Array, places: Array) -> Array:
    """Gather valid columns ``places`` (k, r) of ``matrix`` (m, n), in one step: (k, m, r)."""
    m, n = matrix.shape
    flat = places[:, None, :] + n * jnp.arange(m)[None, :, None]
    return matrix.ravel().at[flat].get(**_UNCHECKED)


def remainder(bits: Array, n: Array | int) -> Array:
    """Return uint32 ``bits % n`` for n below 2^29, by Barrett's method.

    A CPU has no vector division, and XLA avoids one only for a divisor that it knows.
    """
    divisor = jnp.asarray(n, jnp.uint32)
    inverse = jnp.uint32(0xFFFFFFFF) // divisor
    (a, b), (c, d) = ((value >> 16, value & 0xFFFF) for value in (bits, inverse))
    left = bits - (a * c + (a * d >> 16) + (b * c >> 16)) * divisor
    for multiple in (4, 2, 1):  # the quotient is short by at most 4; going below 0 wraps around
        left = jnp.minimum(left, left - multiple * divisor)
    return left


def in_whole_vectors(columns: Array, weights: Array) -> tuple[Array, Array]:
    """Pad (m, n) and (n,) with zeros, since a CPU runs a vector's remainder one value at a time."""
    added = (0, -len(weights) % _VECTOR)
    return jnp.pad(columns, ((0, 0), added)), jnp.pad(weights, added)


def computed_after(value: Array, earlier: Array) -> Array:
    """Return ``value``, in a way that makes XLA compute the bounded array ``earlier`` first.

    The older emitters do not vectorise an elementwise function that overwrites its input. Reading
    that input again afterwards, together with ``value``, keeps it from being overwritten.
    """
    return jnp.where(jnp.isinf(earlier.ravel()[0]), 0, value)
