"""What a bootstrap hands to an estimator in place of its data."""

import dataclasses
from collections.abc import Callable
from typing import Any, NoReturn

import jax.extend.core

from jlingam.data.table import Origin, Table


class NeedsRows(TypeError):
    """An estimator does something with its data that weights cannot stand in for."""


class WeightedTwice(ValueError):
    """An estimator has weights of its own, which would not follow the rows of a resample."""


@dataclasses.dataclass
class Offer:
    """The whole of the data. Only the estimator knows what kind of table they are."""

    data: Any
    origin: Origin
    was_opened: bool = False
    table: Table | None = None


class Sealed:
    """A weighted table, or an `Offer`, for a caller's estimator to pass to the library's functions.

    It has no attributes and supports no operation. So an estimator that would read weighted rows as
    plain ones fails instead, and the bootstrap then gives it real rows.
    """

    def __init__(self, contents: Table | Offer) -> None:
        object.__setattr__(self, "contents", contents)

    def __getattribute__(self, name: str) -> NoReturn:
        raise NeedsRows(name)


def unsealed(X: Any) -> Any:
    """Return what a `Sealed` holds, or any other ``X`` itself."""
    contents = object.__getattribute__(X, "contents") if type(X) is Sealed else X
    return (contents.table or contents.data) if isinstance(contents, Offer) else contents


def opened(X: Any, door: Callable[[Any], Table]) -> Table:
    """Return the table that ``X`` is or holds, or else the one that ``door`` makes of it."""
    offer = object.__getattribute__(X, "contents") if type(X) is Sealed else None
    if isinstance(offer, Offer) and offer.table is None:
        if offer.origin.scope != jax.extend.core.get_opaque_trace_state():
            raise NeedsRows("a transform")  # a table made here would not outlive it
        offer.was_opened = True
        offer.table = dataclasses.replace(opened(offer.data, door), origin=offer.origin)
    contents = unsealed(X)
    return contents if isinstance(contents, Table) else door(contents)
