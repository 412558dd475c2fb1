"""Reading experiments: tables of one system, and what was done to it in each."""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence, Sized
from typing import Any, Literal

import jax
import numpy as np
from jax import Array

from jlingam.base.categories import Categories
from jlingam.base.labels import Names, Variable, index_of, listed
from jlingam.base.notices import notify
from jlingam.base.spec import Spec
from jlingam.base.tables import Tables
from jlingam.data.checks import check_shape
from jlingam.data.controls import labelled_controls, no_control, preference
from jlingam.data.dataset import Dataset
from jlingam.data.fields import Experiments
from jlingam.data.kinds import with_levels
from jlingam.data.population import check_cells, check_codes, population_table
from jlingam.data.several import Several, check_several, naming_table, read_several
from jlingam.data.table import Table
from jlingam.runtime.precision import as_float
from jlingam.runtime.staging import Numbers, may_be_nonzero, namespace
from jlingam.stats.distributions.normality import FEWEST_ROWS

_OfOneTable = Variable | Iterable[Variable] | None
Targets = Sequence[_OfOneTable] | Mapping[Variable, _OfOneTable] | Numbers | Literal["find"] | None

# A screen has so many tables at least, and in a typical one at most so many rows for each of them.
_FEWEST_TABLES, _ROWS_PER_TABLE = 10, 5

_HOW_TO_STATE = (
    "targets must be a list or a dict that gives each table its variables, such as "
    "[[], ['dose'], None]; a mask (tables, variables), which alone may be traced; or 'find'."
)


def read_experiments(X: Tables, spec: Spec, method: str, targets: Targets) -> Dataset:
    """Lay the tables end to end, and standardise them as one. See `read`."""
    one_row_each = " If each row of an array is an experiment, pass X[:, None]."
    check_several(X, spec.group, "experiment", "condition", one_row_each)
    parts = read_several(X, spec, "experiment")
    for label, values in zip(parts.labels, parts.tables, strict=True):
        with naming_table("experiment", label, len(parts.labels)):
            if not len(values):
                raise ValueError("The table has no rows.")
            check_cells(values, parts.names)
    g, m = len(parts.tables), parts.tables[0].shape[1]
    is_ordered = spec.group is None  # the tables of one frame come in the order of its rows
    sizes = np.array(list(map(len, parts.tables)), np.int32)
    is_screen = _is_screen(sizes, spec, parts.categories)
    if not spec.labels:  # or else they are a fit's own
        if is_screen:
            targets = _with_named_targets(targets, parts.labels, parts.names)
        targets = _with_control(targets, parts.labels, is_ordered)
    stated, is_known = target_masks(targets, parts.labels, parts.names, m)
    if not is_ordered:
        _check_control(stated, is_known, parts.labels)

    values = namespace(parts.tables).concatenate(parts.tables)
    check_shape(values.shape, method, False)
    held = _held_variables(parts, values, sizes, stated)
    values = check_codes(values, parts.names, ignored=held[np.repeat(np.arange(g), sizes)])
    table = population_table(values, parts.names)
    ranks = preference(parts.labels, sizes, is_ordered)
    may_be_control = is_screen | (sizes >= FEWEST_ROWS)
    base = _base_tables(stated, held, is_known, may_be_control, sizes, ranks)
    source = np.resize(np.repeat(np.arange(g, dtype=np.int32), sizes), len(table.values))
    experiments = Experiments(
        source=jax.device_put(source),
        sizes=jax.device_put(sizes),
        stated=jax.device_put(stated),
        held=jax.device_put(held),
        base=jax.device_put(base),
        # Beforehand, any one variable is as likely to be a table's unknown target as none is, and
        # among the tables that have theirs stated, one side effect is as likely as none.
        target_penalty=as_float(2 * np.log(np.where(is_known, g * m, m))),
        is_closed=jax.device_put(np.False_),
        is_screen=is_screen,
        has_replicates=not is_screen or bool(sizes.max() > 1),
    )
    table = dataclasses.replace(table, experiments=experiments)
    spec = dataclasses.replace(spec, categorical=parts.categories)
    data = Dataset(table, spec, parts.names, parts.labels, np.concatenate(parts.places))
    return data if is_screen else with_levels(data, parts.rows)


