"""The graph of a system that was seen in several experiments, and what each of them moved."""

import dataclasses

import numpy as np
from jax import Array

from jlingam.base.categories import Kind
from jlingam.base.labels import Variable, listed
from jlingam.base.result import static
from jlingam.graphs.fit import Fit, named_edges

_MOST_SHOWN = 12


class ExperimentsFit(Fit):
    """A `Fit` of the undisturbed system. Its further arrays have a row for each table.

    Attributes:
        targets: (tables, m), the variables that were stated or found to be disturbed.
        stated: (tables, m), the stated ones.
        evidence: (tables, m), twice the log likelihood that disturbing each one gains.
        coupling: (tables, m), what multiplied the effects on a target: 1 if they stayed, and 0 if
            it was cut from its parents or held at one value.
        shift: (tables, m), how far a target's mean lies from where its parents would have put it,
            in the data's units.
        spread: (tables, m), the deviation of its noise, as a multiple of the usual one; 0 if it
            was held at one value.
        by_experiments: (m, m), the edges whose direction has most of its evidence from them.
        experiments: the tables' labels.
        group: the column that held those, if one did.
    """

    targets: Array = dataclasses.field(kw_only=True)
    stated: Array = dataclasses.field(kw_only=True)
    evidence: Array | None = None
    coupling: Array | None = None
    shift: Array | None = None
    spread: Array | None = None
    by_experiments: Array | None = None
    experiments: tuple[str, ...] = static(default=())
    group: Variable | None = static(default=None)

    _DETAILS = (*Fit._DETAILS, "evidence", "coupling", "shift", "spread", "by_experiments")

    @property
    def found(self) -> Array:
        """(tables, m), the targets that were not stated."""
        return self.targets & ~self.stated

    @property
    def _anonymous(self) -> "ExperimentsFit":
        return dataclasses.replace(super()._anonymous, experiments=(), group=None)

    @property
    def _plain(self) -> Fit:
        """The graph alone."""
        return Fit(**{field.name: getattr(self, field.name) for field in dataclasses.fields(Fit)})

    def _edge_columns(self) -> dict[str, np.ndarray]:
        marks = self.by_experiments
        return {} if marks is None else {"by_experiments": np.asarray(marks)}

    def _notes(self) -> list[str]:
        if self.by_experiments is None:  # a resample's, without its details
            return super()._notes()
        moved = np.flatnonzero(np.asarray(self.targets).any(axis=1)).tolist()
        lines = [f"  {self.experiments[k]}: {self._moves(k)}" for k in moved[:_MOST_SHOWN]]
        if more := len(moved[_MOST_SHOWN:]):
            lines.append(f"  and {more} more; see targets.")
        edges, count = named_edges(self, self.by_experiments), len(self.experiments)
        return [
            f"One graph for {count} table{'s' * (count > 1)}. "
            + (
                "What the experiments moved:"
                if moved
                else "No experiment is seen to move anything."
            ),
            *lines,
            f"These directions rest on the experiments: {edges}."
            if edges
            else "No direction rests on the experiments.",
            *super()._notes(),
        ]

    def _moves(self, k: int) -> str:
        """Describe table k's stated targets, and then those found, the clearest first."""
        own = (self.targets, self.stated, self.evidence, self.coupling, self.shift, self.spread)
        targets, stated, evidence, coupling, shift, spread = (np.asarray(a)[k] for a in own)
        kinds = np.asarray(self.mechanisms.kinds) if self.mechanisms else np.zeros(len(shift))

        def described(marked: np.ndarray) -> str:
            ranked = sorted(np.flatnonzero(marked).tolist(), key=lambda j: -evidence[j])
            words = [
                f"{self.labels[j]} "
                f"({_change(evidence[j], coupling[j], shift[j], spread[j], kinds[j])})"
                for j in ranked
            ]
            return listed(words)

        both = ("stated", stated), ("found", targets & ~stated)
        return "; ".join(f"{how} {described(marks)}" for how, marks in both if marks.any())


def _change(evidence: float, coupling: float, shift: float, spread: float, kind: int) -> str:
    if spread == 0:
        return "held at one value"
    if evidence < 6:  # chance exceeds this once in twenty times
        return "no change seen"
    if coupling == 0:
        return "cut from its parents"
    if kind != Kind.NUMBER:
        return "another rate" if kind == Kind.COUNT else "other odds"
    if coupling != 1:
        return f"effects on it x {coupling:.2g}"
    return f"shifted by {shift:+.3g}, spread x {spread:.2g}"
