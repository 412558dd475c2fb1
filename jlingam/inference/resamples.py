"""An estimator, and the resamples of one table that it is run on."""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.extend.core
import jax.numpy as jnp
import numpy as np
from jax import Array

from jlingam.base.checks import as_key, check_function
from jlingam.base.labels import column_names, lending_names
from jlingam.base.status import is_traced, muting
from jlingam.data.checks import NEARLY_COLLINEAR, Data
from jlingam.data.door import prepare, unscaled
from jlingam.data.sealed import Offer, Sealed, WeightedTwice
from jlingam.data.table import Origin, Table
from jlingam.discovery.discover import discover
from jlingam.discovery.groups import discover_groups
from jlingam.discovery.series import discover_series
from jlingam.graphs.fit import Graph
from jlingam.graphs.groups import GroupsFit
from jlingam.graphs.series import SeriesFit
from jlingam.runtime.compiling import compiled, is_staging
from jlingam.runtime.padding import padded_length
from jlingam.runtime.recording import is_own
from jlingam.stats.resampling import draw_rows, resample_seed, vectorisable

Estimator = Callable[..., Graph]

_RUN_IN_STEPS = (discover, discover_series, discover_groups)
_NOT_PASSED_ON = (
    "To resample a time series or groups, the estimator must pass its data unchanged to "
    "discover_series or discover_groups. Transform the data beforehand."
)


class Resamples:
    """The resamples of ``X``, as weights on it or as real rows.

    Attributes:
        fit: the estimator's graph for the whole table.
        table: the checked table.
        key: seeds the resamples.
        n: the table's rows.
        takes_weights: whether the estimator only passed the whole table to the library's functions.
        can_step: whether `by_steps` compiles next to nothing, and is safe in threads.
    """

    def __init__(
        self, key: Array, X: Data, estimator: Estimator, method: str = "the bootstrap"
    ) -> None:
        check_function("estimator", estimator, "jlingam.ica_lingam")
        start_key, self.key = _split(as_key(key))
        self._X, self._estimator = X, estimator
        self._origin = Origin(start_key, {}, jax.extend.core.get_opaque_trace_state())
        offer = Offer(X, self._origin)
        try:
            fit = estimator(Sealed(offer))
        except WeightedTwice:
            raise
        except Exception as error:  # with a plain table, a real fault is raised again below
            is_plain = offer.table is not None and offer.table.layout.is_plain
            if isinstance(error, ValueError) and offer.was_opened and not is_plain:
                raise
            fit = None
        self.takes_weights = isinstance(fit, Graph) and offer.table is not None
        if offer.table is not None and self.takes_weights:
            self.table = dataclasses.replace(offer.table, origin=None)
        else:
            fit, self.table = self._fit_by_rows(method)
        self.fit, self.n = _named(fit, self.table.names), self.table.rows
        self.can_step = self.takes_weights and _unwrapped(estimator) in _RUN_IN_STEPS

    @functools.cached_property
    def values(self) -> Array:
        """(n, m), the rows that `by_rows` draws from."""
        return unscaled(self._X)

    def _fit_by_rows(self, method: str) -> tuple[Any, Table]:
        if isinstance(self._X, Mapping) or (
            isinstance(self._X, list | tuple) and any(np.ndim(part) == 2 for part in self._X)
        ):
            raise ValueError(_NOT_PASSED_ON)
        fit = None
        try:
            with muting(NEARLY_COLLINEAR), lending_names(self.values, column_names(self._X)):
                fit = self._estimator(self.values)
        finally:  # what is wrong with the table says more than the error that it caused
            missing = getattr(fit, "missing", None) is not None
            table = prepare(self._X, method, tall=False, continuous=False, missing=missing)
        if isinstance(fit, SeriesFit | GroupsFit):
            raise ValueError(_NOT_PASSED_ON)
        return fit, table

    def source(self, fits: int) -> Table:
        """Return the table for `by_weights`, with little padding if the ``fits`` are many."""
        table = self.table._anonymous
        if is_traced(table) or is_staging():
            return table
        return table.cut_to(padded_length(self.n, table.values.shape[1], fits=fits))

    def by_weights(self, number: Any, key: Array, size: Any, source: Table) -> Graph:
        """Fit one resample as weights, so that every ``size`` has the same shapes."""
        seed = _seed(key, size, number)
        origin = self._origin._replace(source=source, seed=seed)
        table = dataclasses.replace(
            source.resampled(seed, size), names=self.fit.names, origin=origin
        )
        # The library's estimators read the table's own key, as they do inside a lambda.
        options = {} if is_own(_unwrapped(self._estimator)) else self._key_option(seed)
        return _named(self._estimator(Sealed(table), **options), None)._anonymous

    def by_steps(self, number: int, size: int) -> Graph:
        """Fit the same resample now, with the programs that fitted the whole table."""
        return self.by_weights(np.uint32(number), self.key, size, self.table._anonymous)

    def by_rows(self, number: Array | int, key: Array, size: int, values: Array) -> Graph:
        """Fit the same resample as ``size`` real rows."""
        seed, rows = _gathered(key, size, number, values)
        with lending_names(rows, self.fit.names):
            return _named(self._estimator(rows, **self._key_option(seed)), None)

    def _key_option(self, seed: Array) -> dict[str, Array]:
        parameter = inspect.signature(self._estimator).parameters.get("key")
        if parameter is None or parameter.default is not None:
            return {}
        return {"key": jax.random.wrap_key_data(seed, impl="threefry2x32")}


@compiled()
def _split(key: Array) -> tuple[Array, ...]:
    return tuple(jax.random.split(vectorisable(key)))


@compiled()
def _seed(key: Array, size: Array | int, number: Array | int) -> Array:
    return resample_seed(jax.random.fold_in(key, size), number)


@compiled("size")
def _gathered(key: Array, size: int, number: Array, values: Array) -> tuple[Array, Array]:
    seed = _seed(key, size, number)
    return seed, values[draw_rows(seed, len(values), jnp.arange(size))]


def _unwrapped(estimator: Any) -> Any:
    return estimator.func if isinstance(estimator, functools.partial) else estimator


def _named(fit: object, names: tuple[str, ...] | None) -> Graph:
    """Give a caller's estimator's result the table's names."""
    if not isinstance(fit, Graph):
        raise ValueError(
            f"An estimator must return a Fit or a MixedFit, not a {type(fit).__name__}. "
            "Wrap a matrix with jlingam.Fit.from_adjacency."
        )
    return dataclasses.replace(fit, names=names)
