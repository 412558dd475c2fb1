"""ICA-LiNGAM: Algorithm A of Shimizu, Hoyer, Hyvärinen and Kerminen (2006)."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jlingam.base.checks import as_key, check_function
from jlingam.base.compiling import compiled
from jlingam.base.result import static
from jlingam.base.status import blank_if_invalid, worst
from jlingam.data import Data, Table, prepare
from jlingam.discovery.resampler import WeightedResampler
from jlingam.graphs.fit import Fit, finished
from jlingam.graphs.orders import EXACT_VARIABLES, assign_rows, best_order, precedence
from jlingam.stats import ica
from jlingam.stats.arrays import small_matmul
from jlingam.stats.contrasts import Contrast, log_cosh
from jlingam.stats.ica_resamples import separate_resamples
from jlingam.stats.linalg import solve
from jlingam.stats.resampling import draw_rows
from jlingam.stats.rotation import Search

OrderRule = Callable[[Array], Array]

_ROTATIONS_IN_STOCK = 128


def ica_lingam(
    X: Data,
    *,
    key: Array | None = None,
    restarts: int = ica.RESTARTS,
    contrast: Contrast = log_cosh,
    order: OrderRule = best_order,
    standardize: bool = True,
    tolerance: float = ica.TOLERANCE,
    max_iterations: int = ica.MAX_ITERATIONS,
) -> Fit:
    """Estimate a causal order and effects by ICA (Shimizu et al. 2006, Algorithm A).

    Effects against the order are zero, and the rest are unpruned; see `prune_by_tests`.

    Args:
        X: (n, m) with n > m + 1.
        key: seeds ICA's random starts. Without one the starts are fixed.
        restarts: how many starts to run; the best objective is kept.
        contrast: ICA's contrast function.
        order: step 5, from a matrix of effects (m, m) to an order (m,). Algorithm C is
            `jlingam.graphs.threshold_order`.
        standardize: compare effects in standard deviations in steps 2 and 5. With ``False``,
            as in the paper, the graph depends on the columns' units.
        tolerance: see `jlingam.stats.fastica`.
        max_iterations: see `jlingam.stats.fastica`.

    Example:
        >>> cause, noise = jax.random.laplace(jax.random.key(0), (2, 1000))
        >>> ica_lingam(jnp.stack([2 * cause + noise, cause], axis=1)).order.tolist()
        [1, 0]
    """
    search = ica.checked_search(contrast, restarts, tolerance, max_iterations)
    check_function("order", order, "jlingam.graphs.best_order")
    table = prepare(X, "ica_lingam")
    fit = _fit(table._anonymous, as_key(key), restarts, search, order, standardize)
    return finished(fit, table.names, "ica_lingam")


@compiled("restarts", "search", "rule", "standardize", one_core=True)
def _fit(
    table: Table, key: Array, restarts: int, search: Search, rule: OrderRule, standardize: bool
) -> Fit:
    found = ica.separate(table.values, key, restarts, search)
    units = jnp.ones_like(table.scale) if standardize else 1 / table.scale
    fit, rows = _graph(table, found.unmixing, found.status, units, rule)
    matched = dataclasses.replace(
        found, unmixing=found.unmixing[rows] / table.scale[None, :], signs=found.signs[rows]
    )
    return dataclasses.replace(fit, ica=matched)


def _graph(
    table: Table, unmixing: Array, status: Array, units: Array, rule: OrderRule
) -> tuple[Fit, Array]:
    """Steps 2 to 5, with costs measured after dividing the table's columns by ``units`` (m,).

    Returns the fit, and the row of ``unmixing`` (m, m) that belongs to each variable.
    """
    size = jnp.abs(jnp.nan_to_num(unmixing * units[None, :]))
    rows = assign_rows(size.max() / jnp.maximum(size, 1e-20 * size.max() + 1e-30))
    matched = unmixing[rows]
    effects = jnp.eye(len(rows)) - matched / jnp.diag(matched)[:, None]
    order = rule(effects * units[None, :] / units[:, None])
    status = worst(table.status, status)
    adjacency = table.in_data_units(jnp.where(precedence(order), effects, 0))
    return Fit(blank_if_invalid(adjacency, status), order, status), rows


class ICAResampler(WeightedResampler):
    """`ica_lingam` on resamples, which are drawn from the table's independent components."""

    unmixing: Array  # (m, m) from the standardised table to its components
    mixing: Array  # (m, m) the inverse
    rotations: Array  # (stock, m, m) to draw starts from, since making one costs as much as a fit
    restarts: int = static()
    search: Search = static()
    rule: OrderRule = static()
    standardize: bool = static()

    def footprint(self, size: int) -> int:
        n, m = self.table.values.shape
        return n * (m + 3) // 2 + 16 * m * m + m * 2 ** min(m, EXACT_VARIABLES)

    def fits(self, seeds: Array, size: Array) -> Fit:
        def starts(seed: Array) -> Array:
            return self.rotations[draw_rows(~seed, len(self.rotations), jnp.arange(self.restarts))]

        def graph(unmixing: Array, covariance: Array, status: Array) -> Fit:
            units = 1 / self.table.scale
            if self.standardize:
                units = jnp.sqrt(jnp.sum(small_matmul(self.mixing, covariance) * self.mixing, 1))
            unmixing = small_matmul(unmixing, self.unmixing)
            return _graph(self.table, unmixing, status, units, self.rule)[0]

        sources = self.unmixing @ self.table.values.T
        found = separate_resamples(sources, seeds, size, jax.vmap(starts)(seeds), self.search)
        return jax.vmap(graph)(*found)


def ica_resampler(table: Table, fit: Fit, key: Array, **options: Any) -> WeightedResampler:
    """Return the tuned path for the bootstraps."""
    assert fit.ica is not None
    return ICAResampler(
        table._anonymous,
        *_components(table.scale, fit.ica.unmixing, key),
        restarts=options["restarts"],
        search=Search(options["contrast"], options["tolerance"], options["max_iterations"]),
        rule=options["order"],
        standardize=options["standardize"],
    )


@compiled()
def _components(scale: Array, unmixing: Array, key: Array) -> tuple[Array, Array, Array]:
    unmixing = unmixing * scale[None, :]
    rotations = ica.random_rotations(key, _ROTATIONS_IN_STOCK, len(unmixing))
    return unmixing, solve(unmixing, jnp.eye(len(unmixing))), rotations
