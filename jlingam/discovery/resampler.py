"""Estimators applied to bootstrap resamples."""

import dataclasses
import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jlingam.base.result import Result, static
from jlingam.data import Table
from jlingam.graphs.fit import Fit, Graph
from jlingam.stats.resampling import draw_rows

Estimator = Callable[..., Graph]


class WeightedResampler(Result):
    """An estimator's tuned path. A resample is a set of weighted rows, so all sizes are one shape."""

    table: Table

    @classmethod
    def build(
        cls, table: Table, fit: Fit, key: Array, options: dict[str, Any]
    ) -> "WeightedResampler":
        """Set up from the fit to the whole table, and all the estimator's keyword arguments."""
        raise NotImplementedError

    def footprint(self, size: int) -> int:
        """Estimate how many numbers one replicate keeps in memory."""
        raise NotImplementedError

    def fits(self, seeds: Array, size: Array) -> Fit:
        """Fit the resamples of ``size`` rows that ``seeds`` (k, 2) select."""
        raise NotImplementedError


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
