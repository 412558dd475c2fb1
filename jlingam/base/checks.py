"""Checks of options, with messages that name the option."""

import collections
import difflib
import numbers
from collections.abc import Iterable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jlingam.base.status import is_traced

Variable = int | str
Names = tuple[str, ...] | None


def check_count(name: str, value: object, minimum: int = 1) -> None:
    """Require a whole number of at least ``minimum``."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < minimum:
        raise ValueError(f"{name} must be a whole number of at least {minimum}, not {value!r}.")


def check_probability(name: str, value: float | Array) -> None:
    """Require a number strictly between 0 and 1."""
    if not is_traced(value) and not 0 < value < 1:
        raise ValueError(f"{name} must lie strictly between 0 and 1, not {value!r}.")


def check_positive(name: str, value: float | Array) -> None:
    """Require a finite number above 0."""
    if not is_traced(value) and not 0 < value < float("inf"):
        raise ValueError(f"{name} must be a positive number, not {value!r}.")


def check_function(name: str, value: object, example: str) -> None:
    """Refuse a string where a pluggable part belongs."""
    if not callable(value):
        raise ValueError(f"{name} must be a function, such as {example}, not {value!r}.")


def as_key(key: Array | None) -> Array:
    """Return a typed PRNG key; ``None`` stands for a fixed one."""
    if key is None:
        bits = jax.device_put(np.zeros(2, np.uint32))
        return jax.random.wrap_key_data(bits, impl="threefry2x32")
    dtype, shape = getattr(key, "dtype", None), getattr(key, "shape", None)
    if dtype is not None and jnp.issubdtype(dtype, jax.dtypes.prng_key) and shape == ():
        return key
    if dtype == jnp.uint32 and shape == (2,):
        return jax.random.wrap_key_data(key)
    raise ValueError("key must be one JAX random key, such as jax.random.key(0).")


def index_of(variable: Variable, names: Sequence[str] | None, count: int) -> int:
    """Resolve a column's name or index."""
    if isinstance(variable, str):
        if names is None:
            raise ValueError(f"The variables have no names, so {variable!r} must be an index.")
        if variable not in names:
            close = difflib.get_close_matches(variable, names, n=1)
            hint = f" Did you mean {close[0]!r}?" if close else ""
            raise ValueError(f"There is no variable named {variable!r}.{hint}")
        return names.index(variable)
    if not isinstance(variable, numbers.Integral) or not 0 <= variable < count:
        raise ValueError(f"Variable {variable!r} is not a name or an index from 0 to {count - 1}.")
    return int(variable)


def check_unique(names: Iterable[str]) -> None:
    """Refuse repeated column names."""
    repeated = [name for name, count in collections.Counter(names).items() if count > 1]
    if repeated:
        raise ValueError(f"Repeated name: {describe_columns(repeated)}. Rename or drop the copies.")


def describe_columns(labels: Iterable[object]) -> str:
    """Write "column 'a'" or "columns 'a', 'b'", shortening a long list."""
    quoted = [repr(label) for label in labels]
    more = f" and {len(quoted) - 10} more" if len(quoted) > 10 else ""
    return f"column{'s' * (len(quoted) > 1)} {', '.join(quoted[:10])}{more}"


def labels_of(names: Names, count: int) -> tuple[str, ...]:
    """Return what a person reads for each variable: its name, or x0, x1, ..."""
    return names or tuple(f"x{index}" for index in range(count))
