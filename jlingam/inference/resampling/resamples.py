"""An estimator, and the resamples of one table that it is run on."""

import contextlib
import dataclasses
import functools
import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jlingam.base.checks import as_key, check_function
from jlingam.base.labels import column_names
from jlingam.base.pickling import name_of
from jlingam.base.spec import Design, Spec
from jlingam.base.status import is_own_error, is_traced, muted, warn
from jlingam.base.tables import Data
from jlingam.data.arrays import without_offsets
from jlingam.data.dataset import Dataset, Draw
from jlingam.data.read import Method, read
from jlingam.data.sample import Sample, WholeTable
from jlingam.data.several import is_several
from jlingam.data.table import Table
from jlingam.discovery.discover import (
    discover,
    discover_experiments,
    discover_groups,
    discover_series,
)
from jlingam.graphs.fit import Fit
from jlingam.graphs.prior import Prior
from jlingam.inference.resampling.replicas import without_labels
from jlingam.runtime.compiling import compiled, lightly
from jlingam.runtime.escalation import ask_for_64_bits
from jlingam.runtime.padding import padded_length
from jlingam.runtime.recording import is_own
from jlingam.runtime.staging import is_staging
from jlingam.stats.resampling import draw_rows, resample_seed, vectorisable

Estimator = Callable[..., Fit]

_SMALL = 100_000  # cells; the checks of so many take a tenth of the time that optimising them would
_USUAL_FITS = 500
# Options that only the first fit reads, so that a resample's does not depend on a later change.
_PART_OF_THE_TABLE = ("targets", "weights", "periods", "drivers", "categorical")
_DISCOVER = discover, discover_series, discover_groups, discover_experiments


class Resamples:
    """The resamples of ``X``. Any ``given`` option that is not ``None`` goes to the estimator.

    Attributes:
        fit: the estimator's graph for the whole table.
        data: the checked data.
        table: their arrays.
        key: seeds the resamples.
        n: the table's rows.
        is_own: whether the estimator is one of the library's, with or without options.
        can_wait: whether it is that, with no option that the caller could change or has written.
        goes_in_steps: whether it is one that fits a resample with the programs of the first fit.
    """

    def __init__(
        self, key: Array, X: Data, estimator: Estimator, method: str = "the bootstrap", **given: Any
    ) -> None:
        check_function("estimator", estimator, "jlingam.ica_lingam")
        while isinstance(estimator, jax.stages.Wrapped):  # no state would reach into its trace
            estimator = estimator.__wrapped__  # type: ignore[attr-defined]
        given = {name: option for name, option in given.items() if option is not None}
        estimator = _with_options(estimator, given, method)
        bare = estimator.func if isinstance(estimator, functools.partial) else estimator
        self.key, self._estimator, self.is_own = _own_key(as_key(key)), estimator, is_own(bare)
        options = getattr(estimator, "keywords", {}) | dict.fromkeys(_PART_OF_THE_TABLE)
        self.can_wait = self.is_own and all(map(_is_frozen, options.values()))
        self.goes_in_steps = bare in _DISCOVER
        self._rows = X if self.goes_in_steps else _as_array(X)
        self._whole = WholeTable(X, column_names(X), self._pad_for_many_fits)

        try:
            fit = self._fit_whole_table()
        except Exception as error:
            if not is_own_error(error) and not self._whole.data and not is_several(X):
                self._read_apart(Spec(), method)  # a fault in the table says more than its effect
            raise
        spec = _named(fit, None).spec
        if not self._whole.data and "weights" in given:
            raise ValueError(
                "To be resampled with weights, the estimator must pass them and its data "
                "unchanged to one of the library's. Transform the data beforehand."
            )
        self.data = self._whole.data or self._read_apart(spec, method)
        self.table, self.n = self.data.table, int(self.data.table.rows)
        if self.table.values.dtype == np.float64:  # the estimator may have needed them
            ask_for_64_bits()
        if self.data.names and not fit.names and fit.required is not None:
            warn(
                "The estimator lost the columns' names when it converted the table, so its prior "
                "is matched by position. Transform the data beforehand."
            )
        self.fit = _named(fit, self.data.names)

    def _fit_whole_table(self) -> Fit:
        """Hand the estimator a `Sample`, or a plain array if it turns out to need one."""
        try:
            return self._estimator(Sample(self._rows, self._whole))
        except Exception as error:
            if self.is_own or (isinstance(error, ValueError) and is_own_error(error)):
                raise
        self._whole = WholeTable(self._whole.X, self._whole.names, self._pad_for_many_fits)
        return self._estimator(self._rows)

    def _read_apart(self, spec: Spec, method: str) -> Dataset:
        """Read the table for an estimator that did not pass it on to the library."""
        X = self._whole.X
        if spec.lags or spec.design != Design.ONE_POPULATION or is_several(X):
            raise ValueError(
                "To resample a time series, groups or experiments, the estimator must pass its "
                "data unchanged to discover. Transform the data beforehand."
            )
        if spec.categories and not isinstance(self._rows, Array):
            raise ValueError(
                "To resample a table with text, the estimator must pass it unchanged to "
                "discover. Transform the data beforehand."
            )
        with muted():
            reader = Method(method, needs_tall=False, assumes_continuous=False)
            return read(X, dataclasses.replace(spec, counts=False), reader)

    def _pad_for_many_fits(self, table: Table) -> Table:
        """Pad less, if the resamples will use the programs of the first fit."""
        return _padded_for(table, _USUAL_FITS) if self.goes_in_steps else table

    def once(self) -> contextlib.AbstractContextManager[None]:
        """Mark a block that reads the table once, which for a small one is mostly compiling."""
        return lightly(self.table.values.size <= _SMALL)

    def source(self, fits: int) -> Table:
        """Return the table for `refit`, with little padding if the ``fits`` are many."""
        return _padded_for(self.table, fits)

    def refit(self, rows: int, number: Any, key: Array, size: Any, source: Table) -> Fit:
        """Fit a numbered resample of ``source``.

        Its ``size`` is ``rows`` again, but may be traced: the library reads a resample as weights,
        so unless the caller's code looks at the rows, every size has the same program.
        """
        seed, given = _seed(key, size, number), self._rows
        # The rows of a series, of groups or of text make no table that the estimator could take.
        is_one = not (source.past or source.groups or source.experiments)
        if is_one and not self.goes_in_steps and isinstance(given, Array):
            given = _gathered(seed, rows, self._rows)

        def as_weights() -> Dataset:
            table = source.resampled(seed, size)
            return dataclasses.replace(self.data, table=table, draw=Draw(source, seed))

        if self._whole.was_read:
            given = Sample(given, self._whole, as_weights)
        return without_labels(_named(self._estimator(given, **self._key_option(seed)), None))

    def _key_option(self, seed: Array) -> dict[str, Array]:
        """Give a key to a caller's estimator that asks for one."""
        parameter = (
            None if self.is_own else inspect.signature(self._estimator).parameters.get("key")
        )
        if parameter is None or parameter.default is not None:
            return {}
        return {"key": jax.random.wrap_key_data(seed, impl="threefry2x32")}


