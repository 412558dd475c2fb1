"""A caller's weights: the rows that they belong to, and how much evidence they hold."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jlingam.base.labels import by_index
from jlingam.base.status import is_traced
from jlingam.runtime.compiling import compiled
from jlingam.runtime.precision import as_float, unmasked
from jlingam.stats.scaling import centred


class Sample(NamedTuple):
    """How much each row counts."""

    weights: Array | None  # (r,) shares that sum to 1, or None if they are equal
    n: Any  # Kish's effective size: so many equal rows would give a mean the same variance


def sample_of(weights: ArrayLike | None, rows: int, fewest: int = 2) -> Sample:
    """Check a caller's ``weights`` (rows,). Bad ones that are traced make every share NaN."""
    if weights is None:
        return Sample(None, rows)
    if np.shape(weights) != (rows,):
        raise ValueError(
            f"weights must have one value for each of the {rows} rows, not the shape "
            f"{np.shape(weights)}."
        )
    if is_traced(weights):
        return _traced_sample(jnp.asarray(weights, float), fewest)
    host = np.asarray(unmasked(weights), np.float64)
    if (bad := ~(np.isfinite(host) & (host >= 0))).any():
        row = bad.argmax()
        raise ValueError(f"weights must be finite and not negative, but row {row} has {host[row]}.")
    if (n := np.count_nonzero(host)) < fewest:
        raise ValueError(f"Too few rows: {fewest} must have a weight above zero, and {n} do.")
    shares = host / host.max()
    shares /= shares.sum()
    return Sample(as_float(shares), max(round(1 / (shares @ shares)), fewest))


@compiled()
def _traced_sample(weights: Array, fewest: Array) -> Sample:
    counted = jnp.where(weights > 0, weights, 0)
    shares = counted / counted.sum()
    is_valid = (weights >= 0).all() & (jnp.sum(weights > 0) >= fewest) & jnp.isfinite(counted.sum())
    n = jnp.maximum(jnp.rint(1 / (shares @ shares)).astype(int), fewest)
    return Sample(shares * jnp.where(is_valid, 1, jnp.nan), n)


def absent_rows(weights: Any) -> Any:
    """Mark the rows (n,) of weight zero: in NumPy, unless that is not known yet."""
    absent = weights == 0 if is_traced(weights) else np.asarray(unmasked(weights), float) == 0
    return absent if is_traced(absent) else np.asarray(absent)


def matched_rows(weights: Any, first: Any, *others: Any) -> tuple[Any, ...]:
    """Match ``weights`` and ``others`` to the rows of ``first``, by any index: all of them again.

    A row of weight zero becomes a copy of one that counts, so whatever it held has no effect.
    """
    tables = [first, *(by_index(other, first, "the second argument") for other in others)]
    weights = by_index(weights, first, "weights")
    if weights is None or any(np.shape(table)[:1] != np.shape(weights) for table in tables):
        return weights, *tables  # for the caller to refuse
    if not is_traced(absent := absent_rows(weights)) and not absent.any():
        return weights, *tables

    def copied(table: Any) -> Any:
        xp: Any = jnp if is_traced(absent, table) else np
        values = xp.asarray(table if is_traced(table) else np.asarray(unmasked(table)), float)
        return values[xp.where(absent, absent.argmin(), xp.arange(len(values)))]

    return weights, *map(copied, tables)


def centred_sample(
    X: ArrayLike, weights: ArrayLike | None, fewest: int = 2
) -> tuple[Array, Sample]:
    """Centre a table (n, m), and check its weights."""
    weights, X = matched_rows(weights, X)
    values = centred(X, ndim=2)
    return values, sample_of(weights, len(values), fewest)


def centred_pair(
    x: ArrayLike, y: ArrayLike, weights: ArrayLike | None, names: str = "xy"
) -> tuple[tuple[Array, Array], Sample]:
    """Centre ``x`` and a vector ``y`` of its length. A capital among their ``names`` is a table."""
    weights, x, y = matched_rows(weights, x, y)
    first, second = (
        centred(v, ndim=1 + k.isupper(), name=k) for v, k in zip((x, y), names, strict=True)
    )
    if len(first) != len(second):
        unit = "rows" if first.ndim == 2 else "values"
        raise ValueError(f"{names[0]} has {len(first)} {unit}, but {names[1]} has {len(second)}.")
    return (first, second), sample_of(weights, len(first))
