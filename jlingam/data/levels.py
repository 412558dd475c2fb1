"""The levels of one category: how its cells are spelt, counted and numbered."""

import collections
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jlingam.base.labels import listed
from jlingam.base.notices import notify
from jlingam.data.frames import label_of

MOST_LEVELS = 30
TRACED_LEVELS = 8  # under a transform the number must be fixed before the cells are seen
RARE = 5  # rows; the usual minimum for a cell of a contingency table
_POOLED = "(other)"


class Cells(NamedTuple):
    """A column, as the spellings that occur and each row's choice among them."""

    spellings: list[str]  # "" for a missing cell
    choices: np.ndarray  # (n,)

    @classmethod
    def of(cls, cells: Sequence[object]) -> "Cells":
        """Return the spellings of a column of any objects."""
        places = {cell: place for place, cell in enumerate(dict.fromkeys(cells))}
        choices = np.fromiter(map(places.__getitem__, cells), int, len(cells))
        return cls(list(map(label_of, places)), choices)

    def by_level(self) -> dict[str, collections.Counter[str]]:
        """Count the rows of each spelling, under its level's `key_of`."""
        counted: dict[str, collections.Counter[str]] = collections.defaultdict(collections.Counter)
        for spelling, rows in zip(self.spellings, np.bincount(self.choices), strict=True):
            if spelling:
                counted[key_of(spelling)][spelling] += int(rows)
        return counted

    def encode(self, levels: Sequence[str], pooled: Sequence[str], column: str) -> np.ndarray:
        """Return each row's place (n,) among the ``levels``, whose last takes the ``pooled``."""
        places: dict[str, float] = {key_of(level): k for k, level in enumerate(levels)}
        places |= dict.fromkeys(map(key_of, pooled), len(levels) - 1) | {"": np.nan}
        if unknown := [text for text in self.spellings if key_of(text) not in places]:
            raise ValueError(
                f"{unknown[0]!r} is not a level of {column}, which has {listed(levels)}."
            )
        return np.array([places[key_of(text)] for text in self.spellings], float)[self.choices]

    @property
    def is_mostly_numbers(self) -> bool:
        """Whether at most half of its cells are words, which are then likely typing errors."""
        is_word = np.array([text != "" and number_in(text) is None for text in self.spellings])
        is_seen = np.array(self.spellings) != ""
        return bool(2 * is_word[self.choices].sum() <= is_seen[self.choices].sum())

    @property
    def is_identifier(self) -> bool:
        """Whether it has a level for nearly every row."""
        counted = self.by_level()
        rows = sum(spellings.total() for spellings in counted.values())
        return 2 * len(counted) > rows >= 2 * RARE


def key_of(spelling: str) -> str:
    """Return a spelling without case, outer spaces or a full stop, which identifies its level."""
    key = unicodedata.normalize("NFKC", spelling).strip().casefold()
    return key[:-1] if key[-1:] == "." and key[-2:-1].isalpha() else key


def number_in(spelling: str) -> float | None:
    """Return a level as a number, or ``None`` if it is not one."""
    try:
        return float(spelling)
    except ValueError:
        return None


def codes_of(levels: Sequence[str]) -> Sequence[str]:
    """Return the numbers that stand for ``levels`` in an array: their own, or else their places."""
    return levels if None not in map(number_in, levels) else list(map(str, range(len(levels))))


def spelt_like(cells: Sequence[object], levels: Sequence[str]) -> list[object]:
    """Return ``levels`` as truth values, numbers or text, whichever a column's ``cells`` are."""
    kind: type = next((type(cell) for cell in cells if label_of(cell)), str)
    if kind is bool:
        return [key_of(level) == "true" for level in levels]
    are_numbers = kind in (int, float) and None not in map(number_in, levels)
    return [kind(float(level)) if are_numbers else level for level in levels]


