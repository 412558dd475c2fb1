"""Rows that summarise the observations, such as totals and means, known by label or by value."""

import collections
import functools
import itertools
import math
import re

import numpy as np

from jlingam.io.cells import Columns
from jlingam.io.rows import listed_lines
from jlingam.io.vocabulary import may_be_summary, surely_summary

_MOST_IN_A_BLOCK = 10
_FEWEST_OBSERVATIONS = 3
# A block is taken for summaries if observations would look like it less often than this.
_COINCIDENCE = 3e-4


def without_summaries(found: Columns, unit: str, notices: list[str]) -> Columns:
    """Leave out the summaries, and announce any doubtful row that stays; ``unit`` names a row."""
    n, labels = len(found.values), _labels(found)
    above, below = _blocks(found, labels)
    dropped = {*range(above), *range(n - below, n)}
    if below and np.isnan(found.values[n - below - 1]).all():  # their heading
        dropped.add(n - below - 1)
    inner = sorted(set(labels) - dropped)
    dropped |= _subtotals(found, inner, above, n - below)
    if dropped:
        where = listed_lines([found.lines[k] for k in sorted(dropped)], unit)
        notices.append(f"Skipped {where}, taken for a total or another summary of the data.")
    # A word such as Max or SD can be a name, and a frequent one is a category.
    uses = collections.Counter(labels[k] for k in inner if k not in dropped)
    doubtful = [
        found.lines[k]
        for k in inner
        if k not in dropped
        and (uses[labels[k]] == 1 or "total" in labels[k].lower())
        and (surely_summary(labels[k]) or k in (above, n - below - 1))
    ]
    if doubtful:
        notices.append(
            f"Kept {listed_lines(doubtful, unit)} as data: labelled like a summary, but with other "
            "values. Remove whatever is no observation."
        )
    if (
        dropped
        and (left := range(max(dropped) + 1, n))
        and len(left) < min(4, max(dropped) - above)
    ):
        where = listed_lines([found.lines[k] for k in left], unit)
        notices.append(f"Kept {where} as data, though a summary comes just before.")
    return found.without(dropped)


def _labels(found: Columns) -> dict[int, str]:
    """Find the rows that have a summary's name in some cell."""
    labels: dict[int, str] = {}
    for cells in found.words.values():
        if names := set(filter(may_be_summary, set(cells.values()))):
            labels = {k: cell for k, cell in cells.items() if cell in names} | labels
    return labels


def _blocks(found: Columns, labels: dict[int, str]) -> tuple[int, int]:
    """Count the summaries at the top and the bottom: the split with the most evidence."""
    n = len(found.values)
    reach = min(_MOST_IN_A_BLOCK, n - 1)
    evidence, places = _Evidence(found.values, reach), collections.defaultdict(list)
    for k in sorted(labels):
        places[labels[k]].append(k)

    def chance(k: int, above: int, below: int) -> tuple[float, bool]:
        """How likely an observation is to look like row k, and whether its values match."""
        matched = evidence.chance(k, above, n - below)
        label = labels.get(k, "")
        uses = places[label]
        if len(uses) > 2 or (len(uses) == 2 and not (uses[0] < above and uses[1] >= n - below)):
            label = ""  # it recurs, and not once at each end, so it may be a category
        odd = _label_is_odd(found, k) if label or matched is not None else False
        if label and (odd or matched is not None or surely_summary(label)):
            return 0.0, matched is not None
        if matched is None:
            return 1.0 if label else math.inf, False
        return matched * (0.05 if odd else 1), True

    best = (0, 0, 0, 0, 0)
    for above, below in itertools.product(range(reach + 1), repeat=2):
        innermost = [above - 1] * bool(above) + [n - below] * bool(below)
        if above + below >= n or any(chance(k, above, below)[0] > 1 for k in innermost):
            continue
        ends = range(above - 1, -1, -1), range(n - below, n)
        blocks = [[chance(k, above, below) for k in rows] for rows in ends if rows]
        if all(_is_convincing(block) for block in blocks):
            rows = list(itertools.chain(*blocks))
            sure, matches = sum(row[0] == 0 for row in rows), sum(row[1] for row in rows)
            best = max(best, (sure, matches, len(rows), above, below))
    return best[3:]


def _is_convincing(block: list[tuple[float, bool]]) -> bool:
    """Judge rows, innermost first. In coarse data an observation often equals the median."""
    chances = [chance for chance, _ in block]
    by_chance = block[0][1] and chances[0] > 0.05
    return max(chances) <= 1 and math.prod(chances) < _COINCIDENCE and not by_chance


