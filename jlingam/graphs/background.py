"""The record of what moved the variables of a time series from outside."""

from collections.abc import Sequence

import numpy as np
from jax import Array

from jlingam.base.labels import listed
from jlingam.base.result import Result, static


class Background(Result):
    """What a fit of a series allowed for. With groups, each array has a leading axis for them.

    Attributes:
        periods: (k,), of the cycles, in steps and without their harmonics; then zeros.
        trend: the degree of the polynomial in time; 0 for none.
        loadings: (m, k), how far each hidden factor moves each variable within a step, for one of
            its deviations; then columns of zeros.
        stated: the periods that the caller gave.
        drivers: the positions of the variables that only drive the others.
    """

    periods: Array
    trend: Array
    loadings: Array
    stated: tuple[float, ...] = static(default=())
    drivers: tuple[int, ...] = static(default=())

    @property
    def factors(self) -> Array:
        """How many hidden factors there are."""
        return (self.loadings != 0).any(axis=-2).sum(axis=-1)

    def _notes(self, labels: Sequence[str]) -> list[str]:
        periods = np.ravel(self.periods)
        cycles = list(
            dict.fromkeys(
                f"{period:.3g}" if period < 100 else f"{period:.0f}"
                for period in periods[periods > 0]
            )
        )
        factors = int(np.max((np.asarray(self.loadings) != 0).any(axis=-2).sum(axis=-1)))
        parts = [f"cycles of {listed(cycles)} steps"] * bool(cycles)
        parts += ["a trend"] * bool(np.any(np.asarray(self.trend)))
        parts += [f"{factors} hidden common factor{'s' * (factors > 1)}"] * bool(factors)
        notes = [f"Subtracted {'; '.join(parts)}."] * bool(parts)
        drivers = listed([labels[j] for j in self.drivers])
        return notes + [f"Taken as drivers, which nothing affects: {drivers}."] * bool(drivers)
