"""The door for groups: tables or series of the same variables, which share a graph."""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jlingam.base.status import is_traced
from jlingam.data.door import check_fields, counted_rows, may_have_gaps, population
from jlingam.data.fields import Gaps, Groups
from jlingam.data.kinds import with_levels
from jlingam.data.recordings import by_unit, recordings
from jlingam.data.refitting import opened
from jlingam.data.series import Layout, check_lags, fewest_steps, for_rows, series_table
from jlingam.data.several import Several, check_several, row_weights, several, within
from jlingam.data.table import Table
from jlingam.data.timeline import as_panel
from jlingam.runtime.padding import padded_length
from jlingam.runtime.precision import as_float
from jlingam.stats.distributions.normality import FEWEST_ROWS

_KEEP_THE_ROWS = "Drop or fill those rows, or use them with missing=True."
_COLUMN = "that groups its rows, as in group='subject'"


def prepare_groups(
    X: Any, method: str, layout: Layout, categorical: Any = (), counts: bool = False
) -> Table:
    """Check the groups, and make one table of them. The last two are as in `prepare`."""
    if layout.lags != 0:
        check_lags(layout.lags)
    elif np.size(layout.periods) or np.size(layout.drivers):
        raise ValueError("periods and drivers are for time series, so they need lags.")
    if layout.lags and categorical is not None and np.size(categorical):
        raise ValueError("A time series cannot have categories. Leave out lags, or categorical.")

    def door(X: Any) -> Table:
        if layout.lags:
            return _joined(_series(X, method, layout))
        check_several(X, layout.group, method, _COLUMN)
        found = several(X, "group", layout.group, categorical)
        return with_levels(_joined(_tables(X, found, layout)), found.rows, found.categories, counts)

    table = opened(X, door, layout.weights)
    check_fields(table, method, lags=layout.lags, groups=True, gaps=layout.missing)
    return table


def _tables(X: Any, found: Several, layout: Layout) -> dict[str, Table]:
    parts, names, labels, places, _ = found
    weights, has_gaps = row_weights(layout.weights, X), layout.missing and may_have_gaps(*parts)
    tables = {}
    for label, values, origin in zip(labels, parts, places, strict=True):
        with within("group", label, len(parts)):
            own = None if weights is None else weights[origin]
            if own is not None:
                values, own, left = counted_rows(values, own, names, has_gaps, _KEEP_THE_ROWS)
                origin = origin[left]
            if len(values) < FEWEST_ROWS:
                raise ValueError(
                    f"Too few rows: a group needs {FEWEST_ROWS}, and has {len(values)}."
                )
            table = population(
                values, names, own, has_gaps, _KEEP_THE_ROWS, weighted=own is not None
            )
        tables[label] = dataclasses.replace(table, origin=origin)
    return tables


def _series(X: Any, method: str, layout: Layout) -> dict[str, Table]:
    check_several(*as_panel(X, layout.group), method, _COLUMN)
    found, names = recordings(X, layout.group)
    units = by_unit(found, layout.lags, fewest_steps(found[0].values.shape[1], layout.lags))
    layout, tables = for_rows(layout, X, list(itertools.chain(*units.values()))), {}
    for label, kept in units.items():
        with within("group", label, len(units)):
            tables[label] = series_table(kept, names, method, layout)
    return tables


def _joined(members: dict[str, Table]) -> Table:
    """Make tables that have the same fields the groups of one."""
    tables = list(members.values())
    first, xp = tables[0], jnp if is_traced(tables) else np
    sizes, c = np.array([table.rows for table in tables], np.int32), first.values.shape[1]
    n, longest = sum(table.n for table in tables), int(sizes.max())
    # Every group pays for the padding, so there is less than for one table.
    places = np.arange(longest if xp is jnp else padded_length(longest, c, fits=512 * len(tables)))

    def rows(arrays: Sequence[Any]) -> Any:
        return xp.concatenate(
            [xp.asarray(a)[places % k] for a, k in zip(arrays, sizes, strict=True)]
        )

    counts = rows(
        [np.ones(t.rows) if t.weights is None else xp.asarray(t.weights) * t.n for t in tables]
    )
    gaps = [table.gaps for table in tables if table.gaps]
    past = None
    if pasts := [table.past for table in tables if table.past]:
        time, factors = rows([own.time for own in pasts]), xp.stack([own.factors for own in pasts])
        past = dataclasses.replace(pasts[0], time=time, factors=factors.max())
    return Table(
        as_float(rows([table.values for table in tables])),
        as_float(counts * (places[None] < sizes[:, None]).ravel() / n),
        n,
        int(sizes.sum()),
        as_float(xp.stack([table.scale for table in tables])),
        xp.stack([table.status for table in tables]).max(),
        first.names,
        past,
        Groups(sizes, bool(sizes.min() > c + 1), tuple(members)),
        first.gaps
        and Gaps(
            rows([own.seen for own in gaps]),
            xp.stack([own.unseen for own in gaps]),
            max(own.most for own in gaps),
        ),
        origin=np.concatenate([table.origin for table in tables]),
        removed=jax.tree.map(lambda *own: xp.stack(own), *(table.removed for table in tables)),
    )
