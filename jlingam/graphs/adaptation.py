"""The record of how `discover` departed from the plain linear model."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jlingam.base.result import Result
from jlingam.runtime.compiling import compiled


class Adaptation(Result):
    """What `discover` allowed for. A zero means no departure; lengths are in standard deviations.

    Attributes:
        stray: (m,), the columns that have outliers.
        cutoff: a row is an outlier if a cell lies this far from what the other columns predict.
        rows_set_aside: how many such rows got no weight.
        curvature: (m,); for the search, a skewed column x became log(1 + curvature (x - anchor)).
        anchor: (m,), where that transform is zero.
        steps: (m,), the gaps between the values of a coarsely rounded column.
        binary: (m,), the yes/no columns.
        flexible: (m,), the variables whose residuals still depended on an earlier column. If there
            are any, every variable's mean and spread could be a smooth function of its parents.
        flexibility: their count / (m - 1), at most 1. The higher, the less a curve was penalised.
        price: the further penalty on an edge, for each row, because the model still misfits.
        gaussian: whether all the noise looked Gaussian, so that its shape counted for little.
        nonlinear: (m, m), the edges that have a third or more of their effect's variance in a
            curve, so that their strength says little. A series has m more columns for each lag.
        kinds: (m,), how each variable was modelled: 0 as a number, 2 a count, 3 a yes/no variable
            or an unordered category, 4 an ordered one, and 5 in two parts.
        censored: (m,), the numbers with a floor or a ceiling, beyond which their values were drawn.
        dropouts: (m,), those in which one value stood for cells that were lost at random.
        undirected: (m, m), the edges between categories that would fit as well reversed.
        depth: (m,), the coefficients that estimate a factor behind all the counts of experiments,
            which was subtracted.
    """

    stray: Array
    cutoff: Array
    rows_set_aside: Array
    curvature: Array
    anchor: Array
    steps: Array
    binary: Array
    flexible: Array
    flexibility: Array
    price: Array
    gaussian: Array
    nonlinear: Array | None = None
    kinds: Array | None = None
    censored: Array | None = None
    dropouts: Array | None = None
    undirected: Array | None = None
    depth: Array | None = None

    def without_curves(self) -> "Adaptation":
        """Return the record for a linear model that replaced the DAG, and mended its misfit."""
        return dataclasses.replace(
            self,
            flexible=jnp.zeros_like(self.flexible),
            flexibility=jnp.zeros(()),
            price=jnp.zeros(()),
            nonlinear=jnp.zeros(2 * self.flexible.shape, bool),
        )


@compiled("m", "c")
def no_adaptation(m: int, c: int) -> Adaptation:
    """Return an adaptation of zeros, for m variables that with their past make c columns."""
    return Adaptation(
        stray=jnp.zeros(m, bool),
        cutoff=jnp.zeros(()),
        rows_set_aside=jnp.zeros((), int),
        curvature=jnp.zeros(m),
        anchor=jnp.zeros(m),
        steps=jnp.zeros(m),
        binary=jnp.zeros(m, bool),
        flexible=jnp.zeros(m, bool),
        flexibility=jnp.zeros(()),
        price=jnp.zeros(()),
        gaussian=jnp.zeros((), bool),
        nonlinear=jnp.zeros((m, c), bool),
        kinds=jnp.zeros(m, jnp.int32),
        censored=jnp.zeros(m, bool),
        dropouts=jnp.zeros(m, bool),
        undirected=jnp.zeros((m, m), bool),
        depth=jnp.zeros(m),
    )
