"""The noises that a fit implies, and the causes of its misfit that can be named."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jlingam.adapt.choosing import effects_of, score_of
from jlingam.adapt.preprocessing import Preprocessing, drop_and_count_outliers
from jlingam.adapt.repairs import OutlierScan, find_rounding, scan_for_outliers
from jlingam.data.table import Table
from jlingam.graphs.adaptation import Adaptation
from jlingam.graphs.equations import StructuralEquations
from jlingam.inference.effects.fitted import cells_in
from jlingam.inference.effects.forward import Equation
from jlingam.runtime.compiling import compiled
from jlingam.runtime.lanes import select
from jlingam.runtime.staging import unless_zero
from jlingam.scores.flexible import fit_smooth_equations
from jlingam.scores.interface import Equations
from jlingam.search.loops.model import OfExperiments, settle
from jlingam.stats import tuning
from jlingam.stats.dependence.misfit import (
    heteroscedasticity_p_value,
    nonlinearity_p_value,
    serial_p_value,
)
from jlingam.stats.dependence.time_series import (
    FURTHER_LAGS,
    lagged_correlation_p_value,
    trend_and_unit_root_tests,
)


class Noises(NamedTuple):
    """What a fit's model takes for independent noise. With groups, a stack of them."""

    residuals: Array  # (m, r)
    weights: Array  # (r,), or (m, r) if the usable rows differ between variables
    n: Array  # (), or (m,)


class Trimmed(NamedTuple):
    """A table that gives its outlying rows no weight."""

    table: Table
    outliers: Array  # (m,) the columns with outlying cells
    binary: Array  # (m,) the yes/no columns


class Misfit(NamedTuple):
    """The variables (m,) that show each cause of misfit. `Assumptions` describes them."""

    outliers: Array
    serial: Array
    heteroscedastic: Array
    nonlinear: Array
    trend: Array | None = None
    unit_root: Array | None = None


def fitted_equations(table: Table, effects: Array, may_loop: bool = False) -> Equations:
    """Return every variable beside what the standardised ``effects`` (m, c) predict.

    Experiments fit their own slopes, and so must be told if the effects ``may_loop``.
    """
    score = score_of(table)
    if may_loop and isinstance(score, OfExperiments):
        score = settle(score, effects != 0)
    return score.equations(jnp.arange(len(effects)), effects)


@compiled("refit")
def noises_of(
    table: Table,
    effects: Array,
    preprocessing: Preprocessing | None,
    flexible: Array | None,
    refit: bool,
    is_confounded: Array | None = None,
    curves: StructuralEquations | None = None,
) -> Noises:
    """Return x - B x for the ``effects`` B (m, c), after any ``preprocessing``.

    With ``refit``, only their edges are kept, and the strengths are estimated as by `discover`,
    unless the model ``is_confounded``, which would bias those. The ``flexible`` variables (m,) may
    depend on their parents nonlinearly, by any ``curves`` of the fit and beyond.
    """

    def of_population(table: Table, effects: Array, around_curves: Array | None) -> Noises:
        slopes = effects_of(table, effects != 0) if refit else table.in_standard_units(effects)
        if is_confounded is not None:
            slopes = jnp.where(is_confounded, table.in_standard_units(effects), slopes)
        fits = fitted_equations(table, slopes, is_confounded is not None)
        if flexible is None:
            return Noises(fits.residuals, fits.weights, fits.n)
        return Noises(_nonlinear_residuals(fits, flexible, around_curves), fits.weights, fits.n)

    around_curves = curves and table.each(_around_curves, curves)
    scaled = preprocessing.apply(table) if preprocessing else table
    return scaled.each(of_population, effects, around_curves)


def _around_curves(table: Table, equations: StructuralEquations) -> Array:
    """Return the residuals (m, r) of the ``equations`` that have curves, as terms; or else NaN."""
    terms = equations.terms_of(cells_in(table, equations))
    variables = jnp.arange(table.variables)
    residuals = lax.map(lambda i: terms[i] - Equation(equations, i, terms).predicted, variables)
    return jnp.where(equations.curve_weights.any(axis=1, keepdims=True), residuals, jnp.nan)


