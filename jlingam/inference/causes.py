"""The residuals of a fit, and the causes of their misfit that can be named."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jlingam.data.layouts import Lags
from jlingam.data.table import Table
from jlingam.graphs.adaptation import Adaptation
from jlingam.runtime.lanes import select
from jlingam.search.adapting import first_impression, with_strays
from jlingam.search.equations import Equations, equations
from jlingam.search.problem import effects_of, problem_of
from jlingam.search.reading import reading, without_strays
from jlingam.stats.dependence.misfit import bend_p_value, serial_p_value, spread_p_value
from jlingam.stats.dependence.time_series import drift_tests, memory_p_value
from jlingam.stats.regression.curves import bend_and_scale

_FURTHER_LAGS = 12  # beyond those of the fit, which covers a year of months


def fitted_equations(table: Table, effects: Array) -> Equations:
    """Set every variable beside what the standardised ``effects`` (m, c) predict."""
    return equations(problem_of(table, None, None), jnp.arange(len(effects)), effects)


def adapted_residuals(
    table: Table, effects: Array, adapted: Adaptation | None
) -> tuple[Array, Equations]:
    """Return the residuals (m, r) that the fit's own model takes for independent noise."""
    if adapted is None:
        fits = fitted_equations(table, table.in_standard_units(effects))
        return fits.residuals, fits
    table = reading(table, adapted)
    fits = fitted_equations(table, effects_of(table, effects != 0))
    scaled = fits.each(lambda *a: bend_and_scale(*a[:3])[0], fits.residuals, fits.fitted)
    return jnp.where(adapted.flexible[:, None], scaled, fits.residuals), fits


def with_any_strays(table: Table, order: Array, adapted: Adaptation) -> Adaptation:
    """Keep the strays that the fit set aside, or else look for some on its scales."""
    seen = dataclasses.replace(
        first_impression(table), anchor=adapted.anchor, curvature=adapted.curvature
    )
    return select(adapted.cutoff > 0, adapted, with_strays(table, seen, order)[0])


def causes(
    table: Table, parents: Array, order: Array, adapted: Adaptation, alpha: Array
) -> dict[str, Array]:
    """Mark each cause's variables (m,), under the names of the fields of `Assumptions`.

    All but stray cells are judged on the table's own scales, without any stray rows.
    """
    m, seen = len(order), with_any_strays(table, order, adapted)
    whole, table = table, without_strays(table, seen)
    fits, columns = fitted_equations(table, effects_of(table, parents)), table.values.T
    # Each residual is tested against each of its parents, and against their combined effect.
    tested = jnp.hstack([parents, jnp.diag(parents.sum(axis=1) > 1)]) & ~seen.binary[:, None]
    predictors = jnp.vstack([columns, fits.fitted])

    def p_values(residuals: Array, fitted: Array, shares: Array, n: Array) -> tuple[Array, ...]:
        scaled, log_scale = bend_and_scale(residuals, fitted, shares)
        return (
            serial_p_value(residuals, jnp.where(shares > 0, 1.0, 0)),
            spread_p_value(scaled * jnp.exp(log_scale), predictors, shares, n),
            bend_p_value(residuals, predictors, shares, n),
        )

    def rejected(p_value: Array) -> Array:
        return (tested & (p_value * tested.sum() < alpha)).any(axis=1)

    serial, spread, bend = fits.each(p_values, fits.residuals, fits.fitted)
    found = {
        "outliers": seen.stray,
        "serial": m * serial < alpha,
        "heteroscedastic": rejected(spread),
        "nonlinear": rejected(bend),
    }
    if isinstance(layout := table.layout, Lags):
        noises, own = adapted_residuals(whole, 1.0 * parents, adapted)
        memory = memory_p_value(noises, own.shares, layout.count + _FURTHER_LAGS)
        trend, unit_root = drift_tests(
            columns.reshape(-1, m, len(layout.time)),
            table.scale.reshape(-1, m),
            layout.time,
            fits.shares,
            fits.n,
        )
        found |= {
            "serial": m * memory < alpha,
            "trend": (m * trend < alpha) & ~unit_root,
            "unit_root": unit_root,
        }
    return found
