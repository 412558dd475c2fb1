"""The door for groups: tables of the same variables, which share a graph."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jlingam.base.labels import Variable
from jlingam.base.status import is_traced
from jlingam.data.door import check_layout, complete_table
from jlingam.data.layouts import Groups
from jlingam.data.sealed import opened
from jlingam.data.several import several, within
from jlingam.data.table import Table
from jlingam.runtime.padding import padded_length
from jlingam.runtime.precision import as_float
from jlingam.stats.distributions.normality import FEWEST_ROWS


def prepare_groups(X: Any, method: str, group: Variable | None) -> Table:
    """Check the groups, and make one table with the layout `Groups`."""
    table = opened(X, lambda X: _grouped_table(X, method, group))
    check_layout(table, method, Groups)
    return table


def _grouped_table(X: Any, method: str, group: Variable | None) -> Table:
    parts, names, labels = several(X, "group", group)
    if len(parts) < 2 and group is None and len(getattr(X, "shape", ())) == 2:
        raise ValueError(
            f"{method} takes a list of tables, or one table and the column that groups its rows, "
            "as in group='subject'."
        )
    tables = []
    for label, values in zip(labels, parts, strict=True):
        with within("group", label, len(parts)):
            if len(values) < FEWEST_ROWS:
                raise ValueError(
                    f"Too few rows: a group needs {FEWEST_ROWS}, and has {len(values)}."
                )
            tables.append(complete_table(values, names, "", weighted=False))
    sizes, m = np.array([table.rows for table in tables], np.int32), parts[0].shape[1]
    n, xp = int(sizes.sum()), jnp if is_traced(tables) else np
    # Every group pays for the padding, so there is less than for one table.
    longest = int(sizes.max())
    places = np.arange(longest if xp is jnp else padded_length(longest, m, fits=512 * len(parts)))
    values = xp.concatenate([xp.asarray(table.values)[places % table.rows] for table in tables])
    weights = (places[None] < sizes[:, None]).ravel() / n
    scale = xp.stack([xp.asarray(table.scale) for table in tables])
    status = xp.stack([xp.asarray(table.status) for table in tables]).max()
    layout = Groups(sizes, bool(sizes.min() > m + 1), labels)
    return Table(
        as_float(values), as_float(weights), n, n, as_float(scale), status, names, None, layout
    )
