"""Whether the residuals of a fit look as LiNGAM assumes."""

import contextlib
import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaincc
from jax.typing import ArrayLike

from jlingam.adapt.reading import needed_reading
from jlingam.base.checks import check_probability
from jlingam.base.labels import Names
from jlingam.base.result import Result, report_layer, static
from jlingam.base.status import Status, blank_if_invalid, is_traced, report, worst
from jlingam.data.dataset import Readable
from jlingam.data.table import Table
from jlingam.discovery.reread import Takes, read_as_fitted
from jlingam.graphs.adaptation import Adaptation, no_adaptation
from jlingam.graphs.effects import ancestors
from jlingam.graphs.fit import Fit
from jlingam.inference.checks.causes import Noises, causes, noises_of, with_any_strays
from jlingam.runtime.compiling import ahead, compiled, lightly
from jlingam.runtime.escalation import with_enough_precision
from jlingam.runtime.staging import unless_zero
from jlingam.runtime.watching import watched
from jlingam.stats.dependence.kernels import RANK, weighted_hsic
from jlingam.stats.dependence.repeats import repeated_rows
from jlingam.stats.distributions.normality import FEWEST_ROWS, gaussian_p_value

# The fields of `Assumptions` that mark a cause of misfit.
CAUSES = ("outliers", "serial", "heteroscedastic", "nonlinear", "trend", "unit_root")
ON_PARENTS = ("heteroscedastic", "nonlinear")  # ways for a noise to depend on the parents
_PROPORTIONAL = 0.98  # the squared cosine of two vectors of effects


class Assumptions(Result):
    """Checks of a fit's residuals.

    Attributes:
        independence_p_value: (m, m), HSIC for each pair; a small one rejects independence.
        gaussian_p_value: (m,), the K^2 test; a small one rejects Gaussianity, which is good news.
        dependent: (m, m), the pairs whose independence is rejected after Bonferroni's correction.
            Pairs that the fit gives a hidden cause are left out.
        gaussian: (m,), the residuals whose Gaussianity is not rejected.
        status: 0 on success.
        names: the columns' names, if the data had any.
        outliers: (m,), the columns with outlying cells, which unlike heavy tails do not pass on.
        serial: (m,), the residuals that correlate with the row before; for a time series, with any
            earlier residual, which says that the lags were too few.
        heteroscedastic: (m,), those whose variance changes with the parents.
        nonlinear: (m,), those whose mean does. All four are ``None`` in a result from a release
            that did not look for them.
        adapted: what the fit allowed for. The first four fields are of the residuals after that.
        trend: (m,), for a time series, the variables that drift along a line.
        unit_root: (m,), and those that may wander without returning to a level.
        bows: (m, m), for a fit with hidden causes, where j may both affect i and share one with it.
        repeats: how many rows are exact copies of others, if that is far more than chance makes.
        directed: (m,), for experiments, the variables whose edges need no more than those to direct
            them, so that Gaussian noise does them no harm.
        untested: (m,), any categories and counts. They have no noise to test, and p-values of 1.
    """

    independence_p_value: Array
    gaussian_p_value: Array
    dependent: Array
    gaussian: Array
    status: Array
    names: Names = static(default=None)
    outliers: Array | None = None
    serial: Array | None = None
    heteroscedastic: Array | None = None
    nonlinear: Array | None = None
    adapted: Adaptation | None = None
    trend: Array | None = None
    unit_root: Array | None = None
    bows: Array | None = None
    repeats: Array | None = None
    directed: Array | None = None
    untested: Array | None = None

    @property
    def trustworthy(self) -> Array:
        """Whether no pair is dependent, at most one residual is Gaussian, and no cause is left."""
        own = self if is_traced(self) else jax.device_get(self)  # NumPy compiles nothing
        fine = ~own.dependent.any(axis=(-2, -1)) & (own._undirected().sum(axis=-1) <= 1)
        for columns in own._remaining().values():
            fine = fine & ~columns.any(axis=-1)
        fine = fine if own.repeats is None else fine & (own.repeats == 0)
        return jax.device_put(fine & (own.status == 0))

    def _undirected(self) -> Array:
        return self.gaussian if self.directed is None else self.gaussian & ~self.directed

    def _remaining(self) -> dict[str, Array]:
        """Mark each cause's columns (..., m), but for those that the fit allowed for."""
        found = {cause: getattr(self, cause) for cause in CAUSES}
        if (adapted := self.adapted) is not None:
            reshaped = adapted.flexible | (adapted.curvature != 0).any(axis=-1, keepdims=True)
            met = {
                "outliers": (adapted.cutoff > 0)[..., None],
                "heteroscedastic": reshaped,
                "nonlinear": reshaped,
            }
            found |= {cause: found[cause] & ~columns for cause, columns in met.items()}
        return {cause: columns for cause, columns in found.items() if columns is not None}

    def verdict(self) -> str:
        """Say in plain words whether the directions can be trusted, and if not, what to try."""
        self._require_single()
        return report_layer().assumptions_verdict(self)


