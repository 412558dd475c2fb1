"""Plain sums and products, in the forms that XLA runs fast on a CPU.

Without any one of them but `diagonal`, some benchmark takes from 1.1 to 1.9 times as long.
"""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax

from jlingam.runtime.precision import full_precision

_FUSED_WIDTH = 12
_DENSE_WIDTH = 16
_VECTOR = 8
# From this version, a matrix times a vector adds one value at a time, in four times as long.
_SUMS_BEAT_PRODUCTS = jax.__version_info__ >= (0, 12, 2)


def diagonal(matrix: Array) -> Array:
    """Return the diagonal (..., m) of a stack (..., m, m), as one slice and not a gather."""
    flat = matrix.reshape(*matrix.shape[:-2], -1)
    return lax.slice_in_dim(flat, 0, None, matrix.shape[-1] + 1, flat.ndim - 1)


def matvec(rows: Array, vector: Array) -> Array:
    """Multiply ``rows`` (..., n) by a long ``vector`` (n,)."""
    if _SUMS_BEAT_PRODUCTS:
        return jnp.sum(rows * lax.broadcast_to_rank(vector, rows.ndim), axis=-1)
    return rows @ vector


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


def matmul_per_lane(a: Array, b: Array) -> Array:
    """Multiply (i, k, lanes) by (k, j, lanes). With the lanes last, small products vectorise."""
    if a.shape[1] > _FUSED_WIDTH:
        return jnp.einsum("ikl,kjl->ijl", a, b)
    terms = [a[:, k, None] * b[None, k] for k in range(a.shape[1])]
    return sum(terms[1:], terms[0])


def add_at(totals: Array, places: Array, amounts: Array) -> Array:
    """Add ``amounts`` (k, r, ...) into each row of ``totals`` (k, bins, ...) at ``places`` (k, r).

    As one flat scatter with no check of the places; a batched one would index the batch too.
    On a GPU its sums are repeatable only if they are exact, as those of whole numbers are.
    """
    k, bins, *rest = totals.shape
    flat = (places + bins * jnp.arange(k, dtype=places.dtype)[:, None]).ravel()
    cells = totals.reshape(-1, *rest).at[flat]
    added = cells.add(
        amounts.reshape(-1, *rest), mode="promise_in_bounds", wrap_negative_indices=False
    )
    return added.reshape(totals.shape)


def sum_by(values: Array, labels: Array, count: int) -> Array:
    """Sum ``values`` (r, ...) by their ``labels`` (r,), into (count, ...).

    A GPU adds what a scatter sends to one place in any order, so there it is a matrix product.
    """

    def by_product(values: Array, labels: Array) -> Array:
        return jnp.tensordot(jax.nn.one_hot(labels, count, dtype=values.dtype), values, (0, 0))

    by_scatter = functools.partial(jax.ops.segment_sum, num_segments=count)
    return lax.platform_dependent(values, labels, cpu=by_scatter, default=by_product)


def remainder(values: Array, divisor: Array) -> Array:
    """Return ``values % divisor`` for uint32, divisor < 2^31. A CPU divides one at a time."""
    # Barrett's reduction. From 16-bit halves, the quotient comes out short by at most 3.
    reciprocal = jnp.uint32(2**32 - 1) // divisor
    a, b = values >> 16, values & 0xFFFF
    c, d = reciprocal >> 16, reciprocal & 0xFFFF
    quotient = a * c + (a * d >> 16) + (b * c >> 16)
    left = values - quotient * divisor
    left = lax.min(left, left - 2 * divisor)  # a difference that wraps around is the larger
    return lax.min(left, left - divisor)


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


@jax.custom_jvp
def sparse_matmul(sparse: Array, rows: Array) -> Array:
    """Multiply ``sparse`` (..., c) by the first c ``rows`` (c or more, r), skipping its zeros."""
    c = sparse.shape[-1]
    if c <= _DENSE_WIDTH:
        return sparse @ rows[:c]
    if sparse.ndim > 1:
        return lax.map(lambda vector: sparse_matmul(vector, rows), sparse)

    def add_row(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        total, j = carry
        return total + sparse[j] * rows[j], first_marked(sparse != 0, j + 1)

    start = jnp.zeros_like(rows[0]), first_marked(sparse != 0)
    return lax.while_loop(lambda carry: carry[1] < c, add_row, start)[0]


@sparse_matmul.defjvp
@full_precision
def _sparse_matmul_jvp(
    inputs: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    """Differentiate the dense product, since a zero may move and a loop has no transpose."""
    (sparse, rows), (d_sparse, d_rows), c = inputs, tangents, inputs[0].shape[-1]
    return sparse_matmul(sparse, rows), d_sparse @ rows[:c] + sparse @ d_rows[:c]


def first_marked(marks: Array, start: Array | int = 0) -> Array:
    """Return the first index from ``start`` on that ``marks`` (c,) has, or else c.

    Unlike ``argmax``, a minimum is vectorised.
    """
    places = jnp.arange(len(marks))
    return jnp.min(places, where=marks & (places >= start), initial=len(marks))


def column_maxima(rows: Array) -> Array:
    """Return the maxima (c,) of ``rows`` (k, c). For a small k, fused ones beat a library call."""
    return functools.reduce(jnp.maximum, rows) if len(rows) <= _DENSE_WIDTH else rows.max(axis=0)
