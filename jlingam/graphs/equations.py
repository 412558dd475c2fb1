"""Each variable's fitted equation, in the form that `discover` chose for it."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jlingam.base.categories import Kind
from jlingam.base.result import Result
from jlingam.graphs.orders import oldest_first
from jlingam.runtime.staging import Numbers, namespace
from jlingam.stats.distributions.bins import BINS
from jlingam.stats.distributions.scales import inverse_shifted_log, shifted_log
from jlingam.stats.regression.blocks import Blocks
from jlingam.stats.regression.curves import MOST_CURVES


class StructuralEquations(Result):
    """How each of m variables arises from its parents and its noise.

    A value x is read as the cell (x - origin) / unit. The d terms are the cells on their log
    scales, and an indicator for each level but a baseline, all standardised. Term j is variable j's
    first. A variable has w predictors, each a constant plus its slopes times the terms:

    - A number's term is the first predictor, plus its curves, plus its noise. The second combines
      its parents, for any curves of their joint effect.
    - A count or a category has those of `jlingam.stats.regression.families`.
    - A two-part variable has the log odds of an amount, and then the mean of that or of its log.

    If every equation is linear in the data's units, all fields are zero, and the fit's
    ``adjacency`` has the slopes. With groups, each field has a leading axis for them. In a series
    the earlier values count as variables too, and only those that are no numbers are read here.

    Attributes:
        kinds: (m,), as in the fit's ``adapted``.
        widths: (m,), how many terms each variable has.
        order: (m,), causes first.
        origins: (m, 2), each as a sum of two, so that a large offset keeps its digits.
        units: (m,).
        anchor: (m,); a cell x is put on the scale log(1 + curvature (x - anchor)) / curvature.
        curvature: (m,), 0 for a cell that stays as it is.
        means: (d,), of the terms before they are standardised.
        deviations: (d,), likewise.
        slopes: (m, w, d).
        constants: (m, w).
        curve_inputs: (m, t), the term that each curve bends; d for the second predictor.
        knots: (m, t), where it bends.
        curve_weights: (m, t), its coefficient; 0 for padding.
        noise: (m, b), the means of a number's or an amount's noise between fixed quantiles.
        limits: (m, 2), the cells of a floor and a ceiling, or infinity.
        masses: (m,), the cell of a dropout or of a two-part variable's point mass, or infinity.
        log_sides: (m,), 1 or -1 if the amounts lie on that side of the mass and are on a log scale.
        largest_counts: (m,), in the table. Beyond it, a count's mean goes on as a line.
    """

    kinds: Array
    widths: Array
    order: Array
    origins: Array
    units: Array
    anchor: Array
    curvature: Array
    means: Array
    deviations: Array
    slopes: Array
    constants: Array
    curve_inputs: Array
    knots: Array
    curve_weights: Array
    noise: Array
    limits: Array
    masses: Array
    log_sides: Array
    largest_counts: Array

    @property
    def are_blank(self) -> Numbers:
        """Whether all fields are zero, since ``adjacency`` says all."""
        return (namespace(self.units).asarray(self.units) == 0).all(axis=-1)

    @property
    def are_lines(self) -> Array:
        """Whether every variable is a number that is linear in its parents' values."""
        has_mass = jnp.isfinite(self.limits).any(axis=-1) | jnp.isfinite(self.masses)
        return ~(self.is_nonlinear | (self.curvature != 0) | has_mass).any(axis=-1)

    @property
    def blocks(self) -> Blocks:
        """Which terms stand for which variable."""
        _, w, d = self.slopes.shape
        return Blocks.of(self.widths, d, w)

    @property
    def edges(self) -> Array:
        """(m, m), the parents that each equation reads."""
        blocks = self.blocks
        return ((self.slopes != 0).any(axis=1)[:, blocks.places] & blocks.used[None]).any(axis=2)

    @property
    def is_nonlinear(self) -> Array:
        """(m,), the variables whose term is not just a sum of their parents' and a noise."""
        return (self.kinds != Kind.NUMBER) | (self.curve_weights != 0).any(axis=-1)

    def cells_of(self, values: Numbers) -> Numbers:
        """Return the cells (m, n) of a caller's ``values`` (n, m), in 64 bits if they have them."""
        xp = namespace(self, values)
        origins, units = (
            xp.asarray(field)[: values.shape[1]] for field in (self.origins, self.units)
        )
        return (values.T - origins[:, :1] - origins[:, 1:]) / units[:, None]

    def terms_of(self, cells: Array) -> Array:
        """Return the terms (d, n) of ``cells`` (m, n)."""
        blocks = self.blocks
        scaled = shifted_log(cells, self.anchor, self.curvature)[0][blocks.owners]
        is_level = (self.widths > 1)[blocks.owners, None]
        raw = jnp.where(is_level, jnp.rint(scaled) == 1 + blocks.slots[:, None], scaled)
        return (raw - self.means[:, None]) / self.deviations[:, None]

    def cell_of(self, i: Array, term: Array) -> Array:
        """Invert `terms_of` for a variable i that has one ``term`` (n,)."""
        scaled = self.means[i] + self.deviations[i] * term
        return inverse_shifted_log(scaled, self.anchor[i], self.curvature[i])

    def without_edges(self, edges: Array) -> "StructuralEquations":
        """Hold the causes of these ``edges`` (m, m) at their means. None may have a curve."""
        is_kept = ~edges[:, None, self.blocks.owners]
        return dataclasses.replace(self, slopes=self.slopes * is_kept)

    def with_strengths(self, adjacency: Array) -> "StructuralEquations":
        """Give the numbers the slopes of ``adjacency`` (m, m). No category may have many levels."""
        m = len(adjacency)
        scale = self.units * self.deviations[:m]
        slopes = adjacency * scale[None] / scale[:, None]
        slopes = jnp.where((self.kinds == Kind.NUMBER)[:, None], slopes, self.slopes[:, 0, :m])
        return dataclasses.replace(self, slopes=self.slopes.at[:, 0, :m].set(slopes))


