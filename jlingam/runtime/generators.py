"""Noticing that a caller's function draws from NumPy's or Python's random generators.

Two traces that differ show most such draws, but not a coin that falls the same way twice.
"""

import functools
import pickle
import random
import types
from collections.abc import Callable, Iterator

import numpy as np

_GENERATORS = (np.random.Generator, np.random.RandomState, random.Random)


def generator_states(function: object) -> Callable[[], bytes]:
    """Return a reader of the states of the global generators, and of those ``function`` names."""
    named = list(_generators(function, set()))
    return lambda: pickle.dumps([np.random.get_state(), random.getstate(), *named])


def _generators(value: object, seen: set[int]) -> Iterator[object]:
    if id(value) in seen or isinstance(value, type | types.ModuleType | random.SystemRandom):
        return
    seen.add(id(value))
    if isinstance(value, _GENERATORS):
        yield value
    else:
        for part in _named_by(value):
            yield from _generators(part, seen)


def _named_by(value: object) -> list[object]:
    if isinstance(value, functools.partial):
        return [value.func, *value.args, *value.keywords.values()]
    if isinstance(value, types.MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, tuple):
        return list(value[:16])
    attributes = getattr(value, "__dict__", {}).values()
    may_draw = (*_GENERATORS, types.FunctionType, functools.partial)
    named: list[object] = [attribute for attribute in attributes if isinstance(attribute, may_draw)]
    if isinstance(value, types.FunctionType):
        named += [*(value.__defaults__ or ()), *(value.__kwdefaults__ or {}).values()]
        named += closed_over(value)
        if not value.__globals__.get("__name__", "").startswith(("jlingam.", "jax.")):
            named += [value.__globals__.get(name) for name in value.__code__.co_names]
    return named


def closed_over(function: types.FunctionType) -> list[object]:
    """Return the values that ``function`` takes from enclosing functions."""
    return [cell.cell_contents for cell in function.__closure__ or () if cell != types.CellType()]
