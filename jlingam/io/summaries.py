"""Rows that summarise the observations, such as totals and means, known by label or by value.

At either end of the data one of those is enough, but a subtotal among the rows needs both.
"""

import collections
import functools
import itertools
import math
import re
from typing import NamedTuple

import numpy as np

from jlingam.io.cells import Columns
from jlingam.io.rows import describe_lines
from jlingam.io.vocabulary import is_surely_summary, may_be_summary

_MOST_IN_A_BLOCK = 10
_FEWEST_OBSERVATIONS = 3
# A block is taken for summaries if observations would look like it less often than this.
_COINCIDENCE = 3e-4


class _Judgement(NamedTuple):
    """How much a row looks like a summary."""

    chance: float  # that an observation would look so; infinite if it does not at all
    matches: bool  # whether its values equal a statistic of the other rows


class _Split(NamedTuple):
    """Blocks of summaries at both ends of a table. The larger has more evidence."""

    sure_rows: int
    matching_rows: int
    rows: int
    above: int
    below: int


def without_summaries(found: Columns, unit: str, notices: list[str]) -> Columns:
    """Return the table less its summaries, and report doubtful rows; ``unit`` names a row."""
    n = len(found.values)
    labels = _summary_labels(found)
    above, below = _summaries_at_ends(found, labels)
    dropped = {*range(above), *range(n - below, n)}
    if below and np.isnan(found.values[n - below - 1]).all():  # their heading
        dropped.add(n - below - 1)
    inner = sorted(set(labels) - dropped)
    dropped |= _subtotals(found, inner, above, n - below)
    if dropped:
        where = describe_lines([found.lines[k] for k in sorted(dropped)], unit)
        notices.append(f"Skipped {where}, taken for a total or another summary of the data.")
    # A word such as Max or SD can be a name, and a frequent one is a category.
    uses = collections.Counter(labels[k] for k in inner if k not in dropped)
    doubtful = [
        found.lines[k]
        for k in inner
        if k not in dropped
        and (uses[labels[k]] == 1 or "total" in labels[k].lower())
        and (is_surely_summary(labels[k]) or k in (above, n - below - 1))
    ]
    if doubtful:
        notices.append(
            f"Kept {describe_lines(doubtful, unit)} as data: labelled like a summary, but with "
            "other values. Remove whatever is no observation."
        )
    left = range(max(dropped, default=n) + 1, n)
    if left and len(left) < min(4, max(dropped) - above):
        where = describe_lines([found.lines[k] for k in left], unit)
        notices.append(f"Kept {where} as data, though a summary comes just before.")
    return found.without_rows(dropped)


def _summary_labels(found: Columns) -> dict[int, str]:
    """Return the rows that have a summary's name in some cell, each with the leftmost name."""
    labels: dict[int, str] = {}
    for cells in found.words.values():
        if names := set(filter(may_be_summary, set(cells.values()))):
            labels = {k: cell for k, cell in cells.items() if cell in names} | labels
    return labels