@functools.lru_cache(16)
def _zeros(stack: tuple[int, ...], m: int, d: int, w: int, dtype: np.dtype) -> StructuralEquations:
    def floats(*shape: int) -> Array:
        return jax.device_put(np.zeros((*stack, *shape), dtype))

    def integers(*shape: int) -> Array:
        return jax.device_put(np.zeros((*stack, *shape), np.int32))

    with jax.core.eval_context():  # no traced value may be kept
        return StructuralEquations(
            kinds=integers(m),
            widths=integers(m),
            order=integers(m),
            origins=floats(m, 2),
            units=floats(m),
            anchor=floats(m),
            curvature=floats(m),
            means=floats(d),
            deviations=floats(d),
            slopes=floats(m, w, d),
            constants=floats(m, w),
            curve_inputs=integers(m, MOST_CURVES),
            knots=floats(m, MOST_CURVES),
            curve_weights=floats(m, MOST_CURVES),
            noise=floats(m, BINS),
            limits=floats(m, 2),
            masses=floats(m),
            log_sides=floats(m),
            largest_counts=floats(m),
        )


def blank_equations(
    m: int, d: int | None = None, w: int = 2, stack: tuple[int, ...] = ()
) -> StructuralEquations:
    """Return equations of zeros, or a ``stack`` of them. By default each variable is one term."""
    return _zeros(stack, m, d or m, w, jnp.result_type(float))


def linear_equations(effects: Array, order: Array) -> StructuralEquations:
    """Return the equations x = B x + e, whose cells and terms are in the data's units.

    Any earlier values among the causes of ``effects`` (m, c) become variables without parents.
    """
    m, c = effects.shape
    blank, adjacency = blank_equations(c), jnp.pad(effects, ((0, c - m), (0, 0)))
    return dataclasses.replace(
        blank,
        widths=blank.widths + 1,
        order=oldest_first(order, c).astype(jnp.int32),
        units=blank.units + 1,
        deviations=blank.deviations + 1,
        slopes=jnp.stack([adjacency, jnp.zeros_like(adjacency)], axis=1),
        limits=blank.limits + np.array([[-np.inf, np.inf]]),
        masses=blank.masses + np.inf,
    )
