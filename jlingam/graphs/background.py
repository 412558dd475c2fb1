"""The record of what moved the variables of a time series from outside."""

from jax import Array

from jlingam.base.result import Result, static


class Background(Result):
    """What a fit of a series allowed for. With groups, each array has a leading axis for them.

    Attributes:
        periods: (k,), of the cycles, in steps and without their harmonics; then zeros.
        trend: the degree of the polynomial in time; 0 for none.
        loadings: (m, k), how far each hidden factor moves each variable within a step, for one of
            its standard deviations; then columns of zeros.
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