def _summaries_at_ends(found: Columns, labels: dict[int, str]) -> tuple[int, int]:
    """Count the summaries at the top and the bottom: the split with the most evidence."""
    n = len(found.values)
    reach = min(_MOST_IN_A_BLOCK, n - 1)
    matcher = _StatisticMatcher(found.values, reach)
    rows_with_label = collections.defaultdict(list)
    for k in sorted(labels):
        rows_with_label[labels[k]].append(k)

    def judge(k: int, above: int, below: int) -> _Judgement:
        chance = matcher.chance(k, above, n - below)
        label = labels.get(k, "")
        uses = rows_with_label[label]
        if len(uses) > 2 or (len(uses) == 2 and not (uses[0] < above and uses[1] >= n - below)):
            label = ""  # it recurs, and not once at each end, so it may be a category
        if chance is not None:
            if label:
                return _Judgement(0.0, matches=True)
            return _Judgement(0.05 * chance if _label_is_odd(found, k) else chance, matches=True)
        if not label:
            return _Judgement(math.inf, matches=False)
        is_sure = _label_is_odd(found, k) or is_surely_summary(label)
        return _Judgement(0.0 if is_sure else 1.0, matches=False)

    best = _Split(0, 0, 0, 0, 0)
    for above, below in itertools.product(range(reach + 1), repeat=2):
        ends = [rows for rows in (range(above - 1, -1, -1), range(n - below, n)) if rows]
        if above + below >= n or any(judge(rows[0], above, below).chance > 1 for rows in ends):
            continue
        blocks = [[judge(k, above, below) for k in rows] for rows in ends]
        if all(map(_is_convincing, blocks)):
            judged = list(itertools.chain(*blocks))
            sure = sum(row.chance == 0 for row in judged)
            matching = sum(row.matches for row in judged)
            best = max(best, _Split(sure, matching, len(judged), above, below))
    return best.above, best.below


def _is_convincing(block: list[_Judgement]) -> bool:
    """Tell whether rows, innermost first, are too much like summaries to be observations."""
    chances = [row.chance for row in block]
    # In coarse data an observation often equals the median.
    by_chance = block[0].matches and block[0].chance > 0.05
    return max(chances) <= 1 and math.prod(chances) < _COINCIDENCE and not by_chance


def _label_is_odd(found: Columns, k: int) -> bool:
    """Tell whether row k lacks the label, or the digits in it, that rows in the middle have."""
    middle = len(found.values) // 2
    for j in found.text_columns:
        usual = [found.words[j].get(row, "") for row in range(max(0, middle - 2), middle + 2)]
        label = found.words[j].get(k, "")
        for mark in (r".", r"\d"):
            if all(re.search(mark, cell) for cell in usual) and not re.search(mark, label):
                return True
    return False


def _subtotals(found: Columns, labelled: list[int], start: int, stop: int) -> set[int]:
    """Return the labelled rows that summarise the run of rows above them, or all of those above."""
    if 2 * len(labelled) > stop - start:
        return set()
    ordinary = np.setdiff1d(np.arange(start, stop), labelled) if labelled else np.zeros(0, int)
    matching = set()
    first = last = 0  # the latest run of ordinary rows
    for k in labelled[:1000]:
        if (before := int(np.searchsorted(ordinary, k))) > last:
            first, last = last, before
        candidates = [ordinary[first:last]]
        if k in labelled[-4:]:  # it may be a grand total
            candidates.append(ordinary[:last])
        for rows in candidates:
            run = found.values[np.append(rows, k)]
            chance = _StatisticMatcher(run, 1, fewest=2).chance(len(rows), 0, len(rows))
            if chance is not None and chance < 0.01:
                matching.add(k)
    return matching


class _StatisticMatcher:
    """Compares a row within ``reach`` of an end of ``values`` with the rows between the ends."""

    def __init__(self, values: np.ndarray, reach: int, fewest: int = _FEWEST_OBSERVATIONS) -> None:
        self._values = values
        self._fewest = fewest
        # Nearly every row fails at its first column, so the others are seldom read.
        self._column = functools.cache(lambda j: _ColumnStatistics(values[:, j], reach))

    def chance(self, k: int, start: int, stop: int) -> float | None:
        """Return the chance that an observation equals a statistic of these rows as row k does.

        It is ``None`` unless row k equals one and the same statistic in all its columns.
        """
        if stop - start < self._fewest:
            return None
        chances = None
        for j in np.flatnonzero(np.isfinite(self._values[k])).tolist():
            if not (column := self._column(j)).is_counter:
                found = column.chances(self._values[k, j].item(), start, stop)
                chances = found if chances is None else chances * found
                if np.isnan(chances).all():
                    return None
        if chances is None:
            return None
        # Columns can be so dependent that many rows are alike in all of them.
        sample = self._values[start:stop][:1000]
        twins = (sample == self._values[k]).all(axis=1).mean()
        return max(float(np.nanmin(chances)), float(twins))


