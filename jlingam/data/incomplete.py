"""Tables with missing cells."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jlingam.base.labels import Names
from jlingam.base.status import Status, status_if, worst
from jlingam.data.checks import check_collinearity, check_finite, named, standardized_columns
from jlingam.data.fields import Gaps
from jlingam.data.table import Table, padded
from jlingam.runtime.compiling import compiled
from jlingam.runtime.implicit import solved
from jlingam.runtime.padding import padded_length
from jlingam.runtime.precision import as_float
from jlingam.stats.scaling import root_mean_square, row_shares

_FEWEST_SEEN = 4
_SLOTS = 4  # a row's gaps are counted in so many, so that tables share programs


def incomplete_table(host: np.ndarray, names: Names, noisy: Any = None) -> Table:
    """Check ``host`` (n, m), whose missing cells are NaN, and fill them in."""
    (n, m), seen = host.shape, ~np.isnan(host)
    check_finite(np.where(seen, host, 0), names)
    _check_overlaps(seen, names)
    shifted = host - host[seen.argmax(axis=0), np.arange(m)][None]  # exact for a constant
    unit, scale = standardized_columns(np.where(seen, shifted, np.nanmean(shifted, axis=0)), names)
    whole = unit[seen.all(axis=1)]
    if len(whole) > 2 * m and np.ptp(whole, axis=0).all():
        check_collinearity(standardized_columns(whole, names)[0], names, noisy)
    values, weights = padded(unit, padded_length(n, m))
    most = min(m, -(-(m - int(seen.sum(axis=1).min())) // _SLOTS) * _SLOTS)
    gaps = Gaps(seen[np.arange(len(values)) % n], as_float(np.zeros((m, m))), most)
    status = jax.device_put(np.int32(0))
    table = _filled(Table(values, weights, n, n, as_float(scale), status, gaps=gaps))
    return dataclasses.replace(table, n=n, rows=n, names=names)


def traced_incomplete_table(values: Array, names: Names) -> Table:
    """As `incomplete_table`, with a status in place of each error."""
    n = len(values)
    return dataclasses.replace(solved(_traced, None, values), n=n, rows=n, names=names)


def _check_overlaps(seen: np.ndarray, names: Names) -> None:
    together = seen.T.astype(np.float32) @ seen
    if len(rare := np.flatnonzero(np.diag(together) < _FEWEST_SEEN)):
        raise ValueError(f"Fewer than {_FEWEST_SEEN} values in {named(rare, names)}: remove it.")
    for pair in np.argwhere(together < _FEWEST_SEEN):
        count = int(together[*pair])
        often = (
            f"seen together in only {count} row{'s' * (count > 1)}"
            if count
            else "never seen together"
        )
        raise ValueError(
            f"The {named(pair, names)} are {often}, so nothing tells how they relate. Remove one."
        )


@compiled()
def _traced(values: Array) -> Table:
    (n, m), seen = values.shape, ~jnp.isnan(values)
    shifted = values - values[seen.argmax(axis=0), jnp.arange(m)][None]
    deviations = jnp.where(seen, shifted - jnp.nanmean(shifted, axis=0, keepdims=True), 0)
    scale = root_mean_square(deviations)
    usable, gaps = jnp.isfinite(scale) & (scale > 0), Gaps(seen, jnp.zeros((m, m)), m)
    status = worst(
        status_if(
            ~usable.all() | (gaps.together(jnp.ones(n)) < _FEWEST_SEEN).any(), Status.SINGULAR
        ),
        status_if(jnp.isinf(values).any(), Status.NOT_FINITE),
    )
    unit = jnp.where(usable[None], deviations / scale[None], 0)
    return _filled(
        Table(unit, row_shares(n, None), n, n, jnp.where(usable, scale, 1), status, gaps=gaps)
    )


@compiled()
def _filled(table: Table) -> Table:
    return table.reweighted(table.shares, table.n)
