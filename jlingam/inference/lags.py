"""A result of a time series has one step's figures itself, and the earlier steps' in ``lagged``."""

import dataclasses
from collections.abc import Sequence
from typing import ClassVar, Protocol, TypeVar

from jlingam.graphs.series import by_lag, side_by_side


class _HasLags(Protocol):
    __dataclass_fields__: ClassVar[dict[str, dataclasses.Field[object]]]

    @property
    def lagged(self) -> object: ...


Lagged = TypeVar("Lagged", bound=_HasLags)


def split_by_lag(result: Lagged, fields: Sequence[str]) -> Lagged:
    """Cut the ``fields`` (m, c) to (m, m), and put the rest (lags, m, m) in a copy, ``lagged``."""
    within, earlier = {}, {}
    for name in fields:
        if (figures := getattr(result, name)) is not None:
            within[name], earlier[name] = by_lag(figures)
    return dataclasses.replace(result, lagged=dataclasses.replace(result, **earlier), **within)


def joined_by_lag(result: Lagged, fields: Sequence[str]) -> Lagged:
    """Invert `split_by_lag`, if the result has anything ``lagged``."""
    if result.lagged is None:
        return result
    joined = {
        name: side_by_side(within, getattr(result.lagged, name))
        for name in fields
        if (within := getattr(result, name)) is not None
    }
    return dataclasses.replace(result, lagged=None, **joined)
