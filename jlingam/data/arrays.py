"""A caller's values as arrays: in NumPy's 64 bits, unless they are traced."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jlingam.base.labels import Names, Variable, column_names
from jlingam.base.status import is_traced
from jlingam.base.tables import Data
from jlingam.data.checks import as_floats
from jlingam.data.frames import named_array
from jlingam.data.rewriting import table_like, with_variables
from jlingam.runtime.precision import as_float, unmasked
from jlingam.runtime.staging import Numbers, is_staging


def as_numbers(X: Data) -> Numbers:
    """Return a table's values (n, m) as floats. An error names any column that is not numeric."""
    return jnp.asarray(X, float) if is_traced(X) else as_floats(X, column_names(X))


def as_vector(values: Data) -> Numbers:
    """Return one value for each row (n,), as floats."""
    return jnp.asarray(values, float) if is_traced(values) else np.asarray(unmasked(values), float)


def without_offsets(X: Data) -> Array:
    """Return ``X`` as a JAX array (n, m), less any offset that would swamp a column's digits."""
    values = as_numbers(X)
    if is_traced(values):
        return jnp.asarray(values)
    seen = values if np.isfinite(values).all() else np.ma.masked_invalid(values, copy=False)
    mean = seen.mean(axis=0)
    return as_float(values - np.ma.where(abs(mean) > 1e3 * seen.std(axis=0), mean, 0).filled(0))


def with_names(rows: Data, names: Names) -> Data:
    """Give a concrete array (n, m) its columns' ``names``. A traced one cannot carry any."""
    if names and isinstance(rows, Array | np.ndarray) and not is_traced(rows):
        return named_array(np.asarray(rows), names)
    return rows


def in_place_of(X: Data, values: Numbers, names: Names, group: Variable | None = None) -> Data:
    """Return ``X`` with other ``values`` for its variables; traced ones stay a plain array."""
    if is_traced(values):
        return values
    if values.ndim == 3:  # a stack of tables
        return table_like(X, np.asarray(values))
    return with_variables(X, np.asarray(values), names, group)


def with_known_values(values: Numbers, rows: Numbers, margins: Numbers) -> Numbers:
    """Put for each of the ``values`` (n, m) any in its column of ``rows`` within its margin (m,).

    That undoes a rounding to 32 bits, which traced values keep in any case.
    """
    if is_traced(values):
        return values
    exact = np.array(values)
    for j in np.flatnonzero(margins):
        known = np.unique(rows[:, j])
        nearest = known[np.searchsorted(known, exact[:, j] - margins[j]).clip(max=len(known) - 1)]
        exact[:, j] = np.where(abs(exact[:, j] - nearest) <= margins[j], nearest, exact[:, j])
    return exact


def splittable(X: Any) -> Data:
    """Return ``X`` if it is one concrete table, whose column can group its rows."""
    if is_traced(X) or isinstance(X, list | tuple | Mapping) or len(np.shape(X)) != 2:
        raise ValueError("group names a column of one concrete table. Leave it out for a list.")
    return X


def require_concrete(X: object, method: str) -> None:
    """Refuse to run a search that Python drives under a transform."""
    if is_traced(X) or is_staging():
        raise ValueError(
            f"{method} searches from Python, so it cannot run under jit or vmap. jlingam.sweep and "
            "jlingam.bootstrap run it as it is."
        )


def may_have_gaps(*tables: Numbers) -> bool:
    """Tell whether any of the ``tables`` holds NaN, or is not known yet."""
    return is_traced(tables) or any(np.isnan(values).any() for values in tables)
