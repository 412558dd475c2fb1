"""Tables with missing cells, which EM fills in under a Gaussian model."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jlingam.base.labels import Names
from jlingam.base.status import Status, status_if, worst
from jlingam.data.checks import (
    check_collinearity,
    check_finite,
    name_columns,
    standardized_columns,
)
from jlingam.data.fields import Gaps
from jlingam.data.table import Table, centre_at, padded
from jlingam.runtime.compiling import compiled
from jlingam.runtime.padding import padded_length
from jlingam.runtime.precision import as_float
from jlingam.stats.scaling import root_mean_square, weights_or_equal

_FEWEST_SEEN = 4
_GAPS_ROUNDED_TO = 4  # the most gaps in a row is part of a shape, and tables should share programs


def incomplete_table(values: np.ndarray, names: Names, noisy: np.ndarray | None) -> Table:
    """Check ``values`` (n, m), whose missing cells are NaN, and fill them in. See `population`."""
    n, m = values.shape
    seen = ~np.isnan(values)
    check_finite(np.where(seen, values, 0), names)
    _check_overlaps(seen, names)
    shifted = values - values[seen.argmax(axis=0), np.arange(m)][None]  # exact for a constant
    unit, scale = standardized_columns(np.where(seen, shifted, np.nanmean(shifted, axis=0)), names)
    complete = unit[seen.all(axis=1)]
    if len(complete) > 2 * m and np.ptp(complete, axis=0).all():
        check_collinearity(standardized_columns(complete, names)[0], names, noisy)

    rows, weights = padded(unit, padded_length(n, m))
    most_gaps = m - int(seen.sum(axis=1).min())
    most_gaps = min(m, most_gaps + -most_gaps % _GAPS_ROUNDED_TO)
    gaps = Gaps(seen[np.arange(len(rows)) % n], as_float(np.zeros((m, m))), most_gaps)
    status, centre = jax.device_put(np.int32(0)), centre_at(np.nanmean(values, axis=0))
    return _filled(Table(rows, weights, n, n, as_float(scale), status, gaps=gaps, centre=centre))


@compiled()
def traced_incomplete_table(values: Array) -> Table:
    """As `incomplete_table`, with a status in place of each error."""
    n, m = values.shape
    seen = ~jnp.isnan(values)
    shifted = values - values[seen.argmax(axis=0), jnp.arange(m)][None]
    deviations = jnp.where(seen, shifted - jnp.nanmean(shifted, axis=0, keepdims=True), 0)
    scale = root_mean_square(deviations)
    usable = jnp.isfinite(scale) & (scale > 0)
    gaps = Gaps(seen, jnp.zeros((m, m)), m)
    seldom_together = (gaps.together(jnp.ones(n)) < _FEWEST_SEEN).any()
    status = worst(
        status_if(~usable.all() | seldom_together, Status.SINGULAR),
        status_if(jnp.isinf(values).any(), Status.NOT_FINITE),
    )
    unit = jnp.where(usable[None], deviations / scale[None], 0)
    scale = jnp.where(usable, scale, 1)
    weights, centre = weights_or_equal(n, None), centre_at(jnp.nanmean(values, axis=0))
    return _filled(Table(unit, weights, n, n, scale, status, gaps=gaps, centre=centre))


def _check_overlaps(seen: np.ndarray, names: Names) -> None:
    together = seen.T.astype(np.float32) @ seen
    if len(rare := np.flatnonzero(np.diag(together) < _FEWEST_SEEN)):
        raise ValueError(
            f"Fewer than {_FEWEST_SEEN} values in {name_columns(rare, names)}: remove it."
        )
    for pair in np.argwhere(together < _FEWEST_SEEN):
        count = int(together[*pair])
        rows = "1 row" if count == 1 else f"{count} rows"
        how_often = f"seen together in only {rows}" if count else "never seen together"
        raise ValueError(
            f"The {name_columns(pair, names)} are {how_often}, so nothing tells how they relate. "
            "Remove one."
        )


@compiled()
def _filled(table: Table) -> Table:
    return table.reweighted(table.row_weights, table.n)
