"""Numbers as people and spreadsheets write them."""

import math
import re
import unicodedata
from collections.abc import Iterable

_MISSING = frozenset(
    ["", "na", "n/a", "nan", "-nan", "null", "none", "<na>", "#n/a", "?", ".", "-", "–", "—"]
)
_DECORATED = re.compile(r"(\()?([-+]?)\s?[$€£¥]?\s?(.*?)\s?([$€£¥%]?)(?(1)\))", re.DOTALL)
_GROUPING = re.compile(r"[ \u00a0\u202f'’.,]")


def _pattern(decimal: str, other: str) -> re.Pattern[str]:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[ \u00a0\u202f'’{other}]\d{{3}})+)"
    return re.compile(rf"(?:[-+]?{whole}(?:[{decimal}]\d*)?|[-+]?[{decimal}]\d+)(?:[eE][-+]?\d+)?")


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}


def is_missing(cell: str) -> bool:
    """Tell whether a trimmed cell is empty, or one of the usual marks for no value."""
    return cell.lower() in _MISSING


def parse(cell: str, decimal: str) -> float | None:
    """Read a trimmed cell: NaN if it is missing, and ``None`` if it is no number."""
    if decimal == "." and "_" not in cell:
        try:
            return float(cell)
        except ValueError:
            pass
    if is_missing(cell):
        return math.nan
    parts = _DECORATED.fullmatch(unicodedata.normalize("NFKC", cell).replace("−", "-"))
    assert parts  # every group is optional
    bracket, sign, digits, unit = parts.groups()
    if digits.lower() in ("inf", "infinity"):
        return float(sign + digits)
    if not _PATTERNS[decimal].fullmatch(digits):
        return None
    whole, mark, fraction = digits.partition(decimal)
    value = float(_GROUPING.sub("", whole) + ("." if mark else "") + fraction)
    return value * (-1 if bracket or sign == "-" else 1) / (100 if unit == "%" else 1)


def is_number(cell: str) -> bool:
    """Tell whether a cell is a number with either decimal mark."""
    return not is_missing(cell) and any(parse(cell, mark) is not None for mark in ".,")


def decimal_mark(cells: Iterable[str]) -> str:
    """Choose the mark under which more cells are numbers; refuse if both fit and they disagree."""
    votes, doubtful = {".": 0, ",": 0}, None
    for cell in cells:
        readings = [mark for mark in votes if parse(cell, mark) is not None]
        if len(readings) == 1:
            votes[readings[0]] += 1
        elif readings and "," in cell:
            doubtful = cell
    if doubtful and not any(votes.values()):
        raise ValueError(
            f"{doubtful!r} could have a decimal comma or a thousands separator. Set decimal to "
            "',' or '.'."
        )
    return "," if votes[","] > votes["."] else "."