@with_enough_precision
def check_assumptions(
    X: Readable, fit: Fit, *, alpha: float = 0.01, weights: ArrayLike | None = None
) -> Assumptions:
    """Test the residuals of ``fit``, and name what is wrong with the data.

    They should be independent, and at most one Gaussian. ``alpha`` is the level of each Gaussianity
    test, of all the independence tests together, and of all the tests for each cause. Any
    ``weights`` are those that the fit was given.
    """
    check_probability("alpha", alpha)
    data, fit = read_as_fitted(
        X, fit, "check_assumptions", Takes.ANYTHING, weights=weights, keep_outliers=True
    )
    table = data.table
    if not data.is_resample and table.rows < FEWEST_ROWS:
        raise ValueError(f"Too few rows: check_assumptions needs at least {FEWEST_ROWS}.")
    explained = False if fit.hidden is None else fit.bidirected
    structure = (fit.effects, fit.order, explained, fit.status)
    arguments = (table, structure, fit.adapted, alpha, not data.is_resample)
    result = watched("check_assumptions", table.values.shape, _check, *arguments)
    report(result.status, "check_assumptions")
    if fit.hidden is not None:
        result = _given_hidden_causes(result, table.in_standard_units(fit.adjacency), explained)
    if fit.by_experiments is not None:
        result = _given_experiments(result, fit.effects, fit.by_experiments)
    return dataclasses.replace(result, names=data.names)


@compiled()
def _given_experiments(checked: Assumptions, effects: Array, directed: Array) -> Assumptions:
    """Excuse the Gaussian residuals, but for the ends of edges that are not ``directed``."""
    is_open = (effects != 0) & ~directed & checked.gaussian[:, None] & checked.gaussian[None]
    return dataclasses.replace(checked, directed=~(is_open | is_open.T).any(axis=1))


@compiled()
def _given_hidden_causes(checked: Assumptions, effects: Array, siblings: Array) -> Assumptions:
    """Excuse what the ``siblings`` (m, m) explain, and mark the bows."""
    # A hidden cause that is shared with an ancestor makes the noise depend on the parents.
    independent = ~(siblings & ancestors(effects)).any(axis=1)
    left = {cause: getattr(checked, cause) & independent for cause in ON_PARENTS}
    return dataclasses.replace(checked, bows=_bows(effects, siblings, checked.dependent), **left)


def _bows(effects: Array, siblings: Array, dependent: Array) -> Array:
    """Mark the pairs (m, m) that show an edge and a hidden cause.

    A bow that is fitted as an edge leaves dependence. Fitted as a hidden cause, it makes the effect
    inherit all the parents of its cause, in proportion.
    """
    overlap, own = effects @ effects.T, jnp.sum(effects**2, axis=1)
    inherited = effects**2 @ (effects != 0).T.astype(effects.dtype)
    has_all = ~((effects != 0)[None, :, :] & (effects == 0)[:, None, :]).any(axis=2)
    in_proportion = overlap**2 > _PROPORTIONAL * inherited * own[None, :]
    return (dependent & (effects != 0)) | (siblings & has_all & in_proportion)


def _check(
    table: Table,
    structure: tuple[Array, Array, Array, Array],
    adapted: Adaptation | None,
    alpha: float,
    in_sequence: bool,
) -> Assumptions:
    """Go in steps, so that a concrete table compiles only the remedies that its fit used."""
    effects, order, explained, status = structure
    allowed = adapted or no_adaptation(*effects.shape[-2:])
    with lightly(False) if adapted else contextlib.nullcontext():  # discover has these programs
        reading = needed_reading(table, adapted)
        ordinary = with_any_strays(table, order, allowed, reading)
    flexible = unless_zero(adapted and adapted.flexible)
    noises = noises_of(table, effects, reading, flexible, adapted is not None)
    ahead(causes, ordinary, effects, noises, alpha)
    p_values = _tested(noises, bool(table.groups))
    found = causes(ordinary, effects, noises, alpha)
    excuses = explained, allowed.binary, in_sequence
    checked = _concluded(table, status, p_values, found, excuses, alpha)
    return dataclasses.replace(checked, adapted=adapted)


@compiled("are_grouped")
def _tested(noises: Noises, are_grouped: bool) -> tuple[Array, Array]:
    """Test each pair of noises for independence (m, m), and each for Gaussianity (m,)."""
    if are_grouped:
        independence, gaussian = lax.map(lambda own: _tested(own, False), noises)
        return _combined(independence), _combined(gaussian)
    residuals, shares, n = noises
    normality = gaussian_p_value if shares.ndim == 1 else jax.vmap(gaussian_p_value)
    return weighted_hsic(residuals.T, shares, n, RANK).p_value, normality(*noises)


@compiled()
def _concluded(
    table: Table,
    status: Array,
    p_values: tuple[Array, Array],
    found: dict[str, Any],
    excuses: tuple[Array, Array, Array],
    alpha: Array,
) -> Assumptions:
    (explained, binary, in_sequence), m = excuses, table.variables
    status = worst(table.status, status)
    repeats = table.each(lambda own: repeated_rows(own.values, own.shares > 0))
    independence, gaussian = (blank_if_invalid(p_value, status) for p_value in p_values)
    # A yes/no variable's residual depends on its parents even if the model is right.
    exempt = np.zeros(m, bool) if table.exempt is None else table.exempt
    excused = jnp.asarray(explained) | (binary | exempt)[:, None] | (binary | exempt)[None, :]
    dependent = (independence < alpha / (m * (m - 1) / 2)) & ~excused
    found["serial"] &= in_sequence
    found = {cause: marks & ~exempt & (status < Status.SINGULAR) for cause, marks in found.items()}
    found["repeats"] = repeats.sum() * (status < Status.SINGULAR)
    if table.levels:
        independence = jnp.where(exempt[:, None] | exempt[None], 1, independence)
        gaussian, found["untested"] = jnp.where(exempt, 1, gaussian), exempt
    is_gaussian = (gaussian > alpha) & ~exempt
    return Assumptions(independence, gaussian, dependent, is_gaussian, status, None, **found)


def _combined(p_values: Array) -> Array:
    """Combine independent ``p_values`` (groups, ...) by Fisher's method."""
    return gammaincc(len(p_values), -jnp.log(p_values + 1e-30).sum(axis=0))
