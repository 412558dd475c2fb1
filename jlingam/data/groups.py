"""The door for groups: tables of the same variables, which share a graph."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from jlingam.base.labels import Variable
from jlingam.base.status import is_traced
from jlingam.data.door import check_fields, complete_table
from jlingam.data.fields import Gaps, Groups, Past
from jlingam.data.refitting import opened
from jlingam.data.several import several, within
from jlingam.data.table import Table
from jlingam.runtime.padding import padded_length
from jlingam.runtime.precision import as_float
from jlingam.stats.distributions.normality import FEWEST_ROWS


def prepare_groups(X: Any, method: str, group: Variable | None) -> Table:
    """Check the groups, and make one table of them."""
    table = opened(X, lambda X: _grouped_table(X, method, group))
    check_fields(table, method, groups=True)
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
    return joined(tables, labels)


def joined(tables: Sequence[Table], labels: tuple[str, ...]) -> Table:
    """Make ``tables`` of equally weighted rows, which have the same fields, the groups of one."""
    first, xp = tables[0], jnp if is_traced(tables) else np
    sizes, c = np.array([table.rows for table in tables], np.int32), first.values.shape[1]
    n, longest = int(sizes.sum()), int(sizes.max())
    # Every group pays for the padding, so there is less than for one table.
    places = np.arange(longest if xp is jnp else padded_length(longest, c, fits=512 * len(tables)))

    def rows(arrays: list[Any]) -> Any:
        return xp.concatenate(
            [xp.asarray(a)[places % k] for a, k in zip(arrays, sizes, strict=True)]
        )

    gaps = [table.gaps for table in tables if table.gaps]
    return Table(
        as_float(rows([table.values for table in tables])),
        as_float((places[None] < sizes[:, None]).ravel() / n),
        n,
        n,
        as_float(xp.stack([table.scale for table in tables])),
        xp.stack([table.status for table in tables]).max(),
        first.names,
        first.past and Past(rows([t.past.time for t in tables if t.past]), first.past.lags),
        Groups(sizes, bool(sizes.min() > c + 1), labels),
        first.gaps
        and Gaps(
            rows([own.seen for own in gaps]),
            xp.stack([own.unseen for own in gaps]),
            max(own.most for own in gaps),
        ),
    )
