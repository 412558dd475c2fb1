"""The arguments of a function that takes a table and a fit of it."""

import dataclasses

from jax.typing import ArrayLike

from jlingam.adapt.reading import trimmed
from jlingam.base.labels import Names, labels_of
from jlingam.base.status import muted
from jlingam.data.checks import Data
from jlingam.data.door import KEEP_THE_ROWS, prepare, shape_of
from jlingam.data.experiments import prepare_experiments, with_targets
from jlingam.data.groups import prepare_groups
from jlingam.data.series import prepare_series
from jlingam.data.several import is_several
from jlingam.data.table import Table
from jlingam.graphs.experiments import ExperimentsFit
from jlingam.graphs.fit import AnyGraph, Fit, Graph
from jlingam.graphs.groups import GroupsFit
from jlingam.graphs.mixed import MixedFit
from jlingam.graphs.series import SeriesFit

_TO_A_FIT: dict[type, str] = {
    GroupsFit: "Pass one group's table, and fit.of_group(label).",
    MixedFit: (
        "Its hidden causes would confound a regression on the parents. Use fit.total_effect for "
        "effects, and bootstrap for intervals."
    ),
    SeriesFit: "For a time series there are wald_test, check_assumptions and impulse_responses.",
}


def prepare_with_fit(
    X: Data,
    fit: AnyGraph,
    method: str,
    *,
    tall: bool = True,
    kinds: tuple[type[Graph], ...] = (Fit,),
    gaps: bool = False,
    trim: bool = True,
    own_rows: bool = False,
    weights: ArrayLike | None = None,
) -> tuple[Table, AnyGraph]:
    """Check ``X`` and a fit of it. The table gets the names of either, and the fit loses them.

    The method takes these ``kinds`` of fit, and perhaps a table with ``gaps``. If ``trim``, the
    rows that the fit set aside have no weight. For ``own_rows``, see `prepare`.
    """
    check_kind(fit, method, kinds)
    is_joint = _are_its_experiments(X, fit, method, kinds)
    if isinstance(fit, ExperimentsFit) and not is_joint:
        fit = fit._plain  # type: ignore[assignment]
    if weights is not None and (is_joint or isinstance(fit, SeriesFit | GroupsFit)):
        raise ValueError(f"{method} takes weights for one table only, not for a series or groups.")
    adapted = getattr(fit, "adapted", None)
    # One table may have the fit's grouping column, and those that it splits into do not.
    group = None if is_several(X) else getattr(fit, "group", None)
    if isinstance(fit, SeriesFit):
        with muted():  # the fit has said how it read the time
            table = prepare_series(X, method, fit.lagged.shape[-3], group)
    elif isinstance(fit, GroupsFit):
        table = prepare_groups(X, method, group)
    elif is_joint and isinstance(fit, ExperimentsFit):
        table = with_targets(prepare_experiments(X, method, fit.targets, group), fit.targets)
    else:
        table = prepare(
            X,
            method,
            tall=tall,
            continuous=adapted is None,
            missing=gaps and getattr(fit, "missing", None) is not None,
            weights=weights,
            own_rows=own_rows,
            remedy=KEEP_THE_ROWS if gaps else f"{method} needs complete rows: pass only those.",
        )
    names = shared_names(table.names, (*table.scale.shape[:-1], table.variables), fit)
    kind = "experiments" if is_joint else "groups"
    labels, theirs = getattr(getattr(table, kind), "labels", ()), getattr(fit, kind, ())
    if labels != theirs and set(labels) == set(theirs):
        raise ValueError(f"X has the {kind} {list(labels)}, but the fit has {list(theirs)}.")
    table = trimmed(table, adapted) if trim else table
    return dataclasses.replace(table, names=names), fit._anonymous


def _are_its_experiments(X: Data, fit: Graph, method: str, kinds: tuple[type[Graph], ...]) -> bool:
    """Tell all the tables of a fit of experiments from one, for which it is a plain `Fit`."""
    if not isinstance(fit, ExperimentsFit):
        return False
    are_several = is_several(X) or (isinstance(X, Table) and X.experiments is not None)
    if {ExperimentsFit, Graph} & set(kinds):
        has_labels = not are_several and (
            shape_of(X)[1:] != fit.order.shape or fit.group in getattr(X, "left_out", ())
        )
        return are_several or (fit.group is not None and has_labels)
    if are_several:
        raise ValueError(f"{method} takes one table. Pass one in which nothing was disturbed.")
    return False


def check_kind(fit: object, method: str, kinds: tuple[type[Graph], ...]) -> None:
    """Refuse any other kind of fit, and say what to pass instead."""
    if not isinstance(fit, kinds):
        remedy = _TO_A_FIT.get(type(fit), "Wrap a DAG's matrix with jlingam.Fit.from_adjacency.")
        raise ValueError(f"{method} needs a Fit, not a {type(fit).__name__}. {remedy}")


def shared_names(names: Names, shape: tuple[int, ...], fit: Graph) -> Names:
    """Hold a fit to a table with these ``names`` and columns, (m,) or (groups, m)."""
    m = shape[-1]
    if fit.adjacency.shape != (*shape, m):
        groups = f" in {shape[0]} groups" * (len(shape) == 2)
        raise ValueError(
            f"X has {m} columns{groups}, but the fit's matrix is {fit.adjacency.shape}."
        )
    for own in [names] if names else [tuple(map(str, range(m))), labels_of(None, m)]:
        if fit.names and fit.names != own and (names or set(fit.names) == set(own)):
            raise ValueError(f"X has the columns {list(own)}, but the fit has {list(fit.names)}.")
    return names or fit.names
