"""How a table's rows and columns relate, which decides how to resample and to standardise them.

In every method ``values`` are (r, c) and ``weights`` are (r,).
"""

import dataclasses
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jlingam.base.result import Result, static
from jlingam.base.status import Status, status_if
from jlingam.runtime.lapack import cholesky
from jlingam.stats.regression.gaps import completed
from jlingam.stats.regression.least_squares import compress
from jlingam.stats.resampling import block_weights, row_weights


class Layout(Result):
    """Complete, independent rows from one population, with a column for each variable."""

    @property
    def _anonymous(self) -> Self:
        return self

    @property
    def is_plain(self) -> bool:
        """Whether this is none of the special layouts."""
        return type(self) is Layout

    def variables(self, columns: int) -> int:
        """Count the leading columns that have causes; any others are only causes."""
        return columns

    def real(self, length: int, rows: Any) -> Array:
        """Mark the rows (r,) that are not padding."""
        return jnp.arange(length) < rows

    def comparable(self, shape: tuple[int, ...], rows: Any) -> Array:
        """Mark the cells (r, c) whose values show a column's ties."""
        return jnp.broadcast_to(self.real(shape[0], rows)[:, None], shape)

    def drawn(self, seed: Array, length: int, rows: Any, size: Any) -> Array:
        """Return the weights of a resample of ``size`` rows."""
        return row_weights(seed, length, rows, size)

    def standardised(self, values: Array, weights: Array, n: Any) -> tuple[Array, Array, Self, Any]:
        """Return the standardised values, the deviations (c,), their layout, and a status."""
        centred = values - (weights @ values)[None, :]
        scale = jnp.maximum(jnp.sqrt(weights @ centred**2), 1e-10)
        return centred / scale[None, :], scale, self, 0

    def compressed(self, values: Array, weights: Array | None) -> Array:
        """Return rows (k, c) whose products are the covariances."""
        return compress(values, weights)

    def each(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """Extend a function of one population's arrays to those of this layout."""
        return function

    def taking(self, columns: Array) -> Self:
        """Follow a permutation of the ``columns`` (c,)."""
        return self


class Lags(Layout):
    """Each row is a time step: the m variables, then the same one step earlier, and so on.

    Attributes:
        time: (r,), each row's distance from the middle of its recording.
        count: the longest lag.
    """

    time: Array
    count: int = static()

    def variables(self, columns: int) -> int:
        return columns // (self.count + 1)

    def drawn(self, seed: Array, length: int, rows: Any, size: Any) -> Array:
        """Each row brings its own past. Runs of rows keep the dependence that this leaves."""
        return block_weights(seed, length, rows, size, jnp.rint(rows ** (1 / 3)).astype(int))


class Groups(Layout):
    """The rows are g blocks of one length, each padded and standardised on its own.

    Deviations and compressed rows have a leading axis for the groups.

    Attributes:
        sizes: (g,), the rows of each.
        are_tall: whether each has enough to regress a variable on all the others.
        labels: the groups' names.
    """

    sizes: Any
    are_tall: bool = static()
    labels: tuple[str, ...] = static(default=())

    @property
    def _anonymous(self) -> Self:
        return dataclasses.replace(self, labels=())

    def blocks(self, values: Array, weights: Any) -> tuple[Array, Array, Array]:
        """Return each group's values (g, length, c), its own weights, and its share (g,) of all."""
        weights = weights.reshape(len(self.sizes), -1)
        shares = weights.sum(axis=1)
        return values.reshape(*weights.shape, -1), weights / shares[:, None], shares

    def real(self, length: int, rows: Any) -> Array:
        return (jnp.arange(length // len(self.sizes))[None] < self.sizes[:, None]).ravel()

    def comparable(self, shape: tuple[int, ...], rows: Any) -> Array:
        group = jnp.arange(shape[0]) // (shape[0] // len(self.sizes))
        return super().comparable(shape, rows) & (group == jnp.argmax(self.sizes))[:, None]

    def drawn(self, seed: Array, length: int, rows: Any, size: Any) -> Array:
        def of_group(task: tuple[Array, Array]) -> Array:
            number, own = task
            draws = jnp.maximum(jnp.rint(own / rows * size), 1).astype(int)
            own_seed = seed.at[1].add(number * jnp.uint32(0x9E3779B9))
            return row_weights(own_seed, length // len(self.sizes), own, draws) * own / rows

        numbers = jnp.arange(len(self.sizes), dtype=jnp.uint32)
        return lax.map(of_group, (numbers, self.sizes)).ravel()

    def standardised(self, values: Array, weights: Array, n: Any) -> tuple[Array, Array, Self, Any]:
        blocks, own, _ = self.blocks(values, weights)
        unit, scale, _, _ = jax.vmap(Layout().standardised, (0, 0, None))(blocks, own, n)
        return unit.reshape(values.shape), scale, self, 0

    def compressed(self, values: Array, weights: Array | None) -> Array:
        return jax.vmap(compress)(*self.blocks(values, weights)[:2])

    def each(self, function: Callable[..., Any]) -> Callable[..., Any]:
        return lambda *stacks: lax.map(lambda arrays: function(*arrays), stacks)


class Gaps(Layout):
    """Some cells are missing, and hold what the rest of their row leads one to expect.

    Attributes:
        seen: (r, c).
        unseen: (c, c), what the covariance of the values lacks, since those cells have no noise.
        most: no row lacks more cells.
    """

    seen: Array
    unseen: Array
    most: int = static()

    def comparable(self, shape: tuple[int, ...], rows: Any) -> Array:
        return super().comparable(shape, rows) & self.seen

    def together(self, weights: Array) -> Array:
        """Return the share of the rows (c, c) in which each pair was seen."""
        return (self.seen.T * weights[None]) @ self.seen

    def standardised(self, values: Array, weights: Array, n: Any) -> tuple[Array, Array, Self, Any]:
        columns, unseen, converged = completed(values.T, self.seen.T, self.most, weights, n)
        scale = jnp.maximum(jnp.sqrt(columns**2 @ weights + jnp.diag(unseen)), 1e-10)
        layout = dataclasses.replace(self, unseen=unseen / scale[:, None] / scale[None])
        return columns.T / scale[None], scale, layout, status_if(~converged, Status.NOT_CONVERGED)

    def compressed(self, values: Array, weights: Array | None) -> Array:
        rows = compress(values, weights)
        return cholesky(rows.T @ rows + self.unseen + 1e-6 * jnp.eye(len(self.unseen))).T

    def taking(self, columns: Array) -> Self:
        unseen = self.unseen[columns][:, columns]
        return dataclasses.replace(self, seen=self.seen[:, columns], unseen=unseen)
