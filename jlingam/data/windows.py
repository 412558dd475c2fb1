"""Cutting a time series into the rows of a table."""

from typing import Any

import jax
import numpy as np
from jax import Array

from jlingam.base.checks import check_count
from jlingam.base.labels import column_names


class NamedArray(np.ndarray):
    """An array (n, m) with ``columns``. Only a copy or a choice of rows keeps them."""

    columns: tuple[str, ...] = ()

    def __getitem__(self, key: Any) -> Any:
        part = super().__getitem__(key)
        if not isinstance(key, tuple) and np.ndim(part) == 2 == self.ndim:
            part.columns = self.columns
        return part

    def copy(self, *arguments: Any, **options: Any) -> Any:
        return _named(super().copy(*arguments, **options), self.columns)

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return array[()] if return_scalar else array.view(np.ndarray)

    def __reduce__(self) -> tuple[Any, ...]:
        return _named, (np.asarray(self), self.columns)


def windows(series: Any, size: int, *, step: int = 1) -> Array | np.ndarray:
    """Cut a time series into rows of ``size`` consecutive values (Shimizu et al. 2006, section 8).

    A series (t,) gives (windows, size), earliest first. A series (t, k) gives
    (windows, size * k), with all k variables of the earliest time first. A masked cell stays
    masked, and a column named ``a`` gives the ``columns`` ..., ``a[t-1]``, ``a[t]``.

    Example:
        >>> windows([1, 2, 3, 4], 3).tolist()
        [[1, 2, 3], [2, 3, 4]]
    """
    check_count("size", size, 2)
    check_count("step", step)
    keeps_its_kind = isinstance(series, jax.Array | np.ma.MaskedArray)
    values = series if keeps_its_kind else np.asarray(series)
    if values.ndim not in (1, 2) or len(values) < size:
        raise ValueError(
            f"series must have shape (times,) or (times, variables) with at least {size} times; "
            f"its shape is {values.shape}."
        )
    starts = np.arange(0, len(values) - size + 1, step)
    rows = values[starts[:, None] + np.arange(size)].reshape(len(starts), -1)
    own = getattr(series, "name", None) if values.ndim == 1 else None
    if not (names := column_names(series) if own in (None, "") else (str(own),)):
        return rows
    times = [f"t-{lag}" if lag else "t" for lag in reversed(range(size))]
    return _named(rows, tuple(f"{name}[{time}]" for time in times for name in names))


def _named(values: np.ndarray, columns: tuple[str, ...]) -> NamedArray:
    named = values.view(NamedArray)
    named.columns = columns
    return named
