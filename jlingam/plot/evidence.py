"""The evidence behind an analysis, for its HTML report: the intervals, and the tests."""

from typing import Any

import numpy as np
from jax import Array

from jlingam.base.labels import labels_of
from jlingam.graphs.fit import cause_labels
from jlingam.inference.checks.assumptions import Assumptions
from jlingam.inference.effects.standardizing import standardized
from jlingam.inference.resampling.verdicts import Standing
from jlingam.plot.canvas import NEUTRAL, POSITIVE, as_label, axes
from jlingam.report.edges import EdgeTable

MOST_INTERVALS = 60
_LEAST_P = 1e-6
_MARKERS = {
    Standing.BELIEVE: {"marker": "o", "color": "black"},
    Standing.HIDDEN_CAUSE: {"marker": "D", "color": "#d95f02"},
    Standing.UNCERTAIN: {"marker": "o", "color": NEUTRAL, "markerfacecolor": "white"},
}


def intervals(table: EdgeTable, scale: Array) -> Any:
    """Draw the strongest edges' standardized strengths with their limits, and return the axes."""
    fit, fields = table.fit, table.columns
    sizes = fields["standardized"]
    limits = np.array([standardized(fields[end], scale) for end in ("lower_95", "upper_95")])
    places = sorted(table.positions, key=lambda place: -abs(sizes[place]))[:MOST_INTERVALS]
    ax = axes(None, 7, 1.2 + 0.22 * len(places))
    for standing, style in _MARKERS.items():
        if rows := [k for k, place in enumerate(places) if fields["conclusion"][place] == standing]:
            at = tuple(np.transpose(places)[:, rows])
            ax.hlines(rows, *limits[:, *at], color=style["color"], linewidth=1.2)
            ax.plot(sizes[at], rows, linestyle="", markersize=4, label=standing, **style)
    names = [" → ".join(as_label(cause_labels(fit)[k], 24, 1) for k in (j, i)) for i, j in places]
    ax.set_yticks(range(len(places)), names, fontsize=8)
    ax.axvline(0, color=NEUTRAL, linewidth=0.6)
    ax.set(ylim=(len(places) - 0.4, -0.6), xlabel="standardized strength, with its 95% interval")
    ax.figure.legend(loc="outside upper center", ncols=3, frameon=False, fontsize=8)
    return ax


def p_values(checks: Assumptions) -> Any:
    """Draw the tests of independence, with those of Gaussianity on the diagonal."""
    m = len(checks.gaussian)
    labels = [as_label(label, 24, 1) for label in labels_of(checks.names, m)]
    values = np.where(np.eye(m), np.asarray(checks.gaussian_p_value), checks.independence_p_value)
    side = min(2.2 + 0.3 * m, 9) + 0.05 * max(map(len, labels))
    ax = axes(None, side + 1, side)
    evidence = -np.log10(np.maximum(values, _LEAST_P))
    shown = np.ma.masked_where(np.triu(np.ones((m, m), bool), 1), evidence)
    image = ax.imshow(shown, cmap="Blues", vmin=0, vmax=-1.6 * np.log10(_LEAST_P))
    bar = ax.figure.colorbar(image, ax=ax, shrink=0.7, label="p-value")
    bar.set_ticks([0, 2, 4, 6], labels=["1", "0.01", "0.0001", "0.000001 or less"])
    bar.ax.set_ylim(0, -np.log10(_LEAST_P))
    faults = np.tril(checks.dependent, -1) | np.diag(checks.gaussian)
    ax.plot(*np.nonzero(faults)[::-1], "x", color=POSITIVE, markersize=min(7, 200 / m))
    size = min(9, 300 / m)
    ax.set_xticks(range(m), labels, rotation=45, ha="right", rotation_mode="anchor", fontsize=size)
    ax.set_yticks(range(m), labels, fontsize=size)
    ax.spines[["top", "right"]].set_visible(False)
    return ax
