"""Estimators applied to bootstrap resamples."""

import dataclasses
import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jlingam.base.result import Result, static
from jlingam.base.status import Status, status_if, worst
from jlingam.data import Table
from jlingam.graphs.fit import Fit, Graph
from jlingam.stats.arrays import COLLINEAR
from jlingam.stats.resampling import draw_rows, row_weights

Estimator = Callable[..., Graph]


class WeightedResampler(Result):
    """An estimator's tuned path, on which resamples of all sizes have one shape."""

    table: Table

    def footprint(self, size: int) -> int:
        """Estimate how many numbers one replicate keeps in memory."""
        raise NotImplementedError

    def fits(self, seeds: Array, size: Array) -> Fit:
        """Fit the resamples of ``size`` rows that ``seeds`` (k, 2) select."""
        raise NotImplementedError


class RowWeighting(WeightedResampler):
    """The tuned path of an estimator that reads a weight on each row of the table."""

    arguments: tuple[Any, ...]
    # (table, weights (n,) that sum to 1, the resample's size, *arguments) -> its fit
    estimate: Callable[..., Fit] = static()

    def footprint(self, size: int) -> int:
        n, m = self.table.values.shape
        return 8 * m * (n + m)

    def fits(self, seeds: Array, size: Array) -> Fit:
        def fit(weights: Array) -> Fit:
            # Each resample is standardised afresh, as it would be if its rows were gathered.
            centred = self.table.values - (weights @ self.table.values)[None, :]
            scale = jnp.sqrt(weights @ centred**2)
            constant = scale < COLLINEAR
            scale = jnp.where(constant, 1, scale)
            status = worst(self.table.status, status_if(constant.any(), Status.SINGULAR))
            table = Table(centred / scale[None, :], self.table.scale * scale, status)
            return self.estimate(table, weights, size, *self.arguments)

        return jax.vmap(fit)(row_weights(seeds, len(self.table.values), size))


class GatheringResampler(Result):
    """The plain path, for any estimator: gather the rows and call it. Each size compiles anew."""

    values: Array  # (n, m) in the caller's units
    estimator: Estimator = static()

    def footprint(self, size: int) -> int:
        """Estimate how many numbers one replicate keeps in memory, not knowing the estimator."""
        m = self.values.shape[1]
        return m * m * (size + m * m)

    def fit(self, seed: Array, size: int) -> Graph:
        """Fit the one resample that ``seed`` (2,) selects."""
        rows = self.values[draw_rows(seed, len(self.values), jnp.arange(size))]
        options = {}
        if _wants_key(self.estimator):
            options["key"] = jax.random.wrap_key_data(seed, impl="threefry2x32")
        return named(self.estimator(rows, **options), None)

    def fits(self, seeds: Array, size: int) -> Graph:
        """Fit the resamples of ``size`` rows that ``seeds`` (k, 2) select."""
        return jax.vmap(lambda seed: self.fit(seed, size))(seeds)


def named(fit: Graph, names: tuple[str, ...] | None) -> Graph:
    """Give a caller's estimator's result the table's names."""
    if not isinstance(fit, Graph):
        raise ValueError(
            f"An estimator must return a Fit or a MixedFit, not a {type(fit).__name__}. "
            "Wrap a matrix with jlingam.Fit.from_adjacency."
        )
    return dataclasses.replace(fit, names=names)


def _wants_key(estimator: Estimator) -> bool:
    parameter = inspect.signature(estimator).parameters.get("key")
    return parameter is not None and parameter.default is None
