"""Any estimator as two pure functions: `init` on a whole table, then `refit` on each resample.

An estimator is a caller's code around the library's functions. While that code runs, they take the
rows that it passes on as weights on the whole table, and each gets back the state that it had after
`init`. So the code around them can change how fast a resample is fitted, but not how.
"""

import contextvars
import dataclasses
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, TypeVar

from jax.extend.core import get_opaque_trace_state

from jlingam.base.labels import Names, column_names, lending_names
from jlingam.data.table import Table

Output = TypeVar("Output")
State = TypeVar("State")


class Start(NamedTuple):
    """What `init` hands to every `refit`."""

    table: Table
    is_passed_on: bool  # whether the library's functions got the rows unchanged, and made the table
    states: tuple[tuple[Hashable, Any], ...]  # of each `refittable` call, in turn


@dataclasses.dataclass
class _Call:
    """One call of an estimator on ``rows``, which stand for whatever ``read`` takes to a door."""

    rows: Any
    read: Callable[[Callable[[Any], Table]], Table]
    states: list[tuple[Hashable, Any]]
    is_first: bool
    table: Table | None = None
    is_passed_on: bool = False
    has_weights: bool = False
    trace: object = dataclasses.field(default_factory=get_opaque_trace_state)

    def run(self, estimator: Callable[[Any], Output], names: Names) -> Output:
        token = _call.set(self)
        try:
            with lending_names(self.rows, names):
                return estimator(self.rows)
        finally:
            _call.reset(token)


_call: contextvars.ContextVar[_Call | None] = contextvars.ContextVar("call", default=None)


def init(
    estimator: Callable[[Any], Output],
    rows: Any,
    X: Any,
    repadded: Callable[[Table], Table],
    checked: Callable[[Any], Table],
) -> tuple[Output, Start]:
    """Call ``estimator`` on ``rows``, which are the data ``X`` or the same as an array.

    The library reads them as a ``repadded`` table. If they are not passed on to it, the table is
    ``checked(its result)``.
    """
    call, fit = _Call(rows, lambda door: repadded(door(X)), [], True), None
    try:
        fit = call.run(estimator, column_names(X))
    finally:  # what is wrong with the table says more than an error that it caused
        table = call.table if call.is_passed_on else checked(fit)
    assert table
    return fit, Start(table, call.is_passed_on, tuple(call.states))


def refit(
    estimator: Callable[[Any], Output], start: Start, rows: Any, resample: Callable[[], Table]
) -> Output:
    """Call ``estimator`` on the ``rows`` of a resample, which ``resample()`` gives as weights."""

    def read(door: Callable[[Any], Table]) -> Table:
        return resample() if start.is_passed_on else door(rows)

    return _Call(rows, read, list(start.states), False).run(estimator, start.table.names)


def opened(X: Any, door: Callable[[Any], Table], weights: Any = None) -> Table:
    """Return the table that ``X`` is or stands for, or else the one that ``door`` makes of it.

    Any ``weights`` are the door's to read, and a resample has them already.
    """
    if (call := _current()) and X is call.rows:
        if call.is_passed_on and call.has_weights != (weights is not None):
            raise ValueError("To be resampled, every step of an estimator needs the same weights.")
        call.is_passed_on, call.has_weights = True, weights is not None
        call.table = call.table or call.read(door)
        return call.table
    return X if isinstance(X, Table) else door(X)


def is_resampled(X: Any, *, whole: bool) -> bool:
    """Tell whether ``X`` is what a bootstrap gave its estimator: the ``whole`` table, or not."""
    return (call := _call.get()) is not None and X is call.rows and call.is_first == whole


def refittable(
    kind: Hashable,
    fit: Callable[[], Output],
    init: Callable[[Output], State],
    refit: Callable[[State], Output],
) -> Output:
    """Return ``fit()``, or on a resample ``refit(init(the whole table's fit))``.

    A state goes back to the call that has its place among those of its ``kind``.
    """
    call = _current()
    if call and not call.is_first and kind in (kinds := [kind for kind, _ in call.states]):
        return refit(call.states.pop(kinds.index(kind))[1])
    result = fit()
    if call and call.is_first:
        call.states.append((kind, init(result)))
    return result


def _current() -> _Call | None:
    """Nothing crosses into an inner transform, whose trace JAX may keep for other data."""
    call = _call.get()
    return call if call and call.trace == get_opaque_trace_state() else None
