"""Scoring graphs and intervals: the rows of a tidy frame, and the figures that pool such rows."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from pandas import DataFrame, Series

import jlingam as jl

Row = dict[str, Any]


def edge_errors(graph: Any, case: Sequence[Any]) -> Row:
    """Score a ``graph`` against the second part of a ``case``."""
    wrong = jl.graphs.structural_hamming_distance(graph, case[1])
    return {"wrong": wrong, "F1": jl.graphs.f1_score(graph, case[1])}


def wrong_and_f1(rows: DataFrame, digits: int = 2) -> str:
    """Write the mean wrong edges of `edge_errors`, and the F1 in brackets."""
    return f"{rows.wrong.mean():.{digits}f} ({rows.F1.mean():.2f})"


def with_error(values: Series) -> str:
    """Write a mean with its standard error."""
    return f"{values.mean():.2f} ± {values.sem():.2f}"


def tally(found: Any, truth: Any) -> Row:
    """Count the entries that were ``found``, the false ones among them, and the true ones."""
    found, true = np.asarray(found) != 0, np.asarray(truth) != 0
    return {"found": found.sum(), "false": np.sum(found & ~true), "true": true.sum()}


def pooled_f1(rows: DataFrame) -> float:
    """Return the F1 of all the rows of `tally` together."""
    return 2 * (rows.found - rows.false).sum() / (rows.found + rows.true).sum()


def pooled_edges(rows: DataFrame, kind: str) -> Row:
    """Pool the rows of `tally`, for edges of a ``kind`` such as "believed"."""
    found, false = rows.found.sum(), rows.false.sum()
    return {
        kind: found,
        "% of them false": 100 * false / max(found, 1),
        f"% of true edges {kind}": 100 * (found - false) / rows.true.sum(),
    }


def intervals(effect: Any, truth: Any, unit: float) -> Iterator[Row]:
    """Yield a row for each interval of an ``effect``. Its width is multiplied by ``unit``."""
    limits = map(np.atleast_1d, (truth, effect.lower, effect.upper))
    for true, lower, upper in zip(*limits, strict=True):
        width = np.inf if np.isnan(upper - lower) else unit * (upper - lower)
        yield {"nonzero": true != 0, "covered": lower <= true <= upper, "width": width}


def pooled_intervals(rows: DataFrame) -> Row:
    """Pool the rows of `intervals`: those of nonzero effects, and then the rest."""
    nonzero = rows[rows.nonzero]
    return {
        "nonzero effects": len(nonzero),
        "% covered": 100 * nonzero.covered.mean(),
        "median width": nonzero.width.median(),
        "% of zeros covered": 100 * rows.covered[~rows.nonzero].mean(),
    }
