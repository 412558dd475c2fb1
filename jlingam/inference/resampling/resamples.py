"""An estimator, and the resamples of one table that it is run on."""

import contextlib
import dataclasses
import functools
import inspect
from collections.abc import Callable, Mapping
from typing import TypeGuard, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jlingam.base.checks import as_key, check_function
from jlingam.base.labels import column_names
from jlingam.base.pickling import name_of
from jlingam.base.spec import Design, Spec
from jlingam.base.status import is_own_error, is_traced, muted
from jlingam.base.tables import Data, Tables
from jlingam.data.arrays import without_offsets
from jlingam.data.dataset import Dataset, Draw
from jlingam.data.files import without_guessed_categories
from jlingam.data.read import Method, read
from jlingam.data.sample import Sample, WholeTable
from jlingam.data.several import is_several
from jlingam.data.table import Table
from jlingam.discovery.discover import (
    discover,
    discover_experiments,
    discover_groups,
    discover_hidden,
    discover_series,
)
from jlingam.discovery.whole import COMPARISON
from jlingam.graphs.comparison import Comparison
from jlingam.graphs.fit import Fit, with_notices
from jlingam.graphs.prior import Prior
from jlingam.inference.resampling.replicas import without_labels
from jlingam.runtime.compiling import SMALL_TABLE, compiled, lightly
from jlingam.runtime.escalation import ask_for_64_bits
from jlingam.runtime.padding import padded_length
from jlingam.runtime.recording import is_built_in
from jlingam.runtime.staging import is_staging, unless_zero
from jlingam.stats.resampling import draw_rows, resample_seed, vectorisable_key

Estimator = Callable[..., Fit]

_USUAL_FITS = 500
# Only the first fit reads these, so the resamples do not depend on a later change to one.
_OPTIONS_OF_THE_TABLE = ("targets", "weights", "periods", "drivers", "categorical")
_STAGED = discover, discover_series, discover_groups, discover_experiments, discover_hidden


class Resamples:
    """An estimator's fit of ``X``, and the means to fit its resamples.

    Any of the ``options`` that is not ``None`` goes to the estimator. Errors name the ``method``.

    Attributes:
        fit: the estimator's graph for the whole table.
        data: the table, as the estimator read it.
        table: its arrays.
        n: its number of rows.
        key: seeds the resamples.
        is_built_in: whether the estimator is one of the library's, with or without options.
        is_repeatable: whether, besides, it has no option that the caller could change or wrote.
        is_staged: whether it fits a resample with the compiled steps of the first fit.
    """

    def __init__(
        self,
        key: Array,
        X: Tables,
        estimator: Estimator,
        method: str = "the bootstrap",
        **options: object,
    ) -> None:
        check_function("estimator", estimator, "jlingam.ica_lingam")
        # The first fit's state could not reach into the trace of a jitted estimator.
        estimator = inspect.unwrap(estimator, stop=lambda f: not isinstance(f, jax.stages.Wrapped))
        options = {name: option for name, option in options.items() if option is not None}
        self._estimator = estimator = _with_options(estimator, options, method)
        function = estimator.func if isinstance(estimator, functools.partial) else estimator
        self.key = _resampling_key(as_key(key))
        self.is_built_in = is_built_in(function)
        self.is_repeatable = self.is_built_in and _has_immutable_options(estimator)
        self.is_staged = function in _STAGED
        with muted():  # whichever step leaves them out says so
            numeric = X if self.is_staged else without_guessed_categories(X)
        self._rows = X if self.is_staged else _as_array(numeric)
        self._whole = WholeTable(X, column_names(numeric), self._pad_for_many_fits)

        try:
            fit = self._fit_whole_table()
        except Exception as error:
            if not is_own_error(error) and not self._whole.data and not is_several(X):
                self._read_directly(Spec(), method)  # a fault in the table says more
            raise
        _check_is_fit(fit)
        if not self._whole.data and "weights" in options:
            raise ValueError(
                "To be resampled with weights, the estimator must pass them and its data "
                "unchanged to one of the library's. Transform the data beforehand."
            )
        self.data = self._whole.data or self._read_directly(fit.spec, method)
        self.table = self.data.table
        self.n = int(self.table.rows)
        if self.table.values.dtype == np.float64:  # the estimator may have needed 64 bits
            ask_for_64_bits()
        if self.data.names and not fit.names and fit.required is not None:
            raise ValueError(
                "The estimator lost the columns' names when it converted the table, so its prior "
                "cannot be matched to them. Transform the data beforehand."
            )
        self.fit = with_notices(dataclasses.replace(fit, names=self.data.names), self.data.notices)

    @property
    def comparison(self) -> Comparison | None:
        """How the DAG fared, if `discover` was to try hidden causes and loops where they help."""
        return cast(Comparison | None, self._whole.states.get((), {}).get(COMPARISON))

    @property
    def example(self) -> Fit:
        """The whole table's fit, with the fields of a resample's."""
        return self._as_replica(self.fit)

    def keep_equations(self) -> None:
        """Have each resample fit its equations too, unless the table's effects are linear."""
        self._whole.needs_equations = (
            unless_zero(self.fit.equations) is not None and not self.fit.lags
        )

    def _as_replica(self, fit: Fit) -> Fit:
        equations = fit.equations if self._whole.needs_equations else None
        # A resample that was read as a new table may have got another spec, and would not stack.
        return dataclasses.replace(
            without_labels(dataclasses.replace(fit, spec=self.fit.spec)), equations=equations
        )

    def _fit_whole_table(self) -> Fit:
        """Hand the estimator a `Sample`, or a plain array if it turns out to need one."""
        try:
            return self._estimator(Sample(self._rows, self._whole))
        except Exception as error:
            if self.is_built_in or (isinstance(error, ValueError) and is_own_error(error)):
                raise
        self._whole = WholeTable(self._whole.X, self._whole.names, self._pad_for_many_fits)
        return self._estimator(self._rows)

    def _read_directly(self, spec: Spec, method: str) -> Dataset:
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
            return read(X, dataclasses.replace(spec, finds_kinds=False), reader)

    def _pad_for_many_fits(self, table: Table) -> Table:
        """Pad less, if the resamples will use the programs of the first fit."""
        return _trim_padding(table, _USUAL_FITS) if self.is_staged else table

    def table_for(self, fits: int) -> Table:
        """Return the table for `refit`, with little padding if the ``fits`` are many."""
        return _trim_padding(self.table, fits)

    def is_concrete(self, *values: object) -> bool:
        """Tell whether refits can run now. If not, they join the program that is being traced."""
        return not (is_traced(self.key, self.fit, values) or is_staging())

    def compile_lightly(self) -> contextlib.AbstractContextManager[None]:
        """Mark a block that reads the table once, which for a small one is mostly compiling."""
        return lightly(self.table.values.size <= SMALL_TABLE)

    def refit(
        self, rows: int, number: Array | int, key: Array, size: Array | int, table: Table
    ) -> Fit:
        """Return the fit, without labels, of a numbered resample of ``table``.

        Its ``size`` is ``rows`` again, but may be traced: the library reads a resample as weights,
        so unless the caller's code looks at the rows, every size has the same program.
        """
        seed = _seed(key, size, number)

        def as_weights() -> Dataset:
            resample = table.resampled(seed, size)
            return dataclasses.replace(self.data, table=resample, draw=Draw(table, seed))

        X = self._rows
        # The rows of a series, of groups or of text make no table that the estimator could take.
        is_one_population = not (table.past or table.groups or table.experiments)
        if is_one_population and not self.is_staged and isinstance(X, Array):
            X = _draw_table(seed, rows, X)
        sample = Sample(X, self._whole, as_weights) if self._whole.was_read else X
        fit = self._estimator(sample, **self._key_option(seed))
        _check_is_fit(fit)
        return self._as_replica(fit)

    def fit_afresh(self, table: Table) -> Fit:
        """Return the fit of the rows with other weights. Unlike a resample, it recalls nothing."""
        whole = dataclasses.replace(self._whole, data=self.data.with_table(table), states={})
        return self._estimator(Sample(self._rows, whole))

    def _key_option(self, seed: Array) -> dict[str, Array]:
        """Give a key to a caller's estimator that asks for one."""
        if self.is_built_in:
            return {}
        parameter = inspect.signature(self._estimator).parameters.get("key")
        if parameter is None or parameter.default is not None:
            return {}
        return {"key": jax.random.wrap_key_data(seed, impl="threefry2x32")}