def with_targets(table: Table, targets: Array) -> Table:
    """Take ``targets`` (g, m) as stated, and look for no others."""
    assert table.experiments
    settled = dataclasses.replace(
        table.experiments, stated=targets, is_closed=jax.device_put(np.True_)
    )
    return dataclasses.replace(table, experiments=settled)


def target_masks(
    targets: Targets, labels: Sequence[str], names: Names, m: int
) -> tuple[Numbers, np.ndarray]:
    """Return the stated ``targets`` (g, m), and mark the tables (g,) that have theirs stated."""
    g = len(labels)
    if isinstance(targets, np.ndarray | Array) and targets.dtype == bool:
        if targets.shape != (g, m):
            raise ValueError(f"A mask of targets must have shape {(g, m)}, not {targets.shape}.")
        return namespace(targets).asarray(targets), np.ones(g, bool)

    by_table = _listed_by_table(targets, labels)
    stated = np.zeros((g, m), bool)
    for row, label, of_table in zip(stated, labels, by_table, strict=True):
        with naming_table("the targets of experiment", label, g):
            row[[index_of(variable, names, m) for variable in _variables(of_table)]] = True
    return stated, np.array([of_table is not None for of_table in by_table])


def _is_screen(sizes: np.ndarray, spec: Spec, categories: Categories | None) -> bool:
    """Tell whether the tables are too small to be fitted by their own rows, or many and small."""
    has_categories = bool(categories and categories.are_stated)
    if sizes.max() >= FEWEST_ROWS:
        are_many_and_small = len(sizes) >= _FEWEST_TABLES and np.median(
            sizes
        ) <= _ROWS_PER_TABLE * len(sizes)
        return bool(are_many_and_small and spec.finds_kinds and not has_categories)
    if has_categories:
        raise ValueError(
            f"Too few rows for categories: one table needs {FEWEST_ROWS}, and has {sizes.max()}."
        )
    return True


def _with_named_targets(targets: Targets, labels: Sequence[str], names: Names) -> Targets:
    """Give each table that ``targets`` leaves out the variables that its label names, as "a+b"."""
    if not names or not (isinstance(targets, Mapping) or _is_to_find(targets)):
        return targets
    stated = {str(k): v for k, v in targets.items()} if isinstance(targets, Mapping) else {}
    named: dict[Variable, _OfOneTable] = {}
    for label in labels:
        variables = [label] if label in names else [part.strip() for part in label.split("+")]
        if label not in stated and set(variables) <= set(names):
            named[label] = variables
    if not named:
        return targets
    notify("An experiment whose label names a variable was taken to have that as its target.")
    return named | stated


def _is_to_find(targets: Targets) -> bool:
    return isinstance(targets, str) and targets == "find"


def _with_control(targets: Targets, labels: Sequence[str], is_ordered: bool) -> Targets:
    """Give no targets to the tables that are labelled as the control, unless some have none."""
    if not (_is_to_find(targets) or isinstance(targets, Mapping)):
        return targets if is_ordered else _by_number(targets, labels)
    stated = targets if isinstance(targets, Mapping) else {}
    given: dict[Variable, _OfOneTable] = {str(label): value for label, value in stated.items()}
    if any(of_table is not None and not _variables(of_table) for of_table in given.values()):
        return given
    controls = labelled_controls([label for label in labels if label not in given], is_ordered)
    if _is_to_find(targets) and is_ordered and not controls:
        controls = [labels[0]]
    return given | dict.fromkeys(controls, ())