def _label_is_odd(found: Columns, k: int) -> bool:
    """Tell whether row k lacks the label, or the digits in it, that rows in the middle have."""
    middle = len(found.values) // 2
    for j in found.text:
        usual = [found.words[j].get(row, "") for row in range(max(0, middle - 2), middle + 2)]
        own = found.words[j].get(k, "")
        for mark in (r".", r"\d"):
            if all(re.search(mark, cell) for cell in usual) and not re.search(mark, own):
                return True
    return False


def _subtotals(found: Columns, labelled: list[int], start: int, stop: int) -> set[int]:
    """Pick the labelled rows that summarise the run of rows above them, or all of those above."""
    if 2 * len(labelled) > stop - start:
        return set()
    ordinary = np.setdiff1d(np.arange(start, stop), labelled) if labelled else np.zeros(0, int)
    matching, first, last = set(), 0, 0
    for k in labelled[:1000]:
        if (before := int(np.searchsorted(ordinary, k))) > last:
            first, last = last, before
        for rows in [ordinary[first:last]] + [ordinary[:last]] * (k in labelled[-4:]):
            run = found.values[np.append(rows, k)]
            chance = _Evidence(run, 1, fewest=2).chance(len(rows), 0, len(rows))
            if chance is not None and chance < 0.01:
                matching.add(k)
    return matching


class _Evidence:
    """Compares a row within ``reach`` of an end of ``values`` with the rows between the ends."""

    def __init__(self, values: np.ndarray, reach: int, fewest: int = _FEWEST_OBSERVATIONS) -> None:
        self._values, self._fewest = values, fewest
        # Nearly every row fails at its first column, so the others are seldom read.
        self._column = functools.cache(lambda j: _Column(values[:, j], reach))

    def chance(self, k: int, start: int, stop: int) -> float | None:
        """If row k is one statistic of the rows in a range, say how likely that is by chance."""
        if stop - start < self._fewest:
            return None
        chances = None
        for j in np.flatnonzero(np.isfinite(self._values[k])).tolist():
            if not (column := self._column(j)).counts_rows:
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


class _Column:
    """The statistics of a column, less some rows at each end, for the cost of one pass."""

    def __init__(self, values: np.ndarray, reach: int) -> None:
        self._values = values = np.ascontiguousarray(values)
        self._inner = range(reach, max(reach, len(values) - reach))
        inner = values[self._inner.start : self._inner.stop]
        self._sorted = np.sort(inner[np.isfinite(inner)])
        self._centre = self._sorted.mean() if len(self._sorted) else 0.0
        with np.errstate(over="ignore"):
            self._squares = np.sum((self._sorted - self._centre) ** 2)
        self.counts_rows = np.sum(np.diff(values[:50]) == 1) >= max(4, len(values[:50]) / 2)
        self._resolution = min(map(_rounding, values[:50].tolist()))
        self._statistics = functools.cache(self._statistics_of)

    def chances(self, value: float, start: int, stop: int) -> np.ndarray:
        """For each statistic: NaN unless ``value`` is it, else an observation's chance to be."""
        statistics, deviation, least, most = self._statistics(start, stop)
        # A round number such as 0 may have been rounded, but more likely it is exact.
        slack = min(_rounding(value), max(self._resolution, 0.05 * abs(value))) * 1.001
        slack = max(slack, 1e-6 * abs(value))
        matches = np.abs(statistics - value) <= slack
        # A row of totals may average the columns that it makes no sense to add.
        matches = np.append(matches, matches[:2].any())
        if not matches.any():
            return np.full(len(matches), np.nan)
        ties = np.mean(np.abs(self._values[start:stop] - value) <= slack)
        outside = max(0, least - value, value - most)
        nearby = slack / (deviation + 10 * outside + 1e-300)
        return np.where(matches, min(1, max(ties, nearby)), np.nan)

    def _statistics_of(self, start: int, stop: int) -> tuple[np.ndarray, float, float, float]:
        """Return the statistics, sum and mean first; then the deviation and the extremes."""
        ends = (*range(start, self._inner.start), *range(self._inner.stop, stop))
        extra = self._values[[k for k in ends if start <= k < stop]]
        extra = extra[np.isfinite(extra)]
        n = len(self._sorted) + len(extra)
        if n < 2:
            return np.full(13, np.nan), 0, 0, 0

        def ranked(rank: float) -> float:
            skipped = max(0, int(rank) - len(extra))
            near = sorted(self._sorted[skipped : int(rank) + 2].tolist() + extra.tolist())
            low, high = near[int(rank) - skipped], near[math.ceil(rank) - skipped]
            return low + rank % 1 * (high - low)

        quantiles = [ranked(share * (n - 1)) for share in (0, 0.25, 0.5, 0.75, 1)]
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