def _with_options(estimator: Estimator, options: dict[str, Any], method: str) -> Estimator:
    if not options:
        return estimator
    parameters = inspect.signature(estimator).parameters
    takes_any = any(own.kind == own.VAR_KEYWORD for own in parameters.values())
    for name in options:
        if getattr(estimator, "keywords", {}).get(name) is not None:
            raise ValueError(f"Give {name} to {method} or to its estimator, not to both.")
        if name not in parameters and not takes_any:
            label = name_of(getattr(estimator, "func", estimator))
            raise ValueError(f"{method} passes {name} to its estimator, but {label} takes none.")
    return functools.partial(estimator, **options)


def _padded_for(table: Table, fits: int) -> Table:
    if is_traced(table) or is_staging():
        return table
    return table.cut_to(padded_length(table.rows, table.values.shape[1], fits=fits))


def _is_frozen(option: object) -> bool:
    return is_own(option) or isinstance(option, Prior | Array | None)


def _as_array(X: Data) -> Any:
    """Return a table of numbers as a JAX array, and anything else as it is."""
    try:
        return without_offsets(X) if not is_several(X) and len(np.shape(X)) == 2 else X
    except ValueError:  # the estimator may know what to do with it, or else will say what is wrong
        return X


@compiled()
def _own_key(key: Array) -> Array:
    return jax.random.split(vectorisable(key))[1]


@compiled()
def _seed(key: Array, size: Array | int, number: Array | int) -> Array:
    return resample_seed(jax.random.fold_in(key, size), number)


@compiled("size")
def _gathered(seed: Array, size: int, values: Array) -> Array:
    return values[draw_rows(seed, len(values), jnp.arange(size))]


def _named(fit: object, names: tuple[str, ...] | None) -> Fit:
    """Give a caller's estimator's result the table's names."""
    if not isinstance(fit, Fit):
        raise ValueError(
            f"An estimator must return a Fit or a MixedFit, not a {type(fit).__name__}. "
            "Wrap a matrix with jlingam.Fit.from_adjacency."
        )
    return dataclasses.replace(fit, names=names)
