"""The door for experiments: tables of one system, and what was done to it in each."""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jlingam.base.labels import Names, Variable, index_of, listed
from jlingam.base.status import is_traced
from jlingam.data.checks import check_finite, check_shape
from jlingam.data.door import check_fields, complete_table
from jlingam.data.fields import Experiments
from jlingam.data.kinds import with_levels
from jlingam.data.refitting import opened
from jlingam.data.several import Several, check_several, several, within
from jlingam.data.table import Table
from jlingam.runtime.precision import as_float
from jlingam.stats.distributions.normality import FEWEST_ROWS

_KIND = "experiment"


def prepare_experiments(
    X: Any,
    method: str,
    targets: Any,
    group: Variable | None,
    categorical: Any = (),
    counts: bool = False,
) -> Table:
    """Check the tables and their ``targets``, and make one table of them. See also `prepare`."""

    def door(X: Any) -> Table:
        check_several(X, group, method, "that names each row's experiment, as in group='condition'")
        found = several(X, _KIND, group, categorical)
        return with_levels(_joined(found, method, targets), found.rows, found.categories, counts)

    table = opened(X, door)
    check_fields(table, method, experiments=True)
    return table


def with_targets(table: Table, targets: Any) -> Table:
    """Take ``targets`` (g, m) as stated, and look for no others."""
    assert table.experiments
    settled = dataclasses.replace(
        table.experiments, stated=targets, is_closed=jax.device_put(np.True_)
    )
    return dataclasses.replace(table, experiments=settled)


def target_masks(targets: Any, labels: Sequence[str], names: Names, m: int) -> tuple[Any, Any]:
    """Read each table's ``targets``: a mask (g, m), and which tables (g,) have theirs stated."""
    g = len(labels)
    if getattr(targets, "dtype", None) == np.bool_:
        if targets.shape != (g, m):
            raise ValueError(f"A mask of targets must have shape {(g, m)}, not {targets.shape}.")
        return targets if is_traced(targets) else np.asarray(targets), np.ones(g, bool)
    if targets is None:
        targets = [[], *[None] * (g - 1)]
    elif isinstance(targets, Mapping):
        by_label = {str(label): own for label, own in targets.items()}
        if unknown := [label for label in by_label if label not in labels]:
            raise ValueError(
                f"targets names the {_KIND} {unknown[0]!r}, but there are only {listed(labels)}."
            )
        targets = [by_label.get(label) for label in labels]
    if isinstance(targets, str) or not hasattr(targets, "__len__") or is_traced(targets):
        raise ValueError(
            "targets must be a list or a dict that gives each table its variables, such as "
            "[[], ['dose'], None]; or a mask (tables, variables), which alone may be traced."
        )
    if len(targets) != g:
        raise ValueError(
            f"targets has {len(targets)} entries for {g} tables. Give each table one: its "
            "variables, [] for none, or None if they are unknown."
        )
    stated = np.zeros((g, m), bool)
    for row, label, own in zip(stated, labels, targets, strict=True):
        with within(f"the targets of {_KIND}", label, g):
            row[[index_of(variable, names, m) for variable in _variables(own)]] = True
    return stated, np.array([own is not None for own in targets])


def _variables(own: Any) -> list[Any]:
    own = own.tolist() if hasattr(own, "tolist") else own
    found = list(own) if isinstance(own, Iterable) and not isinstance(own, str) else [own]
    if any(isinstance(variable, bool | np.bool_) for variable in found):
        raise ValueError("Give names or positions; a mask must be one array (tables, variables).")
    return [] if own is None else found


def _joined(found: Several, method: str, targets: Any) -> Table:
    parts, names, labels, places, categories = found
    for label, values in zip(labels, parts, strict=True):
        with within(_KIND, label, len(parts)):
            if not len(values):
                raise ValueError("The table has no rows.")
            if not is_traced(values):
                check_finite(np.asarray(values), names, "")
    (g, m), sizes = (len(parts), parts[0].shape[1]), np.array(list(map(len, parts)), np.int32)
    stated, is_known = target_masks(targets, labels, names, m)
    if sizes.max() < FEWEST_ROWS:
        raise ValueError(f"Too few rows: one table needs {FEWEST_ROWS}, and has {sizes.max()}.")
    values = (jnp if is_traced(parts) else np).concatenate(parts)
    check_shape(values.shape, method, False)
    table, xp = complete_table(values, names, ""), jnp if is_traced(parts, stated) else np
    # A few rows can agree by chance.
    held = xp.stack([(own == own[:1]).all(axis=0) for own in parts])
    held &= sizes[:, None] >= xp.where(stated, 2, FEWEST_ROWS)
    if categories:  # and many can, if they have a common level
        usual = xp.stack([(values == own[:1]).mean(axis=0) for own in parts])
        held &= stated | (usual ** sizes[:, None] < 1 / (g * m * len(values)))
    # Beforehand, any one variable is as likely to be a table's unknown target as none is, and
    # among the tables that have theirs stated, one side effect is as likely as none.
    doubt = as_float(2 * np.log(np.where(is_known, g * m, m)))
    source = np.resize(np.repeat(np.arange(g, dtype=np.int32), sizes), len(table.values))
    base = _bases(stated, held, is_known, sizes, xp)
    fields = jax.device_put((source, sizes, stated, held, base, doubt, np.False_))
    tried = Experiments(*fields, labels)  # type: ignore[call-arg]
    return dataclasses.replace(table, experiments=tried, origin=np.concatenate(places))


def _bases(stated: Any, held: Any, is_known: np.ndarray, sizes: np.ndarray, xp: Any) -> Any:
    """Choose the first table with no targets, or else the largest that is likely undisturbed."""
    first = np.arange(len(sizes), 0, -1) / (len(sizes) + 1)
    is_reference = is_known & ~stated.any(axis=1) & (sizes >= FEWEST_ROWS)
    merit = xp.where(is_reference, 2 + first, is_known + (sizes + first) / (sizes.max() + 1))
    best = xp.argmax(merit[:, None] - 4 * stated - 8 * held, axis=0)
    return np.arange(len(sizes))[:, None] == best[None]
