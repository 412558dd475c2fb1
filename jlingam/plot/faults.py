"""The suspects of a fault."""

from typing import Any

import numpy as np

from jlingam.base.checks import check_count
from jlingam.base.labels import Variable, index_of
from jlingam.inference.faults.suspects import LEVEL, RootCauses
from jlingam.plot.canvas import NEGATIVE, NEUTRAL, POSITIVE, as_label, axes


def root_causes(
    result: Any, outcome: Variable | None = None, *, top: int = 10, ax: Any = None
) -> Any:
    """Draw the ``top`` suspects' scores; or how far each moved the mean of an ``outcome``."""
    if not isinstance(result, RootCauses):
        raise ValueError("plot.root_causes needs the result of root_causes.")
    check_count("top", top)
    result._require_single()
    labels, is_judged = result.graph.labels, ~np.isnan(np.asarray(result.observed))
    if outcome is None:
        values, shown = np.asarray(result.score), np.asarray(result.ranking)
    else:
        i = index_of(outcome, result.graph.names, len(result.graph.labels))
        values = np.asarray(result.contributions)[i]
        shown = np.argsort(-np.abs(values))[: max(np.count_nonzero(values), 1)]
    shown = shown[is_judged[shown]][:top]
    ax = axes(ax, 6.4, 1.3 + 0.3 * len(shown))
    is_culprit = np.asarray(result.p_value)[shown] < LEVEL
    colours = np.where(is_culprit, np.where(values[shown] < 0, NEGATIVE, POSITIVE), NEUTRAL)
    bars = ax.barh(-np.arange(len(shown)), values[shown], color=colours)
    ax.set_yticks(-np.arange(len(shown)), [as_label(labels[j], 32, 1) for j in shown])
    if outcome is None:
        ax.axvline(np.log(is_judged.sum() / LEVEL), color=NEUTRAL, linestyle="--", linewidth=0.8)
        ax.set_xlabel(f"evidence of its own change; the line is the {LEVEL:.0%} level")
    else:
        shares = np.asarray(result.shares(outcome))[shown]
        ax.bar_label(bars, [f"{share:.0%}" for share in shares], padding=2, fontsize=8)
        ax.margins(x=0.12)
        ax.set_xlabel(f"part of the change in {as_label(labels[i], 32, 1)}; grey if within chance")
    return ax