def _by_number(targets: Any, labels: Sequence[str]) -> Targets:
    """Take a list or a mask of ``targets`` for the tables of a frame, if their labels index it."""
    if isinstance(targets, str) or not hasattr(targets, "__len__"):
        raise ValueError(_HOW_TO_STATE)
    if set(labels) != set(map(str, range(len(targets)))):
        raise ValueError(
            "A list or a mask of targets would depend on the order of the rows. With group=, give "
            f"a dict by label, such as targets={{{min(labels)!r}: [...], ...}}."
        )
    numbers = list(map(int, labels))
    return (
        targets[np.array(numbers)] if hasattr(targets, "shape") else [targets[k] for k in numbers]
    )


def _check_control(stated: Numbers, is_known: np.ndarray, labels: Sequence[str]) -> None:
    """Ask for the control if no table is known to spare a variable, and several might."""
    if np.sum(~is_known) > 1 and stated[is_known].all(axis=0).any():
        raise no_control(np.array(labels)[~is_known].tolist())


def _listed_by_table(targets: Targets, labels: Sequence[str]) -> list[_OfOneTable]:
    if isinstance(targets, str) or not isinstance(targets, Sized):
        raise ValueError(_HOW_TO_STATE)
    if isinstance(targets, Mapping):
        by_label = {str(label): of_table for label, of_table in targets.items()}
        if unknown := [label for label in by_label if label not in labels]:
            raise ValueError(
                f"targets names the experiment {unknown[0]!r}, but there are only {listed(labels)}."
            )
        return [by_label.get(label) for label in labels]
    if namespace(targets) is not np:
        raise ValueError(_HOW_TO_STATE)
    if len(targets) != len(labels):
        raise ValueError(
            f"targets has {len(targets)} entries for {len(labels)} tables. Give each table one: "
            "its variables, [] for none, or None if they are unknown."
        )
    return list(targets)


def _variables(of_table: _OfOneTable) -> list[Variable]:
    if of_table is None:
        return []
    plain = of_table.tolist() if hasattr(of_table, "tolist") else of_table
    variables = (
        [plain] if isinstance(plain, str) or not isinstance(plain, Iterable) else list(plain)
    )
    if any(isinstance(variable, bool | np.bool_) for variable in variables):
        raise ValueError("Give names or positions; a mask must be one array (tables, variables).")
    return variables


def _held_variables(parts: Several, values: Numbers, sizes: np.ndarray, stated: Numbers) -> Numbers:
    """Mark the variables (g, m) that have one value in a table, too surely for chance."""
    xp = namespace(values, stated)
    held = xp.stack([(rows == rows[:1]).all(axis=0) for rows in parts.tables])
    held &= sizes[:, None] >= xp.where(stated, 2, FEWEST_ROWS)
    if not may_be_nonzero(held & ~stated).any():
        return held
    # Many rows can agree by chance, if they have a common level or are mostly zero.
    frequency = xp.stack([(values == rows[:1]).mean(axis=0) for rows in parts.tables])
    return held & (stated | (frequency ** sizes[:, None] < 1 / (held.size * len(values))))


def _base_tables(
    stated: Numbers,
    held: Numbers,
    is_known: np.ndarray,
    may_be_control: np.ndarray,
    sizes: np.ndarray,
    ranks: np.ndarray,
) -> Numbers:
    """Mark for each variable the table (g, m) that is taken to show it undisturbed.

    That is one with no targets, or else the largest, preferably one whose targets are known; the
    ``ranks`` (g,) break ties. A table that has the variable as a target comes after all those, and
    one that holds it last.
    """
    xp = namespace(stated, held)
    is_control = is_known & ~stated.any(axis=1) & may_be_control
    largeness = (sizes + ranks) / (sizes.max() + 1)
    merit = xp.where(is_control, 2 + ranks, xp.where(is_known, 1, 0) + largeness)
    best = xp.argmax(merit[:, None] - xp.where(stated, 4, 0) - xp.where(held, 8, 0), axis=0)
    return np.arange(len(sizes))[:, None] == best[None]
