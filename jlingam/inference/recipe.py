"""How an analysis was called, so that a report can say how to repeat it."""

import dataclasses
import functools

import jax
from jax import Array

from jlingam.base.pickling import name_of
from jlingam.base.result import Result, report_layer, static
from jlingam.runtime.recording import is_built_in

_LONGEST = 300  # characters of an option's value
_PUBLIC_PREFIXES = {"discovery": "jl.", "stats": "jl.stats.", "graphs": "jl.graphs."}


@dataclasses.dataclass(frozen=True)
class Remark:
    """Text that is never compared, so that two ways to write one call give equal results."""

    text: str = dataclasses.field(compare=False)


class Recipe(Result):
    """The arguments of `analyze`, but for the data.

    Attributes:
        key: the key's data.
        options: the others, as Python. A value that is no literal stands under its name.
    """

    key: Array
    options: Remark = static()

    def code(self) -> str:
        """Write the call."""
        return report_layer().analyze_call(self)


def recipe_of(key: Array, **options: object) -> Recipe:
    """Record a ``key``, and the ``options`` that are not ``None``."""
    return Recipe(jax.random.key_data(key), Remark(_keywords(options)))


def _keywords(options: dict[str, object]) -> str:
    given = {name: value for name, value in options.items() if value is not None}
    return "".join(f", {name}={_source(value, name)}" for name, value in given.items())


def _source(value: object, name: str) -> str:
    """Return Python that gives ``value``, or else the ``name`` of a variable to hold it."""
    if isinstance(value, functools.partial):
        return f"functools.partial({_source(value.func, name)}{_keywords(value.keywords)})"
    if callable(value) and is_built_in(value):
        package = getattr(value, "__module__", "").removeprefix("jlingam.").partition(".")[0]
        if package in _PUBLIC_PREFIXES:
            return _PUBLIC_PREFIXES[package] + name_of(value)
    return repr(value) if _is_literal(value) and len(repr(value)) <= _LONGEST else name


def _is_literal(value: object) -> bool:
    if isinstance(value, list | tuple | dict) and type(value) in (list, tuple, dict):
        items = value.items() if isinstance(value, dict) else value
        return len(value) <= _LONGEST and all(map(_is_literal, items))
    return type(value) in (str, int, float, bool, type(None))
