"""The columns of a file that are to be categories, or could be."""

import shlex
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jlingam.base.labels import describe_columns
from jlingam.data.categories import stated_columns
from jlingam.data.levels import MOST_LEVELS, Cells, check_levels, in_order, key_of
from jlingam.io.cells import Columns
from jlingam.io.numbers import is_missing


class Category(NamedTuple):
    """One such column."""

    levels: tuple[str, ...]  # every spelling
    numbers: np.ndarray  # (rows,) each cell's place among them, or NaN
    is_ordered: bool


def categories_in(found: Columns, labels: Sequence[str], categorical: Any) -> dict[int, Category]:
    """Read the columns that ``categorical`` names; if it is ``True``, all text with few levels."""
    if categorical is None or isinstance(categorical, bool):
        categorical = {...: "unordered"} if categorical else ()
    if isinstance(categorical, Mapping) and ... in categorical:  # it stands for all others
        others = {labels[j]: categorical[...] for j in with_few_levels(found)}
        categorical = others | {key: kind for key, kind in categorical.items() if key is not ...}
    chosen = {}
    for j, (kind, declared) in stated_columns(categorical, tuple(labels), len(labels)).items():
        if kind == "count":
            raise ValueError(f"{labels[j]!r} is read as numbers. Tell discover that it is a count.")
        cells, column = _cells(found, j), describe_columns([labels[j]])
        check_levels(cells, column)
        keys = in_order(list(cells.by_level()), declared, kind == "ordered", column)
        levels = sorted({*cells.spellings} - {""}, key=lambda own: (keys.index(key_of(own)), own))
        places = [levels.index(own) if own else np.nan for own in cells.spellings]
        chosen[j] = Category(
            tuple(levels), np.array(places, float)[cells.choices], kind == "ordered"
        )
    return chosen


def with_few_levels(found: Columns) -> list[int]:
    """List the text columns that could be categories."""
    each = {j: _cells(found, j) for j in sorted(found.text) if j >= found.index_columns}
    return [
        j
        for j, cells in each.items()
        if 2 <= len(cells.by_level()) <= min(MOST_LEVELS, len(cells.choices) / 2)
    ]


def how_to_take(names: Sequence[str]) -> str:
    """Give the options that take these columns in."""
    quoted = ['"{}"'.format(name.replace('"', '""')) if "," in name else name for name in names]
    return (
        f" To use {describe_columns(names)} as {'categories' if names[1:] else 'a category'}, give "
        f"jlingam fit --categorical {shlex.join(quoted)}, or read_table categorical={list(names)}. "
        "--all-categories or categorical=True takes all text with few levels."
    )


def _cells(found: Columns, j: int) -> Cells:
    if j in found.text and (typed := found.typed.get(j)) is not None:
        cells = typed.tolist()
    else:
        words = found.words.get(j, {})
        cells = [words.get(row, number) for row, number in enumerate(found.values[:, j].tolist())]
    own = Cells.of(cells)
    # Among words, "none" is far more often a level than a gap.
    kept = [s if key_of(s) == "none" or not is_missing(s.strip()) else "" for s in own.spellings]
    return own._replace(spellings=kept)
