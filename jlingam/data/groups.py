"""Reading groups: tables or series of the same variables, which share a graph."""

import dataclasses
import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

from jlingam.base.spec import Spec
from jlingam.base.tables import Tables
from jlingam.data.arrays import may_have_gaps
from jlingam.data.dataset import Dataset
from jlingam.data.fields import Gaps, Groups
from jlingam.data.kinds import with_levels
from jlingam.data.population import check_codes, population_table, rows_with_weight
from jlingam.data.recordings import by_unit, recordings
from jlingam.data.series import fewest_steps, rows_with_past, series_dataset
from jlingam.data.several import (
    check_several,
    in_fitted_order,
    joined_weights,
    naming_table,
    read_several,
)
from jlingam.data.table import Table
from jlingam.data.timeline import as_panel
from jlingam.runtime.padding import padded_length
from jlingam.runtime.precision import as_float
from jlingam.runtime.staging import Numbers, namespace
from jlingam.stats.distributions.normality import FEWEST_ROWS

_KEEP_THE_ROWS = "Drop or fill those rows, or use them with missing=True."
_FITS_OF_A_GROUP = 512  # every group pays for the padding, so there is less than for one table


def read_groups(X: Tables, spec: Spec, method: str, weights: Tables | None) -> Dataset:
    """Standardise each group on its own, and join them in one table. See `read`."""
    if spec.lags:
        return _read_groups_of_series(X, spec, method, weights)
    check_several(X, spec.group, "group", "subject")
    groups = read_several(X, spec, "group")
    spec = dataclasses.replace(spec, categorical=groups.categories)
    all_weights = joined_weights(weights, X)
    has_gaps = spec.missing and may_have_gaps(*groups.tables)

    def read_group(values: Numbers, origin: np.ndarray) -> Dataset:
        weights = None if all_weights is None else all_weights[origin]
        if weights is not None:
            values, weights, kept = rows_with_weight(
                values, weights, groups.names, has_gaps, _KEEP_THE_ROWS
            )
            origin = origin[kept]
        if len(values) < FEWEST_ROWS:
            raise ValueError(f"Too few rows: a group needs {FEWEST_ROWS}, and has {len(values)}.")
        values = check_codes(values, groups.names)
        table = population_table(
            values, groups.names, weights, has_gaps, _KEEP_THE_ROWS, pad=weights is not None
        )
        return Dataset(table, spec, groups.names, origin=origin)

    members = {}
    for label, values, origin in zip(groups.labels, groups.tables, groups.places, strict=True):
        with naming_table("group", label, len(groups.labels)):
            members[label] = read_group(values, origin)
    return with_levels(_joined(members), groups.rows)


def _read_groups_of_series(X: Any, spec: Spec, method: str, weights: Tables | None) -> Dataset:
    panel, group = as_panel(X, spec.group)
    check_several(panel, group, "group", "subject")
    stretches, names = recordings(X, spec.group)
    units = by_unit(stretches, spec.lags, fewest_steps(stretches[0].values.shape[1], spec.lags))
    if group is not None or isinstance(X, Mapping):
        units = in_fitted_order(units, spec)
    all_weights = joined_weights(weights, X)
    has_gaps = spec.missing and may_have_gaps(
        *(stretch.values for kept in units.values() for stretch in kept)
    )
    members = {}
    for label, kept in units.items():
        with naming_table("group", label, len(units)):
            members[label] = series_dataset(kept, names, spec, method, all_weights, has_gaps)
    rows = rows_with_past(list(itertools.chain(*units.values())), spec.lags)
    return with_levels(_joined(members), rows)


def _joined(members: dict[str, Dataset]) -> Dataset:
    """Make datasets that were read alike the groups of one."""
    groups = list(members.values())
    xp = namespace([group.removed for group in groups])
    return dataclasses.replace(
        groups[0],
        table=_joined_table([group.table for group in groups]),
        table_labels=tuple(members),
        origin=np.concatenate([group.origin for group in groups]),
        removed=jax.tree.map(lambda *parts: xp.stack(parts), *(group.removed for group in groups)),
    )


def _joined_table(tables: Sequence[Table]) -> Table:
    xp, c = namespace(tables), tables[0].values.shape[1]
    sizes = np.array([table.rows for table in tables], np.int32)
    n = sum(table.n for table in tables)
    length = int(sizes.max())
    if xp is np:  # the shapes of traced data are fixed in any case
        length = padded_length(length, c, fits=_FITS_OF_A_GROUP * len(tables))
    places = np.arange(length)

    def in_blocks(arrays: Sequence[Numbers]) -> Numbers:
        """Repeat each group's rows up to the common length, and lay the groups end to end."""
        return xp.concatenate(
            [xp.asarray(rows)[places % size] for rows, size in zip(arrays, sizes, strict=True)]
        )

    counts = [
        np.ones(table.rows) if table.weights is None else xp.asarray(table.weights) * table.n
        for table in tables
    ]
    is_real = (places[None] < sizes[:, None]).ravel()
    past = gaps = None
    if pasts := [table.past for table in tables if table.past]:
        past = dataclasses.replace(
            pasts[0],
            time=as_float(in_blocks([member.time for member in pasts])),
            factors=xp.stack([member.factors for member in pasts]).max(),
        )
    if all_gaps := [table.gaps for table in tables if table.gaps]:
        gaps = Gaps(
            seen=xp.asarray(in_blocks([member.seen for member in all_gaps])),
            missing_covariance=xp.stack([member.missing_covariance for member in all_gaps]),
            most=max(member.most for member in all_gaps),
        )
    return Table(
        values=as_float(in_blocks([table.values for table in tables])),
        weights=as_float(in_blocks(counts) * is_real / n),
        n=n,
        rows=int(sizes.sum()),
        scale=as_float(xp.stack([table.scale for table in tables])),
        status=xp.stack([table.status for table in tables]).max(),
        past=past,
        groups=Groups(sizes, are_tall=bool(sizes.min() > c + 1)),
        gaps=gaps,
        centre=as_float(xp.stack([table.centre for table in tables])),
    )
