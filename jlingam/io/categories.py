"""The columns of a file that are to be categories, or could be."""

import shlex
from collections.abc import Iterable, Mapping, Sequence
from types import EllipsisType
from typing import NamedTuple

import numpy as np

from jlingam.base.labels import Variable, describe_columns
from jlingam.data.categories import stated_columns
from jlingam.data.levels import MOST_LEVELS, Cells, check_levels, key_of, sort_levels
from jlingam.io.cells import Columns
from jlingam.io.numbers import is_missing

# Each category's kind, or its levels from lowest to highest. ``...`` stands for all other text.
Kinds = Mapping[Variable | EllipsisType, str | Iterable[object]]
Categorical = bool | Variable | Iterable[Variable] | Kinds | None


class Category(NamedTuple):
    """A column of labels, as numbers."""

    levels: tuple[str, ...]  # every spelling
    numbers: np.ndarray  # (rows,) each cell's place among them, or NaN
    is_ordered: bool


def read_categories(
    found: Columns, labels: Sequence[str], categorical: Categorical
) -> dict[int, Category]:
    """Return the columns that ``categorical`` names; if ``True``, all text with few levels."""
    if categorical is None or isinstance(categorical, bool):
        all_text: Kinds = {...: "unordered"}
        categorical = all_text if categorical else ()
    if isinstance(categorical, Mapping) and ... in categorical:
        others: Kinds = {labels[j]: categorical[...] for j in with_few_levels(found)}
        categorical = {**others, **categorical}
    named = (
        {key: kind for key, kind in categorical.items() if not isinstance(key, EllipsisType)}
        if isinstance(categorical, Mapping)
        else categorical
    )
    chosen = {}
    for j, (kind, declared) in stated_columns(named, tuple(labels), len(labels)).items():
        if kind == "count":
            raise ValueError(f"{labels[j]!r} is read as numbers. Tell discover that it is a count.")
        cells = _cells(found, j)
        column = describe_columns([labels[j]])
        check_levels(cells, column)
        keys = sort_levels(list(cells.by_level()), declared, kind == "ordered", column)
        levels = sorted({*cells.spellings} - {""}, key=lambda s: (keys.index(key_of(s)), s))
        places = np.array([levels.index(s) if s else np.nan for s in cells.spellings], float)
        chosen[j] = Category(tuple(levels), places[cells.choices], is_ordered=kind == "ordered")
    return chosen


def with_few_levels(found: Columns) -> list[int]:
    """List the text columns that could be categories."""
    text = {j: _cells(found, j) for j in sorted(found.text_columns) if j >= found.index_columns}
    return [
        j
        for j, cells in text.items()
        if 2 <= len(cells.by_level()) <= min(MOST_LEVELS, len(cells.choices) / 2)
    ]


def advice_on_categories(names: Sequence[str]) -> str:
    """Return the sentences that say which options take these columns as categories."""
    quoted = ['"{}"'.format(name.replace('"', '""')) if "," in name else name for name in names]
    return (
        f" To use {describe_columns(names)} as {'categories' if names[1:] else 'a category'}, give "
        f"jlingam fit --categorical {shlex.join(quoted)}, or read_table categorical={list(names)}. "
        "--all-categories or categorical=True takes all text with few levels."
    )


def _cells(found: Columns, j: int) -> Cells:
    """Return a column's spellings, where the usual marks for no value are empty."""
    if j in found.text_columns and (typed := found.typed.get(j)) is not None:
        cells = typed.tolist()
    else:
        words = found.words.get(j, {})
        cells = [words.get(row, number) for row, number in enumerate(found.values[:, j].tolist())]
    column = Cells.of(cells)
    # Among words, "none" is far more often a level than a gap.
    spellings = [
        "" if is_missing(s.strip()) and key_of(s) != "none" else s for s in column.spellings
    ]
    return column._replace(spellings=spellings)
