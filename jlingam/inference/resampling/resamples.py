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
from jlingam.base.pickling import name_of
from jlingam.base.status import is_traced, muted
from jlingam.data.checks import Data
from jlingam.data.door import prepare, unscaled
from jlingam.data.refitting import init, refit
from jlingam.data.several import is_several
from jlingam.data.table import Table
from jlingam.discovery.discover import discover
from jlingam.discovery.experiments import discover_experiments
from jlingam.discovery.groups import discover_groups
from jlingam.discovery.series import discover_series
from jlingam.graphs.experiments import ExperimentsFit
from jlingam.graphs.fit import Graph
from jlingam.graphs.groups import GroupsFit
from jlingam.graphs.prior import Prior
from jlingam.graphs.series import SeriesFit
from jlingam.runtime.compiling import compiled, is_staging, lightly
from jlingam.runtime.padding import padded_length
from jlingam.runtime.recording import is_own
from jlingam.stats.resampling import draw_rows, resample_seed, vectorisable

Estimator = Callable[..., Graph]

_SMALL = 100_000  # cells; the checks of so many take a tenth of the time that optimising them would
_USUAL_FITS = 500
_PART_OF_THE_TABLE = (
    "targets",
    "weights",
    "periods",
    "drivers",
    "categorical",
)  # so no refit reads them
_NOT_PASSED_ON = (
    "To resample a time series, groups or experiments, the estimator must pass its data unchanged "
    "to discover_series, discover_groups or discover_experiments. Transform the data beforehand."
)


class Resamples:
    """The resamples of ``X``. Any ``given`` option that is not ``None`` goes to the estimator.

    Attributes:
        fit: the estimator's graph for the whole table.
        table: the checked table.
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
        self.goes_in_steps = bare in (
            discover,
            discover_series,
            discover_groups,
            discover_experiments,
        )
        self._rows = X if self.goes_in_steps else _as_array(X)

        def checked(fit: object) -> Table:
            """Read the table for an estimator that did not pass it on to the library."""
            if isinstance(fit, SeriesFit | GroupsFit | ExperimentsFit) or is_several(X):
                raise ValueError(_NOT_PASSED_ON)
            if getattr(fit, "categories", None) and not isinstance(self._rows, Array):
                raise ValueError(
                    "To resample a table with text, the estimator must pass it unchanged to "
                    "discover. Transform the data beforehand."
                )
            if fit is not None and "weights" in given:
                raise ValueError(
                    "To be resampled with weights, the estimator must pass them and its data "
                    "unchanged to one of the library's. Transform the data beforehand."
                )
            missing = getattr(fit, "missing", None) is not None
            with muted():
                return prepare(
                    X,
                    method,
                    tall=False,
                    continuous=False,
                    missing=missing,
                    categorical=getattr(fit, "categories", None),
                )

        def for_many_fits(table: Table) -> Table:
            """Pad less, if the resamples will use the programs of the first fit."""
            return _padded_for(table, _USUAL_FITS) if self.goes_in_steps else table

        fit, self._start = init(estimator, self._rows, X, for_many_fits, checked)
        table = self._start.table
        self.table, self.fit, self.n = table, _named(fit, table.names), table.rows

    def once(self) -> contextlib.AbstractContextManager[None]:
        """Mark a block that reads the table once, which for a small one is mostly compiling."""
        return lightly(self.table.values.size <= _SMALL)

    def source(self, fits: int) -> Table:
        """Return the table for `refit`, with little padding if the ``fits`` are many."""
        return _padded_for(self.table._anonymous, fits)

    def refit(self, rows: int, number: Any, key: Array, size: Any, source: Table) -> Graph:
        """Fit a numbered resample of ``source``.

        Its ``size`` is ``rows`` again, but may be traced: the library reads a resample as weights,
        so unless the caller's code looks at the rows, every size has the same program.
        """
        seed, given = _seed(key, size, number), self._rows
        # The rows of a series, of groups or of text make no table that the estimator could take.
        is_one = not (source.past or source.groups or source.experiments)
        if is_one and not self.goes_in_steps and isinstance(given, Array):
            given = _gathered(seed, rows, self._rows)

        def resample() -> Table:
            table = source.resampled(seed, size)
            labels: dict[str, Any] = {"names": self.fit.names, "removed": self.table.removed}
            labels["categories"] = self.table.categories
            return dataclasses.replace(table, drawn=(source, seed), **labels)

        estimator = functools.partial(self._estimator, **self._key_option(seed))
        return _named(refit(estimator, self._start, given, resample), None)._anonymous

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
        return unscaled(X) if not is_several(X) and len(np.shape(X)) == 2 else X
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


def _named(fit: object, names: tuple[str, ...] | None) -> Graph:
    """Give a caller's estimator's result the table's names."""
    if not isinstance(fit, Graph):
        raise ValueError(
            f"An estimator must return a Fit or a MixedFit, not a {type(fit).__name__}. "
            "Wrap a matrix with jlingam.Fit.from_adjacency."
        )
    return dataclasses.replace(fit, names=names)
