"""The residuals of a fit, and the causes of their misfit that can be named."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jlingam.adapt.choosing import effects_of, score_of
from jlingam.adapt.reading import Reading, without_strays
from jlingam.adapt.repairs import Survey, first_impression, surveyed
from jlingam.data.table import Table
from jlingam.graphs.adaptation import Adaptation
from jlingam.runtime.compiling import compiled
from jlingam.runtime.lanes import select
from jlingam.runtime.staging import unless_zero
from jlingam.scores.flexible import smoothed
from jlingam.scores.interface import Equations
from jlingam.stats import tuning
from jlingam.stats.dependence.misfit import bend_p_value, serial_p_value, spread_p_value
from jlingam.stats.dependence.time_series import FURTHER_LAGS, drift_tests, memory_p_value


class Noises(NamedTuple):
    """What a fit's own model takes for independent noise. With groups, a stack of them."""

    residuals: Array  # (m, r)
    shares: Array  # (r,), or (m, r) if each has rows of its own
    n: Array  # (), or (m,)


class Ordinary(NamedTuple):
    """A table without its stray rows."""

    table: Table
    stray: Array  # (m,) the columns at fault
    binary: Array  # (m,)


def fitted_equations(table: Table, effects: Array) -> Equations:
    """Set every variable beside what the standardised ``effects`` (m, c) predict."""
    return score_of(table).equations(jnp.arange(len(effects)), effects)


@compiled("refit")
def noises_of(
    table: Table, effects: Array, reading: Reading | None, flexible: Array | None, refit: bool
) -> Noises:
    """Subtract the ``effects`` (m, c); or if ``refit``, their edges as `discover` models them."""

    def of_population(table: Table, effects: Array) -> Noises:
        slopes = effects_of(table, effects != 0) if refit else table.in_standard_units(effects)
        fits = fitted_equations(table, slopes)
        residuals = fits.residuals if flexible is None else _beyond_curves(fits, flexible)
        return Noises(residuals, fits.shares, fits.n)

    return (reading.curved(table) if reading else table).each(of_population, effects)


def _beyond_curves(fits: Equations, flexible: Array) -> Array:
    smooth, shares = fits.each(smoothed), jnp.atleast_2d(fits.shares)
    plain, left = (jnp.sum(jnp.abs(a) * shares, axis=1) for a in (fits.residuals, smooth.noise))
    gains = 2 * (jnp.log(plain / left) - jnp.sum(smooth.log_scale * shares, axis=1))
    # Slight curves would soak up the dependence that gives a hidden cause away.
    is_clear = (flexible & (gains > tuning.CLEAR_CURVES)).any()
    return jnp.where(flexible[:, None] & is_clear, smooth.noise, fits.residuals)


def with_any_strays(
    table: Table, order: Array, adapted: Adaptation, reading: Reading | None
) -> Ordinary:
    """Trim the strays that the fit set aside, or else any on its scales."""
    seen = first_impression(table)
    found = surveyed(table, seen, order, (adapted.anchor, adapted.curvature))
    reading, stray = _strays(found, reading and (adapted.cutoff, reading.aside, adapted.stray))
    kept = without_strays(table, reading)[0] if unless_zero(reading.aside) is not None else table
    return Ordinary(kept, stray, seen.binary)


@compiled()
def _strays(found: Survey, own: tuple[Array, Array, Array] | None) -> tuple[Reading, Array]:
    """Prefer the fit's ``own`` cutoff, rows and columns, if it has any."""
    marks = (found.distances >= found.cutoff) & (found.cutoff > 0), found.stray
    aside, stray = select(own[0] > 0, own[1:], marks) if own else marks
    return Reading(found.anchor, found.curvature, aside), stray


@compiled()
def causes(ordinary: Ordinary, effects: Array, noises: Noises, alpha: Array) -> dict[str, Array]:
    """Mark each cause's variables (m,), under the names of the fields of `Assumptions`.

    A time series' memory is judged by its ``noises``.
    """
    table, level = ordinary.table, alpha / len(effects) if ordinary.table.groups else alpha
    found = table.each(
        functools.partial(_in_population, ordinary.binary, level), effects != 0, noises
    )
    found = {cause: jnp.atleast_2d(marks).any(axis=0) for cause, marks in found.items()}
    return found | {"outliers": ordinary.stray}


def _in_population(
    binary: Array, alpha: Array, table: Table, parents: Array, noises: Noises
) -> dict[str, Array]:
    m = len(parents)
    fits, columns = fitted_equations(table, effects_of(table, parents)), table.values.T
    # Each residual is tested against each of its parents, and against their combined effect.
    tested = jnp.hstack([parents, jnp.diag(parents.sum(axis=1) > 1)]) & ~binary[:, None]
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
        "serial": m * serial < alpha,
        "heteroscedastic": rejected(spread),
        "nonlinear": rejected(bend),
    }
    if past := table.past:
        memory = memory_p_value(
            noises.residuals * jnp.atleast_2d(noises.shares > 0),
            table.shares,
            past.lags + FURTHER_LAGS,
        )
        trend, unit_root = drift_tests(
            columns.reshape(-1, m, len(past.time)),
            table.scale.reshape(-1, m),
            past.time,
            table.shares,
            table.n,
        )
        found |= {
            "serial": m * memory < alpha,
            "trend": (m * trend < alpha) & ~unit_root,
            "unit_root": unit_root,
        }
    return found