class _ColumnStatistics:
    """The statistics of a column, less some rows at each end, for the cost of one pass."""

    def __init__(self, values: np.ndarray, reach: int) -> None:
        self._values = values = np.ascontiguousarray(values)
        self._inner = range(reach, max(reach, len(values) - reach))
        inner = values[self._inner.start : self._inner.stop]
        self._sorted = np.sort(inner[np.isfinite(inner)])
        self._centre = self._sorted.mean() if len(self._sorted) else 0.0
        with np.errstate(over="ignore"):
            self._squares = np.sum((self._sorted - self._centre) ** 2)
        self.is_counter = np.sum(np.diff(values[:50]) == 1) >= max(4, len(values[:50]) / 2)
        self._resolution = min(map(_rounding, values[:50].tolist()))
        self._statistics = functools.cache(self._statistics_of)

    def chances(self, value: float, start: int, stop: int) -> np.ndarray:
        """Return, for each statistic, the chance of an observation as close to it as ``value``.

        It is NaN for the statistics that ``value`` does not equal, to within its rounding.
        """
        statistics, deviation, least, most = self._statistics(start, stop)
        # A round number such as 0 may have been rounded, but more likely it is exact.
        tolerance = min(_rounding(value), max(self._resolution, 0.05 * abs(value))) * 1.001
        tolerance = max(tolerance, 1e-6 * abs(value))
        matches = np.abs(statistics - value) <= tolerance
        # A row of totals may average the columns that it makes no sense to add.
        matches = np.append(matches, matches[:2].any())
        if not matches.any():
            return np.full(len(matches), np.nan)
        ties = np.mean(np.abs(self._values[start:stop] - value) <= tolerance)
        outside = max(0, least - value, value - most)
        nearby = tolerance / (deviation + 10 * outside + 1e-300)
        return np.where(matches, min(1, max(ties, nearby)), np.nan)

    def _statistics_of(self, start: int, stop: int) -> tuple[np.ndarray, float, float, float]:
        """Return the statistics (13,) of these rows; then their deviation and their extremes.

        They are the sum, mean and count, five quantiles, the variance and the standard deviation
        with either divisor, and the standard error.
        """
        ends = (*range(start, self._inner.start), *range(self._inner.stop, stop))
        extra = self._values[[k for k in ends if start <= k < stop]]
        extra = extra[np.isfinite(extra)]
        n = len(self._sorted) + len(extra)
        if n < 2:
            return np.full(13, np.nan), 0, 0, 0

        def value_at(rank: float) -> float:
            skipped = max(0, int(rank) - len(extra))
            near = sorted(self._sorted[skipped : int(rank) + 2].tolist() + extra.tolist())
            low = near[int(rank) - skipped]
            high = near[math.ceil(rank) - skipped]
            return low + rank % 1 * (high - low)

        quantiles = [value_at(level * (n - 1)) for level in (0, 0.25, 0.5, 0.75, 1)]
        with np.errstate(over="ignore", invalid="ignore"):
            mean = (len(self._sorted) * self._centre + extra.sum()) / n
            squares = self._squares + len(self._sorted) * (self._centre - mean) ** 2
            squares += np.sum((extra - mean) ** 2)
            variances = squares / np.array([n - 1, n])
            spreads = [*variances, *np.sqrt(variances), np.sqrt(variances[0] / n)]
            statistics = np.array([n * mean, mean, n, *quantiles, *spreads])
        return statistics, float(spreads[2]), quantiles[0], quantiles[-1]


def _rounding(value: float) -> float:
    """Return half a unit of the last decimal that ``value`` needs."""
    if not math.isfinite(value):
        return math.inf
    digits, _, exponent = f"{value:.12g}".partition("e")
    return 0.5 * 10.0 ** min(0, int(exponent or 0) - len(digits.partition(".")[2]))
