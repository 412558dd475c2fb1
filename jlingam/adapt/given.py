"""The arguments of a function that takes a table and a fit of it."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jlingam.adapt.reading import trimmed
from jlingam.base.labels import Names, column_names, labels_of
from jlingam.base.status import is_traced, muted
from jlingam.data.checks import Data
from jlingam.data.door import KEEP_THE_ROWS, prepare, shape_of
from jlingam.data.experiments import prepare_experiments, with_targets
from jlingam.data.groups import prepare_groups
from jlingam.data.series import Layout, prepare_series
from jlingam.data.several import is_several, parts_of
from jlingam.data.table import Table
from jlingam.graphs.experiments import ExperimentsFit
from jlingam.graphs.fit import AnyGraph, Fit, Graph, refuse_categories
from jlingam.graphs.groups import GroupsFit
from jlingam.graphs.mixed import MixedFit
from jlingam.graphs.series import SeriesFit

_TO_A_FIT: dict[type, str] = {
    GroupsFit: "Pass one group's table, and fit.of_group(label).",
    MixedFit: (
        "Its hidden causes would confound a regression on the parents. Use fit.total_effect for "
        "effects, and bootstrap for intervals."
    ),
    SeriesFit: "For a time series there are wald_test, residuals and impulse_responses.",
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
    categories: bool = False,
) -> tuple[Table, AnyGraph]:
    """Check ``X`` and a fit of it. The table gets the names of either, and the fit loses them.

    The method takes these ``kinds`` of fit, and perhaps ``gaps`` or ``categories``. If ``trim``,
    the rows that the fit set aside have no weight. For ``own_rows``, see `prepare`.
    """
    check_kind(fit, method, kinds, categories=categories)
    is_joint = _are_its_experiments(X, fit, method, kinds)
    if isinstance(fit, ExperimentsFit) and not is_joint:
        fit = fit._plain  # type: ignore[assignment]
    if weights is not None and is_joint:
        raise ValueError(f"{method} takes no weights for experiments, since the fit took none.")
    adapted = getattr(fit, "adapted", None)
    layout = layout_of(X, fit)._replace(weights=weights)
    coding, mechanisms = (getattr(fit, name, None) for name in ("categories", "mechanisms"))
    check_column_order(X, fit)
    levels: dict[str, Any] = {"categorical": coding, "counts": bool(mechanisms and adapted)}
    if isinstance(fit, GroupsFit | SeriesFit):
        with muted():  # the fit has said how it read the time
            if isinstance(fit, GroupsFit):
                table = prepare_groups(X, method, layout, **levels)
            else:
                table = prepare_series(X, method, layout)
    elif isinstance(fit, ExperimentsFit):
        table = prepare_experiments(X, method, fit.targets, layout.group, **levels)
        table = with_targets(table, fit.targets)
    else:
        table = prepare(
            X,
            method,
            tall=tall,
            continuous=adapted is None,
            missing=gaps and layout.missing,
            weights=weights,
            own_rows=own_rows,
            remedy=KEEP_THE_ROWS if gaps else f"{method} needs complete rows: pass only those.",
            **levels,
        )
    names = shared_names(table.names, (*table.scale.shape[:-1], table.variables), fit)
    kind = "experiments" if is_joint else "groups"
    labels, theirs = getattr(getattr(table, kind), "labels", ()), getattr(fit, kind, ())
    if labels != theirs and set(labels) == set(theirs):
        raise ValueError(f"X has the {kind} {list(labels)}, but the fit has {list(theirs)}.")
    if not (coding or mechanisms):
        table = dataclasses.replace(table, levels=None)
    kept = trimmed(table, adapted) if trim else table
    kept = kept if categories else dataclasses.replace(kept, levels=None)  # a count is a number too
    return dataclasses.replace(
        kept, names=names, categories=coding, origin=table.origin
    ), fit._anonymous


def by_origin(values: Array, table: Table, X: Data, fill: float) -> Any:
    """Lay ``values`` (r, ...) of a table's rows out as those of ``X``, and ``fill`` the rest."""
    sizes = np.atleast_1d(table.groups.sizes if table.groups else table.rows)
    real = np.arange(len(values) // len(sizes))[None] < sizes[:, None]
    origin = np.arange(table.rows) if table.origin is None else table.origin
    sources = np.full(sum(np.shape(part)[0] for part in parts_of(X).values()), len(values))
    sources[origin] = np.flatnonzero(real)
    xp = jnp if is_traced(values) else np
    return xp.concatenate([values, xp.full((1, *values.shape[1:]), fill, values.dtype)])[sources]


def layout_of(X: Data, fit: Graph) -> Layout:
    """Say how to read ``X`` as the data of ``fit`` were read."""
    # One table may have the fit's grouping column, and those that it splits into do not.
    group = None if is_several(X) else getattr(fit, "group", None)
    lags = fit.lagged.shape[-3] if isinstance(fit, SeriesFit) else 0
    layout = Layout(lags, group, getattr(fit, "missing", None) is not None)
    if not isinstance(fit, SeriesFit) or not (own := fit.background):
        return layout
    drivers = np.isin(np.arange(len(fit.labels)), own.drivers)
    return layout._replace(periods=own.stated, drivers=drivers, adapt=fit.adapted is not None)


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


def check_kind(
    fit: object, method: str, kinds: tuple[type[Graph], ...], *, categories: bool = False
) -> None:
    """Refuse any other kind of fit, or unwanted ``categories``, and say what to do instead."""
    if not isinstance(fit, kinds) or (
        isinstance(fit, GroupsFit) and not {GroupsFit, Graph} & set(kinds)
    ):
        remedies = [remedy for kind, remedy in _TO_A_FIT.items() if isinstance(fit, kind)]
        remedy = [*remedies, "Wrap a DAG's matrix with jlingam.Fit.from_adjacency."][0]
        raise ValueError(f"{method} needs a Fit, not a {type(fit).__name__}. {remedy}")
    if not categories:
        refuse_categories(fit, method)


def check_column_order(X: Data, fit: Graph) -> None:
    """Refuse rearranged columns before any is read with another's levels."""
    if fit._category_columns and fit.names and not isinstance(X, Table):
        own = column_names(next(iter(parts_of(X).values()))) or ()
        if set(fit.names) <= set(own):
            names = tuple(name for name in own if name in fit.names)
            shared_names(names, fit.adjacency.shape[:-1], fit)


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