def _nonlinear_residuals(fits: Equations, flexible: Array, around_curves: Array | None) -> Array:
    """Return residuals (m, r), from smooth fits of the ``flexible`` if one is clearly better."""
    curved = fits
    if around_curves is not None:
        fitted = jnp.where(jnp.isnan(around_curves), fits.fitted, fits.values - around_curves)
        curved = fits._replace(fitted=fitted)
    smooth = curved.each(fit_smooth_equations)

    def mean(values: Array) -> Array:
        return jnp.sum(values * jnp.atleast_2d(fits.weights), axis=1)

    # Twice the gain in the Laplace log likelihood of a row.
    ratio = mean(jnp.abs(fits.residuals)) / mean(jnp.abs(smooth.noise))
    gains = 2 * (jnp.log(ratio) - mean(smooth.log_scale))
    # Slight curves would absorb the dependence that reveals a hidden cause.
    is_clear = (flexible & (gains > tuning.CLEAR_NONLINEARITY)).any()
    return jnp.where(flexible[:, None] & is_clear, smooth.noise, fits.residuals)


def trim_outliers(
    table: Table, order: Array, adapted: Adaptation, preprocessing: Preprocessing | None
) -> Trimmed:
    """Set aside the rows that the fit did; or if it kept all, the outliers that a scan finds."""
    summary = find_rounding(table)
    scan = scan_for_outliers(table, summary, order, (adapted.anchor, adapted.curvature))
    rows_of_fit = preprocessing.is_outlier_row if preprocessing else None
    trimming, columns = _choose_outliers(scan, adapted.cutoff, rows_of_fit, adapted.stray)
    if unless_zero(trimming.is_outlier_row) is not None:
        table = drop_and_count_outliers(table, trimming)[0]
    return Trimmed(table, columns, summary.binary)


@compiled()
def _choose_outliers(
    scan: OutlierScan, cutoff: Array, rows: Array | None, columns: Array
) -> tuple[Preprocessing, Array]:
    """Return a fit's outlying ``rows`` and ``columns`` if it has a ``cutoff``, or the scan's."""
    outliers = (scan.distances >= scan.cutoff) & (scan.cutoff > 0), scan.has_outliers
    if rows is not None:
        outliers = select(cutoff > 0, (rows, columns), outliers)
    return Preprocessing(scan.anchor, scan.curvature, outliers[0]), outliers[1]


@compiled()
def find_misfit(trimmed: Trimmed, effects: Array, noises: Noises, alpha: Array) -> Misfit:
    """Test for each cause at the level ``alpha``, over all the variables and any groups."""
    table = trimmed.table
    level = alpha / len(effects) if table.groups else alpha
    found = table.each(functools.partial(_in_population, trimmed, level), effects != 0, noises)
    return jax.tree.map(lambda marks: jnp.atleast_2d(marks).any(axis=0), found)


def _in_population(
    trimmed: Trimmed, alpha: Array, table: Table, parents: Array, noises: Noises
) -> Misfit:
    """`find_misfit` for the ``table`` of one group, with Bonferroni's correction."""
    m = len(parents)
    fits = fitted_equations(table, effects_of(table, parents))
    # Each residual is tested against each of its parents, and against their combined effect.
    tested = jnp.hstack([parents, jnp.diag(parents.sum(axis=1) > 1)]) & ~trimmed.binary[:, None]
    predictors = jnp.vstack([table.values.T, fits.fitted])

    def p_values(fits: Equations) -> tuple[Array, Array, Array]:
        smooth = fit_smooth_equations(fits)
        around_curve = smooth.noise * jnp.exp(smooth.log_scale)
        return (
            serial_p_value(fits.residuals, jnp.where(fits.weights > 0, 1.0, 0)),
            heteroscedasticity_p_value(around_curve, predictors, fits.weights, fits.n),
            nonlinearity_p_value(fits.residuals, predictors, fits.weights, fits.n),
        )

    def rejected(p_value: Array) -> Array:
        return (tested & (p_value * tested.sum() < alpha)).any(axis=1)

    serial, in_variance, in_mean = fits.each(p_values)
    found = Misfit(trimmed.outliers, m * serial < alpha, rejected(in_variance), rejected(in_mean))
    if not (past := table.past):
        return found
    serial = lagged_correlation_p_value(
        noises.residuals * jnp.atleast_2d(noises.weights > 0),
        table.row_weights,
        past.lags + FURTHER_LAGS,
    )
    trend, unit_root = trend_and_unit_root_tests(
        table.values.T.reshape(-1, m, len(past.time)),
        table.scale.reshape(-1, m),
        past.time,
        table.row_weights,
        jnp.asarray(table.n),
    )
    return found._replace(
        serial=m * serial < alpha, trend=(m * trend < alpha) & ~unit_root, unit_root=unit_root
    )
