"""The part of a prior that is about earlier values, such as ``a[t-1]``."""

import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from jlingam.base.checks import MOST_VARIABLES, check_count
from jlingam.base.labels import Names, index_of

_LAGGED = re.compile(r"(.+)\[t(?:-(\d+|\*))?\]", re.DOTALL)
EVERY_LAG = -1  # what "*" stands for; the same step is one of them


def lag_and_index(variable: Any, names: Names, m: int) -> tuple[int, int]:
    """Read a label. A column that is itself called ``a[t-1]`` is that column."""
    match = (
        isinstance(variable, str) and variable not in (names or ()) and _LAGGED.fullmatch(variable)
    )
    if not match:
        return 0, index_of(variable, names, m)
    lag = EVERY_LAG if match[2] == "*" else int(match[2] or 0)
    check_count("A lag times the variables", max(lag, 0) * m, 0, MOST_VARIABLES)
    return lag, index_of(match[1], names, m)


class LagRules:
    """Takes from a caller's statements what they say of lags, and leaves the rest."""

    def __init__(self, names: Names, m: int) -> None:
        self._names, self._m = names, m
        self._listed: dict[str, list[tuple[int, int, int]]] = {"edge": [], "no_edge": []}
        self._never = np.zeros((m, m), bool)

    def pair(self, option: str, pair: Any) -> tuple[int, int] | None:
        """Note a (cause, effect), and return their positions if it is also about one step."""
        ends = list(pair) if isinstance(pair, Iterable) and not isinstance(pair, str) else []
        read = [lag_and_index(end, self._names, self._m) for end in ends]
        if len(read) != 2 or read[0] == read[1]:
            raise ValueError(
                f"{option} takes a list of (cause, effect) pairs of different variables, "
                f"not {pair!r}."
            )
        (lag, j), (own, i) = read
        if own or (lag and option not in self._listed) or (lag, option) == (EVERY_LAG, "edge"):
            raise ValueError(
                f"{option} cannot take {pair!r}. An effect is at the present step, and only edge "
                "and no_edge take an earlier cause, since a path through the past has no one lag. "
                "Only a ban can be for every lag."
            )
        if lag == EVERY_LAG:
            self._never[i, j] = True
        elif lag:
            self._listed[option].append((lag, i, j))
        return (j, i) if lag <= 0 and i != j else None

    def variables(self, option: str, group: Any) -> list[int]:
        """Note one variable or several, and return their positions."""
        single = isinstance(group, str) or not isinstance(group, Iterable)
        positions = []
        for variable in [group] if single else group:
            lag, j = lag_and_index(variable, self._names, self._m)
            if lag > 0 or (lag and option == "tiers"):
                raise ValueError(
                    f"{option} cannot take {variable!r}, since the past always comes first. "
                    "For every lag, write 'name[t-*]' in exogenous or sinks."
                )
            if lag:
                bans = self._never if option == "exogenous" else self._never.T
                bans[j] |= np.arange(self._m) != j
            positions.append(j)
        return positions

    def masks(self, labels: Sequence[str]) -> tuple[np.ndarray, ...] | None:
        """Return the required and banned edges (m, lags m), and those banned at all lags (m, m)."""
        required, banned = self._listed.values()
        if not (required or banned or self._never.any()):
            return None
        marks = np.zeros(
            (2, self._m, max([1, *(edge[0] for edge in required + banned)]), self._m), bool
        )
        for mask, edges in zip(marks, (required, banned), strict=True):
            for lag, i, j in edges:
                mask[i, lag - 1, j] = True
        for lag, i, j in required:
            if self._never[i, j] or (lag, i, j) in banned:
                raise ValueError(
                    f"Contradictory prior knowledge: the edge {labels[j]}[t-{lag}] -> {labels[i]} "
                    "is both required and forbidden."
                )
        return *marks.reshape(2, self._m, -1), self._never