def levels_of(
    cells: Cells, declared: Sequence[str], is_ordered: bool, tiebreak: np.ndarray, column: str
) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """Return a category's levels with the baseline first, and the rare ones that the last pools.

    Ordered levels, and any two, are as ``declared`` or else sorted. Others are ranked by their
    count, and then by the sum of their rows' ``tiebreak`` (n,), so that names decide nothing.
    """
    check_levels(cells, column)
    counted = cells.by_level()
    names = {key: _commonest(spellings).strip() for key, spellings in counted.items()}
    variants = [sorted(spellings) for spellings in counted.values() if len(spellings) > 1]
    if merged := [" = ".join(map(repr, spellings)) for spellings in variants]:
        notify(f"In {column}, levels that differ only in case or spaces are one: {listed(merged)}.")
    rows = {key: spellings.total() for key, spellings in counted.items()}
    rare = [key for key in sorted(rows) if rows[key] < RARE]
    if is_ordered or len(rows) <= 2:
        keys = sort_levels(list(rows), declared, is_ordered, column)
    else:
        sums = dict.fromkeys(rows, 0.0)
        totals = np.bincount(cells.choices, tiebreak)
        for spelling, total in zip(cells.spellings, totals, strict=True):
            if spelling:
                sums[key_of(spelling)] += total
        keys = sorted(rows, key=lambda key: (-rows[key], sums[key]))
    few = f"fewer than {RARE} rows"
    if not is_ordered and 1 < len(rare) < len(keys):
        pooled = tuple(names[key] for key in rare)
        pool = _POOLED
        while pool in keys and pool not in rare:  # as R names a level
            pool = f"({pool})"
        notify(f"In {column}, the levels with {few} are pooled as {pool}: {listed(pooled)}.")
        return (*(names[key] for key in keys if key not in rare), pool), pooled
    if rare:
        shown = listed([names[key] for key in rare])
        notify(f"In {column}, little can be learnt about the levels with {few}: {shown}.")
    return tuple(names[key] for key in keys), ()


def _commonest(spellings: collections.Counter[str]) -> str:
    return min(spellings, key=lambda spelling: (-spellings[spelling], spelling))


def check_levels(cells: Cells, column: str) -> None:
    """Refuse a category with too many levels."""
    if (count := len(cells.by_level())) > MOST_LEVELS:
        raise ValueError(
            f"The {column} has {count:,} levels, and a category may have {MOST_LEVELS}. Merge "
            "some, or leave it out."
        )


def sort_levels(
    keys: list[str], declared: Sequence[str], is_ordered: bool, column: str
) -> list[str]:
    """Sort levels as ``declared``, or as numbers, or by the alphabet if they are not ordered."""
    if declared:
        order = list(dict.fromkeys(map(key_of, declared)))
        if unknown := [key for key in keys if key not in order]:
            raise ValueError(
                f"The {column} holds {unknown[0]!r}, which is not in {list(declared)}."
            )
        return [key for key in order if key in keys]
    if None not in map(number_in, keys):
        return sorted(keys, key=float)
    if is_ordered and len(keys) > 2:
        raise ValueError(
            f"Nothing says how the levels of {column} are ordered. List them from lowest to "
            "highest, as in categorical={'size': ['small', 'medium', 'large']}, or with --ordered."
        )
    return sorted(keys)


def number_codes(column: Array, levels: Sequence[str], is_ordered: bool, tiebreak: Array) -> Array:
    """Return each cell's place (n,) among the ``levels``, or among those `levels_of` would list.

    A missing cell is NaN, and a value that is not among them is infinity.
    """
    if levels:
        distinct = jnp.array([np.nan if code is None else code for code in map(number_in, levels)])
    else:
        distinct = jnp.unique(column, size=TRACED_LEVELS, fill_value=jnp.nan)
    matches = column[:, None] == distinct[None]
    if not (levels or is_ordered):
        ranked = jnp.lexsort((tiebreak @ matches, -matches.sum(axis=0)))
        matches = jnp.where(matches.any(axis=0).sum() > 2, matches[:, ranked], matches)
    unknown = jnp.where(jnp.isnan(column), jnp.nan, jnp.inf)
    return jnp.where(matches.any(axis=1), matches.argmax(axis=1), unknown)