def _with_options(estimator: Estimator, options: Mapping[str, object], method: str) -> Estimator:
    """Bind the ``options`` to the estimator, which must take them and not have them already."""
    if not options:
        return estimator
    parameters = inspect.signature(estimator).parameters
    takes_any = any(each.kind == each.VAR_KEYWORD for each in parameters.values())
    for name in options:
        if getattr(estimator, "keywords", {}).get(name) is not None:
            raise ValueError(f"Give {name} to {method} or to its estimator, not to both.")
        if name not in parameters and not takes_any:
            label = name_of(getattr(estimator, "func", estimator))
            raise ValueError(f"{method} passes {name} to its estimator, but {label} takes none.")
    return functools.partial(estimator, **options)


def _trim_padding(table: Table, fits: int) -> Table:
    if is_traced(table) or is_staging():
        return table
    return table.cut_to(padded_length(int(table.rows), table.values.shape[1], fits=fits))


def _has_immutable_options(estimator: Estimator) -> bool:
    return all(
        name in _OPTIONS_OF_THE_TABLE
        or is_built_in(option)
        or isinstance(option, Prior | Array | None)
        for name, option in getattr(estimator, "keywords", {}).items()
    )


def _as_array(X: Tables) -> Tables:
    """Return a table of numbers as a JAX array, and anything else as it is."""
    # The estimator may know what to do with what fails here, or else will say what is wrong.
    with contextlib.suppress(ValueError):
        return without_offsets(X) if _is_one_table(X) else X
    return X


def _is_one_table(X: Tables) -> TypeGuard[Data]:
    return not is_several(X) and len(X.shape if hasattr(X, "shape") else np.asarray(X).shape) == 2


@compiled()
def _resampling_key(key: Array) -> Array:
    return jax.random.split(vectorisable_key(key))[1]


@compiled()
def _seed(key: Array, size: Array | int, number: Array | int) -> Array:
    return resample_seed(jax.random.fold_in(key, size), number)


@compiled("size")
def _draw_table(seed: Array, size: int, values: Array) -> Array:
    return values[draw_rows(seed, len(values), jnp.arange(size))]


def _check_is_fit(fit: object) -> None:
    if not isinstance(fit, Fit):
        raise ValueError(
            f"An estimator must return a Fit or a MixedFit, not a {type(fit).__name__}. "
            "Wrap a matrix with jlingam.Fit.from_adjacency."
        )
