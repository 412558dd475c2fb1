"""The graph of a system that was seen in several experiments, and what each of them moved."""

import dataclasses

from jax import Array

from jlingam.base.labels import Variable
from jlingam.base.result import static
from jlingam.graphs.fit import Fit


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
