"""Numbers as people and spreadsheets write them."""

import itertools
import math
import re
import unicodedata
from collections.abc import Iterable, Sequence

# Stands in a row for a sheet's formula that has no stored value. No file can hold this text.
UNCOMPUTED = "\0="

_MISSING = frozenset(
    ["", "na", "n/a", "nan", "-nan", "null", "none", "<na>", "#n/a", "?", "*", ".", "-", "–", "—"]
)
_DECORATED = re.compile(r"(\()?([-+]?)\s?[$€£¥]?\s?(.*?)\s?([$€£¥%]?)(?(1)\))", re.DOTALL)
_DOTTED = re.compile(r"[-+]?[1-9]\d{0,2}\.\d{3}")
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
    if cell == UNCOMPUTED:
        return True
    return not is_missing(cell) and any(parse(cell, mark) is not None for mark in ".,")


def decimal_mark(rows: Sequence[Sequence[str]]) -> str | None:
    """Choose the mark under which more cells are numbers, or ``None`` if no cell tells.

    Refuses if both marks fit and they disagree.
    """
    votes, doubtful = {".": 0, ",": 0}, None
    for cell in itertools.chain.from_iterable(rows):
        readings = [] if cell.isdecimal() else [m for m in votes if parse(cell, m) is not None]
        if len(readings) == 1:
            votes[readings[0]] += 1
        elif readings and "," in cell:
            doubtful = cell
    if any(votes.values()):
        return "," if votes[","] > votes["."] else "."
    if doubtful:
        raise ValueError(
            f"{doubtful!r} could have a decimal comma or a thousands separator. Set decimal to "
            "',' or '.'."
        )
    for column in itertools.zip_longest(*rows, fillvalue=""):
        _refuse_dotted_thousands(column)
    return None


def _refuse_dotted_thousands(column: Iterable[str]) -> None:
    """Refuse 1.003 beside 858: three decimals each time, among larger whole numbers."""
    cells = [cell.lstrip("+-").strip("$€£¥ ") for cell in column]
    dotted = [cell for cell in cells if _DOTTED.fullmatch(cell)]
    whole = [cell for cell in cells if cell.isdecimal() and len(cell) <= 3]
    if dotted and whole:
        least, most = min(dotted, key=float), max(whole, key=float)
        if float(most) >= min(100, 10 * float(least)):
            raise ValueError(
                f"{least!r}, beside {most!r}, could have a decimal point or a thousands separator. "
                "Set decimal to '.', or to ',' if the dots separate thousands."
            )
