"""The variables that may have started a fault, and the words in which they are reported."""

from typing import Any

import numpy as np
from jax import Array

from jlingam.base.checks import check_probability
from jlingam.base.labels import Variable, listed
from jlingam.base.result import Result, static
from jlingam.base.summary import Summary
from jlingam.graphs.fit import Graph

LEVEL = 0.05
_FEWEST_SHOWN, _MOST_SHOWN = 3, 10


class RootCauses(Result):
    """The evidence that each variable's own mechanism changed. Lengths are in the data's units.

    Attributes:
        ranking: (m,), the positions of the normal table's columns, the likeliest cause first.
        score: (m,), minus the log of its p-value before correction; 0 if it was not judged.
        p_value: (m,), for "its own mechanism is unchanged", corrected for all that were judged.
        change: (m,), the clearest one: 0 for a shift, 1 for a spread, and 2 for a strength.
        observed: (m,), its mean in the faulty rows; NaN if it has none.
        expected: (m,), the mean that its parents there predict.
        spread: (m,), the deviation of its noise there, as a multiple of the normal one.
        contributions: (m, m); ``[i, j]`` is how far the noise of j moved the mean of i.
        explains: (m, m), where i changed, and that of j accounts for half of it or more.
        graph: the one that was used, with the variables of the normal table.
        status: 0 on success.
        onset: (m,), with the fit of a series, the faulty row at which its change began. Then
            ``observed``, ``expected`` and ``spread`` are from that row on.
        notes: what was done with untidy columns.
    """

    ranking: Array
    score: Array
    p_value: Array
    change: Array
    observed: Array
    expected: Array
    spread: Array
    contributions: Array
    explains: Array
    graph: Graph
    status: Array
    onset: Array | None = None
    notes: tuple[str, ...] = static(default=())

    def culprits(self, level: float = LEVEL) -> list[Variable]:
        """List the variables whose p-value is below ``level``, the likeliest first."""
        check_probability("level", level)
        self._require_single()
        ranking, p_value = np.asarray(self.ranking), np.asarray(self.p_value)
        return list(map(self.graph._variable, ranking[p_value[ranking] < level].tolist()))

    def shares(self, outcome: Variable) -> Array:
        """Split the change in the mean of ``outcome`` among the variables: (m,), which sum to 1."""
        parts = self.contributions[..., Graph.index(self.graph, outcome), :]
        total = parts.sum(axis=-1, keepdims=True)
        return parts / (total + (total == 0))

    def _records(self) -> list[dict[str, Any]]:
        """Give each variable's figures, the likeliest cause first."""
        self._require_single()
        labels, explains = np.array(self.graph.labels, object), np.asarray(self.explains)
        names = ("score", "p_value", "expected", "observed", "spread", "onset")
        figures = {
            name: np.asarray(getattr(self, name))
            for name in names
            if getattr(self, name) is not None
        }
        kinds = np.array(["shift", "spread", "strength"])[np.asarray(self.change)].tolist()
        return [
            {"variable": labels[j], "change": kinds[j]}
            | {
                name: None if np.isnan(own[j]) else type(own[j].item())(str(own[j]))
                for name, own in figures.items()
            }
            | {"explains": labels[explains[:, j]].tolist()}
            for j in np.asarray(self.ranking).tolist()
        ]

    def _summary(self) -> Summary:
        records = [own for own in self._records() if own["observed"] is not None]
        count = len(self.culprits())
        if count:
            others = f" {count - 1} more changed too." * (count > 1)
            above = f"Likeliest root cause: {records[0]['variable']}.{others}"
        else:
            above = (
                f"No variable's own mechanism is seen to have changed, at the {LEVEL:.0%} level."
            )
        shown = records[: np.clip(count, _FEWEST_SHOWN, _MOST_SHOWN)]
        header = ("variable", "score", "p-value", "expected", "seen", "what changed", "explains")
        return Summary([above], header, list(map(_row, shown)), self.notes)


def _row(record: dict[str, Any]) -> tuple[object, ...]:
    words = {
        "shift": "its level",
        "spread": f"its spread, x {record['spread']:.3g}",
        "strength": "an effect on it",
    }
    is_culprit, means = record["p_value"] < LEVEL, (record["expected"], record["observed"])
    what = words[record["change"]] + (f", from row {record['onset']}" if "onset" in record else "")
    digits = next((k for k in range(4, 8) if f"{means[0]:.{k - 1}g}" != f"{means[1]:.{k - 1}g}"), 4)
    return (
        record["variable"],
        f"{record['score']:.1f}",
        f"{record['p_value']:.2g}" if record["p_value"] > 1e-30 else "< 1e-30",
        *(f"{mean:.{digits}g}" for mean in means),
        what * is_culprit,
        listed(record["explains"]) * is_culprit,
    )
