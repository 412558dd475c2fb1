"""The residuals of a fit, and the causes of their misfit that can be named."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jlingam.adapt.choosing import effects_of, score_of
from jlingam.adapt.reading import Reading
from jlingam.adapt.repairs import first_impression, surveyed
from jlingam.data.table import Table
from jlingam.graphs.adaptation import Adaptation
from jlingam.runtime.lanes import select
from jlingam.scores.flexible import smoothed
from jlingam.scores.interface import Equations
from jlingam.stats import tuning
from jlingam.stats.dependence.misfit import bend_p_value, serial_p_value, spread_p_value
from jlingam.stats.dependence.time_series import drift_tests, memory_p_value

_FURTHER_LAGS = 12  # beyond those of the fit, which covers a year of months


def fitted_equations(table: Table, effects: Array) -> Equations:
    """Set every variable beside what the standardised ``effects`` (m, c) predict."""
    return score_of(table).equations(jnp.arange(len(effects)), effects)


def adapted_residuals(
    table: Table, effects: Array, adapted: Adaptation | None, reading: Reading | None
) -> tuple[Array, Equations]:
    """Return the residuals (m, r) that the fit's own model takes for independent noise."""
    if adapted is None or reading is None:
        fits = fitted_equations(table, table.in_standard_units(effects))
        return fits.residuals, fits
    table = reading.curved(table)
    fits = fitted_equations(table, effects_of(table, effects != 0))
    smooth, shares = fits.each(smoothed), jnp.atleast_2d(fits.shares)
    plain, left = (jnp.sum(jnp.abs(a) * shares, axis=1) for a in (fits.residuals, smooth.noise))
    gains = 2 * (jnp.log(plain / left) - jnp.sum(smooth.log_scale * shares, axis=1))
    # Slight curves would soak up the dependence that gives a hidden cause away.
    is_clear = (adapted.flexible & (gains > tuning.CLEAR_CURVES)).any()
    return jnp.where(adapted.flexible[:, None] & is_clear, smooth.noise, fits.residuals), fits


def with_any_strays(
    table: Table, order: Array, adapted: Adaptation, reading: Reading | None
) -> tuple[Table, Adaptation]:
    """Trim the strays that the fit set aside, or else any on its scales; and record them."""
    seen, scales = first_impression(table), (adapted.anchor, adapted.curvature)
    found = surveyed(table, seen, order, scales)
    aside = (found.distances >= found.cutoff) & (found.cutoff > 0)
    seen = dataclasses.replace(seen, stray=found.stray)
    if reading:
        own = reading.aside, dataclasses.replace(adapted, nonlinear=None)
        aside, seen = select(adapted.cutoff > 0, own, (aside, seen))
    return Reading(*scales, aside).trimmed(table), seen


def causes(
    table: Table, seen: Adaptation, parents: Array, noises: tuple[Array, Array], alpha: Array
) -> dict[str, Array]:
    """Mark each cause's variables (m,), under the names of the fields of `Assumptions`.

    The first two arguments are from `with_any_strays`. The ``noises`` are the `adapted_residuals`
    and their shares, which a time series' memory is judged by.
    """
    m = len(parents)
    fits, columns = fitted_equations(table, effects_of(table, parents)), table.values.T
    # Each residual is tested against each of its parents, and against their combined effect.
    tested = jnp.hstack([parents, jnp.diag(parents.sum(axis=1) > 1)]) & ~seen.binary[:, None]
    predictors = jnp.vstack([columns, fits.fitted])

    def p_values(fits: Equations) -> tuple[Array, ...]:
        residuals, shares, n, smooth = fits.residuals, fits.shares, fits.n, smoothed(fits)
        return (
            serial_p_value(residuals, jnp.where(shares > 0, 1.0, 0)),
            spread_p_value(smooth.noise * jnp.exp(smooth.log_scale), predictors, shares, n),
            bend_p_value(residuals, predictors, shares, n),
        )

    def rejected(p_value: Array) -> Array:
        return (tested & (p_value * tested.sum() < alpha)).any(axis=1)

    serial, spread, bend = fits.each(p_values)
    found = {
        "outliers": seen.stray,
        "serial": m * serial < alpha,
        "heteroscedastic": rejected(spread),
        "nonlinear": rejected(bend),
    }
    if past := table.past:
        memory = memory_p_value(*noises, past.lags + _FURTHER_LAGS)
        trend, unit_root = drift_tests(
            columns.reshape(-1, m, len(past.time)),
            table.scale.reshape(-1, m),
            past.time,
            fits.shares,
            fits.n,
        )
        found |= {
            "serial": m * memory < alpha,
            "trend": (m * trend < alpha) & ~unit_root,
            "unit_root": unit_root,
        }
    return found
